"""The bridge's own expression graph, kept in a normal form that array code evaluates fast.

Equal subexpressions are one node. A product keeps its data factors apart from the factors that
vary, and a sum gathers whatever is linear in the variables into one ``linear`` node, the linear
index ``x'b``, so that only a small function of such indices is ever differentiated.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from optmodels_solvers.arrays import Ints
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.functions import FUNCTIONS

COMPARISONS = {"<": np.less, "<=": np.less_equal, "==": np.equal, "!=": np.not_equal}


@dataclass(eq=False, slots=True)
class Node:
    """One operation. Nodes compare by identity.

    ========  =============================  ===========================
    op        args                           payload
    ========  =============================  ===========================
    constant                                 the number
    column                                   an array, one value a row
    gather                                   a variable's number, by row
    group                                    a `GroupSum`
    element                                  an `Element` of a tensor
    linear    offset, then coefficients      the variables' numbers
    add       terms
    multiply  data factor, then the others
    power     base, exponent (data)
    call      argument                       a key of ``FUNCTIONS``
    compare   left, right                    a key of ``COMPARISONS``
    where     condition, then, otherwise
    ========  =============================  ===========================
    """

    op: str
    args: tuple[Node, ...]
    payload: Any
    varies: bool
    index: Any  # the row index that the node depends on, if any
    serial: int


class GroupSum(NamedTuple):
    """For each row, the sum of `summand` over the rows of another set that are in its group."""

    summand: Node
    inner: Ints  # the group of each row that is summed
    outer: Ints
    size: int  # the number of groups


V = TypeVar("V")


class Algebra(ABC, Generic[V]):
    """The operations that act element by element, on the nodes of some graph."""

    zero: V

    @abstractmethod
    def constant(self, value: float) -> V: ...

    @abstractmethod
    def add(self, terms: Iterable[V]) -> V: ...

    @abstractmethod
    def multiply(self, factors: Iterable[V]) -> V: ...

    @abstractmethod
    def power(self, base: V, exponent: V) -> V: ...

    @abstractmethod
    def call(self, name: str, argument: V) -> V: ...

    @abstractmethod
    def compare(self, relation: str, left: V, right: V) -> V: ...

    @abstractmethod
    def where(self, condition: V, then: V, otherwise: V) -> V: ...

    def exponential(self, base: V, exponent: V, *, constant_base: bool) -> V:
        """Return a power whose exponent varies."""
        general = self.call("exp", self.multiply((exponent, self.call("log", base))))
        if not constant_base:
            return general
        # A column may hold zeros, where the logarithm fails but a positive power is plain zero.
        positive = self.compare("<", self.zero, exponent)
        at_zero = self.where(positive, self.zero, self.constant(np.nan))
        return self.where(self.compare("==", base, self.zero), at_zero, general)


class Graph(Algebra[Node]):
    """Builds nodes in normal form."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self.zero = self.constant(0.0)
        self.one = self.constant(1.0)

    def node(self, op: str, args: tuple[Node, ...] = (), payload: Hashable = None) -> Node:
        """Return the one node with these parts."""
        key = (op, args, payload)
        found = self._nodes.get(key)
        if found is None:
            varies, index = op == "linear", None
            for arg in args:
                varies = varies or arg.varies
                if arg.index is not None and arg.index is not index:
                    if index is not None:
                        raise SpecificationError("An expression mixes the indices of two row sums.")
                    index = arg.index
            found = self._nodes[key] = Node(op, args, payload, varies, index, len(self._nodes))
        return found

    def by_row(self, op: str, array: Any, index: Any) -> Node:
        """Return a new ``column``, ``gather``, ``group`` or ``element`` node."""
        serial = len(self._nodes)
        self._nodes[op, serial] = node = Node(op, (), array, op != "column", index, serial)
        return node

    def constant(self, value: float) -> Node:
        return self.node("constant", (), float(value))

    def variable(self, number: int) -> Node:
        return self.node("linear", (self.zero, self.one), (number,))

    def split(self, node: Node) -> tuple[Node, tuple[Node, ...]]:
        """Return a node's data factor, and its factors that vary."""
        if not node.varies:
            return node, ()
        if node.op == "multiply":
            return node.args[0], node.args[1:]
        return self.one, (node,)

    def factor(self, node: Node) -> tuple[Node, Node]:
        """Write a node as a data factor times a kernel."""
        data, varying = self.split(node)
        return data, self._product(self.one, varying)

    def multiply(self, factors: Iterable[Node]) -> Node:
        number, data = 1.0, []
        varying: list[Node] = []
        for factor in factors:
            coefficient, others = self.split(factor)
            varying += others
            for part in coefficient.args if coefficient.op == "multiply" else (coefficient,):
                if part.op == "constant":
                    number *= part.payload
                else:
                    data.append(part)
        return self._product(self._product(self.constant(number), data), varying)

    def _product(self, coefficient: Node, factors: Iterable[Node]) -> Node:
        ordered = sorted(factors, key=_serial)
        if not ordered:
            return coefficient
        if coefficient is self.one and len(ordered) == 1:
            return ordered[0]
        return self.node("multiply", (coefficient, *ordered))

    def add(self, terms: Iterable[Node]) -> Node:
        offsets: list[Node] = []
        slopes: dict[int, list[Node]] = defaultdict(list)
        nonlinear: list[Node] = []
        for term in terms:
            for part in term.args if term.op == "add" and term.varies else (term,):
                coefficient, varying = self.split(part)
                if not varying:
                    offsets.append(part)
                elif len(varying) == 1 and varying[0].op == "linear":
                    offset, *rest = (self._scaled(coefficient, arg) for arg in varying[0].args)
                    offsets.append(offset)
                    for number, slope in zip(varying[0].payload, rest, strict=True):
                        slopes[number].append(slope)
                else:
                    nonlinear.append(part)
        linear = self._add_data(offsets)
        if slopes:
            coefficients = (self._add_data(parts) for parts in slopes.values())
            linear = self.node("linear", (linear, *coefficients), tuple(slopes))
        parts = self._collect(nonlinear) + ([] if linear is self.zero else [linear])
        if len(parts) > 1:
            return self.node("add", tuple(parts))
        return parts[0] if parts else self.zero

    def _scaled(self, coefficient: Node, data: Node) -> Node:
        if data is self.zero or coefficient is self.one:
            return data
        return coefficient if data is self.one else self.multiply((coefficient, data))

    def _add_data(self, terms: list[Node]) -> Node:
        if len(terms) == 1:
            return terms[0]
        number = self.constant(sum(term.payload for term in terms if term.op == "constant"))
        parts = [term for term in terms if term.op != "constant"]
        if number is not self.zero or not parts:
            parts.append(number)
        return parts[0] if len(parts) == 1 else self.node("add", tuple(parts))

    def _collect(self, terms: list[Node]) -> list[Node]:
        """Turn ``b1*z1*u + b2*z2*u`` into ``(b1*z1 + b2*z2)*u``, in row expressions."""
        collected = []
        sharing: dict[tuple[Node, ...], list[Node]] = defaultdict(list)
        for term in terms:
            coefficient, varying = self.split(term)
            scalars = [at for at, part in enumerate(varying) if _is_scalar_index(part)]
            if term.index is None or not scalars:
                collected.append(term)
            else:
                at = scalars[-1]
                rest = varying[:at] + varying[at + 1 :]
                sharing[rest].append(self._product(coefficient, (varying[at],)))
        for rest, group in sharing.items():
            collected.append(self.multiply((self.add(group), *rest)))
        return collected

    def power(self, base: Node, exponent: Node) -> Node:
        if exponent.varies:
            return self.exponential(base, exponent, constant_base=not base.varies)
        if exponent is self.one:
            return base
        if exponent is self.zero:
            return self.one
        if base.op == exponent.op == "constant":
            with np.errstate(all="ignore"):
                return self.constant(np.power(base.payload, exponent.payload))
        return self.node("power", (base, exponent))

    def call(self, name: str, argument: Node) -> Node:
        if name not in FUNCTIONS:
            raise SpecificationError(f"The function {name!r} has no known derivatives.")
        if argument.op == "constant":
            with np.errstate(all="ignore"):
                return self.constant(float(FUNCTIONS[name].value(argument.payload)))
        return self.node("call", (argument,), name)

    def compare(self, relation: str, left: Node, right: Node) -> Node:
        if left.op == right.op == "constant":
            return self.constant(COMPARISONS[relation](left.payload, right.payload))
        return self.node("compare", (left, right), relation)

    def where(self, condition: Node, then: Node, otherwise: Node) -> Node:
        if condition.op == "constant":
            return then if condition.payload else otherwise
        return self.node("where", (condition, then, otherwise))


def _serial(node: Node) -> int:
    return node.serial


def _is_scalar_index(node: Node) -> bool:
    return node.op == "linear" and node.index is None


def is_leaf(node: Node) -> bool:
    """Tell whether a node is data, or an atom that the kernels are differentiated in."""
    return not node.varies or node.op in ("linear", "gather", "group", "element")


def under(roots: Iterable[Node], stop: Callable[[Node], bool] = is_leaf) -> set[Node]:
    """Return `roots` and the nodes below them, down to those at which to `stop`."""
    seen: set[Node] = set()
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            if not stop(node):
                pending += node.args
    return seen


def leaves(roots: Iterable[Node], stop: Callable[[Node], bool] = is_leaf) -> list[Node]:
    """Return the nodes under `roots` at which to `stop`, in the order in which they were made."""
    return sorted(filter(stop, under(roots, stop)), key=_serial)
