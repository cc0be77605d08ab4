"""Regression of an outcome that is known only to lie between two bounds."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from optmodels.api.model import Model
from optmodels.base.errors import DataError, IdentificationError, SpecificationError, listing
from optmodels.base.types import Data
from optmodels.equations.expressions import expm1, log, log1p, norm_logcdf, where
from optmodels.equations.links import log_norm_pdf
from optmodels.equations.rows import Parameters, Row
from optmodels.likelihood.regression import (
    Predictions,
    Regression,
    RegressionResult,
    regression_fields,
)
from optmodels.numerics.linalg import least_squares
from optmodels.sample.equation import Equation, free_columns
from optmodels.sample.formulas import Terms
from optmodels.sample.frames import as_frame, numeric_column, require_columns
from optmodels.sample.index import LinearIndex
from optmodels.sample.mask import Clusters, select_rows
from optmodels.sample.separation import NEARLY_CERTAIN, separation, separation_error
from optmodels.sample.syntax import with_dot_as
from optmodels_solvers.arrays import Expression, Floats

_LOWER, _UPPER = "(lower)", "(upper)"
_NARROW = 1e-3  # where three terms of the series are exact to rounding
# sigma, against how much the intervals differ: the least to start from, and one that is infinite.
_LEAST_SIGMA, _ENDLESS_SIGMA = 1e-6, 1e5


def _log_mass(middle: Expression, half: Expression) -> Expression:
    """Return ``log(Phi(middle + half) - Phi(middle - half))``, however far out or narrow."""
    left = where(middle >= 0, -middle, middle)  # by symmetry, and the lower tail keeps its digits
    top = norm_logcdf(left + half)
    wide = top + log(-expm1(norm_logcdf(left - half) - top))
    m, h = middle**2, half**2
    series = (m - 1) / 6 + h * (((m - 6) * m + 3) / 120 + h * (((m - 15) * m + 45) * m - 15) / 5040)
    narrow = log(2 * half) + log_norm_pdf(middle) + log1p(h * series)
    return where(h * (1 + m) <= _NARROW, narrow, wide)


class IntervalSpecification(Regression):
    """A normal outcome of which the sample holds two bounds, NaN where one is open."""

    outcome: str = ""
    single_peaked: bool = True
    diagnosed_at_end = True

    def log_density(self, row: Row, theta: Parameters) -> Expression:
        mean, sigma = self.index(row, theta), theta["sigma"]
        lower, upper = row[_LOWER], row[_UPPER]
        if row.cell == "below":
            return norm_logcdf((upper - mean) / sigma)
        if row.cell == "above":
            return norm_logcdf((mean - lower) / sigma)
        if row.cell == "exact":
            return log_norm_pdf((lower - mean) / sigma) - log(sigma)
        return _log_mass(((lower + upper) / 2 - mean) / sigma, (upper - lower) / 2 / sigma)

    def _middles(self) -> tuple[Floats, float]:
        """Return a typical outcome for each row, and how much those differ."""
        low, high = self.sample.columns[_LOWER], self.sample.columns[_UPPER]
        middles = (np.fmin(low, high) + np.fmax(low, high)) / 2
        spread = float(middles.std() or np.nan_to_num(high - low).max() or 1.0)
        return middles + spread / 2 * (1.0 * np.isnan(high) - np.isnan(low)), spread

    def start(self) -> Floats:
        """Return least squares on the intervals' middles."""
        y, spread = self._middles()
        coefficients = least_squares(self.sample.named(self.index.names), y, self.sample.weights)
        variance = np.average((y - self.x @ coefficients) ** 2, weights=self.sample.row_weights)
        return np.append(coefficients, max(math.sqrt(variance), _LEAST_SIGMA * spread))

    def require_maximum(self, theta: Floats, held: Floats) -> None:
        # In (b/sigma, 1/sigma) each finite bound is a one-sided row, and 1/sigma >= 0 another.
        b, sigma, x = theta[:-1], theta[-1], self.x
        low, high = self.sample.columns[_LOWER], self.sample.columns[_UPPER]
        vectors = np.block([[x, -low[:, None]], [-x, high[:, None]], [0 * b, 1.0]])
        kept = np.isfinite(vectors[:, -1])
        vectors, owners = vectors[kept], np.flatnonzero(kept)[:-1] % len(x)
        with np.errstate(all="ignore"):
            suspects = norm_logcdf(vectors @ np.append(b, 1.0) / sigma) > -NEARLY_CERTAIN
        suspects[-1] = True
        held = np.column_stack([held[:, :-1], -held @ theta])
        if found := separation(vectors, suspects, held, self.parameters):
            if found[0][-1]:
                raise IdentificationError(
                    "'sigma' is not identified: some coefficients put every row within its "
                    "bounds, or the bounds have one cut point only. Use finer intervals, fewer "
                    "terms or Probit, or fix 'sigma' by a constraint."
                )
            raise separation_error("an open interval", found[1], self.sample, owners[found[0][:-1]])
        if sigma > _ENDLESS_SIGMA * self._middles()[1] and not held[:, -1].any():
            raise IdentificationError(
                "'sigma' runs off to infinity: outcomes are no more often below high bounds than "
                "below low ones. Check that lower= and upper= are the right way round."
            )

    def predictions(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Predictions:
        return dict.fromkeys(
            ("mean", "linear"), lambda: self.index.predict(params, self.sample, data)
        )


class Interval(Model[RegressionResult]):
    """Normal regression ``y = x'b + sigma e``, where only ``lower <= y < upper`` is known.

    ::

        maximise    sum_i log(Phi((upper_i - x_i'b) / sigma) - Phi((lower_i - x_i'b) / sigma))
        subject to  sigma > 0

    A row whose bounds are equal is observed exactly and adds its density, so the tobit is a case.

    Parameters
    ----------
    formula : str
        The regressors alone, as ``"x1 + x2"``.
    data : pandas.DataFrame
        Rows that lack a regressor or both bounds are dropped, and counted in the summary.
    lower, upper : str
        The columns of the bounds. A missing bound is infinite.
    cluster : str or list of two str, optional
        The column whose values mark independent groups of rows.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's log density.
    """

    def __init__(
        self,
        formula: str,
        data: Data,
        lower: str,
        upper: str,
        *,
        cluster: Clusters = None,
        sample_weights: str | None = None,
    ) -> None:
        others = free_columns(data, lower, upper, cluster, sample_weights)
        data = as_frame(data)
        text, terms = _regressors(formula, others)
        require_columns(data, [lower, upper])
        bounds = {_LOWER: _bound(data, lower, -np.inf), _UPPER: _bound(data, upper, np.inf)}
        frame, sample = select_rows(
            data.assign(**bounds),
            terms.variables(data),
            cluster=cluster,
            two_way=True,
            sample_weights=sample_weights,
            needed_where=[
                ([_LOWER], np.isnan(bounds[_UPPER])),
                ([_UPPER], np.isnan(bounds[_LOWER])),
            ],
        )
        low, high = frame[_LOWER].to_numpy(), frame[_UPPER].to_numpy()
        if (low > high).any():
            raise DataError(
                f"{lower!r} exceeds {upper!r} in rows {listing(frame.index[low > high])}. Correct "
                "them, and leave an open bound missing."
            )
        cells = {"below": np.isnan(low), "above": np.isnan(high)}
        cells |= {"between": low < high, "exact": low == high}
        index, x = LinearIndex.code(terms, frame)
        sample = sample.with_columns({_LOWER: low, _UPPER: high, **x}, cells)
        specification = IntervalSpecification(
            name=type(self).__name__,
            description=f"[{lower}, {upper}) ~ {text}",
            **regression_fields(sample, index, {"sigma": (0.0, None)}),
        )
        super().__init__(specification, RegressionResult)


def _regressors(formula: Any, others: list[str]) -> tuple[str, Terms]:
    if isinstance(formula, Equation):
        return formula.text.partition("` ~ ")[2], formula.regressors
    if isinstance(formula, str):
        formula = formula.strip().removeprefix("~").strip()
        if "~" in formula and "`" not in formula:
            raise SpecificationError(
                f"Give the regressors alone, as {formula.split('~')[-1].strip()!r}: lower= "
                "and upper= stand for the outcome."
            )
        return formula, Terms.parse(with_dot_as(formula, others))
    return formula, Terms.parse(formula)


def _bound(data: pd.DataFrame, name: str, open_end: float) -> Floats:
    """Return a column of bounds, NaN where it is open."""
    column = data[name]
    finite = column.mask(column.isin([open_end])).to_frame(name)
    return numeric_column(finite, name, allow_missing=True)
