"""Weights that balance the moments at fixed parameters: starts for GEL, and its validity check.

A unit that dominates the moments is either fitted closely or given little weight, and each choice
can have an optimum of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from optmodels.base.errors import InfeasibleError
from optmodels.engine.formulation import Solved
from optmodels.equations.moments_at import MomentsAt
from optmodels.estimators.divergence import Divergence
from optmodels.numerics.descent import Slope, bfgs
from optmodels.numerics.tolerances import RANK_TOLERANCE, ROUNDING
from optmodels_solvers.arrays import Floats

_NEWTON_STEPS = 60
# Newton's promised gain at which a tilt is tried, and at which more steps would add nothing.
_ARRIVED, _EXHAUSTED = 1e-10, 1e-24
_LEVEL = 1e-9  # a loss of height that is the rounding of a sum
_BALANCED = 1e-4  # in standard errors, for a start
_LIGHT = 1e-3  # a scaled weight above this cannot be on its way to zero
SAME_WEIGHT = 1e-3  # how far a solver's scaled weights may be from those its multipliers imply
_DOMINANT = 0.5  # a unit's leverage: its share in the variance of some combination of moments
_MOST_UNITS = 3
_MOST_ENTRIES = 200_000  # units times moments; beyond that a rare dummy would slow many a fit
_LOWER = 0.01  # by more than a descent leaves undone
_REACHABLE = 1e-8  # weaker directions would fit the unit only by enormous steps


@dataclass(frozen=True)
class Tilt:
    """The multipliers lambda with the scaled weights ``n p`` that they imply."""

    multipliers: Floats
    scaled_weights: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, at: MomentsAt, divergence: Divergence, multipliers: Floats) -> Tilt:
        weights = divergence.weight(at.along(multipliers))
        return cls(multipliers, weights / weights.mean())

    @np.errstate(all="ignore")
    def height(self, at: MomentsAt, divergence: Divergence) -> float:
        """Return the dual criterion, which is half the ratio statistic."""
        return float(divergence.rho(at.along(self.multipliers)).sum())

    def completed(self, at: MomentsAt) -> Tilt:
        """Set vanished moments' multipliers, which move no weight, by stationarity in theta."""
        vanished = at.whitener[at.rank :]
        if not (len(vanished) and np.isfinite(self.scaled_weights).all()):
            return self
        slopes = at.weighted_jacobian(self.scaled_weights) @ at.unit_steps()[:, at.rank :]
        shift = np.linalg.lstsq((vanished @ slopes).T, self.multipliers @ slopes)[0] @ vanished
        return Tilt(self.multipliers - shift, self.scaled_weights)

    @np.errstate(all="ignore")
    def balances(self, at: MomentsAt, divergence: Divergence, tolerance: float) -> bool:
        """Tell whether the weights make the moments zero from strictly inside their convex hull."""
        weights = self.scaled_weights
        if not np.linalg.norm(at.whitener[: at.rank] @ (weights @ at.units)) <= tolerance:
            return False
        if divergence.signed:
            return True
        if not at.along(self.multipliers).max() <= divergence.edge:
            return False
        # On the edge of the hull the weight gathers on a face, where the moments lose rank.
        return bool(
            weights.min() > _LIGHT
            or np.linalg.eigvalsh((at.whitened.T * weights) @ at.whitened).min(initial=1.0)
            > RANK_TOLERANCE
        )


@np.errstate(all="ignore")
def find_tilt(at: MomentsAt, divergence: Divergence) -> Tilt | None:
    """Maximise the dual criterion in lambda by damped Newton steps; None if it has no maximum.

    With H (N, rank) the whitened moments and ``v = H lambda``, it is ``sum_i rho(v_i)``, and::

        step = inv(H' diag(-rho''(v)) H) H' rho'(v)

    Each step is halved until the criterion does not fall.
    """
    whitened = at.whitened
    position, v, height = np.zeros(at.rank), np.zeros(len(whitened)), 0.0
    for _ in range(_NEWTON_STEPS):
        gradient = -(divergence.weight(v) @ whitened)
        hessian = (whitened.T * divergence.curvature(v)) @ whitened
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            return None
        step = np.linalg.lstsq(hessian, gradient)[0]
        change, gain = whitened @ step, gradient @ step
        length = 1.0
        while not (reached := divergence.rho(v + length * change).sum()) >= height - _LEVEL:
            length /= 2
            if length < ROUNDING:
                return None
        position, v, height = position + length * step, v + length * change, reached
        if gain < _ARRIVED:
            tilt = Tilt.of(at, divergence, position @ at.whitener[: at.rank]).completed(at)
            if tilt.balances(at, divergence, _BALANCED):
                return tilt
            if gain < _EXHAUSTED:
                break
    return None


