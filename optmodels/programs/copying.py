"""A clone of a user's model, in which each sum is one node.

Without a variable among its terms, Python's ``sum`` gives Pyomo's sums of two, nested as deep as
there are units. That is so for the total of the weights, and it is too deep to clone.
"""

import copy
from collections.abc import Iterator

import pyomo.core as pyo
from pyomo.core.expr import NPV_SumExpression

from optmodels_solvers.arrays import Component, Expression, PyomoModel
from optmodels_solvers.templates import forget_rules, is_expression


def flat_clone(model: PyomoModel) -> tuple[PyomoModel, dict[int, Component]]:
    """Return the clone, and the copy of each part by the original's id."""
    nested = list(_nested_sums(model))
    # A sum keeps the list that it is given, so its terms can be copied after their components.
    copies: dict[int, Component] = {id(node): NPV_SumExpression(terms) for node, terms in nested}
    clone = model.clone(copies)
    for _, terms in nested:
        terms[:] = copy.deepcopy(list(terms), copies)
    forget_rules(clone)
    return clone, copies


def _nested_sums(model: PyomoModel) -> Iterator[tuple[Expression, list[Expression]]]:
    """Yield each outermost sum of that kind, with all its terms."""
    parts = model.component_data_objects((pyo.Objective, pyo.Constraint, pyo.Expression))
    pending, seen = [part.expr for part in parts], {}
    pending += [end for v in model.component_data_objects(pyo.Var) for end in (v.lower, v.upper)]
    while pending:
        node = pending.pop()
        if not (is_expression(node) and node.is_expression_type()) or id(node) in seen:
            continue
        seen[id(node)] = node
        terms = _terms(node) if isinstance(node, NPV_SumExpression) else node.args
        if len(terms) > node.nargs():
            yield node, terms
        pending += terms


def _terms(total: Expression) -> list[Expression]:
    terms, pending = [], [total]
    while pending:
        node = pending.pop()
        if isinstance(node, NPV_SumExpression):
            pending += reversed(node.args)
        else:
            terms.append(node)
    return terms
