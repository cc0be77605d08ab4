"""Any solver that Pyomo can run. It gets the expanded model, in the model's own units."""

import contextlib
import re
from importlib import import_module
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output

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
    "infeasible": Stop.INFEASIBLE,
    "maxIterations": Stop.LIMIT,
    "maxEvaluations": Stop.LIMIT,
    "maxTimeLimit": Stop.LIMIT,
}


def find(name: str) -> Any:
    """Return Pyomo's solver of that name, or None if it cannot be run."""
    if "pounce" in name:
        with contextlib.suppress(ImportError):
            import_module("pyomo_pounce")  # which registers it
    with LoggingIntercept(module="pyomo"):
        solver = pyo.SolverFactory(name)
        return solver if solver.available(exception_flag=False) else None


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
    if ordinary.component("dual") is None:
        ordinary.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    defaults = _IPOPT_OPTIONS if re.search("ipopt|pounce", name) else {}
    already_set = getattr(solver, "options", None) or {}
    options = {k: v for k, v in defaults.items() if k not in already_set} | dict(request.options)
    try:
        with capture_output(capture_fd=True) as printed, LoggingIntercept(module="pyomo"):
            results = solver.solve(ordinary, tee=True, options=options, load_solutions=False)
            if len(results.solution) and str(results.solver.status) != "error":
                ordinary.solutions.load_from(results)
    except (ApplicationError, RuntimeError, ValueError) as error:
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
    status = str(results.solver.termination_condition)
    count = re.search(r"Number of Iterations\.*: *(\d+)", printed.getvalue())
    stop = _STOPS.get(status, Stop.FAILED)
    return Outcome(nlp.scaled_point(x), multipliers, stop, status, count and int(count[1]))
