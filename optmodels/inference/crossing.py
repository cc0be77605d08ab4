"""The point on a ray from the estimate at which the ratio statistic first reaches a given value."""

from __future__ import annotations

import math

import numpy as np

from optmodels.inference.path import RatioPath
from optmodels.numerics.errors import ConvergenceError, listing
from optmodels_solvers.arrays import Floats

# A set that reaches this many standard errors from the estimate is taken to be unbounded.
FAR = 1e6
_TOLERANCE = 1e-6  # of the last step, which is far larger than the error that it leaves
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
            if outer - inner < 1e-4 * inner:  # as on the very edge of the convex hull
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
        if abs(proposal - distance) <= _TOLERANCE * distance and abs(found - height) < 1e-4:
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
    if len(points) < 2 or points[-1][0] < max(FAR / 1e3, 2 * points[-2][0]):
        return False
    return points[-1][1] - points[-2][1] < 1e-2 * (height - points[-1][1])


def _safeguarded(proposal: float, inner: float, outer: float, height: float, solves: int) -> float:
    """Keep the next distance between the last ones inside and outside the set."""
    if math.isinf(outer):
        longest = inner * (2 if inner < 16 * height else 8)
        return proposal if inner < proposal < longest else longest
    if outer - inner <= 1e-2 * _TOLERANCE * outer:
        return outer
    stalling = solves > 8 and solves % 2
    return proposal if inner < proposal < outer and not stalling else (inner + outer) / 2
