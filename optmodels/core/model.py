"""The base of every model."""

from __future__ import annotations

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from optmodels.core.problem import Problem
from optmodels.core.result import Result
from optmodels.engine.formulation import Formulation, Settings, without_caches
from optmodels.equations.restrictions import Bounds, Restrictions, clipped
from optmodels.numerics.errors import SpecificationError, listing, suggestion
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats, Ints
from optmodels_solvers.solver import as_solver

T = TypeVar("T")


class Model(ABC):
    """A model with its data. `fit` estimates it; `formulate` gives the problem to edit first."""

    _names: list[str]  # of the parameters
    _sample: Sample | None
    _description: str  # in the summary, beside the class name
    _result_type: type[Result] = Result

    @abstractmethod
    def _start(self) -> Floats:
        """Return the model's own starting values."""

    @abstractmethod
    def _formulation(
        self, method: Any, settings: Settings, options: Mapping[str, Any]
    ) -> Formulation:
        """Return the last step of an estimator, after solving any earlier steps."""

    def formulate(
        self,
        method: Any = None,
        *,
        solver: Any = "ipopt",
        constraints: Any = None,
        bounds: Bounds | None = None,
        start: Any = None,
        cov: str | None = None,
        small_sample: bool = False,
        starts: int | Sequence[Any] | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        **options: Any,
    ) -> Problem:
        """State the estimator as a Pyomo model, which can be printed, edited and solved.

        For an estimator in several steps, the earlier ones are solved here. The arguments are
        those of `fit`.

        Returns
        -------
        Problem
        """
        settings = Settings(
            restrictions=Restrictions.parse(constraints, self._names, bounds),
            start=None if start is None else self._values(start, "start"),
            solver=as_solver(solver),
            cov=cov,
            small_sample=small_sample,
            starts=self._starts(starts),
            seed=seed,
            n_jobs=n_jobs,
        )
        formulation = self._formulation(method, settings, options)
        return Problem(formulation, settings, (method, options))

    def fit(
        self,
        method: Any = None,
        *,
        solver: Any = "ipopt",
        constraints: Any = None,
        bounds: Bounds | None = None,
        start: Any = None,
        cov: str | None = None,
        small_sample: bool = False,
        starts: int | Sequence[Any] | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        **options: Any,
    ) -> Result:
        """Estimate the model. Short for ``formulate(...).solve()``.

        Parameters
        ----------
        method : str or CressieRead, optional
            The estimator; by default the model's usual one.
        solver : str or Solver, default "ipopt"
        constraints : str, callable or list of them, optional
            Text such as ``"a + b = 1"`` or ``"0 <= a <= 1"``, with backticks round odd names; or a
            function of ``theta`` that returns relations, or expressions that are to be zero.
        bounds : mapping of str to (lower, upper), optional
            Limits that the solver never steps outside, None being no limit.
        start : mapping, Series or sequence, optional
            Starting values for some or all parameters.
        cov : str, optional
            The kind of covariance; by default ``"robust"`` for most models.
        small_sample : bool, default False
            Multiply the covariance by ``n/(n-k)``; with C clusters, by ``C/(C-1) (n-1)/(n-k)``.
        starts : int or list, optional
            Try this many starting points, or these ones, and keep the best optimum.
        seed : int, default 0
            For the random starting points.
        n_jobs : int, optional
            Workers for the starting points, as in joblib. The result does not depend on it.
        **options
            The method's own, such as ``form=`` or ``first_step=``.

        Returns
        -------
        Result

        Raises
        ------
        IdentificationError, InfeasibleError, ConvergenceError
            If there is no certified estimate to return.
        """
        problem = self.formulate(
            method,
            solver=solver,
            constraints=constraints,
            bounds=bounds,
            start=start,
            cov=cov,
            small_sample=small_sample,
            starts=starts,
            seed=seed,
            n_jobs=n_jobs,
            **options,
        )
        return problem._estimate()._warned()

    def _clipped_start(self, settings: Settings) -> Floats:
        """Return the user's starting values or else the model's, within the user's bounds."""
        theta = self._start() if settings.start is None else settings.start
        return clipped(theta, self._names, settings.restrictions.bounds)

    def _with_sample(self, sample: Sample) -> Self:
        """Return the same model on other rows. Extend it to redo what else depends on them."""
        twin = copy.copy(self)
        twin._sample = sample
        return twin

    def _resampled(self, draw: Callable[[int], Ints]) -> Self:
        """Return the model on a bootstrap sample; ``draw(n)`` picks positions among n units."""
        if self._sample is None:
            raise SpecificationError("A bootstrap needs the rows of data, and this model has none.")
        return self._with_sample(self._sample.take(draw(len(self._sample.units))))

    def _values(self, given: Any, argument: str, *, complete: bool = False) -> Floats:
        """Read values by name or in order; the model's own start fills in for those not named."""
        if isinstance(given, Mapping | pd.Series):
            given = dict(given.items())
            for name in given.keys() - set(self._names):
                raise SpecificationError(
                    f"{argument}= names {name!r}, which is no parameter. "
                    + suggestion(name, self._names)
                )
            lacking = [name for name in self._names if name not in given]
            if lacking and complete:
                raise SpecificationError(f"{argument}= lacks a value for {listing(lacking)}.")
            own = dict(zip(self._names, self._start(), strict=True)) if lacking else {}
            given = [(own | given)[name] for name in self._names]
        return finite_values(given, self._names, argument)

    def _starts(self, starts: Any) -> int | list[Floats] | None:
        if starts is None:
            return None
        if isinstance(starts, int | np.integer) and starts >= 1:
            return int(starts)
        if isinstance(starts, list | tuple) and starts:
            return [self._values(start, "starts") for start in starts]
        raise SpecificationError("starts= must be a positive number, or a list of starting values.")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._description}>"

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)


def finite_values(given: Any, names: Sequence[str], argument: str) -> Floats:
    """Read one finite number for each name."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise SpecificationError(f"{argument}= needs a finite number for each of {listing(names)}.")
    return values


def declared_parameters(params: Any) -> tuple[list[str], Floats]:
    """Read ``params={name: start}``."""
    if not isinstance(params, Mapping | pd.Series) or not len(params):
        raise SpecificationError("params= must map each parameter's name to a starting value.")
    names = [name for name, _ in params.items() if isinstance(name, str)]
    if len(names) < len(params):
        raise SpecificationError("The names in params= must be strings.")
    return names, finite_values([value for _, value in params.items()], names, "params")


def with_options(
    function: Callable[..., T], options: Mapping[str, Any], *args: Any, method: Any
) -> T:
    """Call `function` with a method's options, refusing any that it has no keyword for."""
    parameters = inspect.signature(function).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    for name in options.keys() - set(known):
        offer = f"Its own options are {listing(known)}." if known else "It has none of its own."
        raise SpecificationError(f"The method {method!r} has no option {name!r}. {offer}")
    return function(*args, **options)
