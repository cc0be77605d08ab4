"""Solves from several starting points, and the distinct optima that they reach."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.base.errors import OptModelsError
from optmodels.base.parallel import run_tasks
from optmodels.engine.edits import Edits, Statement
from optmodels.engine.fit import Settings
from optmodels.engine.formulation import Solved
from optmodels.engine.instance import Instance
from optmodels.equations.restrictions import clipped
from optmodels.equations.rows import read_values
from optmodels.equations.switches import check_switches
from optmodels.numerics.distinct import Distinct
from optmodels.numerics.tolerances import SAME_POINT
from optmodels_solvers.arrays import Floats
from optmodels_solvers.route import Leg, keeping_route, record
from optmodels_solvers.solver import Solver


def best_optimum(instance: Instance, settings: Settings) -> tuple[Solved, pd.DataFrame | None]:
    """Return the best optimum from the starts that `settings` ask for, and a table of them all."""
    theta, policy = read_values(instance.model.theta), instance.estimator.starts
    starts, rng = settings.starts, np.random.default_rng(settings.seed)
    edits = Edits(instance.model)
    check_switches(edits.written)
    restrictions = edits.restrictions
    # An edit searches from the point that the same restriction as an argument would.
    names = list(instance.model.theta)
    origin = np.where(np.isin(names, list(restrictions.fixed)), instance.estimator.start, theta)
    origin = clipped(origin, names, restrictions.bounds)
    if starts is None:
        chosen = settings.start is not None or Statement.of(instance.model).warm_start is not None
        chosen = chosen or not settings.presolve
        starts = [theta] if chosen else policy.usual(origin, restrictions, rng)
    elif isinstance(starts, int):
        starts = [theta, *policy.random(origin, restrictions, starts - 1, rng)]
    if len(starts) == 1 and any(np.array_equal(starts[0], point) for point in (theta, origin)):
        return instance.optimise(settings.solver, edits=edits), None
    explore = partial(_explore, instance, settings.solver)
    ends = run_tasks(explore, starts, "Starting points", n_jobs=settings.n_jobs)
    found = sorted(
        (end for end, _ in ends if end is not None),
        key=lambda end: policy.rank(end.theta, end.minimised),
    )
    for end, legs in ends:  # only the way to the best optimum is plotted
        record(*(leg if found and end is found[0] else leg._replace(residuals=()) for leg in legs))
    if not found:  # solving from the first names the cause
        return instance.optimise(settings.solver, starts[0]), None
    optima = _table_of_optima(instance, found)
    optima.attrs["failed"] = len(ends) - len(found)
    return instance.optimise(settings.solver, found[0].theta), optima


class _End(NamedTuple):
    minimised: float
    objective: float
    theta: Floats


def _explore(instance: Instance, solver: Solver, start: Floats) -> tuple[_End | None, list[Leg]]:
    restore = instance.snapshot()
    with keeping_route() as legs:  # which a worker has to send back
        try:
            optimum = instance.optimise(solver, start, fall_back=False)
        except OptModelsError:
            return None, legs
        finally:
            restore()  # so that no start depends on which ones the same worker ran before it
    if optimum.flat:
        return None, legs
    objective, sign = optimum.report.objective, optimum.solution.program.sign
    return _End(sign * objective, objective, optimum.theta), legs


def _table_of_optima(instance: Instance, found: Sequence[_End]) -> pd.DataFrame:
    close = SAME_POINT * instance.estimator.formulation.parameter_scale(found[0].theta)
    optima = Distinct(lambda a, b: bool((np.abs(a.theta - b.theta) <= close).all()), found)
    table = pd.DataFrame([end.theta for end in optima.found], columns=list(instance.model.theta))
    table.insert(0, "starts", optima.counts, allow_duplicates=True)
    table.insert(0, "objective", [end.objective for end in optima.found], allow_duplicates=True)
    return table.rename_axis("optimum")
