"""Errors and warnings, and the wording that their messages share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

from optmodels_solvers.errors import (
    ConvergenceError,
    DataError,
    IdentificationError,
    InfeasibleError,
    OptModelsError,
    SolveError,
    SpecificationError,
)

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "ConvexHullError",
    "DataError",
    "DataWarning",
    "IdentificationError",
    "IdentificationWarning",
    "InfeasibleError",
    "InferenceWarning",
    "OptModelsError",
    "OptModelsWarning",
    "SolveError",
    "SpecificationError",
    "SpecificationWarning",
    "listing",
    "suggestion",
    "warn",
]


class ConvexHullError(InfeasibleError):
    """No positive weights make the moments zero, though the constraints on theta can be met."""


class OptModelsWarning(UserWarning):
    """Base of every warning that the library gives."""

    def within(self, place: str) -> Self:
        """Return the same warning, begun with the place that it comes from."""
        return type(self)(f"{place}: {self}")


class DataWarning(OptModelsWarning):
    """Rows or values were left out, look wrong, or were read in a way that may not be meant."""


class SpecificationWarning(OptModelsWarning):
    """The model may not say what is meant, or its estimate contradicts what it assumes."""


class IdentificationWarning(OptModelsWarning):
    """The data say little about an estimate, or the model allows more than one answer."""


class InferenceWarning(OptModelsWarning):
    """Standard errors, intervals or tests may mislead, or are withheld."""


class ConvergenceWarning(OptModelsWarning):
    """Some of many solves failed, or a search found several optima or may have missed one."""


_place: ContextVar[str] = ContextVar("place", default="")


def warn(message: str, kind: type[OptModelsWarning] = OptModelsWarning) -> None:
    """Warn, pointing at the first caller outside the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("optmodels."):
        frame, level = frame.f_back, level + 1
    warnings.warn(_place.get() + message, kind, stacklevel=level)


def warn_of(found: Iterable[OptModelsWarning]) -> None:
    """Give warnings that have travelled as values."""
    for warning in found:
        kind = type(warning) if isinstance(warning, OptModelsWarning) else OptModelsWarning
        warn(str(warning), kind)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Name the first few items, and count the rest."""
    every = list(items)
    shown = ", ".join(
        repr(str(item)) if isinstance(item, str) else str(item) for item in every[:most]
    )
    return shown + (f" and {len(every) - most} more" if len(every) > most else "")


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the closest known name, or else lists them."""
    names = [None if item is None else str(item) for item in known]
    folded = {str(item).casefold(): item for item in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return (
        f"Did you mean {folded[close[0]]!r}?" if close else f"The choices are {listing(names, 20)}."
    )


def add_advice(error: Exception, advice: str) -> None:
    """Put a sentence at the end of an error's message."""
    error.args = (f"{error} {advice}", *error.args[1:])


@contextmanager
def errors_within(place: str) -> Iterator[None]:
    """Begin the message of any error with the place that it comes from."""
    try:
        yield
    except OptModelsError as error:
        error.args = (f"{place}: {error}", *error.args[1:])
        raise


@contextmanager
def warnings_within(place: str) -> Iterator[None]:
    """Begin each of the library's warnings, in this thread, with the place that it comes from."""
    token = _place.set(f"{_place.get()}{place}: ")
    try:
        yield
    finally:
        _place.reset(token)
