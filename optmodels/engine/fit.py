"""What a model hands down, and what comes back. Each refers to the other, by earlier steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from optmodels.base.arguments import finite_values, require_known
from optmodels.base.errors import SpecificationError, listing
from optmodels.base.value import Value
from optmodels.engine.edits import Edits
from optmodels.engine.estimates import Estimates
from optmodels.engine.formulation import Estimator, Formulation, Inference
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.instance import Instance
from optmodels.equations.equilibrium import Entries
from optmodels.equations.restrictions import Restrictions, clipped
from optmodels.numerics.linalg import rank_of
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats, Ints
from optmodels_solvers.report import SolveReport
from optmodels_solvers.route import Leg
from optmodels_solvers.solver import Solver, as_solver

# The usual errors assume that the model is true and its restrictions few. That is in doubt at this
# p-value, or with fewer units than this for each restriction.
_REJECTED, _MANY = 0.001, 10
_UNDERSTATED = 1.5  # errors this much too small make a 95% interval cover 81%

Draw = Callable[[int], Ints]  # picks positions among so many units
S = TypeVar("S", bound="Specification")


@dataclass(frozen=True)
class Settings:
    """The shared arguments of ``fit``, checked.

    Attributes
    ----------
    start : ndarray or None
        The user's starting values, completed by the model's own; None if the user gave none.
    starts : int, sequence of ndarray, or None
        How many starting points to try, or which; None leaves it to the estimator.
    presolve : bool
        False leaves all the work to the solver, from the model's plain start.
    remarks : bool
        False spares the model's own remarks, which nobody reads in a bootstrap's draw.
    """

    restrictions: Restrictions = field(default_factory=Restrictions)
    start: Floats | None = None
    solver: Solver = field(default_factory=Solver)
    cov: str | None = None
    small_sample: bool = False
    starts: int | Sequence[Floats] | None = None
    seed: int = 0
    n_jobs: int | None = None
    presolve: bool = True
    remarks: bool = True


class Remarks(NamedTuple):
    """What a summary says of an estimate. The warnings are also raised."""

    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


class Specification(Value, ABC):
    """What a model says about its sample, and the methods that apply to it.

    Attributes
    ----------
    name, description : str
        The model in summaries and in stored results.
    """

    name: str
    description: str
    parameters: list[str]
    sample: Sample | None
    tabulates_diagnostics: ClassVar[bool] = False  # whether a table shows them unasked

    @abstractmethod
    def start(self) -> Floats:
        """Return the model's own starting values."""

    @abstractmethod
    def last_step(self, method: Any, settings: Settings, options: Mapping[str, Any]) -> Step:
        """Return the last step of an estimator, after solving any earlier ones."""

    @abstractmethod
    def contributions(self, fit: Fit) -> Floats:
        """Return each row's moments or scores, which the fit's bread multiplies."""

    @abstractmethod
    def for_ratio_tests(self, fit: Fit, *, repeated: bool = False) -> Estimator:
        """Return the estimator whose criterion gives ratio tests, to be solved once or often."""

    @property
    def equilibrium(self) -> Entries | None:
        """The equations that tie some entries to the parameters, if the model has any."""
        return None

    def plain_start(self) -> Floats:
        """Return starting values that took no estimation, for ``presolve=False``."""
        return self.start()

    def given_or_own(self, settings: Settings) -> Floats:
        """Return the user's starting values, or else the model's."""
        if settings.start is not None:
            return settings.start
        return self.start() if settings.presolve else self.plain_start()

    def first_stage_influence(self) -> pd.DataFrame:
        """Return the units by the estimates that the model takes as its data."""
        raise NotImplementedError

    def understated(self, fit: Fit) -> tuple[float, str] | None:
        """Tell whether to compare the usual errors with the influence errors, which costs a fit.

        If so, return the ratio that is worth a warning, and the advice to give.
        """
        tests = [test for test in fit.inference.tests.values() if test.df]
        many = self.sample is not None and any(_MANY * t.df > len(self.sample.units) for t in tests)
        if self.sample is not None and (many or any(test.pvalue < _REJECTED for test in tests)):
            return _UNDERSTATED, "Use cov='influence', which holds even if the model does not."
        return None

    def compared(self, fit: Fit) -> pd.DataFrame:
        """Return the quantities whose errors `understated` is about, by their slopes in theta."""
        return pd.DataFrame(np.eye(len(self.parameters)), self.parameters)

    @property
    def nobs(self) -> int | None:
        return None if self.sample is None else len(self.sample)

    def remarks(self, theta: Floats) -> Remarks:
        """Return what a reader of an estimate should be told."""
        return Remarks()

    @property
    def outcomes(self) -> Mapping[str, str]:
        """What each equation explains, by the prefix of its parameters; the main one first."""
        return {}

    @property
    def fixed_effects(self) -> tuple[str, ...]:
        """The effects that the estimator removes, and so has no parameters for."""
        return tuple(self.sample.effects.names) if self.sample and self.sample.effects else ()

    def measures(self, theta: Floats) -> Mapping[str, float]:
        """Return figures for a journal's table, such as R-squared, by name."""
        return {}

    def diagnostics(self, fit: Fit) -> Mapping[str, HypothesisTest]:
        """Return further tests, which are computed only when read and no bootstrap calibrates."""
        return {}

    def on(self, sample: Sample) -> Self:
        """Return the same model on other rows. Extend it to refuse rows that cannot carry it."""
        return replace(self, sample=sample)

    def resampled(self, draw: Draw) -> Self:
        """Return the model on a bootstrap sample."""
        if self.sample is None:
            raise SpecificationError("A bootstrap needs the rows of data, and this model has none.")
        self.sample.dependence.require_draws()
        return self.on(self.sample.take(draw(len(self.sample.units))))

    def recentred(self, theta: Floats) -> Self:
        """Return the model that holds exactly at `theta`."""
        raise SpecificationError(f"{self.name} has no moments to recentre. Use method='pairs'.")

    def implied_probabilities(self, theta: Floats) -> Floats:
        """Return probabilities for the units under which the model holds at `theta`."""
        raise SpecificationError(
            "Only a moment model has implied probabilities that make it true in the draws. Use "
            "method='pairs'."
        )

    def initial(self, settings: Settings) -> Floats:
        """Return the user's starting values or else the model's, within the user's bounds."""
        theta = self.given_or_own(settings)
        return clipped(theta, self.parameters, settings.restrictions.bounds)

    def read_values(self, given: Any, argument: str, *, complete: bool = False) -> Floats:
        """Read values by name or in order; the model's own start fills in for those not named."""
        if isinstance(given, Mapping | pd.Series):
            given, names = dict(given.items()), self.parameters
            require_known(given, names, f"{argument}= names {{}}, which is no parameter")
            lacking = [name for name in names if name not in given]
            if lacking and complete:
                raise SpecificationError(f"{argument}= lacks a value for {listing(lacking)}.")
            own = dict(zip(names, self.start(), strict=True)) if lacking else {}
            given = [(own | given)[name] for name in names]
        return finite_values(given, self.parameters, argument)

    def read_starts(self, starts: Any) -> int | list[Floats] | None:
        """Read ``starts=``."""
        if starts is None:
            return None
        if isinstance(starts, int | np.integer) and starts >= 1:
            return int(starts)
        if isinstance(starts, list | tuple) and starts:
            return [self.read_values(start, "starts") for start in starts]
        raise SpecificationError("starts= must be a positive number, or a list of starting values.")


