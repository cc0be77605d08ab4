"""Least squares on rows of a production fit's panel, with the fit's clusters."""

import pandas as pd

from optmodels.api.result import Result
from optmodels.engine.few_clusters import FEWEST_CLUSTERS
from optmodels.moments.linear_iv import LinearIV
from optmodels.production.panel_moments import PanelMoments
from optmodels_solvers.arrays import Flags, Ints


def clustered_regression(
    model: PanelMoments,
    formula: str,
    frame: pd.DataFrame,
    rows: Ints | Flags,
    weight: str | None,
    constraint: str | None = None,
) -> Result:
    """Fit a formula on a `frame` of some `rows` of the panel, with any column of `weight`."""
    names = ("cluster", "second_cluster")
    columns = (model.panel.data[name].iloc[rows].array for name in model.cluster)
    ways = dict(zip(names, columns, strict=False))
    regression = LinearIV(formula, frame.assign(**ways), cluster=list(ways), sample_weights=weight)
    # As in the fit itself, only the number of clusters is a reason to warn.
    many = min(model.sample.cluster_counts.values()) >= FEWEST_CLUSTERS
    return regression.fit("2sls", constraints=constraint, cov="robust" if many else None)
