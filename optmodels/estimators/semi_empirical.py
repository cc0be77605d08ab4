"""The semi-empirical likelihood, and its twin with uniform weights."""

import pyomo.core as pyo

from optmodels.estimators.constrained_likelihood import ConstrainedLikelihood
from optmodels.estimators.divergence import Divergence
from optmodels_solvers.arrays import PyomoModel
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
        log_weights = rows.unit_total(weight, lambda p: -Divergence(-1, n).primal(n * p))
        model.objective = pyo.Objective(expr=loglik + log_weights, sense=pyo.maximize)
        model.simplex = pyo.Constraint(expr=rows.unit_total(weight, lambda p: p) == 1)
        model.moment = pyo.Constraint(model.moments, rule={j: sums[j] == 0 for j in model.moments})
        return model


class UniformWeights(ConstrainedLikelihood):
    """The same likelihood with every weight held at 1/n, which is less efficient.

    ::

        maximise    sum_i log f(row_i; theta)               over theta
        subject to  sum_i psi_j(row_i; theta) / n = 0       for each moment j
    """

    title = "constrained maximum likelihood with uniform weights"

    def state(self) -> PyomoModel:
        rows, theta, loglik = self.likelihood()
        model = rows.model
        sums = self.moment_sums(rows, theta, lambda row: 1 / self.count)
        model.objective = pyo.Objective(expr=loglik, sense=pyo.maximize)
        model.moment = pyo.Constraint(model.moments, rule={j: sums[j] == 0 for j in model.moments})
        return model
