"""The effective number of clusters behind an estimate, and so its degrees of freedom.

With r_i the term of row i in the robust sandwich, a function with gradient c has::

    a_g       = sum_{i in g} (c'r_i)^2
    effective = (sum_g a_g)^2 / sum_g a_g^2
    df        = max(1, effective - 1)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from optmodels_solvers.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Freedom:
    """What the degrees of freedom of any function of some estimates follow from.

    Attributes
    ----------
    ways : sequence of ndarray
        Each row's cluster, numbered from zero, in one way or two. The smaller count holds.
    errors : ndarray of shape (n, k), or None
        The r_i. Without them, all clusters count alike.
    """

    ways: Sequence[Ints]
    errors: Floats | None = None

    @classmethod
    def of_independent(cls, parts: Sequence[Freedom | None]) -> Freedom | None:
        """Return that of estimates from separate samples, side by side."""
        known = [part for part in parts if part is not None]
        if len(parts) == 1 or not known:
            return parts[0]
        errors = [part.errors for part in known if part.errors is not None and len(part.ways) == 1]
        if len(errors) < len(parts):
            return cls(min(known, key=lambda part: part.count).ways)
        starts = np.cumsum([0, *(part.count for part in known[:-1])])
        clusters = [part.ways[0] + start for part, start in zip(known, starts, strict=True)]
        return cls([np.concatenate(clusters)], linalg.block_diag(*errors))

    @property
    def count(self) -> int:
        """The number of clusters, in the way that has fewest."""
        return min(int(clusters.max()) + 1 for clusters in self.ways)

    def through(self, slopes: Floats) -> Freedom:
        """Return that of functions which have these `slopes`, one in each row."""
        return self if self.errors is None else replace(self, errors=self.errors @ slopes.T)

    def effective(self, slopes: Floats) -> Floats:
        """Return the effective clusters of those functions. One without an error has them all."""
        least = np.full(len(slopes), float(self.count))
        if self.errors is None:
            return least
        for at, slope in enumerate(slopes):
            terms = self.errors @ slope
            if (size := np.abs(terms).max()) > 0:
                for clusters in self.ways:
                    a = np.bincount(clusters, (terms / size) ** 2)
                    least[at] = min(least[at], a.sum() ** 2 / (a @ a))
        return least

    def df(self, slopes: Floats) -> Floats:
        """Return their degrees of freedom."""
        return np.maximum(self.effective(slopes) - 1, 1.0)
