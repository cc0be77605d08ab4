"""Moves between quantiles of productivity, with entry and exit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.api.result import Result
from optmodels.base.arguments import require_choice, require_count
from optmodels.base.errors import DataError
from optmodels.production.analysis.productivity import (
    Column,
    Productivity,
    productivity_of,
    quantiles,
)
from optmodels.production.analysis.regression import clustered_regression
from optmodels_solvers.arrays import Flags, Floats, Ints


class _Flows(NamedTuple):
    """`shares` has a row for each bin and for entry, and a column for each bin and for exit."""

    shares: Floats
    actual: Floats


def transitions(
    fit: Result,
    *,
    bins: int = 5,
    group: str = "all",
    entry: Column | None = None,
    exit: Column | None = None,
    weights: Column | None = None,
) -> pd.DataFrame:
    """Return the probabilities of moving between quintiles of omega from one year to the next.

    The quintiles are those of all firms in each year. A gap in a firm's record is neither an exit
    nor an entry.

    Parameters
    ----------
    fit : Result
    bins : int, default 5
    group : {"all", "performers", "nonperformers"}
        The firms to follow; a performer has R&D in some year.
    entry, exit : str or Series, optional
        Positive in the first row of a new firm, or the last row of one that closes. By default
        any firm that joins the data after their first year, or leaves before their last, counts.
    weights : str or Series, optional
        Survey weights.

    Returns
    -------
    pandas.DataFrame
        Rows 1 (the bottom) to `bins` and ``entry``; columns 1 to `bins` and ``exit``. A row sums to
        one, or is NaN if nobody starts there.
    """
    shares = _flows(productivity_of(fit), bins, group, entry, exit, weights).shares
    labels = range(1, bins + 1)
    return pd.DataFrame(
        shares, pd.Index([*labels, "entry"], name="from"), pd.Index([*labels, "exit"], name="to")
    )


def steady_state(
    fit: Result,
    *,
    bins: int = 5,
    group: str = "all",
    entry: Column | None = None,
    exit: Column | None = None,
    weights: Column | None = None,
) -> pd.DataFrame:
    """Return where the `transitions` lead if entrants replace the firms that exit.

    Without entrants it is the steady state of survivors. The arguments are those of `transitions`.

    Returns
    -------
    pandas.DataFrame
        A row for each bin, and ``all``. Columns ``actual`` and ``steady_state`` are shares of
        firms, ``stay`` and ``mobility`` the probabilities of staying in the bin and of leaving it,
        and ``duration`` is ``1 / mobility``.
    """
    shares, actual = _flows(productivity_of(fit), bins, group, entry, exit, weights)
    moves, exits, entrants = shares[:-1, :-1], shares[:-1, -1], shares[-1, :-1]
    closed = moves + np.outer(exits, np.nan_to_num(entrants))
    totals = closed.sum(axis=1, keepdims=True)
    if not (totals > 0).all():
        raise DataError("Some bin has no firm to follow into the next year. Use fewer bins=.")
    system = np.vstack([(closed / totals).T - np.eye(bins), np.ones(bins)])
    steady, _, rank, _ = np.linalg.lstsq(system, np.eye(bins + 1)[-1])
    if rank < bins:
        raise DataError("No firm moves between some bins, so there is no single steady state.")
    table = pd.DataFrame(
        {"actual": actual, "steady_state": steady, "stay": np.diag(moves)}, range(1, bins + 1)
    )
    table.loc["all"] = [1.0, 1.0, float(actual @ np.diag(moves))]
    table["mobility"] = 1 - table["stay"]
    return table.assign(duration=1 / table["mobility"]).rename_axis("bin")


def turnover(
    fit: Result,
    *,
    group: str = "all",
    entry: Column | None = None,
    exit: Column | None = None,
    weights: Column | None = None,
) -> pd.DataFrame:
    """Test whether entrants and exitors are less productive than the firms that carry on.

    Each comparison regresses omega on a dummy and year effects. Its errors are clustered or
    jackknifed as in the fit, and treat omega as data. The arguments are as in `transitions`.

    Returns
    -------
    pandas.DataFrame
        Rows ``entrants`` (in their first year, against older firms), ``exitors`` (in their last
        year) and ``exitors_year_before``, both against firms that outlast the next two years or
        the data. ``difference`` is their mean less the others'. ``pvalue`` is for the hypothesis
        that they are at least as productive. A row without firms to compare is NaN.
    """
    found = productivity_of(fit)
    panel, w = found.panel, found.weights(weights) * _members(found, group)
    first, last = _ends(found, entry, exit)
    doomed = np.isin(np.arange(len(w)), panel.previous[last])
    survivors = ~last & ~doomed
    comparisons = {
        "entrants": (first, ~first),
        "exitors": (last, survivors),
        "exitors_year_before": (doomed, survivors),
    }
    frame = pd.DataFrame({"omega": found.omega, "year": panel.years, "weight": w})
    table = {}
    for name, (own, others) in comparisons.items():
        own, others = own & (w > 0), others & (w > 0)
        years = np.intersect1d(panel.years[own], panel.years[others])
        compared = (own | others) & np.isin(panel.years, years)
        rows = frame.assign(own=1.0 * own)[compared]
        difference = error = pvalue = np.nan
        if rows["own"].sum() > 1:
            formula = "omega ~ own + C(year)" if len(years) > 1 else "omega ~ own"
            regression = clustered_regression(fit, found.model, formula, rows, compared, "weight")
            difference, error = regression.params["own"], regression.std_errors["own"]
            tail = regression.pvalues["own"] / 2
            pvalue = tail if difference < 0 else 1 - tail
        table[name] = [int(rows["own"].sum()), difference, error, difference / error, pvalue]
    columns = ["firms", "difference", "std_error", "t", "pvalue"]
    return pd.DataFrame.from_dict(table, "index", columns=columns)


def _members(found: Productivity, group: str) -> Flags:
    require_choice("group", group, ("all", "performers", "nonperformers"))
    firms = found.panel.firms
    if group == "all":
        return np.ones(len(firms), dtype=bool)
    members: Flags = (np.bincount(firms, found.spending())[firms] > 0) == (group == "performers")
    return members


def _ends(found: Productivity, entry: Column | None, exit: Column | None) -> tuple[Flags, Flags]:
    (first, last), previous = found.panel.ends, found.panel.previous
    if entry is not None:
        first = (found.numbers(entry, "entry") > 0) & (previous < 0)
    if exit is not None:
        last = (found.numbers(exit, "exit") > 0) & ~np.isin(np.arange(len(last)), previous)
    return first, last


def _flows(
    found: Productivity,
    bins: int,
    group: str,
    entry: Column | None,
    exit: Column | None,
    weights: Column | None,
) -> _Flows:
    require_count("bins", bins, 2)
    panel = found.panel
    place = _bins(found.omega, panel.years, found.weights(weights), bins)
    w = found.weights(weights) * _members(found, group)
    first, last = _ends(found, entry, exit)
    stayed = np.flatnonzero(panel.previous >= 0)
    before = panel.previous[stayed]
    counts = np.zeros((bins + 1, bins + 1))
    np.add.at(counts, (place[before], place[stayed]), w[stayed])
    counts[:-1, -1] = np.bincount(place, w * last, bins)
    counts[-1, :-1] = np.bincount(place, w * first, bins)
    with np.errstate(invalid="ignore"):
        return _Flows(counts / counts.sum(axis=1)[:, None], np.bincount(place, w, bins) / w.sum())


def _bins(omega: Floats, years: Ints, weights: Floats, bins: int) -> Ints:
    place = np.zeros(len(omega), dtype=np.int64)
    for year in np.unique(years):
        at = years == year
        cuts = quantiles(omega[at], weights[at], [k / bins for k in range(1, bins)])
        place[at] = np.searchsorted(cuts, omega[at])
    return place
