"""Moves between quantiles of productivity, with entry and exit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.core.result import Result
from optmodels.numerics.arguments import require_choice, require_count
from optmodels.numerics.errors import DataError
from optmodels.production.analysis.productivity import (
    Column,
    Productivity,
    productivity_of,
    quantiles,
)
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


def _flows(
    found: Productivity,
    bins: int,
    group: str,
    entry: Column | None,
    exit: Column | None,
    weights: Column | None,
) -> _Flows:
    require_count("bins", bins, 2)
    require_choice("group", group, ("all", "performers", "nonperformers"))
    panel, w = found.panel, found.weights(weights)
    place = _bins(found.omega, panel.years, w, bins)
    if group != "all":
        ever = np.bincount(panel.firms, found.spending())[panel.firms] > 0
        w = w * (ever == (group == "performers"))
    first, last = _ends(found)
    if entry is not None:
        first = (found.numbers(entry, "entry") > 0) & (panel.previous < 0)
    stayed = np.flatnonzero(panel.previous >= 0)
    before = panel.previous[stayed]
    if exit is not None:
        last = (found.numbers(exit, "exit") > 0) & ~np.isin(np.arange(len(w)), before)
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


def _ends(found: Productivity) -> tuple[Flags, Flags]:
    """Mark entries and exits. A row left out for missing values still shows the firm alive."""
    panel = found.panel
    keys = panel.keys.append(panel.incomplete)
    years = pd.Series(keys.get_level_values(1))
    by_firm = years.groupby(pd.factorize(keys.get_level_values(0))[0])
    first = (years == by_firm.transform("min")) & (years > panel.years.min())
    last = (years == by_firm.transform("max")) & (years < panel.years.max())
    return first.to_numpy()[: len(panel.keys)], last.to_numpy()[: len(panel.keys)]
