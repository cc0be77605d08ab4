"""The continuously updated distance, whose minimum under a null is the S statistic."""

from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo

from optmodels.base.errors import SolveError
from optmodels.engine.formulation import Estimator, Guard, Preparation, Solved, Starts
from optmodels.engine.instance import optimise
from optmodels.equations.distance import DistanceConditions
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import write_values
from optmodels.estimators.distance import OptimalDistance
from optmodels.numerics.linalg import left_inverse, lengths, standard_errors, triangular_root
from optmodels_solvers.arrays import Flags, Floats, PyomoModel
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solver import Solver

# The share of an error in pi over which its effect on g is taken. That is exact up to quadratics,
# and otherwise misplaces the minimum only by enough to change S in its eighth digit.
_SHARE = 0.01
# A grid over the whole line, in standard errors.
_REACHES = (0.0, -1e3, -1e2, *3 * np.tan(np.pi * np.linspace(-15, 15, 16) / 32), 1e2, 1e3)
_STEPS, _RESTARTS = 50, 3  # a solve that takes more steps is running off
_RUN_OFF = 30  # standard errors


class ContinuousDistance(OptimalDistance):
    """The minimum of ``g' inv(Psi) g``, with Psi at theta too. With ``L L' = Omega``:

    ::

        minimise    sum_k whitened[k]^2                     over theta, error and whitened
        subject to  g_j(theta, pi) = D_j(theta) error       for each restriction j
                    error = L whitened

    It finds the least error in pi that would account for g.
    """  # noqa: D400

    def __init__(self, conditions: DistanceConditions, start: Floats) -> None:
        super().__init__(conditions, start, "continuously updated distance")
        nearby = conditions.at(start + self.parameter_scale(start) / 100)
        read = (conditions.at(start).sensitivity != 0) | (nearby.sensitivity != 0)
        self.read = read.any(axis=0) & (np.diag(conditions.cov) > 0)
        self.root = triangular_root(conditions.root[:, self.read]).T

    def state(self) -> PyomoModel:
        conditions = self.conditions
        model = conditions.new_model(self.title)
        model.estimates = pyo.Set(initialize=np.array([*conditions.pi])[self.read].tolist())
        model.error = pyo.Var(model.estimates, initialize=0.0)
        model.whitened = pyo.Var(model.estimates, initialize=0.0)
        whitened = list(model.whitened.values())
        model.objective = pyo.Objective(expr=sum(e**2 for e in whitened))
        mixes = {
            name: model.error[name] == sum(a * e for a, e in zip(line, whitened, strict=True) if a)
            for name, line in zip(model.estimates, self.root.tolist(), strict=True)
        }
        model.mix = pyo.Constraint(model.estimates, rule=mixes)
        g = conditions.expressions(model)
        above, below = (
            conditions.expressions(model, {name: share * e for name, e in model.error.items()})
            for share in (_SHARE, -_SHARE)
        )
        relations = {j: g[j] - (above[j] - below[j]) / (2 * _SHARE) == 0 for j in g}
        model.distance = pyo.Constraint(model.restrictions, rule=relations)
        return model

    def scaling(self, model: PyomoModel) -> Scaling:
        if not (at := self.at(model)).finite or at.singularity is not None:
            return Scaling()
        errors = standard_errors(self.conditions.cov)[self.read]
        return Scaling(
            units=[(model.error, errors)],
            roots=[(model.theta, at.slope)],
            whiteners=[
                (model.distance, at.efficient_weight.root),
                (model.mix, np.diag(1 / errors)),
            ],
            objective=0.5,
        )


@dataclass(eq=False)
class _ErrorStarts(Starts):
    program: ContinuousDistance

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        self.initialise(model)
        return Preparation(patience=_STEPS)

    def initialise(self, model: PyomoModel) -> None:
        """Set the least error that accounts for g. With M whitening g, and ``L L' = Omega``::

        E        = M D L        of shape (m, p), with orthonormal rows
        whitened = E' M g,      error = L whitened
        """  # noqa: D400
        distance, at = self.program, self.program.at(model)
        whitener = at.efficient_weight.root
        effects = whitener @ at.sensitivity[:, distance.read] @ distance.root
        write_values(model.whitened, whitened := effects.T @ (whitener @ at.total))
        write_values(model.error, distance.root @ whitened)


def in_weight(conditions: DistanceConditions, theta: Floats) -> Flags:
    """Mark the parameters that Psi depends on."""
    combination = np.random.default_rng(0).uniform(1, 2, len(conditions.names))
    cross = conditions.curvature(theta, combination)[: len(theta), len(theta) :]
    return np.asarray(cross.any(axis=1))


def least_distance(
    conditions: DistanceConditions, feasible: Solved, restrictions: Restrictions
) -> Solved:
    """Solve the program, which is not convex, by IPOPT, given a point that meets the restrictions.

    In a weakly identified parameter of Psi, the criterion tends to one level at both ends of the
    line. So the solve begins at the best point of a grid over all of it, and one that runs off is
    taken up again from the other end.
    """
    theta, free = feasible.theta, np.abs(feasible.binding.jacobian).sum(axis=0) == 0
    scanned, errors = free & in_weight(conditions, theta), np.zeros(len(theta))
    if scanned.any():
        errors[free] = lengths(left_inverse(conditions.at(theta).slope[:, free]).T)

    def profiled(point: Floats) -> tuple[float, Floats]:
        at, rest = conditions.at(point), free & ~scanned
        if rest.any() and np.isfinite(at.distance):
            point[rest] -= left_inverse(at.slope[:, rest]) @ at.efficient_weight.root @ at.total
        return conditions.at(point).distance, point

    def solved(start: Floats) -> Solved:
        distance = ContinuousDistance(conditions, start)
        estimator = Estimator(distance, start, _ErrorStarts(distance), Guard(distance))
        return optimise(estimator, restrictions, fall_back=False)

    best = conditions.at(theta).distance, theta
    for step in np.diag(errors)[np.tile(np.flatnonzero(scanned), min(scanned.sum(), 2))]:
        points = [profiled(best[1] + reach * step) for reach in _REACHES]
        best = min(best, *points, key=lambda pair: pair[0])
    start = best[1]
    for _ in range(_RESTARTS):
        try:
            return solved(start)
        except SolveError as error:
            gone = scanned * (np.asarray(error.last_iterate) - theta)
            reach = np.abs(gone) / np.where(scanned, errors, 1.0)
            far = reach > max(reach.max() / _RUN_OFF, _RUN_OFF)
            start = theta + gone * np.where(far, -_RUN_OFF / max(reach.max(), _RUN_OFF), 1.0)
            start = profiled(start)[1]
    return solved(start)
