"""Newton's method on a large sample, for a start from which the solver has little left to do."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.likelihood.model import LikelihoodModel

_STEPS = 12
_HALVINGS = 4
_CLOSE = 1e-9  # in standard errors


def ascend(model: LikelihoodModel, theta: Floats) -> Floats:
    """Climb from `theta`, and stop wherever that gets hard: limits and ridges are the solver's."""
    at = model._at(theta)
    for _ in range(_STEPS):
        if np.linalg.norm(at.slope) < _CLOSE:
            break
        for halvings in range(_HALVINGS):
            point = at.theta + at.inverse_root @ at.slope / 2**halvings
            if np.array_equal(model._within(point, {}), point):
                trial = model._at(point)
                if trial.finite and trial.value > at.value - 1e-13 * abs(at.value):
                    break
        else:
            break
        at = trial
    return at.theta
