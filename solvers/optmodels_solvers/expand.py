"""A model of row sums, written out row by row as an ordinary Pyomo model."""

import io
import math
import os
from collections import defaultdict
from collections.abc import Hashable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import Expr_ifExpression, UnaryFunctionExpression

from optmodels_solvers import templates
from optmodels_solvers.array_nodes import AtRow, GroupTotal
from optmodels_solvers.arrays import Expression, PyomoModel
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.functions import FUNCTIONS
from optmodels_solvers.recursion import deeply

MAX_NODES = 30_000_000  # several gigabytes, and some minutes

# What has been written out: the nodes for each index and row, and the totals of each group sum.
_Memos = dict[Hashable, dict[int, Expression]]


def expanded(
    expression: Expression,
    memos: _Memos | None = None,
    index: templates.RowIndex | None = None,
    row: int | None = None,
) -> Expression:
    """Write out every row sum of an expression, with `index` standing at `row`.

    What expressions share, they still share after calls with the same `memos`.
    """
    memos = {} if memos is None else memos
    memo = memos.setdefault((id(index), row), {})

    def inner(node: Expression) -> Expression:
        return templates.rebuild(node, replace, memo)

    def array(node: Expression) -> Expression:
        operation = node.operation
        if isinstance(operation, AtRow):
            return expanded(node.args[0], memos, node.args[1], operation.row)
        if isinstance(operation, GroupTotal):
            return _array_total(node, int(inner(node.args[2])), memos)
        # What reads no row is written out once, and not for each.
        return operation(
            [inner(arg) if _reads_row(arg, memos) else expanded(arg, memos) for arg in node.args]
        )

    def replace(node: Expression) -> Expression | None:
        if node is index:
            return row
        if templates.is_array_node(node):
            return array(node)
        if templates.is_group_sum(node):
            return _group_totals(node, memos).get(inner(templates.split_group_sum(node)[3]), 0)
        if templates.is_row_sum(node):
            summand, own = templates.split_sum(node)
            return sum(
                expanded(summand, memos, own, each) for each in templates.members(own).tolist()
            )
        if templates.is_lookup(node):
            keys = list(map(inner, node.args[1:]))
            return templates.elementwise(lambda *key: templates.entry(node.args[0], key), keys)
        if isinstance(node, Expr_ifExpression):
            condition = inner(node.args[0])
            if not templates.is_expression(condition):
                return inner(node.args[1 if condition else 2])  # the other may be undefined here
        if isinstance(node, UnaryFunctionExpression) and node.getname() in FUNCTIONS:
            return templates.elementwise(partial(_ordinary, node.getname()), [inner(node.args[0])])
        return None

    return inner(expression)


def _ordinary(name: str, argument: Expression) -> Expression:
    """Apply a function, in the operators of the NL format if it has any for it."""
    if not templates.is_expression(argument):
        return float(templates.call(name, argument))
    ordinary = FUNCTIONS[name].ordinary
    return ordinary(argument) if ordinary else templates.call(name, argument)


def _reads_row(node: Expression, memos: _Memos) -> bool:
    known = memos.setdefault("reads a row", {})
    if id(node) not in known:
        known[id(node)] = templates.reads_row(node)
    return bool(known[id(node)])


def _array_total(node: Expression, group: int, memos: _Memos) -> Expression:
    totals = memos.setdefault(id(node), {})
    if group not in totals:
        index, groups = templates.column_of(node.args[1])
        rows = np.flatnonzero(groups == group).tolist()
        totals[group] = node.operation.of_members(
            [expanded(node.args[0], memos, index, row) for row in rows]
        )
    return totals[group]


def _group_totals(node: Expression, memos: _Memos) -> dict[int, Expression]:
    """Write out a sum within groups once for each group, whose rows then share it."""
    if id(node) not in memos:
        summand, index, group, _ = templates.split_group_sum(node)
        terms = defaultdict(list)
        for row in templates.members(index).tolist():
            terms[expanded(group, memos, index, row)].append(expanded(summand, memos, index, row))
        memos[id(node)] = {key: sum(each) for key, each in terms.items()}
    totals: dict[int, Expression] = memos[id(node)]
    return totals


