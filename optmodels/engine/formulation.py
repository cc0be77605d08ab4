"""What an estimator supplies in order to inherit everything else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmodels.engine.edits import Binding, Edits
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.restrictions import Restrictions
from optmodels.numerics.errors import SolveError, SpecificationError
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.backends import ITERATIONS
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solve import Multipliers, Solution
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.core.model import Model
    from optmodels.core.result import Result

RANDOM_FALLBACKS = 3  # starting points, where a failed solve leaves no better idea


@dataclass(frozen=True)
class Settings:
    """The arguments of ``fit`` that every model shares.

    Attributes
    ----------
    start : ndarray or None
        The user's starting values, completed by the model's own; None if the user gave none.
    starts : int, sequence of ndarray, or None
        How many starting points to try, or which; None leaves it to the estimator.
    """

    restrictions: Restrictions = field(default_factory=Restrictions)
    start: Floats | None = None
    solver: Solver = field(default_factory=Solver)
    cov: str | None = None
    small_sample: bool = False
    starts: int | Sequence[Floats] | None = None
    seed: int = 0
    n_jobs: int | None = None


@dataclass(frozen=True)
class Preparation:
    """What getting ready for a solve gave.

    Attributes
    ----------
    multipliers : optional
        A warm start.
    iterations : int or None
        Those spent on a presolve.
    patience : int
        The solver's limit on iterations: lower where the start gives little hope.
    """

    multipliers: Multipliers | None = None
    iterations: int | None = 0
    patience: int = ITERATIONS


@dataclass(frozen=True)
class Inference:
    """What an estimator derives at its solution.

    Attributes
    ----------
    cov : ndarray of shape (k, k)
    bread : ndarray of shape (k, m), or None
        The estimate's error is, to first order, this times the sum of the rows' contributions.
    notes : sequence of str
        Shown in the summary.
    warnings : sequence of str
        Shown in the summary, and also raised as warnings.
    """

    cov: Floats
    bread: Floats | None = None
    tests: Mapping[str, HypothesisTest] = field(default_factory=dict)
    weights: pd.Series | None = None
    multipliers: pd.Series | None = None
    loglik: float | None = None
    first_step: Result | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


class Formulation(ABC):
    """One NLP for one model, with how to start it, scale it and read it.

    It keeps no Pyomo model: each method receives the one to work on, which a user may have edited.
    It must pickle.

    Attributes
    ----------
    source : Model
    start : ndarray
        The parameters to start from.
    title : str
        The estimator's name in the summary.
    covariances : mapping of str to str
        The kinds of covariance on offer with their descriptions, the default first.
    """

    source: Model
    start: Floats
    title: str
    covariances: Mapping[str, str]
    warns_of_other_optima = True

    @abstractmethod
    def state(self) -> PyomoModel:
        """Build the Pyomo model. It has ``theta[name]``, which the caller sets to `start`."""

    @abstractmethod
    def scaling(self, model: PyomoModel) -> Scaling:
        """Return the natural units at the model's values: for theta, its standard errors."""

    @abstractmethod
    def criterion(self, model: PyomoModel, solution: Solution) -> float:
        """Return the quantity whose rise under a true restriction is chi-square."""

    @abstractmethod
    def infer(self, model: PyomoModel, solution: Solution, binding: Binding, cov: str) -> Inference:
        """Compute the covariance, the tests and the rest at a certified solution."""

    def check(self, theta: Floats, edits: Edits) -> None:
        """Raise, before any solve from `theta`, what can be seen to be wrong already."""
        return

    def prepare(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver, *, cold: bool = False
    ) -> Preparation:
        """Give the other variables starting values that suit theta, which it may also improve.

        With `cold` it does the least that makes a valid start, and leaves theta alone.
        """
        return Preparation()

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        """Yield parameters to start again from, when the solve from `theta` has failed."""
        return iter(())

    def default_starts(self, theta: Floats, seed: int) -> Sequence[Floats]:
        """Return the starting points to try when the user has asked for nothing."""
        return [theta]

    def draw_starts(self, theta: Floats, count: int, rng: np.random.Generator) -> Sequence[Floats]:
        """Return `count` random starting points round `theta`."""
        spread = np.maximum(np.abs(theta), self.spread(theta))
        return list(theta + spread * rng.standard_normal((count, len(theta))))

    def spread(self, theta: Floats) -> Floats:
        """Return a large change in each parameter: about its standard error from a single row."""
        return np.ones(len(theta))

    def verify(self, model: PyomoModel, solution: Solution, binding: Binding) -> None:
        """Raise a `SolveError` if a point that meets the KKT conditions is no valid estimate."""
        return

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        """Name the cause of a failure to solve from `theta`, if more can be said than `error`."""
        return error

    def for_ratio_tests(self, theta: Floats) -> Formulation:
        """Return the formulation whose criterion gives ratio tests; as a rule, this one."""
        return self

    def contributions(self, theta: Floats) -> Floats:
        """Return each row's moments or scores, which ``Inference.bread`` multiplies."""
        raise SpecificationError(f"{self.title} has no contributions by row.")

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)


def without_caches(holder: object) -> dict[str, Any]:
    """Return an object's attributes, less those named ``_cached...``, which are made on demand."""
    return {name: value for name, value in vars(holder).items() if not name.startswith("_cached")}
