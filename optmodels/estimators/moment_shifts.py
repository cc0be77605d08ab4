"""How a program's optimality conditions F change when a constant d_j is added to moment j.

Most programs hold a moment only in its constraint, as ``sum_i a_i(x) w_i g_ij``, with sampling
weights w. Then d_j adds ``d_j A(x)`` to it, for the *mass* ``A = sum_i a_i w_i``. With y_j that
constraint's multiplier, and dx and dy the adjoint::

    adjoint' dF/dd_j = A dy_j + y_j (dA/dx) dx
"""

from collections.abc import Sequence
from functools import singledispatch
from typing import NamedTuple

import numpy as np

from optmodels.base.errors import SpecificationError
from optmodels.engine.edits import Edits, Statement
from optmodels.engine.formulation import Adjoint, Formulation, Solved
from optmodels.equations.conditions import Conditions
from optmodels.equations.rows import read_values
from optmodels.estimators.continuous_updating import ContinuousUpdating
from optmodels.estimators.distance import Distance
from optmodels.estimators.gel import ETEL, DualGEL, PrimalGEL
from optmodels.estimators.moment_program import MomentProgram
from optmodels.estimators.semi_empirical import ConstrainedLikelihood
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Component, Floats


class Shifts(NamedTuple):
    """The moments that the user knows, with what a constant in each does.

    Attributes
    ----------
    changes : ndarray of shape (m, k)
        ``adjoint' dF/dd``.
    deviations : ndarray of shape (m,)
        The sampling standard deviation of each moment's mean, or of each restriction.
    """

    names: Sequence[str]
    changes: Floats
    deviations: Floats


@singledispatch
def moment_shifts(program: Formulation, solved: Solved, adjoint: Adjoint) -> Shifts:
    """Return the `Shifts` of a program; as a rule, it has no moments."""
    return Shifts([], np.empty((0, adjoint.dx.shape[1])), np.empty(0))


@moment_shifts.register
def _of_means(program: MomentProgram, solved: Solved, adjoint: Adjoint) -> Shifts:
    """GMM and its kin constrain the moments' sums over the number of units."""
    conditions, model = program.conditions, solved.model
    mass = conditions.sample.row_weights.sum() / program.count
    changes = _in_constraints(adjoint, model.moment, conditions.names, mass)
    shifts = _as_known(conditions, solved, changes)
    # The normal equations of a sum of squares serve its sandwich, and are not in the program.
    stated = Statement.of(model).bodies("moment")
    kept = [at for at, name in enumerate(shifts.names) if name in stated]
    return Shifts([shifts.names[at] for at in kept], shifts.changes[kept], shifts.deviations[kept])


@moment_shifts.register
def _of_primal(program: PrimalGEL, solved: Solved, adjoint: Adjoint) -> Shifts:
    return _of_weighted(program.conditions, program.combined_rows.sample, solved, adjoint)


@moment_shifts.register
def _of_likelihood(program: ConstrainedLikelihood, solved: Solved, adjoint: Adjoint) -> Shifts:
    conditions, sample = program.joint.conditions, program.sample
    if program.tilts:
        return _of_weighted(conditions, sample, solved, adjoint)
    mass = sample.row_weights.sum() / program.count
    changes = _in_constraints(adjoint, solved.model.moment, conditions.names, mass)
    return _as_known(conditions, solved, changes)


@moment_shifts.register
def _of_loadings(program: ContinuousUpdating, solved: Solved, adjoint: Adjoint) -> Shifts:
    """The mass is ``level sum_t w_t - sum_r loading[r] sum_t C[r, t] w_t``."""
    conditions, model, sizes = program.conditions, solved.model, program.window_weights
    total = conditions.sample.row_weights.sum()
    level = model.level.value if conditions.centred else 1.0
    mass = level * total - sizes @ read_values(model.loading)
    slope = -sizes @ adjoint.of_variables(model.loading)
    if conditions.centred:
        slope += total * adjoint.of_variables([model.level])[0]
    changes = _in_constraints(adjoint, model.moment, conditions.names, mass, slope)
    return _as_known(conditions, solved, changes)


@moment_shifts.register
def _of_distance(program: Distance, solved: Solved, adjoint: Adjoint) -> Shifts:
    names, model = program.conditions.names, solved.model
    changes = _in_constraints(adjoint, model.distance, names, 1.0)
    return Shifts(names, changes, np.linalg.norm(program.at(model).units, axis=0))


