"""Equations that are stated and compiled once, and then stand as constraints in many models.

An equilibrium can have a million nodes, and each step, test and bootstrap draw states it again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.expr.numeric_expr import NumericExpression

from optmodels_solvers import templates
from optmodels_solvers.array_nodes import AtRow, array_node
from optmodels_solvers.arrays import Component, Expression, Floats, Ints
from optmodels_solvers.bridge.kernels import RowKernels, is_shared
from optmodels_solvers.bridge.row_sums import RowSums
from optmodels_solvers.sparsity import Entries

_SHOWN = 3


class SharedEquations:
    """Expressions in some `variables`, of a model of their own, that never change.

    Attributes
    ----------
    ordinary : sequence of expressions
    by_row : sequence of (expression, RowIndex)
        Each is one equation for every row. These follow the ordinary ones, one after the other.
    function : VectorFunction
        Of the variables in their order, followed by any that it has lifted.
    """

    def __init__(
        self,
        variables: Sequence[Component],
        ordinary: Sequence[Expression],
        by_row: Sequence[tuple[Expression, templates.RowIndex]],
        compile: Callable[[SharedEquations], Any],
    ) -> None:
        self.variables, self.ordinary, self.by_row = variables, ordinary, by_row
        self.count = len(ordinary) + sum(len(templates.set_of(index)) for _, index in by_row)
        self.function = compile(self)

    def __deepcopy__(self, memo: dict[int, object]) -> SharedEquations:
        return self


class Placement:
    """Shared `equations` in a model's own `variables`, which match theirs one to one."""

    def __init__(self, equations: SharedEquations, variables: Sequence[Component]) -> None:
        self.equations, self.variables = equations, variables
        self._memos: dict[int | None, dict[int, Expression]] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_memos": {}}

    def bodies(self) -> list[Expression]:
        """Return what each equation sets to zero."""
        return [PlacedEquation(self, number) for number in range(self.equations.count)]

    def place(self, number: int) -> tuple[int, int | None]:
        """Return which ordinary equation a number is, or which one by row and at which row."""
        shared = self.equations
        if number < len(shared.ordinary):
            return number, None
        rows = (shared.count - len(shared.ordinary)) // len(shared.by_row)
        return divmod(number - len(shared.ordinary), rows)

    def restated(self, number: int, *, keep_index: bool = False) -> Expression:
        """Return one equation as an ordinary expression, or as that of any row, `AtRow`."""
        shared, (which, row) = self.equations, self.place(number)
        expression = shared.ordinary[which] if row is None else shared.by_row[which][0]
        # An equation with arrays reads other rows too, so it always keeps its index.
        if row is not None and (keep_index or shared.function.reads_arrays):
            stated, index = self._in_own_variables(expression, None), shared.by_row[which][1]
            return array_node(AtRow(((), ()), (), row), stated, index)
        return self._in_own_variables(expression, row)

    def _in_own_variables(self, expression: Expression, row: int | None) -> Expression:
        own = dict(zip(map(id, self.equations.variables), self.variables, strict=True))
        memo = self._memos.setdefault(row, {})

        def replace(node: Expression) -> Expression | None:
            if templates.is_index(node):
                return node if row is None else row
            if templates.is_lookup(node):
                source = own.get(id(node.args[0]), node.args[0])
                keys = tuple(templates.rebuild(key, replace, memo) for key in node.args[1:])
                if any(map(templates.is_expression, keys)):
                    return templates.lookup(source, *keys)
                return source[keys]
            if node.is_variable_type():
                return own[id(node.parent_component())][node.index()]
            return None

        return templates.rebuild(expression, replace, memo)


