"""Models estimated by maximum likelihood."""

from optmodels.core.separation import SeparationError
from optmodels.likelihood.binary import Logit, Probit
from optmodels.likelihood.counts import NegativeBinomial, Poisson
from optmodels.likelihood.heckman import Heckman
from optmodels.likelihood.interval import Interval

__all__ = [
    "Heckman",
    "Interval",
    "Logit",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "SeparationError",
]
