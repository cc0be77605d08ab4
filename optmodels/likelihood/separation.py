"""Where `optmodels.distance` finds the check for separation."""

from optmodels.core.separation import SeparationError, separation, separation_error

__all__ = ["SeparationError", "separation", "separation_error"]
