"""Least squares on rows of a production fit's panel, with the fit's clusters."""

import pandas as pd

from optmodels.api.result import Result, fit_of
from optmodels.engine.few_clusters import FEWEST_CLUSTERS
from optmodels.engine.jackknife import JACKKNIFE
from optmodels.moments.linear_iv import LinearIV
from optmodels.production.panel_moments import PanelMoments
from optmodels_solvers.arrays import Flags, Ints


def clustered_regression(
    source: object,
    model: PanelMoments,
    formula: str,
    frame: pd.DataFrame,
    rows: Ints | Flags,
    weight: str | None,
    constraint: str | None = None,
) -> Result:
    """Fit a formula on a `frame` of some `rows` of the panel, with any column of `weight`.

    If the `source`, which the user passed for the `model`, is a jackknifed fit, so is the result.
    """
    names = ("cluster", "second_cluster")
    columns = (model.panel.data[name].iloc[rows].array for name in model.cluster)
    ways = dict(zip(names, columns, strict=False))
    regression = LinearIV(formula, frame.assign(**ways), cluster=list(ways), sample_weights=weight)
    if isinstance(source, Result) and fit_of(source).moves:
        n_jobs = fit_of(source).settings.n_jobs
        return regression.fit("2sls", constraints=constraint, cov=JACKKNIFE, n_jobs=n_jobs)
    # As in the fit itself, only the number of clusters is a reason to warn.
    many = min(model.sample.cluster_counts.values()) >= FEWEST_CLUSTERS
    return regression.fit("2sls", constraints=constraint, cov="robust" if many else None)
