"""The program as a solver sees it: free variables only, with everything of order one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from optmodels_solvers.arrays import Component, Flags, Floats, Ints, largest
from optmodels_solvers.bridge.compiler import ARRAY_LEVEL
from optmodels_solvers.errors import InfeasibleError
from optmodels_solvers.layout import Axis, MatrixLayout
from optmodels_solvers.program import FlatProgram

T = TypeVar("T")

# A direction that the root barely sees gets a plain unit, since its own would be enormous.
_FLAT = 1e-10
_WIDEST_UNIT = 1e3  # as a multiple of the distance between a variable's bounds
_STEEPEST = 1e4  # an objective's slope or curvature at which rounding reaches the certificate
_MET = 1e-9, 1e-12  # the relative and absolute rounding in a constraint that has only constants


@dataclass(frozen=True)
class Scaling:
    """The natural units of a model. Whatever is not listed is scaled automatically.

    Attributes
    ----------
    units : sequence of (variables, size)
        Variables (an indexed Var or a list) and the size of a unit step, one for all or one each.
    roots : sequence of (variables, matrix)
        Variables and a matrix F for which a step ``d`` has unit length when ``|F d| = 1``:
        a square root of the objective's curvature.
    whiteners : sequence of (constraints, matrix)
        Equality constraints and the square matrix that multiplies them.
    objective : float
        The factor of the objective.
    separable : sequence of variables
        Many variables whose Hessian among themselves is diagonal, such as a weight for each row.
    convex : bool
        True if their Hessian is not diagonal, but the objective is known to be convex in
        them, and level only where the other variables make no difference.
    objective_known : bool
        False if the objective is not the one that the factor is for. It is then measured.
    """

    units: Sequence[tuple[Component, float | Floats]] = ()
    roots: Sequence[tuple[Component, Floats]] = ()
    whiteners: Sequence[tuple[Component, Floats]] = ()
    objective: float = 1.0
    separable: Sequence[Component] = ()
    objective_known: bool = True
    convex: bool = False


def _variable_axis(program: FlatProgram, scaling: Scaling, x: Floats) -> Axis:
    state, lifted = program.state, program.functions.lifted
    unbounded = np.isinf(state.lower) & np.isinf(state.upper)
    units = np.ones(len(x))
    units[lifted] = np.where(np.isfinite(x[lifted]) & (x[lifted] != 0), np.abs(x[lifted]), 1.0)
    arrays = lifted[program.functions.levels == ARRAY_LEVEL]
    units[arrays] = units[arrays].max(initial=0.0)  # as one element may pass through zero
    plain = program.free.copy()
    for variables, size in scaling.units:
        units[program.variables.numbers(variables)] = size
    blocks = []
    for variables, root in scaling.roots:
        numbers = program.variables.numbers(variables)
        if not np.isfinite(root).all():
            continue
        lengths = np.linalg.norm(root, axis=0)
        seen = lengths > 0
        units[numbers[seen]] = 1 / lengths[seen]
        # A bounded variable is not mixed with others, so that its bounds stay simple bounds.
        mixed = seen & plain[numbers] & unbounded[numbers]
        if mixed.sum() > 1:
            _, sizes, directions = np.linalg.svd(root[:, mixed] / lengths[mixed])
            sizes = np.pad(sizes, (0, len(directions) - len(sizes)))
            sizes[sizes < _FLAT] = 1.0
            blocks.append((numbers[mixed], directions / sizes[:, None] / lengths[mixed]))
            plain[numbers[mixed]] = False
    # IPOPT crashes on bounds that lie within rounding of each other, as a flat variable's would.
    units = np.minimum(units, _WIDEST_UNIT * (state.upper - state.lower))
    return Axis(len(x), blocks, np.flatnonzero(plain), units[plain])


def _gradient_lengths(program: FlatProgram, x: Floats, wanted: Flags, variables: Axis) -> Floats:
    """Return the length of each wanted function's scaled gradient; zero if it is a constant."""
    count = int(wanted.sum())
    if not count:
        return np.empty(0)
    axis = Axis(len(wanted), [], np.flatnonzero(wanted), np.ones(count))
    layout = MatrixLayout(program.functions.jacobian_sparsity, axis, variables)
    with np.errstate(all="ignore"):
        squares = layout(program.functions.split_jacobian(x)) ** 2
    lengths = np.sqrt(np.bincount(layout.rows, squares, count))
    lengths[~(np.isfinite(lengths) & (lengths > 0))] = 1.0
    return np.where(np.bincount(layout.rows, minlength=count) > 0, lengths, 0.0)


