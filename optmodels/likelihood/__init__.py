"""Models estimated by maximum likelihood."""

import optmodels_solvers.startup  # noqa: F401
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
