"""The rank condition for a locally unique equilibrium, and Gale and Nikaido's for a global one."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from optmodels.base.arguments import require_count
from optmodels.base.errors import SpecificationError
from optmodels.base.limits import MAX_STARTS
from optmodels.games.private.equilibrium import Population
from optmodels_solvers.arrays import Floats

_SINGULAR = 1e-6  # the Jacobian is of order one, at an equilibrium known to about this
_MOST_BELIEFS = 14  # that depend on each other: they have 2^14 principal minors


@dataclass(frozen=True)
class Uniqueness:
    """Checks on the Jacobian of the equilibrium conditions in the beliefs, over all markets.

    Attributes
    ----------
    rank, beliefs : int
        The Jacobian's rank at the equilibrium, and its size.
    smallest_minor : float
        Its smallest principal minor on the grid, within any set of beliefs that affect each other.
    points : int
        The number of points in the grid, which fills the unit cube of beliefs evenly.
    """

    rank: int
    beliefs: int
    smallest_minor: float
    points: int

    @property
    def full_rank(self) -> bool:
        """Whether the rank condition holds, so that no other equilibrium lies close to this one."""
        return self.rank == self.beliefs

    @property
    def gale_nikaido(self) -> bool:
        """Whether every minor on the grid is positive: evidence of uniqueness, but not proof."""
        return self.smallest_minor > 0

    def __str__(self) -> str:
        local = "is locally unique" if self.full_rank else "need not be locally unique"
        verdict = (
            "All are positive, as uniqueness needs them to be everywhere by this theorem. A grid "
            "is evidence, not proof."
            if self.gale_nikaido
            else "The condition fails. It is only sufficient, so search with `equilibria`."
        )
        return (
            f"Rank {self.rank} of {self.beliefs}: the equilibrium {local}.\n"
            f"Gale-Nikaido: the smallest principal minor at {self.points} points is "
            f"{self.smallest_minor:.4g}. {verdict}"
        )


def examine(population: Population, points: int) -> Uniqueness:
    """Check each group at its equilibrium, and on a Halton grid to which that point is added."""
    from scipy.stats import qmc

    require_count("points", points, most=MAX_STARTS)
    rank, size, smallest = 0, 0, np.inf
    for group in population.groups:
        grid = qmc.Halton(len(group.names), seed=0).random(points - 1)
        jacobians = np.array([group.jacobian(beliefs) for beliefs in (group.first(), *grid)])
        rank += int(np.linalg.matrix_rank(jacobians[0], tol=_SINGULAR))
        size, smallest = size + len(group.names), min(smallest, smallest_minor(jacobians))
    return Uniqueness(rank, size, float(smallest), int(points))


def smallest_minor(jacobians: Floats) -> float:
    """Return the least principal minor within the diagonal blocks of block-triangular matrices.

    Any other principal minor is a product of these.
    """
    count, labels = connected_components(jacobians.any(axis=0), connection="strong")
    smallest = np.inf
    for block in (np.flatnonzero(labels == label) for label in range(count)):
        if len(block) > _MOST_BELIEFS:
            raise SpecificationError(
                f"{len(block)} beliefs affect each other, which gives too many principal minors "
                "to check. Search with `equilibria`."
            )
        for size in range(1, len(block) + 1):
            chosen = np.array(list(combinations(block, size)))
            for jacobian in jacobians:
                minors = np.linalg.det(jacobian[chosen[:, :, None], chosen[:, None, :]])
                smallest = min(smallest, minors.min())
    return float(smallest)
