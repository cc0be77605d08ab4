"""Arrays of Pyomo expressions, with NumPy's shapes.

An array is one expression, however long its axes. One whose axes only run over a few parameters or
columns is *narrow*, and is kept element by element too: its sums and products are then plain
scalars, so that ``row[columns] @ theta["b"]`` is the same linear index as the sum written out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from scipy import sparse

from optmodels.base.errors import SpecificationError
from optmodels_solvers import array_nodes as nodes
from optmodels_solvers import templates
from optmodels_solvers.arrays import Expression, Floats, Shape, Unrolled
from optmodels_solvers.bridge.tensors.maps import require_room

_NARROW = 2048  # the most elements of a narrow array
_SHORT = 4  # the longest axis that a constant may bring into one
_MOST_PRODUCTS = 50_000  # that a narrow matrix product may write out
_DEEPEST = 50  # operations, through which an element is still traced back to its scalars
MOST_UNROLLED = 2_000_000  # elements, each a few Python objects

Axes = int | Sequence[int] | None


@dataclass(frozen=True, eq=False)
class ArrayExpression:
    """An `expression` whose value has some `shape`, which may have no axes.

    Attributes
    ----------
    unroll : callable or None
        Returns each element as an expression in scalars alone, if it is one.
    numbers : ndarray, sparse array or None
        The values of a constant.
    truth : bool
        Whether it is a comparison.
    """

    shape: Shape
    expression: Expression
    unroll: Callable[[], Unrolled] | None = None
    narrow: bool = False
    numbers: Floats | sparse.csr_array | None = None
    truth: bool = False
    depth: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def elements(self) -> Unrolled:
        """The scalar expressions, as simple as they can be."""
        require_unrollable(self.shape)
        return self.parts() if self.unroll is None else templates.as_array(self.unroll())

    def parts(self) -> Unrolled:
        """Return the scalar expressions as parts of the whole, which is then evaluated once."""
        if self.truth:
            return self.elements
        require_unrollable(self.shape)
        keys = np.ndindex(self.shape)
        each = (
            nodes.array_node(nodes.Subscript((self.shape,), (), key), self.expression)
            for key in keys
        )
        return np.fromiter(each, object, self.size).reshape(self.shape)


def require_unrollable(shape: Sequence[int]) -> None:
    """Refuse an array whose elements would be too many as Python objects, before they are made."""
    if math.prod(shape) > MOST_UNROLLED:
        raise SpecificationError(
            f"An array of shape {tuple(shape)} is too large to be taken element by element."
        )


def of_scalar(expression: Expression) -> ArrayExpression:
    """Return a number, an expression or a relation as an array without axes."""
    truth = templates.is_expression(expression) and not expression.is_numeric_type()
    return ArrayExpression((), expression, lambda: expression, narrow=True, truth=truth)


def of_numbers(values: sparse.sparray) -> ArrayExpression:
    """Copy a constant array, sparse or dense."""
    require_room((values.nnz,) if sparse.issparse(values) else values.shape, "A constant array")
    if not values.shape:
        return of_scalar(float(values))
    if sparse.issparse(values) and values.ndim == 2:
        copy = sparse.csr_array(values, dtype=float, copy=True)
        copy.sum_duplicates()
        stored, unroll = copy.data, None
    else:
        stored = copy = _longest_axis_last(values.toarray() if sparse.issparse(values) else values)
        unroll = lambda: copy.astype(object)  # noqa: E731
    if not np.isfinite(stored).all():
        raise SpecificationError(f"A constant array of shape {values.shape} is not finite.")
    return ArrayExpression(values.shape, nodes.constant_array(copy), unroll, numbers=copy)


def _longest_axis_last(values: Floats) -> Floats:
    """Copy an array so that its longest inner axis is contiguous, which NumPy's loops follow."""
    order = [0, *(1 + np.argsort(values.shape[1:], kind="stable"))]
    return np.array(values.transpose(order), float, order="C").transpose(np.argsort(order))


