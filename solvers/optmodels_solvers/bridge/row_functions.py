"""Row expressions evaluated row by row: the moments and scores that sandwiches are made of."""

from collections.abc import Mapping, Sequence

import numpy as np

from optmodels_solvers.arrays import Component, Expression, Floats
from optmodels_solvers.bridge.kernels import RowKernels, chunks
from optmodels_solvers.bridge.lowering import Lowering
from optmodels_solvers.bridge.row_sums import RowSums
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.templates import RowIndex


class RowFunctions:
    """Functions ``g[i, j](theta)`` of n rows, compiled by the same code as the solver's sums.

    Parameters
    ----------
    cells : sequence of (RowIndex, mapping)
        For each of some disjoint sets of rows, the expression of each function number ``j`` that
        is not zero there.
    theta : Var
        The k variables.
    shape : tuple of int
        The numbers of rows and of functions, (n, m).
    """

    def __init__(
        self,
        cells: Sequence[tuple[RowIndex, Mapping[int, Expression]]],
        theta: Component,
        shape: tuple[int, int],
    ) -> None:
        lower = Lowering()
        self._k = len(lower.variables.numbers(theta))
        self._n, self._m = shape
        self._cells = []
        for index, expressions in cells:
            terms = [(output, lower(expression)) for output, expression in expressions.items()]
            positions = lower.members(index)
            kernels = RowKernels(lower.graph, terms, len(positions))
            self._cells.append((positions, kernels, RowSums(kernels)))
        if lower.variables.size != self._k:
            raise SpecificationError("A row function may use only the data and the parameters.")

    @np.errstate(all="ignore")
    def values(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the (n, m) values, and a typical size for each function.

        The size is the root mean square of a function's data factor times that of its kernel. It
        stays positive where the function vanishes only because the two are never non-zero together.
        """
        values, squares = np.zeros((self._m, self._n)), np.zeros(self._m)
        for positions, cell, _ in self._cells:
            for rows in chunks(cell.count):
                place = rows if cell.count == self._n else positions[rows]
                for kernel, local in cell.derivatives(theta, rows, 0):
                    factors = kernel.factors[:, rows]
                    for output, factor in zip(kernel.outputs, factors, strict=True):
                        values[output, place] = factor * local.value
                    spread = np.mean(np.square(local.value))
                    squares[kernel.outputs] += np.einsum("ji,ji->j", factors, factors) * spread
        return values.T, np.sqrt(squares / self._n)

    @np.errstate(all="ignore")
    def jacobian(self, theta: Floats, weights: Floats | None = None) -> Floats:
        """Return the (m, k) derivative of the sum over rows, each row times its weight."""
        total = np.zeros((self._m, self._k))
        for positions, _, sums in self._cells:
            blocks = sums.jacobian(theta, None if weights is None else weights[positions])
            for entries, block in zip(sums.jacobian_entries, blocks, strict=True):
                total[entries] += block
        return total

    @np.errstate(all="ignore")
    def hessian(self, theta: Floats, combination: Floats, weights: Floats | None = None) -> Floats:
        """Return the (k, k) Hessian of the weighted sum over rows of ``g[i] @ combination``."""
        half = np.zeros((self._k, self._k))
        for positions, _, sums in self._cells:
            own = None if weights is None else weights[positions]
            blocks = sums.hessian(theta, combination, own)
            for entries, block in zip(sums.hessian_entries, blocks, strict=True):
                half[entries] += block
        return half + half.T

    @np.errstate(all="ignore")
    def gradients(self, theta: Floats, combination: Floats) -> Floats:
        """Return the (n, k) gradients of ``g[i] @ combination``."""
        total = np.zeros((self._k, self._n))
        for positions, cell, _ in self._cells:
            for rows in chunks(cell.count):
                place = rows if cell.count == self._n else positions[rows]
                for kernel, local in cell.derivatives(theta, rows, 1):
                    factor = combination[kernel.outputs] @ kernel.factors[:, rows]
                    for node, slope in local.first.items():
                        atom, weight = cell.atoms[node], factor * slope
                        assert atom.design is not None
                        for variable, column in zip(atom.variables, atom.design, strict=True):
                            total[variable, place] += column[rows] * weight
        return total.T
