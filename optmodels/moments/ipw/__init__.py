"""Inverse probability weighting for attrition and selection (Inkmann 2005)."""

from optmodels.moments.ipw.model import IPW
from optmodels.moments.ipw.result import IPWResult
from optmodels.moments.ipw.sensitivity import Sensitivity

__all__ = ["IPW", "IPWResult", "Sensitivity"]
