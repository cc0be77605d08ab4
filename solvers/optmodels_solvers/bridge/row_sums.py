"""Values and sparse derivatives of all the sums over one row set."""

from functools import cached_property

import numpy as np

from optmodels_solvers.arrays import Floats, Ints, Numbers
from optmodels_solvers.bridge.derivatives import Pair
from optmodels_solvers.bridge.kernels import RowKernels, Side, changes, is_shared, slots_of
from optmodels_solvers.bridge.stacks import Atom
from optmodels_solvers.sparsity import Entries, cross_product


def _all_numbers(side: Side) -> Ints:
    return side.variables[:, None] if is_shared(side) else np.atleast_2d(side.variables)


def _entries(left: Side, right: Side) -> Entries:
    """Return where the values of `_contract` belong."""
    if 2 in (left.variables.ndim, right.variables.ndim):
        one, other = (_all_numbers(side) for side in (left, right))
        rows, columns = np.broadcast_arrays(one[:, None], other)
        return rows, columns
    if left.design is None and right.design is None:
        return left.variables, right.variables
    if left.design is None:
        return _entries(right, left)[::-1]
    rows, columns = np.broadcast_arrays(left.variables[:, None], right.variables)
    return rows, columns


def _contract(total: Floats, left: Side, right: Side, weight: Numbers, rows: slice) -> None:
    """Add ``left diag(weight) right'`` on one chunk of rows to `total`."""
    if 2 in (left.variables.ndim, right.variables.ndim):
        total[..., rows] += (slots_of(left, rows)[1] * weight)[:, None] * slots_of(right, rows)[1]
        return
    designs = [a.design[:, rows] for a in (left, right) if a.design is not None]
    if not designs:
        total[rows] += weight
    elif len(designs) == 1:
        total[:, rows] += designs[0] * weight
    else:
        total += cross_product(designs[0], designs[1], weight)


class RowSums:
    """Sums of row expressions. Entries may repeat, and repeats add up.

    The Hessian is ``P + P'``, and the entries given are those of ``P``. Every method takes an
    optional weight for each row, on top of the expressions' own factors.

    A term is ``c_i f(u_i)``, with data c and indices ``u_ia = z_ia' x``. With the z_ia as the
    columns of a design Z_a, of shape (variables, rows), the sum over rows i has

        gradient = sum_a  Z_a (c f_a)
        Hessian  = sum_ab Z_a diag(c f_ab) Z_b'
    """

    def __init__(self, rows: RowKernels) -> None:
        self._rows = rows
        self._slopes = [(k.node, atom) for k in rows.kernels for atom in k.pattern.first]
        self._pairs = list(dict.fromkeys(p for k in rows.kernels for p in k.pattern.second))
        self._inner = {node: RowSums(inner.terms) for node, inner in rows.inner.items()}

    def reread(self) -> None:
        self._rows.reread()

    def variables(self) -> list[Ints]:
        return [atom.variables for atom in self._rows.atoms.values()]

    @cached_property
    def jacobian_entries(self) -> list[Entries]:
        pairs = ((k, atom) for k in self._rows.kernels for atom in k.pattern.first)
        return [_entries(Atom(k.outputs, k.factors), self._rows.atoms[a]) for k, a in pairs]

    @cached_property
    def hessian_entries(self) -> list[Entries]:
        own = [_entries(self._rows.atoms[a], self._rows.atoms[b]) for a, b in self._pairs]
        if self._rows.elements is not None:
            own.append(self._rows.elements.hessian_entries)
        return own + [entries for sums in self._inner.values() for entries in sums.hessian_entries]

    def add_values(self, x: Floats, total: Floats, weights: Floats | None = None) -> None:
        for rows in self._rows.chunks:
            for kernel, local in self._rows.derivatives(x, rows, 0):
                factors = kernel.factors[:, rows]
                value = local.value if weights is None else local.value * weights[rows]
                sums = factors @ value if np.ndim(value) else factors.sum(1) * value
                np.add.at(total, kernel.outputs, sums)

    def jacobian(self, x: Floats, weights: Floats | None = None) -> list[Floats]:
        totals = [np.zeros(rows.shape) for rows, _ in self.jacobian_entries]
        places = dict(zip(self._slopes, totals, strict=True))
        for rows in self._rows.chunks:
            for kernel, local in self._rows.derivatives(x, rows, 1):
                for atom, slope in local.first.items():
                    weight = slope if weights is None else slope * weights[rows]
                    sides = Atom(kernel.outputs, kernel.factors), self._rows.atoms[atom]
                    _contract(places[kernel.node, atom], *sides, weight, rows)
        return list(totals)

    def hessian(
        self, x: Floats, multipliers: Floats, weights: Floats | None = None
    ) -> list[Floats]:
        own = self.hessian_entries[: len(self._pairs)]
        totals: list[Floats] = [np.zeros(rows.shape) for rows, _ in own]
        places = dict(zip(self._pairs, totals, strict=True))
        elements = self._rows.elements
        nested = [*self._inner, *(elements.atoms if elements else ())]
        inner_weights = {node: np.zeros(self._rows.count) for node in nested}
        for rows in self._rows.chunks if self.hessian_entries else ():
            curvatures: dict[Pair, Numbers] = {}
            for kernel, local in self._rows.derivatives(x, rows, 2):
                if not (local.second or inner_weights):
                    continue
                factor = multipliers[kernel.outputs] @ kernel.factors[:, rows]
                if weights is not None:
                    factor *= weights[rows]
                for pair, second in local.second.items():
                    term = factor * second
                    curvatures[pair] = curvatures[pair] + term if pair in curvatures else term
                for node in inner_weights.keys() & local.first.keys():
                    inner_weights[node][rows] += factor * local.first[node]
            # A row without weight may sit in a branch not taken, where nothing need be finite.
            idle = None if weights is None or weights[rows].all() else weights[rows] == 0
            for (a, b), curvature in curvatures.items():
                weight = 0.5 * curvature if a is b else curvature
                weight = weight if idle is None else np.where(idle, 0.0, weight)
                _contract(places[a, b], self._rows.atoms[a], self._rows.atoms[b], weight, rows)
        if elements is not None:
            totals.append(
                elements.hessian(x, {node: inner_weights[node] for node in elements.atoms})
            )
        for node, sums in self._inner.items():
            totals += sums.hessian(
                x, np.ones(1), self._rows.inner[node].pulled_back(inner_weights[node])
            )
        return list(totals)

    def by_row(self, x: Floats, multipliers: Floats, dx: Floats, dy: Floats) -> Floats:
        """Return each row's part in the change of ``multipliers @ values``.

        There is a column for each column of the changes `dx` in x and `dy` in the multipliers.
        """
        total = np.zeros((self._rows.count, dx.shape[1]))
        for rows in self._rows.chunks:
            for kernel, local in self._rows.derivatives(x, rows, 1):
                factors = kernel.factors[:, rows]
                total[rows] += (factors * local.value).T @ dy[kernel.outputs]
                factor = multipliers[kernel.outputs] @ factors
                for node, slope in local.first.items():
                    total[rows] += (changes(self._rows.atoms[node], dx, rows) * (factor * slope)).T
        return total
