"""Expected growth in productivity, and the rates of return that it implies."""

import math

import numpy as np
import pandas as pd

from optmodels.api.result import Result
from optmodels.base.arguments import require_choice
from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.production.analysis.productivity import (
    Column,
    Trim,
    mean,
    means_within,
    productivity_of,
    quantiles,
    shares_within,
    untrimmed,
    variance,
)
from optmodels_solvers.arrays import Floats, Ints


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


def decomposition(fit: Result, *, weights: Column | None = None) -> pd.DataFrame:
    """Split the growth of output into its sources, with R&D's part in expected productivity.

    That part is what the change in a firm's R&D does to g, at the mean of this year's and last
    year's effect. It is a lower bound, as it leaves out what earlier R&D has added to attained
    productivity. A row needs the two years before it.

    Parameters
    ----------
    fit : Result
    weights : str or Series, optional
        Survey weights.

    Returns
    -------
    pandas.DataFrame
        ``output`` is the sum of the rows ``inputs``, ``time``, ``expected``, ``innovation`` and
        ``shock``. With R&D, ``expected`` is the sum of ``rd`` and ``attained``. ``mean`` is the
        mean growth, and ``share`` that over output's. ``variance_share`` is a part's covariance
        with the row that it adds up to, over that row's variance.
    """
    found = productivity_of(fit)
    now = np.flatnonzero(np.isin(found.before, found.rows))
    if not len(now):
        raise DataError("Growth needs firms that are seen in three consecutive years.")
    last = np.searchsorted(found.rows, found.before[now])
    levels = found.table.assign(output=found.row["output"])
    change = {name: np.subtract(*levels[name].to_numpy()[[now, last]]) for name in levels}
    time = found.time_change[now]
    parts = {
        "output": change["output"],
        "inputs": change["output"] - time - change["omega"] - change["e"],
        "time": time,
        "expected": change["g"],
        "innovation": change["xi"],
        "shock": change["e"],
    }
    wholes = dict.fromkeys(parts, change["output"])
    if "rd" in found.panel.observed:

        def swapped(rows: Ints, others: Ints) -> Floats:
            source = np.arange(len(found.g))
            source[rows] = others
            rd = found.row["performer_lag"][source], found.row["log_rd_lag"][source]
            return found.with_rd(*rd)[rows]

        parts["rd"] = (change["g"] - swapped(now, last) + swapped(last, now)) / 2
        parts["attained"] = change["g"] - parts["rd"]
        wholes |= {"rd": change["g"], "attained": change["g"]}
    w = found.weights(weights)[found.rows][now]
    table = pd.DataFrame({"mean": {name: mean(part, w) for name, part in parts.items()}})
    table["share"] = table["mean"] / table["mean"].iloc[0]
    table["variance_share"] = [
        mean(parts[name] * (whole - mean(whole, w)), w) / variance(whole, w)
        for name, whole in wholes.items()
    ]
    return table


def rates_of_return(
    fit: Result,
    *,
    value_added: Column | None = None,
    investment: Column | None = None,
    capital: str | None = None,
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
    capital : str, optional
        The input that is physical capital, if a proxy estimator has several state or fixed ones.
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
    stocks = found.model.stocks
    if capital is None and len(stocks) > 1:
        raise SpecificationError(
            f"Say which of {listing(stocks)} is physical capital, by capital=."
        )
    capital = stocks[0] if capital is None else capital
    require_choice("capital", capital, stocks)
    if value_added is None:
        added = means_within(firms, found.model.value_added(), ones)
    else:
        added = means_within(firms, found.numbers(value_added, "value_added"), ones)
    budget = means_within(firms, spending, 1.0 * (spending > 0))
    leverage = (added / np.where(budget > 0, budget, np.inf))[found.rows]

    low = quantiles(found.row["log_rd_lag"], w[found.rows] * performs, [negligible])[0]
    blend = 0.0 if performs.all() else blend
    without = blend * found.with_rd(0.0, 0.0) + (1 - blend) * found.with_rd(1.0, low)
    gross, net = (leverage * (found.time_change + found.g - base) for base in (without, found.h))
    earlier = found.panel.previous[found.before]
    counted = w[found.rows] * (performs & (earlier >= 0) & (spending[earlier] > 0))
    if not counted.any():
        raise DataError("Rates of return need firms with R&D in both of the two previous years.")
    by_rd = shares_within(
        found.years, counted * untrimmed(gross, counted, trim) * spending[earlier]
    )

    stock = means_within(firms, np.exp(found.panel.columns[found.model.inputs[capital]]), ones)
    outlay = stock if investment is None else found.numbers(investment, "investment")
    by_outlay = shares_within(found.panel.years, w * means_within(firms, outlay, ones))
    elasticity = found.model.elasticity(capital, found.panel.columns, found.theta)
    physical = mean(elasticity * added / stock, by_outlay)
    rates = {
        "gross": [mean(gross, by_rd), physical],
        "net": [mean(net, by_rd), physical - depreciation],
    }
    table = pd.DataFrame(rates, ["rd", "capital"])
    table.insert(1, "depreciation", table["gross"] - table["net"])
    return table.assign(ratio=table["net"] / table["net"].iloc[1])
