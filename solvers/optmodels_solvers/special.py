"""Two functions that are smooth at zero, where their textbook formulas lose every digit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo
from numpy.polynomial import polynomial
from scipy import special

from optmodels_solvers.arrays import Expression, Floats

_LOG1P_SERIES = (-1.0) ** np.arange(12) / np.arange(1, 13)
_LOG1P_REACH = 0.02

_STIRLING_SERIES = np.zeros(18)
_STIRLING_SERIES[1::2] = special.bernoulli(18)[2::2] / (np.arange(2, 19, 2) * np.arange(1, 18, 2))
_STIRLING_SHIFT = 10


def _horner(coefficients: Floats, x: Any) -> Any:
    total = float(coefficients[-1])
    for coefficient in coefficients[-2::-1].tolist():
        total = total * x + coefficient
    return total


def _pieced(
    series: Floats, order: int, reach: float, formula: Callable[..., Any]
) -> Callable[..., Any]:
    """Return the function that is a derivative of `series` near zero, and `formula` elsewhere."""
    coefficients = polynomial.polyder(series, order)

    def function(x: Any, *known: Any) -> Any:
        x = np.asarray(x, dtype=float)
        near = np.abs(x) < reach
        if near.all():
            return _horner(coefficients, x)[()]
        with np.errstate(all="ignore"):
            values = formula(x, *known)
        if near.any():
            values[near] = _horner(coefficients, x[near])
        return values

    return function


# log(1 + x) / x, and its derivatives from the lower ones
log1p_ratio = _pieced(_LOG1P_SERIES, 0, _LOG1P_REACH, lambda x: np.log1p(x) / x)
log1p_ratio_slope = _pieced(_LOG1P_SERIES, 1, _LOG1P_REACH, lambda x, f: (1 / (1 + x) - f) / x)
log1p_ratio_curvature = _pieced(
    _LOG1P_SERIES, 2, _LOG1P_REACH, lambda x, f, d: -(1 / (1 + x) ** 2 + 2 * d) / x
)


def _by_distinct_value(function: Callable[[Any], Any]) -> Callable[..., Any]:
    """Evaluate once for each distinct argument: counts repeat, and gamma functions are slow."""

    def shared(x: Any, *_: Any) -> Any:
        codes, distinct = pd.factorize(np.ravel(x), use_na_sentinel=False)
        return function(distinct)[codes].reshape(np.shape(x))[()]

    return shared


def _remainder(t: Any) -> Any:
    z = 1 / t
    return special.gammaln(z) - (z - 0.5) * np.log(z) + z - 0.5 * np.log(2 * np.pi)


def _remainder_slope(t: Any) -> Any:
    return -(special.digamma(1 / t) + np.log(t) + t / 2) / t**2


def _remainder_curvature(t: Any) -> Any:
    return (special.zeta(2, 1 / t) - t - t**2 / 2) / t**4 - 2 * _remainder_slope(t) / t


# What Stirling's formula leaves of log Gamma(1/t), for t >= 0: about t/12
stirling_remainder, stirling_remainder_slope, stirling_remainder_curvature = (
    _by_distinct_value(_pieced(_STIRLING_SERIES, order, 1 / _STIRLING_SHIFT, formula))
    for order, formula in enumerate((_remainder, _remainder_slope, _remainder_curvature))
)


def ordinary_log1p_ratio(x: Expression) -> Expression:
    """Return `log1p_ratio` in operators of the NL format."""
    if isinstance(x, float):
        return float(log1p_ratio(x))
    return pyo.Expr_if(x**2 <= 1e-6, _horner(_LOG1P_SERIES[:6], x), pyo.log(1 + x) / x)


def ordinary_stirling_remainder(t: Expression) -> Expression:
    """Return `stirling_remainder` in operators of the NL format, by the gamma recurrence."""
    *steps, far = (t / (1 + step * t) for step in range(_STIRLING_SHIFT + 1))
    rises = sum((1 + step / 2) * ordinary_log1p_ratio(step) - 1 for step in steps)
    return rises + _horner(_STIRLING_SERIES[:10], far)
