"""The optimality conditions, linearised at a certified point with its active set held.

Their matrix ``[[H, J'], [J, 0]]`` is never formed. Separable variables, such as one weight for
each row, are eliminated first, which is linear in their number. What is left is reduced to the
null space of the constraints, where its eigenvalues are the curvature.

With the separable variables first, and with the constraints that hold some of them ("soft") before
those that hold none ("hard"),

    H = [[D,  C],        J = [[A, B],
         [C', E]]             [0, F]]

D is diagonal or, in a convex program without soft constraints, sparse. Elimination leaves

    E - C' inv(D) C      the Hessian of the rest
    G = B - A inv(D) C   the slope of the soft constraints in the rest
    W = A inv(D) A'      how readily the separable variables meet those constraints

Combinations of soft constraints on which W vanishes are "rigid", and restrict the rest as F does.
With Z an orthonormal basis of the directions that both leave open, the reduced Hessian is

    Z' (E - C' inv(D) C + G' pinv(W) G) Z
"""

from contextlib import suppress
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, splu

from optmodels_solvers.arrays import Flags, Floats, Ints, as_slice, crossing, joined, largest
from optmodels_solvers.certificate import binding
from optmodels_solvers.layout import MatrixLayout
from optmodels_solvers.scaling import ScaledProgram
from optmodels_solvers.sparsity import compressed, flat, mostly_zero

_Block: TypeAlias = Floats | sparse.sparray  # dense or sparse, whichever is cheaper

# In scaled units, where curvatures and the lengths of constraints' gradients are about one.
_LEAST_PIVOT = 1e-8  # below this a separable variable, or a constraint on those, is kept apart
_DEPENDENT = 1e-9  # a singular value of the active constraints' Jacobian
_SADDLE = 1e-4  # a negative curvature that the certificate's own tolerance cannot explain
_EPSILON = 1e-14  # the relative error of a Hessian that is summed over many rows
_SOLVED = 1e-11  # what conjugate gradients leave of a column, as a share of its length or of one
_DENSE = 1500  # the side of a square block that is kept dense however empty it is
_FACTORISED = 400  # variables, beyond which the null space comes from a sparse factorisation
_SPARE = 50  # variables without curvature, beyond one for each constraint, that show a fault


class _Matrix:
    """The values of a layout, with the entries outside its rectangles as `others`."""

    def __init__(self, layout: MatrixLayout, values: Floats) -> None:
        self.layout, self._values = layout, values
        self.others = *layout.others[:2], values[layout.others[2]]

    def counts(self, columns: Flags, size: int) -> Ints:
        """Count each row's entries in the marked columns."""
        counts = np.bincount(self.others[0][columns[self.others[1]]], minlength=size)
        for each in self.layout.rectangles:
            counts[each.rows] += np.count_nonzero(columns[each.columns])
        return counts

    def block(self, rows: Flags, columns: Flags) -> _Block:
        """Cut a block: dense, unless it is large and mostly empty."""
        down, across = np.cumsum(rows) - 1, np.cumsum(columns) - 1
        shape = np.count_nonzero(rows), np.count_nonzero(columns)
        kept = np.flatnonzero(rows[self.others[0]] & columns[self.others[1]])
        at, values = (
            (down[self.others[0][kept]], across[self.others[1][kept]]),
            self.others[2][kept],
        )
        parts = []
        for each in self.layout.rectangles:
            a, b = np.flatnonzero(rows[each.rows]), np.flatnonzero(columns[each.columns])
            if len(a) and len(b):
                part = each.of(self._values)[crossing(as_slice(a), as_slice(b))]
                parts.append((down[each.rows[a]], across[each.columns[b]], part))
        size = shape[0] * shape[1]
        if size > max(8 * (len(kept) + sum(part.size for *_, part in parts)), _DENSE**2):
            grids = [np.broadcast_arrays(a[:, None], b) for a, b, _ in parts]
            values = joined([values, *(part for *_, part in parts)])
            return sparse.csr_array((values, flat([at, *((a, b) for a, b in grids)])), shape)
        if parts and parts[0][2].size == size:
            return parts[0][2]
        block = np.zeros(shape)
        block[at] = values
        for a, b, part in parts:
            block[crossing(as_slice(a), as_slice(b))] = part
        return block


