"""Translation of Pyomo expressions into the bridge's graph."""

from collections.abc import Callable, Hashable
from functools import cache, reduce
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core import expr as ex
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import NotEqualExpression

from optmodels_solvers import templates
from optmodels_solvers.array_nodes import AtRow, Positions
from optmodels_solvers.arrays import Component, Expression, Floats
from optmodels_solvers.bridge.array_lowering import ArrayLowering
from optmodels_solvers.bridge.derivatives import data_value
from optmodels_solvers.bridge.graph import Algebra, Graph, GroupSum, Node, V, leaves
from optmodels_solvers.bridge.shared_equations import PlacedEquation
from optmodels_solvers.bridge.tensors.graph import Tensor, Value
from optmodels_solvers.bridge.variables import Variables
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.expand import expanded

_Rule = Callable[[Algebra[Any], Expression, list[Any]], Any]


def _relation(strict: bool) -> str:
    return "<" if strict else "<="


def _ranged(graph: Algebra[V], node: Expression, args: list[V]) -> V:
    sides = zip(node.strict, args, args[1:], strict=False)
    return graph.multiply(graph.compare(_relation(strict), a, b) for strict, a, b in sides)


def _extreme(graph: Algebra[V], node: Expression, args: list[V]) -> V:
    def pick(a: V, b: V) -> V:
        below = graph.compare("<=", a, b)
        return graph.where(below, *((a, b) if isinstance(node, MinExpression) else (b, a)))

    return reduce(pick, args)


_RULES: tuple[tuple[Any, _Rule], ...] = (
    (ex.SumExpression, lambda g, node, args: g.add(args)),
    (ex.ProductExpression, lambda g, node, args: g.multiply(args)),
    (ex.NegationExpression, lambda g, node, args: g.multiply((g.constant(-1), args[0]))),
    (
        ex.DivisionExpression,
        lambda g, node, args: g.multiply((args[0], g.power(args[1], g.constant(-1)))),
    ),
    (ex.PowExpression, lambda g, node, args: g.power(*args)),
    (PlacedEquation, lambda g, node, args: args[0]),
    (ex.UnaryFunctionExpression, lambda g, node, args: g.call(node.getname(), args[0])),
    (ex.Expr_ifExpression, lambda g, node, args: g.where(*args)),
    (ex.InequalityExpression, lambda g, node, args: g.compare(_relation(node.strict), *args)),
    (ex.EqualityExpression, lambda g, node, args: g.compare("==", *args)),
    (NotEqualExpression, lambda g, node, args: g.compare("!=", *args)),
    (ex.RangedExpression, _ranged),
    (ex.AndExpression, lambda g, node, args: g.multiply(args)),
    (ex.OrExpression, lambda g, node, args: g.compare("<", g.zero, g.add(args))),
    (ex.NotExpression, lambda g, node, args: g.compare("==", args[0], g.zero)),
    ((MinExpression, MaxExpression), _extreme),
)


@cache
def _rule_for(kind: type) -> _Rule:
    for base, rule in _RULES:
        if issubclass(kind, base):
            return rule
    raise SpecificationError(f"Pyomo's {kind.__name__} cannot be differentiated by the bridge.")


