"""A linear change of coordinates, applied to vectors and to sparse matrices of fixed pattern."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from optmodels_solvers.arrays import Floats, Ints, as_slice, crossing, joined
from optmodels_solvers.sparsity import Entries, Sparsity, Split, flat, mostly_zero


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

    def _by_block(self, vector: Floats, apply: Callable[[Floats, Floats], Floats]) -> Floats:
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


class _Lines:
    """Some lines of a grid, and the lines of a tile that they are added to."""

    def __init__(self, taken: Ints, lines: Ints) -> None:
        self._taken, self._sums = as_slice(taken), None
        if not (lines[1:] > lines[:-1]).all():  # several rows of a cluster have one weight
            occurs = np.bincount(lines) > 0
            places = (np.cumsum(occurs) - 1)[lines], np.arange(len(lines))
            self._sums = sparse.csr_array((np.ones(len(lines)), places))
            lines = np.flatnonzero(occurs)
        self.lines = as_slice(lines)

    def of(self, grid: Floats) -> Floats:
        """Return the grid's rows, with those that go to one line summed."""
        taken = grid[self._taken]
        return taken if self._sums is None else np.asarray(self._sums @ taken)


class _Piece(NamedTuple):
    """The part of a grid that lies in one tile: its lines on each side, and their places."""

    grid: int
    turned: bool
    taken: tuple[Ints, Ints]
    places: tuple[Ints, Ints]


def _side(axis: Axis, block: int, places: list[Ints]) -> tuple[Ints, list[Ints], Floats]:
    """Return a tile's lines on one axis, each place's line among them, and their transform."""
    if block < len(axis.matrices):
        start, stop = axis.edges[block : block + 2]
        return np.arange(start, stop), [each - start for each in places], axis.matrices[block]
    touched = np.zeros(len(axis), dtype=bool)
    for each in places:
        touched[each] = True
    lines, line_of = np.flatnonzero(touched), np.cumsum(touched) - 1
    return lines, [line_of.take(each) for each in places], axis.factors[lines]


class _Tile:
    """A dense part of the matrix. A side is a block's matrix, or a factor for each line."""

    def __init__(
        self,
        axes: tuple[Axis, Axis],
        blocks: tuple[int, int],
        scattered: tuple[Ints, Ints, Ints],
        pieces: list[_Piece],
    ) -> None:
        (self.rows, down, self._left), (self.columns, across, self._right) = (
            _side(axes[k], blocks[k], [scattered[k], *(piece.places[k] for piece in pieces)])
            for k in (0, 1)
        )
        self.shape = len(self.rows), len(self.columns)
        self._chosen, self._positions = scattered[2], down[0] * self.shape[1] + across[0]
        self._pieces = [
            (piece, _Lines(piece.taken[0], rows), _Lines(piece.taken[1], columns))
            for piece, rows, columns in zip(pieces, down[1:], across[1:], strict=True)
        ]

    def __call__(self, values: Split, out: Floats | None = None) -> Floats:
        tile = self._filled(values)
        if self._left.ndim == 1:
            product = np.matmul(tile, self._right.T, out=out)
            return np.multiply(product, self._left[:, None], out=product)
        mixed = (sparse.csr_array(self._left) if mostly_zero(self._left) else self._left) @ tile
        apply: np.ufunc = np.multiply if self._right.ndim == 1 else np.matmul
        return np.asarray(apply(mixed, self._right.T, out=out))

    def _filled(self, values: Split) -> Floats:
        parts = []
        for piece, rows, columns in self._pieces:
            grid = values.grids[piece.grid]
            part = columns.of(rows.of(grid.T if piece.turned else grid).T).T
            parts.append((crossing(rows.lines, columns.lines), part))
        if len(parts) == 1 and not len(self._chosen) and parts[0][1].shape == self.shape:
            return parts[0][1]
        size = self.shape[0] * self.shape[1]
        tile: Any = np.bincount(self._positions, values.scattered[self._chosen], size)
        tile = tile.astype(float, copy=False).reshape(self.shape)
        for place, part in parts:
            tile[place] += part
        return np.asarray(tile)


class Rectangle(NamedTuple):
    """Entries of a result that fill all crossings of some rows and columns, in one `span`."""

    rows: Ints
    columns: Ints
    span: slice
    by_column: bool

    def of(self, values: Floats) -> Floats:
        order: Literal["F", "C"] = "F" if self.by_column else "C"
        return values[self.span].reshape(len(self.rows), len(self.columns), order=order)


