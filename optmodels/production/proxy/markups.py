"""Markups from the first-order condition of a flexible input."""

import pandas as pd

from optmodels.api.result import Result, fit_of
from optmodels.base.arguments import require_choice
from optmodels.base.errors import IdentificationWarning, SpecificationError, warn
from optmodels.base.types import RowValues
from optmodels.equations.expressions import exp
from optmodels.production.analysis.productivity import Column, panel_numbers, productivity_of
from optmodels.production.laws import Values
from optmodels.production.means import RowMeans
from optmodels.production.proxy.moments import ProxyMoments
from optmodels.production.proxy.reading import require_log_share
from optmodels_solvers.arrays import Expression


def markups(fit: Result, *, input: str, share: Column) -> pd.Series:
    """Return De Loecker and Warzynski's (2012) markups: ``elasticity / exp(share + e)``.

    Parameters
    ----------
    fit : Result
        Of `OlleyPakes`, `LevinsohnPetrin`, `ACF` or `Wooldridge`.
    input : str
        A free input, which firms adjust within the year and without cost.
    share : str or Series
        The log of spending on it over observed revenue.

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
    series = pd.Series(each, model.panel.keys[model.rows], name="markup")
    mean = RowMeans(fit_of(fit), sample, markup, {"markup": True}).table().iloc[0]
    series.attrs = {"mean": float(mean["estimate"]), "std_error": float(mean["std_error"])}
    return series
