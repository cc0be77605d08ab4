"""The two GMM steps, each solved from the lowest points of a search."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from optmodels.core.result import Result
from optmodels.engine.formulation import Preparation
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.weights import Weight
from optmodels.estimators.efficient_gmm import EfficientGMM
from optmodels.estimators.gmm import GMM
from optmodels.production.search import Search
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.production.model import Production

DEFAULT_STARTS = 48


class SearchedGMM(GMM):
    """GMM for an objective with several minima, as is the rule here."""

    source: Production
    warns_of_other_optima = False
    _restrictions = Restrictions()

    def default_starts(self, theta: Floats, seed: int) -> Sequence[Floats]:
        return self.draw_starts(theta, DEFAULT_STARTS - 1, np.random.default_rng(seed))

    def draw_starts(self, theta: Floats, count: int, rng: np.random.Generator) -> Sequence[Floats]:
        search = Search(self.source._concentrated(self.weight))
        search.restrict(self._restrictions, theta)
        return search.lowest(theta, count, rng, self._regular)

    def _regular(self, theta: Floats) -> bool:
        """Tell a minimum from the end of a valley, where h hardly varies and g is unbounded."""
        return bool(self._restrictions) or self._flatness(theta) is None

    def prepare(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver, *, cold: bool = False
    ) -> Preparation:
        if cold:
            self._restrictions = restrictions  # those of the fit, which the search is to respect
        return super().prepare(model, restrictions, solver, cold=cold)


class SecondStep(SearchedGMM, EfficientGMM):
    """The efficient step. With few firms per instrument plain standard errors are too small."""

    def __init__(
        self, source: Production, start: Floats, weight: Weight, first: Result | None
    ) -> None:
        super().__init__(source, start, weight, "two-step GMM", first)
        if first is not None:
            self.covariances = {"windmeijer": self.covariances["windmeijer"], **self.covariances}
