"""``theta`` and ``x`` as a user's function gets them: scalars by name, and blocks by label."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import cached_property
from numbers import Integral
from typing import Any, NoReturn, Protocol

import numpy as np
import pandas as pd
from pyomo.core.base.var import IndexedVar

from optmodels.base.arguments import require_known
from optmodels.base.errors import SpecificationError, SpecificationWarning, suggestion, warn
from optmodels.equations import array_algebra as algebra
from optmodels.equations.array_algebra import ArrayExpression
from optmodels.equations.blocks import Block, blocks_among, by_element, spellings
from optmodels.equations.symbols import (
    Labels,
    SymbolicArray,
    bare,
    is_symbolic,
    require_same_order,
    symbol,
    wrapped,
)
from optmodels_solvers import templates
from optmodels_solvers.arrays import Component, Expression, Flags, Ints


class LabelAxis:
    """The `labels` of one axis of the block `name`. A parameter's are matched by their text."""

    def __init__(self, name: str, labels: pd.Index, *, by_text: bool) -> None:
        self.name, self.labels, self._by_text = name, labels, by_text
        self._positions = {label: at for at, label in enumerate(labels)}

    def find(self, label: Hashable) -> int:
        """Return the position of a label, or -1."""
        keys = spellings(label) if self._by_text else [label]
        return next((self._positions[key] for key in keys if key in self._positions), -1)

    def position(self, label: Hashable) -> int:
        if self.find(label) < 0:
            raise SpecificationError(f"{self.name!r} has no entry with the label {label!r}.")
        return self.find(label)

    def selection(self, key: Iterable[Hashable]) -> Ints | Flags:
        """Return the positions of some labels, in their shape. Truth values are a mask."""
        shape = key.shape if isinstance(key, np.ndarray) else (-1,)
        labels = list(key.flat if isinstance(key, np.ndarray) else key)
        if not (labels and all(isinstance(label, bool | np.bool_) for label in labels)):
            return np.array([self.position(label) for label in labels], np.intp).reshape(shape)
        if isinstance(key, pd.Series):
            require_same_order(self.labels, key.index)
        return np.array(labels)

    def positions(self, labels: pd.Index) -> Ints:
        codes, distinct = pd.factorize(labels.to_flat_index().to_numpy(object))
        return np.array([*map(self.find, distinct), -1])[codes]


class RecordedRow(Protocol):
    """The row that a function is being called with."""

    def position(self, axis: LabelAxis, parts: Sequence[Expression]) -> Expression:
        """Return its position on an axis, given the parts of a label that reads it."""

    def group(self, by: Sequence[str]) -> Expression:
        """Return the number of its group."""


current_row: ContextVar[RecordedRow | None] = ContextVar("row", default=None)


def _is_positional(part: object) -> bool:
    mask = isinstance(part, np.ndarray) and part.dtype == bool
    return mask or part is None or part is Ellipsis or isinstance(part, slice)


def _lists_integers(part: object) -> bool:
    if isinstance(part, np.ndarray | pd.Index | pd.Series):
        return bool(part.ndim) and part.dtype.kind in "iu"
    return isinstance(part, list | range) and all(isinstance(each, Integral) for each in part)


