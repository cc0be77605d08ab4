"""Tests and sets that hold however weak the instruments: Stock and Wright's S, Kleibergen's K."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_choice
from optmodels.base.errors import IdentificationError, SolveError
from optmodels.base.types import Constraints
from optmodels.engine.estimation import criterion_factor
from optmodels.engine.fit import Fit, Settings
from optmodels.engine.formulation import Solved
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.instance import optimise
from optmodels.equations.restrictions import Restrictions
from optmodels.estimators.gel_starts import gel_estimator, gel_program
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.estimators.valleys import lower_valleys
from optmodels.inference.inversion import accepted_set, under_null
from optmodels.numerics.linalg import lengths, null_space, rank_of
from optmodels.numerics.tolerances import SAME_CRITERION
from optmodels_solvers.arrays import Floats
from optmodels_solvers.solver import Solver

# Far from the truth the continuously updated objective sinks to a plateau as the free parameters
# run off. A solve that takes more steps than this, or goes more standard errors, is doing so.
_MAX_STEPS = 30
_MAX_DRIFT = 10
_TESTS = ("S", "K")


@dataclass(frozen=True)
class NullEstimate:
    """The parameters under a null, with a note if they are not those of CUE."""

    optimum: Solved
    note: str = ""


def estimate_under(fit: Fit, null: Constraints | Restrictions, start: Floats) -> NullEstimate:
    """Estimate what the null leaves free: by CUE from two-step GMM, or else by that alone."""
    model, solver = fit.specified(MomentSpecification), fit.settings.solver
    both = under_null(fit, null)
    first = optimise(model.first_step(Settings(both, start, solver)).estimator, both, solver)
    if rank_of(first.binding.equalities) == len(start):
        return NullEstimate(first)
    return _efficient_from(fit, first.theta, both)


def _efficient_from(fit: Fit, theta: Floats, both: Restrictions) -> NullEstimate:
    model = fit.specified(MomentSpecification)
    gmm = optimise(model.second_step(theta), both, fit.settings.solver)
    if model.sample.dependence.independent and (cue := _nearby_cue(model, gmm.theta, both)):
        return NullEstimate(cue)
    return NullEstimate(gmm, "The free parameters are estimated by two-step GMM.")


def lowest_under(fit: Fit, null: Constraints | Restrictions, found: NullEstimate) -> NullEstimate:
    """Return `found`, or a better estimate in another valley: a local minimum rejects falsely."""
    model = fit.specified(MomentSpecification)
    conditions, scale = model.conditions, fit.formulation.parameter_scale(fit.theta)
    for start in lower_valleys(model, found.optimum, scale):
        with suppress(SolveError, IdentificationError):
            other = _efficient_from(fit, start, under_null(fit, null))
            old, new = (conditions.at(each.optimum.theta).j_statistic for each in (found, other))
            if new < old - SAME_CRITERION:
                return other
    return found


def _nearby_cue(
    model: MomentSpecification, start: Floats, restrictions: Restrictions
) -> Solved | None:
    form = "primal" if model.sample.clustered else "dual"
    estimator = gel_estimator(gel_program(model.conditions, form, 1, start), start, model)
    try:
        cue = optimise(estimator, restrictions, Solver(max_iter=_MAX_STEPS), fall_back=False)
    except SolveError:
        return None
    drift = np.linalg.norm(model.conditions.at(start).slope @ (cue.theta - start))
    return cue if drift < _MAX_DRIFT else None


def statistic_at(fit: Fit, estimate: NullEstimate, name: str, *, centred: bool) -> HypothesisTest:
    """Return S or K at the estimate under a null.

    With g the m whitened sums of the moments, ``S = g'g``. With D their (m, k) Jacobian less its
    regression on the moments, ``K = g'D inv(D'D) D'g`` (Kleibergen 2005). Each loses the part of g
    along the directions of D that the null leaves free.
    """
    binding = estimate.optimum.binding
    if binding.inequalities:
        return HypothesisTest.withheld(f"Under the null, {binding.inequalities[0]} binds.")
    conditions = fit.specified(MomentSpecification).conditions
    at = conditions.at(estimate.optimum.theta)
    at = at.centred() if centred else at
    conditions.require_invertible(at)
    # The Jacobian less its regression on the moments, which leaves the two independent.
    gap = at.whitener @ at.total
    shares = conditions.sample.dependence.kernel_sum(at.deviations @ (at.whitener.T @ gap))
    slope = at.whitener @ at.weighted_jacobian(1 - shares + centred * shares.mean())

    def part_along(held: Floats) -> tuple[float, int]:
        basis = np.linalg.qr(slope @ null_space(held, lengths(slope)))[0]
        return float(np.sum((gap @ basis) ** 2)), basis.shape[1]

    whole, df = (
        (gap @ gap, len(gap)) if name == "S" else part_along(fit.estimates.binding.equalities)
    )
    nuisance, free = part_along(binding.equalities)  # which is zero at CUE
    statistic = float(whole - nuisance) / criterion_factor(fit)
    return HypothesisTest.chi_square(statistic, df - free, estimate.note)


def weak_test(fit: Fit, constraints: Constraints, name: str, *, centred: bool) -> HypothesisTest:
    """Test equality constraints; see `MomentResult.s_test` and `MomentResult.k_test`."""
    if not (null := fit.estimates.null(constraints, f"The {name} test")):
        return HypothesisTest.withheld(fit.estimates.no_ratio)
    estimate = estimate_under(fit, null.restrictions, fit.theta)
    estimate = lowest_under(fit, null.restrictions, estimate)
    return statistic_at(fit, estimate, name, centred=centred)


def weak_set(fit: Fit, name: str, level: float, test: str, *, centred: bool) -> pd.DataFrame:
    """Invert the S or the K test; see `MomentResult.conf_set`."""
    require_choice("method", test, _TESTS)

    def at(null: Constraints | Restrictions, start: Floats) -> tuple[HypothesisTest, Floats]:
        estimate = estimate_under(fit, null, start)
        outcome = statistic_at(fit, estimate, test, centred=centred)
        if outcome.pvalue < 1 - level:
            estimate = lowest_under(fit, null, estimate)
            outcome = statistic_at(fit, estimate, test, centred=centred)
        return outcome, estimate.optimum.theta

    return accepted_set(fit, name, level, at, test)
