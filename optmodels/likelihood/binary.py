"""Logit and probit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from optmodels.core.expressions import log_expit, norm_logcdf
from optmodels.core.rows import Parameters, Row
from optmodels.likelihood.index import least_squares, require_binary
from optmodels.likelihood.regression import Predictions, Regression
from optmodels.likelihood.separation import NEARLY_CERTAIN, separation, separation_error
from optmodels_solvers.arrays import Expression, Floats


class BinaryChoice(Regression):
    """``P(y = 1) = F(x'theta)`` for a symmetric distribution function F."""

    _single_peaked = True
    _log_cdf: Callable[[Any], Any]
    _central_density: float  # F'(0)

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
        """Return the linear probability model, on the scale of the index."""
        target = (self._sample.columns[self._outcome] - 0.5) / self._central_density
        return least_squares(self._regressors(), target, self._sample.weights, self._names)

    def _require_maximum(self, theta: Floats, held: Floats) -> None:
        counted = self._counted()
        suspects = self._at(theta).rows[counted] > -NEARLY_CERTAIN * self._weights()[counted]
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
    _central_density = 0.25


class Probit(BinaryChoice):
    """The probit model: maximise ``sum_i log Phi((2 y_i - 1) x_i'theta)``.

    The arguments are those of `Logit`.
    """

    _log_cdf = staticmethod(norm_logcdf)
    _central_density = 0.4
