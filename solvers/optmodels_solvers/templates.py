"""Row sums in Pyomo: a sum is stated once, for one row.

Every use of Pyomo's lightly documented template classes is in this module.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, SupportsIndex

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import PyomoException, TemplateExpressionError
from pyomo.common.numeric_types import native_types
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.param import IndexedParam
from pyomo.core.base.set import FiniteSetOf
from pyomo.core.base.var import IndexedVar
from pyomo.core.expr import numeric_expr, template_expr, visitor
from pyomo.core.expr.relational_expr import EqualityExpression, NotEqualExpression
from pyomo.core.pyomoobject import PyomoObject

from optmodels_solvers.arrays import Component, Expression, Floats, Ints, Unrolled
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.functions import FUNCTIONS
from optmodels_solvers.recursion import deeply, room

# What Pyomo raises when Python or NumPy asks an expression for a number or a truth value.
NOT_A_NUMBER_ERRORS = (PyomoException, TemplateExpressionError, TypeError, AttributeError)


class RowSumModel(pyo.ConcreteModel):  # type: ignore[misc]
    """A model that may hold row sums, which Pyomo's own writers and solvers cannot read.

    Pyomo's scalar components, and so its models, list themselves in `_data`. Such a circle waits
    for the garbage collector, which counts objects and not their bytes. This model is freed, with
    its columns of data, as soon as nothing holds it.
    """

    @property
    def _data(self) -> dict[None, RowSumModel]:
        return {None: self}

    @_data.setter
    def _data(self, _: object) -> None:
        """Ignore the dictionary that Pyomo would keep."""

    def __del__(self, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        if exiting():  # this module's names may be gone by now
            return
        # An objective's circle leads to the data too. It still works for whoever holds it alone.
        for part in vars(self).values():
            is_scalar = isinstance(part, IndexedComponent) and not part.is_indexed()
            if is_scalar and part._data and part._parent and part._parent() is self:
                part._data = {None: weakref.proxy(part)}

    def write(self, *args: object, **kwargs: object) -> NoReturn:
        raise SpecificationError(
            "This model states each sum once, for one row, which Pyomo's writers and solvers "
            "cannot read. Use problem.write(path) or problem.solve(solver), or give them the "
            "ordinary model that problem.expand() returns."
        )

    def __deepcopy__(self, memo: dict[int, object]) -> object:
        with room():  # at the limit Pyomo would try each level again, in exponential time
            return super().__deepcopy__(memo)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        make, arguments, state = super().__reduce_ex__(protocol)[:3]
        parts = self.component_data_objects((pyo.Objective, pyo.Constraint, pyo.Expression))
        nodes = inside_out(part.expr for part in parts)
        return make, arguments, (nodes, state), None, None, _restore


def ordinary_clone(model: Component) -> Component:
    """Return a copy that is a plain ``ConcreteModel``, which lists itself as Pyomo's do."""
    ordinary = model.clone()
    ordinary.__class__ = pyo.ConcreteModel
    ordinary._data = {None: ordinary}
    return ordinary


def _restore(model: RowSumModel, pickled: tuple[list[Expression], object]) -> None:
    model.__setstate__(pickled[1])


def inside_out(expressions: Iterable[Expression]) -> list[Expression]:
    """List the operations in some expressions, each after its arguments.

    Pickled ahead of the expressions, the list keeps `pickle` from recursing to their depth.
    """
    ordered, seen = [], set()
    pending = [(expression, False) for expression in expressions]
    while pending:
        node, opened = pending.pop()
        if opened:
            ordered.append(node)
        elif id(node) not in seen and _is_operation(node):
            seen.add(id(node))
            parts = node.template_args() if is_row_sum(node) else node.args
            pending += [(node, True), *((part, False) for part in parts)]
    return ordered


def _is_operation(node: Expression) -> bool:
    """Tell an operation from a leaf, and from a name for an expression that is kept elsewhere."""
    return is_expression(node) and node.is_expression_type() and not hasattr(type(node), "expr")


class RowIndex(template_expr.IndexTemplate):  # type: ignore[misc]
    """The ``i`` of a row sum, which ranges over one Pyomo set."""

    __slots__ = ()

    def getname(self, *args: object, **kwargs: object) -> str:
        return "i"

    def __deepcopy__(self, memo: dict[int, object]) -> Expression:
        # Pyomo shares templates between clones, which would tie a clone to the original's set.
        return numeric_expr.NumericValue.__deepcopy__(self, memo)


class PeerIndex(RowIndex):
    """The ``j`` of a sum over the rows in the group of row ``i``."""

    __slots__ = ()

    def getname(self, *args: object, **kwargs: object) -> str:
        return "j"


