"""SciPy's ``method`` "trust-constr" (the default) or "SLSQP" (dense, for small problems)."""

import re
from typing import Any

import numpy as np
import scipy
from scipy import optimize

from optmodels_solvers.arrays import Floats, Numbers
from optmodels_solvers.backends import Outcome, Request, Stop, rejected_option, warm_barrier
from optmodels_solvers.certificate import COMPLEMENTARITY_TOLERANCE, TOLERANCE, Certificate, certify
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.filters import filtering
from optmodels_solvers.report import Iteration
from optmodels_solvers.scaling import ScaledProgram

_SLSQP_VARIABLES = 2000
_STALLED, _LEVEL = 100, 1.0001  # iterations spent within this factor of the least violation
_HUGE = 1e100  # stands for NaN, from which neither method backs away

_NEVER = 1e-12  # SciPy's own stopping rules are put out of reach, as the certificate decides
_PRECISION = 1e-14  # of the objective, relative: its change goes with the square of a step


def version() -> str:
    """Return SciPy's version."""
    return str(scipy.__version__)


def _finite(values: Numbers) -> Any:
    return np.nan_to_num(values, nan=_HUGE, posinf=_HUGE, neginf=-_HUGE)


def _minimize(nlp: ScaledProgram, start: Floats, **arguments: object) -> optimize.OptimizeResult:
    with (
        np.errstate(all="ignore"),
        filtering("ignore"),  # the certificate judges the outcome
        filtering("error", optimize.OptimizeWarning, message="Unknown solver options"),
    ):
        try:
            return optimize.minimize(
                lambda s: _finite(nlp.objective(s)), start, jac=nlp.gradient, **arguments
            )
        except (optimize.OptimizeWarning, TypeError) as error:
            if unknown := re.search(r"(?:solver options: |keyword argument ')(\w+)", str(error)):
                raise rejected_option(unknown[1]) from None
            raise


def _stalled(violations: list[float]) -> bool:
    """Tell whether a run has stayed at a least violation that is not zero.

    SciPy reports infeasibility only once its steps vanish, which rounding can put off for ever.
    """
    least = min(violations, default=0.0)
    return least > TOLERANCE and sum(each < _LEVEL * least for each in violations) >= _STALLED


def _trust_constr(nlp: ScaledProgram, request: Request, options: dict[str, object]) -> Outcome:
    none, history = np.zeros(len(nlp.lower)), []
    constraints = optimize.NonlinearConstraint(
        lambda s: _finite(nlp.constraints(s)),
        nlp.lower,
        nlp.upper,
        jac=nlp.jacobian_matrix,
        hess=lambda s, y: nlp.hessian_matrix(s, y, 0.0),
    )

    def certificate(state: optimize.OptimizeResult) -> Certificate:
        return certify(nlp, state.x, state.v[0] if len(none) else none)

    def done(intermediate_result: optimize.OptimizeResult) -> bool:
        # Its own test is met long before the barrier has gone, so the certificate's replaces it.
        state = intermediate_result
        history.append(Iteration(state.fun, state.constr_violation, state.optimality))
        return bool(
            state.optimality < COMPLEMENTARITY_TOLERANCE
            and certificate(state).worst < COMPLEMENTARITY_TOLERANCE / 10
        )

    barrier = warm_barrier(nlp, request.multipliers)
    defaults = {
        "gtol": 0.0,
        "xtol": _NEVER,
        "barrier_tol": _NEVER,
        "initial_barrier_parameter": barrier,
        "initial_barrier_tolerance": barrier,
        "maxiter": 2 * request.iterations,  # it counts rejected steps too
        "verbose": 2 * request.log,
    }
    push = np.minimum(barrier, (nlp.ceiling - nlp.floor) / 4)
    bounded = np.isfinite(nlp.floor).any() or np.isfinite(nlp.ceiling).any()
    result = _minimize(
        nlp,
        np.clip(nlp.start, nlp.floor + push, nlp.ceiling - push),
        method="trust-constr",
        hess=lambda s: nlp.hessian_matrix(s, none, 1.0),
        bounds=optimize.Bounds(nlp.floor, nlp.ceiling, keep_feasible=True) if bounded else None,
        constraints=[constraints] if len(none) else [],
        callback=done,
        options=defaults | options,
    )
    stop = {0: Stop.LIMIT, 4: Stop.INFEASIBLE}.get(result.status, Stop.CONVERGED)
    if stop is Stop.LIMIT and _stalled([step.feasibility for step in history]):
        stop = Stop.INFEASIBLE
    status = "Optimality conditions met" if result.status == 3 else result.message.rstrip(".")
    multipliers = result.v[0] if len(none) else none
    return Outcome(result.x, multipliers, stop, status, result.nit, history)


def _slsqp(nlp: ScaledProgram, request: Request, options: dict[str, object]) -> Outcome:
    if len(nlp.start) > _SLSQP_VARIABLES:
        raise SpecificationError(
            f"SLSQP works on dense matrices, and this problem has {len(nlp.start):,} variables; "
            f"the limit is {_SLSQP_VARIABLES:,}. Use form='dual', or method='trust-constr'."
        )
    equal = nlp.lower == nlp.upper
    # It wants sign * (constraint - limit) to be zero or positive, equalities first.
    sides = [
        ("eq", equal, 1.0, nlp.lower),
        ("ineq", ~equal & np.isfinite(nlp.lower), 1.0, nlp.lower),
        ("ineq", ~equal & np.isfinite(nlp.upper), -1.0, nlp.upper),
    ]
    constraints = [
        {
            "type": kind,
            "fun": lambda s, rows, sign, limit: sign * _finite(nlp.constraints(s) - limit)[rows],
            "jac": lambda s, rows, sign, limit: sign * nlp.jacobian_matrix(s).toarray()[rows],
            "args": side,
        }
        for kind, *side in sides
        if np.any(side[0])
    ]
    history = []
    precision = _PRECISION * max(1.0, abs(nlp.objective(nlp.start)))  # it takes this as absolute
    result = _minimize(
        nlp,
        nlp.start,
        method="SLSQP",
        bounds=optimize.Bounds(nlp.floor, nlp.ceiling),
        constraints=constraints,
        callback=lambda s: history.append(Iteration(nlp.objective(s), np.nan, np.nan)),
        options={"ftol": precision, "maxiter": request.iterations, "disp": request.log, "iprint": 2}
        | options,
    )
    multipliers, theirs = np.zeros(len(equal)), result.multipliers
    for _, rows, sign, _ in sides:  # its Lagrangian subtracts them
        multipliers[rows] -= sign * theirs[: rows.sum()]
        theirs = theirs[rows.sum() :]
    stop = {0: Stop.CONVERGED, 4: Stop.INFEASIBLE, 9: Stop.LIMIT}.get(result.status, Stop.FAILED)
    return Outcome(result.x, multipliers, stop, result.message, result.nit, history)


def solve(nlp: ScaledProgram, request: Request) -> Outcome:
    """Run one of SciPy's methods."""
    options = dict(request.options)
    methods = {"trust-constr": _trust_constr, "slsqp": _slsqp}
    method = str(options.pop("method", "trust-constr")).lower()
    if method not in methods:
        raise SpecificationError("SciPy's method must be 'trust-constr' or 'SLSQP'.")
    try:
        return methods[method](nlp, request, options)
    except (ValueError, np.linalg.LinAlgError) as error:  # its way to meet a NaN or a singularity
        return Outcome(nlp.start, None, Stop.FAILED, str(error), None)