def _require_met(program: FlatProgram, x: Floats, rows: Ints) -> None:
    """Refuse a violated constraint in which nothing can move."""
    values = program.functions.values(x)[rows + 1] if len(rows) else np.empty(0)
    met = np.isclose(values, np.clip(values, program.lower[rows], program.upper[rows]), *_MET)
    if not met.all():
        row = rows[~met][0]
        raise InfeasibleError(
            f"The constraint {program.name(row)} is violated, and has no variable that is free to "
            "move. Check it against the fixed values."
        )


def _constraint_axis(program: FlatProgram, scaling: Scaling, x: Floats, variables: Axis) -> Axis:
    plain = np.arange(program.functions.size) > 0
    blocks = []
    for constraints, matrix in scaling.whiteners:
        rows = program.rows(constraints)
        intact = len(rows) == len(matrix) and (rows >= 0).all() and np.isfinite(matrix).all()
        if intact and np.array_equal(program.lower[rows], program.upper[rows]):
            blocks.append((rows + 1, matrix))
            plain[rows + 1] = False
    lengths = _gradient_lengths(program, x, plain, variables)
    # A constant is no constraint to a solver, and would make its Jacobian singular.
    functions, moving = np.flatnonzero(plain), lengths > 0
    _require_met(program, x, functions[~moving] - 1)
    return Axis(len(plain), blocks, functions[moving], 1 / lengths[moving])


def _nearest_anchor(x: Floats, lower: Floats, upper: Floats) -> Floats:
    bound = np.where(x - lower <= upper - x, lower, upper)
    return np.where(np.abs(x - bound) < np.abs(x), bound, 0.0)


