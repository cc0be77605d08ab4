"""Checks on the plain arguments that many functions take."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from optmodels.numerics.errors import SpecificationError, suggestion


def require_choice(argument: str, value: Any, choices: Collection[str | None]) -> None:
    """Refuse a value that is not one of the choices."""
    if not (isinstance(value, str | None) and value in choices):
        raise SpecificationError(f"Unknown {argument} {value!r}. {suggestion(value, choices)}")


def require_count(argument: str, value: Any, least: int = 1) -> None:
    """Refuse what is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(
            f"{argument}= must be a whole number, at least {least}; got {value!r}."
        )


def require_level(level: Any) -> None:
    """Refuse a confidence level outside (0, 1)."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise SpecificationError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")
