"""What each node of an array expression computes, forwards and in reverse.

Values have the shape (rows, *shape), with one row if they read none. The Hessian of ``w'f`` is the
sum over the nonlinear nodes of their `curvatures`, each between the slopes of two arguments and
weighted by the node's *adjoint*, the derivative of ``w'f`` in its value.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from optmodels_solvers.arrays import Floats, Ints, Numbers, Shape, Unrolled, joined
from optmodels_solvers.bridge.derivatives import compared, data_value, falling_power
from optmodels_solvers.bridge.graph import Node
from optmodels_solvers.bridge.stacks import Atom
from optmodels_solvers.bridge.tensors.chunks import Chunk, Domain, Link
from optmodels_solvers.bridge.tensors.maps import (
    AxisMap,
    Combination,
    Selection,
    reshaped,
    stretched,
)
from optmodels_solvers.bridge.tensors.slopes import Layouts, Numbering, Slopes, scaled
from optmodels_solvers.functions import FUNCTIONS

# Up to so many variables, or so many for each that an element reads, a row that picks an element
# gets a slot for all of them. Its second derivatives are then one matrix product over the rows.
FEW_VARIABLES, _FEW_A_SLOT = 64, 16


class Local(NamedTuple):
    """A node's value and slopes on one chunk."""

    value: Floats
    slopes: Slopes


class Place(NamedTuple):
    """Where a node is evaluated: at `x`, with slopes if `order` is one, on the rows of a chunk."""

    x: Floats
    order: int
    chunk: Chunk
    domain: Domain | None
    layouts: Layouts

    @property
    def rows(self) -> Ints | slice:
        return self.chunk.rows(self.domain)


class Operation(ABC):
    """One that is `by_member` treats each row alike and alone, so it may act on groups instead."""

    by_member: ClassVar[bool] = True
    differentiable: ClassVar[bool] = True

    @abstractmethod
    def forward(self, at: Place, args: Sequence[Local]) -> Local: ...

    def reverse(
        self, at: Place, args: Sequence[Local], own: Local, adjoint: Floats, arg: int
    ) -> Floats:
        """Return the part of an argument's adjoint that comes through this node."""
        raise NotImplementedError

    def is_curved(self, varying: Sequence[bool]) -> bool:
        """Tell whether it has second derivatives, given which arguments have first ones."""
        return False

    def curvatures(self, args: Sequence[Local], own: Local) -> Iterable[tuple[int, int, Numbers]]:
        """Return each second derivative with its two arguments, which are in order."""
        return ()

    @property
    def variables(self) -> Ints:
        """Those that it reads itself."""
        return np.empty(0, np.intp)

    def reread(self) -> None:  # noqa: B027
        """Forget what it has read of the data."""


def weighted(adjoint: Floats, factor: Numbers) -> Floats:
    """Multiply. An element without weight may sit in a branch not taken, and need not be finite."""
    if type(factor) is float:
        return adjoint if factor == 1.0 else adjoint * factor
    product: Floats = adjoint * factor
    return product if np.isfinite(product.sum()) else np.where(adjoint == 0, 0.0, product)


@dataclass(frozen=True, eq=False)
class Fixed(Operation):
    """Numbers that read no row."""

    values: Floats

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        return Local(self.values[None], {})


@dataclass(eq=False)
class Column(Operation):
    """A scalar node of data."""

    node: Node

    @cached_property
    def _values(self) -> Floats:
        values: Floats = data_value(self.node)
        return values

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        return Local(self._values[at.rows], {})

    def reread(self) -> None:
        vars(self).pop("_values", None)


@dataclass(frozen=True, eq=False)
class SparseRows(Operation):
    """Each row's row of a sparse matrix."""

    matrix: sparse.csr_array
    positions: Ints

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        return Local(self.matrix[self.positions[at.rows]].toarray(), {})


@dataclass(frozen=True, eq=False)
class Unknowns(Operation):
    """The variables with some `numbers`, of shape (rows, *shape)."""

    numbers: Ints

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        numbers, own = self.numbers[at.rows], at.domain is not None
        if not at.order:
            return Local(at.x[numbers], {})
        numbering = at.layouts.once(
            (self, at.chunk), lambda: at.layouts.numbering(numbers[None], own)
        )
        return Local(at.x[numbers], {numbering: np.ones((1,) * (numbers.ndim + 1))})

    @property
    def variables(self) -> Ints:
        return self.numbers.ravel()


