"""Any solver that Pyomo can run. It gets the expanded model, in the model's own units."""

import contextlib
import io
import re
import sys
import threading
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.contrib.appsi import base as appsi
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase

from optmodels_solvers.arrays import PyomoModel
from optmodels_solvers.backends import Outcome, Request, Stop
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.expand import expand, require_nl
from optmodels_solvers.scaling import ScaledProgram
from optmodels_solvers.templates import RowVar

# The usual tolerances of this family would not reach the certificate.
_IPOPT_OPTIONS = {"tol": 1e-10, "compl_inf_tol": 1e-11, "bound_relax_factor": 0, "bound_push": 1e-8}
_STOPS = {
    "optimal": Stop.CONVERGED,
    "locallyOptimal": Stop.CONVERGED,
    "globallyOptimal": Stop.CONVERGED,
    "convergenceCriteriaSatisfied": Stop.CONVERGED,
    "infeasible": Stop.INFEASIBLE,
    "provenInfeasible": Stop.INFEASIBLE,
    "locallyInfeasible": Stop.INFEASIBLE,
    "iterationLimit": Stop.LIMIT,
    "maxIterations": Stop.LIMIT,
    "maxEvaluations": Stop.LIMIT,
    "maxTimeLimit": Stop.LIMIT,
}
_turn = threading.RLock()  # Pyomo swaps the process's streams and log handlers


@contextlib.contextmanager
def _unlogged() -> Iterator[None]:
    with _turn, LoggingIntercept(module="pyomo"):
        yield


@contextlib.contextmanager
def _captured(printed: io.StringIO) -> Iterator[None]:
    """Collect what a solver prints. Pyomo needs streams, which a program may be without."""
    with _unlogged(), contextlib.ExitStack() as stack:
        has_console = sys.stdout is not None and sys.stderr is not None
        if not has_console:
            stack.enter_context(contextlib.redirect_stdout(printed))
            stack.enter_context(contextlib.redirect_stderr(printed))
        stack.enter_context(capture_output(printed, capture_fd=has_console))
        yield


def find(name: str, program: str | None = None) -> Any:
    """Return Pyomo's solver of that name, run by a `program` other than the one on the PATH."""
    if "pounce" in name:
        with contextlib.suppress(ImportError):
            import_module("pyomo_pounce")  # which registers it
    with _unlogged():
        return pyo.SolverFactory(name, **({"executable": program} if program else {}))


def name_of(solver: object) -> str:
    """Return the name under which `find` gives such a solver."""
    kinds = [kind for kind in type(solver).__mro__ if ".appsi.solvers." in kind.__module__]
    if kinds:
        return f"appsi_{kinds[0].__name__.lower()}"
    return str(getattr(solver, "name", type(solver).__name__))


def _is_newer(solver: Any) -> bool:
    """Tell a solver of ``pyomo.contrib.solver`` that lacks the older interface."""
    return isinstance(solver, SolverBase) and not isinstance(solver, LegacySolverWrapper)


def is_available(solver: Any) -> bool:
    """Tell whether a solver can be run, and refuse one of an interface that is not spoken here."""
    if isinstance(solver, appsi.Solver) and not isinstance(solver, appsi.LegacySolverInterface):
        name = type(solver).__name__
        raise SpecificationError(
            f"{name} is a solver of Pyomo's appsi interface, which takes no options in the usual "
            f"way. Use solver={name.lower()!r}, or SolverFactory({name_of(solver)!r})."
        )
    with _unlogged():
        return bool(
            solver.available() if _is_newer(solver) else solver.available(exception_flag=False)
        )


def program_of(solver: Any) -> str | None:
    """Return the path of the program that a solver runs, if it is a separate one."""
    if callable(getattr(solver, "executable", None)):
        return str(solver.executable())
    configured = getattr(getattr(solver, "config", None), "executable", None)
    return None if configured is None else configured.path()


def _run(solver: Any, model: PyomoModel, options: dict[str, object]) -> str:
    """Solve, load any point that was found, and return the status."""
    if _is_newer(solver):
        quiet = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
        results = solver.solve(model, tee=True, solver_options=options, **quiet)
        if results.solution_status.name != "noSolution":
            results.solution_loader.load_vars()
        return str(results.termination_condition.name)
    results = solver.solve(model, tee=True, options=options, load_solutions=False)
    if len(results.solution) and str(results.solver.status) != "error":
        model.solutions.load_from(results)
    return str(results.solver.termination_condition)


def version(solver: Any) -> str:
    """Return a Pyomo solver's version."""
    return ".".join(map(str, solver.version() or ("unknown",)))


def _copy_values(source: PyomoModel, target: PyomoModel) -> None:
    for theirs, ours in zip(*(m.component_objects(pyo.Var) for m in (source, target)), strict=True):
        if isinstance(ours, RowVar):
            ours.write(theirs.read())
        else:
            ours.set_values(theirs.extract_values(), skip_validation=True)


def solve(solver: Any, name: str, nlp: ScaledProgram, request: Request) -> Outcome:
    """Run a Pyomo solver object."""
    program = nlp.program
    require_nl(program.model)
    ordinary = expand(program.model)
    ordinary.del_component("dual")
    # Some solvers of the newer interfaces fail if asked for duals, which can be fitted instead.
    asks = not (isinstance(solver, SolverBase) or "appsi" in type(solver).__module__)
    ordinary.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT if asks else pyo.Suffix.LOCAL)
    defaults = _IPOPT_OPTIONS if re.search("ipopt|pounce", name) else {}
    already_set = getattr(solver, "options", None) or {}
    options = {k: v for k, v in defaults.items() if k not in already_set} | dict(request.options)
    printed = io.StringIO()
    try:
        with _captured(printed):
            status = _run(solver, ordinary, options)
    except (ApplicationError, PyomoException, RuntimeError, ValueError, TypeError) as error:
        last_words = " ".join(printed.getvalue().split()[-40:])
        raise SpecificationError(f"{name} could not run: {error}. {last_words}") from error
    finally:
        if request.log:
            print(printed.getvalue())

    _copy_values(ordinary, program.model)
    x = program.functions.completed(program.variables.read().values)
    constraints = ordinary.component_data_objects(pyo.Constraint, active=True)
    duals = np.array([ordinary.dual.get(constraint, np.nan) for constraint in constraints])
    # Pyomo's dual is the objective's slope in the right-hand side. Lifted sums have none.
    complete = len(duals) == len(program.lower)
    multipliers = nlp.scaled_multipliers(-program.sign * duals) if complete else None
    count = re.search(r"Number of Iterations\.*: *(\d+)", printed.getvalue())
    stop = _STOPS.get(status, Stop.FAILED)
    return Outcome(nlp.scaled_point(x), multipliers, stop, status, count and int(count[1]))
