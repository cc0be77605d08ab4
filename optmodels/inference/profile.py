"""Intervals of the values that a ratio test does not reject."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmodels.engine.wald import critical_value
from optmodels.equations.targets import Targets, read_targets
from optmodels.inference.crossing import FAR, crossing
from optmodels.inference.path import RatioPath
from optmodels.numerics.errors import SpecificationError, warn
from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.core.result import Result


def profile_intervals(fit: Result, level: float, params: Any, solver: Any) -> pd.DataFrame:
    """Invert the ratio test for each target; see `Result.conf_int`."""
    critical, targets = critical_value(level, 1), read_targets(fit._names, params)
    ends = [
        [math.nan] * 2 if fit._withheld else _interval(fit, target, critical, solver)
        for target in targets.each()
    ]
    return pd.DataFrame(ends, targets.labels, ["lower", "upper"], dtype=float)


def _interval(fit: Result, target: Targets, critical: float, solver: Any) -> list[float]:
    path = RatioPath(fit, target, solver, 1.5 * critical)
    centre, step, label = float(path.centre[0]), math.sqrt(path.cov[0, 0]), target.labels[0]
    if path.pinned:
        return [centre, centre]
    directions = [np.array([-step]), np.array([step])]
    reaches = [crossing(path, direction, critical) for direction in directions]
    for side, direction in enumerate(directions):
        if math.isinf(reaches[1 - side]) and _resumes(path, direction, reaches[side], critical):
            warn(
                f"The confidence set of {label!r} is not an interval: it has a gap that begins at "
                f"{centre + reaches[side] * direction[0]:.6g}, and goes on beyond it. The "
                "interval returned spans the gap."
            )
            reaches[side] = math.inf
    if path.rival_within(fit, critical):
        warn(
            f"The interval for {label!r} is traced from the best optimum, but the ratio test does "
            "not reject another one (see `optima`), so the confidence set may have more pieces."
        )
    # Later digits are the solver's noise; without them, an end on a bound is that bound.
    digits = 8 - math.floor(math.log10(step))
    return [round(float(centre + t * step), digits) + 0.0 for t in (-reaches[0], reaches[1])]


def _resumes(path: RatioPath, direction: Floats, reach: float, critical: float) -> bool:
    """Tell whether the set comes back from infinity, as it does under weak instruments."""
    return (
        math.isfinite(reach)
        and path.room(direction, FAR) == FAR
        and path.statistic(path.centre + FAR * direction) <= critical
    )


def profile_curve(fit: Result, name: str, values: Sequence[float] | Floats) -> Floats:
    """Return the ratio statistic at each value: inf outside the hull, NaN if a solve fails."""
    if fit._withheld:
        raise SpecificationError(fit._withheld)
    path = RatioPath(fit, read_targets(fit._names, name), None, math.inf)
    if path.pinned:
        raise SpecificationError(f"{name!r} has no profile: the fit's constraints pin it down.")
    points = np.asarray(values, dtype=float)
    curve = np.empty(len(points))
    for at in np.argsort(np.abs(points - path.centre)):  # outwards, so that each start is near
        curve[at] = path.statistic(points[at : at + 1])
    return curve