@dataclass(eq=False)
class Index(Operation):
    """A scalar ``linear`` node, on `count` rows."""

    node: Node
    count: int

    @cached_property
    def _atom(self) -> Atom:
        return Atom.of(self.node, self.count)

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        atom = self._atom
        assert atom.design is not None
        design, offset = atom.design[:, at.rows], atom.offset
        value = at.x[atom.variables] @ design + (offset[at.rows] if np.ndim(offset) else offset)  # type: ignore[index]
        if not at.order:
            return Local(value, {})
        numbering = at.layouts.once(
            self, lambda: at.layouts.numbering(atom.variables[:, None], False)
        )
        return Local(value, {numbering: design})

    @property
    def variables(self) -> Ints:
        numbers: Ints = joined([self.node.payload], np.intp)
        return numbers

    def reread(self) -> None:
        vars(self).pop("_atom", None)


class Elementwise(Operation):
    """Its arguments have as many axes as it has, and are broadcast."""

    @abstractmethod
    def value(self, *values: Floats) -> Floats: ...

    def partial(self, values: Sequence[Floats], own: Floats, arg: int) -> Numbers:
        """Return the derivative in one argument."""
        raise NotImplementedError

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        values = [arg.value for arg in args]
        value = self.value(*values)
        if not self.differentiable:
            return Local(value, {})
        parts = (
            scaled(arg.slopes, self.partial(values, value, number))
            for number, arg in enumerate(args)
            if arg.slopes
        )
        return Local(value, at.layouts.added(parts))

    def reverse(
        self, at: Place, args: Sequence[Local], own: Local, adjoint: Floats, arg: int
    ) -> Floats:
        partial = self.partial([each.value for each in args], own.value, arg)
        return _unbroadcast(weighted(adjoint, partial), args[arg].value.shape)


def _unbroadcast(adjoint: Floats, shape: Shape) -> Floats:
    axes = tuple(axis for axis, n in enumerate(shape) if n == 1 != adjoint.shape[axis])
    return adjoint.sum(axes, keepdims=True) if axes else adjoint


@dataclass(frozen=True)
class Add(Elementwise):
    """The sum of the arguments times some numbers."""

    factors: tuple[float, ...]

    def value(self, *values: Floats) -> Floats:
        total = weighted(values[0], self.factors[0])
        for value, factor in zip(values[1:], self.factors[1:], strict=True):
            total = total - value if factor == -1.0 else total + weighted(value, factor)
        return total

    def partial(self, values: Sequence[Floats], own: Floats, arg: int) -> Numbers:
        return self.factors[arg]


@dataclass(frozen=True)
class Multiply(Elementwise):
    """The product of two arguments."""

    def value(self, *values: Floats) -> Floats:
        return values[0] * values[1]

    def partial(self, values: Sequence[Floats], own: Floats, arg: int) -> Numbers:
        return values[1 - arg]

    def is_curved(self, varying: Sequence[bool]) -> bool:
        return all(varying)

    def curvatures(self, args: Sequence[Local], own: Local) -> Iterable[tuple[int, int, Numbers]]:
        return [(0, 1, 1.0)]


@dataclass(frozen=True)
class Power(Elementwise):
    """A base to an exponent that is data."""

    def value(self, *values: Floats) -> Floats:
        return values[0] ** _number_or_array(values[1])

    def partial(self, values: Sequence[Floats], own: Floats, arg: int) -> Numbers:
        return falling_power(values[0], _number_or_array(values[1]), 1)

    def is_curved(self, varying: Sequence[bool]) -> bool:
        return True

    def curvatures(self, args: Sequence[Local], own: Local) -> Iterable[tuple[int, int, Numbers]]:
        return [(0, 0, falling_power(args[0].value, _number_or_array(args[1].value), 2))]


def _number_or_array(exponent: Floats) -> Numbers:
    """NumPy is far faster with a plain 2 or -1."""
    return float(exponent.item()) if exponent.size == 1 else exponent