def of_elements(elements: Unrolled) -> ArrayExpression:
    """Return an array of numbers and scalar expressions as one."""
    if not elements.shape:
        return of_scalar(elements.item())
    scalars = elements.ravel().tolist()
    node = nodes.array_node(nodes.Listed(((),) * len(scalars), elements.shape), *scalars)
    truth = any(templates.is_expression(each) and not each.is_numeric_type() for each in scalars)
    return ArrayExpression(
        elements.shape, node, lambda: elements, elements.size <= _NARROW, truth=truth
    )


def of_entries(variable: templates.RowVar, shape: Shape) -> ArrayExpression:
    """Return all the entries of a variable."""

    def unroll() -> Unrolled:
        return np.fromiter(variable.values(), object, len(variable)).reshape(shape)

    return ArrayExpression(shape, nodes.all_entries(variable, shape), unroll)


@contextmanager
def _naming_shapes(action: str, *arrays: ArrayExpression) -> Iterator[None]:
    try:
        yield
    except (ValueError, IndexError) as error:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise SpecificationError(
            f"Cannot {action}, for arrays of shape {shapes}: {error}"
        ) from None


def _hollow(array: ArrayExpression) -> Unrolled:
    """Return an array of the same shape that takes no memory, on which NumPy checks a request."""
    return np.empty(array.shape, "V0")


def _require_dense(*arrays: ArrayExpression) -> None:
    if any(sparse.issparse(array.numbers) for array in arrays):
        raise SpecificationError(
            "A sparse matrix serves only in @ and om.take. Use its .toarray() for anything else."
        )


def _result(
    shape: Shape,
    expression: Expression,
    operands: Sequence[ArrayExpression],
    unroll: Callable[..., Expression],
    *,
    narrow: bool = True,
) -> ArrayExpression:
    """Return an operation's array. `unroll` takes the operands' elements, and returns its own."""
    require_room(shape, "An array")
    size, depth = math.prod(shape), 1 + max(array.depth for array in operands)
    if depth > _DEEPEST or any(array.unroll is None for array in operands):
        return ArrayExpression(shape, expression) if shape else of_scalar(expression)

    def elements() -> Expression:
        return unroll(*(array.elements for array in operands))

    symbolic = [array for array in operands if array.numbers is None]
    if not shape and (narrow or max(array.size for array in operands) <= MOST_UNROLLED):
        return of_scalar(templates.as_array(elements()).item())
    if narrow and size <= _NARROW and all(array.narrow for array in symbolic):
        known = elements()
        return ArrayExpression(shape, expression, lambda: known, narrow=True)
    return (
        ArrayExpression(shape, expression, elements, depth=depth)
        if shape
        else of_scalar(expression)
    )


def common_shape(arrays: Sequence[ArrayExpression]) -> Shape:
    """Return the shape that some arrays broadcast to."""
    _require_dense(*arrays)
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise SpecificationError(
            f"Arrays of shape {shapes} cannot be broadcast together."
        ) from None


def _broadcast(arrays: Sequence[ArrayExpression]) -> tuple[Shape, bool]:
    """Return the common shape, and whether no constant brings a long axis of its own."""
    shape = common_shape(arrays)
    own = np.broadcast_shapes(*(array.shape for array in arrays if array.numbers is None))
    return shape, math.prod(shape) <= max(math.prod(own), _SHORT)


def numeric(array: ArrayExpression) -> ArrayExpression:
    """Return a comparison as ones and zeros."""
    return choice(array, of_scalar(1.0), of_scalar(0.0)) if array.truth else array


def elementwise(function: Callable[..., Expression], *operands: ArrayExpression) -> ArrayExpression:
    """Apply one of Pyomo's operators or functions."""
    arrays = list(map(numeric, operands))
    shape, narrow = _broadcast(arrays)
    whole = function(*(array.expression for array in arrays))
    return _result(
        shape, whole, arrays, lambda *each: templates.elementwise(function, each), narrow=narrow
    )


