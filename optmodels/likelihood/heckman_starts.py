"""Starting values for Heckman's model: the two steps, and each maximum of its profile in rho.

For a given rho the likelihood has a single maximum in the other parameters. Following that ridge
costs a few Newton steps for each rho, which is much less than a solve from each of several rhos.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from optmodels.base.errors import IdentificationError
from optmodels.equations.binary_start import binary_scoring
from optmodels.equations.density import Density
from optmodels.equations.links import PROBIT, inverse_mills
from optmodels.equations.restrictions import Restrictions
from optmodels.estimators.likelihood_starts import LikelihoodStarts
from optmodels.numerics.descent import ascend
from optmodels.numerics.linalg import least_squares, require_full_rank
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats

# The squares of the shares of the Mills ratio and of the outcome that the regressors leave, at
# which the one is a combination of them and the other is fitted exactly.
_COLLINEAR, _EXACT_FIT = 1e-14, 1e-26
# At |rho| = 1 the density is a step function, so the parameter space ends just short of it.
RHO_LIMIT = 1 - 1e-6

_INNER = np.tanh([0.5, 1.0, 1.5, 2.0, 2.6, 3.3])
_OUTER = np.array([0.9995, 0.9999, 0.99999, RHO_LIMIT])
_SPREAD = (-0.95, -0.5, 0.5, 0.95)

# In log likelihood: what counts as on the ridge, and the dip beyond which `_OUTER` is not tried.
_NEAR, _EXACT, _DEEPEST_DIP = 0.1, 1e-12, 10.0


def signed_regressors(sample: Sample, names: Sequence[str]) -> Floats:
    """Return the selection's regressors, with the sign reversed in the unselected rows."""
    signs = np.full(len(sample), -1.0)
    signs[sample.cells["selected"]] = 1.0
    signed: Floats = sample.matrix(names) * signs[:, None]
    return signed


class Steps:
    """The two steps in closed form and by Newton's method, for starting values only.

    Attributes
    ----------
    probit : ndarray
        The first step's coefficients.
    collinear : bool
        Whether the second step lacks the variation to estimate rho.
    """

    def __init__(self, sample: Sample, outcome: str, names: list[str], choice: list[str]) -> None:
        if len(sample.cells) < 2:
            raise IdentificationError("The sample lacks either selected or unselected rows.")
        seen, weights, w = (
            sample.cells["selected"],
            sample.row_weights,
            signed_regressors(sample, choice),
        )
        require_full_rank(sample.matrix(choice), choice)
        self.probit = binary_scoring(w, weights, PROBIT)

        propensity, weights = w[seen] @ self.probit, weights[seen]
        x, y = sample.matrix(names)[seen], sample.columns[outcome][seen]
        mills = inverse_mills(propensity)
        self._shrinkage = np.average(mills * (mills + propensity), weights=weights)
        # By partialling x out, the second step is known for any coefficient of the Mills ratio.
        named = dict(zip(names, x.T, strict=True))
        self._on_x = np.array([least_squares(named, z, weights) for z in (y, mills)])
        rest = (np.array([y, mills]) - self._on_x @ x.T) * np.sqrt(weights / weights.sum())
        self._squares = rest @ rest.T
        self.collinear = self._squares[1, 1] < _COLLINEAR * np.average(mills**2, weights=weights)
        if self._squares[0, 0] <= _EXACT_FIT * np.average(y**2, weights=weights):
            raise IdentificationError(
                f"The regressors fit {outcome!r} exactly in the selected rows, so 'sigma' "
                "would be zero. Drop a term, or add selected rows."
            )

    def estimate(self) -> Floats:
        """Return the two-step estimate."""
        (yy, ym), (_, mm) = self._squares
        slope = 0.0 if self.collinear else ym / mm
        sigma = math.sqrt(max(yy - slope * ym, 0.0) + self._shrinkage * slope**2)
        return self._theta(sigma, slope / sigma)

    def given(self, rho: float) -> Floats:
        """Return parameters with this rho that match the outcome's mean and variance."""
        (yy, _), (_, mm) = self._squares
        return self._theta(math.sqrt(yy / (1 - rho**2 * (self._shrinkage - mm))), rho)

    def _theta(self, sigma: float, rho: float) -> Floats:
        outcome = self._on_x[0] - rho * sigma * self._on_x[1]
        return np.concatenate([outcome, self.probit, [sigma, rho]])


@dataclass(eq=False)
class RidgeStarts(LikelihoodStarts):
    """Each peak of the ridge, or else values of rho far apart."""

    steps: Steps

    def usual(self, theta: Floats, restrictions: Restrictions, rng: Generator) -> Sequence[Floats]:
        # Under restrictions the ridge is another one.
        peaks = [] if restrictions else _peaks(self.density, self.steps.given(0.0))
        return peaks or [theta, *map(self.steps.given, _SPREAD)]


class _Point(NamedTuple):
    """A point of the ridge and its log likelihood, with the derivatives of both in rho."""

    theta: Floats
    height: float
    tangent: Floats
    slope: float

    def towards(self, rho: float) -> Floats:
        return np.append((self.theta + self.tangent * (rho - self.theta[-1]))[:-1], rho)


def _peaks(density: Density, uncorrelated: Floats) -> list[Floats]:
    """Return a start for each maximum, or none if the ridge is lost."""
    middle = _onto_ridge(density, uncorrelated, _NEAR)
    if middle is None:
        return []
    sides = {-1: [middle], 1: [middle]}
    for sign, side in sides.items():
        for rho in sign * _INNER:
            if (point := _onto_ridge(density, side[-1].towards(rho), _NEAR)) is None:
                return []
            side.append(point)
    floor = max(point.height for side in sides.values() for point in side) - _DEEPEST_DIP
    for sign, side in sides.items():
        for rho in sign * _OUTER:
            if side[-1].height < floor:
                break
            if (point := _onto_ridge(density, side[-1].towards(rho), _EXACT)) is None:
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


def _onto_ridge(density: Density, theta: Floats, close: float) -> _Point | None:
    """Climb in all the parameters but rho, which is the last."""
    held = np.arange(len(theta)) == len(theta) - 1
    at = density.at(ascend(density.at, theta, held, density.within, close=close, patience=4))
    if not at.finite:
        return None
    step, gain = at.newton_step(held)
    tangent = held - at.solve(at.information[-1], held)
    point = _Point(at.theta + step, at.value + gain, tangent, float(at.gradient @ tangent))
    return point if gain < _NEAR else None
