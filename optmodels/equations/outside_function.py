"""A user's NumPy function as a vector function with derivatives, called once for each point."""

import contextvars
import copy
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.base.errors import SpecificationError
from optmodels.base.types import UserFunction
from optmodels.numerics.differences import Neighbourhood, missed_change, second_differences, slope
from optmodels_solvers.arrays import Floats, Shape, largest

_NOTE = "It was raised in a function given to om.external"
_KEPT_NUMBERS, _KEPT_POINTS = 10_000_000, 50_000  # the most that are remembered
_ZERO_SIZE = 0.1  # that of an argument which starts at zero
_SAME, _SAME_OF_LARGEST = 1e-10, 1e-14  # the rounding by which two equal calls may differ


def name_of(function: UserFunction) -> str:
    """Return what messages call a function."""
    inner = function.func if isinstance(function, partial) else function
    return str(getattr(inner, "__name__", type(inner).__name__))


def raised_outside(error: BaseException) -> bool:
    """Tell whether an exception came from such a function, and so is the user's own."""
    return any(note.startswith(_NOTE) for note in getattr(error, "__notes__", ()))


class Argument(NamedTuple):
    """One that `varies` and has some `shape`, or else a `constant`."""

    shape: Shape
    varies: bool
    constant: object = None


class OutsideFunction:
    """A function of the elements of the `arguments` that vary, which gives all outputs in a row.

    Attributes
    ----------
    outputs : dict of key to shape
        What the function returns. Without a dict, the one key is None.
    lower, upper : ndarray
        Differences keep within these.
    calls : int
        Since `restart`.
    on_call : callable or None
        It is told of each.
    """

    def __init__(
        self,
        function: UserFunction,
        jacobian: UserFunction | None,
        arguments: Sequence[Argument],
        start: Floats,
    ) -> None:
        self.name = name_of(function)
        self._function, self._jacobian, self._arguments = function, jacobian, arguments
        self.lower, self.upper = np.full(len(start), -np.inf), np.full(len(start), np.inf)
        self.on_call: Callable[[], object] | None = None
        self.restart(start)
        self.outputs: dict[Hashable, Shape] = {}
        self.size = len(self.value(start))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_known": OrderedDict(), "_kept": 0, "on_call": None}

    def restart(self, start: Floats) -> None:
        """Begin a fit. All values are forgotten, as the user may have changed the draws."""
        self._known: OrderedDict[tuple[int, bytes], Floats] = OrderedDict()
        self._least_sizes = np.where(start == 0, _ZERO_SIZE, np.abs(start))
        self.calls = self._kept = 0

    @property
    def differenced(self) -> str:
        """Which derivatives are found by differences."""
        return "derivatives" if self._jacobian is None else "second derivatives"

    def _run(self, function: UserFunction, point: Floats) -> object:
        given, used = list[object](), 0
        for shape, varies, constant in self._arguments:
            size = int(np.prod(shape)) if varies else 0
            part, used = point[used : used + size], used + size
            if varies:
                given.append(part.reshape(shape).copy() if shape else float(part[0]))
            else:
                given.append(copy.copy(constant))
        try:
            # It may fit a model of its own, which is to know nothing of the fit that calls it.
            return contextvars.Context().run(np.errstate(all="ignore")(function), *given)
        except Exception as error:
            error.add_note(f"{_NOTE}: {self._call_text(point)}.")
            raise

    def _call_text(self, point: Floats) -> str:
        shown = ", ".join(f"{each:.6g}" for each in point[:8])
        return f"{self.name!r} at ({shown}{', ...' if len(point) > 8 else ''})"

    def _fresh_value(self, point: Floats) -> Floats:
        returned = self._run(self._function, point)
        self.calls += 1
        if self.on_call is not None:
            self.on_call()
        items = (
            returned.items() if isinstance(returned, Mapping | pd.Series) else [(None, returned)]
        )
        parts = {key: self._numbers(part, "values") for key, part in items}
        shapes = {key: part.shape for key, part in parts.items()}
        self.outputs = self.outputs or shapes
        if not any(part.size for part in parts.values()):
            raise SpecificationError(f"{self.name!r} returned nothing.")
        if shapes != self.outputs:
            if not any(np.isfinite(part).any() for part in parts.values()):
                return np.full(self.size, np.nan)  # a bare NaN says that there is no value here
            raise SpecificationError(
                f"{self._call_text(point)} returned other names or shapes than at the start."
            )
        return np.concatenate([parts[key].ravel() for key in self.outputs])

    def _numbers(self, returned: object, what: str) -> Floats:
        try:
            numbers = np.asarray(returned)
        except ValueError:
            numbers = np.asarray(None)
        if numbers.dtype.kind not in "biuf":
            raise SpecificationError(
                f"The {what} of {self.name!r} must be real numbers, or an array or a dict of them, "
                f"not {returned!r:.60}."
            )
        return numbers.astype(float)

    def _remembered(self, order: int, point: Floats, compute: Callable[[Floats], Floats]) -> Floats:
        key = order, (point + 0.0).tobytes()
        found = self._known.get(key)
        if found is None:
            found = self._known[key] = compute(point)
            self._kept += found.size
            while self._kept > _KEPT_NUMBERS or len(self._known) > _KEPT_POINTS:
                self._kept -= self._known.popitem(last=False)[1].size
        return found

    def _near(self, point: Floats) -> Neighbourhood:
        below, above = point - self.lower, self.upper - point
        binding = (below >= 0) & (above >= 0) & (below + above > 0)
        sizes = np.maximum(np.abs(point), self._least_sizes)
        return Neighbourhood(point, sizes, *np.where(binding, [below, above], np.inf))

    def value(self, point: Floats) -> Floats:
        return self._remembered(0, point, self._fresh_value)

    def jacobian(self, point: Floats) -> Floats:
        def differenced(point: Floats) -> Floats:
            return np.column_stack([self._column(point, at) for at in range(len(point))])

        return self._remembered(1, point, self._stated_jacobian if self._jacobian else differenced)

    def _column(self, point: Floats, argument: int) -> Floats:
        if self._jacobian is not None:
            return self.jacobian(point)[:, argument]
        return slope(self.value, self._near(point), argument)

    def _stated_jacobian(self, point: Floats) -> Floats:
        assert self._jacobian is not None
        returned = self._run(self._jacobian, point)
        varies = np.concatenate([np.full(a.shape, a.varies).ravel() for a in self._arguments])
        if isinstance(returned, Mapping | pd.DataFrame) and None not in self.outputs:
            lines = returned.T if isinstance(returned, pd.DataFrame) else returned
            if all(key in lines for key in self.outputs):
                parts = [self._numbers(lines[key], "jacobian").ravel() for key in self.outputs]
                returned = np.concatenate(parts)
        matrix = self._numbers(returned, "jacobian")
        shape = self.size, len(varies)
        if matrix.size != shape[0] * shape[1] or (matrix.ndim == 2 and matrix.shape != shape):
            raise SpecificationError(
                f"The jacobian of {self.name!r} must have the shape {shape}, outputs by inputs, "
                f"not {matrix.shape}."
            )
        return matrix.reshape(shape)[:, varies]

    def hessians(self, point: Floats) -> Floats:
        return self._remembered(2, point, self._fresh_hessians)

    def _fresh_hessians(self, point: Floats) -> Floats:
        near = self._near(point)
        if self._jacobian is None:
            second = second_differences(self.value, near)
            if np.isfinite(second).all():
                return second
        # This way costs more calls, but can keep to the side on which the function exists.
        second = np.stack([slope(self.jacobian, near, at) for at in range(len(point))], axis=2)
        return (second + second.swapaxes(1, 2)) / 2

    def _output(self, position: int) -> str:
        names = [key for key, shape in self.outputs.items() for _ in np.ndindex(shape)]
        return f"output {position if names[position] is None else names[position]!r}"

    def require_finite(self, point: Floats, where: str) -> None:
        """Refuse a point at which the function has no value."""
        bad = np.flatnonzero(~np.isfinite(self.value(point))).tolist()
        if bad:
            raise SpecificationError(
                f"{where}, {self._call_text(point)} is not finite in its {self._output(bad[0])}"
                f"{f' and {len(bad) - 1} more' if bad[1:] else ''}. Choose other starting values."
            )

    def require_smooth(self, point: Floats, where: str) -> None:
        """Refuse a function whose derivatives would say nothing of it near a point."""
        self.require_finite(point, where)
        value = self.value(point)
        rounding = _SAME * np.abs(value) + _SAME_OF_LARGEST * largest(value)
        differs = ~(np.abs(self._fresh_value(point) - value) <= rounding)
        if differs.any():
            raise SpecificationError(
                f"{self.name!r} is noisy: two calls with the same arguments differ in its "
                f"{self._output(int(differs.argmax()))}. Draw the shocks once, outside it."
            )
        for argument in range(len(point)):
            column = partial(self._column, argument=argument)
            output = missed_change(self.value, column, self._near(point), argument)
            if output is not None:
                raise self._miss(where, output, argument)

    def _miss(self, where: str, output: int, argument: int) -> SpecificationError:
        miss = f"do not add up to the change of its {self._output(output)} in input {argument}"
        if self._jacobian is not None:
            return SpecificationError(
                f"{where}, the jacobian of {self.name!r} is wrong: its slopes {miss}. Correct it, "
                "or leave it out to see whether the function jumps."
            )
        return SpecificationError(
            f"{where}, {self.name!r} is a step function: its slopes {miss}. Average probabilities "
            "in place of counting choices, or smooth each jump."
        )
