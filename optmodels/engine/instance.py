"""An estimator's Pyomo model, solved as it stands, with retries."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
import pyomo.core as pyo

from optmodels.engine.edits import Binding, Edits, Statement
from optmodels.engine.formulation import Estimator, Preparation, Solved
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import read_values, write_values
from optmodels.numerics.errors import SolveError
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.bridge.compiler import Compiler
from optmodels_solvers.report import SolveReport
from optmodels_solvers.solve import solve
from optmodels_solvers.solver import Solver
from optmodels_solvers.templates import forget_rules


@dataclass(frozen=True)
class Optimum:
    """A certified and valid solution, before any covariance is computed."""

    theta: Floats
    criterion: float
    solved: Solved
    report: SolveReport

    @property
    def binding(self) -> Binding:
        return self.solved.binding


class Instance:
    """One Pyomo `model` of an `estimator`, open to edits."""

    def __init__(self, estimator: Estimator, restrictions: Restrictions | None = None) -> None:
        self.estimator = estimator
        self.model: PyomoModel = estimator.formulation.state()
        Statement(self.model)
        if restrictions:
            restrictions.impose(self.model)
        write_values(self.model.theta, estimator.start)
        estimator.starts.initialise(self.model)

    def __getstate__(self) -> dict[str, Any]:
        return {"estimator": self.estimator, "model": self.model}

    @cached_property
    def _compiler(self) -> Compiler:
        return Compiler()

    def clone(self) -> Instance:
        """Return a copy that later edits and solves of this one do not reach."""
        twin = copy.copy(self)
        twin.model = self.model.clone()
        forget_rules(twin.model)
        return twin

    def named(self, theta: Floats) -> pd.Series:
        return pd.Series(theta, list(self.model.theta), name="estimate")

    def snapshot(self) -> Callable[[], None]:
        """Return a function that puts back the variables' values and the last multipliers."""
        statement = Statement.of(self.model)
        saved = [(each, read_values(each)) for each in self.model.component_objects(pyo.Var)]
        multipliers = statement.warm_start

        def restore() -> None:
            for variable, values in saved:
                write_values(variable, values)
            statement.warm_start = multipliers

        return restore

    def optimise(
        self, solver: Solver, start: Floats | None = None, *, fall_back: bool = True
    ) -> Optimum:
        """Solve from `start`, or else from where the model stands; try other ways if that fails."""
        model, (_, _, starts, guard) = self.model, self.estimator
        edits, statement = Edits(model), Statement.of(model)
        warm = statement.warm_start if start is None else None
        theta = read_values(model.theta) if start is None else start
        guard.check(theta, edits)

        def attempts() -> Iterator[tuple[Floats, Preparation | None]]:
            if warm is not None:
                yield theta, Preparation(warm)
            yield theta, None
            if fall_back:
                yield from ((point, None) for point in starts.fallbacks(theta, edits.restrictions))

        failures: list[SolveError] = []
        for point, preparation in attempts():
            try:
                if preparation is None:
                    write_values(model.theta, point)
                    preparation = starts.improve(model, edits.restrictions, solver)
                return self.attempt(solver, preparation, edits)
            except SolveError as error:
                if error.last_iterate is None:
                    error.last_iterate = self.named(read_values(model.theta))
                failures.append(error)
        # Left at a failed iterate, the model would be a poor start once the user has mended it.
        write_values(model.theta, theta)
        statement.warm_start = None
        failure = failures[0 if warm is None else 1]
        raise guard.explain(failure, theta, edits) if fall_back else failure

    def attempt(self, solver: Solver, preparation: Preparation, edits: Edits) -> Optimum:
        """Run the solver once from the model's values."""
        model, formulation = self.model, self.estimator.formulation
        solution = solve(
            model,
            solver,
            scaling=lambda: formulation.scaling(model),
            multipliers=preparation.multipliers,
            compiler=self._compiler,
            iterations=preparation.patience,
        )
        solved = Solved(model, solution, edits.binding(solution))
        self.estimator.guard.verify(solved)
        Statement.of(model).warm_start = solution.warm_start()
        report = replace(solution.report, presolve_iterations=preparation.iterations or 0)
        return Optimum(read_values(model.theta), formulation.criterion(solved), solved, report)


def optimise(
    estimator: Estimator,
    restrictions: Restrictions | None = None,
    solver: Solver | None = None,
    *,
    fall_back: bool = True,
) -> Optimum:
    """State an estimator's program and solve it from its start; by default with IPOPT."""
    return Instance(estimator, restrictions).optimise(solver or Solver(), fall_back=fall_back)