class MemberIndex(RowIndex):
    """The ``m`` that ranges over the rows of a long table, whose units are the rows ``i``."""

    __slots__ = ()

    def __init__(self, rows: Component) -> None:
        super().__init__(rows)
        self.set_value(0)  # Pyomo evaluates a total's summand once, before the total itself does

    def getname(self, *args: object, **kwargs: object) -> str:
        return "m"


class _Positions:
    """Sorted row numbers as the container behind a Pyomo set, shared between clones."""

    def __init__(self, array: Ints) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[int]:
        return map(int, self.array)

    def __contains__(self, row: int) -> bool:
        return bool(row in self.array)

    def __repr__(self) -> str:
        return np.array2string(self.array, threshold=6, separator=", ")

    def __deepcopy__(self, memo: dict[int, object]) -> _Positions:
        return self


class RowSubset(FiniteSetOf):  # type: ignore[misc]
    """A Pyomo set of row numbers that takes no Python loop to build."""

    def __init__(self, positions: Ints) -> None:
        super().__init__(_Positions(positions))

    @property
    def dimen(self) -> int:
        return 1


class _Arrays:
    """Columns by name as the default rule of a Param, shared between clones."""

    def __init__(self, columns: Mapping[str, Floats | Ints]) -> None:
        self.columns = columns

    def __call__(self, block: Component, name: str, row: int) -> float:
        value: float = self.columns[name][row].item()
        return value

    def __deepcopy__(self, memo: dict[int, object]) -> _Arrays:
        return self


class DataTable(IndexedParam):  # type: ignore[misc]
    """A Param ``data[column, row]`` that reads from arrays."""

    def __init__(
        self, names: Component, rows: Component, columns: Mapping[str, Floats | Ints]
    ) -> None:
        self.arrays = _Arrays(columns)
        super().__init__(names, rows, default=self.arrays, within=pyo.Any)


class RowVar(IndexedVar):  # type: ignore[misc]
    """A Var over the rows ``0..n-1`` whose values live in an array.

    It acts as a dense Var, so ``setub`` and loops reach every row, but a row's Python object is
    only made when something asks for it.
    """

    def __init__(self, rows: Component, *, lower: float | None = None) -> None:
        super().__init__(rows, dense=False, bounds=(lower, None))
        self.floor = lower
        self.array: Floats = np.zeros(len(rows))

    def __len__(self) -> int:
        return len(self.array)

    def __contains__(self, row: object) -> bool:
        return row in self.index_set()

    def _getitem_when_not_present(self, row: int) -> Component:
        entry = super()._getitem_when_not_present(row)
        entry.set_value(float(self.array[row]), skip_validation=True)
        return entry

    def _pprint(self) -> tuple[object, ...]:
        headers, _, fields, describe = super()._pprint()
        shown = [(row, self[row]) for row in range(min(len(self), 5))]
        return [*headers, ("Shown", f"first {len(shown)}")], shown, fields, describe

    def extract_values(self, include_fixed_values: bool = True) -> dict[int, float]:
        left_out = set() if include_fixed_values else {k for k, v in self._data.items() if v.fixed}
        return {row: value for row, value in enumerate(self.read().tolist()) if row not in left_out}

    get_values = extract_values

    def touched(self) -> Mapping[int, Component]:
        """Return the rows that exist as objects, and so may have been edited."""
        entries: Mapping[int, Component] = self._data
        return entries

    def read(self) -> Floats:
        """Return every row's value."""
        values = self.array.copy()
        for row, entry in self.touched().items():
            if entry.value is not None:
                values[row] = entry.value
        return values

    def write(self, values: Floats) -> None:
        """Set the value of every row that is not fixed."""
        self.array = np.array(values, dtype=float)
        for row, entry in self.touched().items():
            if not entry.fixed:
                entry.set_value(float(values[row]), skip_validation=True)


class Unequal(NotEqualExpression):  # type: ignore[misc]
    """``left != right``, with no truth value. Pyomo's is true of any two distinct objects."""

    __slots__ = ()

    def __bool__(self) -> NoReturn:
        raise TypeError("a comparison of symbols was asked for a truth value")


class _PlainLookup:
    """A lookup that is a number, where Pyomo's answers any attribute with a new expression."""

    __slots__ = ()

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"an expression has no attribute {name!r}")

    def __ne__(self, other: object) -> Expression:
        return Unequal((self, other))

    def __array_function__(self, function: Callable[..., object], *_: object) -> NoReturn:
        raise TypeError(f"numpy.{function.__name__} was given one row's value, not a column")

    def _apply_operation(self, parts: Sequence[Expression]) -> Expression:
        # Pyomo's own returns the variable, which `pyo.value` cannot take the logarithm of.
        return elementwise(lambda *keys: pyo.value(entry(parts[0], keys)), parts[1:], float)


class _DataLookup(_PlainLookup, template_expr.NPV_Numeric_GetItemExpression):  # type: ignore[misc]
    __slots__ = ()


