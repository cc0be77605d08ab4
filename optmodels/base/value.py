"""Frozen records whose derived parts are made on demand."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Generic, Self, TypeVar, dataclass_transform

import numpy as np

from optmodels_solvers.arrays import Floats

T = TypeVar("T")


@dataclass_transform(
    frozen_default=True, eq_default=False, kw_only_default=True, field_specifiers=(field,)
)
class Value:
    """A subclass is a frozen dataclass with keyword fields.

    A ``cached_property`` is no field, so neither ``dataclasses.replace`` nor a pickle keeps it.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def detached(self) -> Self:
        """Return a shallow copy, whose methods a cached part may hold.

        With a method of this very object the part would close a circle, and a discarded fit's
        arrays would stay until the garbage collector came by.
        """
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin


class Latest(Generic[T]):
    """A function of the parameters that remembers its last call, as most ask for the same point."""

    def __init__(self, function: Callable[[Floats], T]) -> None:
        self._function = function
        self._last: tuple[Floats, T] | None = None

    def __call__(self, theta: Floats) -> T:
        last = self._last
        if last is None or not np.array_equal(last[0], theta):
            last = self._last = theta.copy(), self._function(theta)
        return last[1]
