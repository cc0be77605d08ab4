"""GMM for an objective with several minima: each step is solved from the lowest of a search."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from optmodels.base.errors import InferenceWarning
from optmodels.engine.fit import InfluenceCheck, Method, Methods, Remarks, Settings, Step
from optmodels.engine.formulation import Covariance, Inference, Solved, Variance
from optmodels.engine.influence import NoInfluenceError, influence_at
from optmodels.engine.instance import Instance
from optmodels.engine.multistart import best_optimum
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.weights import Weight
from optmodels.estimators.gmm import GMM
from optmodels.estimators.moment_methods import GIVEN_WEIGHT
from optmodels.estimators.moment_model import Limits, unlimited
from optmodels.estimators.moment_starts import GMMStarts, gmm_estimator
from optmodels.numerics.linalg import rank_of
from optmodels.production.rd import diagnostics
from optmodels.production.rd.moments import ProductionMoments
from optmodels.production.rd.search import Search
from optmodels_solvers.arrays import Floats

DEFAULT_STARTS = 48


class SearchStarts(GMMStarts):
    """The lowest ends of many descents."""

    specification: ProductionMoments

    @property
    def expects_several_optima(self) -> bool:
        return True

    def usual(self, theta: Floats, restrictions: Restrictions, rng: Generator) -> Sequence[Floats]:
        return self.random(theta, restrictions, DEFAULT_STARTS - 1, rng)

    def random(
        self, theta: Floats, restrictions: Restrictions, count: int, rng: Generator
    ) -> Sequence[Floats]:
        def regular(point: Floats) -> bool:
            # At the end of a valley h hardly varies, and g is unbounded.
            return bool(restrictions) or self.conditions.flatness(point) is None

        search = Search(self.specification.concentrated(self.program.weight))
        search.restrict(restrictions, theta)
        return search.lowest(theta, count, rng, regular)


class SearchedProduction(ProductionMoments):
    """The model with its search. With few firms per instrument, plain errors are too small."""

    preferred_covariance = "windmeijer"
    gmm_starts = SearchStarts
    # Errors a fifth too small make a 95% interval cover 88%.
    influence_check = InfluenceCheck(1.25, "Use fit('2sls'), whose intervals cover.", always=True)

    def descend(
        self, theta: Floats, weight: Weight, lower: Limits = -np.inf, upper: Limits = np.inf
    ) -> Floats:
        """Descend on the concentrated objective, where no bound is in the way."""
        if not unlimited(lower, upper):
            return super().descend(theta, weight, lower, upper)
        return Search(self.concentrated(weight)).downhill(theta)

    def near_optimum(self, settings: Settings) -> Floats:
        """Return the two-step estimate, which is in the basin of the lowest minimum."""
        helper = Settings(settings.restrictions, seed=settings.seed)
        instance = Instance(self.twostep(helper).estimator, settings.restrictions)
        return best_optimum(instance, helper)[0].theta

    def own_methods(self) -> Methods:
        return {"2sls": Method(SearchedProduction._two_stage, GIVEN_WEIGHT)}

    def default_method(self, settings: Settings) -> str:
        return "twostep"

    def _two_stage(self, settings: Settings) -> Step:
        return OneStep(self).step(self.initial(settings))

    def remarks(self, theta: Floats) -> Remarks:
        values = dict(zip(self.parameters, theta, strict=True))
        return Remarks(list(diagnostics.notes(self)), list(diagnostics.warnings(self, values)))


_CORRECTED = "each unit's influence, times N/(N-p) for N units and p parameters"


class OneStep(GMM):
    """GMM with ``W = inv(Z'Z/N)``. By default it has the influence errors, with a factor."""

    def __init__(self, specification: ProductionMoments) -> None:
        title = "nonlinear two-stage least squares"
        super().__init__(specification.conditions, specification.first_weight(), title)
        self.specification = specification

    def step(self, start: Floats) -> Step:
        model = self.specification
        step = model.inefficient_step(gmm_estimator(self, start, model, model.gmm_starts))
        return replace(step, influence_check=None)  # its errors are those already

    def covariances(self) -> dict[str, Covariance]:
        corrected = Covariance(_CORRECTED, self.sandwich, takes_small_sample_factor=False)
        return {"corrected": corrected, **super().covariances()}

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        plain = super().infer(solved, covariance)
        if covariance.name != "corrected" or solved.binding.invalidated:
            return plain
        try:
            errors = influence_at(self.step(self.at(solved.model).theta), solved).to_numpy()
        except NoInfluenceError as error:
            warning = InferenceWarning(
                f"The errors are the plain sandwich's, which are too small, as {error}."
            )
            return replace(plain, warnings=[*plain.warnings, warning])
        free = errors.shape[1] - rank_of(solved.binding.jacobian)
        count = min(self.conditions.sample.cluster_counts.values())
        cov = self.specification.dependence.outer_sum(errors) * count / max(count - free, 1)
        return replace(plain, variance=Variance(cov, plain.variance.bread))
