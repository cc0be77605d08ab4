"""The one walk over Pyomo expressions that both the text and the LaTeX come from."""

import numbers
import re
from collections.abc import Hashable

import pyomo.core as pyo
from pyomo.core import expr as nodes

from optmodels.report.program.terms import (
    MINUS,
    ONE,
    Term,
    add,
    factors,
    is_negative,
    multiply,
    number,
    summed,
    term,
)
from optmodels_solvers import array_nodes as arrays
from optmodels_solvers import templates
from optmodels_solvers.arrays import Component, Expression
from optmodels_solvers.bridge.shared_equations import PlacedEquation
from optmodels_solvers.functions import FUNCTIONS
from optmodels_solvers.outside_nodes import OutsideCall

_SLOT = "\0"  # where an argument stands in a node's own text
_COLUMN = re.compile(r"(?:member_)?data\['(.*?)',[im]\]")  # within the name of a derived one
_LISTED = 4  # numbers of a constant array that are written out
_LOGARITHMS = {"log_expit": "expit", "norm_logcdf": "norm_cdf"}
_ROLES = {templates.PeerIndex: "peer", templates.MemberIndex: "member"}


def address(entry: Component) -> tuple[str, Hashable]:
    """Return the name of an entry's component, and its index with those of the blocks around it.

    ``firm[3].cost["a"]`` is ``firm.cost`` at ``(3, "a")``. What has no index is at ``()``.
    """
    names: list[str] = []
    keys: list[Hashable] = []
    while not names or (entry is not None and entry.parent_block() is not None):
        component = entry.parent_component()
        names.insert(0, component.getname(fully_qualified=False).strip("'"))
        if component is not entry:
            index = entry.index()
            keys[:0] = index if isinstance(index, tuple) else [index]
        entry = entry.parent_block()
    return ".".join(names), keys[0] if len(keys) == 1 else tuple(keys)


class Reader:
    """Turns expressions into terms, and reads what they share once.

    Attributes
    ----------
    arrays : set of Term
        The terms that are known to be arrays with axes.
    values : dict
        The present value of each mutable Param that has no index.
    """

    def __init__(self) -> None:
        self._read: dict[int, tuple[Expression, Term]] = {}  # holds the node, to keep its id
        self.arrays: set[Term] = set()
        self.values: dict[Term, Term] = {}

    def read(self, node: Expression) -> Term:
        if not templates.is_expression(node):
            return number(float(node)) if isinstance(node, numbers.Real) else term("key", str(node))
        if id(node) not in self._read:
            self._read[id(node)] = node, self._convert(node)
        return self._read[id(node)][1]

    def _convert(self, node: Expression) -> Term:
        if templates.is_index(node):
            return term("index", _ROLES.get(type(node), "row"))
        if not node.is_expression_type():
            return self._leaf(node)
        if isinstance(node, PlacedEquation):
            return self.read(node.placement.restated(node.number, keep_index=True))
        if node.is_named_expression_type():
            return self.read(node.expr)
        if templates.is_row_sum(node):
            return self._row_sum(node)
        if templates.is_lookup(node):
            return self._lookup(*node.args)
        parts = [self.read(part) for part in node.args]
        if templates.is_array_node(node):
            made, has_axes = _array(node.operation, parts), bool(node.operation.shape)
        else:
            made, has_axes = _operation(node, parts), not self.arrays.isdisjoint(parts)
        if has_axes:
            self.arrays.add(made)
        return made

    def _leaf(self, node: Expression) -> Term:
        if not node.is_component_type():
            return number(pyo.value(node)) if node.is_constant() else term("key", str(node))
        name, key = address(node)
        keys = [] if key == () else [term("key", key)]
        made = term("variable" if node.is_variable_type() else "datum", name, *keys)
        if node.is_parameter_type() and not keys:
            self.values[made] = self.read(node(exception=False))
        return made

    def _row_sum(self, node: Expression) -> Term:
        condition = []
        if templates.is_group_sum(node):
            summand, index, *groups = templates.split_group_sum(node)
            condition.append(term("relation", ("==",), *map(self.read, groups)))
        else:
            summand, index = templates.split_sum(node)
        rows = templates.set_of(index)
        members = term("set", (rows.local_name, len(rows)))
        return summed(self.read(summand), self.read(index), members, *condition)

    def _lookup(self, component: Component, *keys: Expression) -> Term:
        if isinstance(component, templates.DataTable):
            column = _COLUMN.sub(r"\1", keys[0]) if keys[0].startswith("(position") else keys[0]
            return term("datum", column, _subscript(self.read(keys[1])))
        kind = "variable" if component.ctype is pyo.Var else "datum"
        name = address(component)[0]
        if isinstance(getattr(keys[0], "operation", None), arrays.Positions):
            whole = term(kind, name)
            self.arrays.add(whole)
            return whole
        return term(kind, name, *(_subscript(self.read(key)) for key in keys))


