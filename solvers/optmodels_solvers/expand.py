"""A model of row sums, written out row by row as an ordinary Pyomo model."""

from __future__ import annotations

from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import Expr_ifExpression, UnaryFunctionExpression

from optmodels_solvers import templates
from optmodels_solvers.arrays import Expression, PyomoModel
from optmodels_solvers.functions import FUNCTIONS


def expanded(expression: Expression, index: Any = None, row: Any = None) -> Expression:
    """Write out every row sum of an expression, with `index` standing at `row`."""
    memo: dict[int, Expression] = {}

    def inner(node: Expression) -> Expression:
        return templates.rebuild(node, replace, memo)

    def replace(node: Expression) -> Expression | None:
        if node is index:
            return row
        if templates.is_row_sum(node):
            summand, own = templates.split_sum(node)
            return sum(expanded(summand, own, each) for each in templates.members(own).tolist())
        if templates.is_lookup(node):
            return node.args[0][tuple(map(inner, node.args[1:]))]
        if isinstance(node, Expr_ifExpression):
            condition = inner(node.args[0])
            if not templates.is_expression(condition):
                return inner(node.args[1 if condition else 2])  # the other may be undefined here
        if isinstance(node, UnaryFunctionExpression) and node.getname() in FUNCTIONS:
            argument, ordinary = inner(node.args[0]), FUNCTIONS[node.getname()].ordinary
            if not templates.is_expression(argument):
                return float(templates.call(node.getname(), argument))
            return ordinary(argument) if ordinary else templates.call(node.getname(), argument)
        return None

    return inner(expression)


def expand(model: PyomoModel) -> PyomoModel:
    """Return a copy of a model in which no row sum is left."""
    ordinary = model.clone()
    for constraint in ordinary.component_data_objects(pyo.Constraint):
        lower, body, upper = constraint.to_bounded_expression()
        body = expanded(body)
        constraint.set_value((body, lower) if constraint.equality else (lower, body, upper))
    for part in ordinary.component_data_objects((pyo.Objective, pyo.Expression)):
        part.expr = expanded(part.expr)
    return ordinary
