"""Tests that solve the problem again under the null."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.wald import new_restrictions
from optmodels.equations.restrictions import Restrictions
from optmodels.numerics.errors import ConvergenceError, ConvexHullError, SpecificationError
from optmodels_solvers.arrays import Floats
from optmodels_solvers.solver import Solver, as_solver

if TYPE_CHECKING:
    from optmodels.core.problem import Optimum, Problem
    from optmodels.core.result import Result
    from optmodels.engine.formulation import Formulation


def chosen_solver(fit: Result, solver: Any) -> Solver:
    """Return the solver that the user names, or else the fit's own."""
    return fit._problem._settings.solver if solver is None else as_solver(solver)


def ratio_problem(fit: Result, formulation: Formulation) -> tuple[Problem, Floats, float]:
    """Return a solved problem to add restrictions to, with its parameters and its criterion."""
    if formulation is fit._formulation:
        return fit._problem._copy(), fit._theta, fit._criterion
    edits = fit._problem._edits()
    if not edits.replayable:
        raise SpecificationError(
            "The edits to this problem cannot be carried to an efficient weight."
        )
    settings = replace(fit._problem._settings, restrictions=edits.restrictions, cov=None)
    problem = type(fit._problem)(formulation, settings)
    optimum = problem._optimise(settings.solver)
    return problem, optimum.theta, optimum.criterion


def rise_to(restricted: Optimum, unrestricted: float, problem: Problem) -> float:
    """Return the rise in the criterion, which must not fall under a restriction."""
    rise = restricted.criterion - unrestricted
    if rise < -1e-6 * max(1.0, abs(unrestricted) * 1e-3):
        raise ConvergenceError(
            f"The fit is only a local optimum: the criterion is {-rise:.4g} lower under the "
            "constraints. Fit again with start= set to this error's last_iterate, or with starts=.",
            restricted.report,
            problem._named(restricted.theta),
        )
    return max(rise, 0.0)


def ratio_test(fit: Result, constraints: Any, solver: Any = None) -> HypothesisTest:
    """Test equality constraints; see `Result.lr_test`."""
    restrictions = Restrictions.parse(constraints, fit._names)
    _, jacobian = restrictions.linearised(fit._theta, "A ratio test")
    if fit._withheld:
        return HypothesisTest.withheld(fit._withheld)
    df = new_restrictions(fit, jacobian, list(restrictions.relations))
    problem, theta, unrestricted = ratio_problem(fit, fit._formulation.for_ratio_tests(fit._theta))
    restrictions.impose(problem.model)
    try:
        restricted = problem._optimise(chosen_solver(fit, solver), theta)
    except ConvexHullError as error:
        return HypothesisTest.chi_square(np.inf, df, str(error))
    if restricted.binding.foreign:
        return HypothesisTest.withheld(f"Under the null, {restricted.binding.foreign[0]} binds.")
    return HypothesisTest.chi_square(rise_to(restricted, unrestricted, problem), df)
