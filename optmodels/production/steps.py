"""The two GMM steps, each solved from the lowest points of a search."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from optmodels.core.result import Result
from optmodels.moments.efficient import EfficientGMM
from optmodels.moments.gmm import GMM
from optmodels.moments.weights import Weight
from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.production.model import Production

DEFAULT_STARTS = 16


class SearchedGMM(GMM):
    """GMM for an objective with several minima, as is the rule here."""

    source: Production
    warns_of_other_optima = False

    def default_starts(self, theta: Floats, seed: int) -> Sequence[Floats]:
        return self.draw_starts(theta, DEFAULT_STARTS - 1, np.random.default_rng(seed))

    def draw_starts(self, theta: Floats, count: int, rng: np.random.Generator) -> Sequence[Floats]:
        return self.source._search(self.weight).lowest(theta, count, rng)


class SecondStep(SearchedGMM, EfficientGMM):
    """The efficient step. With few firms per instrument plain standard errors are too small."""

    def __init__(
        self, source: Production, start: Floats, weight: Weight, first: Result | None
    ) -> None:
        super().__init__(source, start, weight, "two-step GMM", first)
        if first is not None:
            self.covariances = {"windmeijer": self.covariances["windmeijer"], **self.covariances}
