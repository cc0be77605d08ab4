"""Weights that balance the moments at fixed parameters: a start for GEL, and its validity check."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optmodels.equations.moments_at import MomentsAt
from optmodels.estimators.divergence import Divergence
from optmodels_solvers.arrays import Floats

_NEWTON_STEPS = 60
_DESCENT_STEPS = 100
_NEAR_ENOUGH = 1e-2  # the square of a distance in standard errors


@dataclass(frozen=True)
class Tilt:
    """The multipliers lambda with the scaled weights ``n p`` that they imply."""

    multipliers: Floats
    scaled_weights: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, at: MomentsAt, divergence: Divergence, multipliers: Floats) -> Tilt:
        weights = divergence.weight(at.units @ multipliers)
        return cls(multipliers, weights / weights.mean())

    @np.errstate(all="ignore")
    def height(self, at: MomentsAt, divergence: Divergence) -> float:
        """Return the dual criterion, which is half the ratio statistic."""
        return float(divergence.rho(at.units @ self.multipliers).sum())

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
        weights, whitened = self.scaled_weights, at.whitened
        if not np.linalg.norm(weights @ whitened) <= tolerance:
            return False
        if divergence.signed:
            return True
        if not (at.units @ self.multipliers).max() <= divergence.edge:
            return False
        # On the edge of the hull the weight gathers on a face, where the moments lose rank.
        return bool(
            weights.min() > 1e-3
            or np.linalg.eigvalsh((whitened.T * weights) @ whitened).min(initial=1.0) > 1e-7
        )


@np.errstate(all="ignore")
def find_tilt(at: MomentsAt, divergence: Divergence) -> Tilt | None:
    """Maximise the dual criterion in lambda by damped Newton steps; None if it has no maximum."""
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
        while not (reached := divergence.rho(v + length * change).sum()) >= height - 1e-9:
            length /= 2
            if length < 1e-12:
                return None
        position, v, height = position + length * step, v + length * change, reached
        if gain < 1e-10:
            tilt = Tilt.of(at, divergence, position @ at.whitener[: at.rank]).completed(at)
            if tilt.balances(at, divergence, 1e-4):
                return tilt
            if gain < 1e-24:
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
    """Lower the GEL criterion by quasi-Newton steps, until its minimum is near.

    As with `descend`, this keeps the solver in the basin where it starts. Outside the convex hull
    there is no tilt, and `theta` comes back as it was.
    """
    at = evaluate(theta)
    tilt = find_tilt(at, divergence)
    if tilt is None:
        return theta, None

    def height_and_gradient(at: MomentsAt, tilt: Tilt) -> tuple[float, Floats]:
        v = at.units @ tilt.multipliers
        gradient = -tilt.multipliers @ at.weighted_jacobian(divergence.weight(v))
        return float(divergence.rho(v).sum()), gradient

    # Steps are in standard errors, and leave alone a parameter that sits on a limit.
    inside = (limits[0] < theta) & (theta < limits[1])
    basis = at.unit_steps(inside)[:, : at.rank]
    height, gradient = height_and_gradient(at, tilt)
    slope, inverse = gradient @ basis, np.eye(basis.shape[1])
    for _ in range(_DESCENT_STEPS):
        step = -inverse @ slope
        if not -slope @ step > _NEAR_ENOUGH:
            break
        for _ in range(20):
            at = evaluate(np.clip(theta + basis @ step, *limits))
            if at.finite and (trial := find_tilt(at, divergence)) is not None:
                reached, gradient = height_and_gradient(at, trial)
                if reached < height + 1e-4 * slope @ step:
                    break
            step /= 3
        else:
            break
        change = gradient @ basis - slope
        if (curvature := step @ change) > 0:  # BFGS
            mix = np.eye(len(step)) - np.outer(step, change) / curvature
            inverse = mix @ inverse @ mix.T + np.outer(step, step) / curvature
        theta, tilt, height, slope = at.theta, trial, reached, slope + change
    return theta, tilt