def _dense(matrix: Any) -> Floats:
    dense: Floats = matrix.toarray() if sparse.issparse(matrix) else matrix
    return dense


class _NullSpace:
    """An orthonormal `basis` of the null space of J, and whether its rows are `dependent`."""

    def __init__(self, jacobian: _Block) -> None:
        count, size = jacobian.shape
        self._factors = None
        few_open = 0 <= size - count < size / 4
        if (
            size > _FACTORISED
            and few_open
            and (size > _DENSE or np.count_nonzero(_dense(jacobian)) < size**2 / 20)
        ):
            jacobian = sparse.csr_array(jacobian)
            matrix = sparse.block_array([[sparse.eye_array(size), jacobian.T], [jacobian, None]])
            with suppress(RuntimeError):  # a singular one is left to the SVD, which says so
                self._factors = splu(sparse.csc_array(matrix))
        if self._factors is not None:
            draws = np.random.default_rng(0).standard_normal((size, size - count))
            self.basis: Floats = np.linalg.qr(self._projected(draws)[:size])[0]
            self.dependent = False
            return
        left, sizes, right = np.linalg.svd(_dense(jacobian))
        rank = int((sizes > _DEPENDENT * min(sizes.max(initial=0.0), 1.0)).sum())
        self.basis, self.dependent = right[rank:].T, rank < count
        self._inverse = left[:, :rank] / sizes[:rank], right[:rank]

    def _projected(self, vectors: Floats) -> Floats:
        """Solve ``[[I, J'], [J, 0]] [x; y] = [vectors; 0]``: x is their part in the null space."""
        assert self._factors is not None
        padding = self._factors.shape[0] - len(vectors)
        solution: Floats = self._factors.solve(np.pad(vectors, ((0, padding), (0, 0))))
        return solution

    def multipliers(self, vectors: Floats) -> Floats:
        """Return y with ``J'y = vectors``."""
        if self._factors is not None:
            return self._projected(vectors)[len(vectors) :]
        left, right = self._inverse
        multipliers: Floats = left @ (right @ vectors)
        return multipliers


