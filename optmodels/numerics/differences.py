"""Derivatives by differences that stay within limits, and a test that slopes fit a function."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from optmodels_solvers.arrays import Floats

Function = Callable[[Floats], Floats]

# In sizes. A second difference divides rounding by the square of its step, so that is longer.
FIRST_STEP, SECOND_STEP = 1e-5, 1e-3
_WIDE, _NARROW = 0.05, 0.001
_MISS, _OF_THE_VALUE = 0.05, 1e-6
_SHORTENINGS = 4  # of a range, each to a quarter
_NODES, _MASSES = np.polynomial.legendre.leggauss(5)


class Neighbourhood(NamedTuple):
    """A `point` with, for each argument, its typical size and the room below and above it."""

    point: Floats
    sizes: Floats
    below: Floats
    above: Floats

    def moved(self, argument: int, step: float) -> Floats:
        point = self.point.copy()
        point[argument] += step
        return point


@np.errstate(all="ignore")
def slope(f: Function, near: Neighbourhood, argument: int, step: float = FIRST_STEP) -> Floats:
    """Return the derivative in one argument, by the first of these that has room and is finite.

    ::

        (f(x + h) - f(x - h)) / 2h
        (4 f(x + h) - f(x + 2h) - 3 f(x)) / 2h,    for h of either sign
    """
    below, above = near.below[argument], near.above[argument]
    h = min(step * near.sizes[argument], max(below, above) / 4)

    def at(offset: float) -> Floats:
        return f(near.moved(argument, offset))

    found = at(0.0) * np.nan if min(below, above) < h else (at(h) - at(-h)) / (2 * h)
    for side, room in ((h, above), (-h, below)):
        if not np.isfinite(found).all() and room > 2 * h:
            other = (4 * at(side) - at(2 * side) - 3 * at(0.0)) / (2 * side)
            found = np.where(np.isfinite(found), found, other)
    return found


@np.errstate(all="ignore")
def second_differences(f: Function, near: Neighbourhood) -> Floats:
    """Return the (m, n, n) second derivatives, from n (n + 1) further values.

    With ``c(d) = f(x + d) - 2 f(x) + f(x - d)``, which is ``d' H d`` up to the fourth order::

        H_ii = c(h_i) / h_i^2        H_ij = (c(h_i + h_j) - c(h_i) - c(h_j)) / (2 h_i h_j)

    Next to a limit, x is moved inside by as much as the steps need.
    """
    h = np.minimum(SECOND_STEP * near.sizes, (near.below + near.above) / 8)
    x = near.point + np.maximum(2 * h - near.below, 0) - np.maximum(2 * h - near.above, 0)
    steps = np.diag(h)

    def bend(step: Floats) -> Floats:
        return f(x + step) - 2 * f(x) + f(x - step)

    own = [bend(step) for step in steps]
    second = np.empty((len(own[0]), len(x), len(x)))
    second[:, range(len(x)), range(len(x))] = np.transpose(own)
    for i, j in combinations(range(len(x)), 2):
        second[:, i, j] = second[:, j, i] = (bend(steps[i] + steps[j]) - own[i] - own[j]) / 2
    second /= np.outer(h, h)
    return second


@np.errstate(all="ignore")
def missed_change(
    f: Function, derivative: Function, near: Neighbourhood, argument: int
) -> int | None:
    """Return an output whose `derivative` in one argument does not add up to its change, if any.

    Over a wide range the slopes are integrated by Gauss's rule, which finds jumps that are far
    apart. Over a narrow one the central slope alone stands for them, which finds dense ones.
    """
    value, central = f(near.point), derivative(near.point)
    steepness = np.abs(central)
    for reach, nodes, masses in ((_WIDE, _NODES, _MASSES), (_NARROW, None, np.array([2.0]))):
        for shortenings in range(_SHORTENINGS):
            length = reach * near.sizes[argument] / 4**shortenings
            # A function need not exist on a limit, so the range ends short of it.
            low = -min(length, near.below[argument] / 2)
            high = min(length, near.above[argument] / 2)
            change = f(near.moved(argument, high)) - f(near.moved(argument, low))
            if np.isfinite(change).all():
                break
        half, slopes = (high - low) / 2, central[None]
        if nodes is not None:
            offsets = low + half * (1 + nodes)
            slopes = np.array([derivative(near.moved(argument, each)) for each in offsets])
            steepness = masses @ np.abs(slopes) / 2
        # At a turning point the central slope is no measure of a miss, but those round it are.
        typical = np.fmax(steepness, masses @ np.abs(slopes) / 2)
        allowed = _MISS * (2 * half * typical + _OF_THE_VALUE * np.abs(value))
        missed = np.abs(change - half * masses @ slopes) > allowed
        if missed.any():
            return int(missed.argmax())
    return None
