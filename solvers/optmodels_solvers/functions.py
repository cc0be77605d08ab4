"""Functions of one argument that the bridge can evaluate and differentiate twice."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo
from scipy import special

from optmodels_solvers import special as smooth
from optmodels_solvers.arrays import Expression, Floats

_ROOT_TWO_PI = float(np.sqrt(2 * np.pi))


@dataclass(frozen=True)
class ElementaryFunction:
    """A function and its derivatives, on arrays.

    Attributes
    ----------
    value : callable
        ``f(x)``.
    slope : callable or None
        ``f'`` from ``(x, f)``; None for a step function.
    curvature : callable or None
        ``f''`` from ``(x, f, f')``; None where it is zero.
    ordinary : callable or None
        The same function in operators of the NL format; None where that has no way to say it.
    """

    value: Callable[[Floats], Floats]
    slope: Callable[[Floats, Floats], Floats] | None
    curvature: Callable[[Floats, Floats, Floats], Floats] | None
    ordinary: Callable[[Expression], Expression] | None = None


def _norm_pdf(x: Floats) -> Floats:
    return np.exp(-0.5 * x * x) / _ROOT_TWO_PI


def _inverse_mills(x: Floats, log_cdf: Floats) -> Floats:
    """Return ``phi(x) / Phi(x)``, given ``log Phi(x)``."""
    if np.min(x, initial=0.0) > -8:  # further out the exponent cancels; erfcx is exact but slow
        return np.exp(-0.5 * x * x - log_cdf) / _ROOT_TWO_PI
    scaled_tail: Floats = special.erfcx(-x / np.sqrt(2))
    return (2 / _ROOT_TWO_PI) / scaled_tail


def _expit(x: Floats) -> Floats:
    values: Floats = special.expit(x)
    return values


def _log_expit(x: Floats) -> Floats:
    values: Floats = special.log_expit(x)
    return values


def _norm_cdf(x: Floats) -> Floats:
    values: Floats = special.ndtr(x)
    return values


def _norm_logcdf(x: Floats) -> Floats:
    values: Floats = special.log_ndtr(x)
    return values


def _gammaln(x: Floats) -> Floats:
    values: Floats = special.gammaln(x)
    return values


def _trigamma(x: Floats) -> Floats:
    """Return the curvature of `gammaln`; below zero by reflection, as SciPy takes |x| steps."""
    negative = x < 0
    values: Floats = special.zeta(2, np.where(negative, 1 - x, x))
    reflected: Floats = (np.pi / np.sin(np.pi * (x - np.round(x)))) ** 2 - values
    return np.where(negative, reflected, values)


FUNCTIONS: dict[str, ElementaryFunction] = {
    "exp": ElementaryFunction(np.exp, lambda x, f: f, lambda x, f, d: f, pyo.exp),
    "log": ElementaryFunction(np.log, lambda x, f: 1 / x, lambda x, f, d: -d * d, pyo.log),
    "log10": ElementaryFunction(
        np.log10, lambda x, f: 1 / (x * np.log(10)), lambda x, f, d: -d / x, pyo.log10
    ),
    "sqrt": ElementaryFunction(
        np.sqrt, lambda x, f: 0.5 / f, lambda x, f, d: -0.5 * d / x, pyo.sqrt
    ),
    "abs": ElementaryFunction(np.abs, lambda x, f: np.sign(x), None, abs),
    "floor": ElementaryFunction(np.floor, None, None, pyo.floor),
    "ceil": ElementaryFunction(np.ceil, None, None, pyo.ceil),
    "sin": ElementaryFunction(np.sin, lambda x, f: np.cos(x), lambda x, f, d: -f, pyo.sin),
    "cos": ElementaryFunction(np.cos, lambda x, f: -np.sin(x), lambda x, f, d: -f, pyo.cos),
    "tan": ElementaryFunction(np.tan, lambda x, f: 1 + f * f, lambda x, f, d: 2 * f * d, pyo.tan),
    "sinh": ElementaryFunction(np.sinh, lambda x, f: np.cosh(x), lambda x, f, d: f, pyo.sinh),
    "cosh": ElementaryFunction(np.cosh, lambda x, f: np.sinh(x), lambda x, f, d: f, pyo.cosh),
    "tanh": ElementaryFunction(
        np.tanh, lambda x, f: 1 - f * f, lambda x, f, d: -2 * f * d, pyo.tanh
    ),
    "asin": ElementaryFunction(
        np.arcsin, lambda x, f: 1 / np.sqrt(1 - x * x), lambda x, f, d: x * d**3, pyo.asin
    ),
    "acos": ElementaryFunction(
        np.arccos, lambda x, f: -1 / np.sqrt(1 - x * x), lambda x, f, d: x * d**3, pyo.acos
    ),
    "atan": ElementaryFunction(
        np.arctan, lambda x, f: 1 / (1 + x * x), lambda x, f, d: -2 * x * d * d, pyo.atan
    ),
    "asinh": ElementaryFunction(
        np.arcsinh, lambda x, f: 1 / np.sqrt(x * x + 1), lambda x, f, d: -x * d**3, pyo.asinh
    ),
    "acosh": ElementaryFunction(
        np.arccosh, lambda x, f: 1 / np.sqrt(x * x - 1), lambda x, f, d: -x * d**3, pyo.acosh
    ),
    "atanh": ElementaryFunction(
        np.arctanh, lambda x, f: 1 / (1 - x * x), lambda x, f, d: 2 * x * d * d, pyo.atanh
    ),
    "log1p": ElementaryFunction(
        np.log1p, lambda x, f: 1 / (1 + x), lambda x, f, d: -d * d, lambda x: pyo.log(1 + x)
    ),
    "expm1": ElementaryFunction(
        np.expm1, lambda x, f: np.exp(x), lambda x, f, d: d, lambda x: pyo.exp(x) - 1
    ),
    "expit": ElementaryFunction(
        _expit,
        lambda x, f: f * _expit(-x),
        lambda x, f, d: d * (1 - 2 * f),
        lambda x: 1 / (1 + pyo.exp(-x)),
    ),
    "log_expit": ElementaryFunction(
        _log_expit,
        lambda x, f: _expit(-x),
        lambda x, f, d: -d * np.exp(f),
        lambda x: -pyo.log(1 + pyo.exp(-x)),
    ),
    "norm_pdf": ElementaryFunction(
        _norm_pdf,
        lambda x, f: -x * f,
        lambda x, f, d: (x * x - 1) * f,
        lambda x: pyo.exp(-0.5 * x**2) / _ROOT_TWO_PI,
    ),
    "norm_cdf": ElementaryFunction(_norm_cdf, lambda x, f: _norm_pdf(x), lambda x, f, d: -x * d),
    "norm_logcdf": ElementaryFunction(_norm_logcdf, _inverse_mills, lambda x, f, d: -d * (x + d)),
    "log1p_ratio": ElementaryFunction(
        smooth.log1p_ratio,
        smooth.log1p_ratio_slope,
        smooth.log1p_ratio_curvature,
        smooth.ordinary_log1p_ratio,
    ),
    "stirling_remainder": ElementaryFunction(
        smooth.stirling_remainder,
        smooth.stirling_remainder_slope,
        smooth.stirling_remainder_curvature,
        smooth.ordinary_stirling_remainder,
    ),
    "gammaln": ElementaryFunction(
        _gammaln, lambda x, f: special.digamma(x), lambda x, f, d: _trigamma(x)
    ),
}
