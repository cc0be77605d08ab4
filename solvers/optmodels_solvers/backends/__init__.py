"""One small adapter for each solver.

An adapter is a module with ``version() -> str`` and ``solve(nlp, request) -> Outcome``, listed
in `optmodels_solvers.solver`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from optmodels_solvers.arrays import Floats
from optmodels_solvers.report import Iteration


class Stop(Enum):
    """Why a solver stopped, which is a separate question from how good its point is."""

    CONVERGED = auto()
    LIMIT = auto()
    INFEASIBLE = auto()
    FAILED = auto()


@dataclass(frozen=True)
class Request:
    """What is asked of a solver.

    Attributes
    ----------
    options : mapping
        The user's options, in the solver's own words. They override the adapter's.
    multipliers : ndarray or None
        Scaled constraint multipliers for a warm start.
    log : bool
        Whether the solver prints its log.
    """

    options: Mapping[str, Any]
    multipliers: Floats | None
    log: bool


@dataclass(frozen=True)
class Outcome:
    """A solver's answer, in scaled units and with the signs of `ScaledProgram`.

    Attributes
    ----------
    multipliers : ndarray or None
        None if the solver gives none; they are then fitted.
    """

    point: Floats
    multipliers: Floats | None
    stop: Stop
    status: str
    iterations: int
    history: Sequence[Iteration] = ()
