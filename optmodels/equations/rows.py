"""The part of a Pyomo model that every estimator starts from: parameters, rows and data."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np
import pyomo.core as pyo

from optmodels.base.errors import SpecificationError, suggestion
from optmodels.base.limits import require_size
from optmodels.equations.labelled import ParameterVar
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Component, Expression, Floats, Ints, PyomoModel
from optmodels_solvers.bridge.row_functions import RowFunctions
from optmodels_solvers.templates import (
    DataTable,
    MemberIndex,
    PeerIndex,
    RowIndex,
    RowSubset,
    RowSumModel,
    RowVar,
    group_sum,
    is_expression,
    lookup,
    row_sum,
    set_of,
)

_GIVEN = "given_estimate"
_CLUSTER = "(cluster)"
_SAMPLE_WEIGHT = "(sample weight)"


class Parameters(dict[str, Expression]):
    """The ``theta`` that functions receive: variables by name."""

    def __missing__(self, name: str) -> NoReturn:
        raise SpecificationError(f"There is no parameter {name!r}. {suggestion(name, self)}")


def parameter_model(
    names: Iterable[str],
    title: str = "parameters",
    kind: Callable[[str], PyomoModel] = pyo.ConcreteModel,
) -> PyomoModel:
    """Return a Pyomo model that has only ``theta[name]``."""
    model = kind(title)
    model.parameters = pyo.Set(initialize=list(names), dimen=1)
    model.theta = ParameterVar(model.parameters, initialize=0.0)
    return model


def given_variables(model: PyomoModel) -> dict[str, Component]:
    """Return the fixed variables in which a program holds earlier steps' estimates, by name."""
    variables = model.component(_GIVEN)
    return {} if variables is None else dict(variables.items())


def read_values(variable: Component) -> Floats:
    """Return the values of an indexed Var."""
    if isinstance(variable, RowVar):
        return variable.read()
    return np.array([entry.value or 0.0 for entry in variable.values()], dtype=float)


def write_values(variable: Component, values: Floats) -> None:
    """Set the entries of an indexed Var that are not fixed, within their bounds."""
    if isinstance(variable, RowVar):
        variable.write(values)
        return
    for entry, value in zip(variable.values(), values, strict=True):
        if not entry.fixed:
            lower, upper = entry.bounds
            value = value if lower is None else max(value, lower)
            entry.set_value(float(value if upper is None else min(value, upper)), True)


def variable_limits(variable: Component) -> tuple[Floats, Floats]:
    """Return the lower and upper limits of an indexed Var; both are the value of a fixed entry."""
    pairs = [(entry.value,) * 2 if entry.fixed else entry.bounds for entry in variable.values()]
    lower, upper = np.array(pairs, dtype=float).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


class Row:
    """Any one row of a cell: ``row["x"]`` is its value of column x, as a Pyomo expression.

    Attributes
    ----------
    cell : str
        The name of the cell; empty if the sample has none.
    """

    def __init__(
        self, model: PyomoModel, sample: Sample, cell: str, index: RowIndex, data: Component = None
    ) -> None:
        self.cell, self.index = cell, index
        self._model, self._sample = model, sample
        self._data = model.data if data is None else data
        self._lookups: dict[str, Expression] = {"Intercept": 1} if sample.has_intercept else {}

    def __getitem__(self, column: str) -> Expression:
        if column not in self._lookups:
            self._lookups[column] = lookup(self._data, column, self.index)
        return self._lookups[column]

    @cached_property
    def member(self) -> "Row":
        """The row that a total's summand reads: this one or, for a unit, any of its members."""
        model, members = self._model, self._sample.members
        if members is None:
            return self
        return Row(model, members, "", MemberIndex(model.member_rows), model.member_data)

    def of_unit(self, variable: RowVar) -> Expression:
        """Return the entry of a variable over ``units`` that belongs to this row."""
        return lookup(variable, self[_CLUSTER] if self._sample.clustered else self.index)

    def entry(self, name: str, position: Expression = None) -> Expression:
        """Return the entry of an equilibrium at a position, or else the row's own."""
        variable, key = self._model.component(name), self.index if position is None else position
        return lookup(variable, key) if is_expression(key) else variable[key]

    def weighted(self, expression: Expression) -> Expression:
        """Multiply by the row's sampling weight, if there are any."""
        return expression if self._sample.weights is None else self[_SAMPLE_WEIGHT] * expression

    def sum(self, summand: Expression) -> Expression:
        """Sum an expression of this row over its cell."""
        return row_sum(summand, self.index)


