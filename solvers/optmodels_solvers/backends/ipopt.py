"""IPOPT, through cyipopt."""

import logging

import cyipopt

from optmodels_solvers.backends import Outcome, Request, ipopt_family
from optmodels_solvers.scaling import ScaledProgram

_OPTIONS = {
    "option_file_name": "",  # a stray ipopt.opt must not change an estimate
    "mumps_pivot_order": 6,  # QAMD, made for the dense rows that moments are
    "bound_mult_init_method": "mu-based",
    "check_derivatives_for_naninf": "yes",
}


def version() -> str:
    """Return IPOPT's version."""
    return ".".join(map(str, cyipopt.IPOPT_VERSION))


def solve(nlp: ScaledProgram, request: Request) -> Outcome:
    """Run IPOPT."""
    # cyipopt logs the name of every callback at the level INFO.
    logger = logging.getLogger("cyipopt")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        return ipopt_family.run(cyipopt.Problem, nlp, request, _OPTIONS)
    finally:
        logger.setLevel(level)
