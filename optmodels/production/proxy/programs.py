"""Stages that are solved in turn, as one program.

The earlier stages have as many equations as parameters. As constraints they therefore fix those
parameters, whatever the last stage does.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from optmodels.engine.formulation import (
    Adjoint,
    Constants,
    Covariance,
    Inference,
    Solved,
    Variance,
    too_few_units,
)
from optmodels.equations.conditions import Conditions
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.rows import Parameters, Row, RowModel, write_values
from optmodels.equations.weights import Weight
from optmodels.estimators.moment_program import MomentProgram
from optmodels.estimators.squares import one_step_test, state_squares, weight_adjoint
from optmodels.numerics.linalg import inverse_transpose, lengths, triangular_root
from optmodels.numerics.sandwich import moment_bread, sandwich
from optmodels.production.panel_moments import FIRST_YEAR
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.scaling import Scaling

_RIDGE = 1e-6  # gives a unit to a combination of moments that a perfect fit leaves without noise


class Root(MomentProgram):
    """Find theta subject to ``gbar_j(theta) = 0`` for every moment j.

    A subclass puts an objective in place of the constraints on the `last` moments. Those of
    `dummies` may have no noise, since a level with one row is fitted exactly.
    """

    has_local_minima = False  # as a matter of course, so that the lowest is the estimate

    def __init__(
        self, conditions: Conditions, title: str, dummies: Sequence[str], last: Sequence[str] = ()
    ) -> None:
        super().__init__(conditions)
        self._dummies = np.isin(conditions.names, dummies)
        self.title, self.last = title, list(last)
        self.held = ~np.isin(conditions.names, self.last)

    def state(self) -> PyomoModel:
        rows = self.conditions.row_model(self.title)
        sums = rows.totals(lambda row: self.conditions.weighted(row, rows.theta))
        means = {j: sums[j] / self.count for j in self.conditions.names}
        relations = {j: means[j] == 0 for j in means if j not in self.last}
        relations |= self.state_objective(rows, means)
        rows.model.moment = pyo.Constraint(list(relations), rule=relations)
        return rows.model

    def state_objective(
        self, rows: RowModel, means: dict[str, Expression]
    ) -> dict[str, Expression]:
        """Add the objective, and return any constraints that it needs."""
        rows.model.objective = pyo.Objective(expr=0.0)
        return {}

    def initialise(self, model: PyomoModel) -> None:
        """Set the variables other than theta."""

    def scaling(self, model: PyomoModel) -> Scaling:
        at = self.at(model)
        if not at.finite:
            return Scaling()
        # By rows, since there may be fewer clusters than moments.
        root = triangular_root(at.rows)
        root = triangular_root(
            np.vstack([root, np.diag(_RIDGE * lengths(root) + self._least_noise(at))])
        )
        stated = [self.conditions.names.index(j) for j in model.moment]
        whitener = inverse_transpose(triangular_root(root[:, stated]))
        own = self.objective_scaling(model, root[:, ~self.held])
        roots = [(model.theta, inverse_transpose(root) @ at.jacobian)]
        return replace(own, roots=roots, whiteners=[(model.moment, whitener * self.count)])

    def _least_noise(self, at: MomentsAt) -> Floats:
        """Return for the moment of each dummy the noise of one typical row, and else zero."""
        if not self._dummies.any():
            return np.zeros(len(self._dummies))
        typical = np.median(lengths(at.rows[:, ~self._dummies])) / np.sqrt(len(at.rows))
        return np.where(self._dummies, typical, 0.0)

    def objective_scaling(self, model: PyomoModel, noise: Floats) -> Scaling:
        """Scale the objective, given a root of the covariance of the `last` moments."""
        return Scaling()

    def covariances(self) -> dict[str, Covariance]:
        return {"robust": Covariance("sandwich of the equations of all stages", self.sandwich)}

    def last_bread(self, jacobian: Floats, free: Floats) -> Floats:
        """Return how the `last` moments move the estimate in its `free` directions."""
        return np.zeros((len(free), 0))

    def sandwich(self, at: MomentsAt, free: Floats) -> Variance:
        """Move theta so that the constraints keep holding, then along them to the optimum.

        G1 is the Jacobian of the moments g1 that are held, and G2 that of the `last`, g2. With N
        spanning the `free` directions that G1 leaves open, and B2 the `last_bread` in those::

            step    = -pinv(G1) g1                  the least move that restores g1 = 0
            d theta = step + B2 (g2 + G2 step)

        The bread has shape (k, m). It is the usual correction for stacked steps.
        """
        slope, last = at.jacobian[self.held] @ free, at.jacobian[~self.held]
        sizes = (lengths(at.rows) + self._least_noise(at))[self.held, None]
        step = -free @ np.linalg.pinv(slope / sizes, rcond=0.0) / sizes.T
        along = np.linalg.svd(slope / sizes)[2][len(slope) :].T
        bread = np.zeros(at.jacobian.shape[::-1])
        bread[:, self.held] = step
        if along.size and self.last:
            bread[:, ~self.held] = self.last_bread(last, free @ along)
            bread[:, self.held] += bread[:, ~self.held] @ last @ step
        if at.indefinite:
            return Variance(self.conditions.sample.dependence.sandwich(bread, at.deviations), bread)
        return Variance(sandwich(bread, at.root), bread)

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        conditions, at = self.conditions, self.at(solved.model)
        free = at.free_directions(solved.binding.jacobian, conditions.parameters)
        test = one_step_test(at, free, at.singularity(conditions.names))
        tests = {"J": test} if test.df else {}
        warnings = too_few_units(conditions.sample, free.shape[1])
        return Inference(covariance.compute(at, free), tests, warnings=warnings)


class LeastSquares(Root):
    """Minimise the sum of a squared `residual`, subject to the earlier stages' equations.

    The `last` moments are its first-order conditions, each named after its parameter.
    """

    has_local_minima = True

    def __init__(
        self,
        conditions: Conditions,
        title: str,
        dummies: Sequence[str],
        last: Sequence[str],
        residual: Callable[[Row, Parameters], Expression],
    ) -> None:
        super().__init__(conditions, title, dummies, last)
        self.residual = residual

    def state_objective(
        self, rows: RowModel, means: dict[str, Expression]
    ) -> dict[str, Expression]:
        (row,) = (row for row in rows.cells if row.cell != FIRST_YEAR)
        rows.model.objective = pyo.Objective(expr=row.sum(self.residual(row, rows.theta) ** 2))
        return {}

    def objective_scaling(self, model: PyomoModel, noise: Floats) -> Scaling:
        # The moment of g's constant is the residual itself.
        squares = float(np.sum(noise[:, self.last.index("g_1")] ** 2))
        return Scaling(objective=len(self.conditions.sample) / (2 * squares))

    def last_bread(self, jacobian: Floats, free: Floats) -> Floats:
        moves = free[~self.held]
        bread: Floats = -free @ np.linalg.solve(moves.T @ jacobian @ free, moves.T)
        return bread


class Overidentified(Root):
    """Minimise ``N gbar' W gbar`` over the `last` moments, subject to the others being zero."""

    def __init__(
        self,
        conditions: Conditions,
        title: str,
        dummies: Sequence[str],
        last: Sequence[str],
        weight: Weight,
    ) -> None:
        super().__init__(conditions, title, dummies, last)
        self.weight = weight

    def state_objective(
        self, rows: RowModel, means: dict[str, Expression]
    ) -> dict[str, Expression]:
        rows.model.whitened = pyo.Var(self.last, initialize=0.0)
        return state_squares(rows.model, means, self.weight, self.count)

    def initialise(self, model: PyomoModel) -> None:
        if (at := self.at(model)).finite:
            write_values(model.whitened, self.weight.root @ at.total[~self.held] / self.count)

    def objective_scaling(self, model: PyomoModel, noise: Floats) -> Scaling:
        unit = float(np.linalg.norm(noise @ self.weight.root.T)) / len(self.last) ** 0.5
        units = [(model.whitened, unit / self.count)]
        return Scaling(units=units, objective=self.count / (2 * unit**2))

    def last_bread(self, jacobian: Floats, free: Floats) -> Floats:
        return moment_bread(jacobian, self.weight.root, free)

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        assert self.weight.unit_parts is not None
        a, v = weight_adjoint(solved, adjoint, solved.model.moment, self.weight)
        return Constants(self.weight.unit_parts(a, v))