class _VarLookup(_PlainLookup, template_expr.Numeric_GetItemExpression):  # type: ignore[misc]
    __slots__ = ()


def entry(component: Component, keys: Sequence[Expression]) -> Component:
    """Return ``component[keys]``, where a position that was computed may be a float."""
    return component[tuple(int(key) if isinstance(key, float) else key for key in keys)]


def lookup(component: Component, *keys: Expression) -> Expression:
    """Return ``component[keys]`` for keys that depend on a row index."""
    kind = _VarLookup if component.ctype is pyo.Var else _DataLookup
    return kind((component, *keys))


class _RowSum(template_expr.TemplateSumExpression):  # type: ignore[misc]
    __slots__ = ()


# Solvers that walk a model themselves say only the name of the class that they do not know.
_RowSum.__name__ = "row sum; give this solver problem.expand(), or use problem.solve(solver)"
visitor._ToStringVisitor._leaf_node_types.add(_RowSum)  # or it is printed row by row


def row_sum(summand: Expression, index: RowIndex) -> Expression:
    """Return the sum of `summand` over the rows that `index` ranges over."""
    return _RowSum((summand,), ((index,),))


def group_sum(
    summand: Expression, index: PeerIndex, group: Expression, outer_group: Expression
) -> Expression:
    """Return the sum of `summand` over the rows whose `group` is that of an outer sum's row.

    Groups are data, numbered from zero.
    """
    same = EqualityExpression((group, outer_group))
    return row_sum(numeric_expr.Expr_ifExpression((same, summand, 0)), index)


def is_group_sum(node: Expression) -> bool:
    """Tell whether a node comes from `group_sum`."""
    return is_row_sum(node) and isinstance(split_sum(node)[1], PeerIndex)


def split_group_sum(node: Expression) -> tuple[Expression, RowIndex, Expression, Expression]:
    """Return the arguments of `group_sum`."""
    choice, index = split_sum(node)
    same, summand, _ = choice.args
    return summand, index, same.args[0], same.args[1]


def linear_sum(factors: Floats, variables: list[Component]) -> Expression:
    """Return a sum of variables times factors, without the cost of Pyomo's operators."""
    pairs = (pair for pair in zip(factors.tolist(), variables, strict=True) if pair[0])
    return numeric_expr.LinearExpression(list(map(numeric_expr.MonomialTermExpression, pairs)))


def is_expression(value: object) -> bool:
    """Tell a Pyomo expression, variable or parameter from a number or an array."""
    return isinstance(value, PyomoObject)


def call(name: str, argument: Expression) -> Expression:
    """Apply a function of `FUNCTIONS` to an expression, a number or an array."""
    function = FUNCTIONS[name].value
    if not is_expression(argument):
        return function(argument)
    if argument.is_potentially_variable():
        return numeric_expr.UnaryFunctionExpression((argument,), name, function)
    return numeric_expr.NPV_UnaryFunctionExpression((argument,), name, function)


