"""The semi-empirical likelihood, and its twin with uniform weights."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo

from optmodels.engine.edits import Binding
from optmodels.engine.formulation import Formulation, Preparation
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import read_values, write_values
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.semi_empirical_starts import ConstrainedLikelihood
from optmodels.estimators.tilting import Tilt
from optmodels.numerics.errors import InfeasibleError
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.solve import Solution
from optmodels_solvers.solver import Solver
from optmodels_solvers.templates import RowVar


class SemiEmpiricalLikelihood(ConstrainedLikelihood):
    """A density f for the outcomes, and one weight for each row's covariates (Qin, 2000).

    ::

        maximise    sum_i log f(row_i; theta) + sum_i log(n weight[i])   over theta and the weights
        subject to  sum_i weight[i] = 1
                    sum_i weight[i] psi_j(row_i; theta) = 0              for each moment j

    With clusters there is one weight for each cluster, which all its rows share.
    """

    title = "semi-empirical likelihood"
    tilts = True

    def state(self) -> PyomoModel:
        rows, theta, loglik = self.likelihood()
        model, n = rows.model, self.count
        model.weight = weight = RowVar(rows.units, lower=0)
        sums = self.moment_sums(rows, theta, lambda row: row.of_unit(weight))
        log_weights = rows.unit_total(weight, lambda p: -self.divergence.primal(n * p))
        model.objective = pyo.Objective(expr=loglik + log_weights, sense=pyo.maximize)
        model.simplex = pyo.Constraint(expr=rows.unit_total(weight, lambda p: p) == 1)
        model.moment = pyo.Constraint(model.moments, rule={j: sums[j] == 0 for j in model.moments})
        return model

    @property
    def divergence(self) -> Divergence:
        return Divergence(-1, self.count)

    def scaled_weights(self, model: PyomoModel) -> Floats:
        return self.count * read_values(model.weight)

    def prepare(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver, *, cold: bool = False
    ) -> Preparation:
        super().prepare(model, restrictions, solver, cold=cold)
        write_values(model.weight, np.full(self.count, 1 / self.count))
        # At uniform weights the moments have no price, and the simplex has the price n.
        return Preparation([([model.simplex], np.array([float(self.count)]))])

    def verify(self, model: PyomoModel, solution: Solution, binding: Binding) -> None:
        super().verify(model, solution, binding)
        if binding.foreign:
            return
        tilt = self.solved_tilt(model, solution)
        implied = Tilt.of(self.at(model).moments, self.divergence, tilt.multipliers)
        if not np.allclose(tilt.scaled_weights, implied.scaled_weights, rtol=1e-3, atol=0):
            raise InfeasibleError(
                "The solver's weights are not valid: they gather on the edge of the convex hull of "
                "the moments. Try other starting values.",
                solution.report,
            )


class UniformWeights(ConstrainedLikelihood):
    """The same likelihood with every weight held at 1/n, which is less efficient.

    ::

        maximise    sum_i log f(row_i; theta)               over theta
        subject to  sum_i psi_j(row_i; theta) / n = 0       for each moment j
    """

    title = "constrained maximum likelihood with uniform weights"
    tilts = False

    def state(self) -> PyomoModel:
        rows, theta, loglik = self.likelihood()
        model = rows.model
        sums = self.moment_sums(rows, theta, lambda row: 1 / self.count)
        model.objective = pyo.Objective(expr=loglik, sense=pyo.maximize)
        model.moment = pyo.Constraint(model.moments, rule={j: sums[j] == 0 for j in model.moments})
        return model

    def for_ratio_tests(self, theta: Floats) -> Formulation:
        # Its own ratio ignores the noise in the moments, and so is not chi-square.
        return SemiEmpiricalLikelihood(self.source, theta).for_ratio_tests(theta)
