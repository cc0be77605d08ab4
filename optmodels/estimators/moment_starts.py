"""Starts and guards of GMM, and the parts of them that GEL shares."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from optmodels.base.errors import (
    ConvergenceError,
    IdentificationWarning,
    SpecificationError,
    listing,
)
from optmodels.engine.edits import Edits
from optmodels.engine.fit import Remarks
from optmodels.engine.formulation import Estimator, Guard, Preparation, Solved, Starts, Variance
from optmodels.engine.newton import Expands, Expansion, is_unsteered
from optmodels.equations.conditions import Conditions
from optmodels.equations.recycling import in_a_draw
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import read_values, variable_limits, write_values
from optmodels.estimators.gmm import GMM
from optmodels.estimators.moment_model import MomentModel
from optmodels.estimators.moment_program import MomentProgram
from optmodels.estimators.squares import require_settled, unit_is_coarse, unit_of
from optmodels.estimators.valleys import lower_valleys
from optmodels.numerics.linalg import lengths
from optmodels.numerics.sandwich import moment_bread
from optmodels.numerics.tolerances import SAME_CRITERION
from optmodels_solvers.arrays import Flags, Floats, PyomoModel
from optmodels_solvers.solver import Solver

MANY_ROWS = 500  # from which the solver's iterations on all the weights are worth avoiding
_INFLATED = 100  # the rise in the moments' variance that shows CUE to have run off


def finish_by_newton(conditions: Conditions, solver: Solver) -> bool:
    """Tell whether to finish a descent, so that the solver need only confirm its end.

    That pays in large samples and in draws, but not where the user steers or watches the solver.
    """
    return is_unsteered(solver) and (len(conditions.sample) >= MANY_ROWS or in_a_draw())


def active_moments(model: PyomoModel) -> Flags:
    """Mark the moments whose constraint has been neither deactivated nor deleted."""
    return np.array([name in model.moment and model.moment[name].active for name in model.moments])


@dataclass(eq=False)
class MomentStarts(Starts):
    """Falls back on descents from the model's own start, and from points near the failed one."""

    program: MomentProgram
    specification: MomentModel

    @property
    def conditions(self) -> Conditions:
        return self.program.conditions

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        if self.conditions.linear:
            return
        nearby = [(theta + point) / 2 for point in super().fallbacks(theta, restrictions)]
        for point in (self.specification.start(), *nearby):
            if self.conditions.at(point).finite:
                yield self.specification.preliminary(point)

    def lower_valleys(self, restricted: Solved) -> list[Floats]:
        scale = self.program.parameter_scale(restricted.theta)
        return lower_valleys(self.specification, restricted, scale)


class GMMStarts(MomentStarts, Expands):
    """Descends before the solver does, unless relations tie the parameters."""

    program: GMM

    @property
    def single_peaked(self) -> bool:
        return self.conditions.linear

    def expansion(self, theta: Floats) -> Expansion | None:
        """Expand ``|R g|^2 / n``, for the moments' total g and the weight's root R."""
        at, root, n = self.conditions.at(theta), self.program.weight.root, self.program.count
        if not at.finite:
            return None
        gap, slope = root @ at.total, root @ at.jacobian
        hessian = slope.T @ slope
        if not self.conditions.linear:
            hessian += at.weighted_hessian(gap @ root, np.ones(n))

        def units() -> tuple[Floats, float]:
            unit = unit_of(root @ np.linalg.inv(at.whitener))
            return slope / unit, n / (2 * unit**2)

        value = float(gap @ gap) / n
        return Expansion(value, 2 * gap @ slope / n, 2 * hessian / n, value, value, units)

    def initialise(self, model: PyomoModel) -> None:
        if (at := self.program.at(model)).finite:
            write_values(model.whitened, self.program.weight.root @ at.total / self.program.count)

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        if not (at := self.program.at(model)).finite:
            raise ConvergenceError("The moments are not finite at this starting point.")
        if (
            self.conditions.linear
            and not restrictions
            and finish_by_newton(self.conditions, solver)
        ):
            write_values(model.theta, self.specification.descend(at.theta, self.program.weight))
            self.initialise(model)
            # With these too, the solver has no matrix to factorise.
            multipliers = (
                2 * self.program.count * read_values(model.whitened) @ self.program.weight.root
            )
            return Preparation([(model.moment, multipliers)])
        if not (restrictions.relations or self.conditions.linear):
            limits = variable_limits(model.theta)
            theta = self.specification.descend(at.theta, self.program.weight, *limits)
            if len(at.total) == len(theta) and not (restrictions or self._is_root(theta)):
                # A root is the estimate under any weight, and one free of units finds it best.
                other = self.specification.descend(
                    at.theta, self.conditions.diagonal_weight(at.theta)
                )
                theta = other if self._is_root(other) else theta
            write_values(model.theta, theta)
        return super().improve(model, restrictions, solver)

    def _is_root(self, theta: Floats) -> bool:
        return self.conditions.at(theta).j_statistic < SAME_CRITERION


