"""Weights that balance the moments at fixed parameters: a start for GEL, and its validity check."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optmodels.moments.divergence import Divergence
from optmodels.moments.evaluation import MomentsAt
from optmodels_solvers.arrays import Floats

_NEWTON_STEPS = 60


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
            tilt = Tilt.of(at, divergence, position @ at.whitener[: at.rank])
            if tilt.balances(at, divergence, 1e-4):
                return tilt
            if gain < 1e-24:
                break
    return None


def inside_hull(at: MomentsAt) -> bool:
    """Tell whether zero lies strictly inside the convex hull of the units' moments."""
    # Empirical likelihood has a maximum in lambda exactly then.
    return find_tilt(at, Divergence(-1, len(at.units))) is not None
