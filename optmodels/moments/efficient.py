"""GMM with an estimated efficient weight: two steps, or iterated."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from optmodels.core.edits import Binding
from optmodels.core.errors import ConvergenceError, SpecificationError
from optmodels.core.formulation import Formulation, Inference, Settings
from optmodels.core.problem import Problem
from optmodels.core.result import Result
from optmodels.inference.hypothesis import HypothesisTest
from optmodels.inference.sandwich import moment_bread, sandwich
from optmodels.moments.evaluation import MomentsAt
from optmodels.moments.gmm import GMM
from optmodels.moments.weights import Weight
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.solve import Solution

if TYPE_CHECKING:
    from optmodels.moments.model import MomentModel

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
        return replace(super().infer(model, solution, binding, cov), first_step=self.first)

    def tests(self, at: MomentsAt, free: Floats, objective: float) -> dict[str, HypothesisTest]:
        return {"J": HypothesisTest.chi_square(objective, len(at.total) - free.shape[1])}

    def covariance(self, at: MomentsAt, free: Floats, kind: str) -> tuple[Floats, Floats]:
        if kind == "robust":
            bread = moment_bread(at.jacobian, at.whitener, free)
            return bread, sandwich(bread, at.root)
        if kind in ("sandwich", "classical"):
            return super().covariance(at, free, kind)
        bread = moment_bread(at.jacobian, self.weight.root, free)
        plain = sandwich(bread, np.sqrt(self.count) * self.weight.inverse_root.T)
        return bread, plain if kind == "first_step" else self._windmeijer(at, bread, plain)

    def _windmeijer(self, at: MomentsAt, bread: Floats, plain: Floats) -> Floats:
        """Add the variance that comes from the first step, by way of the weight."""
        assert self.first is not None
        source, theta, root = self.source, self.first._theta, self.weight.root
        sample, functions = source._sample, source._cached_functions
        pull = root.T @ (root @ at.total) / self.count  # inv(S) times the moments' sum
        units = source._at(theta).units
        # Column j is dS/dtheta_j times the pull, with S the sum of h h' at the first step.
        change = functions.jacobian(theta, sample.by_row(units @ pull))
        change += units.T @ sample.by_unit(functions.gradients(theta, pull))
        shift = -bread @ change
        first = self.first._inference.cov
        corrected: Floats = plain + shift @ plain + plain @ shift.T + shift @ first @ shift.T
        if (np.diag(corrected) < -1e-9 * np.abs(corrected).max(axis=0)).any():
            raise SpecificationError(
                "Windmeijer's correction gives a negative variance on these data. Use cov='robust'."
            )
        return corrected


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
