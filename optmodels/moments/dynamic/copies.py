"""Recognising a lag that the user made as a column."""

import numpy as np

from optmodels.sample.panel import Panel
from optmodels_solvers.arrays import Floats, Ints

_LONGEST = 4  # the lags that are looked for
_EVIDENCE = 10  # rows off a column's commonest value: fewer could fall in order by chance
_GLANCE = 200  # rows, which as a rule settle that there is no order


def lag_between(panel: Panel, column: Floats, variable: Floats) -> int:
    """Return the lag at which a column copies a variable or its change, or else zero.

    A copy may be rescaled, rounded, capped or logged: it has only to keep the variable's order.
    """
    if _in_order(column, variable):  # as two trends are, at every lag
        return 0
    levels = np.append(variable, np.nan)  # for position -1, a row that does not exist
    changes = np.append(variable - levels[panel.previous], np.nan)
    earlier = panel.previous
    for lag in range(1, _LONGEST + 1):
        if _in_order(column, levels[earlier]) or _in_order(column, changes[earlier]):
            return lag
        earlier = np.append(panel.previous, -1)[earlier]
    return 0


def _in_order(column: Floats, variable: Floats) -> bool:
    """Tell whether a column only rises, or only falls, with a variable where both are known."""

    def monotone(rows: Ints) -> bool:
        signed = (column[rows], -column[rows])
        return any((np.diff(c[np.lexsort([c, variable[rows]])]) >= 0).all() for c in signed)

    known = np.flatnonzero(np.isfinite(column) & np.isfinite(variable))
    if not (monotone(known[:_GLANCE]) and monotone(known)):
        return False
    counts = [np.unique(each[known], return_counts=True)[1] for each in (column, variable)]
    # A function has no more values than its argument, but for ties that rounding has made.
    if len(counts[0]) > 1.5 * len(counts[1]):
        return False
    return all(len(known) - each.max(initial=0) >= _EVIDENCE for each in counts)
