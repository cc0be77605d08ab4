"""Row expressions evaluated row by row: the moments and scores that sandwiches are made of."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from optmodels_solvers.arrays import Component, Expression, Floats, as_slice, crossing, joined
from optmodels_solvers.bridge.kernels import RowKernels, changes, is_shared, slots_of
from optmodels_solvers.bridge.lowering import Lowering
from optmodels_solvers.bridge.row_sums import RowSums
from optmodels_solvers.bridge.tensors.parts import ElementTerms, lifted_terms
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.recursion import deeply
from optmodels_solvers.sparsity import Entries, flat
from optmodels_solvers.templates import RowIndex


class RowFunctions:
    """Functions ``g[i, j](theta)`` of n rows, compiled by the same code as the solver's sums.

    Parameters
    ----------
    cells : sequence of (RowIndex, mapping)
        For each of some disjoint sets of rows, the expression of each function number ``j`` that
        is not zero there.
    variables : sequence of Var
        The k variables, one after the other.
    shape : tuple of int
        The numbers of rows and of functions, (n, m).

    Attributes
    ----------
    array_work : int
        The number of elements, in all rows, of the largest array that the rows compute.
    """

    @deeply
    def __init__(
        self,
        cells: Sequence[tuple[RowIndex, Mapping[int, Expression]]],
        variables: Sequence[Component],
        shape: tuple[int, int],
    ) -> None:
        self._lower = lower = Lowering()
        self._k = sum(len(lower.variables.numbers(each)) for each in variables)
        self._n, self._m = shape
        self._cells = []
        for index, expressions in cells:
            terms = [(output, lower(expression)) for output, expression in expressions.items()]
            positions = lower.members(index)
            kernels = RowKernels(lower.graph, terms, len(positions))
            self._cells.append((positions, kernels, RowSums(kernels)))
        lifted = lower.arrays.lifted
        self._size = self._k + sum(tensor.size for tensor in lifted.values())
        if lower.variables.size != self._size:
            raise SpecificationError("A row function may use only the data and the parameters.")
        self._lifted = ElementTerms(lifted_terms(lifted, list(lifted))) if lifted else None
        self.reads_arrays = bool(lower.arrays.tensors)
        self.array_work = sum(cell.elements.work for _, cell, _ in self._cells if cell.elements)

    def _point(self, theta: Floats) -> Floats:
        """Return the variables, followed by the values y of the arrays that were lifted."""
        if self._lifted is None:
            return theta
        point = np.pad(theta, (0, self._size - self._k))
        self._lifted.add_values(point.copy(), point)
        return point

    def _extended(self, point: Floats, basis: Floats | None) -> Floats | None:
        """Return ``[I; dy/dtheta] basis``, of shape (k + lifted, columns)."""
        if self._lifted is None:
            return basis
        basis = np.eye(self._k) if basis is None else basis
        slopes = joined(self._lifted.jacobian(point)), flat(self._lifted.jacobian_entries)
        extended: Floats = sparse.coo_array(slopes, (self._size, self._k)) @ basis
        extended[: self._k] = basis
        return extended

    def _in_theta(self, point: Floats, slopes: Floats) -> Floats:
        """Carry the derivatives in y, on the last axis, over to the variables."""
        if self._lifted is None:
            return slopes
        values = joined(self._lifted.jacobian(point)), flat(self._lifted.jacobian_entries)
        total: Floats = slopes[..., : self._k] + slopes @ sparse.csr_array(
            values, (self._size, self._k)
        )
        return total

    def reread(self) -> None:
        """Take in new columns of data."""
        self._lower.reread()
        for _, kernels, _ in self._cells:
            kernels.reread()

    @np.errstate(all="ignore")
    def values(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the (n, m) values, and a typical size for each function.

        The size is the root mean square of a function's data factor times that of its kernel. It
        stays positive where the function vanishes only because the two are never non-zero together.
        """
        theta = self._point(theta)
        values, squares = np.zeros((self._m, self._n)), np.zeros(self._m)
        for positions, cell, _ in self._cells:
            for rows, sizes in zip(cell.chunks, cell.squares, strict=True):
                place = rows if cell.count == self._n else positions[rows]
                for size, (kernel, local) in zip(
                    sizes, cell.derivatives(theta, rows, 0), strict=True
                ):
                    factors, outputs = kernel.factors[:, rows], as_slice(kernel.outputs)
                    if isinstance(outputs, slice) and isinstance(place, slice):
                        np.multiply(factors, local.value, out=values[outputs, place])
                    else:
                        values[crossing(outputs, place)] = factors * local.value
                    spread = np.vdot(local.value, local.value) / np.size(local.value)
                    squares[outputs] += size * spread
        return values.T, np.sqrt(squares / self._n)

    @np.errstate(all="ignore")
    def jacobian(self, theta: Floats, weights: Floats | None = None) -> Floats:
        """Return the (m, k) derivative of the sum over rows, each row times its weight."""
        point = self._point(theta)
        return self._in_theta(point, self._jacobian(point, weights))

    def _jacobian(self, point: Floats, weights: Floats | None) -> Floats:
        total = np.zeros((self._m, self._size))
        for positions, _, sums in self._cells:
            blocks = sums.jacobian(point, None if weights is None else weights[positions])
            for entries, block in zip(sums.jacobian_entries, blocks, strict=True):
                np.add.at(total, entries, block)
        return total

    @np.errstate(all="ignore")
    def hessian(
        self,
        theta: Floats,
        combination: Floats,
        weights: Floats | None = None,
        basis: Floats | None = None,
    ) -> Floats:
        """Return the (k, k) Hessian H of the weighted sum over rows of ``g[i] @ combination``.

        With a `basis` B it is ``B' H B``, and H is never formed.
        """
        point, parts = self._point(theta), list[tuple[Entries, Floats]]()
        for positions, _, sums in self._cells:
            own = None if weights is None else weights[positions]
            parts += zip(sums.hessian_entries, sums.hessian(point, combination, own), strict=True)
        if self._lifted is not None:
            slope = combination @ self._jacobian(point, weights)
            parts += zip(
                self._lifted.hessian_entries, self._lifted.hessian(point, slope), strict=True
            )
        basis = self._extended(point, basis)
        half = np.zeros((self._k if basis is None else basis.shape[1],) * 2)
        for (rows, columns), block in parts:
            if basis is None:
                np.add.at(half, (rows, columns), block)
            else:
                entries = block.ravel(), (rows.ravel(), columns.ravel())
                half += basis.T @ (sparse.coo_array(entries, (self._size,) * 2) @ basis)
        return half + half.T

    @np.errstate(all="ignore")
    def combined(self, theta: Floats, combination: Floats) -> Floats:
        """Return ``values @ combination``, without making the values."""
        theta, total = self._point(theta), np.zeros(self._n)
        for positions, cell, _ in self._cells:
            for rows in cell.chunks:
                for kernel, local in cell.derivatives(theta, rows, 1):  # kept, for `gradient`
                    factor = combination[kernel.outputs] @ kernel.factors[:, rows]
                    total[rows if cell.count == self._n else positions[rows]] += (
                        factor * local.value
                    )
        return total

    @np.errstate(all="ignore")
    def total(self, theta: Floats, weights: Floats) -> Floats:
        """Return ``weights @ values``, likewise."""
        theta, total = self._point(theta), np.zeros(self._m)
        for positions, cell, sums in self._cells:
            sums.add_values(theta, total, weights if cell.count == self._n else weights[positions])
        return total

    @np.errstate(all="ignore")
    def gradient(self, theta: Floats, combination: Floats, weights: Floats) -> Floats:
        """Return ``combination @ jacobian(theta, weights)``, for far less work."""
        theta, total = self._point(theta), np.zeros(self._size)
        for positions, cell, _ in self._cells:
            for rows in cell.chunks:
                own = weights[rows if cell.count == self._n else positions[rows]]
                for kernel, local in cell.derivatives(theta, rows, 1):
                    factor = own * (combination[kernel.outputs] @ kernel.factors[:, rows])
                    for node, slope in local.first.items():
                        atom = cell.atoms[node]
                        numbers, design = slots_of(atom, rows)
                        if is_shared(atom):
                            total[atom.variables] += design @ (factor * slope)
                        else:
                            np.add.at(total, numbers, design * (factor * slope))
        return self._in_theta(theta, total)

    @np.errstate(all="ignore")
    def gradients(self, theta: Floats, combination: Floats, basis: Floats | None = None) -> Floats:
        """Return the (n, k) gradients of ``g[i] @ combination``, perhaps times a `basis`."""
        theta = self._point(theta)
        basis = self._extended(theta, basis)
        total = np.zeros((self._k if basis is None else basis.shape[1], self._n))
        for positions, cell, _ in self._cells:
            for rows in cell.chunks:
                place = rows if cell.count == self._n else positions[rows]
                for kernel, local in cell.derivatives(theta, rows, 1):
                    factor = combination[kernel.outputs] @ kernel.factors[:, rows]
                    for node, slope in local.first.items():
                        atom, weight = cell.atoms[node], factor * slope
                        numbers, design = slots_of(atom, rows)
                        if basis is not None:
                            total[:, place] += changes(atom, basis, rows) * weight
                        elif is_shared(atom):
                            total[crossing(as_slice(atom.variables), place)] += design * weight
                        else:
                            np.add.at(total, (numbers, positions[rows]), design * weight)
        return total.T
