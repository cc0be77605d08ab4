"""What IPOPT and POUNCE share: options, statuses, and the interface of cyipopt."""

from typing import Any

import numpy as np

from optmodels_solvers.arrays import Floats, Ints
from optmodels_solvers.backends import (
    COLD_BARRIER,
    Outcome,
    Request,
    Stop,
    set_option,
    warm_barrier,
)
from optmodels_solvers.backends.interrupts import CallbackGuard
from optmodels_solvers.certificate import binding
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.report import Iteration
from optmodels_solvers.scaling import ScaledProgram

OPTIONS: dict[str, Any] = {
    "tol": 1e-9,
    "compl_inf_tol": 1e-10,
    # Rounding can keep `tol` out of reach; this is still well inside the certificate.
    "acceptable_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-9,
    "acceptable_iter": 3,
    "mu_init": COLD_BARRIER,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
}

# IpReturnCodes_inc.h
STATUSES = {
    0: (Stop.CONVERGED, "Solve_Succeeded"),
    1: (Stop.CONVERGED, "Solved_To_Acceptable_Level"),
    2: (Stop.INFEASIBLE, "Infeasible_Problem_Detected"),
    3: (Stop.FAILED, "Search_Direction_Becomes_Too_Small"),
    4: (Stop.FAILED, "Diverging_Iterates"),
    5: (Stop.LIMIT, "User_Requested_Stop"),
    6: (Stop.CONVERGED, "Feasible_Point_Found"),
    -1: (Stop.LIMIT, "Maximum_Iterations_Exceeded"),
    -2: (Stop.FAILED, "Restoration_Failed"),
    -3: (Stop.FAILED, "Error_In_Step_Computation"),
    -4: (Stop.LIMIT, "Maximum_CpuTime_Exceeded"),
    -5: (Stop.LIMIT, "Maximum_WallTime_Exceeded"),
    -10: (Stop.FAILED, "Not_Enough_Degrees_Of_Freedom"),
    -11: (Stop.FAILED, "Invalid_Problem_Definition"),
    -12: (Stop.FAILED, "Invalid_Option"),
    -13: (Stop.FAILED, "Invalid_Number_Detected"),
    -100: (Stop.FAILED, "Unrecoverable_Exception"),
    -101: (Stop.FAILED, "NonIpopt_Exception_Thrown"),
    -102: (Stop.MEMORY, "Insufficient_Memory"),
    -199: (Stop.FAILED, "Internal_Error"),
}
_ARRIVED = 1e-10  # a barrier this low means that the start is the optimum


class Callbacks:
    """The program under the method names that cyipopt calls."""

    def __init__(self, nlp: ScaledProgram) -> None:
        self._nlp = nlp
        self.guard = CallbackGuard()
        self.objective = self.guard.wrap(nlp.objective)
        self.gradient = self.guard.wrap(nlp.gradient)
        self.constraints = self.guard.wrap(nlp.constraints)
        self.jacobian = self.guard.wrap(nlp.jacobian)
        self.hessian = self.guard.wrap(nlp.hessian)
        self.history: dict[int, Iteration] = {}

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._nlp.jacobian_layout.rows, self._nlp.jacobian_layout.columns

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._nlp.hessian_layout.rows, self._nlp.hessian_layout.columns

    def intermediate(
        self, mode: int, count: int, objective: float, primal: float, dual: float, *rest: float
    ) -> bool:
        self.history[count] = Iteration(objective, primal, dual)
        return not self.guard.tripped


def _warm_start(nlp: ScaledProgram, y: Floats) -> tuple[dict[str, object], dict[str, Floats]]:
    """Return the options and the multipliers that start the solver from ``nlp.start``."""
    barrier = warm_barrier(nlp, y)
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    options: dict[str, object] = {f"warm_start_{push}": barrier for push in pushes}
    options |= {"warm_start_init_point": "yes", "mu_init": barrier}
    if barrier < _ARRIVED:  # times the distance to a far bound, this push would undo an optimum
        options["warm_start_mult_bound_push"] = barrier / 10_000
    gradient = np.nan_to_num(nlp.lagrangian_gradient(nlp.start, y))
    held = gradient * binding(nlp.start, nlp.floor, nlp.ceiling, -gradient)
    return options, {"lagrange": y, "zl": np.maximum(held, 0), "zu": np.maximum(-held, 0)}


def run(make_problem: Any, nlp: ScaledProgram, request: Request, own: dict[str, object]) -> Outcome:
    """Solve with a class that has cyipopt's interface, and options of that solver's `own`."""
    callbacks = Callbacks(nlp)
    problem = make_problem(
        len(nlp.start), len(nlp.lower), callbacks, nlp.floor, nlp.ceiling, nlp.lower, nlp.upper
    )
    options = {"print_level": 5 if request.log else 0, "sb": "yes", **OPTIONS, **own}
    options["max_iter"] = request.iterations
    multipliers: dict[str, Floats] = {}
    if request.multipliers is not None:
        warm_options, multipliers = _warm_start(nlp, request.multipliers)
        options |= warm_options
    for name, value in (options | dict(request.options)).items():
        set_option(problem.add_option, name, value)
    with callbacks.guard:
        point, info = problem.solve(nlp.start, **multipliers)
    stop, status = STATUSES.get(info["status"], (Stop.FAILED, f"status {info['status']}"))
    if status == "Invalid_Option":
        raise SpecificationError(f"This build of the solver cannot use {dict(request.options)}.")
    steps = callbacks.history
    return Outcome(point, info["mult_g"], stop, status, max(steps, default=0), [*steps.values()])
