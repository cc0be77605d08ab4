"""The first derivatives of an array, held so that sparsity and broadcasting both cost nothing.

An array of shape (rows, *shape) has a few terms. In each, every element has w *slots*: slot s of
element e is the derivative ``slopes[s, e]`` in the variable ``numbers[s, e]``. Both arrays need
only be broadcastable to (w, rows, *shape). So a parameter that all elements read is one number in
`numbers`, and the entry that each row looks up is one number a row. The numbers do not depend on
the point, so whatever follows from them is worked out once.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from optmodels_solvers.arrays import Floats, Ints, Numbers, Shape, Unrolled
from optmodels_solvers.bridge.tensors.maps import (
    AxisMap,
    Combination,
    Selection,
    along,
    require_room,
    stretched,
)

T = TypeVar("T")
_FEW_TERMS = 4  # beyond which those of one layout are merged, as second derivatives go by pairs
_WIDE = 8  # slots, from which elements that read much the same variables get the same slots


@dataclass(frozen=True, eq=False)
class Numbering:
    """The variable in each slot, or -1 for none. If it is `own`, it may differ by row."""

    numbers: Ints
    own: bool


Slopes = dict[Numbering, Floats]


class Merge(NamedTuple):
    """Slots without repeats, and how the slopes of the old `shape` add up in them."""

    numbering: Numbering
    shape: Shape
    matrix: sparse.csr_array | None

    def term(self, slopes: Floats) -> Slopes:
        if self.matrix is None:
            return {self.numbering: slopes}
        front = [axis for axis, n in enumerate(self.shape) if n != 1 or not axis]
        full = np.broadcast_to(slopes, np.broadcast_shapes(slopes.shape, self.shape))
        moved = np.moveaxis(full, front, range(len(front)))
        lines = moved.reshape(self.matrix.shape[1], math.prod(moved.shape[len(front) :]))
        added = (self.matrix @ lines).reshape(len(self.numbering.numbers), *moved.shape[1:])
        return {self.numbering: np.moveaxis(added, range(len(front)), front)}


def _compact(numbers: Ints) -> Ints:
    """Shrink each axis along which nothing changes."""
    for axis in range(1, numbers.ndim):
        first = along(numbers, slice(1), axis)
        if numbers.shape[axis] > 1 and (numbers == first).all():
            numbers = first
    return numbers


class Layouts:
    """All that has been worked out from the variables' numbers."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = make()
        known: T = self._known[key]
        return known

    def numbering(self, numbers: Ints, own: bool) -> Numbering:
        """Return the one numbering with these numbers, so that its terms can be added."""
        numbers = _compact(numbers)
        content, shape = numbers.astype(np.intp).tobytes(), numbers.shape
        return self.once(
            (shape, content, own),
            lambda: Numbering(np.frombuffer(content, np.intp).reshape(shape), own),
        )

    def merge(self, numbers: Ints, own: bool, *, common: bool = False) -> Merge:
        """Give each variable of an element one slot; with `common`, the same in all elements."""
        numbers = _compact(numbers)
        flat = numbers.reshape(len(numbers), math.prod(numbers.shape[1:]))
        order, count = np.argsort(flat, axis=0), flat.shape[1]
        ordered = np.take_along_axis(flat, order, 0)
        real = ordered >= 0
        first = real & (np.diff(ordered, axis=0, prepend=-1) != 0)
        slots = np.cumsum(first, axis=0) - 1
        width = int(slots.max(initial=0)) + 1
        every = np.empty(0, np.intp) if own or count == 1 else np.unique(ordered[real])
        element = np.broadcast_to(np.arange(count), flat.shape)[real]
        if len(every) and (common or (width >= _WIDE and len(every) <= 2 * width)):
            slots, width = np.searchsorted(every, ordered), len(every)
            merged = every.reshape(width, *(1,) * (numbers.ndim - 1))
        elif width == len(flat) and (first == real).all():
            return Merge(self.numbering(numbers, own), numbers.shape, None)
        else:
            merged = np.full((width, count), -1)
            merged[slots[real], element] = ordered[real]
            merged = merged.reshape(width, *numbers.shape[1:])
        places = slots[real] * count + element, order[real] * count + element
        matrix = sparse.csr_array((np.ones(len(element)), places), (width * count, flat.size))
        return Merge(self.numbering(merged, own), numbers.shape, matrix)

    def added(self, parts: Iterable[Slopes]) -> Slopes:
        """Return the slopes of a sum."""
        total: Slopes = {}
        for part in parts:
            for numbering, slopes in part.items():
                total[numbering] = total[numbering] + slopes if numbering in total else slopes
        if len(total) <= _FEW_TERMS:
            return total
        layouts: dict[Hashable, Slopes] = defaultdict(dict)
        for numbering, slopes in total.items():
            layouts[numbering.own or numbering.numbers.shape[1:]][numbering] = slopes
        merged = (
            self.merged(each) if len(each) > _FEW_TERMS else each for each in layouts.values()
        )
        return {numbering: slopes for term in merged for numbering, slopes in term.items()}

    def merged(self, terms: Slopes) -> Slopes:
        """Return one term for several, or none for none."""
        if len(terms) < 2:
            return terms

        def merge() -> Merge:
            numbers = _joined([each.numbers for each in terms], 0)
            return self.merge(numbers, any(each.own for each in terms))

        return self.once(tuple(terms), merge).term(_joined(list(terms.values()), 0))

    def by_kind(self, terms: Slopes, *, own: bool) -> Slopes:
        """Return the terms that are `own`, or else the others, as one."""
        return self.merged({each: slopes for each, slopes in terms.items() if each.own == own})

    def rearranged(self, terms: Slopes, key: Hashable, move: Callable[[Any], Any]) -> Slopes:
        """Return the slopes of an array whose elements were only moved, as `move` does."""

        def moved(old: Numbering) -> Numbering:
            return self.once((old, key), lambda: self.numbering(move(old.numbers), old.own))

        return self.added({moved(old): move(slopes)} for old, slopes in terms.items())

    def mapped(self, terms: Slopes, matrix: AxisMap, axis: int) -> Slopes:
        """Return the slopes of ``matrix.apply(array, axis)``."""
        axis += 1
        if isinstance(matrix, Selection):
            return self.rearranged(terms, (matrix, axis), lambda array: matrix.apply(array, axis))
        return self.added(
            {old: matrix.apply(slopes, axis)}
            if old.numbers.shape[axis] == 1
            else self._gathered(old, slopes, matrix, axis)
            for old, slopes in terms.items()
        )

    def _gathered(self, old: Numbering, slopes: Floats, matrix: AxisMap, axis: int) -> Slopes:
        """Give each element the slots of all the elements that it combines."""

        def into_slots(array: Unrolled, nothing: float) -> Unrolled:
            array = stretched(array, axis, matrix.shape[1])
            if isinstance(matrix, Combination):
                columns, values = matrix.padded
                shape = *array.shape[:axis], *columns.shape, *array.shape[axis + 1 :]
                require_room(shape, "The derivatives of a product or a total")
                place = (..., *(None,) * (array.ndim - axis - 1))
                array = along(array, columns, axis)
                array = array if nothing else array * values[place]
                if columns.min(initial=0) < 0:
                    array = np.where(columns[place] < 0, array.dtype.type(nothing), array)
            else:
                array = np.expand_dims(array, axis + 1)
            array = np.ascontiguousarray(np.moveaxis(array, axis, 1))
            return array.reshape(len(array) * array.shape[1], *array.shape[2:])

        merge = self.once(
            (old, matrix, axis), lambda: self.merge(into_slots(old.numbers, -1), old.own)
        )
        return merge.term(into_slots(slopes, 0))

    def joined(
        self, parts: Sequence[Slopes], lengths: Sequence[int], axis: int, ndim: int
    ) -> Slopes:
        """Return the slopes of arrays with `ndim` axes, which follow each other along one."""
        kinds = ([self.by_kind(part, own=own) for part in parts] for own in (False, True))
        return self.added(
            self._joined(kind, lengths, axis + 1, ndim + 1) for kind in kinds if any(kind)
        )

    def _joined(self, parts: list[Slopes], lengths: Sequence[int], axis: int, ndim: int) -> Slopes:
        numberings = [next(iter(part), None) for part in parts]
        width = max(len(each.numbers) for each in numberings if each)

        def side_by_side(arrays: list[Unrolled | None], nothing: float) -> Unrolled:
            filled = []
            for array, length in zip(arrays, lengths, strict=True):
                array = np.empty((0, *(1,) * (ndim - 1)), type(nothing)) if array is None else array
                if len(array) < width:
                    spare = np.full((width - len(array), *array.shape[1:]), nothing)
                    array = np.concatenate([array, spare])
                filled.append(stretched(array, axis, length))
            return _joined(filled, axis)

        def merge() -> Merge:
            numbers = side_by_side([each.numbers if each else None for each in numberings], -1)
            return self.merge(numbers, any(each.own for each in numberings if each))

        slopes = side_by_side([next(iter(part.values()), None) for part in parts], 0.0)
        return self.once((*numberings, *lengths, axis), merge).term(slopes)


