"""Pyomo expressions whose values are arrays.

Pyomo's own operators and functions act on them element by element, with NumPy's broadcasting. What
moves along an axis is one node, whatever the axis's length, and holds an `ArrayOperation`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import NumericExpression
from scipy import sparse, special

from optmodels_solvers import templates
from optmodels_solvers.arrays import Expression, Flags, Floats, Ints, Shape, Unrolled
from optmodels_solvers.errors import DataError

Key = tuple[int | slice | EllipsisType | Ints | Flags | None, ...]  # a subscript, as in NumPy

_SHOWN = 6  # elements that are printed


@dataclass(frozen=True, eq=False)
class ArrayOperation(ABC):
    """What a node does to its arguments, which are first broadcast to the shapes `inputs`."""

    inputs: tuple[Shape, ...]
    shape: Shape
    precedence: ClassVar[int | None] = None  # Pyomo's, for brackets; None is a function's

    @abstractmethod
    def apply(self, *args: Any, **kwargs: Any) -> Expression:
        """Act on one array of numbers, or of scalar expressions, for each argument."""

    @abstractmethod
    def text(self, *args: Any, **kwargs: Any) -> str:
        """Return the node as text, given that of each argument."""

    def degree(self, degrees: Sequence[int]) -> int | None:
        """Return the degree as a polynomial, given those of the arguments."""
        return max(degrees, default=0)

    def __call__(self, parts: Sequence[Expression]) -> Expression:
        """Act on numbers, scalar expressions, or arrays of either."""
        arrays = map(_broadcast, parts, self.inputs)
        result = self.apply(*arrays)
        return _scalar_or_array(result)

    def __deepcopy__(self, memo: dict[int, object]) -> ArrayOperation:
        return self


def _scalar_or_array(result: Expression) -> Expression:
    bare = isinstance(result, np.ndarray | np.generic) and not result.ndim
    return result.item() if bare else result


def _broadcast(part: Expression, shape: Shape) -> Unrolled:
    return part if sparse.issparse(part) else np.broadcast_to(templates.as_array(part), shape)


@dataclass(frozen=True, eq=False)
class Constant(ArrayOperation):
    """Numbers, dense or sparse."""

    values: Floats | sparse.csr_array

    def apply(self) -> Expression:
        return self.values

    def text(self) -> str:
        if sparse.issparse(self.values) or self.values.size > _SHOWN:
            return f"array({' x '.join(map(str, self.shape))})"
        return str(self.values.tolist())


class Positions(Constant):
    """Those of all the entries of a variable, as its subscript."""

    def text(self) -> str:
        return ":"


class Listed(ArrayOperation):
    """Scalars, row by row."""

    def apply(self, *arrays: Unrolled) -> Expression:
        return np.stack(arrays).reshape(self.shape)

    def text(self, *arguments: str) -> str:
        shown = arguments if len(arguments) <= _SHOWN else (*arguments[:2], "...", arguments[-1])
        listed = f"[{', '.join(shown)}]"
        return listed if len(self.shape) == 1 else f"reshape({listed}, {self.shape})"


@dataclass(frozen=True, eq=False)
class Subscript(ArrayOperation):
    """Parts by position."""

    key: Key
    precedence = 1

    def apply(self, array: Unrolled) -> Expression:
        return array[self.key]

    def text(self, argument: str) -> str:
        return f"{argument}[{','.join(map(_key_text, self.key))}]"


def _key_text(part: object) -> str:
    if isinstance(part, slice):
        ends = ("" if end is None else str(end) for end in (part.start, part.stop, part.step))
        return ":".join(ends).removesuffix(":")
    if isinstance(part, np.ndarray):
        return np.array2string(part, threshold=_SHOWN, separator=",")
    return "..." if part is Ellipsis else str(part)


class Reshape(ArrayOperation):
    """The same elements in another shape."""

    def apply(self, array: Unrolled) -> Expression:
        return array.reshape(self.shape)

    def text(self, argument: str) -> str:
        return f"reshape({argument}, {self.shape})"


@dataclass(frozen=True, eq=False)
class Transpose(ArrayOperation):
    """The axes in another order."""

    axes: tuple[int, ...]

    def apply(self, array: Unrolled) -> Expression:
        return array.transpose(self.axes)

    def text(self, argument: str) -> str:
        return f"transpose({argument}{'' if len(self.axes) == 2 else f', {self.axes}'})"


@dataclass(frozen=True, eq=False)
class Join(ArrayOperation):
    """Arrays one after the other along an axis, which is a new one if they `stack`."""

    axis: int
    stack: bool

    def apply(self, *arrays: Unrolled) -> Expression:
        return np.stack(arrays, self.axis) if self.stack else np.concatenate(arrays, self.axis)

    def text(self, *arguments: str) -> str:
        name = "stack" if self.stack else "concatenate"
        return f"{name}([{', '.join(arguments)}], axis={self.axis})"


@dataclass(frozen=True, eq=False)
class Reduce(ArrayOperation):
    """The sum over some axes or, with `log`, the logarithm of the sum of the exponentials."""

    axes: tuple[int, ...]
    log: bool

    def apply(self, array: Unrolled) -> Expression:
        return _logsumexp(array, self.axes) if self.log else array.sum(self.axes)

    def text(self, argument: str) -> str:
        every, axes = len(self.axes) == len(self.inputs[0]), ",".join(map(str, self.axes))
        return (
            f"{'logsumexp' if self.log else 'sum'}({argument}{'' if every else f', axis={axes}'})"
        )

    def degree(self, degrees: Sequence[int]) -> int | None:
        return None if self.log and degrees[0] else degrees[0]


def _logsumexp(array: Unrolled, axes: tuple[int, ...]) -> Expression:
    if array.dtype != object:
        return special.logsumexp(array, axes)
    # Any constant may be taken out, and the present maximum keeps the exponentials in range.
    shift = np.vectorize(_present_value, otypes=[float])(array).max(axes, keepdims=True)
    shift = np.where(np.isfinite(shift), shift, 0.0).astype(object)
    total = templates.elementwise(pyo.exp, [array - shift]).sum(axes, keepdims=True)
    return (templates.elementwise(pyo.log, [total]) + shift).squeeze(axes)


def _present_value(expression: Expression) -> float:
    try:
        value = pyo.value(expression, exception=False)
    except (ArithmeticError, ValueError):
        return -math.inf
    return -math.inf if value is None else float(value)


class MatrixProduct(ArrayOperation):
    """``left @ right``."""

    precedence = 4

    def apply(self, left: Unrolled, right: Unrolled) -> Expression:
        if sparse.issparse(right):
            return self.apply(sparse.csr_array(right.T), left.T).T
        if not sparse.issparse(left) or right.dtype != object:
            return left @ right
        matrix = sparse.csr_array(left)
        product = np.zeros((left.shape[0], *right.shape[1:]), object)
        for at, (first, last) in enumerate(zip(matrix.indptr, matrix.indptr[1:], strict=False)):
            if last > first:
                product[at] = matrix.data[first:last] @ right[matrix.indices[first:last]]
        return product

    def text(self, left: str, right: str) -> str:
        return f"{left} @ {right}"

    def degree(self, degrees: Sequence[int]) -> int | None:
        return sum(degrees)


class Take(ArrayOperation):
    """The part of the first argument at the positions, on its leading axes, that the rest give."""

    def apply(self, array: Expression, *positions: Unrolled) -> Expression:
        key = tuple(int(position.item()) for position in positions)
        return array[[key[0]]].toarray()[0, *key[1:]] if sparse.issparse(array) else array[key]

    def text(self, *arguments: str) -> str:
        return f"take({', '.join(arguments)})"


def whole_positions(values: Floats, length: int, what: object) -> Ints:
    """Return the positions that `Take` was given on an axis, which never count from the end."""
    bad = ~((values >= 0) & (values < length) & (values == np.floor(values)))
    if bad.any():
        raise DataError(
            f"om.take needs whole numbers from 0 to {length - 1:,}, but {what} is "
            f"{values[bad].flat[0]:g} in {bad.sum():,} of {bad.size:,} rows. Number the values "
            "from zero, as pandas.factorize does."
        )
    return values.astype(np.intp)


class Choice(ArrayOperation):
    """``where(condition, then, otherwise)``, element by element."""

    def apply(self, condition: Unrolled, then: Unrolled, otherwise: Unrolled) -> Expression:
        if condition.dtype != object:
            return np.where(condition, then, otherwise)
        return templates.elementwise(templates.choose, [condition, then, otherwise])

    def text(self, *arguments: str) -> str:
        return f"where({', '.join(arguments)})"

    def degree(self, degrees: Sequence[int]) -> int | None:
        return None if degrees[0] else max(degrees)


@dataclass(frozen=True, eq=False)
class GroupTotal(Reduce):
    """For each row, the reduction over the rows of its group.

    The arguments are the summand, the group of the row that the summand reads, and the group of
    the row that gets the total. Groups are data, numbered from zero. `apply` takes the summands of
    one group, stacked.
    """

    by: str = ""

    def text(self, argument: str, *_: str) -> str:
        return f"{'logsumexp' if self.log else 'total'}({argument}, by={self.by})"

    def of_members(self, summands: Sequence[Expression]) -> Expression:
        stacked = np.stack([_broadcast(each, self.shape) for each in summands])
        return _scalar_or_array(self.apply(stacked))


@dataclass(frozen=True, eq=False)
class AtRow(ArrayOperation):
    """The first argument where the row index, which is the second, stands at one `row`."""

    row: int

    def apply(self, value: Unrolled, index: Unrolled) -> Expression:
        return value

    def text(self, argument: str, index: str) -> str:
        return f"({argument} at {index}={self.row})"


class ArrayNode(NumericExpression):  # type: ignore[misc]
    """An `operation` on some arguments."""

    __slots__ = ("_args_", "operation")

    def __init__(self, operation: ArrayOperation, args: Sequence[Expression]) -> None:
        self.operation, self._args_ = operation, tuple(args)

    @property
    def args(self) -> tuple[Expression, ...]:
        return self._args_

    @property
    def PRECEDENCE(self) -> int | None:
        return self.operation.precedence

    def nargs(self) -> int:
        return len(self._args_)

    def create_node_with_local_data(
        self, args: Sequence[Expression], classtype: type | None = None
    ) -> Expression:
        return array_node(self.operation, *args)

    def _apply_operation(self, values: Sequence[Any]) -> Expression:
        operation = self.operation
        if isinstance(operation, GroupTotal):
            summand, group, _ = self.args
            index, groups = templates.column_of(group)
            rows = np.flatnonzero(groups == values[2]).tolist()
            return operation.of_members([templates.value_at(summand, index, row) for row in rows])
        if isinstance(operation, AtRow):
            return templates.value_at(self.args[0], self.args[1], operation.row)
        return operation(values)

    def _compute_polynomial_degree(self, degrees: Sequence[Any]) -> int | None:
        return None if None in degrees else self.operation.degree(degrees)

    def _to_string(self, values: Sequence[str], *_: object) -> str:
        return self.operation.text(*values)


class DataArrayNode(ArrayNode):
    """One without variables. Pyomo's operators tell the two apart by their class."""

    __slots__ = ()

    def is_potentially_variable(self) -> bool:
        return False


def array_node(operation: ArrayOperation, *args: Expression) -> Expression:
    """Return the node for an operation."""
    varies = any(templates.is_expression(arg) and arg.is_potentially_variable() for arg in args)
    return (ArrayNode if varies else DataArrayNode)(operation, args)


def constant_array(values: Floats | sparse.csr_array) -> Expression:
    """Return the node for some numbers, which nobody may change afterwards."""
    return array_node(Constant((), values.shape, values))


def all_entries(variable: templates.RowVar, shape: Shape) -> Expression:
    """Return the node for a variable's entries, row by row."""
    positions = np.arange(len(variable), dtype=float).reshape(shape)
    return templates.lookup(variable, array_node(Positions((), shape, positions)))


def known_degree(expression: Expression) -> int | None:
    """Return the degree as a polynomial; None if there is none, or if Pyomo cannot tell it."""
    try:
        degree: int | None = pyo.polynomial_degree(expression)
    except (TypeError, ValueError):  # it takes a constant factor or exponent for a single number
        return None
    return degree
