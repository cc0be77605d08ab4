"""Standard errors for any program, by differentiating its optimality conditions F = 0.

Each unit has a weight w in every sum, earlier steps and estimated weight matrices included. Its
influence is the derivative of the estimate in that weight, ``-inv(F_z) F_w``, less the units' mean.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from optmodels.base.errors import SpecificationError
from optmodels.engine.edits import Edits
from optmodels.engine.estimates import estimate_table
from optmodels.engine.fit import Fit, Step
from optmodels.engine.formulation import Adjoint, Owners, Solved
from optmodels.numerics.linalg import lengths, null_space, standard_errors
from optmodels.numerics.tolerances import ZERO_EIGENVALUE
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Component, Floats
from optmodels_solvers.bridge.compiler import linearise
from optmodels_solvers.kkt import KKT
from optmodels_solvers.templates import RowVar
from optmodels_solvers.unit_weights import mass_parts, row_parts

DESCRIPTION = "each unit's influence, through the optimality conditions of every step"
_TOUCHING = 1e-4  # in scaled units: slack and multiplier of an inequality that only just binds


class NoInfluenceError(SpecificationError):
    """The estimate has no derivative in the units' weights."""


def influence_at(step: Step, solved: Solved, added: Sequence[Component] = ()) -> pd.DataFrame:
    """Return the units by the parameters, and then by some `added` variables."""
    specification, formulation = step.specification, step.estimator.formulation
    model, solution, binding = solved.model, solved.solution, solved.binding
    sample = specification.sample
    if sample is not None and not sample.dependence.independent:
        raise NoInfluenceError("the units are not independent")
    variables = [*model.theta.values(), *added]
    numbers, kkt = solution.program.variables.numbers(variables), solution.kkt
    dx: Floats
    dy: Floats
    if kkt is None:  # every variable is fixed
        dx, dy = (
            np.zeros((n, len(numbers))) for n in (len(solution.point), len(solution.combination))
        )
    else:
        _require_derivative(kkt)
        dx, dy = kkt.adjoint(numbers)
    adjoint = Adjoint(solution, dx, dy)
    constants = formulation.estimated_constants(solved, adjoint)

    if constants.by_first_stage is not None:
        assert step.first_stage_influence is not None
        pi = step.first_stage_influence()
        units, changes = pi.index, pi.to_numpy() @ constants.by_first_stage
    else:
        assert sample is not None
        units, changes = sample.units, _by_unit(formulation.owners(sample), sample, adjoint)
        changes += constants.by_unit
        changes -= changes.mean(axis=0)
    errors, count = -changes, len(model.theta)
    if (shift := constants.by_earlier) is not None and step.first is not None:
        errors -= influence_of(step.first).to_numpy()[:, :count] @ shift
    elif shift is not None and step.iterated:
        own = np.linalg.solve(np.eye(count) + shift[:, :count].T, errors[:, :count].T).T
        errors -= own @ shift
    if not np.isfinite(errors).all():
        raise NoInfluenceError("a derivative is not finite at the estimate")
    # What restrictions pin has exactly no error.
    errors[:, :count] *= null_space(binding.jacobian, lengths(binding.jacobian)).any(axis=1)
    return pd.DataFrame(errors, units, [*specification.parameters, *(v.name for v in added)])


def _require_derivative(kkt: KKT) -> None:
    if kkt.dependent:
        raise NoInfluenceError("the constraints that bind repeat each other")
    if kkt.curvature <= max(kkt.noise, ZERO_EIGENVALUE):
        raise NoInfluenceError("the optimum is flat to rounding; centre nearly collinear columns")
    if kkt.touching(_TOUCHING):
        raise NoInfluenceError("an inequality holds exactly but has no shadow price")


def _by_unit(owners: Owners, sample: Sample, adjoint: Adjoint) -> Floats:
    model, count = adjoint.solution.program.model, len(sample.units)
    parts = [
        ((owners.of_mass if rows is model.component("clusters") else owners.of_row)[at], values)
        for rows, at, values in row_parts(*adjoint)
    ]
    if isinstance(masses := model.component("weight"), RowVar):
        try:
            parts.append((owners.of_mass, mass_parts(adjoint.solution, masses, *adjoint[1:])))
        except SpecificationError as error:
            raise NoInfluenceError(str(error)) from None
    total = np.zeros((adjoint.dx.shape[1], count))
    for units, values in parts:
        for line, column in zip(total, values.T, strict=True):
            line += np.bincount(units, column, count + 1)[:count]
    return total.T


def influence_of(fit: Fit) -> pd.DataFrame:
    """Return a fit's influence, which is computed now unless its covariance needed it."""
    if fit.influence is not None:
        return fit.influence
    instance = fit.instance.clone()
    return influence_at(fit.step, instance.resume(), Edits(instance.model).added_variables)


def explained_influence(fit: Fit) -> pd.DataFrame:
    """Return the same for a user, who is told why there is none."""
    try:
        return influence_of(fit)
    except NoInfluenceError as error:
        raise SpecificationError(f"There is no influence of each unit: {error}.") from None


def added_estimates(fit: Fit) -> pd.DataFrame:
    """Return the table of the variables that a user added; see `Result.variables`."""
    model, count = fit.instance.model, len(fit.theta)
    edits = Edits(model)
    added = edits.added_variables
    values = pd.Series([v.value for v in added], [v.name for v in added], dtype=float)
    errors = np.full(len(added), np.nan)
    if fit.influence is None and edits.defined_by_theta and not fit.estimates.withheld:
        _, slopes = linearise([c.body for c in edits.definitions], [*model.theta.values(), *added])
        response = np.linalg.lstsq(slopes[:, count:], -slopes[:, :count])[0]
        errors = standard_errors(response @ fit.estimates.cov @ response.T)
    elif added and not fit.estimates.withheld:
        errors = np.linalg.norm(explained_influence(fit).iloc[:, count:], axis=0)
        errors *= math.sqrt(fit.factor)
    return estimate_table(values, errors)
