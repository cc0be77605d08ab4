"""Logit and probit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from optmodels.equations.expressions import log_expit, norm_logcdf, norm_pdf
from optmodels.equations.rows import Parameters, Row
from optmodels.likelihood.regression import Predictions, Regression
from optmodels.sample.index import least_squares, require_binary
from optmodels.sample.separation import NEARLY_CERTAIN, separation, separation_error
from optmodels_solvers.arrays import Expression, Floats


class BinaryChoice(Regression):
    """``P(y = 1) = F(x'theta)`` for a symmetric distribution function F."""

    _single_peaked = _diagnosed_at_end = True
    _log_cdf: Callable[[Any], Any]
    _probit_ratio: float  # of its coefficients to a probit's, roughly

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        self._read(formula, data, cluster=cluster, sample_weights=sample_weights)
        require_binary(self._sample.columns[self._outcome], self._outcome, self._sample.index)

    def _log_density(self, row: Row, theta: Parameters) -> Expression:
        return self._log_cdf((2 * row[self._outcome] - 1) * self._index(row, theta))

    def _start(self) -> Floats:
        """Return the linear probability model, rescaled as normal regressors would require."""
        x, y, w = self._regressors(), self._sample.columns[self._outcome], self._sample.row_weights
        share = np.clip(np.average(y, weights=w), 0.01, 0.99)
        centre = special.ndtri(share)
        target = centre + (y - share) / norm_pdf(centre)
        theta = least_squares(x, target, self._sample.weights, self._names)
        explained = np.average((x @ theta - centre) ** 2, weights=w)
        return theta * self._probit_ratio / math.sqrt(1 - min(float(explained), 0.75))

    def _require_maximum(self, theta: Floats, held: Floats) -> None:
        counted = self._counted()
        suspects = (self._at(theta).rows > -NEARLY_CERTAIN * self._sample.row_weights)[counted]
        if not suspects.any():
            return
        signs = 2 * self._sample.columns[self._outcome] - 1
        vectors = (self._regressors() * signs[:, None])[counted]
        if found := separation(vectors, suspects, held, self._names):
            rows = self._sample.index[counted][found[0]]
            raise separation_error(repr(self._outcome), found[1], rows)

    def _predictions(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Predictions:
        def linear() -> Floats:
            return self._linear(self._index, params, data)

        def probability() -> Floats:
            return np.asarray(np.exp(self._log_cdf(linear())))

        return {"mean": probability, "linear": linear, "probability": probability}


class Logit(BinaryChoice):
    """The logit model: maximise ``sum_i log expit((2 y_i - 1) x_i'theta)``.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2"``, with an outcome of zeros and ones.
    data : pandas.DataFrame
        Rows with a missing value are dropped, and counted in the summary.
    cluster : str, optional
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

    _log_cdf = staticmethod(log_expit)
    _probit_ratio = 1.7


class Probit(BinaryChoice):
    """The probit model: maximise ``sum_i log Phi((2 y_i - 1) x_i'theta)``.

    The arguments are those of `Logit`.
    """

    _log_cdf = staticmethod(norm_logcdf)
    _probit_ratio = 1.0