class LabelledArray(SymbolicArray):
    """A block, whose keys are labels. Slices and all else go by position."""

    def __init__(self, array: ArrayExpression, axes: Sequence[LabelAxis]) -> None:
        super().__init__(array, tuple(axis.labels for axis in axes), fixed=True)
        self._axes = axes

    def __getitem__(self, key: Any) -> Expression:
        parts = list(key) if isinstance(key, tuple) else [key]
        if self.ndim == 1 and isinstance(key, tuple) and not any(map(_is_positional, parts)):
            parts = [key]  # one label of several levels
        if any(part is Ellipsis for part in parts):
            at = [part is Ellipsis for part in parts].index(True)
            used = sum(part is not None for part in parts) - 1
            parts[at : at + 1] = [slice(None)] * (self.ndim - used)
        if sum(part is not None for part in parts) > self.ndim:
            raise SpecificationError(
                f"{self._axes[0].name!r} has the shape {self.shape}, so {key!r} is too long a key."
            )
        if sum(map(_lists_integers, parts)) > 1:
            name = self._axes[0].name
            raise SpecificationError(
                f"Two lists of numbers in a key of {name!r} could mean pairs or a table. By "
                f"position, write om.take({name}, rows, columns) for the pairs, or "
                f"om.take({name}, *np.ix_(rows, columns)) for the table."
            )
        array, at, axes, left = self.array, 0, list(self._axes), list[LabelAxis | None]()
        for part in parts:
            axis = None if part is None else axes.pop(0)
            before = len(array.shape)
            array = self._along(array, at, part, axis)
            if len(array.shape) >= before:
                at += len(array.shape) - before + (part is not None)
                left.append(axis if isinstance(part, slice) and part == slice(None) else None)
        kept = [axis for axis in (*left, *axes) if axis is not None]
        if kept and len(kept) == len(array.shape):
            return LabelledArray(array, kept)
        return wrapped(array, fixed=True)

    def _along(
        self, array: ArrayExpression, at: int, part: Any, axis: LabelAxis | None
    ) -> ArrayExpression:
        """Apply one part of a key to the axis `at`."""
        if axis is None or _is_positional(part):
            ends = (part.start, part.stop, part.step) if isinstance(part, slice) else ()
            if not all(end is None or isinstance(end, int | np.integer) for end in ends):
                raise SpecificationError(f"A slice goes by position, so {part} cannot hold labels.")
        elif is_symbolic(part):
            return self._by_row(array, at, _position_in_row(axis, part))
        elif isinstance(part, list | range | np.ndarray | pd.Index | pd.Series):
            part = axis.selection(part)
        else:
            part = axis.position(part)
        return algebra.subscript(array, (*(slice(None),) * at, part))

    def _by_row(self, array: ArrayExpression, at: int, position: Expression) -> ArrayExpression:
        order = [at, *(axis for axis in range(len(array.shape)) if axis != at)]
        return algebra.take(algebra.transpose(array, order), [algebra.of_scalar(position)])

    def keys(self) -> list[Hashable]:
        """Return the labels of the first axis."""
        return list(self.labels[0])

    def values(self) -> list[Expression]:
        return list(SymbolicArray.__iter__(self))

    def items(self) -> list[tuple[Hashable, Expression]]:
        return [(label, self[label, :] if self.ndim > 1 else self[label]) for label in self.keys()]

    def get(self, label: Hashable, default: Expression = None) -> Expression:
        return self[label] if is_symbolic(label) or label in self else default

    def __contains__(self, label: Hashable) -> bool:
        return self._axes[0].find(label) >= 0


def _position_in_row(axis: LabelAxis, label: Any) -> Expression:
    parts = [bare(part) for part in (label if isinstance(label, tuple) else (label,))]
    if any(isinstance(part, SymbolicArray | list) or templates.varies(part) for part in parts):
        raise SpecificationError(
            f"A label of {axis.name!r} may depend on the data alone, as one value a row."
        )
    row = current_row.get()
    if row is None:
        raise SpecificationError(f"Only a function of a row can look up {axis.name!r} by a column.")
    return row.position(axis, parts)


class EntryMapping(LabelledArray):
    """``x[name]``. With one axis it also acts as a mapping from its labels."""

    def __init__(self, name: str, array: ArrayExpression, labels: Labels) -> None:
        super().__init__(array, [LabelAxis(name, each, by_text=False) for each in labels])
        self._warned = False

    def __iter__(self) -> Iterator[Expression]:
        if self.ndim > 1:
            return super().__iter__()
        if not self._warned:
            self._warned, name = True, f"x[{self._axes[0].name!r}]"
            warn(
                f"A loop over {name} gives its labels, so that sum({name}) adds labels. Write "
                f"{name}.keys() for the labels, .values() for the entries or .sum() for their sum.",
                SpecificationWarning,
            )
        return iter(self.keys())


class EntryArray(EntryMapping):
    """One whose entries are those of a `variable`."""

    def __init__(self, variable: templates.RowVar, labels: Labels) -> None:
        array = algebra.of_entries(variable, tuple(map(len, labels)))
        super().__init__(variable.local_name, array, labels)
        self._variable = variable

    def __getitem__(self, key: Any) -> Expression:
        parts = key if isinstance(key, tuple) else (key,)
        if self.ndim > 1 or not all(
            (isinstance(p, Hashable) and not _is_positional(p) and not isinstance(p, range))
            or templates.is_expression(p)
            for p in parts
        ):
            return super().__getitem__(key)
        if is_symbolic(parts):
            return symbol(templates.lookup(self._variable, _position_in_row(self._axes[0], key)))
        return symbol(self._variable[self._axes[0].position(key)])


class EntryArrays(dict[str, EntryMapping]):
    """The ``x`` that functions receive."""

    def __missing__(self, name: str) -> NoReturn:
        raise SpecificationError(f"There are no entries {name!r}. {suggestion(name, self)}")


