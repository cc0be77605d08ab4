"""Newton's method, for a start from which the solver has little left to do."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from optmodels_solvers.arrays import Flags, Floats

if TYPE_CHECKING:
    from optmodels.estimators.likelihood_methods import LikelihoodModel

_STEPS = 12
_HALVINGS = 4
_CLOSE = 5e-19  # in log likelihood: 1e-9 standard errors


def ascend(
    model: LikelihoodModel,
    theta: Floats,
    held: Flags,
    *,
    close: float = _CLOSE,
    patience: int = 1,
) -> Floats:
    """Climb from `theta`, and stop wherever that gets hard: limits and ridges are the solver's.

    The `held` parameters stay. It is done when less than `close` is left to gain.
    `patience` multiplies the number of steps, and of halvings of each.
    """
    at = model._at(theta)
    for _ in range(patience * _STEPS):
        if not at.finite:
            break
        step, gain = at.newton_step(held)
        if gain < close:
            break
        for halvings in range(patience * _HALVINGS):
            point = at.theta + step / 2**halvings
            if np.array_equal(model._within(point, {}), point):
                trial = model._at(point)
                if trial.finite and trial.value > at.value - 1e-13 * abs(at.value):
                    break
        else:
            break
        at = trial
    return at.theta
