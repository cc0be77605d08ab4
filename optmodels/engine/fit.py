"""What a model hands down, and what comes back. Each refers to the other, by earlier steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from optmodels.base.arguments import finite_values, require_count, require_known
from optmodels.base.errors import OptModelsWarning, SpecificationError, gathering_warnings, listing
from optmodels.base.limits import MAX_STARTS
from optmodels.base.types import (
    MethodChoice,
    Options,
    ParameterValues,
    PowerMethod,
    SolverChoice,
    StartingPoints,
)
from optmodels.base.value import Value
from optmodels.engine.draws import Draw
from optmodels.engine.edits import Edits
from optmodels.engine.estimates import Estimates
from optmodels.engine.formulation import Estimator, Formulation, Inference, Solved, Variance
from optmodels.engine.freedom import Freedom
from optmodels.engine.given import Given, Shares
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.instance import Instance
from optmodels.equations.blocks import by_element
from optmodels.equations.equilibrium import Entries
from optmodels.equations.further import NO_FURTHER, Further, FurtherError
from optmodels.equations.outside import OutsideCalls
from optmodels.equations.restrictions import Restrictions, clipped
from optmodels.numerics.linalg import rank_of
from optmodels.sample.dependence import Dependence
from optmodels.sample.sample import Sample, require_clusters
from optmodels.sample.ways import for_influence
from optmodels_solvers.arrays import Flags, Floats
from optmodels_solvers.report import SolveReport
from optmodels_solvers.route import Leg
from optmodels_solvers.solver import Solver, as_solver

S = TypeVar("S", bound="Specification")
T = TypeVar("T")
F = TypeVar("F", bound=Formulation)


@dataclass(frozen=True)
class Settings:
    """The shared arguments of ``fit``, checked.

    Attributes
    ----------
    start : ndarray or None
        The user's starting values, completed by the model's own; None if the user gave none.
    starts : int, sequence of ndarray, or None
        How many starting points to try, or which; None leaves it to the estimator.
    solver_chosen : bool
        Whether the user named the `solver`, even as the default one.
    presolve : bool
        False leaves all the work to the solver, from the model's plain start.
    remarks : bool
        False spares the model's own remarks, which nobody reads in a bootstrap's draw.
    inner : bool
        Whether it is one of many fits, which Newton's method may finish in the solver's place.
    """

    restrictions: Restrictions = field(default_factory=Restrictions)
    start: Floats | None = None
    solver: Solver = field(default_factory=Solver)
    solver_chosen: bool = False
    cov: str | None = None
    small_sample: bool = False
    starts: int | Sequence[Floats] | None = None
    seed: int = 0
    n_jobs: int | None = None
    presolve: bool = True
    remarks: bool = True
    inner: bool = False

    def start_of(self, specification: Specification) -> Floats:
        """Return the user's starting values, or else the model's."""
        if self.start is not None:
            return self.start
        return specification.start() if self.presolve else specification.plain_start()


class Remarks(NamedTuple):
    """What a summary says of an estimate. The warnings are also raised."""

    notes: Sequence[str] = ()
    warnings: Sequence[OptModelsWarning] = ()


class Tabulation(NamedTuple):
    """What a journal's table shows of a model, beside its estimates.

    Attributes
    ----------
    outcomes : mapping of str to str
        What each equation explains, by the prefix of its parameters; the main one first.
    fixed_effects : tuple of str
        The effects that the estimator removes, and so has no parameters for.
    measures : callable
        Takes theta, and returns figures such as R-squared by name.
    shows_diagnostics : bool
        Whether the diagnostics are shown unasked.
    """

    outcomes: Mapping[str, str] = {}
    fixed_effects: tuple[str, ...] = ()
    measures: Callable[[Floats], Mapping[str, float]] = lambda theta: {}
    shows_diagnostics: bool = False


class FitRequest(NamedTuple):
    """A call of ``fit``: the method as it was named, and the options that nothing has taken yet."""

    method: MethodChoice
    settings: Settings
    options: dict[str, Any]


class Method(NamedTuple):
    """An entry in a model's table of estimators.

    Attributes
    ----------
    build : callable
        ``build(specification, settings, **own_options)`` solves any earlier steps, and returns the
        last `Step`. Its keyword-only arguments are the method's own options.
    accepts : sequence of callable
        One for each option that methods share, such as ``hac=``. ``accept(specification, request)``
        takes the option off the request, and returns the specification as the option changes it.
    requires : sequence of callable
        ``require(request)`` raises if the method does not apply to this sample.
    member : PowerMethod or None
        If `build` serves a family of methods: the one to pass after the settings. The family
        itself stands in the table under its type.
    """

    build: Callable[..., Step]
    accepts: Sequence[Callable[[Any, FitRequest], Specification]] = ()
    requires: Sequence[Callable[[FitRequest], None]] = ()
    member: PowerMethod | None = None


Methods = dict[str | type, Method]


class Specification(Value, ABC):
    """What a model says about its sample, and the methods that apply to it.

    Attributes
    ----------
    name, description : str
        The model in summaries and in stored results.
    outside : OutsideCalls
        Those of ``om.external`` that the user's functions make; as a rule none.
    """

    name: str
    description: str
    parameters: list[str]
    sample: Sample | None
    outside: OutsideCalls = field(default_factory=OutsideCalls)
    # Whether a parameter with few effective clusters is worth a warning.
    judged_by_effective_clusters: ClassVar[bool] = True
    # Whether limits that bind are a usual part of the model, and so no news in a bootstrap.
    expects_binding_limits: ClassVar[bool] = False

    @abstractmethod
    def start(self) -> Floats:
        """Return the model's own starting values."""

    @abstractmethod
    def methods(self) -> Methods:
        """Return the estimators by name."""

    def default_method(self, settings: Settings) -> str:
        """Name the estimator of a plain ``fit()``; as a rule the first."""
        return str(next(iter(self.methods())))

    @property
    def equilibrium(self) -> Entries | None:
        """The equations that tie some entries to the parameters, if the model has any."""
        return None

    @property
    def given_values(self) -> Mapping[str, float]:
        """The estimates of earlier steps that its functions read, by name."""
        return {}

    @property
    def given(self) -> Given | None:
        """The same with their error, if there are any."""
        return None

    @property
    def no_ratio(self) -> str:
        """The reason why no test that solves the program again holds for it, or nothing."""
        return ""

    @property
    def no_omission(self) -> str:
        """The reason why it cannot be fitted without some of its units, or nothing."""
        return ""

    def tests_after_steps(self, solved: Solved) -> dict[str, HypothesisTest]:
        """Return the specification tests that allow for the error of what is `given`."""
        return {}

    def plain_start(self) -> Floats:
        """Return starting values that took no estimation, for ``presolve=False``."""
        return self.start()

    @property
    def nobs(self) -> int | None:
        return None if self.sample is None else len(self.sample)

    @property
    def dependence(self) -> Dependence:
        """That among the units which have an influence on the estimate."""
        return Dependence() if self.sample is None else for_influence(self.sample).dependence

    def remarks(self, theta: Floats) -> Remarks:
        """Return what a reader of an estimate should be told."""
        return Remarks()

    @property
    def tabulation(self) -> Tabulation:
        """What a journal's table shows of the model."""
        effects = self.sample.effects if self.sample else None
        return Tabulation(fixed_effects=tuple(effects.names) if effects else ())

    @property
    def further(self) -> Further:
        """The estimates beside the parameters that a test may name; as a rule, any given steps'."""
        return NO_FURTHER if self.given is None else Further(self.given.estimates.names)

    def with_further(self, fit: Fit) -> Estimates:
        """Return a fit's estimates, followed by those."""
        return fit.with_given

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

    def among(self, kept: Flags) -> Self:
        """Return the model on the marked units of its influence."""
        assert self.sample is not None
        if not self.sample.dependence.independent:
            return self.on(self.sample.subset(kept[for_influence(self.sample).unit_of_row]))
        fewer = self.resampled(lambda _: np.flatnonzero(kept))
        assert fewer.sample is not None
        require_clusters(fewer.sample)
        return fewer

    @property
    def outside_parts(self) -> int:
        """How many of the last rows of its influence are no units, but outside estimates' error."""
        return 0

    def incomparable(self) -> list[str]:
        """Name the parameters that mean another thing in each draw, as a cluster's effect does."""
        return [] if self.sample is None else self.sample.cluster_effects(self.parameters)

    def spurious(self, theta: Floats) -> str:
        """Say why `theta` may be another solution than the one sought, or nothing."""
        return ""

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
        theta = settings.start_of(self)
        return clipped(theta, self.parameters, settings.restrictions.bounds)

    def read_values(
        self, given: ParameterValues, argument: str, *, complete: bool = False
    ) -> Floats:
        """Read values by name or in order; the model's own start fills in for those not named."""
        names = self.parameters
        if not isinstance(given, Mapping | pd.Series):
            return finite_values(given, names, argument)
        named = by_element(dict(given.items()), names, argument)
        require_known(named, names, f"{argument}= names {{}}, which is no parameter")
        lacking = [name for name in names if name not in named]
        if lacking and complete:
            raise SpecificationError(f"{argument}= lacks a value for {listing(lacking)}.")
        own = dict(zip(names, self.start(), strict=True)) if lacking else {}
        return finite_values([(own | named)[name] for name in names], names, argument)


