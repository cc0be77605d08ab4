"""One small adapter for each solver.

An adapter is a module with ``version() -> str`` and ``solve(nlp, request) -> Outcome``, listed
in `optmodels_solvers.solver`.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from optmodels_solvers.arrays import Floats
from optmodels_solvers.certificate import certify
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.report import Iteration
from optmodels_solvers.scaling import ScaledProgram

# An interior-point method's first barrier parameter, which can be small in a scaled program.
COLD_BARRIER = 1e-3
_LEAST_BARRIER = 1e-11  # just below the solvers' tolerance for complementarity
_BELOW_RESIDUAL = 1e-3  # so that the barrier does not push a start further off than it is
ITERATIONS = 500


class Stop(Enum):
    """Why a solver stopped, which is a separate question from how good its point is."""

    CONVERGED = auto()
    LIMIT = auto()
    INFEASIBLE = auto()
    MEMORY = auto()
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
    iterations : int
        The limit on Newton iterations, unless the options set one.
    """

    options: Mapping[str, Any]
    multipliers: Floats | None
    log: bool
    iterations: int


@dataclass(frozen=True)
class Outcome:
    """A solver's answer, in scaled units and with the signs of `ScaledProgram`.

    Attributes
    ----------
    multipliers : ndarray or None
        None if the solver gives none; they are then fitted.
    interface : str
        The way taken to a solver that has several.
    """

    point: Floats
    multipliers: Floats | None
    stop: Stop
    status: str
    iterations: int | None
    history: Sequence[Iteration] = ()
    interface: str = ""


def warm_barrier(nlp: ScaledProgram, multipliers: Floats | None) -> float:
    """Return a barrier parameter that neither undoes a good start nor traps a poor one."""
    if multipliers is None:
        return COLD_BARRIER
    residual = certify(nlp, nlp.start, multipliers).worst
    return float(np.clip(_BELOW_RESIDUAL * residual, _LEAST_BARRIER, COLD_BARRIER))


def set_option(setter: Callable[[str, object], object], name: str, value: object) -> None:
    """Pass an option to a solver that minds its type, taking 5 and 5.0 for each other."""
    value = value.item() if isinstance(value, np.generic) else value
    spellings = [value]
    if type(value) is int:
        spellings.append(float(value))
    elif type(value) is float and value.is_integer():
        spellings.append(int(value))
    for spelling in spellings:
        with suppress(TypeError, KeyError, ValueError, OverflowError):
            setter(name, spelling)
            return
    raise rejected_option(name)


def rejected_option(name: str) -> SpecificationError:
    """Return the error for an option that the solver does not take."""
    return SpecificationError(
        f"The solver rejects the option {name!r}. Check its name and its allowed values in that "
        "solver's own documentation."
    )