class PlacedEquation(NumericExpression):  # type: ignore[misc]
    """One equation of a `Placement`. It acts as a named expression, written out when asked."""

    __slots__ = ("number", "placement")

    def __init__(self, placement: Placement, number: int) -> None:
        self.placement, self.number = placement, number

    @property
    def expr(self) -> Expression:
        return self.placement.restated(self.number)

    @property
    def args(self) -> tuple[Expression]:
        return (self.expr,)

    def arg(self, at: int) -> Expression:
        return self.expr

    def nargs(self) -> int:
        return 1

    def create_node_with_local_data(
        self, args: Sequence[Expression], classtype: type | None = None
    ) -> Expression:
        return args[0]

    def _apply_operation(self, result: Sequence[Expression]) -> Expression:
        return pyo.value(result[0])

    def _compute_polynomial_degree(self, result: Sequence[int | None]) -> int | None:
        return result[0]

    def _to_string(self, values: Sequence[str], *_: object) -> str:
        return values[0]


class Abridged(IndexedConstraint):  # type: ignore[misc]
    """Constraints that differ only in an element or a row, so that the first few show them all."""

    def _pprint(self) -> tuple[object, ...]:
        headers, _, fields, describe = super()._pprint()
        shown = list(islice(self.items(), _SHOWN))
        return [*headers, ("Shown", f"first {len(shown)}")], shown, fields, describe


class RowEquation:
    """One function for each row, numbered from `first`, with the same methods as `RowSums`."""

    def __init__(self, rows: RowKernels, first: int) -> None:
        self._rows, self._sums = rows, RowSums(rows)
        self._outputs = first + np.arange(rows.count)
        (self._kernel,) = rows.kernels
        self._atoms = [rows.atoms[node] for node in self._kernel.pattern.first]
        self.jacobian_entries: list[Entries] = []
        for atom in self._atoms:
            numbers = atom.variables[:, None] if is_shared(atom) else np.atleast_2d(atom.variables)
            outputs, numbers = np.broadcast_arrays(self._outputs, numbers)
            self.jacobian_entries.append((outputs, numbers))
        self.hessian_entries = self._sums.hessian_entries

    def variables(self) -> list[Ints]:
        return self._sums.variables()

    def add_values(self, x: Floats, total: Floats) -> None:
        for rows in self._rows.chunks:
            ((_, local),) = self._rows.derivatives(x, rows, 0)
            total[self._outputs[rows]] += self._kernel.factors[0, rows] * local.value

    def jacobian(self, x: Floats) -> list[Floats]:
        blocks = [np.zeros(outputs.shape) for outputs, _ in self.jacobian_entries]
        for rows in self._rows.chunks:
            ((kernel, local),) = self._rows.derivatives(x, rows, 1)
            for node, atom, block in zip(kernel.pattern.first, self._atoms, blocks, strict=True):
                slope = kernel.factors[0, rows] * local.first.get(node, 0.0)
                block[:, rows] = slope if atom.design is None else slope * atom.design[:, rows]
        return list(blocks)

    def hessian(self, x: Floats, multipliers: Floats) -> list[Floats]:
        return self._sums.hessian(x, np.ones(1), multipliers[self._outputs])


class Renumbered:
    """A vector function as a part of another, with the same methods as `RowSums`."""

    def __init__(self, function: Any, outputs: Ints, numbers: Ints) -> None:
        self._function, self._outputs, self._numbers = function, outputs, numbers
        functions, variables = function.jacobian_entries
        self.jacobian_entries: list[Entries] = [(outputs[functions], numbers[variables])]

    @property
    def hessian_entries(self) -> list[Entries]:
        rows, columns = self._function.hessian_entries()
        return [(self._numbers[rows], self._numbers[columns])]

    def variables(self) -> list[Ints]:
        return [self._numbers[self._function.used()]]

    def add_values(self, x: Floats, total: Floats) -> None:
        total[self._outputs] += self._function.values(x[self._numbers])

    def jacobian(self, x: Floats) -> list[Floats]:
        return [self._function.jacobian(x[self._numbers])]

    def hessian(self, x: Floats, multipliers: Floats) -> list[Floats]:
        return [self._function.hessian(x[self._numbers], multipliers[self._outputs])]