@moment_shifts.register
def _of_dual(program: DualGEL, solved: Solved, adjoint: Adjoint) -> Shifts:
    """Here the moments stand in the objective too, and in the weights.

    Unit i has the moments h_i and the sampling weight W_i. With ``v = h'multiplier``, ``u = h'y``
    and q the `Divergence.weight`, the Lagrangian is ``sum_i f(v_i) + q(v_i) u_i``. So::

        dL/dd = multiplier sum_i W_i (f'(v_i) + q'(v_i) u_i) + y sum_i W_i q(v_i)

    The result is the derivative of that along the adjoint.
    """
    conditions, model, divergence = program.conditions, solved.model, program.divergence
    if Edits(model).new_objective:
        raise SpecificationError(
            f"The objective of {program.title} holds the moments, and was edited, so a constant "
            "in one has no single meaning. Edit the primal form, or another estimator."
        )
    at, sizes = program.at(model), _unit_weights(conditions.sample)
    lambdas, d_lambdas = read_values(model.multiplier), adjoint.of_variables(model.multiplier)
    y, dy = _multipliers(adjoint, model.moment, conditions.names)
    d_theta = adjoint.of_variables(model.theta)
    v, dv = at.units @ lambdas, at.units @ d_lambdas + at.gradients(lambdas) @ d_theta
    u, du = at.units @ y, at.units @ dy + at.gradients(y) @ d_theta
    q, q1, q2 = divergence.weight(v), divergence.curvature(v), np.zeros(len(v))
    np.divide((1 - divergence.power) * q1**2, q, out=q2, where=q != 0)
    if isinstance(program, ETEL):  # f = exp(v + level) - 1 - (v + level)
        scaled = np.exp(v + model.level.value)
        f1, df1 = scaled - 1, scaled[:, None] * (dv + adjoint.of_variables([model.level]))
    else:  # f = rho
        f1, df1 = -q, -q1[:, None] * dv
    changes = (
        d_lambdas * (sizes @ (f1 + q1 * u))
        + np.outer(lambdas, sizes @ df1 + (sizes * q2 * u) @ dv + (sizes * q1) @ du)
        + dy * (sizes @ q)
        + np.outer(y, (sizes * q1) @ dv)
    )
    return _as_known(conditions, solved, changes)


def _unit_weights(sample: Sample) -> Floats:
    return sample.by_unit(sample.row_weights[:, None])[:, 0]


def _of_weighted(conditions: Conditions, rows: Sample, solved: Solved, adjoint: Adjoint) -> Shifts:
    """Return the shifts where each unit of `rows` has a variable ``weight``."""
    model, sizes = solved.model, _unit_weights(rows)
    mass = float(sizes @ read_values(model.weight))
    slope = sizes @ adjoint.of_variables(model.weight)
    changes = _in_constraints(adjoint, model.moment, conditions.names, mass, slope)
    return _as_known(conditions, solved, changes)


def _in_constraints(
    adjoint: Adjoint, rows: Component, names: Sequence[str], mass: float, slope: Floats | float = 0
) -> Floats:
    """Apply the module's formula, where `slope` is ``(dA/dx) dx``."""
    y, dy = _multipliers(adjoint, rows, names)
    changes: Floats = mass * dy + y[:, None] * slope
    return changes


def _multipliers(adjoint: Adjoint, rows: Component, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return y and dy of the moments' constraints, whose right sides alone may have been edited."""
    stated = Statement.of(rows.model()).bodies(rows.local_name)
    for name, row in rows.items():
        own = stated.get(name)
        moved = row.body is own or (row.equality and row.expr.args[0] is own)
        if row.active and not moved:
            raise SpecificationError(
                f"{row.name} was rewritten, so a constant in that moment has no single meaning. "
                "Keep its body on the left, and change the right side."
            )
    y = [adjoint.solution.multipliers([rows[j]])[0] if j in rows else 0.0 for j in names]
    return np.array(y), adjoint.of_constraints(rows, names)


def _as_known(conditions: Conditions, solved: Solved, changes: Floats) -> Shifts:
    """Go back from the program's moments ``B g`` to the user's g, in which d becomes ``B d``."""
    root = conditions.at(read_values(solved.model.theta)).root
    if conditions.mix is not None:
        changes, root = conditions.mix.T @ changes, np.linalg.solve(conditions.mix, root.T).T
    return Shifts(conditions.names, changes, np.linalg.norm(root, axis=0) / len(conditions.sample))
