"""Row expressions evaluated row by row: the moments and scores that sandwiches are made of."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from optmodels_solvers.arrays import Component, Expression, Floats, as_slice, crossing
from optmodels_solvers.bridge.kernels import RowKernels
from optmodels_solvers.bridge.lowering import Lowering
from optmodels_solvers.bridge.row_sums import RowSums
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.recursion import deeply
from optmodels_solvers.sparsity import Entries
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
        if lower.variables.size != self._k:
            raise SpecificationError("A row function may use only the data and the parameters.")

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
        total = np.zeros((self._m, self._k))
        for positions, _, sums in self._cells:
            blocks = sums.jacobian(theta, None if weights is None else weights[positions])
            for entries, block in zip(sums.jacobian_entries, blocks, strict=True):
                np.add.at(total, entries, block)
        return total

    @np.errstate(all="ignore")
    def hessian(self, theta: Floats, combination: Floats, weights: Floats | None = None) -> Floats:
        """Return the (k, k) Hessian of the weighted sum over rows of ``g[i] @ combination``."""
        half = np.zeros((self._k, self._k))
        for entries, block in self.half_hessian(theta, combination, weights):
            np.add.at(half, entries, block)
        return half + half.T

    def half_hessian(
        self, theta: Floats, combination: Floats, weights: Floats | None
    ) -> Iterator[tuple[Entries, Floats]]:
        """Yield the entries of P, whose repeats add up, where ``P + P'`` is that Hessian."""
        for positions, _, sums in self._cells:
            own = None if weights is None else weights[positions]
            yield from zip(sums.hessian_entries, sums.hessian(theta, combination, own), strict=True)

    @np.errstate(all="ignore")
    def combined(self, theta: Floats, combination: Floats) -> Floats:
        """Return ``values @ combination``, without making the values."""
        total = np.zeros(self._n)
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
        total = np.zeros(self._m)
        for positions, cell, sums in self._cells:
            sums.add_values(theta, total, weights if cell.count == self._n else weights[positions])
        return total

    @np.errstate(all="ignore")
    def gradient(self, theta: Floats, combination: Floats, weights: Floats) -> Floats:
        """Return ``combination @ jacobian(theta, weights)``, for far less work."""
        total = np.zeros(self._k)
        for positions, cell, _ in self._cells:
            for rows in cell.chunks:
                own = weights[rows if cell.count == self._n else positions[rows]]
                for kernel, local in cell.derivatives(theta, rows, 1):
                    factor = own * (combination[kernel.outputs] @ kernel.factors[:, rows])
                    for node, slope in local.first.items():
                        atom = cell.atoms[node]
                        if atom.design is None:
                            np.add.at(total, atom.variables[rows], factor * slope)
                        else:
                            total[atom.variables] += atom.design[:, rows] @ (factor * slope)
        return total

    @np.errstate(all="ignore")
    def gradients(self, theta: Floats, combination: Floats, basis: Floats | None = None) -> Floats:
        """Return the (n, k) gradients of ``g[i] @ combination``, perhaps times a `basis`."""
        total = np.zeros((self._k if basis is None else basis.shape[1], self._n))
        for positions, cell, _ in self._cells:
            for rows in cell.chunks:
                place = rows if cell.count == self._n else positions[rows]
                for kernel, local in cell.derivatives(theta, rows, 1):
                    factor = combination[kernel.outputs] @ kernel.factors[:, rows]
                    for node, slope in local.first.items():
                        atom, weight = cell.atoms[node], factor * slope
                        if basis is not None:
                            moves = basis[
                                atom.variables[rows] if atom.design is None else atom.variables
                            ].T
                            moves = moves if atom.design is None else moves @ atom.design[:, rows]
                            total[:, place] += moves * weight
                            continue
                        assert atom.design is not None
                        lines = crossing(as_slice(atom.variables), place)
                        total[lines] += atom.design[:, rows] * weight
        return total.T
