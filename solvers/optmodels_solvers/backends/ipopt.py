"""IPOPT, through cyipopt."""

import logging
from dataclasses import replace

import cyipopt

from optmodels_solvers.arrays import largest
from optmodels_solvers.backends import Outcome, Request, Stop, ipopt_family
from optmodels_solvers.certificate import certify
from optmodels_solvers.scaling import ScaledProgram

_OPTIONS = {
    "option_file_name": "",  # a stray ipopt.opt must not change an estimate
    "mumps_pivot_order": 6,  # QAMD, made for the dense rows that moments are
    "bound_mult_init_method": "mu-based",
    "check_derivatives_for_naninf": "yes",
}

_UNMOVED = 1e-9  # IPOPT pushes a start off its bounds, and a zero entry need not be one there


def version() -> str:
    """Return IPOPT's version."""
    return ".".join(map(str, cyipopt.IPOPT_VERSION))


def _start_is_optimal(nlp: ScaledProgram, request: Request) -> bool:
    """Tell whether IPOPT is likely to accept the start.

    Handing it the derivatives is then the whole cost, as cyipopt copies them entry by entry.
    """
    if request.multipliers is None or request.options or request.log:
        return False
    return bool(certify(nlp, nlp.start, request.multipliers).worst < ipopt_family.OPTIONS["tol"])


def solve(nlp: ScaledProgram, request: Request) -> Outcome:
    """Run IPOPT."""
    # cyipopt logs the name of every callback at the level INFO.
    logger = logging.getLogger("cyipopt")
    level, talkative = logger.level, logger.isEnabledFor(logging.INFO)
    if talkative:
        logger.setLevel(logging.WARNING)
    try:
        if _start_is_optimal(nlp, request):
            still, callbacks = replace(request, iterations=0), ipopt_family.StartCallbacks
            outcome = ipopt_family.run(cyipopt.Problem, nlp, still, _OPTIONS, callbacks)
            if outcome.stop is Stop.CONVERGED and largest(outcome.point - nlp.start) < _UNMOVED:
                return outcome
        return ipopt_family.run(cyipopt.Problem, nlp, request, _OPTIONS)
    finally:
        if talkative:
            logger.setLevel(level)
