"""Moments and restrictions that repeat others."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import numpy as np

from optmodels.base.errors import (
    IdentificationError,
    SpecificationError,
    SpecificationWarning,
    warn,
)
from optmodels.equations.conditions import Conditions
from optmodels.equations.distance import DistanceConditions
from optmodels.numerics.linalg import dependent_columns, describe_dependence, lengths
from optmodels_solvers.arrays import Floats

Dependent = dict[str, list[str]]  # each redundant name, with those that make it
NO_ESTIMATE = (
    "The restrictions use no first-stage estimate. The function's arguments are (beta, pi)."
)


def _nearby(theta: Floats, size: Floats, reaches: Iterable[float]) -> Iterator[Floats]:
    """Yield other points, since one can be an accident: at a = 0, both a*x and a*w vanish."""
    size, rng = np.where(theta != 0, np.abs(theta), size), np.random.default_rng(0)
    return (theta + reach * size * rng.uniform(0.5, 1, len(theta)) for reach in reaches)


def redundant_moments(conditions: Conditions, theta: Floats) -> Dependent:
    """Find the moments that are combinations of earlier ones at `theta` and at points near it."""
    at = conditions.at(theta)
    dependent = dependent_columns(at.rows, conditions.names) if at.finite else {}
    if not dependent:
        return {}
    size = np.sqrt(len(at.units)) / lengths(at.slope)
    points = map(conditions.at, _nearby(theta, size, np.repeat([0.3, 0.03, 0.003], 2)))
    for pair in zip(points, points, strict=True):
        if all(other.finite for other in pair):
            blocks = [
                each.rows / np.linalg.norm(each.rows) for each in (at, *pair) if each.rows.any()
            ]
            return dependent_columns(np.vstack(blocks), conditions.names) if blocks else dependent
    return {}


def redundant_restrictions(
    conditions: DistanceConditions, theta: Floats
) -> tuple[Dependent, list[str]]:
    """Find the restrictions that repeat earlier ones, and the estimates that any of them reads."""
    nearby = _nearby(theta, np.ones(len(theta)), (0.3, 0.01))
    points = [at for at in map(conditions.at, [theta, *nearby]) if at.finite]
    if not points:
        return {}, list(conditions.pi)
    read = np.any([at.sensitivity.any(axis=0) for at in points], axis=0)
    if not read.any():
        raise SpecificationError(NO_ESTIMATE)
    lines = np.hstack([np.column_stack([at.total, at.jacobian, at.sensitivity]) for at in points])
    # Neither the units of an estimate nor those of a restriction should bear on the rank.
    for _ in range(5):
        lines = lines / lengths(lines)
        lines = lines / lengths(lines.T)[:, None]
    return dependent_columns(lines.T, conditions.names), list(compress(conditions.pi, read))


def without_redundant(
    names: Sequence[str], dependent: Dependent, kind: str, parameters: int
) -> list[str]:
    """Drop what is redundant with a warning, and refuse fewer than the `parameters` need."""
    kept, account = [n for n in names if n not in dependent], describe_dependence(dependent)
    if len(kept) < parameters:
        raise IdentificationError(
            f"There are {parameters} parameters but only {len(kept)} "
            + (f"independent {kind}s ({account})" if dependent else f"{kind}s")
            + f". Add {kind}s, or drop parameters."
        )
    if dependent:
        warn(f"A redundant {kind} is dropped: {account}.", SpecificationWarning)
    return kept
