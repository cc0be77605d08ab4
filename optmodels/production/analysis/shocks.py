"""How much of productivity is unforeseen, and whether R&D adds to that."""

import numpy as np
import pandas as pd

from optmodels.api.result import Result
from optmodels.production.analysis.productivity import (
    Column,
    means_within,
    productivity_of,
    quantiles,
    variance,
)
from optmodels.production.analysis.regression import clustered_regression


def variance_ratios(fit: Result, *, weights: Column | None = None) -> pd.DataFrame:
    """Set the variances of the shock e and the innovation xi against that of omega.

    Parameters
    ----------
    fit : Result
    weights : str or Series, optional
        Survey weights.

    Returns
    -------
    pandas.DataFrame
        Rows ``omega``, ``e`` and ``xi``; columns ``variance`` and ``ratio``.
    """
    found = productivity_of(fit)
    w = found.weights(weights)[found.rows]
    variances = pd.Series({x: variance(found.table[x].to_numpy(), w) for x in ("omega", "e", "xi")})
    return pd.DataFrame({"variance": variances, "ratio": variances / variances["omega"]})


def uncertainty(
    fit: Result,
    *,
    large: Column | None = None,
    investment: Column | None = None,
    weights: Column | None = None,
) -> pd.DataFrame:
    """Regress ``log(xi^2 / Var(omega))`` on a dummy for last year's R&D.

    The variance is taken separately for no R&D, and for R&D up to and above its median. Standard
    errors are clustered or jackknifed as in the fit, and treat xi as data.

    Parameters
    ----------
    fit : Result
    large : str or Series, optional
        Adds a dummy for rows where this is positive.
    investment : str or Series, optional
        Adds a dummy for positive investment in physical capital last year.
    weights : str or Series, optional
        Survey weights.

    Returns
    -------
    pandas.DataFrame
        As `Result.to_frame`, with rows ``Intercept``, ``rd``, ``large`` and ``investment``.
    """
    found = productivity_of(fit)
    w, spending = found.weights(weights)[found.rows], found.spending()[found.before]
    median = quantiles(spending, w * (spending > 0), [0.5])[0]
    groups, omega = (spending > 0).astype(int) + (spending > median), found.omega[found.rows]
    variances = means_within(groups, (omega - means_within(groups, omega, w)) ** 2, w)
    dummies = {"rd": spending > 0}
    if large is not None:
        dummies["large"] = found.numbers(large, "large")[found.rows] > 0
    if investment is not None:
        dummies["investment"] = found.numbers(investment, "investment")[found.before] > 0
    frame = pd.DataFrame(dummies, dtype=float).assign(
        log_ratio=np.log(found.table["xi"].to_numpy() ** 2 / variances), weight=w
    )
    formula = "log_ratio ~ " + " + ".join(dummies)
    return clustered_regression(fit, found.model, formula, frame, found.rows, "weight").to_frame()