class KKT:
    """The system at ``nlp.start``, with the multipliers `y`.

    Attributes
    ----------
    dependent : bool
        Whether the active constraints repeat each other.
    pins : (ndarray, ndarray)
        The program's functions that bind on one separable variable each, and those variables. They
        are held as bounds are, so `adjoint` has zeros for both, except that a function takes up
        the unit force on its own variable.
    """

    def __init__(self, nlp: ScaledProgram, y: Floats) -> None:
        self.nlp, self._y, s = nlp, y, nlp.start
        hessian = _Matrix(nlp.hessian_layout, nlp.hessian(s, y, 1.0))
        jacobian = _Matrix(nlp.jacobian_layout, nlp.jacobian(s))
        rows, columns, values = hessian.others
        active = binding(nlp.constraints(s), nlp.lower, nlp.upper, y)
        free = ~binding(s, nlp.floor, nlp.ceiling, -nlp.lagrangian_gradient(s, y))
        diagonal: Any = np.bincount(rows[rows == columns], values[rows == columns], len(s))
        self._sort(active, free, diagonal, hessian, jacobian)
        apart, rest, soft, hard = self._apart, self._rest, self._soft, self._hard

        lower = hessian.block(rest, rest)
        curvature = (
            lower
            + lower.T
            - (sparse.diags_array if sparse.issparse(lower) else np.diag)(diagonal[rest])
        )
        self._null = _NullSpace(jacobian.block(hard, rest))
        self._pivots = diagonal[apart][:, None]
        self._cross = hessian.block(apart, rest)
        if hessian.counts(apart, len(s))[rest].any():
            self._cross = self._cross + hessian.block(rest, apart).T
        self._own = jacobian.block(soft, apart)
        self._coupled_hessian = (
            sparse.csr_array(hessian.block(apart, apart)) if self._coupled else None
        )
        scaled, own = self._divided(self._cross), self._own
        if not sparse.issparse(own) and mostly_zero(own):
            self._own = own = compressed(own)
        self._slope = _dense(jacobian.block(soft, rest)) - _dense(own @ scaled)
        self._hessian, self._scaled = curvature, scaled
        # A constraint that the separable variables can meet costs curvature; any other is rigid.
        sizes, mixes = np.linalg.eigh(_dense(own @ (own.T / self._pivots)))
        yields = sizes > _LEAST_PIVOT
        self._yielding, self._rigid = mixes[:, yields] / np.sqrt(sizes[yields]), mixes[:, ~yields]
        self._within = _NullSpace(self._rigid.T @ self._slope @ self._null.basis)
        self._basis = basis = self._null.basis @ self._within.basis
        self.dependent = self._null.dependent or self._within.dependent
        cost = self._yielding.T @ self._slope @ basis
        self._sizes, self._directions = np.linalg.eigh(
            basis.T @ self._hessian_times(basis) + cost.T @ cost
        )

    def _divided(self, columns: _Block) -> _Block:
        """Divide by the Hessian of the separable variables."""
        if self._coupled_hessian is None:
            return columns / self._pivots
        matrix = self._coupled_hessian + sparse.tril(self._coupled_hessian, -1).T
        solved = np.zeros(columns.shape)
        for line, column in zip(solved.T, _dense(columns).T, strict=True):
            line[:], unfinished = cg(matrix, column, rtol=_SOLVED, atol=_SOLVED)
            if unfinished:
                raise np.linalg.LinAlgError
        return solved

    def _hessian_times(self, u: Floats) -> Any:
        """Return ``(E - C' inv(D) C) u``: the rest's Hessian, once the others have adjusted."""
        if not sparse.issparse(self._cross) and 2 * u.shape[1] > len(u):
            return (_dense(self._hessian) - self._cross.T @ self._scaled) @ u
        return self._hessian @ u - self._cross.T @ (self._scaled @ u)

    def _sort(
        self, active: Flags, free: Flags, diagonal: Floats, hessian: _Matrix, jacobian: _Matrix
    ) -> None:
        """Tell the separable variables from the rest, and the constraints on them from others."""
        separable, counts = self.nlp.separable & free, partial(jacobian.counts, size=len(active))

        # A constraint on one separable variable is a bound.
        single = active & (counts(free) == 1)
        self.pins: tuple[Ints, Ints] = np.empty(0, np.intp), np.empty(0, np.intp)
        self._pin_entries: Ints = np.empty(0, np.intp)  # in the Jacobian
        if single.any():
            rows, columns = jacobian.layout.rows, jacobian.layout.columns
            entries = single[rows] & separable[columns]
            pinned, first = np.unique(columns[entries], return_index=True)
            self._pin_entries = np.flatnonzero(entries)[first]
            functions = self.nlp.constraint_axis.raw[rows[self._pin_entries]]
            self.pins = functions, self.nlp.variable_axis.raw[pinned]
            free[pinned] = separable[pinned] = False
        apart = separable & (diagonal > _LEAST_PIVOT)
        one, other, _ = hessian.others  # separable variables are not mixed, so in no rectangle
        coupled = apart[one] & apart[other] & (one != other)
        self._coupled = (
            self.nlp.convex and coupled.any() and not (active & (counts(apart) > 0)).any()
        )
        if not self._coupled:
            apart[one[coupled]] = False
        uncurved = np.flatnonzero(separable & (diagonal <= _LEAST_PIVOT))
        free[uncurved[active.sum() + _SPARE :]] = False
        self._apart, self._rest = apart, free & ~apart
        self._soft = active & (counts(apart) > 0)
        self._hard = active & ~self._soft & (counts(self._rest) > 0)

    @cached_property
    def noise(self) -> float:
        """The rounding error of a curvature, which grows as nearly collinear variables mix."""
        blocks = (each / np.linalg.norm(each, axis=0) for each in self.nlp.variable_axis.matrices)
        mixing = max((np.linalg.cond(block) for block in blocks), default=1.0)
        return float(_EPSILON * (mixing**2 + largest(self._sizes)))

    @property
    def curvature(self) -> float:
        """The least one in the open directions; infinite if there is none, zero if it is noise."""
        least = float(self._sizes.min(initial=np.inf))
        return 0.0 if least < 0 and -least <= max(_SADDLE, self.noise) else least

    def touching(self, tolerance: float) -> bool:
        """Tell whether a limit has neither slack nor a multiplier, so that it may or may not bind.

        One on separable variables alone does not count: among many, each has no effect.
        """
        nlp, s, others = self.nlp, self.nlp.start, ~self.nlp.separable
        values, layout = nlp.constraints(s), nlp.jacobian_layout
        counted = np.bincount(layout.rows[others[layout.columns]], minlength=len(values)) > 0
        slack = np.minimum(values - nlp.lower, nlp.upper - values) + np.abs(self._y)
        room = np.minimum(s - nlp.floor, nlp.ceiling - s) + np.abs(
            nlp.lagrangian_gradient(s, self._y)
        )
        sizes = np.append(slack[counted & (nlp.lower < nlp.upper)], room[others])
        return bool((sizes < tolerance).any())

    def flattest(self) -> Floats:
        """Return the direction of `curvature`, in scaled variables."""
        return self._completed(self._basis @ self._directions[:, :1], None)[0][:, 0]

    def _completed(self, u: Floats, forces: Floats | None) -> tuple[Floats, Floats]:
        """Return all variables and multipliers, given the rest's step under some `forces`."""
        soft = self._yielding @ (self._yielding.T @ (self._slope @ u))
        y = np.zeros((len(self._soft), u.shape[1]))
        if forces is not None:
            left = forces - self._hessian_times(u)
            rigid = self._within.multipliers(self._null.basis.T @ (left - self._slope.T @ soft))
            y[self._soft] = soft = soft + self._rigid @ rigid
            y[self._hard] = self._null.multipliers(left - self._slope.T @ soft)
        s = np.zeros((len(self._rest), u.shape[1]))
        s[self._rest], s[self._apart] = u, -self._scaled @ u - self._own.T @ soft / self._pivots
        return s, y

    def _response(self, forces: Floats) -> tuple[Floats, Floats]:
        """Solve the system for some `forces` on the scaled variables.

        A force f on the separable ones is eliminated with them. It adds ``y0 = pinv(W) A inv(D) f``
        to the soft multipliers, and ``-C' inv(D) f - G'y0`` to the force on the rest.
        """
        own, rest = forces[self._apart], forces[self._rest]
        pushed = own.any()
        if pushed:
            alone = self._divided(own)
            soft = self._yielding @ (self._yielding.T @ (self._own @ alone))
            rest = rest - self._scaled.T @ own - self._slope.T @ soft
        steps = self._basis @ self._directions
        s, y = self._completed(steps @ ((steps.T @ rest) / self._sizes[:, None]), rest)
        if pushed:
            s[self._apart] += alone - self._own.T @ soft / self._pivots
            y[self._soft] += soft
        return s, y

    def adjoint(self, numbers: Ints) -> tuple[Floats, Floats]:
        """Solve the system for a unit vector in each of some variables, in the model's units.

        A change dF in the conditions, with the Lagrangian's gradient first, moves those variables
        by ``-(x' dF_x + y' dF_y)``. The rows of y are the functions, the objective's being zero.
        """
        nlp, size = self.nlp, len(self.nlp.variable_axis.place)
        units = (np.arange(size) == number for number in numbers)
        forces = np.transpose([nlp.variable_axis.forward(1.0 * unit) for unit in units])
        s, y = self._response(forces)
        if len(at := self._pin_entries):
            layout, slopes = nlp.jacobian_layout, nlp.jacobian(nlp.start)[at]
            y[layout.rows[at]] = forces[layout.columns[at]] / slopes[:, None]
        x = (
            np.transpose([nlp.variable_axis.transposed(each) for each in s.T])
            * nlp.objective_factor
        )
        return x, np.transpose([nlp.constraint_axis.transposed(each) for each in y.T])