def read_starts(specification: Specification, starts: StartingPoints) -> int | list[Floats] | None:
    """Read ``starts=``."""
    if starts is None:
        return None
    if isinstance(starts, int | np.integer) and starts >= 1:
        require_count("starts", int(starts), most=MAX_STARTS)
        return int(starts)
    if isinstance(starts, list | tuple) and starts:
        return [specification.read_values(start, "starts") for start in starts]
    raise SpecificationError("starts= must be a positive number, or a list of starting values.")


class InfluenceCheck(NamedTuple):
    """When to compare a fit's usual errors with its influence errors, which costs about a fit.

    Attributes
    ----------
    ratio : float
        Of the two, from which to warn. Errors 1.5 times too small make a 95% interval cover 81%.
    always : bool
        Otherwise only where the model is rejected, or has many restrictions for its units.
    checked_quantities : callable or None
        Takes the fit, and returns the quantities to compare by their slopes in theta. By default
        they are the parameters.
    """

    ratio: float = 1.5
    advice: str = "Use cov='influence', which holds even if the model does not."
    always: bool = False
    checked_quantities: Callable[[Fit], pd.DataFrame] | None = None


def own_program(fit: Fit, repeated: bool) -> Estimator:
    """Take ratio tests from the program that gave the estimate."""
    return fit.step.estimator


