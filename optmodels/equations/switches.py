"""Jumps in the parameters, of which derivatives know nothing."""

from collections.abc import Mapping

from pyomo.core.expr import Expr_ifExpression, InequalityExpression, UnaryFunctionExpression

from optmodels.base.errors import SpecificationError, SpecificationWarning, warn
from optmodels_solvers import templates
from optmodels_solvers.array_nodes import Choice
from optmodels_solvers.arrays import Expression

_ADVICE = "Smooth the jump, with om.norm_cdf((a - b) / bandwidth) for instance."


def check_switches(expressions: Mapping[str, Expression]) -> None:
    """Refuse expressions that jump in the parameters, and warn once if some may."""
    seen: set[int] = set()
    doubtful = []
    for name, expression in expressions.items():
        pending = [expression]
        while pending:
            node = pending.pop()
            if (
                id(node) in seen
                or not templates.is_expression(node)
                or not node.is_expression_type()
            ):
                continue
            seen.add(id(node))
            parts = node.args
            if _is_switch(node):
                condition, *parts = node.args
                if templates.varies(condition) and not _is_extreme(condition, parts):
                    if not any(map(templates.varies, parts)):
                        raise _step_error(name)
                    doubtful.append(name)
            elif _rounds(node) and templates.varies(node):
                raise _step_error(name)
            # A sum over rows is the estimator's own, and its summand was checked when recorded.
            pending += () if templates.is_lookup(node) or templates.is_row_sum(node) else parts
    if doubtful:
        warn(
            f"{doubtful[0]!r} switches between expressions as the parameters change. That is sound "
            "if they meet there; if not, the estimate and its standard errors do not hold. "
            + _ADVICE,
            SpecificationWarning,
        )


def _is_switch(node: Expression) -> bool:
    return isinstance(node, Expr_ifExpression) or (
        templates.is_array_node(node) and isinstance(node.operation, Choice)
    )


def _rounds(node: Expression) -> bool:
    return isinstance(node, UnaryFunctionExpression) and node.getname() in ("floor", "ceil")


def _is_extreme(condition: Expression, branches: list[Expression]) -> bool:
    """Tell a maximum or a minimum, whose branches are the two sides and so meet."""
    if not isinstance(condition, InequalityExpression):
        return False
    return templates.alike(condition.args, branches) or templates.alike(
        condition.args[::-1], branches
    )


def _step_error(name: str) -> SpecificationError:
    return SpecificationError(
        f"{name!r} is a step function of the parameters, whose derivatives say nothing of it. "
        + _ADVICE
    )
