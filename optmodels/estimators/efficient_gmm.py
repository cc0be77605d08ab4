"""GMM with an estimated efficient weight: two steps, or iterated."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from optmodels.core.problem import Problem
from optmodels.core.result import Result
from optmodels.engine.edits import Binding
from optmodels.engine.formulation import Formulation, Inference, Settings
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.weights import Weight
from optmodels.estimators.gmm import GMM
from optmodels.numerics.errors import ConvergenceError, SpecificationError
from optmodels.numerics.sandwich import moment_bread, sandwich
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.solve import Solution

if TYPE_CHECKING:
    from optmodels.estimators.moment_methods import MomentModel

_MAX_UPDATES = 500
_SETTLED = 1e-9  # in standard errors


class EfficientGMM(GMM):
    """GMM whose weight is the inverse covariance of the moments at an earlier estimate.

    Parameters
    ----------
    first : Result or None
        The fit that gave that estimate, if there was one.
    """

    def __init__(
        self, source: MomentModel, start: Floats, weight: Weight, title: str, first: Result | None
    ) -> None:
        super().__init__(source, start, weight, title)
        self.first = first
        self.covariances = {
            "robust": "efficient sandwich, inv(G' inv(S) G)/n with S at the estimate",
            "first_step": "inv(G' W G)/n with the weight that was used",
            "sandwich": "sandwich with the weight that was used",
            **source._classical_offer(exact_only=True),
        }
        if first is not None:
            self.covariances["windmeijer"] = "corrected for the estimated weight (Windmeijer 2005)"

    def for_ratio_tests(self, theta: Floats) -> Formulation:
        return self

    def infer(self, model: PyomoModel, solution: Solution, binding: Binding, cov: str) -> Inference:
        self.source._require_invertible(self.at(model))
        inference = replace(super().infer(model, solution, binding, cov), first_step=self.first)
        return self._windmeijer(self.at(model), inference) if cov == "windmeijer" else inference

    def tests(self, at: MomentsAt, free: Floats, objective: float) -> dict[str, HypothesisTest]:
        return {"J": HypothesisTest.chi_square(objective, len(at.total) - free.shape[1])}

    def covariance(self, at: MomentsAt, free: Floats, kind: str) -> tuple[Floats, Floats]:
        if kind == "robust":
            bread = moment_bread(at.jacobian, at.whitener, free)
            return bread, sandwich(bread, at.root)
        if kind in ("sandwich", "classical"):
            return super().covariance(at, free, kind)
        bread = moment_bread(at.jacobian, self.weight.root, free)
        return bread, sandwich(bread, self._weight_filling)

    @property
    def _weight_filling(self) -> Floats:
        """A root of S at the earlier estimate."""
        filling: Floats = np.sqrt(self.count) * self.weight.inverse_root.T
        return filling

    def _shift(self, at: MomentsAt, bread: Floats) -> Floats:
        """Return the derivative of the estimate in the first step's, by way of the weight."""
        assert self.first is not None
        root = self.weight.root
        pull = root.T @ (root @ at.total) / self.count  # inv(S) times the moments' sum
        return -bread @ self.source._at(self.first._theta).covariance_slope(pull)

    def _windmeijer(self, at: MomentsAt, plain: Inference) -> Inference:
        """Add the variance that comes from the first step."""
        assert self.first is not None
        assert plain.bread is not None
        shift, first, cov = self._shift(at, plain.bread), self.first._inference, plain.cov
        corrected = cov + shift @ cov + cov @ shift.T + shift @ first.cov @ shift.T
        usual = np.diag(corrected)
        if first.bread is not None and first.bread.shape == plain.bread.shape:
            # The same in a linear model; in others, unchanged by a reparametrisation.
            whole = sandwich(plain.bread + shift @ first.bread, self._weight_filling)
            steady = np.diag(whole)
            if ((usual < steady / 2) | (usual > 2 * steady))[steady > 0].any():
                note = (
                    "Windmeijer's usual formula takes the two steps' Jacobians as equal, and here "
                    "they are far apart. The covariance is the sandwich of the same expansion, "
                    "which does not."
                )
                return replace(plain, cov=whole, notes=[*plain.notes, note])
        if (usual < -1e-9 * np.abs(corrected).max(axis=0)).any():
            raise SpecificationError(
                "Windmeijer's correction gives a negative variance on these data. Use cov='robust'."
            )
        return replace(plain, cov=corrected)


def iterate(source: MomentModel, theta: Floats, settings: Settings) -> EfficientGMM:
    """Update the weight until the estimate settles, and return the last step."""
    report = None
    for updates in range(1, _MAX_UPDATES + 1):
        weight = source._efficient_weight(theta)
        step = EfficientGMM(source, theta, weight, f"iterated GMM ({updates} updates)", None)
        optimum = Problem(step, replace(settings, cov=None))._optimise(settings.solver)
        moved = np.linalg.norm(source._at(optimum.theta).slope @ (optimum.theta - theta))
        theta, report = optimum.theta, optimum.report
        # A step shorter than the certificate's residual is the solver's noise.
        if moved <= max(_SETTLED, 10 * report.stationarity):
            return EfficientGMM(source, theta, source._efficient_weight(theta), step.title, None)
    raise ConvergenceError(
        f"Iterated GMM has not settled after {_MAX_UPDATES} updates of the weight; it may cycle, "
        "as it can in a misspecified model. Use 'twostep' or 'cue'.",
        report,
        Problem(step, settings)._named(theta),
    )
