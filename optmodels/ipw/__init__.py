"""Inverse probability weighting for attrition and selection (Inkmann 2005)."""

from optmodels.ipw.model import IPW
from optmodels.ipw.result import IPWResult
from optmodels.ipw.sensitivity import Sensitivity

__all__ = ["IPW", "IPWResult", "Sensitivity"]
