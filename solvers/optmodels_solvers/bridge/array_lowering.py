"""Translation of the nodes that move along axes into tensors."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from optmodels_solvers import array_nodes as nodes
from optmodels_solvers.arrays import Expression, Floats, Ints
from optmodels_solvers.bridge.derivatives import data_value
from optmodels_solvers.bridge.graph import Graph, Node
from optmodels_solvers.bridge.tensors.function import values_of, width_of
from optmodels_solvers.bridge.tensors.graph import Tensor, TensorGraph, Value, variables_of
from optmodels_solvers.bridge.tensors.maps import Combination
from optmodels_solvers.bridge.tensors.operations import FEW_VARIABLES, Fixed, Spread, Unknowns
from optmodels_solvers.bridge.tensors.outside import Outside
from optmodels_solvers.bridge.variables import Variables
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.outside_nodes import OutsideCall


class ArrayLowering:
    """Lowers array nodes, given their lowered arguments.

    An array that reads no row, and whose elements each read many variables, is *lifted* where rows
    read it: variables of its own stand for it, or the derivatives would be rows by states.

    Attributes
    ----------
    lifted : dict of int to Tensor
        Each lifted array, flat, by the first of its variables.
    """

    def __init__(self, graph: Graph, variables: Variables) -> None:
        self._graph, self._variables = graph, variables
        self.tensors = TensorGraph(graph)
        self.lifted: dict[int, Tensor] = {}
        self._stand_ins: dict[Tensor, Tensor] = {}
        self._data: dict[Tensor, Floats] = {}
        self._widths: dict[Tensor, bool] = {}

    def scalar(self, value: Value, position: int = 0) -> Node:
        """Return a tensor without axes, or an element of any, as a scalar node."""
        if isinstance(value, Node):
            return value
        if value.varies:
            return self.tensors.element(value, position)
        if value not in self._data:
            self._data[value] = values_of(value).reshape(-1, value.size)
        values = self._data[value][:, position]
        if value.domain is None:
            return self._graph.constant(values[0])
        return self._graph.by_row("column", values.copy(), value.domain.index)

    def settled(self, tensor: Tensor) -> Value:
        """Return a scalar as a node, unless more may yet be done with it group by group."""
        return (
            tensor if tensor.shape or isinstance(tensor.operation, Spread) else self.scalar(tensor)
        )

    def is_wide(self, tensor: Tensor) -> bool:
        """Tell whether a tensor reads no row, and has elements that read many variables."""
        if tensor not in self._widths:
            many = tensor.domain is None and len(variables_of([tensor])) > FEW_VARIABLES
            self._widths[tensor] = many and width_of(tensor) > FEW_VARIABLES
        return self._widths[tensor]

    def lift(self, value: Value) -> Tensor:
        """Return the variables that stand for an array."""
        tensor = self.tensors.of(value)
        if tensor not in self._stand_ins:
            first = self._variables.reserve(tensor.size)
            self.lifted[first] = self.tensors.reshape(tensor, (tensor.size,))
            self._stand_ins[tensor] = self.unknowns(
                first + np.arange(tensor.size).reshape(1, *tensor.shape)
            )
        return self._stand_ins[tensor]

    def unknowns(self, numbers: Ints, index: Expression = None) -> Tensor:
        """Return the variables with these numbers, of shape (rows, *shape)."""
        return self.tensors.leaf(Unknowns(numbers), numbers.shape[1:], self.tensors.rows_of(index))

    def __call__(self, node: Expression, args: Sequence[Value]) -> Value:
        operation, tensors = node.operation, self.tensors
        if isinstance(operation, nodes.Constant):
            if sparse.issparse(operation.values):
                return tensors.leaf(_Sparse(operation.values), operation.shape, None)
            return tensors.fixed(operation.values)
        if isinstance(operation, nodes.Listed):
            return self._listed(operation, args)
        if isinstance(operation, nodes.Take):
            return self.settled(self._take(node, args))
        if isinstance(operation, nodes.GroupTotal):
            return self._total(operation, args)
        arrays = list(map(tensors.broadcast, args, operation.inputs))
        if isinstance(operation, nodes.Subscript) and not operation.shape:
            return self.scalar(arrays[0], _flat_position(operation))
        return self.settled(tensors.reshape(self._moved(operation, arrays), operation.shape))

    def _moved(self, operation: nodes.ArrayOperation, arrays: list[Tensor]) -> Tensor:
        """Return the result, but for axes of the length one."""
        tensors, array = self.tensors, arrays[0]
        match operation:
            case nodes.Subscript(key=key):
                return self._subscript(array, key)
            case nodes.Reshape():
                return array
            case nodes.Transpose(axes=axes):
                return tensors.transpose(array, axes)
            case nodes.Join(axis=axis, stack=stack):
                if stack:
                    shape = *array.shape[:axis], 1, *array.shape[axis:]
                    arrays = [tensors.reshape(each, shape) for each in arrays]
                return tensors.concatenate(arrays, axis)
            case nodes.Reduce(axes=axes, log=log):
                return tensors.logsumexp(array, axes) if log else tensors.sum(array, axes)
            case nodes.MatrixProduct():
                return self._product(*arrays)
            case nodes.Choice():
                return tensors.where(*arrays)
            case OutsideCall(function=function, shape=shape):
                scalars = [tensors.reshape(each, (1,)) for each in arrays]
                return tensors.node(Outside(function, *shape), scalars, shape)
        raise SpecificationError(
            f"{type(operation).__name__} cannot be differentiated by the bridge."
        )

    def _listed(self, operation: nodes.Listed, args: Sequence[Value]) -> Tensor:
        graph, scalars = self._graph, list(map(self.scalar, args))
        if all(node.op == "linear" and node.args == (graph.zero, graph.one) for node in scalars):
            numbers = np.array([node.payload[0] for node in scalars])
            return self.unknowns(numbers.reshape(1, *operation.shape))
        parts = [self.tensors.broadcast(node, (1,)) for node in scalars]
        return self.tensors.reshape(self.tensors.concatenate(parts, 0), operation.shape)

    def _subscript(self, array: Tensor, key: nodes.Key) -> Tensor:
        tensors = self.tensors
        if any(isinstance(part, np.ndarray) for part in key):
            positions = np.arange(array.size).reshape(array.shape)[key].ravel()
            return tensors.select(tensors.reshape(array, (array.size,)), positions, 0)
        parts = [part for part in key if part is not None]
        if Ellipsis in parts:
            at = parts.index(Ellipsis)
            parts[at : at + 1] = [slice(None)] * (len(array.shape) - len(parts) + 1)
        for axis, part in enumerate(parts):
            array = tensors.select(array, np.arange(array.shape[axis])[part].ravel(), axis)
        return array

    def _product(self, left: Tensor, right: Tensor) -> Tensor:
        tensors = self.tensors
        if isinstance(right.operation, Fixed) and len(right.shape) <= 2:
            matrix = right.operation.values
            matrix = matrix.T if matrix.ndim == 2 else matrix[None]
            return tensors.along(left, Combination(matrix), len(left.shape) - 1)
        if isinstance(left.operation, Fixed) and len(left.shape) <= 2:
            matrix = left.operation.values
            matrix = matrix if matrix.ndim == 2 else matrix[None]
            return tensors.along(right, Combination(matrix), max(len(right.shape) - 2, 0))
        if len(right.shape) == 1:
            return tensors.sum(tensors.multiply((left, right)), [len(left.shape) - 1])
        left = tensors.reshape(left, (*left.shape, 1))
        if len(left.shape) > 2:
            right = tensors.reshape(right, (*right.shape[:-2], 1, *right.shape[-2:]))
        terms = tensors.multiply((left, right))
        return tensors.sum(terms, [len(terms.shape) - 2])

    def _take(self, node: Expression, args: Sequence[Value]) -> Tensor:
        tensors, shape = self.tensors, node.operation.inputs[0]
        keys = list(map(self.scalar, args[1:]))
        positions = list(map(_positions, keys, node.args[1:], shape))
        domain = tensors.rows_of(next((key.index for key in keys if key.index is not None), None))
        array, lead, rest = (
            tensors.broadcast(args[0], shape),
            shape[: len(keys)],
            shape[len(keys) :],
        )
        if isinstance(array.operation, _Sparse):
            matrix = array.operation.values
            assert domain is not None
            rows, *columns = (np.broadcast_to(each, domain.size) for each in positions)
            if columns:
                return tensors.of(
                    self._graph.by_row("column", matrix[rows, columns[0]], domain.index)
                )
            return tensors.sparse_rows(matrix, rows, domain)
        array = self.lift(array) if domain is not None and self.is_wide(array) else array
        flat = np.ravel_multi_index(positions, lead)
        if isinstance(array.operation, Unknowns) and array.domain is None:
            array = self.unknowns(array.operation.numbers.reshape(1, math.prod(lead), *rest))
        array = tensors.reshape(array, (math.prod(lead), *rest))
        if domain is None:
            return tensors.reshape(tensors.select(array, np.ravel(flat), 0), rest)
        return tensors.pick(array, flat, domain)

    def _total(self, operation: nodes.GroupTotal, args: Sequence[Value]) -> Tensor:
        tensors, (inner, outer) = self.tensors, map(self.scalar, args[1:])
        members, rows = tensors.rows_of(inner.index), tensors.rows_of(outer.index)
        assert members is not None
        assert rows is not None
        link = tensors.link(members, data_value(inner).astype(np.intp))
        totals = tensors.collect(
            tensors.broadcast(args[0], operation.shape), link, log=operation.log
        )
        return tensors.spread(
            totals, tensors.link(rows, data_value(outer).astype(np.intp), link.groups)
        )


class _Sparse(Fixed):
    """A sparse matrix, which only a product or `take` may read."""


def _flat_position(operation: nodes.Subscript) -> int:
    """Return that of the one element that a subscript picks."""
    shape, parts = operation.inputs[0], [part for part in operation.key if part is not Ellipsis]
    return int(np.ravel_multi_index(np.array(parts, np.intp), shape, mode="wrap"))


def _positions(key: Node, stated: Expression, length: int) -> Ints:
    """Read the positions that `take` was given on one axis."""
    if key.varies:
        raise SpecificationError(f"The position {stated} depends on a variable.")
    return nodes.whole_positions(np.asarray(data_value(key)), length, stated)