def compare(relation: Callable[..., Expression], *operands: ArrayExpression) -> ArrayExpression:
    """Compare two arrays. Each element is a relation of its own, and so can be a constraint."""
    left, right = map(numeric, operands)
    array = elementwise(relation, left, right)

    def unroll() -> Unrolled:
        return templates.as_array(templates.elementwise(relation, [left.elements, right.elements]))

    return replace(array, unroll=array.unroll or unroll, truth=True)


def choice(*operands: ArrayExpression) -> ArrayExpression:
    """Return ``where(condition, then, otherwise)``."""
    arrays = [operands[0], *map(numeric, operands[1:])]
    shape, narrow = _broadcast(arrays)
    if not shape:
        return of_scalar(templates.choose(*(array.expression for array in arrays)))
    return _applied(nodes.Choice(tuple(a.shape for a in arrays), shape), arrays, narrow=narrow)


def _node(operation: nodes.ArrayOperation, arrays: Sequence[ArrayExpression]) -> Expression:
    return nodes.array_node(operation, *(array.expression for array in arrays))


def _applied(
    operation: nodes.ArrayOperation, arrays: Sequence[ArrayExpression], *, narrow: bool = True
) -> ArrayExpression:
    _require_dense(*arrays)
    return _result(
        operation.shape, _node(operation, arrays), arrays, operation.apply, narrow=narrow
    )


def _whole(operation: nodes.ArrayOperation, arrays: Sequence[ArrayExpression]) -> ArrayExpression:
    """Return the array of an operation that is never taken apart."""
    require_room(operation.shape, "An array")
    node = _node(operation, arrays)
    return ArrayExpression(operation.shape, node) if operation.shape else of_scalar(node)


def _moved(operation: nodes.ArrayOperation, array: ArrayExpression) -> ArrayExpression:
    return replace(_applied(operation, [array], narrow=array.narrow), truth=array.truth)


def subscript(array: ArrayExpression, key: nodes.Key) -> ArrayExpression:
    """Return parts by position."""
    with _naming_shapes(f"take the part {key}", array):
        shape = np.shape(_hollow(array)[key])
    if not shape and any(isinstance(part, np.ndarray) for part in key):
        key = tuple(map(int, key))  # type: ignore[arg-type]
    return _moved(nodes.Subscript((array.shape,), shape, key), array)


def reshape(array: ArrayExpression, shape: int | Sequence[int]) -> ArrayExpression:
    """Return the same elements in another shape."""
    with _naming_shapes(f"reshape to {shape}", array):
        new = _hollow(array).reshape(shape).shape
    return array if new == array.shape else _moved(nodes.Reshape((array.shape,), new), array)


def transpose(array: ArrayExpression, axes: Sequence[int] | None = None) -> ArrayExpression:
    """Return the axes in another order; by default reversed."""
    with _naming_shapes(f"transpose to {axes}", array):
        shape, count = _hollow(array).transpose(axes).shape, len(array.shape)
    order = tuple(range(count))[::-1] if axes is None else tuple(axis % count for axis in axes)
    if order == tuple(range(count)):
        return array
    return _moved(nodes.Transpose((array.shape,), shape, order), array)


def join(operands: Sequence[ArrayExpression], axis: int, *, stack: bool) -> ArrayExpression:
    """Stack or concatenate some arrays."""
    arrays, function = list(map(numeric, operands)), np.stack if stack else np.concatenate
    with _naming_shapes("stack" if stack else "concatenate", *arrays):
        shape = function(list(map(_hollow, arrays)), axis).shape
    operation = nodes.Join(
        tuple(a.shape for a in arrays), shape, normalize_axis_index(axis, len(shape)), stack
    )
    return _applied(operation, arrays, narrow=all(a.narrow or a.size <= _SHORT for a in arrays))


def broadcast(array: ArrayExpression, shape: Shape) -> ArrayExpression:
    """Repeat an array over new or longer axes."""
    if array.shape == shape:
        return array
    return elementwise(lambda a, b: a + b, array, of_numbers(np.broadcast_to(0.0, shape)))


