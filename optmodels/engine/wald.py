"""Inference from the covariance alone: intervals, Wald tests and the delta method."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.targets import read_targets
from optmodels.numerics.arguments import require_level
from optmodels.numerics.errors import SpecificationError, listing
from optmodels.numerics.linalg import rank_of
from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.core.estimates import Estimates


def standard_errors(cov: Floats) -> Floats:
    """Return the square roots of a diagonal, which rounding may have pushed just below zero."""
    return np.sqrt(np.maximum(np.diag(cov), 0.0))


def critical_value(level: float, df: int) -> float:
    """Return the chi-square quantile."""
    require_level(level)
    return float(special.chdtri(df, 1 - level))


def estimate_table(estimates: pd.Series, errors: Floats, level: float = 0.95) -> pd.DataFrame:
    """Put estimates beside their standard errors, tests and normal intervals."""
    require_level(level)
    values = estimates.to_numpy()
    t = values / np.where(errors > 0, errors, np.nan)
    reach = special.ndtri(0.5 + level / 2) * errors
    columns = {"estimate": values, "std_error": errors, "t": t, "pvalue": 2 * special.ndtr(-abs(t))}
    return pd.DataFrame(
        columns | {"lower": values - reach, "upper": values + reach}, estimates.index
    )


def new_restrictions(fit: Estimates, jacobian: Floats, labels: list[str]) -> int:
    """Count the restrictions that are independent of each other and of those that bind in `fit`."""
    if not np.isfinite(jacobian).all():
        raise SpecificationError(f"{listing(labels)} cannot be differentiated at the estimate.")
    binding = fit._binding.jacobian
    count = rank_of(np.vstack([binding, jacobian])) - rank_of(binding)
    if count == 0:
        raise SpecificationError(
            f"There is nothing to test: the fit already pins down {listing(labels)}."
        )
    return count


def wald_test(fit: Estimates, constraints: Any) -> HypothesisTest:
    """Test equality constraints; see `Estimates.wald`."""
    restrictions = Restrictions.parse(constraints, fit._names)
    gaps, jacobian = restrictions.linearised(fit._theta, "A Wald test")
    if fit._withheld:
        return HypothesisTest.withheld(fit._withheld)
    labels = list(restrictions.relations)
    df = new_restrictions(fit, jacobian, labels)
    cov = jacobian @ fit._cov @ jacobian.T
    scale = standard_errors(cov)
    scale = np.where(scale > 0, scale, 1.0)
    variances, directions = np.linalg.eigh(cov / np.outer(scale, scale))
    if variances[-df] < 1e-13:
        return HypothesisTest.withheld(
            f"The covariance of {listing(labels)} is singular; there may be too few clusters."
        )
    components = directions.T @ (gaps / scale)
    if np.abs(components[:-df]).max(initial=0.0) > 1e-6 * max(1.0, np.abs(components).max()):
        raise SpecificationError(
            f"The constraints {listing(labels)} contradict each other, or those of the fit."
        )
    return HypothesisTest.chi_square(np.sum(components[-df:] ** 2 / variances[-df:]), df)


def delta_method(fit: Estimates, function: Callable[[Any], Any], level: float) -> pd.DataFrame:
    """Estimate functions of the parameters; see `Estimates.delta`."""
    if not callable(function):
        raise SpecificationError("delta takes a function, such as lambda theta: theta['a'] ** 2.")
    targets = read_targets(fit._names, function)
    values, jacobian = targets.at_estimate(fit._theta)
    errors = standard_errors(jacobian @ fit._cov @ jacobian.T)
    on_boundary = np.isin(fit._names, fit._binding.boundary)
    errors[jacobian[:, on_boundary].any(axis=1)] = np.nan
    return estimate_table(pd.Series(values, targets.labels), errors, level)
