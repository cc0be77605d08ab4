"""What a solver did."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from optmodels_solvers.certificate import Certificate


class Iteration(NamedTuple):
    """One line of a solver's history. What a solver does not report is NaN."""

    objective: float
    feasibility: float
    stationarity: float


@dataclass(frozen=True)
class SolveReport:
    """What the solver did, and how good its last point is.

    Attributes
    ----------
    solver, version : str
    status : str
        Why the solver stopped, in its own words. It is the certificate that decides.
    iterations : int or None
        None if the solver does not tell.
    seconds : float
        Wall time, with compilation.
    objective : float
        The value of the Pyomo objective.
    certificate : Certificate
        Its residuals are also attributes of the report.
    presolve_iterations : int
        Iterations on the smaller problem that gave the starting point, if there was one.
    route : tuple of str
        All the work behind the fit, in order: the library's own descents, earlier steps and smaller
        programs, each with the solver that ran it.
    interface : str
        How IPOPT was reached: through ``"cyipopt"``, or directly in ``"cyipopt's library"`` or
        ``"casadi's library"``. It is empty for other solvers.
    """

    solver: str
    version: str
    status: str
    iterations: int | None
    seconds: float
    objective: float
    certificate: Certificate
    presolve_iterations: int = 0
    _history: tuple[Iteration, ...] = field(default=(), repr=False)
    route: tuple[str, ...] = ()
    interface: str = ""

    @property
    def feasibility(self) -> float:
        return self.certificate.feasibility

    @property
    def stationarity(self) -> float:
        return self.certificate.stationarity

    @property
    def complementarity(self) -> float:
        return self.certificate.complementarity

    @property
    def curvature(self) -> float:
        return self.certificate.curvature

    @property
    def history(self) -> pd.DataFrame:
        """The objective and the solver's own residuals, a row for each iteration."""
        frame = pd.DataFrame(list(self._history), columns=list(Iteration._fields), dtype=float)
        return frame.rename_axis("iteration")
