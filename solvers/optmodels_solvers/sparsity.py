"""Where a sparse matrix has entries: in a few large grids, and scattered. Products of dummies.

A grid needs no index for each entry, which with a variable for each row is most of the memory.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from optmodels_solvers.arrays import Floats, Ints, Numbers, in_rows, joined

Entries = tuple[Ints, Ints]  # the rows and the columns of an array of values, in its shape

_LARGE = 8192  # entries, below which treating a grid by itself costs more than it saves
_WIDE, _EMPTY = 64, 0.08  # the lines and the share of entries at which a sparse product is faster
_BLOCK = 4096  # columns of a narrow matrix at a time, which halves the time of a product
_PROBES = 64  # columns that are looked at, to tell that share


class Split(NamedTuple):
    """The values that go with a `Sparsity`."""

    scattered: Floats
    grids: list[Floats]


def mostly_zero(matrix: Floats) -> bool:
    """Tell whether a matrix has many lines, and few entries in each column, as dummies do."""
    if len(matrix) < _WIDE or matrix.shape[1] < _PROBES:
        return False
    probes = matrix[:, :: matrix.shape[1] // _PROBES]
    return bool(np.count_nonzero(probes) < _EMPTY * probes.size)


def compressed(matrix: Floats) -> sparse.sparray:
    """Return a sparse array, in a tenth of the time that SciPy takes to make one."""
    if not matrix.flags.c_contiguous and matrix.flags.f_contiguous:
        return compressed(matrix.T).T
    rows, columns = np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])
    return sparse.csr_array((matrix[rows, columns], (rows, columns)), matrix.shape)


def _dense_product(left: Floats, right: Floats, weights: Numbers) -> Floats:
    if not np.ndim(weights):
        return np.asarray(left @ right.T * weights)
    left, right = (left, right * weights) if len(right) < len(left) else (left * weights, right)
    return left @ right.T


def cross_product(left: Floats, right: Floats, weights: Numbers = 1.0) -> Floats:
    """Return ``left diag(weights) right'``, with a weight for each column or one for all."""
    if max(len(left), len(right)) < _WIDE and left.shape[1] > 2 * _BLOCK:
        blocks = (slice(first, first + _BLOCK) for first in range(0, left.shape[1], _BLOCK))
        return reduce(
            np.add, (_dense_product(left[:, b], right[:, b], in_rows(weights, b)) for b in blocks)
        )
    if not (mostly_zero(left) and (right is left or mostly_zero(right))):
        return _dense_product(left, right, weights)
    one = compressed(left)
    other = one if right is left else compressed(right)
    product: Floats = ((one * weights) @ other.T).toarray()
    return product


def flat(entries: Sequence[Entries]) -> Entries:
    """Return the row and the column of every value, one after the other."""
    return joined([e[0] for e in entries], np.intp), joined([e[1] for e in entries], np.intp)


def _is_grid(rows: Ints, columns: Ints) -> bool:
    """Tell whether these are one column of rows and one row of columns, broadcast."""
    return rows.ndim == 2 and rows.strides[1] == 0 and 0 in (columns.strides[0], len(rows) - 1)


class Sparsity:
    """Entries whose repeats add up.

    Attributes
    ----------
    rows, columns : ndarray
        Those of the scattered entries.
    grids : list of (rows, columns)
        Each has an entry wherever one of its rows meets one of its columns.
    """

    def __init__(self, entries: Sequence[Entries]) -> None:
        self._scattered, self._grids, self.grids = [], [], []
        for at, (rows, columns) in enumerate(entries):
            large = rows.size >= _LARGE
            if large and _is_grid(rows, columns):
                self._grids.append((at, False))
                self.grids.append((rows[:, 0], columns[0]))
            elif large and _is_grid(rows.T, columns.T):
                self._grids.append((at, True))
                self.grids.append((rows[0], columns[:, 0]))
            self._scattered.append(not self._grids or self._grids[-1][0] != at)
        self.rows, self.columns = flat(list(compress(entries, self._scattered)))

    def split(self, values: Sequence[Floats]) -> Split:
        """Sort the arrays of values, one for each of the entries that this was made from."""
        grids = [values[at].T if turned else values[at] for at, turned in self._grids]
        return Split(joined(list(compress(values, self._scattered))), grids)

    def combination(self, values: Split, factors: Floats, size: int) -> Floats:
        """Return ``factors @ matrix``."""
        total = np.bincount(self.columns, values.scattered * factors[self.rows], size).astype(float)
        for (rows, columns), grid in zip(self.grids, values.grids, strict=True):
            total += np.bincount(columns, factors[rows] @ grid, size)
        return total

    def row(self, values: Split, row: int, size: int) -> Floats:
        """Return one row, whatever the others hold."""
        chosen = self.rows == row
        total = np.bincount(self.columns[chosen], values.scattered[chosen], size).astype(float)
        for (rows, columns), grid in zip(self.grids, values.grids, strict=True):
            for at in np.flatnonzero(rows == row):
                total += np.bincount(columns, grid[at], size)
        return total
