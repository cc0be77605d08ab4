"""Starting values in other basins of a linear model's GEL criterion.

A unit that dominates the moments is either fitted closely or given little weight, and each choice
can have an optimum of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from optmodels.equations.moments_at import MomentsAt
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.tilting import descend_tilted
from optmodels_solvers.arrays import Floats

_DOMINANT = 0.5  # a unit's leverage: its share in the variance of some combination of moments
_MOST_UNITS = 3
_MOST_ENTRIES = 200_000  # units times moments; beyond that a rare dummy would slow many a fit
_LOWER = 0.01  # by more than a descent leaves undone


def rival_starts(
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
    rivals: list[Floats] = []
    for height, end in (descent(start) for unit in dominant for start in _starts(at, unit)):
        if height < lowest - _LOWER:
            lowest, rivals = height, [*rivals, end]
    return rivals


def _starts(at: MomentsAt, unit: int) -> Iterator[Floats]:
    """Yield the GMM estimate without a unit, and the point nearest to that which fits it."""
    others = np.ones(len(at.units))
    others[unit] = 0.0
    rest = at.reweighted(others)
    steps, own = rest.unit_steps(), at.jacobian - rest.jacobian
    away = -steps @ rest.whitener @ (at.total - at.units[unit])
    misfit = rest.whitener @ (at.units[unit] + own @ away)
    towards = -steps @ np.linalg.lstsq(rest.whitener @ own @ steps, misfit, rcond=1e-8)[0]
    yield at.theta + away
    yield at.theta + away + towards
