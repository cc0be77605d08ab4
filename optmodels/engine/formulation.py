"""What an estimator supplies in order to inherit everything else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd
from numpy.random import Generator

from optmodels.base.errors import InferenceWarning, OptModelsWarning, SolveError
from optmodels.engine.edits import Binding, Edits
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.equilibrium import Entries
from optmodels.equations.restrictions import Restrictions
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Component, Floats, Ints, PyomoModel
from optmodels_solvers.backends import ITERATIONS
from optmodels_solvers.report import SolveReport
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solve import Multipliers, Solution
from optmodels_solvers.solver import Solver

RANDOM_FALLBACKS = 3  # starting points, where a failed solve leaves no better idea
_FLAT = 1e-7  # a curvature, where the program as stated has about one


@dataclass(frozen=True)
class Solved:
    """A Pyomo model that stands at a certified point, before any covariance is computed.

    Attributes
    ----------
    criterion : float
        `Formulation.criterion`; NaN until the guard has accepted the point.
    """

    model: PyomoModel
    solution: Solution
    binding: Binding
    theta: Floats
    criterion: float = np.nan

    @property
    def report(self) -> SolveReport:
        return self.solution.report

    @property
    def objective(self) -> float:
        return self.report.objective

    @property
    def flat(self) -> bool:
        """Whether some direction leaves the criterion as it is, as it does far out on a plateau."""
        kkt = self.solution.kkt
        return kkt is not None and kkt.noise < _FLAT and kkt.curvature < _FLAT


class Variance(NamedTuple):
    """A covariance of the estimates.

    Attributes
    ----------
    bread : ndarray of shape (k, m), or None
        The estimate's error is, to first order, this times the sum of the rows' contributions.
    """

    cov: Floats
    bread: Floats | None


class Covariance(NamedTuple):
    """A kind of covariance. Its formulation chooses the arguments of `compute`.

    `name` is what ``cov=`` calls it: its key in the formulation's table, which the engine fills in.
    """

    description: str
    compute: Callable[..., Any]
    takes_small_sample_factor: bool = True
    name: str = ""


@dataclass(frozen=True)
class Inference:
    """What an estimator derives at its solution. The summary shows the notes and the warnings."""

    variance: Variance
    tests: Mapping[str, HypothesisTest] = field(default_factory=dict)
    weights: pd.Series | None = None
    multipliers: pd.Series | None = None
    loglik: float | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[OptModelsWarning] = ()


class Readings(TypedDict, total=False):
    """The fields of `Inference` that are read off a solution, edited or not."""

    weights: pd.Series
    multipliers: pd.Series
    loglik: float
    notes: Sequence[str]


class Adjoint(NamedTuple):
    """`KKT.adjoint` at a solution: a column for each variable whose error is wanted."""

    solution: Solution
    dx: Floats
    dy: Floats

    def of_variables(self, variables: Component) -> Floats:
        return self.dx[self.solution.program.variables.numbers(variables)]

    def of_constraints(self, constraints: Component, names: Iterable[str]) -> Floats:
        """Return a row for each name; zeros for a constraint that is inactive or deleted."""
        rows = [
            self.solution.program.rows([constraints[j]])[0] if j in constraints else -1
            for j in names
        ]
        return self.dy[np.add(rows, 1)]


class Constants(NamedTuple):
    """How a program's estimated constants move its conditions F, as ``adjoint' dF``.

    Attributes
    ----------
    by_unit : ndarray of shape (units, c), or zero
        With the weight of each unit of `for_influence`, directly.
    by_earlier : ndarray of shape (k, c), or None
        With the estimate at which the weight matrix was formed.
    by_first_stage : ndarray of shape (p, c), or None
        With the first stage's estimates, in a program that has no rows of its own.
    by_given : ndarray of shape (p, c), or zero
        With the estimates that the model is given, by way of a weight matrix.
    """

    by_unit: Floats | float = 0.0
    by_earlier: Floats | None = None
    by_first_stage: Floats | None = None
    by_given: Floats | float = 0.0


class Owners(NamedTuple):
    """The sample's unit behind each of a program's rows and weights; one past the last for none.

    `share` is how much of a change in the unit's weight reaches them.
    """

    of_row: Ints
    of_mass: Ints
    share: float = 1.0


def too_few_units(sample: Sample, free: int) -> list[InferenceWarning]:
    """Warn of a sandwich whose filling has no more rank than there are `free` parameters."""
    if len(sample.units) > free:
        return []
    if sample.cluster_dummies and free < 2 * len(sample.units):
        return [
            InferenceWarning(
                f"The standard errors of the intercept and the dummies for {sample.units.name!r} "
                "are not to be trusted, as each rests on one cluster. Those of the other terms "
                "hold."
            )
        ]
    return [
        InferenceWarning(
            f"With {len(sample.units)} {sample.unit_name} for {free} parameters the covariance is "
            "singular, and its standard errors are not to be trusted."
        )
    ]


class Formulation(ABC):
    """One NLP, with how to scale it and read it.

    It keeps no Pyomo model: each method receives the one to work on, which a user may have edited.
    It must pickle.
    """

    title: str  # the estimator's name in the summary
    equilibrium: Entries | None = None  # whose entries and equations the program has

    @abstractmethod
    def state(self) -> PyomoModel:
        """Build the Pyomo model, which has ``theta[name]``."""

    @abstractmethod
    def scaling(self, model: PyomoModel) -> Scaling:
        """Return the natural units at the model's values: for theta, its standard errors."""

    @abstractmethod
    def parameter_scale(self, theta: Floats) -> Floats:
        """Return a large change in each parameter: about its standard error from a single row."""

    @abstractmethod
    def covariances(self) -> Mapping[str, Covariance]:
        """Return the kinds on offer by name, the default first."""

    @abstractmethod
    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        """Compute the covariance, the tests and the rest."""

    def pattern(self) -> Hashable | None:
        """Return what is equal only if two programs differ in nothing but their columns of data."""
        return None

    def criterion(self, solved: Solved) -> float:
        """Return the quantity whose rise under a true restriction is chi-square."""
        return solved.objective

    def restricting_moments(self, model: PyomoModel) -> Floats:
        """Return the Jacobian in theta of the moments that restrict a likelihood."""
        return np.empty((0, len(model.theta)))

    def readings(self, solved: Solved) -> Readings:
        """Return what can be read off a solution even where the usual formulas do not hold."""
        return {}

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        """Differentiate the numbers in the program that were estimated, such as a weight matrix."""
        return Constants()

    def owners(self, sample: Sample) -> Owners:
        """Return whose the program's rows and weights are; as a rule they are the sample's own."""
        return Owners(sample.unit_of_row, np.arange(len(sample.units)))


