"""An estimator's Pyomo model, open to edits, and the way from it to a Result."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from optmodels.engine.edits import Binding, Edits, Statement
from optmodels.engine.formulation import Formulation, Preparation, Settings, without_caches
from optmodels.engine.multistart import best_start
from optmodels.equations.rows import read_values, write_values
from optmodels.numerics.errors import SolveError, SpecificationError, suggestion
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.bridge.compiler import Compiler
from optmodels_solvers.expand import expand, write_nl
from optmodels_solvers.report import SolveReport
from optmodels_solvers.solve import Solution, solve
from optmodels_solvers.solver import Solver, as_solver

if TYPE_CHECKING:
    from optmodels.core.result import Result


@dataclass(frozen=True)
class Optimum:
    """A certified and valid solution, before any covariance is computed."""

    theta: Floats
    criterion: float
    solution: Solution
    binding: Binding
    report: SolveReport


class Problem:
    """An estimator as a nonlinear program. Made by a model's ``formulate``.

    Attributes
    ----------
    model : pyomo.environ.ConcreteModel
        The program itself. Whatever is added, fixed or bounded here takes effect in `solve`.
    """

    def __init__(
        self,
        formulation: Formulation,
        settings: Settings,
        recipe: tuple[Any, Mapping[str, Any]] | None = None,
    ) -> None:
        self._formulation = formulation
        self._settings = settings
        self._recipe = recipe  # the method and its options, to formulate again on other data
        self._covariance(settings.cov)
        self.model: PyomoModel = formulation.state()
        # These two are kept on the model because they refer to its parts, and must follow a clone.
        self.model._statement = Statement(self.model)
        self.model._warm_start = None
        settings.restrictions.impose(self.model)
        write_values(self.model.theta, formulation.start)
        formulation.prepare(self.model, settings.restrictions, settings.solver, cold=True)

    def solve(
        self,
        solver: Any = None,
        *,
        cov: str | None = None,
        starts: int | Sequence[Any] | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
    ) -> Result:
        """Solve the model as it stands, certify the solution and compute the covariance.

        A second solve starts from the first one's solution, and compiles only what was edited.

        Parameters
        ----------
        solver, cov, starts, seed, n_jobs : optional
            As in ``fit``. The defaults are what ``formulate`` was given.

        Returns
        -------
        Result
            It keeps a copy of the problem, so later edits do not reach it.
        """
        given = {
            "solver": None if solver is None else as_solver(solver),
            "cov": cov,
            "starts": self._formulation.source._starts(starts),
            "seed": seed,
            "n_jobs": n_jobs,
        }
        changes: dict[str, Any] = {k: v for k, v in given.items() if v is not None}
        return self._estimate(replace(self._settings, **changes), keep=True)._warned()

    def expand(self) -> PyomoModel:
        """Return a copy of the model as an ordinary Pyomo model, written out row by row.

        Any Pyomo solver or tool can take it. It is far slower to build than the model itself.

        Returns
        -------
        pyomo.environ.ConcreteModel
        """
        ordinary = expand(self.model)
        del ordinary._statement, ordinary._warm_start
        return ordinary

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the model as an AMPL ``.nl`` file.

        Parameters
        ----------
        path : str or path

        Raises
        ------
        SpecificationError
            If the model has a function that the format cannot express.
        """
        write_nl(self.model, path)

    def __repr__(self) -> str:
        return f"<Problem: {self._formulation.title} for {self._formulation.source!r}>"

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)

    @cached_property
    def _cached_compiler(self) -> Compiler:
        return Compiler()

    def _copy(self) -> Problem:
        twin = copy.copy(self)
        twin.model = self.model.clone()
        # A rule has done its work once its component is built, and a lambda would not pickle.
        for part in twin.model.component_objects((pyo.Constraint, pyo.Objective, pyo.Expression)):
            part._rule = None
        return twin

    def _edits(self) -> Edits:
        return Edits(self.model, self.model._statement)

    def _covariance(self, cov: str | None) -> str:
        offered = self._formulation.covariances
        if cov is not None and cov not in offered:
            raise SpecificationError(
                f"cov={cov!r} does not apply to {self._formulation.title} here. "
                + suggestion(None, offered)
            )
        return cov or next(iter(offered))

    def _estimate(self, settings: Settings | None = None, *, keep: bool = False) -> Result:
        """Solve and infer, without warning. Without `keep`, the Result takes the model over."""
        settings = settings or self._settings
        self._covariance(settings.cov)
        optimum, optima = self._best_optimum(settings)
        return self._result(optimum, settings, optima, keep=keep)

    def _result(
        self,
        optimum: Optimum,
        settings: Settings,
        optima: pd.DataFrame | None = None,
        *,
        keep: bool = False,
    ) -> Result:
        cov = self._covariance(settings.cov)
        inference = self._formulation.infer(self.model, optimum.solution, optimum.binding, cov)
        solved = self._copy() if keep else copy.copy(self)
        solved._settings = settings
        return self._formulation.source._result_type(solved, optimum, inference, cov, optima)

    def _best_optimum(self, settings: Settings) -> tuple[Optimum, pd.DataFrame | None]:
        theta = read_values(self.model.theta)
        formulation, starts = self._formulation, settings.starts
        if starts is None:
            chosen = settings.start is not None or self.model._warm_start is not None
            starts = [theta] if chosen else formulation.default_starts(theta, settings.seed)
        elif isinstance(starts, int):
            rng = np.random.default_rng(settings.seed)
            starts = [theta, *formulation.draw_starts(theta, starts - 1, rng)]
        if len(starts) == 1 and np.array_equal(starts[0], theta):
            return self._optimise(settings.solver), None
        best, optima = best_start(self, starts, settings)
        return self._optimise(settings.solver, best), optima

    def _optimise(
        self, solver: Solver, start: Floats | None = None, *, fall_back: bool = True
    ) -> Optimum:
        """Solve from `start`, or else from where the model stands; try other ways if that fails."""
        edits = self._edits()
        warm = self.model._warm_start if start is None else None
        theta = read_values(self.model.theta) if start is None else start
        self._formulation.check(theta, edits)
        failures: list[SolveError] = []
        for point, preparation in self._attempts(theta, warm, edits, fall_back):
            try:
                if preparation is None:
                    write_values(self.model.theta, point)
                    preparation = self._formulation.prepare(self.model, edits.restrictions, solver)
                return self._attempt(solver, preparation, edits)
            except SolveError as error:
                if error.last_iterate is None:
                    error.last_iterate = self._named(read_values(self.model.theta))
                failures.append(error)
        # Left at a failed iterate, the model would be a poor start once the user has mended it.
        write_values(self.model.theta, theta)
        self.model._warm_start = None
        failure = failures[0 if warm is None else 1]
        raise self._formulation.explain(failure, theta, edits) if fall_back else failure

    def _attempts(
        self, theta: Floats, warm: Any, edits: Edits, fall_back: bool
    ) -> Iterator[tuple[Floats, Preparation | None]]:
        if warm is not None:
            yield theta, Preparation(warm)
        yield theta, None
        if fall_back:
            for point in self._formulation.fallbacks(theta, edits.restrictions):
                yield point, None

    def _attempt(self, solver: Solver, preparation: Preparation, edits: Edits) -> Optimum:
        """Run the solver once from the model's values."""
        model, formulation = self.model, self._formulation
        solution = solve(
            model,
            solver,
            scaling=lambda: formulation.scaling(model),
            multipliers=preparation.multipliers,
            compiler=self._cached_compiler,
            iterations=preparation.patience,
        )
        binding = edits.binding(solution)
        formulation.verify(model, solution, binding)
        model._warm_start = solution.warm_start()
        report = replace(solution.report, presolve_iterations=preparation.iterations or 0)
        criterion = formulation.criterion(model, solution)
        return Optimum(read_values(model.theta), criterion, solution, binding, report)

    def _named(self, theta: Floats) -> pd.Series:
        return pd.Series(theta, self._formulation.source._names, name="estimate")
