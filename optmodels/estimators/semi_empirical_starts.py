"""Starts and guards of a likelihood that is tied to moments."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pyomo.core as pyo
from numpy.random import Generator

from optmodels.base.errors import ConvergenceError, SolveError
from optmodels.engine.formulation import Estimator, Guard, Preparation, Solved, Starts
from optmodels.engine.instance import optimise
from optmodels.equations.joint import ConstrainedDensity
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import Parameters, read_values, write_values
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.semi_empirical import ConstrainedLikelihood
from optmodels.estimators.tilting import SAME_WEIGHT, Tilt, invalid_weights
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.solver import Solver


class JointStarts(Starts):
    """Starts from uniform weights, and falls back on a penalised likelihood."""

    program: ConstrainedLikelihood

    @property
    def joint(self) -> ConstrainedDensity:
        return self.program.joint

    def random(
        self, theta: Floats, restrictions: Restrictions, count: int, rng: Generator
    ) -> Sequence[Floats]:
        scale = np.maximum(np.abs(theta), self.program.parameter_scale(theta)) / 2
        points = theta + scale * rng.standard_normal((count, len(theta)))
        return [self.joint.density.within(point) for point in points]

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        yield penalised_start(self.joint, theta, restrictions)
        for point in super().fallbacks(theta, restrictions):
            yield penalised_start(self.joint, point, restrictions)

    def initialise(self, model: PyomoModel) -> None:
        program, shorthands = self.program, self.joint.shorthands
        if shorthands:
            values = Parameters(zip(model.theta, read_values(model.theta).tolist(), strict=True))
            write_values(model.term, np.array(list(shorthands.of_theta(values).values())))
        if program.tilts:
            write_values(model.weight, np.full(program.count, 1 / program.count))

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        if not self.program.at(model).finite:
            raise ConvergenceError("The density or a moment is not finite at this starting point.")
        self.initialise(model)
        # At uniform weights the moments' multipliers are zero, and that of the simplex is n.
        multiplier = np.array([float(self.program.count)])
        return Preparation([([model.simplex], multiplier)] if self.program.tilts else None)


class JointGuard(Guard):
    """Refuses weights on the edge of the convex hull, and parameters that mean nothing."""

    program: ConstrainedLikelihood

    @property
    def joint(self) -> ConstrainedDensity:
        return self.program.joint

    def verify(self, solved: Solved) -> None:
        program = self.program
        if self.joint.require_meaning:
            self.joint.require_meaning(read_values(solved.model.theta))
        if solved.binding.invalidating_edits or not program.tilts:
            return
        at, tilt = program.at(solved.model).moments, program.read_tilt(solved)
        implied = Tilt.of(at, Divergence(-1, program.count), tilt.multipliers)
        if not np.allclose(tilt.scaled_weights, implied.scaled_weights, rtol=SAME_WEIGHT, atol=0):
            raise invalid_weights("", solved)


class Penalised(ConstrainedLikelihood):
    """A small program that only ever gives starting values. It needs no convex hull.

    ::

        maximise    sum_i log f(row_i; theta) - |W sum_i psi(row_i; theta)|^2 / 2

    W whitens the moments `near` the solution.
    """

    title = "penalised likelihood"

    def __init__(self, joint: ConstrainedDensity, near: Floats) -> None:
        super().__init__(joint)
        self.near = near

    def state(self) -> PyomoModel:
        rows, theta, loglik = self.likelihood()
        model, sums = rows.model, self.moment_sums(rows, theta, lambda row: 1 / self.count)
        at, relations = self.joint.at(self.near), {}
        totals = dict(zip(model.moments, at.moments.total, strict=True))
        model.gap = pyo.Var(model.moments)
        for names, whitener in at.block_whiteners():
            root, gaps = np.linalg.inv(whitener) / self.count, whitener @ [totals[j] for j in names]
            for name, line, gap in zip(names, root.tolist(), gaps.tolist(), strict=True):
                shares = zip(line, names, strict=True)
                relations[name] = sums[name] == sum(a * model.gap[j] for a, j in shares if a)
                model.gap[name].set_value(gap)
        model.moment = pyo.Constraint(model.moments, rule=relations)
        penalty = sum(gap**2 for gap in model.gap.values()) / 2
        model.objective = pyo.Objective(expr=loglik - penalty, sense=pyo.maximize)
        return model


def penalised_start(joint: ConstrainedDensity, theta: Floats, restrictions: Restrictions) -> Floats:
    """Move `theta` towards the estimate, as far as that works. The second round renews W."""
    with suppress(SolveError):
        for _ in range(2):
            if joint.at(theta).finite:
                program = Penalised(joint, theta)
                estimator = Estimator(program, theta, JointStarts(program), JointGuard(program))
                theta = optimise(estimator, restrictions, fall_back=False, for_start=True).theta
    return theta
