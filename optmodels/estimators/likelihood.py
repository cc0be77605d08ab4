"""Maximum likelihood."""

import math
from dataclasses import replace

import pyomo.core as pyo

from optmodels.engine.formulation import (
    Covariance,
    Formulation,
    Inference,
    Readings,
    Solved,
    Variance,
    too_few_units,
)
from optmodels.equations.density import Density, LikelihoodAt
from optmodels.equations.rows import read_values
from optmodels.estimators.curvature import likelihood_bread
from optmodels.numerics.linalg import lengths
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.scaling import Scaling


def natural_units(at: LikelihoodAt) -> tuple[Floats, float]:
    """Return the root in which a step of one is a standard error, and the objective's factor."""
    return at.root / math.sqrt(at.dispersion), 1 / at.dispersion


class MaximumLikelihood(Formulation):
    """The maximum of a log likelihood, with sampling weights w of mean one:

    ::

        maximise    sum_i w_i log f(row_i; theta)     over theta
        subject to  the limits of the parameter space
    """  # noqa: D400

    title = "maximum likelihood"

    def __init__(self, density: Density) -> None:
        self.density, self.equilibrium = density, density.equilibrium

    def state(self) -> PyomoModel:
        rows = self.density.row_model(self.title)
        loglik = rows.total(lambda row: row.weighted(self.density.of_row(row, rows.theta)))
        rows.model.objective = pyo.Objective(expr=loglik, sense=pyo.maximize)
        return rows.model

    def at(self, model: PyomoModel) -> LikelihoodAt:
        return self.density.at(read_values(model.theta))

    def scaling(self, model: PyomoModel) -> Scaling:
        at = self.at(model)
        if not at.finite:
            return Scaling()
        root, factor = natural_units(at)
        return Scaling(roots=[(model.theta, root)], objective=factor)

    def parameter_scale(self, theta: Floats) -> Floats:
        return math.sqrt(len(self.density.sample)) / lengths(self.density.at(theta).root)

    def criterion(self, solved: Solved) -> float:
        return -2 * solved.objective

    def covariances(self) -> dict[str, Covariance]:
        return {
            "robust": Covariance("sandwich of the Hessian and the scores", self._robust),
            "hessian": Covariance("inverse of the observed information", self._hessian),
        }

    def _robust(self, at: LikelihoodAt, bread: Floats, free: int) -> Inference:
        sample = self.density.sample
        cov = sample.dependence.sandwich(bread, sample.by_unit(at.scores))
        return Inference(Variance(cov, bread), warnings=too_few_units(sample, free))

    def _hessian(self, at: LikelihoodAt, bread: Floats, free: int) -> Inference:
        note = "This covariance allows for neither clusters nor sample weights."
        return Inference(Variance(bread, bread), notes=[] if self.density.sample.plain else [note])

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        at, binding = self.density.at(solved.theta), solved.binding.jacobian
        bread = likelihood_bread(self.density, at, binding, solved.binding.curvature)
        inference: Inference = covariance.compute(at, bread, len(at.theta) - len(binding))
        return replace(inference, **self.readings(solved))

    def readings(self, solved: Solved) -> Readings:
        return {"loglik": self.density.at(solved.theta).value}
