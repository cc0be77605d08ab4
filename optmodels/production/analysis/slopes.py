"""The slopes of g: the elasticity to R&D, persistence, complementarity and returns to R&D."""

import math
from functools import partial

import numpy as np
import pandas as pd

from optmodels.api.result import Result, fit_of
from optmodels.base.arguments import require_level
from optmodels.base.errors import SpecificationError
from optmodels.engine.estimates import delta_errors, estimate_table
from optmodels.equations.rows import Row, RowModel
from optmodels.production.analysis.productivity import (
    Column,
    Trim,
    mean,
    productivity_of,
    quantiles,
    shares_within,
    untrimmed,
    variance,
)
from optmodels.production.panel import LAG
from optmodels.production.panel_moments import FIRST_YEAR
from optmodels_solvers.arrays import Expression


def derivatives(fit: Result) -> pd.DataFrame:
    """Return the derivatives of g by firm and year, with standard errors by the delta method.

    The errors allow for last year's productivity being estimated too.

    Parameters
    ----------
    fit : Result

    Returns
    -------
    pandas.DataFrame
        With R for R&D in levels and r for its log: ``persistence`` is dg/domega, ``rd_elasticity``
        dg/dr, ``complementarity`` d2g/domega dR and ``returns_to_rd`` d2g/dR2. The last three are
        NaN for non-performers, and absent from an exogenous model. Each has its ``..._std_error``.
        After a jackknife each also has its ``..._df``.
    """
    found = productivity_of(fit)
    rows = RowModel(found.model.sample, found.model.parameters)
    controlled = "rd" in found.panel.observed

    def slopes(row: Row) -> dict[str, Expression]:
        if row.cell == FIRST_YEAR:
            return {}
        g = partial(found.model.expected, row, rows.theta)
        if not controlled:
            return {"persistence": g(1, 0)}
        both = {"complementarity": g(1, 1), "returns_to_rd": g(0, 2) - g(0, 1)}
        return {"persistence": g(1, 0), "rd_elasticity": g(0, 1), **both}

    names = list(slopes(rows.cells[-1]))
    functions = rows.compile(slopes, names)
    values = functions.values(fit_of(fit).theta)[0][found.model.lagged]
    divisors = {"persistence": np.ones(len(values))}
    if controlled:
        spending = np.where(found.performers(), found.row["rd" + LAG], np.nan)
        divisors |= {name: spending * spending ** (at - 1) for at, name in enumerate(names[1:])}
    table, estimates = {}, fit_of(fit).estimates
    for name, value, pick in zip(names, values.T, np.eye(len(names)), strict=True):
        gradients = functions.gradients(fit_of(fit).theta, pick)[found.model.lagged]
        table[name] = value / divisors[name]
        errors = delta_errors(gradients, estimates.cov) / divisors[name]
        table[name + "_std_error"] = errors
        if (df := estimates.df_of(gradients)) is not None:
            table[name + "_df"] = np.where(np.isnan(errors), np.nan, df)
    return pd.DataFrame(table, found.table.index)


def elasticities(
    fit: Result, *, weights: Column | None = None, trim: Trim = 0.0, unit_interval: bool = False
) -> pd.DataFrame:
    """Summarise the distributions of the elasticity to R&D, of persistence, and of eta.

    Parameters
    ----------
    fit : Result
    weights : str or Series, optional
        Survey weights.
    trim : float or (float, float), default 0
        The share to cut from each tail. For R&D the paper cuts ``(0.075, 0.025)``.
    unit_interval : bool, default False
        In place of `trim`, keep persistence where it lies between 0 and 1, as the paper does.

    Returns
    -------
    pandas.DataFrame
        Rows ``rd``, ``persistence_performers`` and ``persistence_nonperformers``, or only
        ``persistence`` if it is exogenous; and ``demand`` under imperfect competition.
        ``weighted_mean`` weights firms by their output, and counts each year equally.
    """
    found = productivity_of(fit)
    law, row, w = found.law, found.row, found.weights(weights)[found.rows]
    persistence = law.value(found.h, row, found.theta, dh=1) * np.ones(len(w))
    series = {"persistence": (persistence, w)}
    if "rd" in found.panel.observed:
        performs = found.performers()
        series = {
            "rd": (law.value(found.h, row, found.theta, dr=1), w * performs),
            "persistence_performers": (persistence, w * performs),
            "persistence_nonperformers": (persistence, w * ~performs),
        }
    demand = found.model.demand_elasticity(row, found.theta)
    if demand is not None:
        series["demand"] = (demand, w)
    table = {}
    for name, (values, own) in series.items():
        bounded = unit_interval and name.startswith("persistence")
        kept = own * ((values >= 0) & (values <= 1) if bounded else untrimmed(values, own, trim))
        table[name] = {
            "rows": np.count_nonzero(kept),
            "mean": mean(values, kept),
            "std": math.sqrt(variance(values, kept)),
            **dict(
                zip(("q1", "median", "q3"), quantiles(values, kept, [0.25, 0.5, 0.75]), strict=True)
            ),
            "weighted_mean": mean(values, shares_within(found.years, kept * np.exp(row["output"]))),
        }
    return pd.DataFrame.from_dict(table, orient="index")


def complementarities(
    fit: Result, *, level: float = 0.95, weights: Column | None = None
) -> pd.DataFrame:
    """Return the shares of performers' rows in which a second derivative of g is significant.

    Parameters
    ----------
    fit : Result
    level : float, default 0.95
        Of the two-sided interval that must exclude zero. `derivatives` has the standard errors.
    weights : str or Series, optional
        Survey weights.

    Returns
    -------
    pandas.DataFrame
        Rows ``complementarity`` and ``returns_to_rd``; columns ``positive`` and ``negative``.
    """
    require_level(level)
    found = productivity_of(fit)
    w = found.weights(weights)[found.rows] * found.performers()
    if withheld := fit_of(fit).estimates.withheld:
        raise SpecificationError(withheld)
    each, table = derivatives(fit), {}
    for name in ("complementarity", "returns_to_rd"):
        errors = each[name + "_std_error"].to_numpy()
        df = each[name + "_df"].to_numpy() if name + "_df" in each else None
        ends = estimate_table(each[name], errors, level, df)
        signs = {"positive": ends["lower"] > 0, "negative": ends["upper"] < 0}
        table[name] = {
            sign: mean(np.asarray(shown, dtype=float), w) for sign, shown in signs.items()
        }
        if np.isnan(errors[w > 0]).any():  # as after a failed jackknife
            table[name] = dict.fromkeys(signs, math.nan)
    return pd.DataFrame.from_dict(table, orient="index")
