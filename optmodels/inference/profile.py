"""Intervals of the values that a ratio test does not reject."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_choice
from optmodels.base.errors import (
    ConvergenceError,
    InferenceWarning,
    SpecificationError,
    gathering_warnings,
    listing,
    warn,
)
from optmodels.base.types import Quantities, SolverChoice
from optmodels.engine.estimates import critical_value
from optmodels.engine.fit import Fit
from optmodels.equations.restrictions import Targets, read_targets
from optmodels.inference.ratio import RatioPath
from optmodels_solvers.arrays import Floats

# A set that reaches this many standard errors from the estimate is taken to be unbounded.
FAR = 1e6
_TOLERANCE = 1e-6  # of the last step, which is far larger than the error that it leaves
_ON_TARGET = 1e-4  # in the root of the statistic, and in relative distance
_MAX_SOLVES = 120
_MAX_FAILURES = 12


def _interpolated(points: list[tuple[float, float]], height: float) -> float:
    """Return the distance at `height` on the polynomial through the last (distance, height)s."""
    distances, heights = np.array(points[-3:]).T
    if len(set(heights)) < len(heights):
        return math.nan
    shares = [
        math.prod((height - other) / (own - other) for other in heights if other != own)
        for own in heights
    ]
    return float(distances @ shares)


def crossing(path: RatioPath, direction: Floats, critical: float, guess: float = 0.0) -> float:
    """Return the multiple of `direction`, a step of about one standard error, that ends the set.

    The root of the statistic is nearly linear in the distance, so interpolation finds the end in
    about three solves. The set may also end at the edge of the parameter space, or never.
    """
    height = math.sqrt(critical)
    points, inner, outer, failures = [(0.0, 0.0)], 0.0, math.inf, 0
    distance = guess if 0 < guess < 10 * height else height
    for _ in range(_MAX_SOLVES):
        room = path.room(direction, distance) if math.isinf(outer) else distance
        at_edge = room < distance
        if at_edge and room <= inner + _TOLERANCE * height:
            return room
        # On the edge itself the constraints would leave the solver no interior.
        distance = room * (1 - _TOLERANCE) if at_edge else distance
        found = math.sqrt(path.statistic(path.centre + distance * direction))
        if math.isnan(found):
            failures += 1
            if outer - inner < _ON_TARGET * inner:  # as on the very edge of the convex hull
                return inner
            if math.isinf(outer) and _has_levelled_off(points, height):
                return math.inf
            if failures > _MAX_FAILURES:
                break
            distance = (inner + distance) / 2
            continue
        if found <= height and (at_edge or distance >= FAR):
            return room if at_edge else math.inf
        if found > height and distance == outer:
            return inner  # the statistic jumps here, even when solved from just inside
        if found > height:
            outer = distance
        else:
            inner, outer = distance, outer if outer > distance else math.inf
        if math.isfinite(found):
            points.append((distance, found))
        proposal = _interpolated(points, height) if math.isfinite(found) else math.nan
        if abs(proposal - distance) <= _TOLERANCE * distance and abs(found - height) < _ON_TARGET:
            return proposal
        distance = _safeguarded(proposal, inner, outer, height, len(points))
    failure, reached = path.failure, path.centre + inner * direction
    raise ConvergenceError(
        f"The profile of {listing(path.labels)} could not be followed beyond "
        f"{', '.join(f'{value:.6g}' for value in reached)}, which the test does not reject. "
        + ("Use a Wald interval or a bootstrap." if failure is None else str(failure)),
        None if failure is None else failure.report,
        None if failure is None else failure.last_iterate,
    )


def _has_levelled_off(points: list[tuple[float, float]], height: float) -> bool:
    """Tell whether the statistic, far out where solves lose their digits, has stopped rising."""
    if len(points) < 2 or points[-1][0] < max(math.sqrt(FAR), 2 * points[-2][0]):
        return False
    return points[-1][1] - points[-2][1] < (height - points[-1][1]) / 100


def _safeguarded(proposal: float, inner: float, outer: float, height: float, solves: int) -> float:
    """Keep the next distance between the last ones inside and outside the set."""
    if math.isinf(outer):
        longest = inner * (2 if inner < 16 * height else 8)
        return proposal if inner < proposal < longest else longest
    if outer - inner <= _TOLERANCE * outer / 100:
        return outer
    stalling = solves > 8 and solves % 2
    return proposal if inner < proposal < outer and not stalling else (inner + outer) / 2


@gathering_warnings()
def intervals_of(
    fit: Fit, level: float, method: str, params: Quantities, solver: SolverChoice | None = None
) -> pd.DataFrame:
    """Invert the Wald or the ratio test for each target; see `Result.conf_int`."""
    require_choice("method", method, ("wald", "profile"))
    if method == "wald":
        return fit.read(lambda estimates: estimates.intervals(level, params))
    critical = critical_value(level, 1)
    targets = read_targets(fit.estimates.names, params, fit.estimates.further)
    if fit.estimates.no_ratio and not fit.estimates.withheld:
        warn(f"{fit.estimates.no_ratio} Use Wald intervals.", InferenceWarning)
    ends = [
        [math.nan] * 2 if fit.estimates.no_ratio else _interval(fit, target, critical, solver)
        for target in targets.each()
    ]
    return pd.DataFrame(ends, targets.labels, ["lower", "upper"], dtype=float)


def _interval(
    fit: Fit, target: Targets, critical: float, solver: SolverChoice | None
) -> list[float]:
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
                "interval returned spans the gap.",
                InferenceWarning,
            )
            reaches[side] = math.inf
    if path.other_optimum_within(fit, critical):
        warn(
            f"The interval for {label!r} is traced from the best optimum, but the ratio test does "
            "not reject another one (see `optima`), so the confidence set may have more pieces.",
            InferenceWarning,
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


def profile_curve(fit: Fit, name: str, values: Sequence[float] | Floats) -> Floats:
    """Return the ratio statistic at each value: inf outside the hull, NaN if a solve fails."""
    if fit.estimates.no_ratio:
        raise SpecificationError(fit.estimates.no_ratio)
    path = RatioPath(fit, read_targets(fit.estimates.names, name), None, math.inf)
    if path.pinned:
        raise SpecificationError(f"{name!r} has no profile: the fit's constraints pin it down.")
    points = np.asarray(values, dtype=float)
    curve = np.empty(len(points))
    for at in np.argsort(np.abs(points - path.centre)):  # outwards, so that each start is near
        curve[at] = path.statistic(points[at : at + 1])
    return curve
