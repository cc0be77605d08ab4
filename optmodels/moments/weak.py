"""Tests that keep their size however weak the instruments: Stock and Wright's S, Kleibergen's K."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from optmodels.core.errors import SpecificationError
from optmodels.core.formulation import Settings
from optmodels.core.linalg import lengths, null_space, rank_of
from optmodels.core.problem import Optimum, Problem
from optmodels.core.restrictions import Restrictions
from optmodels.inference.hypothesis import HypothesisTest
from optmodels.inference.wald import new_restrictions
from optmodels.moments.divergence import Divergence
from optmodels.moments.efficient import iterate
from optmodels.moments.gel import DualGEL, PrimalGEL
from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.moments.result import MomentResult


def estimate_under(fit: MomentResult, null: Any, start: Floats) -> Optimum:
    """Estimate what the null leaves free: by CUE, or for a time series by iterated GMM."""
    source, edits = fit._source, fit._problem._edits()
    if not edits.replayable:
        raise SpecificationError("The edits to this problem cannot be carried to another one.")
    own = edits.restrictions
    added = Restrictions.parse(null, fit._names).relations
    relations = {**own.relations, **{f"null: {label}": each for label, each in added.items()}}
    settings = Settings(replace(own, relations=relations), solver=fit._problem._settings.solver)
    if source._kernel is not None:
        return Problem(iterate(source, start, settings), settings)._optimise(settings.solver)
    source._require_invertible(source._at(start))
    form = DualGEL if source._sample.clusters is None else PrimalGEL
    formulation = form(source, start, Divergence(1, len(source._sample.units)))
    return Problem(formulation, settings)._optimise(settings.solver)


def statistic_at(
    fit: MomentResult, optimum: Optimum, name: str, tested: int, *, centred: bool
) -> HypothesisTest:
    """Return S or K at the estimate under a null of `tested` restrictions."""
    if optimum.binding.inequalities:
        return HypothesisTest.withheld(f"Under the null, {optimum.binding.inequalities[0]} binds.")
    at = fit._source._at(optimum.theta)
    at = at.centred() if centred else at
    fit._source._require_invertible(at)
    if name == "S":
        left_free = len(at.theta) - rank_of(optimum.binding.jacobian)
        return HypothesisTest.chi_square(at.j_statistic, len(at.total) - left_free)
    # The Jacobian less its regression on the moments, which leaves the two independent.
    gap = at.whitener @ at.total
    shares = at.spread(at.deviations @ (at.whitener.T @ gap))
    slope = at.whitener @ at.weighted_jacobian(1 - shares + centred * shares.mean())
    slope = slope @ null_space(fit._binding.equalities, lengths(slope))
    basis = np.linalg.qr(slope)[0]
    return HypothesisTest.chi_square(float(np.sum((gap @ basis) ** 2)), tested)


def weak_test(fit: MomentResult, constraints: Any, name: str, *, centred: bool) -> HypothesisTest:
    """Test equality constraints; see `MomentResult.s_test` and `MomentResult.k_test`."""
    null = Restrictions.parse(constraints, fit._names)
    _, jacobian = null.linearised(fit._theta, f"The {name} test")
    if fit._withheld:
        return HypothesisTest.withheld(fit._withheld)
    new_restrictions(fit, jacobian, list(null.relations))
    equalities = fit._binding.equalities
    tested = rank_of(np.vstack([equalities, jacobian])) - rank_of(equalities)
    optimum = estimate_under(fit, null, fit._theta)
    return statistic_at(fit, optimum, name, tested, centred=centred)
