"""Models estimated by maximum likelihood."""

from optmodels.likelihood.binary import Logit, Probit

__all__ = ["Logit", "Probit"]
