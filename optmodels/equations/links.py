"""The distribution functions of binary choices. Each function takes expressions or arrays."""

import math
from collections.abc import Callable
from typing import NamedTuple

from optmodels.base.arguments import require_choice
from optmodels.equations.expressions import exp, expit, log_expit, norm_cdf, norm_logcdf
from optmodels_solvers.arrays import Expression


class Link(NamedTuple):
    """A symmetric distribution function F, with its logarithm and the `slope` of that.

    `density_slope` is that of the logarithm of its density, ``f'/f``.
    `probit_ratio` is roughly that of its coefficients to a probit's.
    """

    name: str
    cdf: Callable[[Expression], Expression]
    log_cdf: Callable[[Expression], Expression]
    slope: Callable[[Expression], Expression]
    density_slope: Callable[[Expression], Expression]
    probit_ratio: float


def log_norm_pdf(x: Expression) -> Expression:
    """Return the logarithm of the standard normal density."""
    return -(x**2) / 2 - math.log(2 * math.pi) / 2


def inverse_mills(index: Expression) -> Expression:
    """Return ``phi(index) / Phi(index)``."""
    return exp(log_norm_pdf(index) - norm_logcdf(index))


def _logit_slope(index: Expression) -> Expression:
    return expit(-index)


def _probit_slope(index: Expression) -> Expression:
    return exp(-(index**2) / 2 - norm_logcdf(index)) / math.sqrt(2 * math.pi)


def _logit_density_slope(index: Expression) -> Expression:
    return 1 - 2 * expit(index)


def _probit_density_slope(index: Expression) -> Expression:
    return -index


LOGIT = Link("logit", expit, log_expit, _logit_slope, _logit_density_slope, 1.7)
PROBIT = Link("probit", norm_cdf, norm_logcdf, _probit_slope, _probit_density_slope, 1.0)


def read_link(name: str) -> Link:
    """Return the link that ``link=`` names."""
    links = {link.name: link for link in (LOGIT, PROBIT)}
    require_choice("link", name, links)
    return links[name]
