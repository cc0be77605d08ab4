"""Functions for row expressions. Each also works on numbers and arrays."""

import numpy as np
import pyomo.core as pyo

from optmodels_solvers.arrays import Expression
from optmodels_solvers.templates import call, is_expression


def exp(x: Expression) -> Expression:
    """Return the exponential of `x`."""
    return call("exp", x)


def expm1(x: Expression) -> Expression:
    """Return ``exp(x) - 1``, accurately for small `x`."""
    return call("expm1", x)


def log(x: Expression) -> Expression:
    """Return the natural logarithm of `x`."""
    return call("log", x)


def log1p(x: Expression) -> Expression:
    """Return ``log(1 + x)``, accurately for small `x`."""
    return call("log1p", x)


def sqrt(x: Expression) -> Expression:
    """Return the square root of `x`."""
    return call("sqrt", x)


def expit(x: Expression) -> Expression:
    """Return the logistic distribution function, ``1 / (1 + exp(-x))``."""
    return call("expit", x)


def log_expit(x: Expression) -> Expression:
    """Return ``log(expit(x))``, accurately in both tails."""
    return call("log_expit", x)


def norm_pdf(x: Expression) -> Expression:
    """Return the standard normal density."""
    return call("norm_pdf", x)


def norm_cdf(x: Expression) -> Expression:
    """Return the standard normal distribution function."""
    return call("norm_cdf", x)


def norm_logcdf(x: Expression) -> Expression:
    """Return ``log(norm_cdf(x))``, accurately in both tails."""
    return call("norm_logcdf", x)


def gammaln(x: Expression) -> Expression:
    """Return the logarithm of the gamma function."""
    return call("gammaln", x)


def where(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    """Choose between two expressions, row by row.

    Parameters
    ----------
    condition : expression
        A comparison such as ``row["rd"] > 0``, or a number that counts as true unless it is zero.
    then, otherwise : expression or float
        The branch that a row does not take may be undefined there.

    Returns
    -------
    expression
    """
    if is_expression(condition):
        if condition.is_numeric_type():
            return pyo.Expr_if(condition == 0, otherwise, then)
        return pyo.Expr_if(condition, then, otherwise)
    if np.ndim(condition) == 0:
        return then if condition else otherwise
    return np.where(condition, then, otherwise)
