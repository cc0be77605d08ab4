"""One equilibrium, followed as the parameters move along a straight line."""

import numpy as np

from optmodels.base.errors import ConvergenceError
from optmodels.equations.equilibrium import EquilibriumSystem, SolvedEquilibrium
from optmodels_solvers.arrays import Floats, largest

_LONGEST, _SHORTEST, _MOST_STEPS = 1 / 8, 1e-10, 5_000  # steps, as shares of the line
# What a tangent may miss: a share of the entry's move, of its size, and of the largest entry.
_OF_MOVE, _OF_SIZE, _OF_LARGEST = 0.1, 1e-5, 1e-9


def follow_branch(
    system: EquilibriumSystem, here: SolvedEquilibrium, target: Floats
) -> SolvedEquilibrium:
    """Return the equilibrium at `target` that `here` leads to, or refuse if its branch ends.

    Newton's method begins each step on the tangent ``dx/dtheta (target - theta)``. A step counts
    only if the tangents at both of its ends account for its move, which those of two different
    branches do not. Otherwise it is halved, and at a fold it shrinks to nothing.
    """
    line, done, length = target - here.theta, 0.0, _LONGEST
    if not line.any():
        return here
    tangent = here.moved(line)
    for _ in range(_MOST_STEPS):
        share = min(done + length, 1.0)
        step = share - done
        there = system.at(target - (1 - share) * line, here.x + step * tangent)
        ahead = there.moved(line) if there.regular else None
        if ahead is not None and _is_smooth(system, here.x, there.x, step * tangent, step * ahead):
            here, tangent, done, length = there, ahead, share, min(2 * step, _LONGEST)
            if done == 1:
                return here
        else:
            length = step / 2
            if length < _SHORTEST:
                break
    raise ConvergenceError(
        f"The fit's equilibrium ends {done:.1%} of the way to the new parameters, and any that "
        "exists there is another one. Make a smaller change, or choose one with start=."
    )


def _is_smooth(system: EquilibriumSystem, old: Floats, new: Floats, *predicted: Floats) -> bool:
    move = np.abs(new - old)
    # An entry that is just turning round is judged by the usual move in its block.
    blocks = np.split(move, np.cumsum([each.size for each in system.entries.values()])[:-1])
    usual = np.concatenate([np.maximum(block, np.median(block)) for block in blocks])
    floor = _OF_LARGEST * (largest(old) or 1.0)
    allowed = _OF_MOVE * usual + _OF_SIZE * np.abs(old) + floor
    return all((np.abs(new - old - each) <= allowed).all() for each in predicted)
