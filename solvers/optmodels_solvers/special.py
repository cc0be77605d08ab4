"""Two functions that are smooth at zero, where their textbook formulas lose every digit."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyomo.core as pyo
from numpy.polynomial import polynomial
from scipy import special

from optmodels_solvers.arrays import Expression, Floats, Numbers

_SERIES_EXACT = 1e-6  # the square of an x up to which six terms are exact to rounding
_LOG1P_SERIES = (-1.0) ** np.arange(12) / np.arange(1, 13)
_LOG1P_REACH = 0.02

_STIRLING_SERIES = np.zeros(18)
_STIRLING_SERIES[1::2] = special.bernoulli(18)[2::2] / (np.arange(2, 19, 2) * np.arange(1, 18, 2))
_STIRLING_SHIFT = 10

_LOG1P, _STIRLING = (
    [polynomial.polyder(series, order) for order in range(3)]
    for series in (_LOG1P_SERIES, _STIRLING_SERIES)
)


def _horner(coefficients: Floats, x: Floats | Expression) -> Floats | Expression:
    """Return ``sum_j coefficients[j] x**j``."""
    total = float(coefficients[-1])
    for coefficient in coefficients[-2::-1].tolist():
        total = total * x + coefficient
    return total


def _pieced(
    series: Floats, reach: float, formula: Callable[[Floats], Floats], x: Numbers
) -> Floats:
    """Evaluate `series` within `reach` of zero, and `formula` elsewhere."""
    x = np.asarray(x, dtype=float)
    near = np.abs(x) < reach
    if near.all():
        return _horner(series, x)
    with np.errstate(all="ignore"):
        values = formula(x)
    if near.any():
        values[near] = _horner(series, x[near])
    return values


def log1p_ratio(x: Numbers) -> Floats:
    """Return ``log(1 + x) / x``."""
    return _pieced(_LOG1P[0], _LOG1P_REACH, lambda x: np.log1p(x) / x, x)


def log1p_ratio_slope(x: Numbers, f: Numbers) -> Floats:
    """Return the first derivative of `log1p_ratio`, given its value."""
    return _pieced(_LOG1P[1], _LOG1P_REACH, lambda x: (1 / (1 + x) - f) / x, x)


def log1p_ratio_curvature(x: Numbers, f: Numbers, d: Numbers) -> Floats:
    """Return the second derivative of `log1p_ratio`, given the first."""
    return _pieced(_LOG1P[2], _LOG1P_REACH, lambda x: -(1 / (1 + x) ** 2 + 2 * d) / x, x)


def _remainder(t: Floats) -> Floats:
    z = 1 / t
    remainder: Floats = special.gammaln(z) - (z - 0.5) * np.log(z) + z - 0.5 * np.log(2 * np.pi)
    return remainder


def _remainder_slope(t: Floats) -> Floats:
    slope: Floats = -(special.digamma(1 / t) + np.log(t) + t / 2) / t**2
    return slope


def _remainder_curvature(t: Floats) -> Floats:
    trigamma: Floats = special.zeta(2, np.where(t < 0, np.nan, 1 / t))  # slow below zero
    return (trigamma - t - t**2 / 2) / t**4 - 2 * _remainder_slope(t) / t


def _stirling(order: int, formula: Callable[[Floats], Floats], t: Numbers) -> Floats:
    # Counts repeat and gamma functions are slow, so each distinct argument is taken once.
    codes, distinct = pd.factorize(np.ravel(t), use_na_sentinel=False)
    values = _pieced(_STIRLING[order], 1 / _STIRLING_SHIFT, formula, distinct)
    return values[codes].reshape(np.shape(t))[()]


def stirling_remainder(t: Numbers) -> Floats:
    """Return what Stirling's formula leaves of ``log Gamma(1/t)``: about t/12, for t >= 0."""
    return _stirling(0, _remainder, t)


def stirling_remainder_slope(t: Numbers, f: Numbers) -> Floats:
    """Return the first derivative of `stirling_remainder`."""
    return _stirling(1, _remainder_slope, t)


def stirling_remainder_curvature(t: Numbers, f: Numbers, d: Numbers) -> Floats:
    """Return the second derivative of `stirling_remainder`."""
    return _stirling(2, _remainder_curvature, t)


def ordinary_log1p_ratio(x: Expression) -> Expression:
    """Return `log1p_ratio` in operators of the NL format."""
    if isinstance(x, float):
        return float(log1p_ratio(x))
    return pyo.Expr_if(x**2 <= _SERIES_EXACT, _horner(_LOG1P_SERIES[:6], x), pyo.log(1 + x) / x)


def ordinary_stirling_remainder(t: Expression) -> Expression:
    """Return `stirling_remainder` in operators of the NL format, by the gamma recurrence."""
    *steps, far = (t / (1 + step * t) for step in range(_STIRLING_SHIFT + 1))
    rises = sum((1 + step / 2) * ordinary_log1p_ratio(step) - 1 for step in steps)
    return rises + _horner(_STIRLING_SERIES[:10], far)
