"""Uno, whose ``preset`` is "ipopt" (interior point, the default here) or "filtersqp" (SQP)."""

import json
import subprocess
import sys
from collections.abc import Callable
from functools import cache

import numpy as np
import unopy

from optmodels_solvers.arrays import Floats
from optmodels_solvers.backends import (
    Outcome,
    Request,
    Stop,
    rejected_option,
    set_option,
    warm_barrier,
)
from optmodels_solvers.backends.interrupts import CallbackGuard
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.report import Iteration
from optmodels_solvers.scaling import ScaledProgram

_OPTIONS = {
    "primal_tolerance": 1e-9,
    "dual_tolerance": 1e-9,
    "acceptable_tolerance": 1e-8,
    "use_function_scaling": False,
    "barrier_push_variable_to_interior_k1": 1e-4,
    "barrier_push_variable_to_interior_k2": 1e-4,
}
# By the name of the OptimizationStatus, or after SUCCESS by that of the SolutionStatus.
_STOPS = {
    "FEASIBLE_KKT_POINT": Stop.CONVERGED,
    "INFEASIBLE_STATIONARY_POINT": Stop.INFEASIBLE,
    "ITERATION_LIMIT": Stop.LIMIT,
    "TIME_LIMIT": Stop.LIMIT,
}


def version() -> str:
    """Return Uno's version."""
    return str(unopy.current_uno_version())


_TRIAL = """
import json, sys, numpy, unopy
model = unopy.Model(unopy.PROBLEM_NONLINEAR, 1, [-9.0], [9.0], unopy.ZERO_BASED_INDEXING)
model.set_objective(unopy.MINIMIZE, lambda x: x[0] ** 2, lambda x, g: g.__setitem__(0, 2 * x[0]))
hessian = lambda x, f, y, h: h.__setitem__(0, 2 * f)
model.set_lagrangian_hessian(1, unopy.LOWER_TRIANGLE, [0], [0], hessian)
model.set_initial_primal_iterate([1.0])
solver, options = unopy.UnoSolver(), dict(json.loads(sys.argv[1]))
solver.set_preset(options.pop("preset", "ipopt"))
for option in options.items():
    solver.set_option(*option)
solver.optimize(model)
"""


@cache
def _require_survival(choices: tuple[tuple[str, str], ...]) -> None:
    """Try named choices in another process: Uno ends its own on a library that it cannot load."""
    if risky := {name: value for name, value in choices if name != "preset"}:
        command = [sys.executable, "-c", _TRIAL, json.dumps(choices)]
        # Status 1 is a Python exception, which the real run will explain.
        if subprocess.run(command, capture_output=True, check=False).returncode not in (0, 1):
            raise SpecificationError(f"This build of Uno cannot use {risky}.")


def _model(nlp: ScaledProgram, multipliers: Floats | None, guard: CallbackGuard) -> unopy.Model:
    size, count = len(nlp.start), len(nlp.lower)

    def into(function: Callable[..., Floats]) -> Callable[..., None]:
        def fill(s: Floats, *args: Floats) -> None:
            values = function(s[:size], *args[:-1])
            args[-1][: len(values)] = values

        return guard.wrap(fill)

    model = unopy.Model(
        unopy.PROBLEM_NONLINEAR, size, nlp.floor, nlp.ceiling, unopy.ZERO_BASED_INDEXING
    )
    objective = guard.wrap(lambda s: nlp.objective(s[:size]))
    model.set_objective(unopy.MINIMIZE, objective, into(nlp.gradient))
    if count:
        rows, columns = nlp.jacobian_layout.rows, nlp.jacobian_layout.columns
        values, slopes = into(nlp.constraints), into(nlp.jacobian)
        model.set_constraints(count, values, nlp.lower, nlp.upper, len(rows), rows, columns, slopes)
    rows, columns = nlp.hessian_layout.rows, nlp.hessian_layout.columns
    hessian = into(lambda s, factor, y: nlp.hessian(s, y[:count], factor))
    model.set_lagrangian_hessian(len(rows), unopy.LOWER_TRIANGLE, rows, columns, hessian)
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(nlp.start)
    if multipliers is not None and count:
        model.set_initial_dual_iterate(multipliers)
    return model


def solve(nlp: ScaledProgram, request: Request) -> Outcome:
    """Run Uno."""
    options = {
        **_OPTIONS,
        "max_iterations": request.iterations,
        "logger": "INFO" if request.log else "SILENT",
        "barrier_initial_parameter": warm_barrier(nlp, request.multipliers),
        **request.options,
    }
    _require_survival(tuple((k, v) for k, v in request.options.items() if isinstance(v, str)))
    solver, guard, history = unopy.UnoSolver(), CallbackGuard(), []
    try:
        solver.set_preset(options.pop("preset", "ipopt"))
    except (RuntimeError, TypeError):
        raise rejected_option("preset") from None
    for name, value in options.items():
        set_option(solver.set_option, name, value)

    def should_stop(s: Floats, *rest: float) -> bool:
        feasibility, stationarity, _ = rest[-3:]
        history.append(Iteration(nlp.objective(s[: len(nlp.start)]), feasibility, stationarity))
        return guard.tripped

    solver.set_termination_callback(should_stop)
    with guard:
        result = solver.optimize(_model(nlp, request.multipliers, guard))
    status = result.optimization_status.name
    status = result.solution_status.name if status == "SUCCESS" else status
    point = np.array(result.primal_solution)[: len(nlp.start)]
    multipliers = np.array(result.constraint_dual_solution)[: len(nlp.lower)]
    if len(point) < len(nlp.start):
        return Outcome(nlp.start, None, Stop.FAILED, status, 0)
    stop = _STOPS.get(status, Stop.FAILED)
    return Outcome(point, multipliers, stop, status, result.number_iterations, history)
