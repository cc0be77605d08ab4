"""Tests that solve the problem again under the null."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from optmodels.core.errors import ConvergenceError, ConvexHullError, SpecificationError
from optmodels.core.restrictions import Restrictions
from optmodels.inference.hypothesis import HypothesisTest
from optmodels.inference.wald import new_restrictions
from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.core.problem import Problem
    from optmodels.core.result import Result


def ratio_problem(fit: Result) -> tuple[Problem, Floats, float]:
    """Return a solved problem to add restrictions to, with its parameters and its criterion."""
    formulation = fit._formulation.for_ratio_tests(fit._theta)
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


def ratio_test(fit: Result, constraints: Any) -> HypothesisTest:
    """Test equality constraints; see `Result.lr_test`."""
    restrictions = Restrictions.parse(constraints, fit._source._names)
    _, jacobian = restrictions.linearised(fit._theta, "A ratio test")
    if fit._withheld:
        return HypothesisTest.withheld(fit._withheld)
    df = new_restrictions(fit, jacobian, list(restrictions.relations))
    problem, theta, unrestricted = ratio_problem(fit)
    restrictions.impose(problem.model)
    try:
        restricted = problem._optimise(problem._settings.solver, theta)
    except ConvexHullError as error:
        return HypothesisTest.chi_square(np.inf, df, str(error))
    if restricted.binding.foreign:
        return HypothesisTest.withheld(f"Under the null, {restricted.binding.foreign[0]} binds.")
    rise = restricted.criterion - unrestricted
    if rise < -1e-6 * max(1.0, abs(unrestricted) * 1e-3):
        raise ConvergenceError(
            f"The fit is only a local optimum: the criterion is {-rise:.4g} lower under the "
            "constraints. Fit again with start= set to this error's last_iterate, or with starts=.",
            restricted.report,
            problem._named(restricted.theta),
        )
    return HypothesisTest.chi_square(rise, df)
