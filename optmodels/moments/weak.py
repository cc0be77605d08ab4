"""Tests that keep their size however weak the instruments: Stock and Wright's S, Kleibergen's K."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from optmodels.core.problem import Optimum, Problem
from optmodels.engine.formulation import Settings
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.wald import new_restrictions
from optmodels.equations.restrictions import Restrictions
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.gel import DualGEL, PrimalGEL
from optmodels.numerics.errors import SolveError, SpecificationError
from optmodels.numerics.linalg import lengths, null_space, rank_of
from optmodels_solvers.arrays import Floats
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.estimators.moment_methods import MomentModel
    from optmodels.moments.result import MomentResult


# Far from the truth the continuously updated objective sinks to a plateau as the free parameters
# run off. A solve that takes more steps than this, or goes more standard errors, is doing so.
_MAX_STEPS = 30
_MAX_DRIFT = 10


@dataclass(frozen=True)
class NullEstimate:
    """The parameters under a null, with a note if they are not those of CUE."""

    optimum: Optimum
    note: str = ""


def estimate_under(fit: MomentResult, null: Any, start: Floats) -> NullEstimate:
    """Estimate what the null leaves free: by CUE from two-step GMM, or else by that alone."""
    source, edits = fit._source, fit._problem._edits()
    if not edits.replayable:
        raise SpecificationError("The edits to this problem cannot be carried to another one.")
    own, solver = edits.restrictions, fit._problem._settings.solver
    added = Restrictions.parse(null, fit._names).relations
    relations = {**own.relations, **{f"null: {label}": each for label, each in added.items()}}
    settings = Settings(replace(own, relations=relations), start, solver)
    first = Problem(source._first_step(settings), settings)._optimise(solver)
    if rank_of(first.binding.equalities) == len(start):
        return NullEstimate(first)
    second = source._second_step(first.theta, source._efficient_weight(first.theta), None)
    gmm = Problem(second, settings)._optimise(solver)
    if source._kernel is None and (cue := _nearby_cue(source, gmm.theta, settings)):
        return NullEstimate(cue)
    return NullEstimate(gmm, "The free parameters are estimated by two-step GMM.")


def _nearby_cue(source: MomentModel, start: Floats, settings: Settings) -> Optimum | None:
    form = DualGEL if source._sample.clusters is None else PrimalGEL
    problem = Problem(form(source, start, Divergence(1, len(source._sample.units))), settings)
    try:
        cue = problem._optimise(Solver(max_iter=_MAX_STEPS), fall_back=False)
    except SolveError:
        return None
    drift = np.linalg.norm(source._at(start).slope @ (cue.theta - start))
    return cue if drift < _MAX_DRIFT else None


def statistic_at(
    fit: MomentResult, estimate: NullEstimate, name: str, *, centred: bool
) -> HypothesisTest:
    """Return S or K at the estimate under a null."""
    binding = estimate.optimum.binding
    if binding.inequalities:
        return HypothesisTest.withheld(f"Under the null, {binding.inequalities[0]} binds.")
    at = fit._source._at(estimate.optimum.theta)
    at = at.centred() if centred else at
    fit._source._require_invertible(at)
    # The Jacobian less its regression on the moments, which leaves the two independent.
    gap = at.whitener @ at.total
    shares = at.spread(at.deviations @ (at.whitener.T @ gap))
    slope = at.whitener @ at.weighted_jacobian(1 - shares + centred * shares.mean())

    def part_along(held: Floats) -> tuple[float, int]:
        basis = np.linalg.qr(slope @ null_space(held, lengths(slope)))[0]
        return float(np.sum((gap @ basis) ** 2)), basis.shape[1]

    whole, df = (gap @ gap, len(gap)) if name == "S" else part_along(fit._binding.equalities)
    nuisance, free = part_along(binding.equalities)  # which is zero at CUE
    return HypothesisTest.chi_square(float(whole - nuisance), df - free, estimate.note)


def weak_test(fit: MomentResult, constraints: Any, name: str, *, centred: bool) -> HypothesisTest:
    """Test equality constraints; see `MomentResult.s_test` and `MomentResult.k_test`."""
    null = Restrictions.parse(constraints, fit._names)
    _, jacobian = null.linearised(fit._theta, f"The {name} test")
    if fit._withheld:
        return HypothesisTest.withheld(fit._withheld)
    new_restrictions(fit, jacobian, list(null.relations))
    return statistic_at(fit, estimate_under(fit, null, fit._theta), name, centred=centred)
