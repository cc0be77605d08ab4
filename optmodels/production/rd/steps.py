"""GMM for an objective with several minima: each step is solved from the lowest of a search."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from optmodels.engine.fit import Fit, Remarks, Settings, Step
from optmodels.engine.instance import Instance
from optmodels.engine.multistart import best_optimum
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.weights import Weight
from optmodels.estimators.moment_starts import GMMStarts, MomentSearch
from optmodels.production.rd import diagnostics
from optmodels.production.rd.moments import ProductionMoments
from optmodels.production.rd.objective import ConcentratedGMM
from optmodels.production.rd.one_step import OneStep
from optmodels.production.rd.search import Search
from optmodels_solvers.arrays import Floats

DEFAULT_STARTS = 48
_FIFTH_BELOW = 1.25  # errors a fifth too small make a 95% interval cover 88%


class ConcentratedSearch(MomentSearch):
    """Descends on the `concentrated` objective of a weight, where no bound is in the way."""

    concentrated: Callable[[Weight], ConcentratedGMM]

    def descend(
        self, theta: Floats, weight: Weight, lower: Any = -np.inf, upper: Any = np.inf
    ) -> Floats:
        if np.isfinite([lower, upper]).any():
            return super().descend(theta, weight, lower, upper)
        return Search(self.concentrated(weight)).downhill(theta)


class SearchStarts(GMMStarts):
    """The lowest ends of many descents."""

    search: ConcentratedSearch
    expects_several_optima = True

    def usual(self, theta: Floats, restrictions: Restrictions, rng: Generator) -> Sequence[Floats]:
        return self.random(theta, restrictions, DEFAULT_STARTS - 1, rng)

    def random(
        self, theta: Floats, restrictions: Restrictions, count: int, rng: Generator
    ) -> Sequence[Floats]:
        def regular(point: Floats) -> bool:
            # At the end of a valley h hardly varies, and g is unbounded.
            return bool(restrictions) or self.conditions.flatness(point) is None

        search = Search(self.search.concentrated(self.gmm.weight))
        search.restrict(restrictions, theta)
        return search.lowest(theta, count, rng, regular)


class SearchedProduction(ProductionMoments):
    """The model with its search. With few firms per instrument, plain errors are too small."""

    default_method = "twostep"
    preferred_covariance = "windmeijer"
    gmm_starts = SearchStarts

    @property
    def search(self) -> ConcentratedSearch:
        return ConcentratedSearch(
            conditions=self.conditions,
            start=self.start,
            weight=self.weight,
            concentrated=self.concentrated,
        )

    def near_optimum(self, settings: Settings) -> Floats:
        """Return the two-step estimate, which is in the basin of the lowest minimum."""
        helper = Settings(settings.restrictions, seed=settings.seed)
        instance = Instance(self.twostep(helper).estimator, settings.restrictions)
        return best_optimum(instance, helper)[0].theta

    def methods(self) -> dict[str, Callable[..., Step]]:
        return {"2sls": self._two_stage, **super().methods()}

    def _two_stage(self, settings: Settings) -> Step:
        return OneStep(self).step(self.initial(settings))

    def understated(self, fit: Fit) -> tuple[float, str] | None:
        if isinstance(fit.formulation, OneStep):
            return None
        return _FIFTH_BELOW, "Use fit('2sls'), whose intervals cover."

    def remarks(self, theta: Floats) -> Remarks:
        values = dict(zip(self.parameters, theta, strict=True))
        return Remarks(list(diagnostics.notes(self)), list(diagnostics.warnings(self, values)))