@dataclass(eq=False)
class MomentGuard(Guard):
    """Refuses parameters that the moments do not depend on."""

    program: MomentProgram
    specification: MomentModel

    @property
    def conditions(self) -> Conditions:
        return self.program.conditions

    def check(self, theta: Floats, edits: Edits) -> None:
        flatness, mix = self.conditions.flatness, self.conditions.mix
        kept = active_moments(edits.model)
        if mix is not None and (mixed := mix[kept].any(axis=0) & ~kept).any():
            raise SpecificationError(
                f"The moment {listing(compress(self.conditions.names, mixed))} cannot be dropped "
                "here: later ones were orthogonalised against it, as they are nearly collinear. "
                "Leave it out of the model, or centre the columns."
            )
        if edits.restrictions or not edits.replayable or not flatness(theta):
            return
        # A flat direction at one point can be an accident, but not at two others as well.
        draw = np.random.default_rng(0).standard_normal(len(theta))
        nudged = theta + 0.1 * self.program.parameter_scale(theta) * draw
        if (error := flatness(nudged)) and flatness(self.specification.start()):
            raise error


def inflated_variance(
    conditions: Conditions, start: Floats, solved: Solved, variance: Variance
) -> Remarks:
    """Warn if CUE has lowered its criterion by inflating the moments' variance."""
    if len(solved.binding.jacobian):
        return Remarks()
    at, begun = conditions.at(solved.theta), conditions.at(start)
    inflation = np.linalg.norm(begun.whitener[: begun.rank] @ at.root.T, 2) ** 2
    if inflation < _INFLATED or begun.j_statistic > len(begun.units) / 2:
        return Remarks()
    warning = IdentificationWarning(
        f"The estimate has run off to where the moments' variance is {inflation:.0f} times "
        "that at the start, which can make this criterion small however poor the fit. The "
        "model may be weakly identified or misspecified; compare 'el' and 'twostep'."
    )
    return Remarks(warnings=[warning])


class GMMGuard(MomentGuard):
    """Measures the point in standard errors, where the certificate's units were far larger."""

    program: GMM

    def verify(self, solved: Solved) -> None:
        at, root = self.conditions.at(solved.theta), self.program.weight.root
        binding = solved.binding
        noise = root @ np.linalg.inv(at.whitener)[:, : at.rank]
        if binding.invalidating_edits or not at.rank or not unit_is_coarse(noise):
            return
        free = at.free_directions(binding.jacobian, self.conditions.parameters)
        step = moment_bread(at.jacobian, root, free) @ at.total
        errors = lengths((binding.jacobian @ at.unit_steps()).T)
        distance = float(np.linalg.norm(at.slope[: at.rank] @ step))
        require_settled(solved, distance, errors, "moments", "use a weight free of units")


def gmm_estimator(
    gmm: GMM, start: Floats, specification: MomentModel, starts: type[GMMStarts] = GMMStarts
) -> Estimator:
    """Give a GMM program its starts and its guard."""
    return Estimator(gmm, start, starts(gmm, specification), GMMGuard(gmm, specification))
