"""Newton's method for a sparse system of equations, such as an equilibrium's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching
from scipy.sparse.linalg import SuperLU, splu

from optmodels.numerics.tolerances import ROUNDING
from optmodels_solvers.arrays import Floats, largest

_STEPS, _HALVINGS = 50, 8
_MOST_FORCED = 2  # steps that are taken whole although no part of them helps
_ARRIVED = 1e-8  # a relative step, after which the next would be about its square
_EXPLOSIVE = 1e8  # the growth of an error along a recursion that leaves Newton's method no digits
_NOTHING = 1e-6  # the size of an entry, where all are zero


def _factorised(matrix: sparse.csc_array) -> tuple[SuperLU | None, int]:
    """Return the LU factors; or None, and a column that repeats others to rounding."""
    try:
        factors = splu(matrix)
    except RuntimeError:  # exactly singular, and SuperLU does not say where
        nudge = np.random.default_rng(0).uniform(1, 2, matrix.shape[0])
        try:
            nudged = splu(sparse.csc_array(matrix + sparse.diags_array(_NOTHING * nudge)))
        except RuntimeError:  # a pivot has underflowed
            return None, len(nudge) - 1
        return None, int(np.abs(nudged.solve(nudge)).argmax())
    pivots = np.abs(factors.U.diagonal())
    if pivots.min() < ROUNDING:
        return None, int(np.flatnonzero(factors.perm_c == pivots.argmin())[0])
    return factors, -1


def _growth(factors: SuperLU | None) -> float:
    """Return about how much a matrix's inverse magnifies an error."""
    if factors is None:
        return np.inf
    return largest(factors.solve(np.random.default_rng(0).uniform(1, 2, factors.shape[0])))


def _stepwise(matrix: sparse.csc_array) -> SuperLU | None:
    """Factorise the diagonal blocks of a matrix's block triangular form: a recursion's steps."""
    pattern = sparse.csr_array(matrix != 0)
    rows = maximum_bipartite_matching(pattern, "row")
    if (rows < 0).any():
        return None
    _, block = connected_components(pattern[rows], connection="strong")
    entries = sparse.coo_array(sparse.csr_array(matrix)[rows])
    entries.data *= block[entries.row] == block[entries.col]
    return _factorised(sparse.csc_array(entries))[0]


class _Factors:
    """The LU factors of ``R J C``, where the diagonals R and C scale J's rows and columns to one.

    Attributes
    ----------
    free : int or None
        If J is singular, a column that repeats others. Then there is nothing to `solve`.
    """

    def __init__(self, jacobian: sparse.sparray) -> None:
        tiny = np.finfo(float).tiny
        self._rows = 1 / np.maximum(abs(jacobian).max(axis=1).toarray().ravel(), tiny)
        scaled = sparse.diags_array(self._rows) @ jacobian
        self._columns = 1 / np.maximum(abs(scaled).max(axis=0).toarray().ravel(), tiny)
        scaled = sparse.csc_array(scaled @ sparse.diags_array(self._columns))
        self._scaled, (self._lu, column) = scaled, _factorised(scaled)
        self.free = column if self._lu is None else None

    def explosive(self) -> bool:
        """Tell whether J is a recursion whose steps are regular, and whose errors compound."""
        return _growth(self._lu) > _EXPLOSIVE * _growth(_stepwise(self._scaled))

    def solve(self, vectors: Floats, trans: str = "N") -> Floats:
        """Return ``inv(J) vectors = C inv(R J C) R vectors``; with ``"T"``, the same for J'."""
        assert self._lu is not None
        first, last = (self._rows, self._columns) if trans == "N" else (self._columns, self._rows)
        solved: Floats = (self._lu.solve((vectors.T * first).T, trans).T * last).T
        return solved


@dataclass(frozen=True)
class NewtonEnd:
    """Where Newton's method ended.

    Attributes
    ----------
    gaps : ndarray
        The equations' values there.
    factors : optional
        Of the Jacobian; None if there is no root.
    free : int or None
        An unknown that a singular Jacobian leaves free.
    explosive : bool
        Whether the equations are a recursion that magnifies rounding errors beyond use.
    """

    x: Floats
    gaps: Floats
    factors: _Factors | None = None
    free: int | None = None
    explosive: bool = False

    @property
    def regular(self) -> bool:
        return self.factors is not None

    def solve(self, vectors: Floats, trans: str = "N") -> Floats:
        """Divide by the Jacobian at a regular root, or with ``"T"`` by its transpose."""
        assert self.factors is not None
        return self.factors.solve(vectors, trans)


@np.errstate(all="ignore")
def find_root(
    gaps: Callable[[Floats], Floats], slopes: Callable[[Floats], sparse.sparray], x: Floats
) -> NewtonEnd:
    """Solve ``gaps(x) = 0``. Any equations beyond x's length define unknowns that `gaps` sets.

    With the square Jacobian ``J = slopes(x)``, the step ``d = -inv(J) gaps(x)`` is halved until it
    shortens the gaps, or passes the test of Deuflhard (2004), which is free of their units::

        |inv(J) gaps(x + d / 2^k)| < |d|

    If no part of it does, it is taken whole: the gaps of a Bellman equation rise on the way to its
    root.
    """
    values, arrived, forced, factors = gaps(x), False, 0, None
    for count in range(_STEPS):
        jacobian = slopes(x)
        if not (np.isfinite(values).all() and np.isfinite(jacobian.data).all()):
            break
        factors = _Factors(jacobian)
        if factors.free is not None and factors.explosive():
            return NewtonEnd(x, values, explosive=True)
        if factors.free is not None:
            return NewtonEnd(x, values, free=factors.free if arrived or not count else None)
        step = -factors.solve(values)[: len(x)]
        size = largest(step / (np.abs(x) + np.abs(x).mean() + _NOTHING))
        if arrived or size < ROUNDING:
            return NewtonEnd(x + step, values, factors)
        arrived = size < _ARRIVED
        for halvings in range(_HALVINGS):
            point = x + step / 2**halvings
            trial = gaps(point)
            shorter = np.linalg.norm(factors.solve(trial)[: len(x)]) < np.linalg.norm(step)
            if arrived or shorter or np.linalg.norm(trial) < np.linalg.norm(values):
                break
        else:
            forced += 1
            if forced > _MOST_FORCED:
                break
            point = x + step
            trial = gaps(point)
        x, values = point, trial
    return NewtonEnd(x, values, explosive=factors is not None and factors.explosive())
