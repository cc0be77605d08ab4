"""Starting values for Heckman's model: one near each maximum of its profile in rho.

For a given rho the likelihood has a single maximum in the other parameters. Following that ridge
costs a few Newton steps for each rho, which is much less than a solve from each of several rhos.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from optmodels.estimators.likelihood import MaximumLikelihood
from optmodels.likelihood.ascent import ascend
from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.likelihood.heckman import Heckman

# At |rho| = 1 the density is a step function, so the parameter space ends just short of it.
RHO_LIMIT = 1 - 1e-6

_INNER = np.tanh([0.5, 1.0, 1.5, 2.0, 2.6, 3.3])
_OUTER = np.array([0.9995, 0.9999, 0.99999, RHO_LIMIT])
_SPREAD = (-0.95, -0.5, 0.5, 0.95)

# In log likelihood: what counts as on the ridge, and the dip beyond which `_OUTER` is not tried.
_NEAR, _EXACT, _DEEPEST_DIP = 0.1, 1e-12, 10.0


class SelectionLikelihood(MaximumLikelihood):
    """Maximum likelihood from each peak of the ridge, or else from values of rho far apart."""

    source: Heckman

    def __init__(self, source: Heckman, start: Floats, *, restricted: bool) -> None:
        super().__init__(source, start)
        self.restricted = restricted  # then the ridge is another one

    def default_starts(self, theta: Floats, seed: int) -> Sequence[Floats]:
        peaks = [] if self.restricted else _peaks(self.source)
        return peaks or [theta, *map(self.source._cached_steps.given, _SPREAD)]


class _Point(NamedTuple):
    """A point of the ridge and its log likelihood, with the derivatives of both in rho."""

    theta: Floats
    height: float
    tangent: Floats
    slope: float

    def towards(self, rho: float) -> Floats:
        return np.append((self.theta + self.tangent * (rho - self.theta[-1]))[:-1], rho)


def _peaks(model: Heckman) -> list[Floats]:
    """Return a start for each maximum, or none if the ridge is lost."""
    middle = _onto_ridge(model, model._cached_steps.given(0.0), _NEAR)
    if middle is None:
        return []
    sides = {-1: [middle], 1: [middle]}
    for sign, side in sides.items():
        for rho in sign * _INNER:
            if (point := _onto_ridge(model, side[-1].towards(rho), _NEAR)) is None:
                return []
            side.append(point)
    floor = max(point.height for side in sides.values() for point in side) - _DEEPEST_DIP
    for sign, side in sides.items():
        for rho in sign * _OUTER:
            if side[-1].height < floor:
                break
            if (point := _onto_ridge(model, side[-1].towards(rho), _EXACT)) is None:
                return []
            side.append(point)
    path = [*reversed(sides[-1]), *sides[1][1:]]
    inner: list[Floats] = [
        left.theta + (right.theta - left.theta) * left.slope / (left.slope - right.slope)
        for left, right in pairwise(path)
        if left.slope >= 0 > right.slope
    ]
    # The ridge nearly always turns upwards just short of a limit. That narrow peak is of interest
    # only where it may be the highest, as it can be in a small sample.
    top = max(path, key=lambda point: point.height)
    return [*inner, top.theta] if top is path[0] or top is path[-1] else inner


def _onto_ridge(model: Heckman, theta: Floats, close: float) -> _Point | None:
    """Climb in all the parameters but rho, which is the last."""
    held = np.arange(len(theta)) == len(theta) - 1
    at = model._at(ascend(model, theta, held, close=close, patience=4))
    if not at.finite:
        return None
    step, gain = at.newton_step(held)
    tangent = held - at.solve(at.information[-1], held)
    point = _Point(at.theta + step, at.value + gain, tangent, float(at.gradient @ tangent))
    return point if gain < _NEAR else None