@dataclass(frozen=True)
class Call(Elementwise):
    """A function of ``FUNCTIONS``, which has a slope."""

    name: str

    def value(self, *values: Floats) -> Floats:
        return FUNCTIONS[self.name].value(values[0])

    def partial(self, values: Sequence[Floats], own: Floats, arg: int) -> Numbers:
        slope = FUNCTIONS[self.name].slope
        assert slope is not None
        return slope(values[0], own)

    def is_curved(self, varying: Sequence[bool]) -> bool:
        return FUNCTIONS[self.name].curvature is not None

    def curvatures(self, args: Sequence[Local], own: Local) -> Iterable[tuple[int, int, Numbers]]:
        curvature, x = FUNCTIONS[self.name].curvature, args[0].value
        assert curvature is not None
        return [(0, 0, curvature(x, own.value, np.asarray(self.partial([x], own.value, 0))))]


class Rounding(Call):
    """One that has none."""

    differentiable = False


@dataclass(frozen=True)
class Compare(Elementwise):
    """One or zero, by a relation of ``COMPARISONS``."""

    relation: str
    differentiable = False

    def value(self, *values: Floats) -> Floats:
        return compared(self.relation, *values)


@dataclass(frozen=True)
class Where(Operation):
    """A condition and two branches."""

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        condition, then, otherwise = args
        chosen = condition.value != 0
        value = np.where(chosen, then.value, otherwise.value)
        parts = (
            {numbering: np.where(taken, slopes, 0.0) for numbering, slopes in branch.slopes.items()}
            for branch, taken in ((then, chosen), (otherwise, ~chosen))
        )
        return Local(np.where(np.isnan(condition.value), np.nan, value), at.layouts.added(parts))

    def reverse(
        self, at: Place, args: Sequence[Local], own: Local, adjoint: Floats, arg: int
    ) -> Floats:
        taken = (args[0].value != 0) == (arg == 1)
        return _unbroadcast(np.where(taken, adjoint, 0.0), args[arg].value.shape)


@dataclass(frozen=True)
class Refold(Operation):
    """A reshape."""

    old: Shape
    new: Shape

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        def move(array: Unrolled) -> Unrolled:
            return reshaped(array, self.old, self.new)

        return Local(move(args[0].value), at.layouts.rearranged(args[0].slopes, self, move))

    def reverse(
        self, at: Place, args: Sequence[Local], own: Local, adjoint: Floats, arg: int
    ) -> Floats:
        return reshaped(adjoint, self.new, self.old)


@dataclass(frozen=True)
class Permute(Operation):
    """A transposition. Here and below, axis 0 is that of the rows."""

    axes: tuple[int, ...]

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        with_slots = 0, *(axis + 1 for axis in self.axes)
        slopes = at.layouts.rearranged(args[0].slopes, self, lambda a: a.transpose(with_slots))
        return Local(args[0].value.transpose(self.axes), slopes)

    def reverse(
        self, at: Place, args: Sequence[Local], own: Local, adjoint: Floats, arg: int
    ) -> Floats:
        return adjoint.transpose(np.argsort(self.axes))


@dataclass(frozen=True)
class Concatenate(Operation):
    """Arrays one after the other."""

    axis: int

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        count = at.chunk.count(at.domain)
        value = np.concatenate([stretched(arg.value, 0, count) for arg in args], self.axis)
        lengths, parts = [arg.value.shape[self.axis] for arg in args], [arg.slopes for arg in args]
        return Local(value, at.layouts.joined(parts, lengths, self.axis, value.ndim))

    def reverse(
        self, at: Place, args: Sequence[Local], own: Local, adjoint: Floats, arg: int
    ) -> Floats:
        first = sum(each.value.shape[self.axis] for each in args[:arg])
        own_part = slice(first, first + args[arg].value.shape[self.axis])
        return _unbroadcast(
            adjoint[(slice(None),) * self.axis + (own_part,)], args[arg].value.shape
        )


class Mapped(Operation):
    """A constant linear map along an `axis`."""

    axis: int

    @abstractmethod
    def matrix(self, at: Place) -> AxisMap: ...

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        matrix = self.matrix(at)
        value = stretched(matrix.apply(args[0].value, self.axis), self.axis, matrix.shape[0])
        return Local(value, at.layouts.mapped(args[0].slopes, matrix, self.axis))

    def reverse(
        self, at: Place, args: Sequence[Local], own: Local, adjoint: Floats, arg: int
    ) -> Floats:
        return self.matrix(at).transposed(adjoint, self.axis)


@dataclass(frozen=True)
class Along(Mapped):
    """One along an axis of the array's own."""

    map: AxisMap
    axis: int

    def matrix(self, at: Place) -> AxisMap:
        return self.map


@dataclass(frozen=True)
class Linked(Mapped):
    """One between rows and their groups."""

    link: Link
    axis = 0
    by_member = False


