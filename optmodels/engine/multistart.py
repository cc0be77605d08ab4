"""Solves from several starting points, and the distinct optima that they reach."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optmodels.engine.formulation import Settings
from optmodels.inference.snapshot import Snapshot
from optmodels.numerics.errors import OptModelsError
from optmodels.numerics.parallel import run_tasks
from optmodels_solvers.arrays import Floats
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.core.problem import Problem


def _explore(problem: Problem, solver: Solver, start: Floats) -> tuple[float, float, Floats] | None:
    """Return the minimised objective, the objective and the parameters, or None on failure."""
    before = Snapshot(problem.model)
    try:
        optimum = problem._optimise(solver, start, fall_back=False)
    except OptModelsError:
        return None
    finally:
        before.restore()  # so that no start depends on which ones the same worker ran before it
    objective = optimum.report.objective
    return optimum.solution.program.sign * objective, objective, optimum.theta


def best_start(
    problem: Problem, starts: Sequence[Floats], settings: Settings
) -> tuple[Floats, pd.DataFrame | None]:
    """Return the parameters of the best optimum, and a table of the distinct ones, best first.

    If every start fails, the first is returned, so that solving from it names the cause.
    """
    explore = partial(_explore, problem, settings.solver)
    ends = run_tasks(explore, starts, "Starting points", n_jobs=settings.n_jobs)
    found = sorted((end for end in ends if end is not None), key=lambda end: end[0])
    if not found:
        return starts[0], None
    # Certified points lie within a small fraction of a standard error of their optimum.
    close = 1e-4 * problem._formulation.spread(found[0][2])
    distinct: list[tuple[float, Floats]] = []
    counts: list[int] = []
    for _, objective, theta in found:
        same = [
            at for at, (_, seen) in enumerate(distinct) if (np.abs(theta - seen) <= close).all()
        ]
        if same:
            counts[same[0]] += 1
        else:
            distinct.append((objective, theta))
            counts.append(1)
    table = pd.DataFrame(
        [theta for _, theta in distinct], columns=problem._formulation.source._names
    )
    table.insert(0, "starts", counts, allow_duplicates=True)
    table.insert(0, "objective", [objective for objective, _ in distinct], allow_duplicates=True)
    table.attrs["failed"] = len(ends) - len(found)
    return found[0][2], table.rename_axis("optimum")
