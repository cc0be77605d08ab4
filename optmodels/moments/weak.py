"""Tests and sets that hold however weak the instruments: Stock and Wright's S, Kleibergen's K."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from optmodels.engine.fit import Fit, Settings
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.instance import Optimum, optimise
from optmodels.equations.restrictions import Restrictions, read_targets
from optmodels.estimators.gel_starts import plain_gel
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.inference.profile import FAR
from optmodels.numerics.arguments import require_choice, require_level
from optmodels.numerics.errors import (
    ConvergenceError,
    IdentificationError,
    SolveError,
    SpecificationError,
    warn,
)
from optmodels.numerics.linalg import lengths, null_space, rank_of
from optmodels_solvers.arrays import Floats
from optmodels_solvers.solver import Solver

# Far from the truth the continuously updated objective sinks to a plateau as the free parameters
# run off. A solve that takes more steps than this, or goes more standard errors, is doing so.
_MAX_STEPS = 30
_MAX_DRIFT = 10
_TESTS = ("S", "K")
_POINTS = 16  # on each side of the estimate
_SCALE = 3  # half the points lie within this many standard errors
# The precision in angle of a dip, which is only looked into, and of an end.
_DIP, _END = 1e-4, 1e-10


@dataclass(frozen=True)
class NullEstimate:
    """The parameters under a null, with a note if they are not those of CUE."""

    optimum: Optimum
    note: str = ""


def estimate_under(fit: Fit, null: Any, start: Floats) -> NullEstimate:
    """Estimate what the null leaves free: by CUE from two-step GMM, or else by that alone."""
    model, solver = fit.specified(MomentSpecification), fit.settings.solver
    own = fit.restrictions("The edits to this problem cannot be carried to another one.")
    added = Restrictions.parse(null, model.parameters).relations
    relations = {**own.relations, **{f"null: {label}": each for label, each in added.items()}}
    both = replace(own, relations=relations)
    first = optimise(model.first_step(Settings(both, start, solver)).estimator, both, solver)
    if rank_of(first.binding.equalities) == len(start):
        return NullEstimate(first)
    gmm = optimise(model.second_step(first.theta), both, solver)
    if model.sample.dependence.independent and (cue := _nearby_cue(model, gmm.theta, both)):
        return NullEstimate(cue)
    return NullEstimate(gmm, "The free parameters are estimated by two-step GMM.")


def _nearby_cue(
    model: MomentSpecification, start: Floats, restrictions: Restrictions
) -> Optimum | None:
    estimator = plain_gel("primal" if model.sample.clustered else "dual", 1, start, model.search)
    try:
        cue = optimise(estimator, restrictions, Solver(max_iter=_MAX_STEPS), fall_back=False)
    except SolveError:
        return None
    drift = np.linalg.norm(model.conditions.at(start).slope @ (cue.theta - start))
    return cue if drift < _MAX_DRIFT else None


def statistic_at(fit: Fit, estimate: NullEstimate, name: str, *, centred: bool) -> HypothesisTest:
    """Return S or K at the estimate under a null."""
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
    return HypothesisTest.chi_square(float(whole - nuisance), df - free, estimate.note)


def weak_test(fit: Fit, constraints: Any, name: str, *, centred: bool) -> HypothesisTest:
    """Test equality constraints; see `MomentResult.s_test` and `MomentResult.k_test`."""
    if not (null := fit.estimates.null(constraints, f"The {name} test")):
        return HypothesisTest.withheld(fit.estimates.no_ratio)
    estimate = estimate_under(fit, null.restrictions, fit.theta)
    return statistic_at(fit, estimate, name, centred=centred)


class _Line:
    """A test of one parameter at ``estimate + scale * tan(angle)``, which reaches every value."""

    def __init__(self, fit: Fit, name: str, test: str, level: float, centred: bool) -> None:
        self._fit, self._name, self._test = fit, name, test
        self._level, self._centred = level, centred
        self._centre, self._scale = (
            float(fit.estimates.params[name]),
            _SCALE * float(fit.estimates.std_errors[name]),
        )
        self._solved: dict[float, Floats] = {}
        self.excesses: dict[float, float] = {}

    def value(self, angle: float) -> float:
        return self._centre + self._scale * math.tan(angle)

    def excess(self, angle: float) -> float:
        """Return the statistic less its critical value."""
        if angle not in self.excesses:
            near = min(self._solved, key=lambda seen: abs(seen - angle), default=None)
            start = self._fit.theta if near is None else self._solved[near]
            value = self.value(angle)
            estimate = estimate_under(self._fit, lambda theta: theta[self._name] == value, start)
            test = statistic_at(self._fit, estimate, self._test, centred=self._centred)
            if not test.df:
                raise SpecificationError(f"There is no {self._test} set. {test.note}")
            self._solved[angle] = estimate.optimum.theta
            self.excesses[angle] = test.statistic - special.chdtri(test.df, 1 - self._level)
        return self.excesses[angle]

    def scan(self, side: int) -> None:
        """Walk from the estimate towards infinity, for as long as the model can be solved."""
        angles = side * np.linspace(0, math.atan(FAR / _SCALE), _POINTS + 1)
        for last, angle in itertools.pairwise(angles.tolist()):
            rejected = self.excess(last) > 0
            try:
                self.excess(angle)
            except (SolveError, IdentificationError) as error:
                where = f"The {self._test} set of {self._name!r} was searched for only as far as "
                where += f"{self.value(last):.6g}"
                if not rejected:
                    raise ConvergenceError(f"{where}, which is still in it. {error}") from error
                warn(f"{where}: beyond that the model could not be solved.")
                return

    def refine(self) -> None:
        """Look into each dip and peak of the scan, which could hide a piece or a gap."""
        from scipy import optimize

        seen = sorted(self.excesses.items())
        for (left, a), (_, b), (right, c) in zip(seen, seen[1:], seen[2:], strict=False):
            if abs(b) < min(abs(a), abs(c)) and a * b > 0 and b * c > 0:
                optimize.minimize_scalar(
                    lambda angle, sign: sign * self.excess(angle),
                    args=(np.sign(b),),
                    bounds=(left, right),
                    options={"xatol": _DIP},
                )

    def ends(self) -> list[float]:
        """Return the ends of the pieces, in order."""
        from scipy import optimize

        seen = sorted(self.excesses.items())
        crossings = [
            self.value(optimize.brentq(self.excess, left, right, xtol=_END))
            for (left, a), (right, b) in itertools.pairwise(seen)
            if (a > 0) != (b > 0)
        ]
        return [-math.inf] * int(seen[0][1] <= 0) + crossings + [math.inf] * int(seen[-1][1] <= 0)


def weak_set(fit: Fit, name: str, level: float, test: str, *, centred: bool) -> pd.DataFrame:
    """Invert the S or the K test; see `MomentResult.conf_set`."""
    require_level(level)
    require_choice("method", test, _TESTS)
    if not isinstance(name, str):
        raise SpecificationError(f"conf_set takes the name of one parameter, not {name!r}.")
    read_targets(fit.estimates.names, name)
    if fit.estimates.no_ratio or not fit.estimates.std_errors[name] > 0:
        raise SpecificationError(
            fit.estimates.no_ratio or f"The fit's constraints hold {name!r} in place."
        )
    line = _Line(fit, name, test, level, centred)
    line.scan(-1)
    line.scan(1)
    line.refine()
    pieces = np.reshape(line.ends(), (-1, 2))
    return pd.DataFrame(pieces, columns=["lower", "upper"]).rename_axis("piece")
