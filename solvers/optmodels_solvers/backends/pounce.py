"""POUNCE, an interior-point solver with IPOPT's options and cyipopt's interface."""

import re

import pounce

from optmodels_solvers.backends import Outcome, Request, ipopt_family, rejected_option
from optmodels_solvers.scaling import ScaledProgram


def version() -> str:
    """Return POUNCE's version."""
    return str(pounce.__version__)


def solve(nlp: ScaledProgram, request: Request) -> Outcome:
    """Run POUNCE."""
    try:
        return ipopt_family.run(pounce.Problem, nlp, request, {})
    except RuntimeError as error:
        # It checks its options only as the solve begins.
        if option := re.match(r"option (\w+)=", str(error)):
            raise rejected_option(option[1]) from None
        raise
