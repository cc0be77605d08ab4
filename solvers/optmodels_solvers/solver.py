"""The choice of a solver and its options."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from optmodels_solvers.arrays import Floats
from optmodels_solvers.backends import Outcome, Request
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.scaling import ScaledProgram

_ADAPTERS = {"ipopt": "ipopt"}


class Solver:
    """A solver with its options.

    Parameters
    ----------
    name : str
    log : bool, default False
        Print the solver's log.
    **options
        Options in that solver's own words.
    """

    def __init__(self, name: str = "ipopt", *, log: bool = False, **options: Any) -> None:
        if name not in _ADAPTERS:
            raise SpecificationError(f"Unknown solver {name!r}.")
        self.name = name
        self.log = log
        self.options = options

    def __repr__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self.options.items())
        return f"Solver({self.name!r}{options})"

    def _adapter(self) -> Any:
        return import_module(f"optmodels_solvers.backends.{_ADAPTERS[self.name]}")

    @property
    def version(self) -> str:
        """The version of the solver itself."""
        return str(self._adapter().version())

    def _run(self, nlp: ScaledProgram, multipliers: Floats | None) -> Outcome:
        outcome: Outcome = self._adapter().solve(nlp, Request(self.options, multipliers, self.log))
        return outcome


def as_solver(solver: Any) -> Solver:
    """Accept what ``solver=`` accepts."""
    return solver if isinstance(solver, Solver) else Solver(solver)
