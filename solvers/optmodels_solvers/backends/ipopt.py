"""IPOPT: the build that cyipopt is linked to, or else the one in casadi's wheel."""

import logging
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib.util import find_spec
from numbers import Integral
from pathlib import Path

from optmodels_solvers.backends import Outcome, Request, ipopt_family, ipopt_library
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.scaling import ScaledProgram

_OPTIONS = {
    "option_file_name": "",  # a stray ipopt.opt must not change an estimate
    "mumps_pivot_order": 6,  # QAMD, made for the dense rows that moments are
    "bound_mult_init_method": "mu-based",
    "check_derivatives_for_naninf": "yes",
}
# How the names of the integer options end. IPOPT prints a complaint of 5 where it wants 5.0.
_INTEGER_OPTION = re.compile(
    r"(iters?|iter_max|level|steps|max_soc|method|resets|trigger|size|order|percent|scaling"
    r"|history|skipping|index|variables)$"
)
_LARGE = 10_000  # entries of the derivatives, from which cyipopt's copying shows in the time
_CASADI_FILES = ("libipopt.so.3", "libipopt.3.dylib", "libipopt-3.dll")


@dataclass(frozen=True)
class _Interface:
    """A way to IPOPT, with its class that acts as ``cyipopt.Problem``."""

    name: str
    problem: Callable[..., object]


@dataclass(frozen=True)
class _Build:
    """An installed IPOPT, with the interfaces for a usual and for a large program."""

    version: tuple[int, ...]
    usual: _Interface
    large: _Interface


def _from_cyipopt() -> _Build:
    import cyipopt

    own = _Interface("cyipopt", cyipopt.Problem)
    build = _Build(tuple(cyipopt.IPOPT_VERSION), own, own)
    if build.version < (3, 14):  # its C interface has other types
        return build
    try:
        # Linux and macOS look for a function in the libraries that an extension is linked to.
        library = ipopt_library.load(str(sys.modules[cyipopt.Problem.__module__].__file__))
    except (OSError, AttributeError, KeyError):
        return build
    direct = _Interface("cyipopt's library", partial(ipopt_library.Problem, library))
    return replace(build, large=direct)


def _from_casadi() -> _Build:
    package = find_spec("casadi")  # which is never imported
    if package is None or package.origin is None:
        raise ImportError("No module named 'casadi'")
    folder = Path(package.origin).parent
    paths = [folder / name for name in _CASADI_FILES if (folder / name).exists()]
    if not paths:
        raise ImportError(f"{folder} holds no IPOPT")
    library = ipopt_library.load(str(paths[0]))
    direct = _Interface("casadi's library", partial(ipopt_library.Problem, library))
    return _Build(ipopt_library.version_of(library), direct, direct)


@cache
def _build() -> _Build:
    failures = []
    for package, find in (("cyipopt", _from_cyipopt), ("casadi", _from_casadi)):
        try:
            return find()
        # An extension that was compiled for another NumPy raises ValueError.
        except (ImportError, OSError, AttributeError, ValueError) as error:
            failures.append(f"{package}: {error}")
    raise SpecificationError(
        f"IPOPT cannot be loaded ({'; '.join(failures)}). Run: pip install --upgrade casadi. "
        "Or install cyipopt from conda-forge, or use solver='scipy'."
    )


def version() -> str:
    """Return IPOPT's version."""
    return ".".join(map(str, _build().version))


def interfaces() -> str:
    """Say how IPOPT is reached."""
    usual, large = _build().usual.name, _build().large.name
    return f"through {usual}" + ("" if large == usual else f"; large programs through {large}")


def _typed(name: str, value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, Integral):
        return value
    return value if _INTEGER_OPTION.search(name) else float(value)


def solve(nlp: ScaledProgram, request: Request) -> Outcome:
    """Run IPOPT."""
    entries = len(nlp.jacobian_layout.rows) + len(nlp.hessian_layout.rows)
    interface = _build().large if entries >= _LARGE else _build().usual
    options = {name: _typed(name, value) for name, value in request.options.items()}

    def is_serious(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO  # at which cyipopt logs every callback

    logger = logging.getLogger("cyipopt")
    logger.addFilter(is_serious)
    try:
        typed = replace(request, options=options)
        outcome = ipopt_family.run(interface.problem, nlp, typed, _OPTIONS)
    finally:
        logger.removeFilter(is_serious)
    return replace(outcome, interface=interface.name)
