"""An estimator's Pyomo model, solved as it stands, with retries."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from optmodels.base.errors import ConvergenceError, SolveError, listing
from optmodels.engine.edits import Edits, Statement
from optmodels.engine.formulation import Estimator, Formulation, Preparation, Solved
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import read_values, replace_data, variable_limits, write_values
from optmodels.numerics.sandwich import not_identified
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats, PyomoModel, largest
from optmodels_solvers.bridge.compiler import Compiler
from optmodels_solvers.route import Leg, record
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solve import solve
from optmodels_solvers.solver import Solver
from optmodels_solvers.templates import forget_rules

# A parameter has run off when it and its standard error are both this many times their first size.
_ENDLESS = 1e6
_INSIDE = 1e-3  # a step off a bound, as a share of the parameter or of one


class Instance:
    """One Pyomo `model` of an `estimator`, open to edits.

    Without `presolve` the solver gets one attempt, from the point that it is given. A program that
    is solved only `for_start` needs no certificate of second order.
    """

    def __init__(
        self,
        estimator: Estimator,
        restrictions: Restrictions | None = None,
        *,
        presolve: bool = True,
        for_start: bool = False,
    ) -> None:
        self.estimator, self.presolve, self.for_start = estimator, presolve, for_start
        with PauseGC():  # it would take most of the time of stating many moments
            self.model: PyomoModel = estimator.formulation.state()
        Statement(self.model)
        if restrictions:
            restrictions.impose(self.model)
        self._begin()

    def _begin(self) -> None:
        write_values(self.model.theta, self.estimator.start)
        self.estimator.starts.initialise(self.model)

    def move_to(self, estimator: Estimator, sample: Sample) -> bool:
        """Become the instance of an estimator with the same `pattern`, on its own sample."""
        self.estimator, Statement.of(self.model).warm_start = estimator, None
        replace_data(self.model, sample)
        self._compiler.reread()
        self._begin()
        return True

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiler"}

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
        self,
        solver: Solver,
        start: Floats | None = None,
        *,
        fall_back: bool = True,
        edits: Edits | None = None,
    ) -> Solved:
        """Solve from `start`, or else from where the model stands; try other ways if that fails."""
        model, (_, _, starts, guard) = self.model, self.estimator
        edits, statement = edits or Edits(model), Statement.of(model)
        warm = statement.warm_start if start is None else None
        theta = read_values(model.theta) if start is None else start
        guard.check(theta, edits)

        failures: list[SolveError] = []

        def attempts() -> Iterator[tuple[Floats, Preparation | None, bool]]:
            others = fall_back and self.presolve
            if warm is not None:
                yield theta, Preparation(warm), True
            yield theta, None, not others
            if others:
                report = failures[-1].report
                points = starts.fallbacks(theta, edits.restrictions)
                yield from ((point, None, True) for point in points)
                if report is not None and report.curvature < 0:
                    yield theta, None, True

        for point, preparation, escape in attempts():
            try:
                if preparation is None:
                    write_values(model.theta, point)
                    preparation = self._prepare(edits, solver)
                return self.attempt(solver, preparation._replace(escape=escape), edits)
            except SolveError as error:
                if error.last_iterate is None:
                    error.last_iterate = self.named(read_values(model.theta))
                failures.append(error)
        # Left at a failed iterate, the model would be a poor start once the user has mended it.
        write_values(model.theta, theta)
        statement.warm_start = None
        failure = failures[0 if warm is None else 1]
        raise guard.explain(failure, theta, edits) if fall_back else failure

    def _prepare(self, edits: Edits, solver: Solver) -> Preparation:
        if not self.presolve:
            self.estimator.starts.initialise(self.model)
            return Preparation()
        preparation = self.estimator.starts.improve(self.model, edits.restrictions, solver)
        if (equilibrium := self.estimator.formulation.equilibrium) is not None:
            equilibrium.initialise(self.model)
            record(Leg(f"Newton's method on the {equilibrium.noun}", None))
        return preparation

    def _solve(self, solver: Solver | None, preparation: Preparation, edits: Edits) -> Solved:
        def scaling() -> Scaling:
            own = _scaling(self.estimator.formulation, self.model)
            added = [([v], max(abs(v.value or 0.0), 1.0)) for v in edits.added_variables]
            return replace(own, units=[*own.units, *added], objective_known=not edits.new_objective)

        solution = solve(
            self.model,
            solver,
            scaling=scaling,
            multipliers=preparation.multipliers,
            compiler=self._compiler,
            iterations=preparation.patience,
            second_order=not self.for_start,
            escape=preparation.escape,
        )
        return Solved(self.model, solution, edits.binding(solution), read_values(self.model.theta))

    def resume(self) -> Solved:
        """Return the last solution, which a copy or a pickle has lost, without solving."""
        warm = Preparation(Statement.of(self.model).warm_start)
        return self._solve(None, warm, Edits(self.model))

    def _require_estimate(self, solved: Solved) -> None:
        """Refuse a point at infinity; and a flat one, where edits hide that from the estimator."""
        (formulation, start, _, _), theta = self.estimator, read_values(self.model.theta)
        names = list(self.model.theta)
        if (np.abs(theta) > _ENDLESS * np.abs(start)).any() and largest(theta) > _ENDLESS:
            with np.errstate(all="ignore"):
                limit = _ENDLESS * (np.abs(start) + formulation.parameter_scale(start))
                endless = (np.abs(theta) > limit) & ~(formulation.parameter_scale(theta) < limit)
            if endless.any():
                raise ConvergenceError(
                    f"{listing(compress(names, endless))} ran off to infinity, where the criterion "
                    "levels out without a minimum. Try other starting values, or bounds=.",
                    solved.solution.report,
                )
        if solved.binding.invalidating_edits:
            require_curved(formulation, solved)

    def attempt(self, solver: Solver, preparation: Preparation, edits: Edits) -> Solved:
        """Run the solver once from the model's values."""
        model, formulation = self.model, self.estimator.formulation
        solved = self._solve(solver, preparation, edits)
        if formulation.equilibrium is not None:
            formulation.equilibrium.accept(model)
        self.estimator.guard.verify(solved)
        self._require_estimate(solved)
        Statement.of(model).warm_start = solved.solution.warm_start()
        report = replace(solved.report, presolve_iterations=preparation.iterations or 0)
        return replace(
            solved,
            solution=replace(solved.solution, report=report),
            theta=read_values(model.theta),  # which the guard may have put on a bound
            criterion=formulation.criterion(solved),
        )