class Spread(Linked):
    """Gives each row its group's value."""

    def matrix(self, at: Place) -> AxisMap:
        return at.chunk.spread(self.link)


@dataclass(frozen=True, eq=False)
class Collect(Linked):
    """Gives each group the sum over its rows, each perhaps with a weight.

    With a link `through`, it sums each row's value of those other groups, without making it.
    """

    weights: Floats | None = None
    through: Link | None = None

    __eq__, __hash__ = object.__eq__, object.__hash__

    def matrix(self, at: Place) -> AxisMap:
        def combined() -> AxisMap:
            spread, rows = at.chunk.spread(self.link), at.chunk.rows(self.link.rows)
            inner = None if self.through is None else at.chunk.spread(self.through)
            count, groups = spread.shape
            weights = np.ones(count) if self.weights is None else self.weights[rows]
            columns, size = (
                (np.arange(count), count) if inner is None else (inner.positions, inner.shape[1])
            )
            matrix = sparse.csr_array((weights, (spread.positions, columns)), (groups, size))
            matrix.eliminate_zeros()
            return Combination(matrix)

        return at.layouts.once((self, at.chunk), combined)


def _finite_or_zero(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


class GroupMaximum(Linked):
    """What a logsumexp takes out. Any constant would do, so it has no derivatives."""

    differentiable = False

    def matrix(self, at: Place) -> AxisMap:
        return at.chunk.spread(self.link).transpose

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        members, values = at.chunk.spread(self.link).transpose, args[0].value
        starts, rows = members.matrix.indptr, members.matrix.indices
        if values.size > len(values) and np.diff(starts).max() * len(starts) < 4 * len(rows):
            padded = members.padded[0]  # far faster along a second axis, if the groups are alike
            tops = values[np.where(padded < 0, padded[0], padded)].max(axis=0)
        else:
            tops = np.maximum.reduceat(values[rows], starts[:-1])
        return Local(_finite_or_zero(tops), {})


@dataclass(frozen=True)
class Maximum(Operation):
    """The same along some axes."""

    axes: tuple[int, ...]
    differentiable = False

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        return Local(_finite_or_zero(args[0].value.max(self.axes, keepdims=True)), {})


@dataclass(frozen=True, eq=False)
class Pick(Operation):
    """Each row's own position on the first axis of an array."""

    positions: Ints
    by_member = False

    def forward(self, at: Place, args: Sequence[Local]) -> Local:
        positions, layouts = self.positions[at.rows], at.layouts

        def pick(array: Unrolled) -> Unrolled:
            if array.shape[2] == 1:
                return array[:, :, 0]
            picked: Unrolled = array[
                :, np.arange(len(positions)) if array.shape[1] > 1 else 0, positions
            ]
            return picked

        def picked(old: Numbering) -> Numbering:
            own = old.own or old.numbers.shape[2] > 1
            return layouts.once(
                (old, self, at.chunk), lambda: layouts.numbering(pick(old.numbers), own)
            )

        terms = layouts.added(_in_common_slots(layouts, *term) for term in args[0].slopes.items())
        slopes = layouts.added({picked(old): pick(each)} for old, each in terms.items())
        return Local(stretched(pick(args[0].value[None])[0], 0, len(positions)), slopes)

    def reverse(
        self, at: Place, args: Sequence[Local], own: Local, adjoint: Floats, arg: int
    ) -> Floats:
        positions, shape = self.positions[at.rows], args[0].value.shape
        if shape[0] == 1:
            picks = at.layouts.once((self, at.chunk), lambda: Selection(positions, shape[1]))
            return picks.transposed(adjoint, 0)[None]
        whole = np.zeros(shape)
        whole[np.arange(len(positions)), positions] = adjoint
        return whole


def _in_common_slots(layouts: Layouts, numbering: Numbering, slopes: Floats) -> Slopes:
    numbers = numbering.numbers
    if numbering.own or numbers.shape[2] == 1:
        return {numbering: slopes}
    count = layouts.once((numbering, len), lambda: len(np.unique(numbers)))
    per_element = len(numbers) * math.prod(numbers.shape[3:])
    if count > max(FEW_VARIABLES, _FEW_A_SLOT * per_element):
        return {numbering: slopes}
    return layouts.once((numbering, Pick), lambda: layouts.merge(numbers, False, common=True)).term(
        slopes
    )