@dataclass(frozen=True, eq=False)
class Step:
    """One program of an estimator.

    Attributes
    ----------
    first : Fit or None
        The step that gave its weight matrix.
    recipe : (method, options) or None
        How to state it on other data; None for a step of another estimator.
    iterated : bool
        Whether its weight matrix was formed at its own estimate.
    route : sequence of Leg
        The work that stating it took.
    """

    specification: Specification
    estimator: Estimator
    first: Fit | None = None
    iterated: bool = False
    recipe: tuple[Any, Mapping[str, Any]] | None = None
    route: Sequence[Leg] = ()


@dataclass(frozen=True, eq=False)
class Fit:
    """A certified estimate, with the program that gave it. Nothing may change `instance`.

    Attributes
    ----------
    influence : pandas.DataFrame or None
        The units by the parameters and any added variables, if the covariance came from them.
    factor : float
        The small-sample factor that the covariance has.
    descent : Leg or None
        The one that led to the solver's start, if it kept its residuals.
    """

    step: Step
    settings: Settings
    instance: Instance
    estimates: Estimates
    inference: Inference
    cov_type: str
    criterion: float
    report: SolveReport
    optima: pd.DataFrame | None
    influence: pd.DataFrame | None = None
    factor: float = 1.0
    descent: Leg | None = None

    @property
    def specification(self) -> Specification:
        return self.step.specification

    def specified(self, kind: type[S]) -> S:
        """Return the specification, which a family knows to be of its own kind."""
        assert isinstance(self.specification, kind)
        return self.specification

    @property
    def formulation(self) -> Formulation:
        return self.step.estimator.formulation

    @property
    def sample(self) -> Sample | None:
        return self.specification.sample

    @property
    def nobs(self) -> int | None:
        return self.specification.nobs

    @property
    def theta(self) -> Floats:
        return self.estimates.theta

    @cached_property
    def dimension(self) -> float:
        """The number of free parameters and effects. One that ends on a bound was still free."""
        binding = self.estimates.binding
        if binding.invalidating_edits:
            return np.nan
        ties = np.vstack([binding.equalities, self.formulation.ties(self.instance.model)])
        return len(self.theta) - rank_of(ties) + (self.sample.absorbed if self.sample else 0)

    @cached_property
    def tests(self) -> Mapping[str, HypothesisTest]:
        """The estimator's tests, and then the model's diagnostics."""
        return {**self.inference.tests, **self.specification.diagnostics(self)}

    def solver(self, chosen: Any = None) -> Solver:
        """Return the solver that the user names, or else the fit's own."""
        return self.settings.solver if chosen is None else as_solver(chosen)

    def restrictions(self, refusal: str) -> Restrictions:
        """Return the last step's restrictions on theta, or refuse other edits in these words."""
        if self._restrictions is None:
            raise SpecificationError(refusal)
        return self._restrictions

    @cached_property
    def _restrictions(self) -> Restrictions | None:
        edits = Edits(self.instance.model)
        return edits.restrictions if edits.replayable else None

    def unit_errors(self) -> Floats:
        """Return each unit's share in the error of the estimate, as the sandwich has it."""
        if self.inference.variance.bread is None and self.influence is not None:
            return self.influence.to_numpy()[:, : len(self.theta)]
        errors = self.row_errors()
        return errors if self.sample is None else self.sample.by_unit(errors)

    def row_errors(self) -> Floats:
        """Return each row's share in the error of the estimate, of shape (n, k)."""
        if self.sample is not None and not self.sample.dependence.independent:
            raise SpecificationError(
                "The rows of a time series or of two-way clusters make no independent "
                "contributions."
            )
        if (bread := self.inference.variance.bread) is None:
            cause = self.estimates.withheld or "This fit has no contributions by row."
            raise SpecificationError(cause)
        if (equilibrium := self.formulation.equilibrium) is not None:
            equilibrium.follow(self.instance.model)
        return self.specification.contributions(self) @ bread.T