def require_curved(formulation: Formulation, solved: Solved) -> None:
    """Refuse an optimum that is flat in a direction which moves the parameters."""
    kkt, theta = solved.solution.kkt, solved.model.theta
    if kkt is None or not solved.flat:
        return
    moves = kkt.nlp.variable_axis.transposed(kkt.flattest())
    moves = moves[solved.solution.program.variables.numbers(theta)]
    moves = moves / formulation.parameter_scale(read_values(theta))
    if moves.any():
        raise not_identified((moves / np.linalg.norm(moves))[:, None], list(theta))


def _scaling_in_place(formulation: Formulation, model: PyomoModel) -> Scaling:
    if (equilibrium := formulation.equilibrium) is None:
        return formulation.scaling(model)
    equilibrium.follow(model)
    own = formulation.scaling(model)
    return replace(own, units=[*own.units, *equilibrium.units(model, _root(own, model))])


def _root(scaling: Scaling, model: PyomoModel) -> Floats | None:
    return next((root for variables, root in scaling.roots if variables is model.theta), None)


def _scaling(formulation: Formulation, model: PyomoModel) -> Scaling:
    """Take the units a little inside a bound on which a parameter has next to no slope.

    A random coefficient's deviation has none at zero, where its standard error is no unit.
    """
    own, theta = _scaling_in_place(formulation, model), read_values(model.theta)
    if (root := _root(own, model)) is None:
        return own
    margin = _INSIDE * np.maximum(np.abs(theta), 1.0)
    level = np.linalg.norm(root, axis=0) * margin < _INSIDE**2
    if not level.any():
        return own
    lower, upper = variable_limits(model.theta)
    level &= upper - lower > 2 * margin
    inside = np.where(level, np.clip(theta, lower + margin, upper - margin), theta)
    if np.array_equal(inside, theta):
        return own
    write_values(model.theta, inside)
    try:
        nearby = _scaling_in_place(formulation, model)
    finally:
        write_values(model.theta, theta)
    if formulation.equilibrium is not None:
        formulation.equilibrium.follow(model)
    return own if _root(nearby, model) is None else nearby


def optimise(
    estimator: Estimator,
    restrictions: Restrictions | None = None,
    solver: Solver | None = None,
    *,
    fall_back: bool = True,
    **options: bool,
) -> Solved:
    """State an estimator's program and solve it from its start; by default with IPOPT."""
    instance = Instance(estimator, restrictions, **options)
    return instance.optimise(solver or Solver(), fall_back=fall_back)
