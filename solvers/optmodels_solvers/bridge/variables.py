"""The numbering of a model's variables, and the traffic between Pyomo and one flat vector."""

from dataclasses import dataclass

import numpy as np

from optmodels_solvers.arrays import Component, Flags, Floats, Ints
from optmodels_solvers.templates import RowVar


@dataclass(frozen=True)
class VariableState:
    """Values, bounds and flags, by variable number."""

    values: Floats
    lower: Floats
    upper: Floats
    fixed: Flags
    discrete: Flags


class Variables:
    """Gives each variable a number on first sight, and keeps it for good."""

    def __init__(self) -> None:
        self.size = 0
        self._first: dict[int, int] = {}
        self._scalars: list[tuple[int, Component]] = []
        self._by_row: list[tuple[int, RowVar]] = []

    def reserve(self, count: int = 1) -> int:
        """Set aside `count` numbers and return the first."""
        self.size += count
        return self.size - count

    def first_row(self, variable: RowVar) -> int:
        """Return the number of row 0; the other rows follow it."""
        if id(variable) not in self._first:
            self._first[id(variable)] = first = self.reserve(len(variable))
            self._by_row.append((first, variable))
        return self._first[id(variable)]

    def number(self, variable: Component) -> int:
        """Return the number of one scalar variable."""
        if id(variable) in self._first:
            return self._first[id(variable)]
        parent = variable.parent_component()
        if isinstance(parent, RowVar):
            return self.first_row(parent) + int(variable.index())
        self._first[id(variable)] = number = self.reserve()
        self._scalars.append((number, variable))
        return number

    def numbers(self, variables: Component) -> Ints:
        """Return the numbers of an indexed Var, or of a list of scalar ones."""
        if isinstance(variables, RowVar):
            return self.first_row(variables) + np.arange(len(variables))
        entries = variables if isinstance(variables, list) else variables.values()
        return np.array([self.number(entry) for entry in entries], dtype=np.intp)

    def by_row(self) -> Flags:
        """Mark the entries of the variables that range over rows."""
        marks = np.zeros(self.size, dtype=bool)
        for first, variable in self._by_row:
            marks[first : first + len(variable)] = True
        return marks

    def read(self) -> VariableState:
        """Collect the variables' present state. One without a value starts at zero."""
        state = VariableState(
            np.zeros(self.size),
            np.full(self.size, -np.inf),
            np.full(self.size, np.inf),
            np.zeros(self.size, dtype=bool),
            np.zeros(self.size, dtype=bool),
        )
        entries = list(self._scalars)
        for first, variable in self._by_row:
            rows = slice(first, first + len(variable))
            state.values[rows] = variable.array
            if variable.floor is not None:
                state.lower[rows] = variable.floor
            entries += [(first + row, entry) for row, entry in variable.touched().items()]
        for number, entry in entries:
            lower, upper = entry.bounds
            state.values[number] = entry.value or 0.0
            state.lower[number] = -np.inf if lower is None else lower
            state.upper[number] = np.inf if upper is None else upper
            state.fixed[number] = entry.fixed
            state.discrete[number] = not entry.is_continuous()
        return state

    def write(self, values: Floats) -> None:
        """Put values into the Pyomo variables that are not fixed."""
        for first, variable in self._by_row:
            variable.write(values[first : first + len(variable)])
        for number, entry in self._scalars:
            if not entry.fixed:
                entry.set_value(float(values[number]), skip_validation=True)

    def name(self, number: int) -> str:
        """Return the Pyomo name of a variable."""
        for first, variable in self._by_row:
            if first <= number < first + len(variable):
                return f"{variable.name}[{number - first}]"
        return next((entry.name for at, entry in self._scalars if at == number), "a row sum")
