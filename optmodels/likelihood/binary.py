"""Logit and probit."""

from __future__ import annotations

from typing import Any

import numpy as np

from optmodels.core.expressions import linear_index, log_expit, norm_logcdf
from optmodels.core.formulas import Equation
from optmodels.core.sample import as_frame, select_rows
from optmodels.likelihood.model import LikelihoodModel


class Probit(LikelihoodModel):
    """``P(y = 1) = Phi(x'theta)``."""

    _log_cdf = staticmethod(norm_logcdf)

    def __init__(
        self, formula: str, data: Any, *, cluster: Any = None, sample_weights: Any = None
    ) -> None:
        equation, data = Equation.parse(formula), as_frame(data)
        frame, sample = select_rows(
            data, equation.variables(data), cluster=cluster, sample_weights=sample_weights
        )
        self._description = formula
        self._outcome, outcome = equation.response(frame)
        x = equation.regressors.design(frame)
        self._names = x.names
        self._sample = sample.with_columns({self._outcome: outcome, **x.columns})

    def _log_density(self, row: Any, theta: Any) -> Any:
        return self._log_cdf((2 * row[self._outcome] - 1) * linear_index(row, theta, self._names))

    def _start(self) -> Any:
        return np.zeros(len(self._names))


class Logit(Probit):
    """``P(y = 1) = expit(x'theta)``."""

    _log_cdf = staticmethod(log_expit)
