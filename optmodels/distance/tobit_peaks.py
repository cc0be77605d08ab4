"""Starting values for the generalized tobit: one near each maximum of its profile in rho.

For a given rho the likelihood has a single maximum in the other parameters. Following that ridge
costs a few Newton steps for each rho, which is much less than a solve from each of several rhos.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from optmodels.likelihood.heckman import Heckman
from optmodels_solvers.arrays import Floats

_RHOS = np.tanh([0.5, 1.0, 1.5, 2.0, 2.6, 3.3])
_STEPS, _HALVINGS = 10, 5
_NEAR = 0.2  # the squared distance from the ridge, in standard errors


class _Ridge(NamedTuple):
    """A point of the ridge, with the derivatives in rho of that point and of the profile."""

    theta: Floats
    tangent: Floats
    slope: float


def peaks(model: Heckman) -> list[Floats] | None:
    """Return a start for each maximum.

    If the ridge is lost or rises towards ``|rho| = 1``, None leaves the search to the model.
    """
    middle = _onto_ridge(model, model._values({"rho": 0.0}, "start"))
    if middle is None:
        return None
    path = [middle]
    for side in (-_RHOS, _RHOS):
        last = middle
        for rho in side:
            point = _onto_ridge(model, last.theta + last.tangent * (rho - last.theta[-1]))
            if point is None:
                return None
            path.append(last := point)
    path.sort(key=lambda point: point.theta[-1])
    if path[0].slope <= 0 or path[-1].slope >= 0:
        return None
    return [
        left.theta + (right.theta - left.theta) * left.slope / (left.slope - right.slope)
        for left, right in pairwise(path)
        if left.slope >= 0 > right.slope
    ]


def _onto_ridge(model: Heckman, theta: Floats) -> _Ridge | None:
    """Climb in all the parameters but rho, which is the last."""
    at = model._at(theta)
    for _ in range(_STEPS):
        if not at.finite:
            return None
        try:
            factor = linalg.cho_factor(at.information[:-1, :-1])
        except linalg.LinAlgError:
            return None
        step = np.append(linalg.cho_solve(factor, at.gradient[:-1]), 0.0)
        if at.gradient @ step < _NEAR:
            tangent = np.append(-linalg.cho_solve(factor, at.information[:-1, -1]), 1.0)
            return _Ridge(at.theta + step, tangent, float(at.gradient @ tangent))
        trials = (model._at(at.theta + step / 2**halvings) for halvings in range(_HALVINGS))
        if (better := next((trial for trial in trials if trial.value > at.value), None)) is None:
            return None
        at = better
    return None
