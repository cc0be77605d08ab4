"""Errors and warnings, and the wording that their messages share."""

import difflib
import inspect
import re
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


class ArgumentError(SpecificationError, TypeError):
    """A call has an argument that it does not take, or lacks one that it needs."""


class OptModelsWarning(UserWarning):
    """Base of every warning that the library gives."""

    place = ""  # the part of a call that it comes from, with which its message begins

    @property
    def text(self) -> str:
        """The message without its place."""
        return str(self).removeprefix(f"{self.place}: " if self.place else "")

    def within(self, place: str) -> Self:
        """Return the same warning, begun with the place that it comes from."""
        whole = ": ".join(filter(None, [place, self.place]))
        placed = type(self)(": ".join(filter(None, [whole, self.text])))
        placed.place = whole
        return placed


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
_gathered: ContextVar[list[OptModelsWarning] | None] = ContextVar("gathered", default=None)
_PARTICULARS = re.compile(r"(?:(?<!\w)'[^']*'|\d[\d,.e+-]*|[-, ]|\band\b)+")  # names and numbers
_INSIDE = ("optmodels.", "contextlib")  # the modules that a warning does not point at
_MOST_CASES = 8  # of one cause, that a warning tells


def warn(message: str, kind: type[OptModelsWarning]) -> None:
    """Warn, pointing at the first caller outside the library."""
    warn_of([kind(message)])


def warn_of(found: Iterable[OptModelsWarning]) -> None:
    """Give warnings that have travelled as values, one for each cause."""
    placed = [each.within(_place.get()) for each in found]
    gathered = _gathered.get()
    if gathered is not None:
        gathered += placed
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    for alike in _by_filters(placed):
        for warning in by_cause(alike):
            warnings.warn(str(warning), type(warning), stacklevel=level)


def _by_filters(found: Iterable[OptModelsWarning]) -> list[list[OptModelsWarning]]:
    """Keep apart the warnings that a filter tells apart by their text, of which it reads the start.

    Merged, all would be hidden, or shown, with the first.
    """
    texts = [text for _, text, *_ in warnings.filters if text is not None]
    groups: dict[tuple[bool, ...], list[OptModelsWarning]] = {}
    for warning in found:
        matches = tuple(bool(re.match(text, str(warning))) for text in texts)
        groups.setdefault(matches, []).append(warning)
    return list(groups.values())


@contextmanager
def gathering_warnings() -> Iterator[list[OptModelsWarning]]:
    """Hold back this thread's warnings until a call ends, and then give one for each cause."""
    gathered: list[OptModelsWarning] = []
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)
        place = _place.set("")  # which they have already
        try:
            warn_of(gathered)
        finally:
            _place.reset(place)


def by_cause(found: Iterable[OptModelsWarning]) -> list[OptModelsWarning]:
    """Merge warnings that differ only in their places, names and numbers."""
    causes: dict[tuple[type, str], dict[str, OptModelsWarning]] = {}
    for warning in found:
        cause = type(warning), _PARTICULARS.sub(" ", warning.text)
        causes.setdefault(cause, {}).setdefault(str(warning), warning)
    return [_merged(*cases.values()) for cases in causes.values()]


def _merged(first: OptModelsWarning, *others: OptModelsWarning) -> OptModelsWarning:
    """Return the first warning whole, followed by the sentences in which the others differ."""
    if not others:
        return first
    said, parts = _sentences(first.text), [first.text]
    if alike := [other.place for other in others if other.text == first.text and other.place]:
        parts.append(f"The same holds for {'; '.join(alike)}.")
    differing = [other for other in others if other.text != first.text]
    for other in differing[: _MOST_CASES - 1]:
        news = " ".join(each for each in _sentences(other.text) if each not in said)
        parts.append(f"{other.place}: {news}" if other.place else news)
    if len(differing) >= _MOST_CASES:
        parts.append(f"There are {len(differing) + 1 - _MOST_CASES} more such cases.")
    return type(first)(" ".join(parts)).within(first.place)


def _sentences(text: str) -> list[str]:
    return re.split(r"(?<=[.?]) ", text)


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
    token = _place.set(": ".join(filter(None, [_place.get(), place])))
    try:
        yield
    finally:
        _place.reset(token)