def _joined(arrays: Sequence[Unrolled], axis: int) -> Unrolled:
    """Concatenate along one axis, and broadcast along the others."""
    others = np.broadcast_shapes(*((*a.shape[:axis], 1, *a.shape[axis + 1 :]) for a in arrays))
    shapes = ((*others[:axis], a.shape[axis], *others[axis + 1 :]) for a in arrays)
    return np.concatenate(list(map(np.broadcast_to, arrays, shapes)), axis)


def scaled(terms: Slopes, factor: Numbers) -> Slopes:
    """Return the slopes times a number, or an array that is broadcastable to (rows, *shape)."""
    if type(factor) is float and factor == 1.0:
        return terms
    # Along a long last axis, NumPy would still follow the order of slopes that are only broadcast.
    order: Literal["C", "K"] = "C" if np.shape(factor)[-1:] > (_WIDE,) else "K"
    return {
        numbering: np.multiply(slopes, factor, order=order) for numbering, slopes in terms.items()
    }


def _kept_axes(one: Numbering, other: Numbering) -> list[int]:
    lengths = zip(one.numbers.shape, other.numbers.shape, strict=True)
    return [axis for axis, pair in enumerate(lengths) if axis and pair != (1, 1)]


def pair_numbers(one: Numbering, other: Numbering) -> tuple[Ints, Ints]:
    """Return the two variables of each value of `outer_products`."""
    kept = _kept_axes(one, other)
    shape = np.broadcast_shapes(one.numbers.shape[1:], other.numbers.shape[1:])
    left, right = (_as_matrices(each.numbers, kept, shape) for each in (one, other))
    size = len(left), left.shape[1], right.shape[1]
    require_room(size, "The second derivatives of an array")
    return np.broadcast_to(left, size), np.broadcast_to(right.swapaxes(1, 2), size)