def _data(sample: Sample) -> dict[str, Floats | Ints]:
    design = {_CLUSTER: sample.clusters, _SAMPLE_WEIGHT: sample.weights}
    return {
        **sample.columns,
        **sample.groups_of_units,
        **{name: each for name, each in design.items() if each is not None},
    }


def replace_data(model: PyomoModel, sample: Sample) -> None:
    """Put another sample of the same `shape` into a model."""
    model.data.arrays.columns = _data(sample)


class RowModel:
    """A new Pyomo model with ``theta``, ``rows``, ``data`` and perhaps ``clusters``.

    Attributes
    ----------
    model : pyomo.ConcreteModel
    theta : Parameters
    cells : list of Row
        One for each cell of the sample.
    units : pyomo.RangeSet
        The clusters, or else the rows.
    """

    def __init__(self, sample: Sample, parameters: Iterable[str], title: str = "rows") -> None:
        self.model = model = parameter_model(parameters, title, RowSumModel)
        self.theta = Parameters(model.theta.items())
        self._sample, self._count = sample, len(sample)
        model.rows = self.units = pyo.RangeSet(0, len(sample) - 1)
        if sample.clusters is not None:
            model.clusters = self.units = pyo.RangeSet(0, len(sample.units) - 1)
        columns = _data(sample)
        model.columns = pyo.Set(initialize=list(columns), dimen=1)
        model.data = DataTable(model.columns, model.rows, columns)
        if sample.members is not None:
            model.member_rows = pyo.RangeSet(0, len(sample.members) - 1)
            model.member_data = DataTable(model.columns, model.member_rows, sample.members.columns)
        self.cells = [] if sample.cells else [Row(model, sample, "", RowIndex(model.rows))]
        for cell, positions in sample.cells.items():
            name = "rows_" + re.sub(r"\W+", "_", cell)
            while hasattr(model, name):
                name += "_"
            subset = RowSubset(positions)
            model.add_component(name, subset)
            self.cells.append(Row(model, sample, cell, RowIndex(subset)))

    def hold(self, given: Mapping[str, float]) -> None:
        """Add earlier estimates to `theta` as fixed variables, so that they have derivatives."""
        if given:
            variables = pyo.Var(list(given), initialize=dict(given))
            self.model.add_component(_GIVEN, variables)
            variables.fix()
            self.theta.update(variables.items())

    def total(self, summand: Callable[[Row], Expression]) -> Expression:
        """Sum a function of a row over all rows."""
        return sum(row.sum(summand(row)) for row in self.cells)

    def totals(self, summands: Callable[[Row], Mapping[str, Expression]]) -> dict[str, Expression]:
        """Sum named functions of a row. A cell may leave out those that are zero on it."""
        sums: dict[str, Expression] = {}
        for row in self.cells:
            for name, summand in summands(row).items():
                sums[name] = sums.get(name, 0) + row.sum(summand)
        return sums

    def within_units(self, summand: Callable[[Row], Expression]) -> dict[Row, Expression]:
        """Return for a row of each cell the sum of a function over all the rows of its unit."""
        if not self._sample.clustered:
            return {row: summand(row) for row in self.cells}
        indices = [PeerIndex(set_of(row.index)) for row in self.cells]
        peers = [
            Row(self.model, self._sample, r.cell, j)
            for r, j in zip(self.cells, indices, strict=True)
        ]
        terms = [(summand(peer), j, peer[_CLUSTER]) for peer, j in zip(peers, indices, strict=True)]
        return {row: sum(group_sum(*term, row[_CLUSTER]) for term in terms) for row in self.cells}

    def unit_total(
        self, variable: RowVar, summand: Callable[[Expression], Expression]
    ) -> Expression:
        """Sum a function of a variable's entry over all units."""
        index = RowIndex(self.units)
        return row_sum(summand(lookup(variable, index)), index)

    def compile(
        self,
        functions: Callable[[Row], Mapping[str, Expression]],
        names: Sequence[str],
        variables: Sequence[Component] | None = None,
    ) -> RowFunctions:
        """Compile named functions of a row and of `variables`, by default theta."""
        require_size(self._count, len(names), "moments", "Use fewer moments or fewer rows.")
        numbers = {name: number for number, name in enumerate(names)}
        cells = [
            (row.index, {numbers[name]: value for name, value in functions(row).items()})
            for row in self.cells
        ]
        return RowFunctions(cells, variables or [self.model.theta], (self._count, len(names)))
