"""Constant linear maps along one axis of an array."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from optmodels_solvers.arrays import Floats, Ints, Shape, Unrolled, as_slice
from optmodels_solvers.errors import SpecificationError

MAX_ELEMENTS = 100_000_000  # of one array, or of its derivatives: 800 MB, and several are alive
_DENSE = 0.3  # the share of entries from which a matrix is multiplied as a dense one
_LONG = 4096  # elements, for which a product of their own is cheaper than a transposed copy


def require_room(shape: Shape, what: str) -> None:
    """Refuse an array that would exhaust the memory, before it is made."""
    if math.prod(shape) > MAX_ELEMENTS:
        raise SpecificationError(
            f"{what} would have {' x '.join(f'{n:,}' for n in shape)} elements; the limit is "
            f"{MAX_ELEMENTS:,}. Use fewer draws or states, smaller groups, or a sparse matrix."
        )


def along(array: Unrolled, positions: Ints | slice, axis: int) -> Unrolled:
    """Index one axis, and keep the order in memory. `numpy.take` would copy all of a view."""
    if array.flags.c_contiguous and not isinstance(positions, slice):
        return array.take(positions, axis)
    taken: Unrolled = array[(slice(None),) * axis + (positions,)]
    return taken


def stretched(array: Unrolled, axis: int, length: int) -> Unrolled:
    """Broadcast one axis."""
    if array.shape[axis] == length:
        return array
    return np.broadcast_to(array, (*array.shape[:axis], length, *array.shape[axis + 1 :]))


def reshaped(array: Unrolled, old: Shape, new: Shape) -> Unrolled:
    """Reshape the last axes of an array that is only broadcastable to `old`, and keep it small."""
    lead, own = array.shape[: array.ndim - len(old)], array.shape[array.ndim - len(old) :]
    if [n for n in old if n != 1] == [n for n in new if n != 1]:
        lengths = (length for length, n in zip(own, old, strict=True) if n != 1)
        return array.reshape(*lead, *(1 if n == 1 else next(lengths) for n in new))
    if math.prod(own) == 1:
        return array.reshape(*lead, *(1,) * len(new))
    return np.broadcast_to(array, (*lead, *old)).reshape(*lead, *new)


class AxisMap(ABC):
    """A matrix of some `shape`, which acts on one axis."""

    shape: Shape

    @abstractmethod
    def apply(self, array: Floats, axis: int) -> Floats:
        """Multiply an array, whose axis may have the length one if it is constant along it."""

    @abstractmethod
    def transposed(self, array: Floats, axis: int) -> Floats:
        """Multiply by the transpose. The result need only be broadcastable."""


class Selection(AxisMap):
    """Picks some `positions` among `size`."""

    def __init__(self, positions: Ints, size: int) -> None:
        self.positions, self.shape = positions, (len(positions), size)
        self._key = as_slice(positions)

    def apply(self, array: Unrolled, axis: int) -> Unrolled:
        constant = array.shape[axis] == 1 and len(self.positions)
        return array if constant else along(array, self._key, axis)

    @cached_property
    def transpose(self) -> Combination:
        """Adds up what has the same position."""
        count, size = self.shape
        ones = np.ones(count), (self.positions, np.arange(count))
        return Combination(sparse.csr_array(ones, (size, count)))

    def transposed(self, array: Floats, axis: int) -> Floats:
        return self.transpose.apply(array, axis)


class Combination(AxisMap):
    """Any matrix."""

    def __init__(self, matrix: Floats | sparse.csr_array) -> None:
        if not sparse.issparse(matrix) and np.count_nonzero(matrix) < _DENSE * matrix.size:
            matrix = sparse.csr_array(matrix)
        self.matrix: sparse.csr_array = matrix  # or else dense
        self.shape = matrix.shape

    def apply(self, array: Floats, axis: int) -> Floats:
        return _product(self.matrix, stretched(array, axis, self.shape[1]), axis)

    @cached_property
    def _transpose(self) -> Floats | sparse.csr_array:
        return sparse.csr_array(self.matrix.T) if sparse.issparse(self.matrix) else self.matrix.T

    def transposed(self, array: Floats, axis: int) -> Floats:
        return _product(self._transpose, stretched(array, axis, self.shape[0]), axis)

    @cached_property
    def padded(self) -> tuple[Ints, Floats]:
        """The columns and the values of each row's entries, of shape (most entries, rows).

        A shorter row is filled up with zeros in the column -1.
        """
        rows, size = self.shape
        if not sparse.issparse(self.matrix):
            return np.broadcast_to(np.arange(size)[:, None], (size, rows)), self.matrix.T
        matrix = sparse.csr_array(self.matrix)
        counts = np.diff(matrix.indptr)
        shape = int(counts.max(initial=1)), rows
        require_room(shape, "The derivatives of a product or a total")
        row = np.repeat(np.arange(rows), counts)
        place = np.arange(len(row)) - matrix.indptr[row], row
        columns, values = np.full(shape, -1), np.zeros(shape)
        columns[place], values[place] = matrix.indices, matrix.data
        return columns, values


def _product(matrix: Floats | sparse.csr_array, array: Floats, axis: int) -> Floats:
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    blocks = array.reshape(math.prod(before), array.shape[axis], math.prod(after))
    shape = *before, matrix.shape[0], *after
    if len(blocks) == 1:
        return np.asarray(matrix @ blocks[0]).reshape(shape)
    if blocks.shape[2] > 1 and blocks.size >= _LONG * len(blocks) > 0:
        return np.stack([matrix @ block for block in blocks]).reshape(shape)
    columns = np.moveaxis(blocks, 1, 0).reshape(blocks.shape[1], len(blocks) * blocks.shape[2])
    product = (matrix @ columns).reshape(matrix.shape[0], len(blocks), blocks.shape[2])
    return np.moveaxis(product, 0, 1).reshape(shape)


class Summation(AxisMap):
    """A row of `size` ones."""

    def __init__(self, size: int) -> None:
        self.shape = 1, size

    def apply(self, array: Floats, axis: int) -> Floats:
        if array.shape[axis] == 1:
            return array * self.shape[1]
        total: Floats = array.sum(axis, keepdims=True)
        return total

    def transposed(self, array: Floats, axis: int) -> Floats:
        return array
