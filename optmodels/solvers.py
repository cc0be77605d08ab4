"""Solvers, and their reports."""

import optmodels_solvers.startup  # noqa: F401
from optmodels_solvers.certificate import Certificate
from optmodels_solvers.report import SolveReport
from optmodels_solvers.solver import Solver, available

__all__ = ["Certificate", "SolveReport", "Solver", "available"]
