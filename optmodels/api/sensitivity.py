"""The derivatives of an estimate in its moments, and in the values that were held fixed.

A change dF in the last step's optimality conditions moves the estimate by ``-adjoint' dF``. With
H the Hessian of the Lagrangian, J the constraints' Jacobian, and dx and dy the adjoint::

    the right side of constraint r      dy_r
    the value at which x_v is held      -(H dx + J'dy)_v,  and one in x_v itself
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from optmodels.base.errors import SpecificationError
from optmodels.base.labels import ordered_index
from optmodels.engine.edits import Edits
from optmodels.engine.fit import Fit
from optmodels.engine.formulation import Adjoint, Solved
from optmodels.engine.influence import NoInfluenceError, adjoint_at
from optmodels.estimators.moment_shifts import moment_shifts
from optmodels_solvers.arrays import Floats


class Derivatives(NamedTuple):
    """The `table` of `Result.sensitivity`, and the standard `deviations` of the moments' means."""

    table: pd.DataFrame
    deviations: pd.Series


def derivatives_of(fit: Fit) -> Derivatives:
    """Differentiate the estimate; see `Result.sensitivity`."""
    program, solved = fit.formulation, fit.instance.clone().resume()
    if program.equilibrium is not None:
        program.equilibrium.follow(solved.model)
    try:
        adjoint = adjoint_at(solved)
        shifts, fixed = moment_shifts(program, solved, adjoint), _in_fixed_values(solved, adjoint)
    except NoInfluenceError as error:
        raise SpecificationError(f"The estimate has no derivative: {error}.") from None
    labels = [("moment", name) for name in shifts.names] + [("fixed", label) for label in fixed]
    if not labels:
        raise SpecificationError(
            f"This fit by {program.title} has no moments, constraints or fixed values to be "
            "sensitive to. `influence` and `fragility` show how it rests on the rows."
        )
    values = np.vstack([0.0 - shifts.changes, *fixed.values()]).T
    if not np.isfinite(values).all():
        raise SpecificationError("A derivative is not finite at the estimate.")
    table = pd.DataFrame(values, fit.estimates.names, ordered_index(labels, [None, None]))
    return Derivatives(table, pd.Series(shifts.deviations, list(shifts.names)))


def _in_fixed_values(solved: Solved, adjoint: Adjoint) -> dict[str, Floats]:
    """Return the estimate's derivative in each value that has a shadow price."""
    priced, model = Edits(solved.model).priced, solved.model
    if not priced:
        return {}
    solution, dx, dy = adjoint.solution, adjoint.dx, adjoint.dy.copy()
    program, functions, x = solution.program, solution.program.functions, solution.point
    jacobian = sparse.csr_array(
        (functions.jacobian(x), functions.jacobian_entries), (functions.size, len(x))
    )
    half = sparse.csr_array(
        (functions.hessian(x, solution.combination), functions.hessian_entries()), (len(x),) * 2
    )
    forces = half @ dx + half.T @ dx + jacobian.T @ dy
    held = np.zeros(len(x), dtype=bool)
    parameters = program.variables.numbers(model.theta)
    held[parameters] = solution.held(model.theta)

    constraints = {k: c for k, c in priced.items() if not c.is_variable_type()}
    rows = dict(zip(constraints, program.rows(list(constraints.values())) + 1, strict=True))
    for label, constraint in constraints.items():
        row = rows[label]
        if dy[row].any() or not solution.binding([constraint])[0]:
            continue
        slopes = jacobian[[row]].toarray()[0]
        (moving,) = np.nonzero(slopes * (program.free & ~held))
        if not len(moving):
            raise NoInfluenceError(f"{label!r} binds on values that are held already")
        if len(moving) == 1:  # `KKT` takes a constraint on one row's variable as a bound
            dy[row] = -forces[moving[0]] / slopes[moving[0]]
            forces += np.outer(slopes, dy[row])

    def derivative(label: str) -> Floats:
        if label in rows:
            return np.array(dy[rows[label]])
        number = program.variables.number(priced[label])
        return np.where(held[number], (parameters == number) - forces[number], 0.0)

    return {label: derivative(label) for label in priced}
