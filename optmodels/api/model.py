"""The base of every model."""

from functools import partial
from typing import Any, Generic, TypeVar

from optmodels.api.arguments import entrance
from optmodels.api.problem import Problem, parts_of, warned
from optmodels.api.result import Result
from optmodels.base.types import (
    Constraints,
    MethodChoice,
    ParameterValues,
    SolverChoice,
    StartingPoints,
)
from optmodels.engine.estimation import estimate, instance_for
from optmodels.engine.fit import Settings, Specification, read_starts
from optmodels.engine.methods import formulate
from optmodels.equations.restrictions import Bounds, Restrictions
from optmodels_solvers.solver import Solver, as_solver

R = TypeVar("R", bound=Result)


class Model(Generic[R]):
    """A model with its data. `fit` estimates it; `formulate` gives the problem to edit first."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            if name == "__init__":
                setattr(cls, name, entrance(member))
            elif isinstance(member, classmethod) and not name.startswith("_"):
                setattr(cls, name, classmethod(entrance(member.__func__)))

    def __init__(self, specification: Specification, result: type[R]) -> None:
        self._specification, self._result = specification, result

    def formulate(
        self,
        method: MethodChoice = None,
        *,
        solver: SolverChoice | None = None,
        constraints: Constraints = None,
        bounds: Bounds | None = None,
        start: ParameterValues | None = None,
        cov: str | None = None,
        small_sample: bool = False,
        starts: StartingPoints = None,
        seed: int = 0,
        n_jobs: int | None = None,
        presolve: bool = True,
        **options: object,
    ) -> Problem[R]:
        """State the estimator as a Pyomo model, which can be printed, edited and solved.

        For an estimator in several steps, the earlier ones are solved here. The arguments are
        those of `fit`.

        Returns
        -------
        Problem
        """
        specification = self._specification
        settings = Settings(
            restrictions=Restrictions.parse(
                constraints, specification.parameters, bounds, specification.further
            ),
            start=None if start is None else specification.read_values(start, "start"),
            solver=Solver() if solver is None else as_solver(solver),
            solver_chosen=solver is not None,
            cov=cov,
            small_sample=small_sample,
            starts=read_starts(specification, starts),
            seed=seed,
            n_jobs=n_jobs,
            presolve=presolve,
        )
        step = formulate(specification, method, settings, options)
        return Problem(step, settings, instance_for(step, settings), self._result)

    def fit(
        self,
        method: MethodChoice = None,
        *,
        solver: SolverChoice | None = None,
        constraints: Constraints = None,
        bounds: Bounds | None = None,
        start: ParameterValues | None = None,
        cov: str | None = None,
        small_sample: bool = False,
        starts: StartingPoints = None,
        seed: int = 0,
        n_jobs: int | None = None,
        presolve: bool = True,
        **options: object,
    ) -> R:
        """Estimate the model. Short for ``formulate(...).solve()``.

        Parameters
        ----------
        method : str or CressieRead, optional
            The estimator; by default the model's usual one.
        solver : str or Solver, optional
            By default IPOPT. One that is named also solves every draw, refit and profile point.
        constraints : str, callable or list of them, optional
            Text such as ``"a + b = 1"`` or ``"0 <= a <= 1"``, with backticks round odd names; or a
            function of ``theta`` that returns relations, or expressions that are to be zero.
        bounds : mapping of str to (lower, upper), optional
            Limits that the solver never steps outside, None being no limit.
        start : mapping, Series or sequence, optional
            Starting values for some or all parameters.
        cov : str, optional
            The kind of covariance; by default ``"robust"`` for most models. ``"influence"``
            applies to every program, and is the default after an edit that voids the others.
            ``"jackknife"`` is for few or unequal clusters. It refits without each cluster, or
            each row if there are none, and takes Student's t on each estimate's effective number
            of clusters. A parameter that is not identified without some cluster has no error;
            after any other failed refit none has. Refits show a progress bar in a terminal.
        small_sample : bool, default False
            Multiply the covariance by ``n/(n-k)``; with C clusters, by ``C/(C-1) (n-1)/(n-k)``.
        starts : int or list, optional
            Try this many starting points, or these ones, and keep the best optimum.
        seed : int, default 0
            For the random starting points.
        n_jobs : int, optional
            Workers for the starting points and the jackknife, as in joblib. The result does not
            depend on it.
        presolve : bool, default True
            With False the solver does all the work, in one attempt from the model's plain start:
            no closed form, descent, smaller program or search goes before it.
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
        stating = partial(
            self.formulate,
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
            presolve=presolve,
            **options,
        )
        return self._result(warned(lambda: estimate(*parts_of(stating()))))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._specification.description}>"


def specification_of(model: Model[Any]) -> Specification:
    """Return the value that a model hands down."""
    return model._specification  # noqa: SLF001


def fit_quietly(
    model: Model[R], method: MethodChoice, solver: Solver, start: ParameterValues | None = None
) -> R:
    """Fit a model that is one step of another, which passes its warnings on."""
    problem = model.formulate(method, solver=solver, start=start)
    return model._result(estimate(*parts_of(problem)))  # noqa: SLF001