def _parts(model: PyomoModel) -> Iterator[tuple[Expression, int]]:
    """Yield each distinct node of the active expressions, with the number of its copies."""
    components = model.component_data_objects((pyo.Objective, pyo.Constraint), active=True)
    in_arrays: set[int] = set()  # which many equations share
    for component in components:
        seen, pending = set(), [(component.expr, 1)]
        while pending:
            node, copies = pending.pop()
            if not templates.is_expression(node) or id(node) in seen:
                continue
            seen.add(id(node))
            yield node, copies
            if templates.is_row_sum(node):
                summand, index = templates.split_sum(node)
                times = 1 if templates.is_group_sum(node) else copies
                pending.append((summand, times * len(templates.members(index))))
            elif templates.is_array_node(node):
                parts = [
                    each
                    for each in _array_parts(node, copies)
                    if id(each[0]) not in in_arrays or isinstance(node.operation, AtRow)
                ]
                in_arrays.update(id(part) for part, _ in parts)
                pending += parts
            elif node.is_expression_type() and not templates.is_lookup(node):
                pending += [(part, copies) for part in node.args]


def _array_parts(node: Expression, copies: int) -> list[tuple[Expression, int]]:
    """Return a node's arguments, with about as many copies as they have elements in all rows."""
    operation, memos = node.operation, _Memos()
    rows = copies // max(math.prod(operation.shape), 1) or 1
    if isinstance(operation, GroupTotal):
        rows = len(templates.column_of(node.args[1])[1])
    return [
        (arg, math.prod(shape) * (rows if _reads_row(arg, memos) else 1))
        for arg, shape in zip(node.args, operation.inputs, strict=False)
    ]


def require_nl(model: PyomoModel) -> None:
    """Refuse a model with a function of the variables that the NL format has no operator for."""
    for node, _ in _parts(model):
        if isinstance(node, UnaryFunctionExpression) and node.is_potentially_variable():
            function = FUNCTIONS.get(node.getname())
            if function is not None and function.ordinary is None:
                raise SpecificationError(
                    f"The NL format cannot express the function {node.getname()!r}. Use a solver "
                    "that takes derivatives from this library: 'ipopt', 'scipy', 'uno' or 'pounce'."
                )


def write_nl(model: PyomoModel, path: str | os.PathLike[str]) -> None:
    """Write a model as an NL file; nothing is written if that fails."""
    from pyomo.repn.plugins.nl_writer import NLWriter

    if Path(path).suffix != ".nl":
        raise SpecificationError(
            f"write() makes '.nl' files, not {Path(path).name!r}. For Pyomo's other formats, "
            "call write on the model that expand() returns."
        )
    require_nl(model)
    text = io.StringIO()
    NLWriter().write(expand(model), text, linear_presolve=False, scale_model=False)
    Path(path).write_text(text.getvalue(), newline="")


@deeply
def expand(model: PyomoModel) -> PyomoModel:
    """Return a copy of a model in which no row sum is left."""
    size = sum(copies for _, copies in _parts(model))
    if size > MAX_NODES:
        raise SpecificationError(
            f"Written out row by row, this model has {size:,} terms; the limit is {MAX_NODES:,}. "
            "Use fewer rows, or a built-in solver, which needs no expansion."
        )
    ordinary = templates.ordinary_clone(model)
    memos: _Memos = {}
    replaced = []  # kept alive, as the memos know their parts by id
    for constraint in ordinary.component_data_objects(pyo.Constraint):
        lower, body, upper = constraint.to_bounded_expression()
        replaced.append(body)
        body = expanded(body, memos)
        constraint.set_value((body, lower) if constraint.equality else (lower, body, upper))
    for part in ordinary.component_data_objects((pyo.Objective, pyo.Expression)):
        replaced.append(part.expr)
        part.expr = expanded(part.expr, memos)
    return ordinary