class Preparation(NamedTuple):
    """What getting ready for a solve gave.

    Attributes
    ----------
    multipliers : optional
        A warm start.
    iterations : int or None
        Those spent on a presolve.
    patience : int
        The solver's limit on iterations: lower where the start gives little hope.
    escape : bool
        Whether to step off a saddle at once, or to fail there so that other starts come first.
    """

    multipliers: Multipliers | None = None
    iterations: int | None = 0
    patience: int = ITERATIONS
    escape: bool = True


@dataclass(eq=False)
class Starts:
    """Where to solve a `program` from. `restrictions` are those of the program as it stands."""

    program: Formulation

    @property
    def expects_several_optima(self) -> bool:
        """Whether finding them is no cause for a warning."""
        return False

    def usual(self, theta: Floats, restrictions: Restrictions, rng: Generator) -> Sequence[Floats]:
        """Return the points to try when the user has asked for nothing."""
        return [theta]

    def random(
        self, theta: Floats, restrictions: Restrictions, count: int, rng: Generator
    ) -> Sequence[Floats]:
        """Return `count` random points round `theta`."""
        scale = np.maximum(np.abs(theta), self.program.parameter_scale(theta))
        return list(theta + scale * rng.standard_normal((count, len(theta))))

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        """Yield points to start again from, when the solve from `theta` has failed."""
        yield from self.random(theta, restrictions, RANDOM_FALLBACKS, np.random.default_rng(0))

    def lower_valleys(self, restricted: Solved) -> Sequence[Floats]:
        """Return starts that may lead below an optimum under a null, which would reject falsely."""
        return []

    def rank(self, theta: Floats, minimised: float) -> tuple[float, ...]:
        """Order the optima that several starts reach. The lowest is reported."""
        return (minimised,)

    def several_optima(self, optima: pd.DataFrame) -> str:
        """Say that there are these optima, and why the first is reported."""
        values = ", ".join(f"{value:.7g}" for value in optima.iloc[:8, 0])
        return (
            f"There are several optima, with objectives {values}. This is the best one found; "
            "`optima` lists them, and start= reaches another."
        )

    def initialise(self, model: PyomoModel) -> None:
        """Do the least that makes the other variables a valid start, and leave theta alone."""

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        """Move theta towards the optimum, and give the other variables values that suit it."""
        self.initialise(model)
        return Preparation()


@dataclass(eq=False)
class Guard:
    """Tells a point that merely meets the optimality conditions of a `program` from an estimate."""

    program: Formulation

    def check(self, theta: Floats, edits: Edits) -> None:
        """Raise, before any solve from `theta`, what can be seen to be wrong already."""

    def verify(self, solved: Solved) -> None:
        """Raise a `SolveError` if a certified point is no valid estimate."""

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        """Name the cause of a failure to solve from `theta`, if more can be said than `error`."""
        return error


class Estimator(NamedTuple):
    """A program with the parameters to start from, its other starts and its guard."""

    formulation: Formulation
    start: Floats
    starts: Starts
    guard: Guard
