"""The generalised method of moments for a given weight."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pyomo.core as pyo

from optmodels.engine.edits import Binding
from optmodels.engine.formulation import Formulation, Inference, Preparation
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import read_values, write_values
from optmodels.equations.weights import Weight
from optmodels.estimators.moment_starts import MomentFormulation
from optmodels.estimators.squares import mixtures, squares_scaling, unit_is_coarse
from optmodels.numerics.descent import limits
from optmodels.numerics.errors import ConvergenceError
from optmodels.numerics.linalg import left_inverse, lengths
from optmodels.numerics.sandwich import moment_bread, sandwich
from optmodels_solvers.arrays import Floats, PyomoModel, largest
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solve import Solution
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.estimators.moment_methods import MomentModel


class GMM(MomentFormulation):
    """The minimum of ``n gbar' W gbar``, as a sum of squares. With ``L L' = inv(W)``:

    ::

        minimise    n sum_k whitened[k]^2                       over theta and whitened
        subject to  gbar_j(theta) = sum_k L[j, k] whitened[k]   for each moment j
    """  # noqa: D400

    def __init__(self, source: MomentModel, start: Floats, weight: Weight, title: str) -> None:
        super().__init__(source, start)
        self.weight = weight
        self.title = title
        self.covariances = {
            "robust": "sandwich with the weight that was used",
            **source._classical_offer(exact_only=False),
        }

    def state(self) -> PyomoModel:
        rows, n = self.source._row_model(self.title), self.count
        model = rows.model
        model.whitened = pyo.Var(model.moments, initialize=0.0)
        sums = rows.totals(lambda row: self.source._weighted_moments(row, rows.theta))
        mixes = mixtures(model.whitened, self.weight)
        model.objective = pyo.Objective(expr=n * sum(e**2 for e in model.whitened.values()))
        model.moment = pyo.Constraint(
            model.moments, rule={j: sums[j] / n - mixes[j] == 0 for j in model.moments}
        )
        return model

    def scaling(self, model: PyomoModel) -> Scaling:
        at = self.at(model)
        if not at.finite:
            return Scaling()
        spread = self.weight.root @ np.linalg.inv(at.whitener)
        return squares_scaling(model, model.moment, self.weight, at.jacobian, spread, self.count)

    def prepare(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver, *, cold: bool = False
    ) -> Preparation:
        if not self.at(model).finite:
            if cold:
                return Preparation()
            raise ConvergenceError("The moments are not finite at this starting point.")
        if not (cold or restrictions.relations or self.source._linear):
            lower, upper = limits(model.theta)
            start = self.source._descend(read_values(model.theta), self.weight, lower, upper)
            write_values(model.theta, start)
        write_values(model.whitened, self.weight.root @ self.at(model).total / self.count)
        return Preparation()

    def verify(self, model: PyomoModel, solution: Solution, binding: Binding) -> None:
        """Measure the point in standard errors, where the certificate's units were far larger."""
        at = self.at(model)
        spread = self.weight.root @ np.linalg.inv(at.whitener)[:, : at.rank]
        if binding.foreign or not at.rank or not unit_is_coarse(spread):
            return
        free = at.free_directions(binding.jacobian, self.source._names)
        step = moment_bread(at.jacobian, self.weight.root, free) @ at.total
        errors = lengths((binding.jacobian @ at.unit_steps()).T)
        unsettled = float(np.linalg.norm(at.slope[: at.rank] @ step))
        if max(unsettled, largest(binding.gaps / errors)) > 1e-4:
            raise ConvergenceError(
                "Under this weight the moments differ too much in size for the solver to find "
                "their minimum. Rescale the largest columns, or use a weight free of units.",
                solution.report,
            )

    def criterion(self, model: PyomoModel, solution: Solution) -> float:
        return solution.report.objective

    def for_ratio_tests(self, theta: Floats) -> Formulation:
        return self.source._second_step(theta, self.source._efficient_weight(theta), None)

    def infer(self, model: PyomoModel, solution: Solution, binding: Binding, cov: str) -> Inference:
        source, at = self.source, self.at(model)
        free = at.free_directions(binding.jacobian, source._names)
        bread, covariance = self.covariance(at, free, cov)
        warnings = list(source._warnings(at.theta))
        if self.count <= free.shape[1]:
            warnings.append(
                f"With {self.count} {source._sample.unit_name} for {free.shape[1]} parameters the "
                "covariance is singular, and its standard errors are not to be trusted."
            )
        weights = multipliers = None
        usable = source._kernel is None and at.singularity(source._moment_names) is None
        if usable and at.j_statistic < self.count * (1 - 1e-9):
            # The weights of continuous updating, at this estimate.
            lambdas = -at.whitener.T @ (at.whitener @ at.total)
            weights = self.by_unit((1 + at.units @ lambdas) / (self.count - at.j_statistic))
            multipliers = self.by_moment(lambdas)
        return Inference(
            cov=covariance,
            bread=bread,
            tests=self.tests(at, free, solution.report.objective),
            weights=weights,
            multipliers=multipliers,
            notes=source._notes(at.theta),
            warnings=warnings,
        )

    def covariance(self, at: MomentsAt, free: Floats, kind: str) -> tuple[Floats, Floats]:
        """Return the bread and the covariance."""
        bread = moment_bread(at.jacobian, self.weight.root, free)
        filling = self.source._classical_root(at, free) if kind == "classical" else at.root
        return bread, sandwich(bread, filling)

    def tests(self, at: MomentsAt, free: Floats, objective: float) -> dict[str, HypothesisTest]:
        """Return J for a weight that is not efficient: what one efficient step would leave."""
        df = len(at.total) - free.shape[1]
        if df and (error := at.singularity(self.source._moment_names)):
            return {"J": HypothesisTest.withheld(str(error))}
        slope, gap = at.slope @ free, at.whitener @ at.total
        left = gap - slope @ (left_inverse(slope) @ gap)
        return {"J": HypothesisTest.chi_square(float(left @ left), df)}
