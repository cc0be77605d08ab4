"""Logit and probit."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from optmodels.api.model import Model
from optmodels.base.types import Data
from optmodels.engine.fit import Fit
from optmodels.equations.expressions import norm_pdf
from optmodels.equations.links import LOGIT, PROBIT, Link
from optmodels.equations.rows import Parameters, Row
from optmodels.inference.marginal import EffectsRequest
from optmodels.likelihood.regression import (
    Nonlinear,
    NonlinearResult,
    Predictions,
    Regression,
    read_regression,
)
from optmodels.numerics.linalg import least_squares
from optmodels.sample.equation import require_binary
from optmodels.sample.mask import Clusters
from optmodels.sample.separation import NEARLY_CERTAIN, refuse_separation
from optmodels_solvers.arrays import Expression, Floats


class BinarySpecification(Regression, Nonlinear):
    """``P(y = 1) = F(x'theta)`` for the symmetric distribution function F of a `link`."""

    link: Link
    single_peaked: bool = True
    diagnosed_at_end = True

    def log_density(self, row: Row, theta: Parameters) -> Expression:
        return self.link.log_cdf((2 * row[self.outcome] - 1) * self.index(row, theta))

    def start(self) -> Floats:
        """Return the linear probability model, rescaled as normal regressors would require."""
        x, y, w = self.sample.named(self.index.names), self.y, self.sample.row_weights
        share = np.clip(np.average(y, weights=w), 0.01, 0.99)
        centre = special.ndtri(share)
        target = centre + (y - share) / norm_pdf(centre)
        theta = least_squares(x, target, self.sample.weights)
        index = self.index(x, dict(zip(x, theta, strict=True)))
        explained = np.average((index - centre) ** 2, weights=w)
        return theta * self.link.probit_ratio / math.sqrt(1 - min(float(explained), 0.75))

    def require_maximum(self, theta: Floats, held: Floats) -> None:
        suspects = self.density.at(theta).rows > -NEARLY_CERTAIN * self.sample.row_weights
        if suspects.any():
            vectors, outcome = self.x * (2 * self.y - 1)[:, None], repr(self.outcome)
            refuse_separation(vectors, suspects, held, self.parameters, outcome, self.sample)

    def predictions(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Predictions:
        def linear() -> Floats:
            return self.index.predict(params, self.sample, data)

        def probability() -> Floats:
            return np.asarray(np.exp(self.link.log_cdf(linear())))

        return {"mean": probability, "linear": linear, "probability": probability}

    def marginal_effects(self, fit: Fit, request: EffectsRequest) -> pd.DataFrame:
        return self.effects_on(self.chance(self.link, self.index, fit), self.index, request)


class BinaryChoice(Model[NonlinearResult]):
    """The base of `Logit` and `Probit`."""

    _link: Link

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        cluster: Clusters = None,
        sample_weights: str | None = None,
    ) -> None:
        parts, _ = read_regression(
            formula, data, {}, cluster=cluster, sample_weights=sample_weights
        )
        choice = BinarySpecification(name=type(self).__name__, link=self._link, **parts)
        require_binary(choice.y, choice.outcome, choice.sample.index)
        super().__init__(choice, NonlinearResult)


class Logit(BinaryChoice):
    """The logit model: maximise ``sum_i log expit((2 y_i - 1) x_i'theta)``.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``, with an outcome of zeros and ones.
    data : pandas.DataFrame
        Rows with a missing value are dropped, and counted in the summary.
    cluster : str or list of two str, optional
        The column whose values mark independent groups of rows.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's log density.

    Examples
    --------
    >>> import optmodels as om
    >>> fit = om.Logit("inlf ~ educ + age + kidslt6", om.data.load("mroz")).fit()
    >>> print(f"{fit.predict().mean():.3f}")
    0.568
    """

    _link = LOGIT


class Probit(BinaryChoice):
    """The probit model: maximise ``sum_i log Phi((2 y_i - 1) x_i'theta)``.

    The arguments are those of `Logit`.
    """

    _link = PROBIT