class Lowering:
    """Lowers expressions into one graph, and remembers the ones it has seen.

    Each row sum becomes a variable of its own, listed in `sums`. The compiler then either puts
    the sum back where that variable enters linearly, or keeps it with a defining constraint.
    """

    def __init__(self) -> None:
        self.graph = Graph()
        self.variables = Variables()
        self.arrays = ArrayLowering(self.graph, self.variables)
        self._wide: set[Node] = set()  # those that read no row, but many variables through an array
        self.sums: dict[int, tuple[Node, templates.RowIndex]] = {}
        # Entries hold their Pyomo object, so that its id cannot be reused.
        self._seen: dict[int, tuple[Expression, Value]] = {}
        self._members: dict[int, tuple[templates.RowIndex, Any]] = {}
        self._lookups: dict[Hashable, tuple[Component, Value]] = {}
        self._sum_numbers: dict[tuple[Node, int], int] = {}
        self._columns: list[tuple[Node, Callable[[], Floats]]] = []
        self._unchanged: list[Callable[[], bool]] = []

    def refresh(self) -> bool:
        """Forget what was lowered, and say so, if a mutable Param or a named Expression changed."""
        changed = not all(check() for check in self._unchanged)
        if changed:
            self._seen.clear()
            self._unchanged.clear()
        return changed

    def reread(self) -> None:
        """Read the columns of data again. Those that serve as subscripts must be as they were."""
        for node, read in self._columns:
            node.payload = read()

    def members(self, index: templates.RowIndex) -> Any:
        """Return the rows that an index ranges over."""
        if id(index) not in self._members:
            self._members[id(index)] = index, templates.members(index)
        return self._members[id(index)][1]

    def __call__(self, node: Expression) -> Node:
        value = self._value(node)
        if isinstance(value, Tensor) and value.size != 1:
            raise SpecificationError(f"Expected one number, not an array of shape {value.shape}.")
        return self.arrays.scalar(value)

    def _value(self, node: Expression) -> Value:
        if type(node) in native_numeric_types or isinstance(node, bool | np.number | np.bool_):
            return self.graph.constant(node)
        if id(node) not in self._seen:
            self._seen[id(node)] = node, self._lower(node)
        return self._seen[id(node)][1]

    def split_linear(self, node: Expression) -> tuple[Node, list[tuple[int, float]]]:
        """Lower all but a sum's multiples of single variables, which need no nodes."""
        if not isinstance(node, ex.SumExpression):
            return self(node), []
        number, monomial, linear, rest = self.variables.number, ex.MonomialTermExpression, [], []
        for part in node.args:
            for term in part.args if type(part) is ex.LinearExpression else (part,):
                factor, variable = term.args if type(term) is monomial else (None, None)
                if type(factor) is float:
                    linear.append((number(variable), factor))
                else:
                    rest.append(term)
        return (self.graph.add(map(self, rest)) if linear else self(node)), linear

    def _lower(self, node: Expression) -> Value:
        if not templates.is_expression(node):
            raise SpecificationError(f"Expected a number or an expression, not {node!r}.")
        if not node.is_expression_type():
            return self._leaf(node)
        if node.is_named_expression_type():
            body = node.expr
            self._unchanged.append(lambda: node.expr is body)
            return self._value(body)
        if templates.is_lookup(node):
            return self._lookup(node.args[0], node.args[1:])
        if templates.is_group_sum(node):
            return self._group_sum(*templates.split_group_sum(node))
        if templates.is_row_sum(node):
            return self._row_sum(*templates.split_sum(node))
        if templates.is_array_node(node):
            return self._array_node(node)
        kind: type = type(node)
        rule, args = _rule_for(kind), [self._value(arg) for arg in node.args]
        if not self.arrays.tensors:
            scalar: Node = rule(self.graph, node, args)
            return scalar
        return self._among_arrays(lambda graph, args: rule(graph, node, args), args)

    def _array_node(self, node: Expression) -> Value:
        if isinstance(node.operation, AtRow):
            return self._value(expanded(node))
        args = [self._value(arg) for arg in node.args]
        value = self.arrays(node, args)
        if (
            isinstance(value, Node)
            and value.op == "element"
            and self.arrays.is_wide(value.payload.tensor)
        ):
            self._wide.add(value)
        return value

    def _among_arrays(
        self, apply: Callable[[Algebra[Any], list[Value]], Value], args: list[Value]
    ) -> Value:
        """Apply an operator in the graph of tensors, or else in that of scalars."""
        arrays, wide = self.arrays, not self._wide.isdisjoint(args)
        by_row = [(arg.index if isinstance(arg, Node) else arg.domain) is not None for arg in args]
        if wide and any(by_row):
            args = [arrays.scalar(arrays.lift(arg)) if arg in self._wide else arg for arg in args]
        tensors = [arg for arg in args if isinstance(arg, Tensor)]
        # A function of totals alone is computed once for each group.
        if any(tensor.shape for tensor in tensors) or (tensors and len(tensors) == sum(by_row)):
            return arrays.settled(arrays.tensors.of(apply(arrays.tensors, args)))
        node = apply(self.graph, list(map(arrays.scalar, args)))
        if wide and not any(by_row) and isinstance(node, Node):
            self._wide.add(node)
        return node

    def _leaf(self, node: Expression) -> Node:
        if templates.is_index(node):
            return self.graph.by_row("column", self.members(node).astype(float), node)
        if node.is_variable_type():
            return self.graph.variable(self.variables.number(node))
        value = pyo.value(node)
        self._unchanged.append(lambda: bool(pyo.value(node) == value))
        return self.graph.constant(value)

    def _row_sum(self, summand: Expression, index: templates.RowIndex) -> Node:
        body = self(summand)
        if body.index is not None and body.index is not index:
            raise SpecificationError("An inner row sum may not depend on the outer sum's row.")
        # A sum of data alone stays a sum, so that each row's part in it can be told.
        if body is self.graph.zero or not len(self.members(index)):
            return self.graph.zero
        if (body, id(index)) not in self._sum_numbers:
            self._sum_numbers[body, id(index)] = number = self.variables.reserve()
            self.sums[number] = body, index
        return self.graph.variable(self._sum_numbers[body, id(index)])

    def _group_sum(
        self, summand: Expression, index: templates.RowIndex, group: Expression, outer: Expression
    ) -> Node:
        body = self(summand)
        (inner, _), (groups, outer_index) = self._key_values(group), self._key_values(outer)
        count = int(max(inner.max(), groups.max())) + 1
        if not body.varies:
            totals = np.bincount(inner, np.broadcast_to(data_value(body), inner.shape), count)
            return self.graph.by_row("column", totals[groups], outer_index)
        atoms = (leaf for leaf in leaves([body]) if leaf.varies)
        if any(a.op == "linear" and not self.sums.keys().isdisjoint(a.payload) for a in atoms):
            raise SpecificationError("A sum within clusters cannot read a sum over all rows.")
        return self.graph.by_row("group", GroupSum(body, inner, groups, count), outer_index)

    def _lookup(self, component: Component, keys: tuple[Expression, ...]) -> Value:
        if templates.is_array_node(keys[0]) and isinstance(keys[0].operation, Positions):
            numbers = self.variables.numbers(component)
            return self.arrays.unknowns(numbers.reshape(1, *keys[0].operation.shape))
        if component.ctype is pyo.Param and component.mutable:
            node = self._new_lookup(component, keys)
            before = component.extract_values()
            self._unchanged.append(lambda: bool(component.extract_values() == before))
            return node
        signature = (id(component), *map(self._key_signature, keys))
        if signature not in self._lookups:
            self._lookups[signature] = component, self._new_lookup(component, keys)
        return self._lookups[signature][1]

    def _key_signature(self, key: Expression) -> object:
        if not templates.is_expression(key):
            return key
        return ("index", id(key)) if templates.is_index(key) else self(key)

    def _key_values(self, key: Expression) -> tuple[Any, templates.RowIndex | None]:
        """Return a key's value in each row, and the index that it depends on."""
        if not templates.is_expression(key):
            return key, None
        if templates.is_index(key):
            return self.members(key), key
        node = self(key)
        if node.varies:
            raise SpecificationError(f"The subscript {key} depends on a variable.")
        return np.asarray(data_value(node)).astype(np.intp), node.index

    def _new_lookup(self, component: Component, keys: tuple[Expression, ...]) -> Node:
        values, indices = zip(*map(self._key_values, keys), strict=True)
        index = next((index for index in indices if index is not None), None)
        if index is None:
            return self(component[tuple(np.asarray(value).item() for value in values)])
        if isinstance(component, templates.RowVar):
            numbers = self.variables.numbers(component)[values[0]]
            return self.graph.by_row("gather", numbers, index)
        if isinstance(component, templates.DataTable) and indices[0] is None:

            def read() -> Floats:
                column = np.asarray(component.arrays.columns[values[0]], dtype=float)
                return templates.take(column, values[1], keys[1])

            node = self.graph.by_row("column", read(), index)
            self._columns.append((node, read))
            return node
        # An ordinary component has no array behind it, so it is read entry by entry.
        columns = (array.tolist() for array in np.broadcast_arrays(*values))
        entries = [component[key] for key in zip(*columns, strict=True)]
        if component.ctype is pyo.Var:
            return self.graph.by_row("gather", self.variables.numbers(entries), index)
        if component.ctype is not pyo.Param:
            raise SpecificationError(f"A row sum can index a Var or a Param, not {component.name}.")
        return self.graph.by_row("column", np.array([pyo.value(e) for e in entries], float), index)
