"""Nonlinear two-stage least squares, with errors that allow for weak instruments."""

from dataclasses import replace

from optmodels.engine.fit import Step
from optmodels.engine.formulation import Covariance, Inference, Solved, Variance
from optmodels.engine.influence import NoInfluenceError, influence_at
from optmodels.estimators.gmm import GMM
from optmodels.estimators.moment_starts import gmm_estimator
from optmodels.numerics.linalg import rank_of
from optmodels.production.rd.moments import ProductionMoments
from optmodels_solvers.arrays import Floats

_CORRECTED = "each unit's influence, times N/(N-p) for N units and p parameters"


class OneStep(GMM):
    """GMM with ``W = inv(Z'Z/N)``. By default it has the influence errors, with a factor."""

    def __init__(self, specification: ProductionMoments) -> None:
        title = "nonlinear two-stage least squares"
        super().__init__(specification.conditions, specification.weight(), title)
        self.specification = specification

    def step(self, start: Floats) -> Step:
        model = self.specification
        return Step(model, gmm_estimator(self, start, model.search, model.gmm_starts))

    def covariances(self) -> dict[str, Covariance]:
        corrected = Covariance(_CORRECTED, self.sandwich, takes_small_sample_factor=False)
        return {"corrected": corrected, **super().covariances()}

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        plain = super().infer(solved, covariance)
        if covariance.description != _CORRECTED or solved.binding.invalidated:
            return plain
        try:
            errors = influence_at(self.step(self.at(solved.model).theta), solved).to_numpy()
        except NoInfluenceError as error:
            warning = f"The errors are the plain sandwich's, which are too small, as {error}."
            return replace(plain, warnings=[*plain.warnings, warning])
        free = errors.shape[1] - rank_of(solved.binding.jacobian)
        cov = errors.T @ errors * self.count / max(self.count - free, 1)
        return replace(plain, variance=Variance(cov, plain.variance.bread))
