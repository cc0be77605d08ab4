"""Markups from the first-order condition of a flexible input."""

import numpy as np
import pandas as pd

from optmodels.api.result import Result, fit_of
from optmodels.base.arguments import require_choice
from optmodels.base.errors import DataWarning, IdentificationWarning, SpecificationError, warn
from optmodels.base.types import RowValues
from optmodels.equations.expressions import exp
from optmodels.production.analysis.productivity import Column, panel_numbers, productivity_of
from optmodels.production.laws import Values
from optmodels.production.means import RowMeans
from optmodels.production.proxy.moments import ProxyMoments
from optmodels.production.proxy.reading import require_log_share
from optmodels_solvers.arrays import Expression

_HIGH = 2  # a median markup that more likely comes from a share of revenue


def markups(fit: Result, *, input: str, share: Column) -> pd.Series:
    """Return De Loecker and Warzynski's (2012) markups: ``elasticity / exp(share + e)``.

    Parameters
    ----------
    fit : Result
        Of `OlleyPakes`, `LevinsohnPetrin`, `ACF` or `Wooldridge`.
    input : str
        A free input, which firms adjust within the year and without cost.
    share : str or Series
        The log of spending on it over the model's own output, as observed: over **value added**,
        unless output is gross. A share of revenue multiplies the markups by revenue over value
        added, so a median above 2 gets a warning.

    Returns
    -------
    pandas.Series
        By firm and year. Its ``attrs`` hold the ``mean`` and the ``std_error`` of that.
    """
    found = productivity_of(fit)
    model = found.model
    if not isinstance(model, ProxyMoments) or model.materials:
        raise SpecificationError(
            f"{model.name} uses the first-order condition to estimate the elasticities, so its "
            "markups are fixed by construction. Use om.ACF or another proxy estimator."
        )
    require_choice("free input", input, model.free)
    shares = panel_numbers(model, share, "share")[model.rows]
    require_log_share(share if isinstance(share, str) else "share", shares)
    sample = model.sample.with_columns({"share": shares})

    def markup(row: RowValues, theta: Values) -> dict[str, Expression]:
        expected_share = exp(row["share"] + model.shock(row, theta))
        return {"markup": model.elasticity(input, row, theta) / expected_share}

    warn(
        "If output is revenue, deflated or not, the elasticities are those of revenue and do not "
        "identify the level of markups. Only output in physical units does.",
        IdentificationWarning,
    )
    each = markup(sample.columns, found.theta)["markup"]
    median = float(np.median(each))
    if median > _HIGH and not model.output_is_gross:
        warn(
            f"The median markup is {median:.2f}. Output is value added, so share= must be spending "
            "over value added. A share of revenue multiplies every markup by the ratio of the two.",
            DataWarning,
        )
    series = pd.Series(each, model.panel.keys[model.rows], name="markup")
    mean = RowMeans(fit_of(fit), sample, markup, {"markup": True}).table().iloc[0]
    series.attrs = {"mean": float(mean["estimate"]), "std_error": float(mean["std_error"])}
    return series
