"""A linear change of coordinates, applied to vectors and to sparse matrices of fixed pattern."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optmodels_solvers.arrays import Floats, Ints, joined


class Axis:
    """A linear map from `size` raw indices to the solver's: dense blocks first, then a diagonal.

    Parameters
    ----------
    blocks : list of (indices, matrix)
        Each square matrix mixes those raw indices.
    plain, factors : ndarray
        Raw indices that are only multiplied by their factor. Any other index is dropped.
    """

    def __init__(
        self, size: int, blocks: list[tuple[Ints, Floats]], plain: Ints, factors: Floats
    ) -> None:
        self.matrices = [matrix for _, matrix in blocks]
        self.raw: Ints = joined([*(indices for indices, _ in blocks), plain], np.intp)
        self.edges = np.cumsum([0, *(len(indices) for indices, _ in blocks)])
        self.mixed = int(self.edges[-1])
        self.factors: Floats = np.concatenate([np.ones(self.mixed), factors])
        self.place = np.full(size, -1, dtype=np.int32)
        self.place[self.raw] = np.arange(len(self.raw))
        # The last entry serves dropped indices, whose place is -1.
        counts = [*np.diff(self.edges), len(plain), 1]
        self.block = np.repeat(np.arange(len(counts), dtype=np.int32), counts)

    def __len__(self) -> int:
        return len(self.raw)

    def _by_block(self, vector: Floats, apply: Any) -> Floats:
        for matrix, start, stop in zip(self.matrices, self.edges, self.edges[1:], strict=False):
            vector[start:stop] = apply(matrix, vector[start:stop])
        return vector

    def _spread(self, vector: Floats) -> Floats:
        raw = np.zeros(len(self.place))
        raw[self.raw] = vector
        return raw

    @np.errstate(all="ignore")
    def forward(self, raw: Floats) -> Floats:
        """Return ``A @ raw``."""
        return self._by_block(raw[self.raw] * self.factors, np.matmul)

    @np.errstate(all="ignore")
    def transposed(self, vector: Floats) -> Floats:
        """Return ``A.T @ vector``."""
        return self._spread(self._by_block(vector * self.factors, lambda a, v: v @ a))

    def solve_transposed(self, raw: Floats) -> Floats:
        """Undo `transposed`."""
        return self._by_block(raw[self.raw] / self.factors, lambda a, v: np.linalg.solve(a.T, v))


@dataclass(frozen=True)
class _Tile:
    """A dense part of the matrix. A side is a block's matrix, or a factor for each line."""

    span: slice
    shape: tuple[int, int]
    left: Floats
    right: Floats
    on_diagonal: bool

    def transform(self, buffer: Floats) -> Floats:
        tile = buffer[self.span].reshape(self.shape)
        tile = self.left @ tile if self.left.ndim == 2 else self.left[:, None] * tile
        tile = tile @ self.right.T if self.right.ndim == 2 else tile * self.right
        return (tile + tile.T)[np.triu_indices(len(tile))] if self.on_diagonal else tile


def _side(axis: Axis, block: int, places: Ints) -> tuple[Ints, Ints, Floats]:
    """Return a tile's lines on one axis, each entry's line among them, and their transform."""
    if block < len(axis.matrices):
        start, stop = axis.edges[block : block + 2]
        return np.arange(start, stop), places - start, axis.matrices[block]
    touched = np.zeros(len(axis), dtype=bool)
    touched[places] = True
    lines = np.flatnonzero(touched)
    return lines, (np.cumsum(touched) - 1).take(places), axis.factors[lines]


class Layout:
    """Turns raw entries of M, whose repeats add up, into the distinct entries of ``L M R'``.

    Without a right axis the result is the lower triangle of ``L (M + M') L'``.

    Attributes
    ----------
    rows, columns : ndarray
        The pattern of the result.
    """

    def __init__(self, entries: tuple[Ints, Ints], left: Axis, right: Axis | None = None) -> None:
        symmetric = right is None
        right = left if right is None else right
        rows, columns = left.place[entries[0]], right.place[entries[1]]
        if symmetric:
            rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
        plain = len(left.matrices), len(right.matrices)
        width = plain[1] + 2
        kinds = left.block.take(rows) * width + right.block.take(columns)
        self._positions = np.full(len(rows), -1, dtype=np.intp)
        self._tiles: list[_Tile] = []
        self._size = 0
        found: list[tuple[Ints, Ints]] = []
        for kind in np.flatnonzero(np.bincount(kinds)).tolist():
            a, b = divmod(kind, width)
            if a <= plain[0] and b <= plain[1] and (a, b) != plain:
                chosen = kinds == kind
                sides = _side(left, a, rows[chosen]), _side(right, b, columns[chosen])
                found.append(self._add_tile(chosen, *sides, on_diagonal=symmetric and a == b))

        chosen = kinds == plain[0] * width + plain[1]
        keys = rows[chosen].astype(np.int64) * len(right) + columns[chosen]
        keys, inverse = np.unique(keys, return_inverse=True)
        self._positions[chosen] = self._size + inverse
        single_rows, single_columns = np.divmod(keys, max(len(right), 1))
        self._factors = left.factors[single_rows] * right.factors[single_columns]
        if symmetric:
            self._factors[single_rows == single_columns] *= 2
        found.append((single_rows, single_columns))
        self._singles = slice(self._size, self._size + len(keys))
        self._positions[self._positions < 0] = self._singles.stop
        pattern = [np.concatenate(side, dtype=np.int32) for side in zip(*found, strict=True)]
        self.rows, self.columns = pattern[:: -1 if symmetric else 1]

    def _add_tile(
        self,
        chosen: Any,
        left: tuple[Ints, Ints, Floats],
        right: tuple[Ints, Ints, Floats],
        *,
        on_diagonal: bool,
    ) -> tuple[Ints, Ints]:
        shape = len(left[0]), len(right[0])
        span = slice(self._size, self._size + shape[0] * shape[1])
        self._positions[chosen] = self._size + left[1] * shape[1] + right[1]
        self._tiles.append(_Tile(span, shape, left[2], right[2], on_diagonal))
        self._size = span.stop
        if on_diagonal:
            upper = np.triu_indices(shape[0])
            return left[0][upper[0]], right[0][upper[1]]
        rows, columns = left[0].astype(np.int32), right[0].astype(np.int32)
        return np.repeat(rows, shape[1]), np.tile(columns, shape[0])

    @np.errstate(all="ignore")
    def __call__(self, values: Floats) -> Floats:
        size = self._singles.stop + 1
        buffer = np.bincount(self._positions, values, size).astype(float, copy=False)
        tiles = [tile.transform(buffer) for tile in self._tiles]
        result: Floats = joined([*tiles, buffer[self._singles] * self._factors])
        return result
