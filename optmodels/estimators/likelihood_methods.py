"""The methods of likelihood models: a subclass states the log density of one row."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import field
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar

import numpy as np

from optmodels.base.arguments import require_choice, with_options
from optmodels.base.errors import SpecificationError, warn
from optmodels.engine.fit import Fit, Settings, Specification, Step
from optmodels.engine.formulation import Estimator, Starts
from optmodels.equations.density import Density
from optmodels.equations.joint import ConstrainedDensity
from optmodels.equations.restrictions import Bounds
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.constrained_likelihood import NOT_CHI_SQUARE, ConstrainedLikelihood
from optmodels.estimators.likelihood import MaximumLikelihood
from optmodels.estimators.likelihood_starts import LikelihoodGuard, LikelihoodStarts
from optmodels.estimators.semi_empirical import SemiEmpiricalLikelihood, UniformWeights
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
            of_row=self.log_density,
            limits=self.limits,
            equilibrium=self.equilibrium,
        )

    def initial(self, settings: Settings) -> Floats:
        theta = self.given_or_own(settings)
        outside = list(compress(self.parameters, self.density.within(theta) != theta))
        if settings.start is not None and outside:
            raise SpecificationError(
                f"start= puts {outside[0]!r} outside its limits {self.limits[outside[0]]}."
            )
        return self.density.require_finite(self.density.within(theta, settings.restrictions.bounds))

    def contributions(self, fit: Fit) -> Floats:
        return self.density.at(fit.theta).scores

    def for_ratio_tests(self, fit: Fit, *, repeated: bool = False) -> Estimator:
        dispersion = self.density.at(fit.theta).dispersion
        cause = f"the scores vary {dispersion:.3g} times as much as the density implies"
        self._allow_ratio_tests(cause if dispersion > _OVERDISPERSED else "")
        return fit.step.estimator

    def _allow_ratio_tests(self, warning: str) -> None:
        """Refuse a design under which no ratio is chi-square, and warn of signs in the data."""
        advice = "Use Wald tests and intervals, or the bootstrap."
        if not self.sample.plain:
            raise SpecificationError(f"{NOT_CHI_SQUARE} {advice}")
        if warning:
            warn(f"The likelihood ratio is not chi-square here: {warning}. {advice}")

    def likelihood_starts(self) -> Starts:
        return LikelihoodStarts(self.density, self.start, single_peaked=self.single_peaked)

    def _maximum(self, settings: Settings) -> Step:
        density, start = self.density, self.initial(settings)
        guard = LikelihoodGuard(density, start, self.require_maximum, at_end=self.diagnosed_at_end)
        return Step(
            self, Estimator(MaximumLikelihood(density), start, self.likelihood_starts(), guard)
        )

    def methods(self) -> dict[str, Callable[..., Step]]:
        """Return the methods by name, the default first."""
        return {"ml": self._maximum}

    def last_step(self, method: Any, settings: Settings, options: Mapping[str, Any]) -> Step:
        methods = self.methods()
        name = next(iter(methods)) if method is None else str(method).lower()
        require_choice("method", name, methods)
        return with_options(methods[name], options, settings, method=name)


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
        given = self.given_or_own(settings)
        theta = self.density.within(given, settings.restrictions.bounds)
        if not (np.array_equal(theta, given) and self.joint.at(theta).finite):
            # These name the fault. They are not run otherwise, as they cost a Hessian.
            self.joint.conditions.require_finite(self.initial(settings))
        return theta

    def contributions(self, fit: Fit) -> Floats:
        return self.joint.at(fit.theta).rows

    def for_ratio_tests(self, fit: Fit, *, repeated: bool = False) -> Estimator:
        correlated = self.joint.at(fit.theta).correlated_moments
        self._allow_ratio_tests("scores and moments are correlated" if correlated else "")
        if isinstance(fit.formulation, SemiEmpiricalLikelihood):
            return fit.step.estimator
        # With uniform weights the ratio ignores the noise in the moments, and so is not chi-square.
        return self.estimator(
            SemiEmpiricalLikelihood(self.joint, self.unconstrained_maximum), fit.theta
        )

    def methods(self) -> dict[str, Callable[..., Step]]:
        return {"el": self._semi_empirical, "uniform": self.uniform}

    def _semi_empirical(self, settings: Settings) -> Step:
        program = SemiEmpiricalLikelihood(self.joint, self.unconstrained_maximum)
        return Step(self, self.estimator(program, self.joint_start(settings)))

    def uniform(self, settings: Settings) -> Step:
        program = UniformWeights(self.joint, self.unconstrained_maximum)
        return Step(self, self.estimator(program, self.joint_start(settings)))
