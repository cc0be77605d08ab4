"""The methods of likelihood models: a subclass states the log density of one row."""

from abc import abstractmethod
from dataclasses import field
from functools import cached_property
from itertools import compress
from typing import ClassVar

import numpy as np

from optmodels.base.errors import InferenceWarning, SpecificationError, warn
from optmodels.engine.fit import Fit, Method, Methods, Settings, Specification, Step
from optmodels.engine.formulation import Estimator, Starts
from optmodels.equations.density import Density
from optmodels.equations.joint import ConstrainedDensity
from optmodels.equations.restrictions import Bounds
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.likelihood import MaximumLikelihood
from optmodels.estimators.likelihood_starts import LikelihoodGuard, LikelihoodStarts
from optmodels.estimators.semi_empirical import (
    NOT_CHI_SQUARE,
    ConstrainedLikelihood,
    SemiEmpiricalLikelihood,
    UniformWeights,
)
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats

_OVERDISPERSED = 2.0  # the scores' variance over the information, which chance does not reach


class LikelihoodSpecification(Specification):
    """A model with a log density for each row, and the `limits` of its parameter space."""

    sample: Sample
    limits: Bounds = field(default_factory=dict)
    single_peaked: bool = False  # so that another start cannot mend a failure
    diagnosed_at_end: ClassVar[bool] = False  # see `LikelihoodGuard`

    @abstractmethod
    def log_density(self, row: Row, theta: Parameters) -> Expression:
        """Return the log density of one row of the cell ``row.cell``, with all its constants."""

    def require_maximum(self, theta: Floats, held: Floats) -> None:
        """Raise if the model's structure shows that it has no maximum; see `RequireMaximum`."""

    @cached_property
    def density(self) -> Density:
        sample, names = self.sample, self.parameters
        return Density(
            sample=sample,
            parameters=names,
            of_row=self.detached().log_density,
            limits=self.limits,
            equilibrium=self.equilibrium,
            given=self.given_values,
        )

    def initial(self, settings: Settings) -> Floats:
        theta = settings.start_of(self)
        outside = list(compress(self.parameters, self.density.within(theta) != theta))
        if settings.start is not None and outside:
            raise SpecificationError(
                f"start= puts {outside[0]!r} outside its limits {self.limits[outside[0]]}."
            )
        return self.density.require_finite(self.density.within(theta, settings.restrictions.bounds))

    def scores(self, theta: Floats) -> Floats:
        return self.density.at(theta).scores

    def _own_ratio(self, fit: Fit, repeated: bool) -> Estimator:
        dispersion = self.density.at(fit.theta).dispersion
        cause = f"the scores vary {dispersion:.3g} times as much as the density implies"
        self.allow_ratio_tests(cause if dispersion > _OVERDISPERSED else "")
        return fit.step.estimator

    def allow_ratio_tests(self, warning: str) -> None:
        """Refuse a design under which no ratio is chi-square, and warn of signs in the data."""
        advice = "Use Wald tests and intervals, or the bootstrap."
        if not self.sample.plain:
            raise SpecificationError(f"{NOT_CHI_SQUARE} {advice}")
        if warning:
            warn(
                f"The likelihood ratio is not chi-square here: {warning}. {advice}",
                InferenceWarning,
            )

    def likelihood_starts(self, program: MaximumLikelihood) -> Starts:
        return LikelihoodStarts(program, self.start, single_peaked=self.single_peaked)

    def estimator_for(self, program: MaximumLikelihood, settings: Settings) -> Estimator:
        """Give a program for this density its starts and its guard."""
        start = self.initial(settings)
        guard = LikelihoodGuard(program, start, self.require_maximum, self.diagnosed_at_end)
        return Estimator(program, start, self.likelihood_starts(program), guard)

    def step(self, estimator: Estimator) -> Step:
        """Give an estimator the inference of maximum likelihood."""
        return Step(self, estimator, self.scores, self._own_ratio)

    def maximum_likelihood(self, settings: Settings) -> Step:
        return self.step(self.estimator_for(MaximumLikelihood(self.density), settings))

    def methods(self) -> Methods:
        return {"ml": Method(type(self).maximum_likelihood)}


class SemiEmpiricalSpecification(LikelihoodSpecification):
    """A log density for each row, with moments ``E psi(row, theta) = 0``."""

    @cached_property
    @abstractmethod
    def joint(self) -> ConstrainedDensity: ...

    @abstractmethod
    def unconstrained_maximum(self, theta: Floats, bounds: Bounds) -> tuple[float, int]:
        """Return the highest log likelihood without the moments, and that model's dimension."""

    @abstractmethod
    def estimator(self, program: ConstrainedLikelihood, start: Floats) -> Estimator:
        """Give a program its starts and its guard."""

    def joint_start(self, settings: Settings) -> Floats:
        """Return the point that the program starts from."""
        self.sample.dependence.require_partition("A likelihood with moments")
        given = settings.start_of(self)
        theta = self.density.within(given, settings.restrictions.bounds)
        if not (np.array_equal(theta, given) and self.joint.at(theta).finite):
            # These name the fault. They are not run otherwise, as they cost a Hessian.
            self.joint.conditions.require_finite(self.initial(settings))
        return theta

    def methods(self) -> Methods:
        return {"el": Method(type(self).semi_empirical), "uniform": Method(type(self).uniform)}

    def semi_empirical(self, settings: Settings) -> Step:
        program = SemiEmpiricalLikelihood(self.joint, self.unconstrained_maximum)
        estimator = self.estimator(program, self.joint_start(settings))
        return Step(self, estimator, self._scores_and_moments, self._joint_ratio)

    def uniform(self, settings: Settings) -> Step:
        program = UniformWeights(self.joint, self.unconstrained_maximum)
        estimator = self.estimator(program, self.joint_start(settings))
        return Step(self, estimator, self._scores_and_moments, self._ratio_with_weights)

    def _scores_and_moments(self, theta: Floats) -> Floats:
        return self.joint.at(theta).rows

    def _joint_ratio(self, fit: Fit, repeated: bool) -> Estimator:
        correlated = self.joint.at(fit.theta).correlated_moments
        self.allow_ratio_tests("scores and moments are correlated" if correlated else "")
        return fit.step.estimator

    def _ratio_with_weights(self, fit: Fit, repeated: bool) -> Estimator:
        """Free the weights: uniform ones ignore the moments' noise, and give no chi-square."""
        self._joint_ratio(fit, repeated)
        program = SemiEmpiricalLikelihood(self.joint, self.unconstrained_maximum)
        return self.estimator(program, fit.theta)
