"""The choice of a solver and its options."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any, Protocol

from optmodels_solvers.arrays import Floats
from optmodels_solvers.backends import ITERATIONS, Outcome, Request
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.scaling import ScaledProgram

# Each adapter in `backends`, with the modules of which it needs one, and what to install for it.
ADAPTERS = {
    "ipopt": (("cyipopt", "casadi"), "casadi"),
    "scipy": (("scipy",), "scipy"),
    "uno": (("unopy",), "'optmodels[uno]'"),
    "pounce": (("pounce",), "'optmodels[pounce]'"),
}
_PYOMO = "pyomo:"


def available() -> list[str]:
    """List the built-in solvers that are installed.

    Returns
    -------
    list of str
        Names for ``solver=``, among ``"ipopt"``, ``"scipy"``, ``"uno"`` and ``"pounce"``.
    """
    return [name for name in ADAPTERS if _is_installed(name)]


def _is_installed(name: str) -> bool:
    return any(map(find_spec, ADAPTERS[name][0]))


def _backend(name: str) -> ModuleType:
    return import_module(f"optmodels_solvers.backends.{name}")


class PyomoSolver(Protocol):
    """A solver as Pyomo's ``SolverFactory`` returns it."""

    @property
    def solve(self) -> Callable[..., object]: ...

    @property
    def available(self) -> Callable[..., object]: ...


class Solver:
    """A solver with its options.

    Parameters
    ----------
    name : str or Pyomo solver, default "ipopt"
        ``"ipopt"``, ``"scipy"``, ``"uno"`` or ``"pounce"``. Any other name goes to Pyomo's
        ``SolverFactory``, as does one with the prefix ``"pyomo:"``.
    log : bool, default False
        Print the solver's log.
    **options
        Options in that solver's own words. An unknown one is an error when the solver is run.

    Examples
    --------
    >>> Solver("uno", preset="filtersqp", max_iterations=50)
    Solver('uno', preset='filtersqp', max_iterations=50)
    """

    def __init__(
        self, name: str | PyomoSolver = "ipopt", *, log: bool = False, **options: Any
    ) -> None:
        self._given: PyomoSolver | None = None
        self._program: str | None = None
        if not isinstance(name, str):
            if not (hasattr(name, "solve") and hasattr(name, "available")):
                raise SpecificationError(
                    f"solver= takes a name, a Solver or a Pyomo solver, not {name!r}."
                )
            self._given, name = name, _PYOMO + str(_backend("external").name_of(name))
        self.name: str = name
        self.log = log
        self.options = options
        if name not in ADAPTERS:
            _pyomo_solver(self)
        elif not _is_installed(name):
            raise SpecificationError(
                f"The solver {name!r} is not installed. Run: pip install {ADAPTERS[name][1]}"
            )

    def __repr__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self.options.items())
        return f"Solver({self.name!r}{options})"

    def __getstate__(self) -> dict[str, object]:
        # Pyomo's solver objects do not pickle: one is made again from name, program and options.
        program = None if self._given is None else _backend("external").program_of(self._given)
        kept = {"_given": None, "_program": program or self._program, "options": options_of(self)}
        return vars(self) | kept


def _given(solver: Solver) -> PyomoSolver | None:
    return solver._given  # noqa: SLF001


def options_of(solver: Solver) -> dict[str, Any]:
    """Return the user's options, with those set on a Pyomo solver object."""
    own = dict(getattr(_given(solver), "options", None) or {})
    own.pop("solver", None)
    return own | solver.options


def _pyomo_solver(solver: Solver) -> PyomoSolver:
    name, given, external = solver.name.removeprefix(_PYOMO), _given(solver), _backend("external")
    found: PyomoSolver | None = given
    if found is None:
        found = external.find(name, solver._program)  # noqa: SLF001
    if found is not None and external.is_available(found):
        return found
    install = "Run: pip install 'optmodels[pounce]'." if "pounce" in name else ""
    raise SpecificationError(
        f"Pyomo cannot find a solver {name!r}. "
        + (install or "Check the name, and that its program is on the PATH.")
        + f" The built-in solvers installed here are {', '.join(available())}."
    )


def version_of(solver: Solver) -> str:
    """Return a solver's version."""
    if solver.name in ADAPTERS:
        return str(_backend(solver.name).version())
    return str(_backend("external").version(_pyomo_solver(solver)))


def describe(name: str) -> str:
    """Return a built-in solver's version and how it is reached, or else what it needs."""
    if not _is_installed(name):
        return f"needs: pip install {ADAPTERS[name][1]}"
    try:
        adapter = _backend(name)
        version = str(adapter.version())
    except (ImportError, SpecificationError) as error:
        return f"needs mending: {error}"
    return f"{version}, {adapter.interfaces()}" if name == "ipopt" else version


def run(
    solver: Solver, nlp: ScaledProgram, multipliers: Floats | None, iterations: int = ITERATIONS
) -> Outcome:
    """Hand a program to a solver's adapter."""
    request = Request(solver.options, multipliers, solver.log, iterations)
    outcome: Outcome = (
        _backend(solver.name).solve(nlp, request)
        if solver.name in ADAPTERS
        else _backend("external").solve(_pyomo_solver(solver), solver.name, nlp, request)
    )
    return outcome


def as_solver(solver: str | Solver | PyomoSolver) -> Solver:
    """Accept what ``solver=`` accepts."""
    return solver if isinstance(solver, Solver) else Solver(solver)
