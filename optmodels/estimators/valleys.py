"""Other valleys of a moment criterion under a null, where a local minimum would reject falsely."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from optmodels.base.errors import SolveError
from optmodels.engine.formulation import Solved
from optmodels.estimators.moment_model import MomentModel
from optmodels.numerics.descent import descend
from optmodels.numerics.linalg import null_space
from optmodels_solvers.arrays import Floats

_RANDOM_STARTS = 6
_VALLEYS = 2  # that are worth solving in
_LOWER = 0.95  # the share of the moments' length that another valley must get below


class _Along(NamedTuple):
    """The moments as a function of the directions that a null leaves free."""

    theta: Floats
    total: Floats
    jacobian: Floats
    units: Floats
    finite: bool


def lower_valleys(model: MomentModel, optimum: Solved, scale: Floats) -> list[Floats]:
    """Return the ends of descents along the null that lie below `optimum`, the lowest first.

    They begin at the model's start, at the optimum's mirror image and at random points. The weight
    stays that at the optimum, so that none gains by inflating the moments' variance. `scale` is a
    large change in each parameter.
    """
    conditions, theta = model.conditions, optimum.theta
    if conditions.linear:
        return []
    scale = np.maximum(np.abs(theta), scale)
    basis = null_space(optimum.binding.equalities, 1 / scale)
    if not basis.size or conditions.at(theta).singularity(conditions.names):
        return []

    def along(moves: Floats) -> _Along:
        at = conditions.at(theta + basis @ moves)
        return _Along(moves, at.total, at.jacobian @ basis, at.units, at.finite)

    root, here = conditions.efficient_weight(theta).root, along(np.zeros(basis.shape[1]))
    noise = np.random.default_rng(0).standard_normal((_RANDOM_STARTS, len(theta)))
    steps = np.vstack([model.start() - theta, -2 * theta, 2 * scale * noise]) / scale
    height, ends = np.linalg.norm(root @ here.total), []
    for moves in np.linalg.lstsq(basis / scale[:, None], steps.T)[0].T:
        with suppress(SolveError), np.errstate(all="ignore"):
            if along(moves).finite:
                end = descend(along, moves, root, -np.inf, np.inf, linear=False)
                ends.append((np.linalg.norm(root @ along(end).total), theta + basis @ end))
    ends.sort(key=lambda end: end[0])
    lower: list[Floats] = [point for length, point in ends if length < _LOWER * height]
    return [point for point in lower if not model.spurious(point)][:_VALLEYS]