def _subscript(part: Term) -> Term:
    whole = part.kind == "number" and part.label.is_integer()
    return term("key", int(part.label)) if whole else part


def _operation(node: Expression, parts: list[Term]) -> Term:
    match node:
        case nodes.SumExpression():
            return add(parts)
        case nodes.ProductExpression():
            return multiply(*parts)
        case nodes.NegationExpression():
            return multiply(MINUS, *parts)
        case nodes.DivisionExpression() if is_negative(parts[0]):
            return multiply(MINUS, term("quotient", None, multiply(MINUS, parts[0]), parts[1]))
        case nodes.DivisionExpression():
            return parts[0] if parts[1] is ONE else term("quotient", None, *parts)
        case nodes.PowExpression():
            return term("power", None, *parts)
        case nodes.EqualityExpression():
            return term("relation", ("==",), *parts)
        case nodes.NotEqualExpression():
            return term("relation", ("!=",), *parts)
        case nodes.InequalityExpression() if parts[0].kind == "number":
            return term("relation", (">" if node.strict else ">=",), *reversed(parts))
        case nodes.InequalityExpression():
            return term("relation", ("<" if node.strict else "<=",), *parts)
        case nodes.RangedExpression():
            return term("relation", tuple("<" if s else "<=" for s in node.strict), *parts)
        case nodes.Expr_ifExpression():
            return term("call", "where", *parts)
        case nodes.UnaryFunctionExpression():
            return _function(node.getname(), parts[0])
    try:
        name = str(node.getname())
    except NotImplementedError:
        name = type(node).__name__
    return term("call", name, *parts)


def _function(name: str, argument: Term) -> Term:
    """Apply a function. Those that are only there for accuracy are spelled as on paper."""
    if name in _LOGARITHMS:
        return term("call", "log", term("call", _LOGARITHMS[name], argument))
    if name == "log1p":
        return term("call", "log", add([ONE, argument]))
    if name == "expm1":
        return add([term("call", "exp", argument), MINUS])
    scale, rest = factors(argument)
    if name == "exp" and scale == -1 and [(f.kind, f.label) for f in rest] == [("call", "log")]:
        return term("quotient", None, ONE, rest[0].parts[0])
    return term("call", name, argument)


def _table(constant: arrays.Constant) -> Term:
    """Know a vector by its numbers, and a larger array, such as of draws, by its identity."""
    if len(constant.shape) > 1:
        return term("table", (constant.shape, id(constant.values), ()))
    return term("table", (constant.shape, None, tuple(constant.values.tolist())))


def _takes_all(subscript: arrays.Subscript) -> bool:
    in_order = all(isinstance(at, slice) and at.step in (None, 1) for at in subscript.key)
    return in_order and subscript.shape == subscript.inputs[0]


def _array(operation: arrays.ArrayOperation, parts: list[Term]) -> Term:
    shape = operation.shape
    match operation:
        case arrays.Constant() if len(shape) == 1 and shape[0] <= _LISTED:
            return term("list", None, *map(number, operation.values))
        case arrays.Constant():
            return _table(operation)
        case arrays.Listed() if len(shape) == 1:
            return term("list", None, *parts)
        case arrays.Listed():
            return term("form", ("reshape(", f", {shape})"), term("list", None, *parts))
        case arrays.Subscript() if _takes_all(operation):
            return parts[0]
        case arrays.Subscript():
            keys = [term("key", at) for at in operation.key if isinstance(at, int)]
            if len(keys) < len(operation.key):
                keys = [term("form", (operation.text("")[1:-1],))]
            return term("element", None, parts[0], *keys)
        case arrays.Take():
            return term("element", None, *parts)
        case arrays.MatrixProduct():
            return term("matmul", None, *parts)
        case arrays.GroupTotal():
            return term("reduce", ("by", operation.by, operation.log), parts[0])
        case arrays.Reduce():
            axes = ",".join(map(str, operation.axes)) if shape else ""
            return term("reduce", ("axis", axes, operation.log), parts[0])
        case arrays.AtRow():
            return term("at", None, *parts, term("key", operation.row))
        case OutsideCall():
            name = operation.function.name
            return term("call", f"external.{name}" if name in FUNCTIONS else name, *parts)
        case arrays.Join():
            ends = "stack(" if operation.stack else "concatenate(", f", axis={operation.axis})"
            return term("form", ends, term("list", None, *parts))
    around = operation.text(*[_SLOT] * len(parts)).split(_SLOT)
    if len(around) == len(parts) + 1:
        return term("form", tuple(around), *parts)
    return term("call", type(operation).__name__, *parts)