class ScaledProgram:
    """Minimise `objective` with ``lower <= constraints(s) <= upper``, ``floor <= s <= ceiling``.

    This is all that a solver's adapter works with. The Lagrangian is ``objective + y'constraints``,
    so the multiplier of a binding upper limit is positive.

    Parameters
    ----------
    x : ndarray
        The point, in the model's units, that becomes `start`.
    """

    def __init__(self, program: FlatProgram, scaling: Scaling, x: Floats) -> None:
        self.program = program
        self._functions = program.functions
        self._weight = program.sign * scaling.objective
        self.variable_axis = variables = _variable_axis(program, scaling, x)
        self.constraint_axis = constraints = _constraint_axis(program, scaling, x, variables)

        # Blocks move from where they start. A plain variable counts from zero or from a bound,
        # whichever is nearer, so that its distance to that bound keeps its digits.
        plain = variables.raw[variables.mixed :]
        lower, upper = program.state.lower, program.state.upper
        self._origin = x.copy()
        self._origin[plain] = _nearest_anchor(x[plain], lower[plain], upper[plain])
        self._x = x
        self.start = self.scaled_point(x)
        self.floor = (lower - self._origin)[variables.raw] / variables.factors
        self.ceiling = (upper - self._origin)[variables.raw] / variables.factors

        lower, upper = (np.append(0.0, side) for side in (program.lower, program.upper))
        self._shift = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
        self.lower = (lower - self._shift)[constraints.raw] * constraints.factors
        self.upper = (upper - self._shift)[constraints.raw] * constraints.factors
        self._separable, self.convex = scaling.separable, scaling.convex
        self._latest: dict[str, tuple[bytes, Any]] = {}
        if not scaling.objective_known:
            curvature = self.hessian(self.start, np.zeros(len(self.lower)), 1.0)
            size = max(largest(self.gradient(self.start)), largest(curvature))
            if 0 < size < np.inf:
                self._weight *= float(np.clip(size, 1, _STEEPEST)) / size

    @property
    def objective_factor(self) -> float:
        """What the minimised objective is multiplied by."""
        return abs(self._weight)

    @property
    def separable(self) -> Flags:
        """Marks the scaled variables that `Scaling` names so."""
        marks = np.zeros(len(self._x), dtype=bool)
        for variables in self._separable:
            marks[self.program.variables.numbers(variables)] = True
        return marks[self.variable_axis.raw]

    def _is_start(self, s: Floats) -> bool:
        return s is self.start or np.array_equal(s, self.start)

    def kept(self, name: str, s: Floats, key: bytes, compute: Callable[[], T]) -> T:
        """Remember a value at the start, which the solver and the certificate both ask for."""
        if not self._is_start(s):
            return compute()
        if name not in self._latest or self._latest[name][0] != key:
            self._latest[name] = key, compute()
        value: T = self._latest[name][1]
        return value

    def model_point(self, s: Floats) -> Floats:
        """Convert a point to the model's units."""
        if self._is_start(s):
            return self._x  # exactly, so that what was evaluated there is not evaluated again
        return self._origin + self.variable_axis.transposed(s)

    def scaled_point(self, x: Floats) -> Floats:
        """Convert a point from the model's units."""
        return self.variable_axis.solve_transposed(x - self._origin)

    def model_multipliers(self, y: Floats) -> Floats:
        """Convert multipliers to the model's units and its order of constraints."""
        return self.constraint_axis.transposed(y)[1:] / abs(self._weight)

    def scaled_multipliers(self, y: Floats) -> Floats:
        """Convert multipliers from the model's units."""
        return self.constraint_axis.solve_transposed(np.append(0.0, y)) * abs(self._weight)

    def model_objective(self, value: float) -> float:
        """Convert a value of the objective to the model's units and sign."""
        return value / self._weight

    def objective(self, s: Floats) -> float:
        return self._weight * float(self._functions.values(self.model_point(s))[0])

    def constraints(self, s: Floats) -> Floats:
        def compute() -> Floats:
            values = self._functions.values(self.model_point(s))
            return self.constraint_axis.forward(values - self._shift)

        return self.kept("constraints", s, b"", compute)

    def _combination(self, y: Floats, objective_factor: float) -> Floats:
        combination = self.constraint_axis.transposed(y)
        combination[0] = objective_factor * self._weight
        return combination

    def lagrangian_gradient(self, s: Floats, y: Floats) -> Floats:
        def compute() -> Floats:
            raw = self._functions.gradient(self.model_point(s), self._combination(y, 1.0))
            return self.variable_axis.forward(raw)

        return self.kept("gradient", s, y.tobytes(), compute)

    def gradient(self, s: Floats) -> Floats:
        slopes = self._functions.split_jacobian(self.model_point(s))
        raw = self._functions.jacobian_sparsity.row(slopes, 0, len(self._x))
        return self._weight * self.variable_axis.forward(raw)

    @cached_property
    def jacobian_layout(self) -> MatrixLayout:
        """The distinct ``rows`` and ``columns`` of `jacobian`."""
        return MatrixLayout(
            self._functions.jacobian_sparsity, self.constraint_axis, self.variable_axis
        )

    @cached_property
    def hessian_layout(self) -> MatrixLayout:
        """The distinct ``rows`` and ``columns`` of `hessian`, in the lower triangle."""
        return MatrixLayout(self._functions.hessian_sparsity, self.variable_axis)

    def jacobian(self, s: Floats) -> Floats:
        def compute() -> Floats:
            return self.jacobian_layout(self._functions.split_jacobian(self.model_point(s)))

        return self.kept("jacobian", s, b"", compute)

    def hessian(self, s: Floats, y: Floats, objective_factor: float) -> Floats:
        combination = self._combination(y, objective_factor)
        return self.hessian_layout(self._functions.split_hessian(self.model_point(s), combination))

    def jacobian_matrix(self, s: Floats) -> sparse.csr_array:
        layout = self.jacobian_layout
        shape = len(self.lower), len(s)
        return sparse.csr_array((self.jacobian(s), (layout.rows, layout.columns)), shape=shape)

    def hessian_matrix(self, s: Floats, y: Floats, objective_factor: float) -> sparse.csr_array:
        layout = self.hessian_layout
        entries = self.hessian(s, y, objective_factor), (layout.rows, layout.columns)
        triangle = sparse.csr_array(entries, shape=(len(s), len(s)))
        return triangle + sparse.tril(triangle, -1, format="csr").T
