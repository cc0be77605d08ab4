"""Expected growth in productivity, and the rates of return that it implies."""

import math

import numpy as np
import pandas as pd

from optmodels.core.result import Result
from optmodels.numerics.errors import DataError, SpecificationError
from optmodels.production.analysis.productivity import (
    Column,
    Productivity,
    Trim,
    mean,
    means_within,
    productivity_of,
    quantiles,
    shares_within,
    untrimmed,
    variance,
)
from optmodels_solvers.arrays import Floats


def growth(fit: Result, *, weights: Column | None = None, trim: Trim = 0.0) -> pd.DataFrame:
    """Average the expected growth in productivity: the trend plus the change in g.

    A row needs the two years before it.

    Parameters
    ----------
    fit : Result
    weights : str or Series, optional
        Survey weights.
    trim : float or (float, float), default 0
        The share to cut from each tail. The paper cuts 0.025.

    Returns
    -------
    pandas.DataFrame
        Rows ``all`` and, with R&D, ``performers`` and ``nonperformers``. ``mean`` and ``std`` count
        each firm equally. ``weighted_mean`` weights firms by their output two years before, and
        counts each year equally. ``contribution`` is the group's share in that of all firms.
    """
    found = productivity_of(fit)
    g = np.full(len(found.omega), np.nan)
    g[found.rows] = found.g
    change = found.time_change + found.g - g[found.before]
    if np.isnan(change).all():
        raise DataError("Growth needs firms that are seen in three consecutive years.")
    w = found.weights(weights)[found.rows] * ~np.isnan(change)
    change = np.nan_to_num(change)
    w = w * untrimmed(change, w, trim)
    size = w * np.exp(found.panel.columns["output"][found.panel.previous[found.before]])
    parts = shares_within(found.years, size) * change
    groups = {"all": np.ones(len(w), dtype=bool)}
    if "rd" in found.panel.observed:
        groups |= {"performers": found.performers(), "nonperformers": ~found.performers()}
    table = {}
    for name, member in groups.items():
        by_firm = w * shares_within(found.firms, 1.0 * (member & (w > 0)))
        table[name] = {
            "rows": np.count_nonzero(by_firm),
            "mean": mean(change, by_firm),
            "std": math.sqrt(variance(change, by_firm)),
            "weighted_mean": mean(change, shares_within(found.years, size * member)),
            "contribution": parts[member].sum() / parts.sum(),
        }
    return pd.DataFrame.from_dict(table, orient="index")


def rates_of_return(
    fit: Result,
    *,
    value_added: Column | None = None,
    investment: Column | None = None,
    depreciation: float = 0.1,
    negligible: float = 0.05,
    blend: float = 0.5,
    weights: Column | None = None,
    trim: Trim = 0.0,
) -> pd.DataFrame:
    """Return the rates of return to R&D and to physical capital.

    The gross effect of R&D is the trend plus ``g(omega, r) - g(omega, negligible r)``, and the net
    effect the trend plus ``g(omega, r) - omega``. Each is multiplied by the firm's mean value added
    over its mean R&D, and averaged with R&D of two years before as the weight. Capital earns its
    elasticity times value added over capital. R&D, capital and value added must share one unit.

    Parameters
    ----------
    fit : Result
    value_added : str or Series, optional
        In levels. By default output, less materials at their price relative to that of output.
    investment : str or Series, optional
        In levels: the weight of a firm's return to capital. By default its capital is.
    depreciation : float, default 0.1
        Of physical capital.
    negligible : float, default 0.05
        The quantile of performers' R&D that counts as negligible.
    blend : float, default 0.5
        g at negligible R&D is this share of the non-performers' g, and the rest of the performers'.
    weights : str or Series, optional
        Survey weights.
    trim : float or (float, float), default 0
        The share of the gross rates to R&D to cut from each tail.

    Returns
    -------
    pandas.DataFrame
        Rows ``rd`` and ``capital``; columns ``gross``, ``depreciation``, ``net`` and ``ratio``,
        the net rate over that of capital.
    """
    for name, share in {
        "depreciation": depreciation,
        "negligible": negligible,
        "blend": blend,
    }.items():
        if not 0 <= share <= 1:
            raise SpecificationError(f"{name}= must lie between 0 and 1; got {share!r}.")
    found = productivity_of(fit)
    spending, firms, w = found.spending(), found.panel.firms, found.weights(weights)
    ones, performs = np.ones(len(w)), found.performers()
    added = means_within(firms, _value_added(found, value_added), ones)
    budget = means_within(firms, spending, 1.0 * (spending > 0))
    leverage = (added / np.where(budget > 0, budget, np.inf))[found.rows]

    low = quantiles(found.row["log_rd_lag"], w[found.rows] * performs, [negligible])[0]
    blend = 0.0 if performs.all() else blend
    without = blend * found.expected(found.h, None) + (1 - blend) * found.expected(found.h, low)
    gross, net = (leverage * (found.time_change + found.g - base) for base in (without, found.h))
    earlier = found.panel.previous[found.before]
    counted = w[found.rows] * (performs & (earlier >= 0) & (spending[earlier] > 0))
    if not counted.any():
        raise DataError("Rates of return need firms with R&D in both of the two previous years.")
    by_rd = shares_within(
        found.years, counted * untrimmed(gross, counted, trim) * spending[earlier]
    )

    stock = means_within(firms, np.exp(found.panel.columns["capital"]), ones)
    outlay = stock if investment is None else found.numbers(investment, "investment")
    by_outlay = shares_within(found.panel.years, w * means_within(firms, outlay, ones))
    physical = mean(found.theta["capital"] * added / stock, by_outlay)
    rates = {
        "gross": [mean(gross, by_rd), physical],
        "net": [mean(net, by_rd), physical - depreciation],
    }
    table = pd.DataFrame(rates, ["rd", "capital"])
    table.insert(1, "depreciation", table["gross"] - table["net"])
    return table.assign(ratio=table["net"] / table["net"].iloc[1])


def _value_added(found: Productivity, given: Column | None) -> Floats:
    if given is not None:
        return found.numbers(given, "value_added")
    columns = found.panel.columns
    if "materials" not in columns:
        return np.exp(columns["output"])
    priced = found.panel.observed >= {"price", "materials_price"}
    cost = columns["materials"] + (columns["materials_price"] if priced else 0.0)
    added: Floats = np.exp(columns["output"]) - np.exp(cost)
    if added.sum() <= 0:
        raise DataError("Materials exceed output, so their units differ. Give value_added=.")
    return added