@dataclass(frozen=True, eq=False)
class Step:
    """One program of an estimator, with the inference that its method gives it. It must pickle.

    Attributes
    ----------
    contributions : callable
        Takes theta, and returns each row's moments or scores, which the bread multiplies.
    for_ratio_tests : callable
        Takes the fit and whether the program is to be solved many times, and returns the estimator
        whose criterion is chi-square under a restriction.
    influence_check : InfluenceCheck or None
    checks : sequence of callable
        Each takes the solution and its usual variance, and returns reasons to distrust them.
    first : Fit or None
        The step that gave its weight matrix.
    first_stage_influence : callable or None
        Returns the units by the estimates that a program without rows takes as its data.
    first_stage_freedom : callable or None
        Takes theta, and returns the `Freedom` of the sums that the bread multiplies, if those
        estimates have one.
    iterated : Settings or None
        If its weight matrix was formed at its own estimate, before any edit: those of that fit.
    recipe : (method, options) or None
        How to state it on other data; None for a step of another estimator.
    route : sequence of Leg
        The work that stating it took.
    """

    specification: Specification
    estimator: Estimator
    contributions: Callable[[Floats], Floats]
    for_ratio_tests: Callable[[Fit, bool], Estimator] = own_program
    influence_check: InfluenceCheck | None = InfluenceCheck()  # noqa: RUF009
    checks: Sequence[Callable[[Solved, Variance], Remarks]] = ()
    first: Fit | None = None
    first_stage_influence: Callable[[], pd.DataFrame] | None = None
    first_stage_freedom: Callable[[Floats], Freedom | None] | None = None
    iterated: Settings | None = None
    recipe: tuple[MethodChoice, Options] | None = None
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
    moves : sequence of pandas.DataFrame
        After a jackknife: for each way, the refits less the estimate, by the cluster left out.
        Any given estimates follow the parameters.
    outside : mapping
        With `influence`, the rest of the `Shares`: the error that is due to outside estimates.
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
    moves: Sequence[pd.DataFrame] = ()
    outside: Mapping[Hashable, Floats] = field(default_factory=dict)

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

    def program(self, kind: type[F]) -> F:
        """Return the formulation, all of whose kinds in some family share a base."""
        assert isinstance(self.formulation, kind)
        return self.formulation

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
        moments = self.formulation.restricting_moments(self.instance.model)
        restricted = rank_of(np.vstack([binding.equalities, moments]))
        return len(self.theta) - restricted + (self.sample.absorbed if self.sample else 0)

    @cached_property
    def tests(self) -> Mapping[str, HypothesisTest]:
        """The estimator's tests, and then the model's diagnostics."""
        return {**self.inference.tests, **self.specification.diagnostics(self)}

    @cached_property
    def joint_shares(self) -> Shares | None:
        """After given steps, the shares in the error of the parameters and then of those steps."""
        given = self.specification.given
        if given is None or self.influence is None:
            return None
        own = Shares(self.influence, self.outside).of_first(len(self.theta))
        return Shares.beside([own, given.shares], given.units)

    @cached_property
    def with_given(self) -> Estimates:
        """The parameters and then the estimates of any given steps, with their joint covariance."""
        own, given = self.estimates, self.specification.given
        if given is None:
            return own
        names = [*own.names, *given.estimates.names]
        cov = np.full((len(names), len(names)), np.nan)
        if self.joint_shares is not None:
            by_unit, outside = self.joint_shares
            root = Shares(self.moves[0] if self.moves else by_unit, outside).matrix
            cov = self.factor * root.T @ root
        theta = np.append(own.theta, given.estimates.theta)
        joint = Estimates.joint([own, given.estimates], names, theta, cov, own.freedom)
        return replace(joint, further=own.further)

    @cached_property
    def _with_further(self) -> Estimates:
        return self.specification.with_further(self)

    @gathering_warnings()
    def read(self, use: Callable[[Estimates], T]) -> T:
        """Apply `use` to the estimates. The further ones are computed only if it names one."""
        try:
            return use(self.estimates)
        except FurtherError:
            pass
        return use(self._with_further)

    def solver(self, chosen: SolverChoice | None = None) -> Solver:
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
        replayable = edits.replayable and not self.estimates.binding.invalidating_edits
        return edits.restrictions if replayable else None

    def unit_errors(self) -> Floats:
        """Return each unit's share in the error of the estimate, as the sandwich has it.

        The units are those of `for_influence`, and have the specification's `dependence`.
        """
        if self.inference.variance.bread is None and self.influence is not None:
            return self.influence.to_numpy()[:, : len(self.theta)]
        errors = self.row_errors()
        return errors if self.sample is None else for_influence(self.sample).by_unit(errors)

    def row_errors(self) -> Floats:
        """Return each row's share in the error of the estimate, of shape (n, k)."""
        if (bread := self.inference.variance.bread) is None:
            cause = self.estimates.withheld or "This fit has no contributions by row."
            raise SpecificationError(cause)
        if (equilibrium := self.formulation.equilibrium) is not None:
            equilibrium.follow(self.instance.model)
        return self.step.contributions(self.theta) @ bread.T
