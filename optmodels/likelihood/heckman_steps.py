"""Heckman's two-step estimator: as stacked moments, and in arrays for starting values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmodels.engine.edits import Binding
from optmodels.engine.formulation import Formulation, Inference, Settings
from optmodels.equations.expressions import exp, norm_logcdf
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.gmm import GMM
from optmodels.estimators.moment_methods import MomentModel
from optmodels.likelihood.interval import log_norm_pdf
from optmodels.likelihood.regression import Predictions, RegressionResult
from optmodels.numerics.errors import IdentificationError
from optmodels.sample.index import least_squares
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.solve import Solution

if TYPE_CHECKING:
    from optmodels.likelihood.heckman import Heckman


def inverse_mills(index: Any) -> Any:
    """Return ``phi(index) / Phi(index)``."""
    return exp(log_norm_pdf(index) - norm_logcdf(index))


class HeckmanTwoStep(MomentModel):
    """The probit, then least squares with its inverse Mills ratio m, as one system.

    With ``u = y - x'b - rho sigma m`` in the selected rows, the moments are::

        the probit's scores
        x u  and  m u
        u^2 - sigma^2 (1 - rho^2 m (m + w'c))

    There is one for each parameter, so they are solved exactly, and their sandwich allows for the
    estimated m and for the heteroskedasticity of u.
    """

    _result_type = RegressionResult

    def __init__(self, model: Heckman) -> None:
        self._model = model
        self._sample, self._description = model._sample, model._description
        self._names = self._moment_names = model._names

    def _moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        model = self._model
        propensity = model._choice(row, theta)
        if row.cell == "unselected":
            score = -inverse_mills(-propensity)
            return {name: row[name] * score for name in model._choice.names}
        sigma, rho, m = theta["sigma"], theta["rho"], inverse_mills(propensity)
        u = row[model._outcome] - model._index(row, theta) - rho * sigma * m
        return {
            **{name: row[name] * m for name in model._choice.names},
            **{name: row[name] * u for name in model._index.names},
            "sigma": u**2 - sigma**2 * (1 - rho**2 * m * (m + propensity)),
            "rho": m * u,
        }

    def _with_sample(self, sample: Sample) -> HeckmanTwoStep:
        return HeckmanTwoStep(self._model._with_sample(sample))

    def _start(self) -> Floats:
        return self._model._cached_steps.estimate()

    def _formulation(
        self, method: Any, settings: Settings, options: Mapping[str, Any]
    ) -> Formulation:
        model = self._model
        if not settings.restrictions:
            model._require_maximum(self._start(), np.empty((0, len(self._names))))
            if model._cached_steps.collinear:
                raise IdentificationError(
                    "The inverse Mills ratio is a combination of the outcome's regressors, so "
                    "'rho' is not identified. Add a selection term that the outcome leaves out."
                )
        theta = self._initial(settings)
        theta[-2:] *= np.sign(theta[-2])  # (-sigma, -rho) solves the moments too
        weight = self._efficient_weight(self._start())
        return StackedSteps(self, theta, weight, "probit, then least squares")

    def _notes(self, theta: Floats) -> Sequence[str]:
        return self._model._notes(theta)

    def _warnings(self, theta: Floats) -> Sequence[str]:
        if abs(theta[-1]) <= 1:
            return ()
        return [
            f"The two-step estimate of 'rho' is {theta[-1]:.3f}, outside [-1, 1]: selection is "
            "weakly identified, or the model is wrong. Try method='ml'."
        ]

    def _predictions(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Predictions:
        return self._model._predictions(params, data)


class StackedSteps(GMM):
    """GMM that only solves equations, so that it has no weights to report."""

    def infer(self, model: PyomoModel, solution: Solution, binding: Binding, cov: str) -> Inference:
        inference = super().infer(model, solution, binding, cov)
        tests = inference.tests if len(binding.jacobian) else {}
        return replace(inference, weights=None, multipliers=None, tests=tests)


class Steps:
    """The two steps in closed form and by Newton's method, for starting values only.

    Attributes
    ----------
    probit : ndarray
        The first step's coefficients.
    collinear : bool
        Whether the second step lacks the variation to estimate rho.
    """

    def __init__(self, model: Heckman) -> None:
        sample, names = model._sample, model._index.names
        if len(sample.cells) < 2:
            raise IdentificationError("The sample lacks either selected or unselected rows.")
        seen, weights = sample.cells["selected"], model._sample.row_weights
        signs = np.full(len(sample), -1.0)
        signs[seen] = 1.0
        w = sample.matrix(model._choice.names)
        self.probit = _probit(w * signs[:, None], weights, model._choice.names)

        propensity, weights = w[seen] @ self.probit, weights[seen]
        x, y = sample.matrix(names)[seen], sample.columns[model._outcome][seen]
        mills = inverse_mills(propensity)
        self._shrinkage = np.average(mills * (mills + propensity), weights=weights)
        # By partialling x out, the second step is known for any coefficient of the Mills ratio.
        self._on_x = np.array([least_squares(x, z, weights, names) for z in (y, mills)])
        rest = (np.array([y, mills]) - self._on_x @ x.T) * np.sqrt(weights / weights.sum())
        self._squares = rest @ rest.T
        self.collinear = self._squares[1, 1] < 1e-14 * np.average(mills**2, weights=weights)
        if self._squares[0, 0] <= 1e-26 * np.average(y**2, weights=weights):
            raise IdentificationError(
                f"The regressors fit {model._outcome!r} exactly in the selected rows, so 'sigma' "
                "would be zero. Drop a term, or add selected rows."
            )

    def estimate(self) -> Floats:
        """Return the two-step estimate."""
        (yy, ym), (_, mm) = self._squares
        slope = 0.0 if self.collinear else ym / mm
        sigma = math.sqrt(max(yy - slope * ym, 0.0) + self._shrinkage * slope**2)
        return self._theta(sigma, slope / sigma)

    def given(self, rho: float) -> Floats:
        """Return parameters with this rho that match the outcome's mean and variance."""
        (yy, _), (_, mm) = self._squares
        return self._theta(math.sqrt(yy / (1 - rho**2 * (self._shrinkage - mm))), rho)

    def _theta(self, sigma: float, rho: float) -> Floats:
        outcome = self._on_x[0] - rho * sigma * self._on_x[1]
        return np.concatenate([outcome, self.probit, [sigma, rho]])


def _probit(signed: Floats, weights: Floats, names: list[str]) -> Floats:
    """Take Newton steps on a probit, until it has converged or can be seen to be separated."""
    theta = np.zeros(len(names))
    for count in range(25):
        index = signed @ theta
        mills = inverse_mills(index)
        curvature = np.maximum(mills * (mills + index), 1e-9)
        try:
            step = least_squares(signed, mills / curvature, weights * curvature, names)
        except IdentificationError:
            if count == 0:
                raise
            break
        theta += step
        if (weights * mills) @ (signed @ step) < 1e-14:
            break
    return theta
