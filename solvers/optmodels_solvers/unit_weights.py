"""How the optimality conditions change with a weight on each unit in every sum.

A variable p with an entry for each unit is the mass of all copies of that unit, ``p_i = w_i q_i``.
In q, a row sum has w on each term, and a bound or a constraint on one entry holds for each copy.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from optmodels_solvers.arrays import Component, Floats, Ints
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.solve import Solution
from optmodels_solvers.templates import members, set_of

_FEWEST = 5  # entries in a constraint that is a sum over units, and no tie between particular ones


def row_parts(
    solution: Solution, dx: Floats, dy: Floats
) -> Iterator[tuple[Component, Ints, Floats]]:
    """Yield the set and the members of each row sum, with ``dx' dF_x + dy' dF_y`` for each."""
    for index, sums in solution.program.functions.row_sums:
        with np.errstate(all="ignore"):
            parts = sums.by_row(solution.point, solution.combination, dx, dy)
        yield set_of(index), members(index), parts


def fixed_parts(solution: Solution, fixed: Component, dx: Floats, dy: Floats) -> Floats:
    """Return the same for each of some `fixed` variables: its row of ``H dx + J'dy``.

    H is the Hessian of the Lagrangian, and J the Jacobian of the program's functions.
    """
    functions, x = solution.program.functions, solution.point
    curvatures = functions.hessian(x, solution.combination), functions.hessian_entries()
    half = sparse.coo_array(curvatures, (len(x), len(x)))
    slopes = functions.jacobian(x), functions.jacobian_entries
    jacobian = sparse.csr_array(slopes, (functions.size, len(x)))
    parts: Floats = half @ dx + half.T @ dx + jacobian.T @ dy
    if solution.kkt is not None and len(solution.kkt.pins[0]):
        # A limit that moves with a fixed variable takes its own variable along. Its part of dy
        # takes up the force that the rest puts on that one.
        rows, pinned = solution.kkt.pins
        parts -= jacobian[rows].T @ (parts[pinned] / jacobian[rows, pinned][:, None] - dy[rows])
    return parts[solution.program.variables.numbers(fixed)]


def mass_parts(solution: Solution, masses: Component, dx: Floats, dy: Floats) -> Floats:
    """Return the same for each entry of p, from the sums over it that were written out in Python.

    With J the Jacobian of those sums, y their multipliers and H the Hessian of ``y @ sums``, entry
    i has the part ``p_i (H dx + J'dy)_i + (J'y)_i dx_i``.

    Raises
    ------
    SpecificationError
        If a function is no such sum, and so has no one meaning for copies of a unit.
    """
    program, x = solution.program, solution.point
    ordinary, numbers = program.functions.ordinary(), program.variables.numbers(masses)
    is_mass = np.zeros(len(x), dtype=bool)
    is_mass[numbers] = True
    functions, variables = ordinary.jacobian_entries
    pairs = np.unique((functions * len(x) + variables)[is_mass[variables]])
    counts = np.bincount(pairs // len(x), minlength=ordinary.size)
    binds = np.ones(ordinary.size, dtype=bool)
    binds[1 : 1 + len(program.constraints)] = solution.binding(program.constraints)
    sums = binds & (counts > 1)
    if not sums.any():
        return np.zeros((len(numbers), dx.shape[1]))
    ties = np.flatnonzero(sums & (counts < _FEWEST))
    if ties.size:
        name = program.name(ties[0] - 1) if ties[0] else "the objective"
        raise SpecificationError(f"{name} ties particular weights together")
    rows, columns = ordinary.hessian_entries()
    if ordinary.hessian(x, 1.0 * sums)[is_mass[rows] & is_mass[columns]].any():
        raise SpecificationError("an edit is not linear in the weights")
    multipliers, shape = solution.combination * sums, (ordinary.size, len(x))
    jacobian = sparse.csr_array((ordinary.jacobian(x), (functions, variables)), shape)
    half = sparse.csr_array((ordinary.hessian(x, multipliers), (rows, columns)), (len(x), len(x)))
    through = (half + half.T) @ dx + jacobian.T @ (dy * sums[:, None])
    parts: Floats = x[:, None] * through + dx * (multipliers @ jacobian)[:, None]
    return parts[numbers]