def parameter_array(name: str, block: Block, scalars: Mapping[str, Expression]) -> LabelledArray:
    """Return a block of parameters, given all of them by name."""
    elements = np.fromiter((bare(scalars[each]) for each in block.names), object, len(block.names))
    axes = [LabelAxis(name, labels, by_text=True) for labels in block.labels]
    return LabelledArray(algebra.of_elements(elements.reshape(block.shape)), axes)


class Symbols(dict[str, Any]):
    """The ``theta`` that a user's function receives. It lists the scalars, and has their blocks.

    Those named ``step.term`` are also ``theta["step"]["term"]``. Any that are `given` are not
    listed, as they are no parameters of the model. `names` is asked first for any name, and
    may know more of them.
    """

    def __init__(
        self,
        scalars: Mapping[str, Expression],
        given: Collection[str] = (),
        names: Mapping[str, Expression] | None = None,
    ) -> None:
        super().__init__({k: symbol(bare(each)) for k, each in scalars.items() if k not in given})
        self._given = {name: symbol(bare(scalars[name])) for name in given}
        self._names = names or {}

    def __getitem__(self, name: str) -> Expression:
        if name in self._names:
            return symbol(bare(self._names[name]))
        return super().__getitem__(name)

    @property
    def scalars(self) -> dict[str, Expression]:
        """Those that it lists, and then those that are given."""
        return {**self, **self._given}

    def __or__(self, changes: object) -> Symbols:  # type: ignore[override]
        """Return theta with other values for some scalars, blocks or steps, or with more keys."""
        if not isinstance(changes, Mapping | pd.Series):
            return NotImplemented
        return Symbols(overridden(self.scalars, changes, []), self._given)

    @cached_property
    def _steps(self) -> dict[str, Symbols]:
        steps: dict[str, dict[str, Expression]] = {}
        for name, each in (*self.items(), *self._given.items()):
            step, dot, term = str(name).partition(".")
            if dot and "[" not in step:
                steps.setdefault(step, {})[term] = each
        return {step: Symbols(terms) for step, terms in steps.items()}

    @cached_property
    def _blocks(self) -> dict[str, Block]:
        return blocks_among(self)

    @cached_property
    def _arrays(self) -> dict[str, LabelledArray]:
        return {}

    def __missing__(self, name: str) -> LabelledArray | Symbols | Expression:
        if name in self._given:
            return self._given[name]
        if name not in self._blocks and name in self._steps:
            return self._steps[name]
        if name not in self._blocks:
            known = [*self._blocks, *self, *(self._steps if self._given else ())]
            raise SpecificationError(f"There is no parameter {name!r}. {suggestion(name, known)}")
        if name not in self._arrays:
            self._arrays[name] = parameter_array(name, self._blocks[name], self)
        return self._arrays[name]

    def __contains__(self, name: object) -> bool:
        listed = super().__contains__(name) or name in self._names
        return listed or name in self._blocks or name in self._steps

    def get(self, name: str, default: Expression = None) -> Expression:
        return default if name not in self else self[name]  # noqa: SIM401


def overridden(
    scalars: Mapping[str, Expression], changes: Mapping[Any, Any] | pd.Series, known: Sequence[str]
) -> dict[str, Expression]:
    """Apply changes in order. A block or a step, among these names or those `known`, is spread."""
    result = dict(scalars)
    for key, value in (changes.scalars if isinstance(changes, Symbols) else changes).items():
        if not isinstance(key, str):
            raise SpecificationError(f"The keys of theta must be names, not {key!r}.")
        candidates = () if key.endswith("]") else dict.fromkeys([*known, *result])
        names = [name for name in candidates if name.startswith((f"{key}[", f"{key}."))]
        if key in blocks_among(names):
            elements = by_element({key: value}, names, "theta")
            require_known(elements, names, "There is no parameter {}")
            result |= elements
        elif names and isinstance(value, Mapping | pd.Series):
            terms = overridden({}, value, [name.removeprefix(f"{key}.") for name in names])
            result |= {f"{key}.{term}": each for term, each in terms.items()}
        else:
            result[key] = value
    return result


class ParameterVar(IndexedVar):  # type: ignore[misc]
    """A model's ``theta``, in which an edit finds a block's array under its name."""

    def __getitem__(self, name: Any) -> Component:
        if type(name) is str and name not in self.index_set():
            block = blocks_among(self.index_set()).get(name)
            if block is not None:
                return parameter_array(name, block, self)
        return super().__getitem__(name)