class MatrixLayout:
    """Turns raw entries of M, whose repeats add up, into the distinct entries of ``L M R'``.

    Without a right axis the result is the lower triangle of ``L (M + M') L'``.

    Attributes
    ----------
    rectangles : list of Rectangle
        The first entries of the result.
    others : (rows, columns, span)
        The rest.
    """

    def __init__(self, raw: Sparsity, left: Axis, right: Axis | None = None) -> None:
        self._symmetric = symmetric = right is None
        self._axes = axes = left, left if right is None else right
        rows, columns = left.place[raw.rows], axes[1].place[raw.columns]
        if symmetric:
            rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
        plain = len(left.matrices), len(axes[1].matrices)
        width = plain[1] + 2
        kinds = left.block.take(rows) * width + axes[1].block.take(columns)
        pieces = self._cut(raw)
        present = {divmod(kind, width) for kind in np.flatnonzero(np.bincount(kinds)).tolist()}

        def scattered(a: int, b: int) -> tuple[Ints, Ints, Ints]:
            chosen = np.flatnonzero(kinds == a * width + b)
            return rows[chosen], columns[chosen], chosen

        self._tiles: list[_Tile] = []
        self._triangles: list[tuple[_Tile, tuple[Ints, Ints]]] = []
        self.rectangles: list[Rectangle] = []
        size = 0
        for a, b in sorted({*present, *pieces} - {plain}):
            if a > plain[0] or b > plain[1]:
                continue
            tile = _Tile(axes, (a, b), scattered(a, b), pieces[a, b])
            if symmetric and a == b:
                self._triangles.append((tile, _upper_triangle(len(tile.rows))))
                continue
            span = slice(size, size + tile.shape[0] * tile.shape[1])
            size = span.stop
            lines = (tile.columns, tile.rows) if symmetric else (tile.rows, tile.columns)
            self._tiles.append(tile)
            self.rectangles.append(Rectangle(*lines, span, symmetric))
        found = [(t.rows[upper[0]], t.rows[upper[1]]) for t, upper in self._triangles]
        found.append(self._singles(scattered(*plain), pieces[plain]))
        rows, columns = flat(found)[:: -1 if symmetric else 1]
        self.others = rows, columns, slice(size, size + len(rows))

    def _cut(self, raw: Sparsity) -> dict[tuple[int, int], list[_Piece]]:
        """Cut the grids along the blocks of the axes."""
        pieces = defaultdict(list)
        for number, lines in enumerate(raw.grids):
            down, across = (_by_block(*side) for side in zip(self._axes, lines, strict=True))
            for (a, rows), (b, columns) in product(down, across):
                turned = self._symmetric and a > b
                taken, places = zip(*((columns, rows) if turned else (rows, columns)), strict=True)
                pieces[(b, a) if turned else (a, b)].append(_Piece(number, turned, taken, places))
        return pieces

    def _singles(self, scattered: tuple[Ints, Ints, Ints], pieces: list[_Piece]) -> Entries:
        """Find the distinct entries that no block mixes."""
        self._chosen, self._plain, (left, right) = scattered[2], pieces, self._axes
        spread = [np.broadcast_arrays(p.places[0][:, None], p.places[1]) for p in pieces]
        rows, columns = flat([scattered[:2], *((down, across) for down, across in spread)])
        if self._symmetric:
            rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
        keys, self._positions = rows * len(right) + columns, None
        if not (keys[1:] > keys[:-1]).all():
            keys, self._positions = np.unique(keys, return_inverse=True)
            rows, columns = np.divmod(keys, len(right))
        self._factors = left.factors[rows] * right.factors[columns]
        if self._symmetric:
            self._factors[rows == columns] *= 2
        return rows, columns

    @cached_property
    def rows(self) -> Ints:
        """The row of every entry of the result."""
        return self._pattern(0)

    @cached_property
    def columns(self) -> Ints:
        return self._pattern(1)

    def _pattern(self, side: Literal[0, 1]) -> Ints:
        pattern: Any = np.empty(self.others[2].stop, np.int32)
        for each in self.rectangles:
            each.of(pattern)[:] = each.columns if side else each.rows[:, None]
        pattern[self.others[2]] = self.others[side]
        return np.asarray(pattern)

    @np.errstate(all="ignore")
    def __call__(self, values: Split) -> Floats:
        result = np.empty(self.others[2].stop)
        for tile, each in zip(self._tiles, self.rectangles, strict=True):
            tile(values, result[each.span].reshape(tile.shape))
        parts = [values.scattered[self._chosen]]
        for piece in self._plain:
            grid = values.grids[piece.grid]
            parts.append(grid[crossing(*map(as_slice, piece.taken))])
        singles = joined(parts)
        if self._positions is not None:
            singles = np.bincount(self._positions, singles, len(self._factors))
        halves = ((tile(values), upper) for tile, upper in self._triangles)
        triangles = [(half + half.T)[upper] for half, upper in halves]
        np.concatenate([*triangles, singles * self._factors], out=result[self.others[2]])
        return result


def _by_block(axis: Axis, raw: Ints) -> list[tuple[int, tuple[Ints, Ints]]]:
    """Return for each block of an axis which of some raw indices it has, and their places."""
    places = axis.place[raw]
    blocks = axis.block.take(places)
    kept = np.flatnonzero(np.bincount(blocks)[: len(axis.matrices) + 1]).tolist()
    members = {block: np.flatnonzero(blocks == block) for block in kept}
    return [(block, (at, places[at])) for block, at in members.items()]


_upper_triangle = lru_cache(8)(np.triu_indices)