def choose(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    """Return `then` where a relation holds or a number is not zero, and else `otherwise`."""
    if not is_expression(condition):
        return then if condition else otherwise
    if condition.is_numeric_type():
        return pyo.Expr_if(condition == 0, otherwise, then)
    return pyo.Expr_if(condition, then, otherwise)


def as_array(value: Expression) -> Unrolled:
    """Return an array as it is, and a number or an expression as an array without axes."""
    if not is_expression(value):
        return np.asarray(value)
    array = np.empty((), object)
    array[()] = value
    return array


def elementwise(
    function: Callable[..., Expression], parts: Sequence[Expression], dtype: type = object
) -> Expression:
    """Apply a function of scalars to some parts, element by element if any is an array."""
    if not any(isinstance(part, np.ndarray) for part in parts):
        return function(*parts)
    arrays = np.broadcast_arrays(*map(as_array, parts))
    results = map(function, *(array.ravel().tolist() for array in arrays))
    return np.fromiter(results, dtype, arrays[0].size).reshape(arrays[0].shape)


def is_array_node(node: Expression) -> bool:
    """Tell whether a node is one of `array_nodes`."""
    return hasattr(type(node), "operation")


def _any_part(expression: Expression, test: Callable[[Expression], bool]) -> bool:
    seen, pending = set(), [expression]
    while pending:
        node = pending.pop()
        if id(node) not in seen and is_expression(node):
            seen.add(id(node))
            if test(node):
                return True
            if node.is_expression_type():
                pending += node.template_args() if is_row_sum(node) else node.args
    return False


def varies(expression: Expression) -> bool:
    """Tell whether an expression holds a variable. Pyomo's logical operators always say so."""
    return _any_part(expression, lambda node: node.is_variable_type() or isinstance(node, RowVar))


def reads_row(expression: Expression) -> bool:
    """Tell whether an expression holds a row index."""
    return _any_part(expression, is_index)


def column_of(node: Expression) -> tuple[RowIndex, Floats]:
    """Return the row index and the whole column of a lookup in a `DataTable`."""
    table, name, index = node.args
    return index, table.arrays.columns[name]


def value_at(expression: Expression, index: RowIndex, row: int) -> Expression:
    """Evaluate an expression with an index at one row."""
    before = index._value
    index.set_value(row)
    try:
        return pyo.value(expression)
    finally:
        index._value = before


def is_index(node: Expression) -> bool:
    """Tell whether a node is a row index."""
    return isinstance(node, template_expr.IndexTemplate)


def is_lookup(node: Expression) -> bool:
    """Tell whether a node is ``component[keys]``; its ``args`` are the component and the keys."""
    return isinstance(node, template_expr.GetItemExpression)


def is_row_sum(node: Expression) -> bool:
    """Tell whether a node is a row sum."""
    return isinstance(node, template_expr.TemplateSumExpression)


def split_sum(node: Expression) -> tuple[Expression, RowIndex]:
    """Return the summand and the index of a row sum."""
    groups = node.template_iters()
    if len(groups) != 1 or len(groups[0]) != 1:
        raise SpecificationError("A row sum must range over one set of single indices.")
    return node.template_args()[0], groups[0][0]


def members(index: RowIndex) -> Any:
    """Return the members of the set that an index ranges over, as an array."""
    rows = index._set
    if isinstance(rows, RowSubset):
        return rows._ref.array
    if rows.ctype is pyo.RangeSet and len(rows):
        first, last, step = rows.get_interval()
        if step == 1:
            return np.arange(int(first), int(last) + 1)
    return np.array(list(rows))


def take(column: Floats, rows: Ints, key: Expression) -> Floats:
    """Return ``column[rows]``, without a copy where `key` is an index over all rows."""
    whole = is_index(key) and key._set.ctype is pyo.RangeSet and len(rows) == len(column)
    return column if whole else column[rows]


@deeply
def rebuild(
    node: Expression,
    replace: Callable[[Expression], Expression | None],
    memo: dict[int, Expression],
) -> Expression:
    """Copy an expression, putting ``replace(part)`` for each part where that is not None.

    Parts that are shared stay shared across all calls with the same `memo`.
    """
    return _rebuild(node, replace, memo)


def _rebuild(
    node: Expression,
    replace: Callable[[Expression], Expression | None],
    memo: dict[int, Expression],
) -> Expression:
    if type(node) in native_types:
        return node
    if id(node) not in memo:
        copy = replace(node)
        if copy is None:
            copy = _copy_from_parts(node, replace, memo)
        memo[id(node)] = copy
    return memo[id(node)]


def _copy_from_parts(
    node: Expression,
    replace: Callable[[Expression], Expression | None],
    memo: dict[int, Expression],
) -> Expression:
    if not node.is_expression_type():
        return node
    if node.is_named_expression_type():
        return _rebuild(node.expr, replace, memo)
    if is_row_sum(node):
        summand, index = split_sum(node)
        return row_sum(_rebuild(summand, replace, memo), index)
    parts = tuple(_rebuild(part, replace, memo) for part in node.args)
    if is_array_node(node):
        return node.create_node_with_local_data(parts)
    if np.ndarray in map(type, parts):  # an array that is being written out
        return elementwise(lambda *scalars: _with_parts(node, scalars), parts)
    return _with_parts(node, parts)


def _with_parts(node: Expression, parts: tuple[Expression, ...]) -> Expression:
    if all(type(part) in native_types for part in parts):
        return node._apply_operation(parts)
    return node.create_node_with_local_data(parts)


@deeply
def alike(ones: Sequence[Expression], others: Sequence[Expression]) -> bool:
    """Tell whether expressions apply the same operations to the same components and numbers."""
    seen: set[tuple[int, int]] = set()

    def same(one: Expression, other: Expression) -> bool:
        if one is other or (id(one), id(other)) in seen:
            return True
        if type(one) is not type(other) or is_row_sum(one):
            return False
        if not is_expression(one):
            return bool(one == other)
        seen.add((id(one), id(other)))
        return bool(
            one.is_expression_type()
            and all(
                getattr(one, a, None) == getattr(other, a, None)
                for a in ("_name", "_strict", "operation")
            )
            and len(one.args) == len(other.args)
            and all(map(same, one.args, other.args))
        )

    return len(ones) == len(others) and all(map(same, ones, others))


def forget_rules(model: Component) -> None:
    """Drop the rules of a model's components: their work is done, and a lambda would not pickle."""
    for part in model.component_objects((pyo.Constraint, pyo.Objective, pyo.Expression)):
        part._rule = None


def set_of(index: RowIndex) -> Component:
    """Return the set that an index ranges over."""
    return index._set
