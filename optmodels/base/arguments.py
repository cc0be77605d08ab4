"""Checks on the plain arguments that many functions take."""

import inspect
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import TypeVar

import numpy as np

from optmodels.base.errors import SpecificationError, listing, suggestion
from optmodels_solvers.arrays import Floats

T = TypeVar("T")


def require_choice(argument: str, value: object, choices: Collection[str | None]) -> None:
    """Refuse a value that is not one of the choices."""
    if not (isinstance(value, str | None) and value in choices):
        raise SpecificationError(f"Unknown {argument} {value!r}. {suggestion(value, choices)}")


def require_count(argument: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Refuse what is not a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(
            f"{argument}= must be a whole number, at least {least}; got {value!r}."
        )
    if most is not None and int(value) > most:
        raise SpecificationError(f"{argument}={value:,} is too many; the limit is {most:,}.")


def require_flag(argument: str, value: object) -> None:
    """Refuse what is neither True nor False, such as the text "no"."""
    if not isinstance(value, bool | np.bool_):
        raise SpecificationError(f"{argument}= must be True or False, not {value!r}.")


def require_level(level: object) -> None:
    """Refuse a confidence level outside (0, 1)."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise SpecificationError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")


def require_known(names: Iterable[Hashable], known: Collection[Hashable], fault: str) -> None:
    """Refuse the first name that is not known; `fault` has ``{}`` where it goes."""
    unknown = [name for name in names if name not in known]
    if unknown:
        raise SpecificationError(
            f"{fault.replace('{}', repr(unknown[0]))}. {suggestion(unknown[0], known)}"
        )


def finite_values(given: object, names: Sequence[str], argument: str) -> Floats:
    """Read one finite number for each name."""
    values = as_numbers(given)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise SpecificationError(f"{argument}= needs a finite number for each of {listing(names)}.")
    return values


def as_numbers(given: object) -> Floats:
    """Return an array of floats, or a lone NaN for what is not numbers."""
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def with_options(
    function: Callable[..., T], options: Mapping[str, object], *args: object, method: object
) -> T:
    """Call `function` with a method's options, refusing any that it has no keyword for."""
    parameters = inspect.signature(function).parameters.values()
    if any(p.kind is p.VAR_KEYWORD for p in parameters):  # it hands them on
        return function(*args, **options)
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    unknown = [name for name in options if name not in known]
    if unknown:
        offer = f"Its own options are {listing(known)}." if known else "It has none of its own."
        raise SpecificationError(f"The method {method!r} has no option {unknown[0]!r}. {offer}")
    return function(*args, **options)
