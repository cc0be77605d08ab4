"""What picks the units of a sample that is fitted again."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from optmodels_solvers.arrays import Floats, Ints

Draw = Callable[[int], Ints]  # picks positions among so many units


@dataclass(frozen=True)
class RandomDraw:
    """The `Draw` of a bootstrap, which also serves what has no units to pick."""

    rng: np.random.Generator
    probabilities: Floats | None = None
    _normals: dict[Hashable, Floats] = field(default_factory=dict)

    def __call__(self, count: int) -> Ints:
        return np.sort(self.rng.choice(count, count, p=self.probabilities))

    def normal(self, source: Hashable, count: int) -> Floats:
        """Return standard normal shocks, which are the same for all who share a `source`."""
        if source not in self._normals:
            self._normals[source] = self.rng.standard_normal(count)
        return self._normals[source]
