"""Entries x that equations ``h(x, theta) = 0`` tie to the parameters.

A program holds x as variables and h as constraints. Starts, units and covariances need x and its
derivative at a given theta, which Newton's method supplies here. The program is the MPEC of Su and
Judd (2012).
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
import pyomo.core as pyo
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from optmodels.base.errors import ConvergenceError, IdentificationError, SpecificationError, listing
from optmodels.equations.rows import (
    Parameters,
    Row,
    RowModel,
    given_variables,
    read_values,
    write_values,
)
from optmodels.numerics.linalg import lengths
from optmodels.numerics.roots import NewtonEnd, find_root
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Component, Expression, Floats, PyomoModel, largest
from optmodels_solvers.bridge.compiler import Compiler, VectorFunction
from optmodels_solvers.bridge.shared_equations import Abridged, Placement, SharedEquations
from optmodels_solvers.templates import RowIndex, RowVar

_REMEMBERED = 32  # solutions of programs, to which a later call at the same theta returns
_SAME = 1e-3  # the distance, against their size, within which entries are the same equilibrium
_LEAST_UNIT = 1e-3  # of an entry that hardly moves with theta, against the usual one in its block

Labelled = pd.Series | pd.DataFrame  # a block of entries, which stand row by row in its variable


def declare_entries(model: PyomoModel, entries: Mapping[str, Labelled]) -> list[Component]:
    """Add a Var for each block of entries, which counts them from zero."""
    for name, start in entries.items():
        variable = RowVar(pyo.RangeSet(0, start.size - 1))
        model.add_component(name, variable)
        variable.write(start.to_numpy(float).ravel())
    return [model.component(name) for name in entries]


class SolvedEntries(Protocol):
    """The entries `x` at one theta, and their derivative in it. They are NaN unless `regular`."""

    x: Floats

    @property
    def regular(self) -> bool: ...

    @property
    def response(self) -> Floats:
        """``dx/dtheta``, of shape (p, k) for p entries and k parameters."""

    def hessian_term(self, slope: Floats) -> Floats:
        """Return ``sum_j slope[j] d2x_j/dtheta2``, of shape (k, k).

        With ``slope = df/dx``, it is the part of the Hessian of ``f(theta, x(theta))`` that is due
        to the curvature of x.
        """


class Entries(ABC):
    """Variables of a program that follow from theta, with their starting values by label."""

    noun: str  # in a fit's route
    entries: Mapping[str, Labelled]
    start: Floats

    def declare(self, model: PyomoModel) -> list[Component]:
        """Add the entries to a model, and return all the variables that the equations read."""
        return [model.theta, *declare_entries(model, self.entries)]

    def read(self, model: PyomoModel) -> Floats:
        return np.concatenate([read_values(model.component(name)) for name in self.entries])

    def state(self, model: PyomoModel) -> None:
        """Add the entries to a program."""
        self.declare(model)

    def follow(self, model: PyomoModel) -> SolvedEntries:
        """Return the entries nearest a model's, and go on from those."""
        return self.at(read_values(model.theta), self.read(model))

    def labelled(self, x: Floats) -> dict[str, Labelled]:
        """Return those that a result shows."""
        return {}

    def units(self, model: PyomoModel, root: Floats | None) -> list[tuple[Component, Floats]]:
        """Return their units, unless the formulation's scaling has them."""
        return []

    @abstractmethod
    def at(self, theta: Floats, guess: Floats | None = None) -> SolvedEntries: ...

    @abstractmethod
    def forget(self) -> None: ...

    @abstractmethod
    def require_solved(self, theta: Floats, where: str, guess: Floats | None = None) -> None: ...

    @abstractmethod
    def initialise(self, model: PyomoModel) -> None: ...

    @abstractmethod
    def accept(self, model: PyomoModel) -> None: ...