def inside_hull(at: MomentsAt) -> bool:
    """Tell whether zero lies strictly inside the convex hull of the units' moments."""
    # Empirical likelihood has a maximum in lambda exactly then.
    return find_tilt(at, Divergence(-1, len(at.units))) is not None


@np.errstate(all="ignore")
def descend_tilted(
    evaluate: Callable[[Floats], MomentsAt],
    theta: Floats,
    divergence: Divergence,
    limits: tuple[Floats, Floats],
) -> tuple[Floats, Tilt | None]:
    """Lower the GEL criterion. Outside the hull there is no tilt, and `theta` stays as it was."""

    def slope(point: Floats) -> Slope | None:
        at = evaluate(point)
        if not at.finite or (tilt := find_tilt(at, divergence)) is None:
            return None
        v = at.along(tilt.multipliers)
        gradient = -at.weighted_gradient(tilt.multipliers, divergence.weight(v))
        return Slope(at.theta, float(divergence.rho(v).sum()), gradient, tilt)

    if (first := slope(theta)) is None:
        return theta, None
    # Steps leave alone a parameter that sits on a limit.
    at, inside = evaluate(theta), (limits[0] < theta) & (theta < limits[1])
    end = bfgs(slope, first, at.unit_steps(inside)[:, : at.rank], limits)
    return end.theta, end.found


def moment_multipliers(solved: Solved) -> Floats:
    """Return the solver's multiplier of each ``moment``, zero for one that was deleted."""
    model = solved.model
    multipliers = np.zeros(len(model.moments))
    kept = [name in model.moment for name in model.moments]
    multipliers[kept] = solved.solution.multipliers(
        [model.moment[j] for j in compress(model.moments, kept)]
    )
    return multipliers


def invalid_weights(advice: str, solved: Solved) -> InfeasibleError:
    """Return the error for weights that meet the constraints only in the limit."""
    return InfeasibleError(
        "The solver's weights are not valid: they gather on the edge of the convex hull of the "
        f"moments. Try other starting values{advice}.",
        solved.solution.report,
    )


def other_basin_starts(
    evaluate: Callable[[Floats], MomentsAt], theta: Floats, divergence: Divergence
) -> list[Floats]:
    """Return the ends of descents from elsewhere that are lower than the one from `theta`."""
    at = evaluate(theta)
    if not at.finite or at.rank <= len(theta) or at.units.size > _MOST_ENTRIES:
        return []
    leverages = np.sum(at.whitened**2, axis=1)
    dominant = [i for i in np.argsort(-leverages)[:_MOST_UNITS] if leverages[i] > _DOMINANT]
    if not dominant:
        return []

    def descent(start: Floats) -> tuple[float, Floats]:
        free = np.full(len(start), np.inf)
        end, tilt = descend_tilted(evaluate, start, divergence, (-free, free))
        return (np.inf if tilt is None else tilt.height(evaluate(end), divergence)), end

    lowest, _ = descent(theta)
    lower: list[Floats] = []
    for height, end in (descent(start) for unit in dominant for start in _starts(at, unit)):
        if height < lowest - _LOWER:
            lowest, lower = height, [*lower, end]
    return lower


def _starts(at: MomentsAt, unit: int) -> Iterator[Floats]:
    """Yield the GMM estimate without a unit, and the point nearest to that which fits it.

    Each is one Gauss-Newton step. The other units have the whitener M, the moments' total g and
    ``P = pinv(M G)``, of shape (k, m). The unit has the moments h and their (m, k) Jacobian J::

        away    = -P M g
        towards = -P pinv(M J P) M (h + J away)
    """
    others = np.ones(len(at.units))
    others[unit] = 0.0
    rest = at.reweighted(others)
    steps, own = rest.unit_steps(), at.jacobian - rest.jacobian
    away = -steps @ rest.whitener @ (at.total - at.units[unit])
    misfit = rest.whitener @ (at.units[unit] + own @ away)
    towards = -steps @ np.linalg.lstsq(rest.whitener @ own @ steps, misfit, rcond=_REACHABLE)[0]
    yield at.theta + away
    yield at.theta + away + towards
