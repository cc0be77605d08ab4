"""Models estimated by maximum likelihood."""

from optmodels.likelihood.binary import Logit, Probit
from optmodels.likelihood.counts import NegativeBinomial, Poisson
from optmodels.likelihood.heckman import Heckman
from optmodels.likelihood.interval import Interval
from optmodels.sample.separation import SeparationError

__all__ = [
    "Heckman",
    "Interval",
    "Logit",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "SeparationError",
]