def reduce(
    array: ArrayExpression, axis: Axes, *, log: bool = False, keepdims: bool = False
) -> ArrayExpression:
    """Return the sum over some axes or, with `log`, the logarithm of that of the exponentials."""
    array, count = numeric(array), len(array.shape)
    _require_dense(array)
    with _naming_shapes(f"sum over axis {axis}", array):
        axes = (
            tuple(range(count))
            if axis is None
            else tuple(sorted(normalize_axis_tuple(axis, count)))
        )
    if not axes:
        return array
    shape = tuple(n for at, n in enumerate(array.shape) if at not in axes)
    if not array.size:
        if log:
            raise SpecificationError(f"om.logsumexp got an empty array, of shape {array.shape}.")
        return of_numbers(np.zeros(shape))
    operation = nodes.Reduce((array.shape,), shape, axes, log)
    total = _applied(operation, [array]) if array.narrow and not log else _whole(operation, [array])
    kept = [1 if at in axes else n for at, n in enumerate(array.shape)]
    return reshape(total, kept) if keepdims else total


def matmul(*operands: ArrayExpression) -> ArrayExpression:
    """Return ``left @ right``."""
    left, right = map(numeric, operands)
    a, b = left.shape, right.shape
    if not (a and b) or a[-1] != b[max(len(b) - 2, 0)]:
        raise SpecificationError(f"Arrays of shape {a} and {b} cannot be multiplied by @.")
    with _naming_shapes("multiply by @", left, right):
        shape = (*np.broadcast_shapes(a[:-2], b[:-2]), *a[-2:-1], *(b[-1:] if len(b) > 1 else ()))
    rows = _rows_of_a_matrix(left)
    if rows and len(b) == 1 and not templates.reads_row(right.expression):
        return take(matmul(rows[0], right), rows[1:])  # once for each state, and not for each row
    operation, arrays = nodes.MatrixProduct((a, b), shape), [left, right]
    symbolic = [array for array in arrays if array.numbers is None]
    size, dense = math.prod(shape), not any(sparse.issparse(array.numbers) for array in arrays)
    few = (
        size <= max(_SHORT, *(array.size for array in symbolic)) and size * a[-1] <= _MOST_PRODUCTS
    )
    if dense and few and all(array.narrow for array in symbolic):
        return _applied(operation, arrays)
    return _whole(operation, arrays)


def _rows_of_a_matrix(array: ArrayExpression) -> list[ArrayExpression]:
    """Return the constant and the positions of ``take(constant, ...)``, if that is what it is."""
    node = array.expression
    if not (templates.is_array_node(node) and isinstance(node.operation, nodes.Take)):
        return []
    source, *positions = node.args
    if not (templates.is_array_node(source) and isinstance(source.operation, nodes.Constant)):
        return []
    constant = ArrayExpression(source.operation.shape, source, numbers=source.operation.values)
    return [constant, *map(of_scalar, positions)] if len(array.shape) == 1 else []


def take(array: ArrayExpression, positions: Sequence[ArrayExpression]) -> ArrayExpression:
    """Return the part at some positions, which are data, on the leading axes."""
    if not 0 < len(positions) <= len(array.shape):
        raise SpecificationError(
            f"om.take needs one position for each leading axis, but got {len(positions)} for an "
            f"array of shape {array.shape}."
        )
    for position in positions:
        if position.shape or position.truth or templates.varies(position.expression):
            raise SpecificationError(
                "A position in om.take must be one whole number for each row, from the data alone."
            )
    inputs = array.shape, *((),) * len(positions)
    return _whole(nodes.Take(inputs, array.shape[len(positions) :]), [numeric(array), *positions])


def total(array: ArrayExpression, group: Expression, by: str, *, log: bool) -> ArrayExpression:
    """Return for each row the reduction over the rows of its `group`, which is a column."""
    _require_dense(array)
    operation = nodes.GroupTotal((array.shape, (), ()), array.shape, (0,), log, by)
    return _whole(operation, [numeric(array), of_scalar(group), of_scalar(group)])