def _as_matrices(array: Unrolled, kept: list[int], shape: Shape) -> Unrolled:
    """Turn an array that broadcasts to (w, *shape) into (kept elements, w, other elements)."""
    moved = np.moveaxis(np.broadcast_to(array, (len(array), *shape)), kept, range(len(kept)))
    sizes = math.prod(moved.shape[: len(kept)]), math.prod(moved.shape[len(kept) + 1 :])
    return moved.reshape(sizes[0], len(array), sizes[1])


def outer_products(
    one: tuple[Numbering, Floats], other: tuple[Numbering, Floats], weight: Floats
) -> Floats:
    """Return ``sum_e weight[e] a[s, e] b[t, e]`` over the elements e that share their variables.

    The shape is (elements kept apart, slots s, slots t). `weight` has the array's whole shape.
    """
    (first, a), (second, b), kept = one, other, _kept_axes(one[0], other[0])
    if a.size > b.size:  # weigh the smaller
        return outer_products(other, one, weight).swapaxes(1, 2)
    weight = weight[None]
    others = [axis for axis in range(1, weight.ndim) if axis not in kept and weight.shape[axis] > 1]

    def summed(array: Floats, *partners: Floats) -> Floats:
        """Sum over the axes along which the remaining factors do not change."""
        axes = tuple(axis for axis in others if all(each.shape[axis] == 1 for each in partners))
        return array.sum(axes, keepdims=True) if axes else array

    weight = summed(weight, a, b)
    if any(a.shape[axis] == 1 < b.shape[axis] for axis in others):
        axes = list(range(b.ndim))
        stay = [axis for axis in axes if axis not in others or a.shape[axis] > 1]
        operands: list[Any] = [b, axes, weight, axes, stay]
        b = np.expand_dims(np.einsum(*operands), tuple(set(axes) - set(stay)))
        a = summed(a, b)
    else:
        a = summed(a * weight, b)
    shape = np.broadcast_shapes(
        a.shape[1:], b.shape[1:], first.numbers.shape[1:], second.numbers.shape[1:]
    )
    left, right = _as_matrices(a, kept, shape), _as_matrices(b, kept, shape).swapaxes(1, 2)
    return left * right if left.shape[2] == 1 else left @ right
