"""An equilibrium that the user states, and functions of a row that look up its entries."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from pyomo.common.gc_manager import PauseGC

from optmodels.base.errors import DataError, SpecificationError, listing, suggestion
from optmodels.base.types import Data, RowValues, UserFunction
from optmodels.equations.equilibrium import EquilibriumSystem, declare_entries
from optmodels.equations.recording import (
    RecordedFunction,
    explaining_misuse,
    named,
    numeric,
    with_parameters,
)
from optmodels.equations.rows import Parameters, RowModel, parameter_model
from optmodels.sample.frames import numeric_column
from optmodels.sample.mask import select_rows
from optmodels.sample.sample import Sample
from optmodels_solvers import templates
from optmodels_solvers.arrays import Component, Expression, Floats, PyomoModel

# The starting values of a block of entries, by label or in order.
StartingEntries = pd.Series | Mapping[Any, float] | Sequence[float] | Floats
# From a block's name and the parts of a label that reads a row, that row's position in the block.
_PositionInRow = Callable[[str, Sequence[Expression]], Expression]

# The estimators' own components, beside which the entries stand in the Pyomo model.
_TAKEN = (
    *("theta", "parameters", "rows", "clusters", "columns", "data", "objective", "equilibrium"),
    *("weight", "simplex", "moment", "moments", "multiplier", "whitened", "level", "restriction"),
)


class Equilibrium:
    """Entries x that equations ``h(x, theta) = 0`` tie to the parameters.

    Given to `Likelihood` or `Moments`, its entries become variables of the program and its
    equations constraints. The function of a row then takes a third argument x, and reads an entry
    by its label, as ``x["value"][row["state"]]`` or ``x["value"][0]``.

    Parameters
    ----------
    entries : mapping of str to pandas.Series
        Starting values, whose index holds the labels. A dict or a list serves too.
    equations : callable
        ``equations(x, theta)`` is called once, with symbols, and returns a list or a dict of
        expressions that must be zero: as many as there are entries.

    Examples
    --------
    >>> import optmodels as om
    >>> def equations(x, theta):
    ...     return [x["mean"][0] - theta["a"], x["mean"][1] - theta["b"] * x["mean"][0]]
    >>> def moments(row, theta, x):
    ...     u = row["educ"] - x["mean"][row["city"]]
    ...     return [u, u * row["city"]]
    >>> means = om.Equilibrium({"mean": {0: 1.0, 1: 1.0}}, equations)
    >>> model = om.Moments(moments, om.data.load("mroz"), {"a": 10, "b": 1}, equilibrium=means)
    >>> model.fit().equilibrium["mean"].round(1).tolist()
    [11.8, 12.6]
    """

    def __init__(self, entries: Mapping[str, StartingEntries], equations: UserFunction) -> None:
        if not (isinstance(entries, Mapping) and entries):
            raise SpecificationError("entries must be a dict of starting values, such as Series.")
        if not callable(equations):
            raise SpecificationError(f"Expected a function of (x, theta), not {equations!r}.")
        self.entries = {name: _starting_values(name, given) for name, given in entries.items()}
        self.equations = equations


def _starting_values(name: str, given: StartingEntries) -> pd.Series:
    if not isinstance(name, str) or name in _TAKEN or hasattr(parameter_model([]), name):
        raise SpecificationError(f"{name!r} cannot name entries: the Pyomo model uses that name.")
    try:
        start = pd.Series(given, dtype=float).copy()
    except (TypeError, ValueError):
        raise SpecificationError(f"The entries {name!r} must be a Series of numbers.") from None
    if start.empty:
        raise SpecificationError(f"There are no entries in {name!r}.")
    finite = np.isfinite(start.to_numpy())
    if not finite.all():
        raise DataError(f"{name!r} has no finite start for {listing(start.index[~finite])}.")
    if start.index.has_duplicates:
        repeats = listing(start.index[start.index.duplicated()].unique())
        raise DataError(f"The labels of {name!r} must differ, but {repeats} stands twice.")
    return start


class _Block(Mapping[Hashable, Expression]):
    """``x[name]``: entries by label. The equations read no rows, so have no `position_in_row`."""

    def __init__(
        self, variable: Component, labels: pd.Index, position_in_row: _PositionInRow | None
    ) -> None:
        self._variable, self._position_in_row = variable, position_in_row
        self._positions = {label: at for at, label in enumerate(labels)}

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __contains__(self, label: object) -> bool:
        return label in self._positions

    def __getitem__(self, label: Hashable | Expression) -> Expression:
        name, parts = self._variable.local_name, label if isinstance(label, tuple) else (label,)
        symbols: list[Expression] = [part for part in parts if templates.is_expression(part)]
        if symbols:
            if any(part.is_potentially_variable() for part in symbols):
                raise SpecificationError(f"A label of {name!r} may depend on the data alone.")
            assert self._position_in_row is not None
            return templates.lookup(self._variable, self._position_in_row(name, parts))
        if label not in self._positions:
            raise SpecificationError(f"{name!r} has no entry with the label {label!r}.")
        return self._variable[self._positions[label]]


class _Entries(dict[str, _Block]):
    """The ``x`` that functions receive."""

    def __init__(
        self,
        model: PyomoModel,
        entries: Mapping[str, pd.Series],
        position_in_row: _PositionInRow | None,
    ) -> None:
        pairs = zip(entries.items(), declare_entries(model, entries), strict=True)
        super().__init__(
            {name: _Block(v, start.index, position_in_row) for (name, start), v in pairs}
        )

    def __missing__(self, name: str) -> NoReturn:
        raise SpecificationError(f"There are no entries {name!r}. {suggestion(name, self)}")


class UserFunctions:
    """Records a model's functions, and then reads the sample that they need.

    Attributes
    ----------
    system : EquilibriumSystem or None
    """

    def __init__(self, parameters: list[str], equilibrium: Equilibrium | None) -> None:
        self._parameters, self._functions = parameters, list[RecordedFunction]()
        self._keys: dict[str, tuple[str, Sequence[Expression]]] = {}
        self.system: EquilibriumSystem | None = None
        if equilibrium is None:
            return
        if not isinstance(equilibrium, Equilibrium):
            raise SpecificationError("equilibrium= takes an om.Equilibrium(entries, equations).")
        model = parameter_model(parameters, "equilibrium")
        x = _Entries(model, equilibrium.entries, None)
        with explaining_misuse(), PauseGC():
            gaps = named(equilibrium.equations(x, Parameters(model.theta.items())), "h")
        self.system = EquilibriumSystem(model, equilibrium.entries, numeric(gaps), {})

    def record(self, function: UserFunction, stem: str) -> RecordedFunction:
        """Call a function of ``(row, theta)``, with x too if there is an equilibrium."""
        if self.system is not None and callable(function):
            try:
                inspect.signature(function).bind("row", "theta", "x")
            except TypeError:
                raise SpecificationError(
                    "With equilibrium=, the function takes three arguments: (row, theta, x)."
                ) from None
        more = None if self.system is None else self._entries
        self._functions.append(RecordedFunction(function, self._parameters, stem, more))
        return self._functions[-1]

    def _entries(self, model: PyomoModel, row: RowValues) -> _Entries:
        def position_in_row(name: str, parts: Sequence[Expression]) -> Expression:
            column = f"(position in {name} of {', '.join(map(str, parts))})"
            self._keys[column] = name, parts
            return row[column]

        assert self.system is not None
        return _Entries(model, self.system.entries, position_in_row)

    def columns(self, function: RecordedFunction) -> list[str]:
        """Return the columns of the user's data that a function reads."""
        return [column for column in function.columns if column not in self._keys]

    def sample(self, data: Data, **design: Any) -> Sample:
        """Return the rows that have all the columns read, with each label's position."""
        read = [column for function in self._functions for column in self.columns(function)]
        frame, sample = select_rows(data, read, **design)
        parts = [part for _, parts in self._keys.values() for part in parts]
        # A column that is only ever a label may hold text.
        labels = {part.args[1] for part in parts if templates.is_lookup(part)}
        formulas = [part for part in parts if not templates.is_lookup(part)]
        for function in self._functions:
            labels -= _columns_in([*function.expressions.values(), *formulas])
        sample = sample.with_columns({c: numeric_column(frame, c) for c in read if c not in labels})
        positions = {
            column: self._positions(name, [_labels(part, frame, sample) for part in parts], sample)
            for column, (name, parts) in self._keys.items()
        }
        return sample.with_columns(positions)

    def _positions(self, name: str, parts: list[Any], sample: Sample) -> Any:
        assert self.system is not None
        known = self.system.entries[name].index
        wanted = pd.MultiIndex.from_arrays(parts) if len(parts) > 1 else pd.Index(parts[0])
        positions = (
            known.to_flat_index().astype(object).get_indexer(wanted.to_flat_index().astype(object))
        )
        unknown = positions < 0
        if unknown.any():
            raise DataError(
                f"{name!r} has no entry with the label {listing(wanted[unknown].unique())}, which "
                f"rows {listing(sample.index[unknown], 4)} look up. Its labels are "
                f"{listing(known, 4)}."
            )
        return positions


def _columns_in(expressions: Sequence[Expression]) -> set[str]:
    found: set[str] = set()

    def note(node: Expression) -> Expression | None:
        if templates.is_lookup(node) and not node.is_potentially_variable():
            found.add(node.args[1])
        return node if templates.is_lookup(node) else None

    memo: dict[int, Expression] = {}
    for expression in expressions:
        templates.rebuild(expression, note, memo)
    return found


def _labels(part: Expression, frame: pd.DataFrame, sample: Sample) -> Any:
    """Return one part of a key in every row: a column, a formula in columns, or a constant."""
    if templates.is_lookup(part):
        return frame[part.args[1]].to_numpy()
    if not templates.is_expression(part):
        return [part] * len(sample)
    function = RowModel(sample, []).compile(lambda row: {"": with_parameters(part, {}, row)}, [""])
    return function.values(np.empty(0))[0][:, 0]
