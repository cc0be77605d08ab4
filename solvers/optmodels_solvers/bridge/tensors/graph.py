"""The graph of array expressions, which takes scalar nodes in and gives scalar nodes back."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from optmodels_solvers.arrays import Expression, Floats, Ints, Shape
from optmodels_solvers.bridge.derivatives import data_value
from optmodels_solvers.bridge.graph import Algebra, Graph, Node
from optmodels_solvers.bridge.tensors import operations as ops
from optmodels_solvers.bridge.tensors.chunks import Chunk, Domain, Link
from optmodels_solvers.bridge.tensors.maps import AxisMap, Selection, Summation, require_room
from optmodels_solvers.bridge.tensors.slopes import Layouts
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.functions import FUNCTIONS
from optmodels_solvers.templates import set_of


@dataclass(eq=False, slots=True)
class Tensor:
    """An array of some `shape` for each member of a `domain`, or one for all.

    Attributes
    ----------
    varies : bool
        Whether it depends on the variables.
    sloped, curved : bool
        Whether it has first derivatives, and second ones.
    own : bool
        Whether the variables that it reads may differ by row.
    """

    operation: ops.Operation
    args: tuple[Tensor, ...]
    shape: Shape
    domain: Domain | None
    varies: bool
    sloped: bool
    curved: bool
    own: bool
    serial: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Element(NamedTuple):
    """The payload of a scalar node: one element of a tensor with one axis.

    An element whose variables may differ by row is the sum of two nodes. The second, its `own`,
    has the value zero and the slopes in those variables.
    """

    tensor: Tensor
    position: int
    own: bool


Value = Node | Tensor


def below(roots: Iterable[Tensor]) -> list[Tensor]:
    """Return `roots` and all that they are made of, each after its arguments."""
    seen, pending = set(), list(roots)
    while pending:
        tensor = pending.pop()
        if tensor not in seen:
            seen.add(tensor)
            pending += tensor.args
    return sorted(seen, key=lambda tensor: tensor.serial)


def variables_of(roots: Iterable[Tensor]) -> Ints:
    """Return the variables that some tensors read."""
    read = [tensor.operation.variables for tensor in below(roots)]
    return np.unique(np.concatenate([np.empty(0, np.intp), *read]))


class TensorGraph(Algebra[Value]):
    """Builds tensors. Equal ones are one, and what holds only numbers is worked out at once."""

    def __init__(self, scalars: Graph) -> None:
        self._scalars = scalars
        self._known: dict[Hashable, Tensor] = {}
        self._elements: dict[tuple[Tensor, int], Node] = {}
        self._domains: dict[int, Domain] = {}
        self._links: dict[Hashable, Link] = {}
        self.zero = scalars.zero

    def __bool__(self) -> bool:
        return bool(self._known)

    def rows_of(self, index: Expression) -> Domain | None:
        """Return the domain of a row index."""
        if index is None:
            return None
        return self._domains.setdefault(id(index), Domain(len(set_of(index)), index))

    def leaf(self, operation: ops.Operation, shape: Shape, domain: Domain | None) -> Tensor:
        if operation not in self._known:
            varies = bool(len(operation.variables))
            own = isinstance(operation, ops.Unknowns) and domain is not None
            flags = varies, varies, False, own
            self._known[operation] = Tensor(operation, (), shape, domain, *flags, len(self._known))
        return self._known[operation]

    def fixed(self, values: Floats) -> Tensor:
        return self.leaf(ops.Fixed(values), values.shape, None)

    def node(
        self,
        operation: ops.Operation,
        args: Sequence[Tensor],
        shape: Shape,
        domain: Domain | None = None,
    ) -> Tensor:
        """Return an operation's tensor, on the arguments' domain unless another is given."""
        key = operation, *args
        if key not in self._known:
            require_room(shape, "An array")
            self._known[key] = self._new(operation, tuple(args), shape, domain)
        return self._known[key]

    def _new(
        self,
        operation: ops.Operation,
        args: tuple[Tensor, ...],
        shape: Shape,
        domain: Domain | None,
    ) -> Tensor:
        by_row = [arg for arg in args if arg.domain is not None]
        if operation.by_member and by_row and len({arg.operation for arg in by_row}) == 1:
            spread = by_row[0].operation
            if isinstance(spread, ops.Spread):  # so it is computed once for each group
                of_groups = [arg if arg.domain is None else arg.args[0] for arg in args]
                return self.spread(self.node(operation, of_groups, shape), spread.link)
        if len({arg.domain for arg in by_row}) > 1:
            raise SpecificationError("An expression mixes the indices of two row sums.")
        domain = domain or (by_row[0].domain if by_row else None)
        varies = any(arg.varies for arg in args)
        if domain is None and not varies:
            at = ops.Place(np.empty(0), 0, Chunk({}), None, Layouts())
            with np.errstate(all="ignore"):
                values = [arg.operation.forward(at, ()) for arg in args]
                return self.fixed(operation.forward(at, values).value[0])
        slopes = [arg.sloped for arg in args]
        sloped = operation.differentiable and any(slopes)
        curved = sloped and (operation.is_curved(slopes) or any(arg.curved for arg in args))
        own = sloped and (isinstance(operation, ops.Pick) or any(arg.own for arg in args))
        return Tensor(operation, args, shape, domain, varies, sloped, curved, own, len(self._known))

    # From scalars, and back

    def of(self, value: Value) -> Tensor:
        """Return a scalar node as a tensor without axes."""
        if isinstance(value, Tensor):
            return value
        if value not in self._known:
            self._known[value] = self._converted(value)
        return self._known[value]

    def _converted(self, node: Node) -> Tensor:
        domain, args = self.rows_of(node.index), node.args
        if node.op == "constant":
            return self.fixed(np.array(node.payload))
        if not node.varies and domain is not None:
            return self.leaf(ops.Column(node), (), domain)
        if node.op == "linear":
            return self.leaf(ops.Index(node, domain.size if domain else 1), (), domain)
        if node.op == "gather":
            return self.leaf(ops.Unknowns(node.payload), (), domain)
        if node.op == "element":
            tensor, position, own = node.payload
            return (
                self.of(self.zero) if own else self.reshape(self.select(tensor, [position], 0), ())
            )
        if node.op == "add":
            return self.add(args)
        if node.op == "multiply":
            return self.multiply(args)
        if node.op == "power":
            return self.power(*args)
        if node.op == "call":
            return self.call(node.payload, *args)
        if node.op == "compare":
            return self.compare(node.payload, *args)
        return self.where(*args)

    def element(self, tensor: Tensor, position: int) -> Node:
        """Return an element of a tensor that varies, counted row by row, as a scalar node."""
        if (tensor, position) not in self._elements:
            self._elements[tensor, position] = self._new_element(tensor, position)
        return self._elements[tensor, position]

    def _new_element(self, tensor: Tensor, position: int) -> Node:
        graph, index = self._scalars, tensor.domain.index if tensor.domain else None
        if isinstance(tensor.operation, ops.Unknowns):
            numbers = tensor.operation.numbers.reshape(-1, tensor.size)[:, position]
            return (
                graph.variable(int(numbers[0]))
                if index is None
                else graph.by_row("gather", numbers, index)
            )
        flat = self.reshape(tensor, (tensor.size,))
        kinds = (False, True) if tensor.own else (False,)
        return graph.add(
            graph.by_row("element", Element(flat, position, own), index) for own in kinds
        )

    # Element by element

    def constant(self, value: float) -> Node:
        return self._scalars.constant(value)

    def _elementwise(self, operation: ops.Operation, values: Iterable[Value]) -> Tensor:
        tensors = list(map(self.of, values))
        shape = np.broadcast_shapes(*(tensor.shape for tensor in tensors))
        aligned = [self.reshape(t, (1,) * (len(shape) - len(t.shape)) + t.shape) for t in tensors]
        return self.node(operation, aligned, shape)

    def add(self, terms: Iterable[Value]) -> Tensor:
        factors, parts = [], []
        for term in map(self.of, terms):
            if isinstance(term.operation, ops.Add) and len(term.args) == 1:
                factors.append(term.operation.factors[0])
                parts.append(term.args[0])
            elif _number(term) != 0:
                factors.append(1.0)
                parts.append(term)
        if factors == [1.0] or not parts:
            return parts[0] if parts else self.of(self.zero)
        return self._elementwise(ops.Add(tuple(factors)), parts)

    def multiply(self, factors: Iterable[Value]) -> Tensor:
        number, others = 1.0, []
        for factor in map(self.of, factors):
            own = _number(factor)
            if own is None:
                others.append(factor)
            else:
                number *= own
        if not others:
            return self.fixed(np.array(number))
        others.sort(key=lambda tensor: (tensor.sloped, tensor.size))
        product = reduce(lambda a, b: self._elementwise(ops.Multiply(), (a, b)), others)
        return product if number == 1.0 else self.node(ops.Add((number,)), [product], product.shape)

    def power(self, base: Value, exponent: Value) -> Tensor:
        if exponent.varies:
            return self.of(self.exponential(base, exponent, constant_base=not base.varies))
        return self._elementwise(ops.Power(), (base, exponent))

    def call(self, name: str, argument: Value) -> Tensor:
        if name not in FUNCTIONS:
            raise SpecificationError(f"The function {name!r} has no known derivatives.")
        kind = ops.Rounding if FUNCTIONS[name].slope is None else ops.Call
        return self._elementwise(kind(name), [argument])

    def compare(self, relation: str, left: Value, right: Value) -> Tensor:
        return self._elementwise(ops.Compare(relation), (left, right))

    def where(self, condition: Value, then: Value, otherwise: Value) -> Tensor:
        condition = self.of(condition)
        if condition.sloped:
            condition = self.compare("!=", condition, self.zero)
        return self._elementwise(ops.Where(), (condition, then, otherwise))

    def difference(self, left: Tensor, right: Tensor) -> Tensor:
        return self._elementwise(ops.Add((1.0, -1.0)), (left, right))

    # Along axes, which are counted without that of the rows

    def broadcast(self, value: Value, shape: Shape) -> Tensor:
        tensor = self.of(value)
        if tensor.size == math.prod(shape):
            return self.reshape(tensor, shape)
        return self._elementwise(ops.Add((1.0, 1.0)), (tensor, self.fixed(np.zeros(shape))))

    def reshape(self, tensor: Tensor, shape: Shape) -> Tensor:
        if isinstance(tensor.operation, ops.Refold):
            tensor = tensor.args[0]
        if tensor.shape == shape:
            return tensor
        return self.node(ops.Refold(tensor.shape, shape), [tensor], shape)

    def transpose(self, tensor: Tensor, axes: Sequence[int]) -> Tensor:
        shape = tuple(tensor.shape[axis] for axis in axes)
        return self.node(ops.Permute((0, *(axis + 1 for axis in axes))), [tensor], shape)

    def along(self, tensor: Tensor, matrix: AxisMap, axis: int) -> Tensor:
        shape = *tensor.shape[:axis], matrix.shape[0], *tensor.shape[axis + 1 :]
        return self.node(ops.Along(matrix, axis + 1), [tensor], shape)

    def select(self, tensor: Tensor, positions: Ints | Sequence[int], axis: int) -> Tensor:
        if np.array_equal(positions, np.arange(tensor.shape[axis])):
            return tensor
        return self.along(
            tensor, Selection(np.asarray(positions, np.intp), tensor.shape[axis]), axis
        )

    def concatenate(self, tensors: Sequence[Tensor], axis: int) -> Tensor:
        tensors = [tensor for tensor in tensors if tensor.size]
        first, length = tensors[0].shape, sum(tensor.shape[axis] for tensor in tensors)
        shape = *first[:axis], length, *first[axis + 1 :]
        return self.node(ops.Concatenate(axis + 1), tensors, shape)

    def sum(self, tensor: Tensor, axes: Sequence[int]) -> Tensor:
        """Sum over some axes, which stay with the length one."""
        for axis in axes:
            tensor = self.along(tensor, Summation(tensor.shape[axis]), axis)
        return tensor

    def logsumexp(self, tensor: Tensor, axes: Sequence[int]) -> Tensor:
        """Return ``m + log sum exp(a - m)`` likewise, m being the maximum."""
        shape = tuple(1 if axis in axes else n for axis, n in enumerate(tensor.shape))
        top = self.node(ops.Maximum(tuple(axis + 1 for axis in axes)), [tensor], shape)
        total = self.sum(self.call("exp", self.difference(tensor, top)), axes)
        return self.add((self.call("log", total), top))

    # By rows and groups

    def pick(self, tensor: Tensor, positions: Ints, domain: Domain) -> Tensor:
        """Return each row's part on the first axis."""
        operation, shape = tensor.operation, tensor.shape[1:]
        few = shape and tensor.size <= ops.FEW_VARIABLES
        if isinstance(operation, ops.Unknowns) and tensor.domain is None and not few:
            require_room((len(positions), *shape), "The variables that the rows take")
            return self.leaf(ops.Unknowns(operation.numbers[0, positions]), shape, domain)
        return self.node(ops.Pick(positions), [tensor], shape, domain)

    def sparse_rows(self, matrix: sparse.csr_array, positions: Ints, domain: Domain) -> Tensor:
        return self.leaf(ops.SparseRows(matrix, positions), matrix.shape[1:], domain)

    def link(self, rows: Domain, key: Ints, groups: Domain | None = None) -> Link:
        """Return the link from rows to their groups; by default to as many as there are."""
        signature = rows, key.tobytes()
        if groups is not None:
            own = self._links.get(signature)
            if own is not None and own.groups is groups:
                return own
            return self._links.setdefault((*signature, groups), Link(rows, groups, key))
        return self._links.setdefault(signature, Link(rows, Domain(int(key.max()) + 1), key))

    def spread(self, tensor: Tensor, link: Link) -> Tensor:
        return self.node(ops.Spread(link), [tensor], tensor.shape, link.rows)

    def collect(self, tensor: Tensor, link: Link, *, log: bool) -> Tensor:
        """Return each group's sum or, with `log`, its ``m + log sum exp(a - m)``."""
        if tensor.domain is None:
            zeros = self._scalars.by_row("column", np.zeros(link.rows.size), link.rows.index)
            tensor = self.add((tensor, zeros))
        if not log:
            return self._summed(tensor, link, None)
        top = self.node(ops.GroupMaximum(link), [tensor], tensor.shape, link.groups)
        terms = self.call("exp", self.difference(tensor, self.spread(top, link)))
        return self.add((self.call("log", self.collect(terms, link, log=False)), top))

    def _summed(self, tensor: Tensor, link: Link, weights: Tensor | None) -> Tensor:
        """Sum within groups, and take in a factor of data and other groups' values on the way.

        So ``chosen * (v - logsumexp)`` is summed with no pass over the rows but that for v.
        """
        operation, args = tensor.operation, tensor.args
        by_row = all(arg.domain is not None for arg in args)
        if isinstance(operation, ops.Multiply) and by_row and weights is None and _column(args[0]):
            return self._summed(args[1], link, args[0])
        if (
            isinstance(operation, ops.Add)
            and by_row
            and any(isinstance(a.operation, ops.Spread) for a in args)
        ):
            return self._elementwise(operation, (self._summed(arg, link, weights) for arg in args))
        key = ops.Collect, link, tensor, weights
        if key not in self._known:
            column = None if weights is None else _column(weights)
            through = operation.link if isinstance(operation, ops.Spread) else None
            collect = ops.Collect(
                link, None if column is None else data_value(column.node), through
            )
            self._known[key] = self.node(
                collect, args if through else [tensor], tensor.shape, link.groups
            )
        return self._known[key]


def _column(tensor: Tensor) -> ops.Column | None:
    """Return the column of data that a tensor is, if it is one."""
    operation = (tensor.args[0] if isinstance(tensor.operation, ops.Refold) else tensor).operation
    return operation if isinstance(operation, ops.Column) else None


def _number(tensor: Tensor) -> float | None:
    operation = tensor.operation
    return (
        float(operation.values) if isinstance(operation, ops.Fixed) and not tensor.shape else None
    )
