"""One estimator put through several solvers."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from optmodels.api.model import Model, R
from optmodels.api.problem import parts_of
from optmodels.api.result import Result
from optmodels.base.errors import OptModelsError, SolveError, SpecificationError, gathering_warnings
from optmodels.base.types import MethodChoice, SolverChoice
from optmodels.engine.edits import Edits
from optmodels.engine.estimation import infer
from optmodels.engine.formulation import Preparation
from optmodels_solvers.report import SolveReport
from optmodels_solvers.solver import Solver, as_solver, available

_COMPARED = ("params", "weights", "multipliers")
_COLUMNS = [
    "certified",
    "status",
    "objective",
    "iterations",
    "seconds",
    "feasibility",
    "stationarity",
    "complementarity",
    "curvature",
    *(f"{member}_diff" for member in _COMPARED),
    "error",
]


@gathering_warnings()
def compare_solvers(
    model: Model[R],
    method: MethodChoice = None,
    solvers: Iterable[SolverChoice] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Solve one estimator with each of several solvers.

    All get the same program from the same cold start, as with ``presolve=False``: the model's plain
    start, uniform weights and no multipliers, with no second attempt. For an estimator in several
    steps, the last step is compared.

    Parameters
    ----------
    model : any model
    method : str or CressieRead, optional
    solvers : list, optional
        Whatever ``solver=`` accepts; by default all of ``solvers.available()``.
    **options
        Other arguments of ``fit``, such as ``form=`` or ``constraints=``.

    Returns
    -------
    pandas.DataFrame
        A row for each solver: whether its answer is ``certified``, its own ``status``,
        ``objective``, ``iterations``, ``seconds``, the certificate's three residuals and
        its ``curvature``, and
        ``params_diff``, ``weights_diff`` and ``multipliers_diff``, the largest absolute differences
        from the first certified row. For a solver that fails, ``error`` says why.
    """
    if not isinstance(model, Model):
        raise SpecificationError(f"compare_solvers takes a model, not {type(model).__name__}.")
    if solvers is None:
        solvers = available()
    elif isinstance(solvers, str):
        solvers = [solvers]
    options.setdefault("presolve", False)
    step, settings, instance = parts_of(model.formulate(method, **options))
    step.estimator.guard.check(step.estimator.start, Edits(instance.model))
    rows: dict[str, dict[str, object]] = {}
    reference: Result | None = None
    for choice in solvers:
        row: dict[str, object] = {"certified": False, "status": "not run", "error": ""}
        try:
            choice = as_solver(choice)
            own = instance.clone()
            optimum = own.attempt(choice, Preparation(), Edits(own.model))
            fit = Result(infer(step, settings, own, optimum))
        except Exception as error:  # whatever goes wrong in a solver is a finding
            report = error.report if isinstance(error, SolveError) else None
            row |= _describe(report) if report else {}
            row["error"] = str(error) if isinstance(error, OptModelsError) else repr(error)
        else:
            reference = reference or fit
            row |= _describe(fit.solve_report) | _differences(fit, reference) | {"certified": True}
        label = _label(choice)
        while label in rows:
            label += "'"
        rows[label] = row
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="solver"), _COLUMNS)


def _describe(report: SolveReport) -> dict[str, object]:
    facts = ("status", "objective", "iterations", "seconds")
    return {name: getattr(report, name) for name in facts} | asdict(report.certificate)


def _differences(fit: Result, reference: Result) -> dict[str, float]:
    pairs = {name: (getattr(fit, name), getattr(reference, name)) for name in _COMPARED}
    return {
        f"{name}_diff": np.nan if ours is None else float((ours - theirs).abs().max())
        for name, (ours, theirs) in pairs.items()
    }


def _label(choice: SolverChoice) -> str:
    if not isinstance(choice, Solver):
        return str(choice)
    options = ", ".join(f"{name}={value}" for name, value in choice.options.items())
    return f"{choice.name} ({options})" if options else choice.name
