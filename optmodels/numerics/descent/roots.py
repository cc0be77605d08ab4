"""Newton's method for a square, sparse system of equations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from optmodels.numerics.tolerances import ROUNDING
from optmodels_solvers.arrays import Floats, largest

_STEPS, _HALVINGS = 50, 8
_ARRIVED = 1e-8  # a relative step, after which the next would be about its square
_NOTHING = 1e-6  # the size of an entry, where all are zero


@dataclass(frozen=True)
class Root:
    """Where Newton's method ended.

    Attributes
    ----------
    gaps : ndarray
        The equations' values there.
    solve : callable
        Divides by the Jacobian, or with ``"T"`` by its transpose; None if there is no root.
    free : int or None
        An unknown that a singular Jacobian leaves free.
    """

    x: Floats
    gaps: Floats
    solve: Any = None
    free: int | None = None

    @property
    def regular(self) -> bool:
        return self.solve is not None


def _factorised(jacobian: Any) -> tuple[Any, int | None]:
    """Return the function that divides by a matrix, or else a column that repeats others."""
    rows = 1 / np.maximum(abs(jacobian).max(axis=1).toarray().ravel(), np.finfo(float).tiny)
    scaled = sparse.diags_array(rows) @ jacobian
    columns = 1 / np.maximum(abs(scaled).max(axis=0).toarray().ravel(), np.finfo(float).tiny)
    scaled = sparse.csc_array(scaled @ sparse.diags_array(columns))
    try:
        factors = splu(scaled)
    except RuntimeError:  # exactly singular, and SuperLU does not say where
        nudge = np.random.default_rng(0).uniform(1, 2, len(rows))
        factors = splu(sparse.csc_array(scaled + sparse.diags_array(_NOTHING * nudge)))
        return None, int(np.abs(factors.solve(nudge)).argmax())
    if (pivots := np.abs(factors.U.diagonal())).min() < ROUNDING:
        return None, int(np.flatnonzero(factors.perm_c == pivots.argmin())[0])

    def solve(vectors: Floats, trans: str = "N") -> Any:
        first, last = (rows, columns) if trans == "N" else (columns, rows)
        return (factors.solve((vectors.T * first).T, trans).T * last).T

    return solve, None


@np.errstate(all="ignore")
def find_root(gaps: Callable[[Floats], Floats], slopes: Callable[[Floats], Any], x: Floats) -> Root:
    """Solve ``gaps(x) = 0``. Any equations beyond x's length define unknowns that `gaps` sets.

    A step is taken if it shortens the next one (Deuflhard's test, which is free of the equations'
    units) or the gaps. If no part of it does, it is taken whole: the gaps of a Bellman equation
    rise on the way to its root.
    """
    values, arrived, forced = gaps(x), False, 0
    for count in range(_STEPS):
        jacobian = slopes(x)
        if not (np.isfinite(values).all() and np.isfinite(jacobian.data).all()):
            break
        solve, free = _factorised(jacobian)
        if solve is None:
            return Root(x, values, free=free if arrived or not count else None)
        step = -solve(values)[: len(x)]
        size = largest(step / (np.abs(x) + np.abs(x).mean() + _NOTHING))
        if arrived or size < ROUNDING:
            return Root(x + step, values, solve)
        arrived = size < _ARRIVED
        for halvings in range(_HALVINGS):
            trial = gaps(point := x + step / 2**halvings)
            shorter = np.linalg.norm(solve(trial)[: len(x)]) < np.linalg.norm(step)
            if arrived or shorter or np.linalg.norm(trial) < np.linalg.norm(values):
                break
        else:
            if (forced := forced + 1) > 2:
                break
            trial = gaps(point := x + step)
        x, values = point, trial
    return Root(x, values)
