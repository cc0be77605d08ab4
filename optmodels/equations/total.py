"""Functions of a row as functions of the parameters alone, with any equilibrium following them."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from optmodels.equations.equilibrium import Entries, SolvedEntries
from optmodels.equations.recycling import recycled
from optmodels.equations.rows import Parameters, Row, RowModel, replace_data
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats
from optmodels_solvers.bridge.row_functions import RowFunctions
from optmodels_solvers.templates import alike


class TotalFunctions:
    """`RowFunctions` of theta and an equilibrium's entries, with total derivatives in theta.

    With an `origin` and a `basis`, they are functions of t, where ``theta = origin + basis t``.

    For ``f(theta, x(theta))``, with k parameters and p entries, the chain rule gives

        Z        = [basis; dx/dtheta basis]                             (k + p, k)
        gradient = f_z Z                                                z = (theta, x)
        Hessian  = Z' f_zz Z + basis' (sum_j f_xj d2x_j/dtheta2) basis

    The last sum is the entries' ``hessian_term``.
    """

    def __init__(
        self,
        partial: RowFunctions,
        equilibrium: Entries,
        origin: Floats | None = None,
        basis: Floats | None = None,
    ) -> None:
        self._partial, self._equilibrium = partial, equilibrium
        self._origin, self._basis = origin, basis
        self.array_work = partial.array_work

    def _at(self, t: Floats) -> tuple[Floats, SolvedEntries, Floats]:
        """Return all the variables, their equilibrium, and the derivative of theta in t."""
        theta, basis = t, np.eye(len(t))
        if self._origin is not None and self._basis is not None:
            basis = np.pad(self._basis, ((0, 0), (0, len(t) - self._basis.shape[1])))
            theta = self._origin + basis @ t
        found = self._equilibrium.at(theta)
        return np.append(theta, found.x), found, basis

    def values(self, theta: Floats) -> tuple[Floats, Floats]:
        point, found, _ = self._at(theta)
        values, sizes = self._partial.values(point)
        return (values if found.regular else values * np.nan), sizes

    def jacobian(self, theta: Floats, weights: Floats | None = None) -> Floats:
        point, found, basis = self._at(theta)
        return self._partial.jacobian(point, weights) @ _total_derivative(found, basis)

    def combined(self, theta: Floats, combination: Floats) -> Floats:
        return self.values(theta)[0] @ combination

    def total(self, theta: Floats, weights: Floats) -> Floats:
        return weights @ self.values(theta)[0]

    def gradient(self, theta: Floats, combination: Floats, weights: Floats) -> Floats:
        point, found, basis = self._at(theta)
        return self._partial.gradient(point, combination, weights) @ _total_derivative(found, basis)

    def gradients(self, theta: Floats, combination: Floats) -> Floats:
        point, found, basis = self._at(theta)
        return self._partial.gradients(point, combination, _total_derivative(found, basis))

    @np.errstate(all="ignore")
    def hessian(self, theta: Floats, combination: Floats, weights: Floats | None = None) -> Floats:
        point, found, basis = self._at(theta)
        partial = self._partial.hessian(
            point, combination, weights, _total_derivative(found, basis)
        )
        slope = (combination @ self._partial.jacobian(point, weights))[len(theta) :]
        hessian: Floats = partial + basis.T @ found.hessian_term(slope) @ basis
        return hessian


Functions = RowFunctions | TotalFunctions
_OfRow = Callable[[Row, Parameters], Mapping[str, Expression]]


def _total_derivative(found: SolvedEntries, basis: Floats) -> Floats:
    """Return Z, the derivative of theta and the entries in t."""
    return np.vstack([basis, found.response @ basis])


class _Compiled:
    """Functions of a row, which serve another sample if they are the same expressions there."""

    def __init__(self, rows: RowModel, of_row: _OfRow, names: Sequence[str]) -> None:
        self._rows, self._stated = rows, {row: of_row(row, rows.theta) for row in rows.cells}
        self.functions = rows.compile(self._stated.__getitem__, names)

    def move_to(self, sample: Sample, of_row: _OfRow) -> bool:
        if self.functions.reads_arrays:  # whose positions and groups are compiled in
            return False
        for row, stated in self._stated.items():
            again = of_row(row, self._rows.theta)
            if list(again) != list(stated) or not alike([*again.values()], [*stated.values()]):
                return False
        replace_data(self._rows.model, sample)
        self.functions.reread()
        return True


def compile_sample(
    sample: Sample,
    parameters: Sequence[str],
    of_row: _OfRow,
    names: Sequence[str],
    equilibrium: Entries | None,
) -> Functions:
    """Compile named functions of a row, unless the last draw of a bootstrap has done so."""
    if equilibrium is not None:
        return compile_rows(RowModel(sample, parameters), of_row, names, equilibrium)

    def key() -> Hashable | None:
        shape = sample.shape
        return shape and (shape, tuple(parameters), tuple(names))

    return recycled(
        sample,
        key,
        lambda: _Compiled(RowModel(sample, parameters), of_row, names),
        lambda compiled: compiled.move_to(sample, of_row),
    ).functions


def compile_rows(
    rows: RowModel,
    functions: _OfRow,
    names: Sequence[str],
    equilibrium: Entries | None,
    origin: Floats | None = None,
    basis: Floats | None = None,
) -> Functions:
    """Compile named functions of a row, in theta or in t with ``theta = origin + basis t``."""
    theta = rows.theta
    if equilibrium is not None:
        variables = equilibrium.declare(rows.model)
        partial = rows.compile(lambda row: functions(row, theta), names, variables)
        return TotalFunctions(partial, equilibrium, origin, basis)
    if origin is not None and basis is not None:
        mixes = (zip(line, theta.values(), strict=False) for line in basis.tolist())
        steps = [sum(share * t for share, t in mix if share) for mix in mixes]
        sums = [start + step for start, step in zip(origin.tolist(), steps, strict=True)]
        theta = Parameters(zip(theta, sums, strict=True))
    return rows.compile(lambda row: functions(row, theta), names)