class EquilibriumSystem(Entries):
    """The equations, compiled, and the equilibria that have been found.

    A row's expressions read an entry by ``row.entry(name)``. Give the system to a `Density` or to
    `Conditions`, and return it as the specification's ``equilibrium``.

    Parameters
    ----------
    model : pyomo.ConcreteModel
        With ``theta`` and the entries, in which the equations are stated.
    entries : mapping of str to pandas.Series
        The starting values, by label.
    ordinary : mapping of str to expression
    by_row : mapping of str to (expression, RowIndex)
    """

    noun = "equilibrium"

    def __init__(
        self,
        model: PyomoModel,
        entries: Mapping[str, Labelled],
        ordinary: Mapping[str, Expression],
        by_row: Mapping[str, tuple[Expression, RowIndex]],
    ) -> None:
        self.entries, self._model = entries, model
        self.start: Floats = np.concatenate(
            [each.to_numpy(float).ravel() for each in entries.values()]
        )
        self._names = list(ordinary), list(by_row)
        variables = [model.theta, *map(model.component, entries)]
        self._shared = SharedEquations(
            variables, list(ordinary.values()), list(by_row.values()), Compiler().share
        )
        self._k = len(model.theta)
        self._given: Floats = np.empty(0)
        self._solved: OrderedDict[bytes, Floats] = OrderedDict()
        self._latest: SolvedEquilibrium | None = None
        self._near: SolvedEquilibrium | None = None
        self._require_square()

    @classmethod
    def one_per_row(
        cls,
        sample: Sample,
        parameters: Sequence[str],
        start: Mapping[str, Floats],
        of_row: Callable[[Row, Parameters], Mapping[str, Expression]],
    ) -> EquilibriumSystem:
        """Return an equilibrium in each row of a sample that has no cells.

        Each block of entries has one for each row. `of_row` returns as many named expressions as
        there are blocks.
        """
        entries = {name: pd.Series(values, sample.index) for name, values in start.items()}
        return cls.on_rows(sample, parameters, entries, of_row)

    @classmethod
    def on_rows(
        cls,
        sample: Sample,
        parameters: Sequence[str],
        entries: Mapping[str, Labelled],
        of_row: Callable[[Row, Parameters], Mapping[str, Expression]],
    ) -> EquilibriumSystem:
        """Return the system whose equations `of_row` states once, for a row of a sample."""
        rows = RowModel(sample, parameters, "equilibrium")
        declare_entries(rows.model, entries)
        (row,) = rows.cells
        gaps = {name: (gap, row.index) for name, gap in of_row(row, rows.theta).items()}
        return cls(rows.model, entries, {}, gaps)

    def holding(self, given: Mapping[str, float]) -> EquilibriumSystem:
        """Return the system in which the last parameters are constants, at these values."""
        held = copy.copy(self)
        held.forget()
        vars(held).update(_given=np.array([*given.values()], float), _solved=OrderedDict())
        return held

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": None, "_near": None}  # a factorisation does not pickle

    def _label(self, position: int) -> str:
        for name, start in self.entries.items():
            if position < start.size:
                key = np.unravel_index(position, start.shape)
                label = ",".join(
                    str(axis[int(at)]) for axis, at in zip(start.axes, key, strict=True)
                )
                return f"{name}[{label}]"
            position -= start.size
        return "a sum in the equations"

    def _require_square(self) -> None:
        count, size = self._shared.count, len(self.start)
        if count != size:
            sizes = ", ".join(f"{start.size} in {name!r}" for name, start in self.entries.items())
            raise SpecificationError(
                f"There must be one equation for each entry, but there are {count} for {size} "
                f"({sizes})."
            )
        functions, variables = self._shared.function.jacobian_entries
        own, size = variables >= self._k, self._shared.function.size
        pairs = functions[own], variables[own] - self._k
        pattern = sparse.csr_matrix((np.ones(own.sum()), pairs), (size, size))
        free = np.flatnonzero(maximum_bipartite_matching(pattern, "row") < 0)
        if free.size:
            raise IdentificationError(
                f"The equations leave {listing(map(self._label, free.tolist()))} free: too few of "
                "them hold it. Each entry needs an equation of its own."
            )

    def parameters_read(self) -> set[int]:
        """Return the positions of the parameters in which some equation has a derivative."""
        _, variables = self._shared.function.jacobian_entries
        return set(variables[variables < self._k].tolist())

    def state(self, model: PyomoModel) -> None:
        """Add the entries to a program, and the constraints ``equilibrium[name]``."""
        theta, *entries = self.declare(model)
        if len(self._given):
            theta = {**dict(theta.items()), **given_variables(model)}
        bodies = Placement(self._shared, [theta, *entries]).bodies()
        ordinary, by_row = self._names
        rows = range((len(bodies) - len(ordinary)) // max(len(by_row), 1))
        names = [*ordinary, *((name, row) for name in by_row for row in rows)]
        kind = Abridged if self._shared.function.reads_arrays else pyo.Constraint
        model.equilibrium = kind(pyo.Any)
        for name, body in zip(names, bodies, strict=True):
            model.equilibrium[name] = body, 0

    def _blocks(self, values: Floats) -> dict[str, Floats]:
        edges = np.cumsum([start.size for start in self.entries.values()])[:-1]
        return dict(zip(self.entries, np.split(values, edges), strict=True))

    def labelled(self, x: Floats) -> dict[str, Labelled]:
        """Return entries as the user gave them."""
        labelled: dict[str, Labelled] = {}
        for name, part in self._blocks(x).items():
            start = self.entries[name]
            if isinstance(start, pd.DataFrame):
                labelled[name] = pd.DataFrame(part.reshape(start.shape), start.index, start.columns)
            else:
                labelled[name] = pd.Series(part, start.index, name=name)
        return labelled

    def forget(self) -> None:
        """Begin a new fit from the starting values, so that no earlier one steers it."""
        self._latest = self._near = None

    def at(self, theta: Floats, guess: Floats | None = None) -> SolvedEquilibrium:
        """Return the equilibrium near `guess`; by default the one that the last leads to."""
        latest, near = self._latest, self._near
        known = latest is not None and np.array_equal(latest.theta, theta)
        if latest is not None and known and (guess is None or latest.is_near(guess)):
            return latest
        guesses = [self._solved.get(theta.tobytes()) if guess is None else guess]
        if near is not None:
            guesses.append(near.x + near.response @ (theta - near.theta))
        for each in (*guesses, self.start):
            if each is not None:
                found = SolvedEquilibrium(self._shared.function, theta, each, self._given)
                self._latest = found
                if found.root.regular:
                    self._near = found
                    break
        return found

    def require_solved(self, theta: Floats, where: str, guess: Floats | None = None) -> None:
        """Refuse parameters at which no single equilibrium is found, and say why."""
        root = self.at(theta, guess).root
        if root.explosive:
            raise ConvergenceError(
                f"{where}, the equations are an explosive recursion: each entry magnifies the "
                "errors of those before it. Choose starting values at which it is stable, and "
                "bounds= that keep it so."
            )
        if root.free is not None:
            raise IdentificationError(
                f"{where}, the equations do not determine {self._label(root.free)}: their "
                "Jacobian in the entries is singular. One may repeat others, or a level may need "
                "to be normalised."
            )
        if not root.regular:
            cause = "have no solution near" if np.isfinite(root.gaps).all() else "are not finite at"
            worst = int(np.argmax(np.nan_to_num(np.abs(root.gaps), nan=np.inf)))
            name = f" ({self._names[0][worst]!r} is worst)" if worst < len(self._names[0]) else ""
            raise ConvergenceError(
                f"{where}, the equations {cause} the entries' starting values{name}. Check them, "
                "or choose other starting values for the entries or the parameters."
            )

    def initialise(self, model: PyomoModel) -> None:
        """Put a model's entries at the equilibrium of its parameters, if one is found."""
        found = self.at(read_values(model.theta))
        if found.regular:
            for name, part in self._blocks(found.x).items():
                write_values(model.component(name), part)

    def accept(self, model: PyomoModel) -> None:
        """Remember a program's solution, which must be a regular equilibrium."""
        theta, x = read_values(model.theta), self.read(model)
        if not all(constraint.active for constraint in model.equilibrium.values()):
            raise SpecificationError("The equations of an equilibrium cannot be deactivated.")
        self.require_solved(theta, "At the solver's point", x)
        if not self.at(theta).is_near(x):
            raise ConvergenceError("The solver's entries are no equilibrium of its parameters.")
        self._solved[theta.tobytes()] = self.at(theta).x
        if len(self._solved) > _REMEMBERED:
            self._solved.popitem(last=False)

    def units(self, model: PyomoModel, root: Floats | None) -> list[tuple[Component, Floats]]:
        """Return units for the entries, given a root of the information on theta.

        A step of one standard error in theta then moves them by a length of about one in all, so
        that the certificate's curvature does not fade with their number. With ``R'R`` the
        information and ``D = dx/dtheta``, entry j of p has the unit
        ``sqrt(p D_j inv(R'R) D_j')``.
        """
        found, sizes = self.follow(model), np.zeros(len(self.start))
        if root is not None and found.regular and np.isfinite(root).all():
            steps = np.linalg.pinv(root / lengths(root)) / lengths(root)[:, None]
            sizes = np.linalg.norm(found.response @ steps, axis=1) * np.sqrt(len(sizes))
        units = []
        for name, part in self._blocks(sizes).items():
            variable = model.component(name)
            usual = part.mean() or max(largest(read_values(variable)), 1.0)
            units.append((variable, np.maximum(part, _LEAST_UNIT * usual)))
        return units


class SolvedEquilibrium:
    """The equilibrium that Newton's method reaches from a guess, with any `given` values held.

    Attributes
    ----------
    x : ndarray
        NaN unless `root` is regular.
    """

    def __init__(
        self, function: VectorFunction, theta: Floats, guess: Floats, given: Floats
    ) -> None:
        self.theta, self._function, self._size = theta.copy(), function, len(guess)
        self._inputs = np.append(theta, given)
        self.root: NewtonEnd = find_root(self._gaps, self._jacobian_in_entries, guess)
        self.x: Floats = self.root.x if self.root.regular else np.full(len(guess), np.nan)

    @property
    def regular(self) -> bool:
        return self.root.regular

    def _point(self, x: Floats) -> Floats:
        spare = np.zeros(len(self._function.lifted))
        return self._function.completed(np.concatenate([self._inputs, x, spare]))

    def _gaps(self, x: Floats) -> Floats:
        return self._function.values(self._point(x))

    def _jacobian(self, x: Floats) -> sparse.csc_array:
        point = self._point(x)
        entries = self._function.jacobian(point), self._function.jacobian_entries
        return sparse.csc_array(entries, (self._function.size, len(point)))

    def _jacobian_in_entries(self, x: Floats) -> sparse.csc_array:
        return self._jacobian(x)[:, len(self._inputs) :]

    def is_near(self, x: Floats) -> bool:
        """Tell whether some entries are these, up to a solver's tolerance."""
        return self.root.regular and largest(self.x - x) <= _SAME * max(largest(self.x), _SAME)

    @cached_property
    def _total_derivative(self) -> Floats:
        """The derivatives in theta of the inputs, of the entries and of the lifted sums."""
        count, inputs = len(self.theta), len(self._inputs)
        if not self.root.regular:
            return np.full((inputs + self._function.size, count), np.nan)
        in_theta = self._jacobian(self.x)[:, :count].toarray()
        return np.vstack([np.eye(inputs, count), -self.root.solve(in_theta)])

    @property
    def response(self) -> Floats:
        """``dx/dtheta = -inv(h_x) h_theta``, of shape (p, k): the implicit function theorem."""
        return self._total_derivative[len(self._inputs) :][: self._size]

    def moved(self, directions: Floats) -> Floats:
        """Return ``response @ directions`` at a regular root, without forming the response."""
        in_theta = self._jacobian(self.x)[:, : len(self.theta)]
        return -self.root.solve(in_theta @ directions)[: self._size]

    def hessian_term(self, slope: Floats) -> Floats:
        """Return ``sum_j slope[j] d2x_j/dtheta2``, of shape (k, k), without forming any d2x_j.

        Differentiating ``h(x(theta), theta) = 0`` twice gives it as ``Z' (sum_j y_j H_j) Z``, where

            y = -inv(h_x)' slope        (p,), the equations' multipliers
            Z = [I; dx/dtheta]          (k + p, k)
            H_j                         (k + p, k + p), the Hessian of h_j in (theta, x)

        A sum that the bridge has lifted into a variable counts as one more entry, with slope zero.
        """
        if not self.root.regular:
            return np.full((len(self.theta),) * 2, np.nan)
        function, derivative = self._function, self._total_derivative
        multipliers = -self.root.solve(np.pad(slope, (0, function.size - len(slope))), "T")
        values = function.hessian(self._point(self.x), multipliers)
        half = sparse.coo_array((values, function.hessian_entries()), (len(derivative),) * 2)
        reduced: Floats = derivative.T @ (half @ derivative)
        return reduced + reduced.T
