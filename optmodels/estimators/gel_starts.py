"""Starts and guards of GEL.

GEL starts near the two-step estimate. From 500 rows on, and in a bootstrap, Newton's method first
solves the dual, so that the solver often only confirms its end. If a solve fails, ET, CUE and other
starting values are tried as starts before an error is raised.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import compress

import numpy as np
from numpy.random import Generator

from optmodels.base.errors import (
    ConvergenceError,
    ConvexHullError,
    SolveError,
    SpecificationError,
    listing,
)
from optmodels.engine.edits import Edits
from optmodels.engine.formulation import Estimator, Preparation, Solved
from optmodels.engine.instance import optimise
from optmodels.equations.conditions import Conditions
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import read_values, variable_limits, write_values
from optmodels.estimators.gel import DualGEL, PrimalGEL
from optmodels.estimators.gmm import GMM
from optmodels.estimators.moment_model import MomentModel
from optmodels.estimators.moment_program import GEL
from optmodels.estimators.moment_starts import (
    MANY_ROWS,
    MomentGuard,
    MomentStarts,
    active_moments,
    finish_by_newton,
    gmm_estimator,
)
from optmodels.estimators.saddle import settle
from optmodels.estimators.tilting import (
    SAME_WEIGHT,
    Tilt,
    descend_tilted,
    find_tilt,
    inside_hull,
    invalid_weights,
    other_basin_starts,
)
from optmodels.numerics.linalg import rank_of
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.backends import ITERATIONS
from optmodels_solvers.solver import Solver

_POOR_START = 10.0  # the part of J at a start that a step in theta would remove
_PATIENCE_OUTSIDE = 100  # iterations, from a start outside the convex hull
_BALANCED = 1e-5  # in standard errors: ten times the certificate's tolerance
_OUTSIDE_HULL = (
    "No positive weights make the moments zero: zero is not inside the convex hull of the moments "
    "{where}. The data reject the model or its constraints; 'ael', 'cue' and 'twostep' need "
    "no hull."
)


def gel_estimator(gel: GEL, start: Floats, specification: MomentModel) -> Estimator:
    """Give a GEL program its starts and its guard."""
    return Estimator(gel, start, GELStarts(gel, specification), GELGuard(gel, specification))


def gel_program(conditions: Conditions, form: str, power: float, start: Floats) -> GEL:
    """Return the primal or the dual program."""
    return PrimalGEL(conditions, power) if form == "primal" else DualGEL(conditions, power, start)


def has_cheaper_dual(gel: GEL) -> bool:
    """Tell whether a primal program is so large that its dual is much the cheaper to solve."""
    return (
        gel.form == "primal"
        and len(gel.conditions.sample) >= MANY_ROWS
        and gel.equilibrium is None
        and gel.combined_rows is gel.conditions
    )


def _restricted_gmm(
    specification: MomentModel, theta: Floats, restrictions: Restrictions
) -> Solved:
    """Solve the small program that finds the best start among the restricted parameters."""
    gmm = GMM(
        specification.conditions,
        specification.conditions.efficient_weight(theta),
        "GMM for a start",
    )
    return optimise(gmm_estimator(gmm, theta, specification), restrictions, for_start=True)


def _outside_hull(gel: GEL, theta: Floats) -> bool:
    return not (gel.divergence.signed or inside_hull(gel.combined_rows.at(theta)))


class GELStarts(MomentStarts):
    """Starts from weights that balance the moments."""

    program: GEL

    def usual(self, theta: Floats, restrictions: Restrictions, rng: Generator) -> Sequence[Floats]:
        if not self.conditions.linear:  # far from its start, a nonlinear model may mean nothing
            return [theta]
        return [
            theta,
            *other_basin_starts(self.program.combined_rows.at, theta, self.program.divergence),
        ]

    def initialise(self, model: PyomoModel) -> None:
        self.program.write_tilt(model, None)

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        gel = self.program
        finishes = finish_by_newton(self.conditions, solver) and not restrictions.relations
        if finishes and not restrictions and (prepared := self._newton_to_optimum(model)):
            return prepared
        allowed = not restrictions.relations or restrictions.hold_in(model)
        # A start that is not allowed gives way to GMM's, from which the primal needs no help.
        if allowed and has_cheaper_dual(gel) and active_moments(model).all():
            with suppress(SolveError):  # the primal's own failure is the one to report
                return self._from_dual(model, restrictions, solver)
        if not gel.at(model).finite:
            raise ConvergenceError("The moments are not finite at this starting point.")
        tilt = None
        if allowed:
            tilt = self._tilt_nearby(model, restrictions)
        if tilt is None and restrictions:
            optimum = _restricted_gmm(self.specification, read_values(model.theta), restrictions)
            write_values(model.theta, optimum.theta)
            tilt, binding = self._tilt_nearby(model, restrictions), optimum.binding
            # With linear moments, a corner where inequalities bind is the closest point there is.
            holding = binding.jacobian if self.conditions.linear else binding.equalities
            pinned = rank_of(holding) == len(optimum.theta)
            if (
                tilt is None
                and pinned
                and Edits(model).replayable
                and _outside_hull(gel, optimum.theta)
            ):
                raise ConvexHullError(_OUTSIDE_HULL.format(where="at the constrained parameters"))
        if finishes and tilt is not None and (prepared := self._from_saddle(model, tilt)):
            return prepared
        patience = _PATIENCE_OUTSIDE if tilt is None else ITERATIONS
        return Preparation(gel.write_tilt(model, tilt), patience=patience)

    def _newton_to_optimum(self, model: PyomoModel) -> Preparation | None:
        """Go to the optimum with no other program, or else leave the model as it was."""
        theta = read_values(model.theta)
        if (prepared := self._from_saddle(model)) or not has_cheaper_dual(self.program):
            return prepared
        if self.program.at(model).finite and (tilt := self._tilt_nearby(model, Restrictions())):
            prepared = self._from_saddle(model, tilt)
        if prepared is None:
            write_values(model.theta, theta)
        return prepared

    def _from_saddle(self, model: PyomoModel, tilt: Tilt | None = None) -> Preparation | None:
        gel, theta, limits = self.program, read_values(model.theta), variable_limits(model.theta)
        if (found := settle(gel.combined_rows, theta, gel.divergence, limits, tilt)) is None:
            return None
        write_values(model.theta, found.theta)
        return Preparation(gel.write_tilt(model, found.tilt), found.steps)

    def _from_dual(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver
    ) -> Preparation:
        """Start at the dual's optimum: from far away, a large primal is slow or gets lost."""
        theta = read_values(model.theta)
        dual = DualGEL(self.conditions, self.program.divergence.power, theta)
        estimator = gel_estimator(dual, theta, self.specification)
        solved = optimise(estimator, restrictions, solver, for_start=True)
        write_values(model.theta, solved.theta)
        multipliers = self.program.write_tilt(model, dual.read_tilt(solved))
        return Preparation(multipliers, solved.report.iterations)

    def _tilt_nearby(self, model: PyomoModel, restrictions: Restrictions) -> Tilt | None:
        """Find weights that balance the moments, and move theta downhill unless it is tied."""
        gel, theta = self.program, read_values(model.theta)
        if restrictions.relations:
            return find_tilt(gel.at(model), gel.divergence)
        if not (restrictions or self.conditions.linear):
            theta = self._replace_poor_start(theta)
        limits = variable_limits(model.theta)
        theta, tilt = descend_tilted(gel.combined_rows.at, theta, gel.divergence, limits)
        write_values(model.theta, theta)
        return tilt

    def _replace_poor_start(self, theta: Floats) -> Floats:
        """Replace a start that fits very badly by the GMM estimate downhill from it.

        Far from the estimate the criterion has spurious optima, where a few rows hold the weight.
        """
        at = self.conditions.at(theta)
        explained = np.linalg.qr(at.slope)[0].T @ (at.whitener @ at.total)
        if explained @ explained <= _POOR_START:
            return theta
        return min(self.specification.preliminary(theta), theta, key=self._height)

    def _height(self, theta: Floats) -> float:
        at = self.program.combined_rows.at(theta)
        tilt = find_tilt(at, self.program.divergence)
        return np.inf if tilt is None else tilt.height(at, self.program.divergence)

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        if has_cheaper_dual(self.program) and not restrictions.relations:
            return  # the dual has been through them all, at less cost
        tried = []
        for point in self._other_starts(theta, restrictions):
            if not _outside_hull(self.program, point):
                tried.append(point)
                yield point
        # The solver can find its own way into the hull, and to the restrictions.
        for point in super().fallbacks(theta, restrictions):
            if not any(np.array_equal(point, each) for each in tried):
                yield point

    def _other_starts(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        # ET has no barrier at the edge of the hull and CUE no hull, so they reach more.
        rows = self.program.combined_rows
        for power in (p for p in (0, 1) if p > self.program.divergence.power):
            with suppress(SolveError):
                gel = gel_program(rows, self.program.form, power, theta)
                easier = gel_estimator(gel, theta, self.specification)
                yield optimise(easier, restrictions, fall_back=False, for_start=True).theta
        for point in super().fallbacks(theta, restrictions):
            with suppress(SolveError):
                yield (
                    _restricted_gmm(self.specification, point, restrictions).theta
                    if restrictions
                    else point
                )


class GELGuard(MomentGuard):
    """Refuses weights on the edge of the convex hull, which meet the conditions in the limit."""

    program: GEL

    def check(self, theta: Floats, edits: Edits) -> None:
        model = edits.model
        if self.program.form == "dual":
            dropped = compress(model.moments, ~active_moments(model))
            if loose := [name for name in dropped if not model.multiplier[name].fixed]:
                raise SpecificationError(
                    f"In the dual, the moment {listing(loose)} is still in the objective. To drop "
                    "it, also fix its multiplier at zero, or use form='primal'."
                )
        super().check(theta, edits)

    def verify(self, solved: Solved) -> None:
        if solved.binding.invalidating_edits:
            return
        gel, model = self.program, solved.model
        at, tilt = gel.at(model), gel.read_tilt(solved)
        fixed = sum(entry.fixed for entry in model.multiplier.values()) if gel.form == "dual" else 0
        if fixed and fixed > len(at.vanished_moments()):
            raise ConvergenceError(
                "A moment is zero in every row at the starting values but not at the solution, "
                "which the dual cannot follow. Use other starting values, or form='primal'.",
                solved.solution.report,
            )
        implied = Tilt.of(at, gel.divergence, tilt.multipliers).scaled_weights
        agree = np.allclose(tilt.scaled_weights, implied, rtol=SAME_WEIGHT, atol=SAME_WEIGHT)
        if not (agree and tilt.balances(at, gel.divergence, _BALANCED)):
            raise invalid_weights(", or 'cue', which needs no hull", solved)

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        if isinstance(error, ConvexHullError) or error.cut_short or not edits.replayable:
            return error
        if edits.restrictions:
            theta = _restricted_gmm(self.specification, theta, edits.restrictions).theta
        if not (self.conditions.at(theta).finite and _outside_hull(self.program, theta)):
            return error
        # A poor start says nothing of the data, so look where the moments fit best as well.
        if edits.restrictions:
            best = _restricted_gmm(self.specification, theta, edits.restrictions).theta
        else:
            best = self.specification.preliminary(theta)
        if _outside_hull(self.program, best):
            message = _OUTSIDE_HULL.format(where="at any parameters that the solver found")
            return ConvexHullError(message, error.report, error.last_iterate)
        return ConvergenceError(
            "The solver found no optimum from its start, where no positive weights make the "
            "moments zero. At a GMM estimate some do: give that as start=, or leave out start= "
            "and presolve=.",
            error.report,
            error.last_iterate,
        )
