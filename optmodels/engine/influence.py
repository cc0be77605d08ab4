"""Standard errors for any program, by differentiating its optimality conditions F = 0.

Each unit has a weight w in every sum, earlier steps and estimated weight matrices included. Its
influence is the derivative of the estimate in that weight, ``-inv(F_z) F_w``, less the units' mean.
With the kernel K of their dependence, the covariance is ``sum_ij K_ij s_i s_j'``.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from optmodels.base.errors import SpecificationError
from optmodels.engine.edits import Edits
from optmodels.engine.estimates import delta_errors, errors_of, estimate_table
from optmodels.engine.fit import Fit, Step
from optmodels.engine.formulation import Adjoint, Owners, Solved
from optmodels.engine.given import Shares
from optmodels.engine.instance import optimise
from optmodels.equations.rows import given_variables
from optmodels.numerics.linalg import lengths, null_space
from optmodels.numerics.tolerances import ZERO_EIGENVALUE
from optmodels.sample.sample import Sample
from optmodels.sample.ways import for_influence
from optmodels_solvers.arrays import Component, Floats
from optmodels_solvers.bridge.compiler import linearise
from optmodels_solvers.kkt import KKT
from optmodels_solvers.templates import RowVar
from optmodels_solvers.unit_weights import fixed_parts, mass_parts, row_parts

DESCRIPTION = "each unit's influence, through the optimality conditions of every step"
_TOUCHING = 1e-4  # in scaled units: slack and multiplier of an inequality that only just binds
_UNMOVED = 1e-9  # a standard error that is rounding, against that from a single row


class NoInfluenceError(SpecificationError):
    """The estimate has no derivative in the units' weights."""


def influence_at(step: Step, solved: Solved, added: Sequence[Component] = ()) -> pd.DataFrame:
    """Return the units by the parameters, and then by some `added` variables."""
    return shares_at(step, solved, added).by_unit


def shares_at(step: Step, solved: Solved, added: Sequence[Component] = ()) -> Shares:
    """Return the same, with the error that is due to any outside estimates."""
    binding, count, sample = solved.binding, len(solved.theta), step.specification.sample
    if sample is not None and sample.dependence.no_influence:
        raise NoInfluenceError(sample.dependence.no_influence)
    direct, shift = _direct(step, solved, added)
    errors = direct.matrix
    if shift is not None and step.first is not None:
        errors -= shares_of(step.first).matrix[:, :count] @ shift
    elif shift is not None and step.iterated is not None:
        errors -= _of_fixed_point(step, solved, errors, shift) @ shift
    if not np.isfinite(errors).all():
        raise NoInfluenceError("a derivative is not finite at the estimate")
    # What restrictions pin has exactly no error.
    free = null_space(binding.jacobian, lengths(binding.jacobian)).any(axis=1)
    errors[:, :count] *= free
    if binding.invalidating_edits and sample is not None and free.any():
        _require_rows(step, solved, errors[:, :count], len(sample))
    return direct.holding(errors, [*step.specification.parameters, *(v.name for v in added)])


def _require_rows(step: Step, solved: Solved, errors: Floats, rows: int) -> None:
    """Refuse a criterion whose data are plain numbers, which no unit's weight reaches."""
    edits = Edits(solved.model)
    if not edits.new_objective:
        return
    scale = step.estimator.formulation.parameter_scale(solved.theta)
    if edits.writes_out(rows) or (np.linalg.norm(errors, axis=0) <= _UNMOVED * scale).all():
        raise NoInfluenceError(
            "the objective holds the data as plain numbers, which count as known. State one "
            "row's criterion in a Likelihood, or its conditions in Moments"
        )


def _of_fixed_point(step: Step, solved: Solved, errors: Floats, shift: Floats) -> Floats:
    """Return the influence on the estimate at which an iteration settled, before any edit.

    There the earlier estimate is the estimate itself, so ``own = errors - own @ shift``.
    """
    settings, count = step.iterated, len(solved.theta)
    assert settings is not None
    if solved.binding.invalidating_edits or len(solved.binding.jacobian) or settings.restrictions:
        settled = optimise(step.estimator, settings.restrictions, settings.solver)
        direct, own_shift = _direct(step, settled)
        assert own_shift is not None
        errors, shift = direct.matrix, own_shift
        if (equilibrium := step.estimator.formulation.equilibrium) is not None:
            equilibrium.follow(solved.model)
    return np.linalg.solve(np.eye(count) + shift[:, :count].T, errors[:, :count].T).T


def adjoint_at(solved: Solved, added: Sequence[Component] = ()) -> Adjoint:
    """Return the adjoint of the parameters, and then of some `added` variables."""
    solution = solved.solution
    numbers = solution.program.variables.numbers([*solved.model.theta.values(), *added])
    if solution.kkt is None:  # every variable is fixed
        sizes = len(solution.point), len(solution.combination)
        return Adjoint(solution, *(np.zeros((size, len(numbers))) for size in sizes))
    _require_derivative(solution.kkt)
    return Adjoint(solution, *solution.kkt.adjoint(numbers))


def _direct(
    step: Step, solved: Solved, added: Sequence[Component] = ()
) -> tuple[Shares, Floats | None]:
    """Return the shares with the estimate behind any weight matrix held, and `by_earlier`."""
    formulation, sample = step.estimator.formulation, step.specification.sample
    adjoint = adjoint_at(solved, added)
    constants = formulation.estimated_constants(solved, adjoint)

    if constants.by_first_stage is not None:
        assert step.first_stage_influence is not None
        pi = step.first_stage_influence()
        units, changes = pi.index, pi.to_numpy() @ constants.by_first_stage
    else:
        assert sample is not None
        sample = for_influence(sample)
        units, changes = sample.units, _by_unit(formulation.owners(sample), sample, adjoint)
        changes += constants.by_unit
        changes -= changes.mean(axis=0)
    own, given = pd.DataFrame(-changes, units), step.specification.given
    if given is None:
        return Shares(own), constants.by_earlier
    held = list(given_variables(solved.model).values())
    slopes = -(fixed_parts(adjoint.solution, held, *adjoint[1:]) + constants.by_given)
    return given.added_to(own, slopes), constants.by_earlier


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
    return owners.share * total.T


def shares_of(fit: Fit) -> Shares:
    """Return a fit's shares, which are computed now unless its covariance needed them."""
    if fit.influence is not None:
        return Shares(fit.influence, fit.outside)
    instance = fit.instance.clone()
    return shares_at(fit.step, instance.resume(), Edits(instance.model).added_variables)


def influence_of(fit: Fit) -> pd.DataFrame:
    """Return those of its units."""
    return shares_of(fit).by_unit


def explained_shares(fit: Fit) -> Shares:
    """Return the shares for a user, who is told why there are none."""
    try:
        return shares_of(fit)
    except NoInfluenceError as error:
        raise SpecificationError(f"There is no influence of each unit: {error}.") from None


def explained_influence(fit: Fit) -> pd.DataFrame:
    """Return those of the units, likewise."""
    return explained_shares(fit).by_unit


def added_estimates(fit: Fit) -> pd.DataFrame:
    """Return the table of the variables that a user added; see `Result.variables`."""
    model, count = fit.instance.model, len(fit.theta)
    edits = Edits(model)
    added = edits.added_variables
    values = pd.Series([v.value for v in added], [v.name for v in added], dtype=float)
    errors = np.full(len(added), np.nan)
    if edits.defined_by_theta and not fit.estimates.withheld:
        _, slopes = linearise([c.body for c in edits.definitions], [*model.theta.values(), *added])
        response = np.linalg.lstsq(slopes[:, count:], -slopes[:, :count])[0]
        return fit.estimates.table_of(values, delta_errors(response, fit.estimates.cov), response)
    if added and not fit.estimates.withheld:
        shares = explained_shares(fit).matrix[:, count:]
        variances = np.diag(fit.specification.dependence.outer_sum(shares))
        errors = errors_of(variances, np.sum(shares**2, axis=0)) * math.sqrt(fit.factor)
    table = estimate_table(values, errors)
    # One that its bound holds has no error in this sample, but may be free in the next.
    bounded = np.array([not v.fixed and (v.has_lb() or v.has_ub()) for v in added], dtype=bool)
    table.loc[bounded & (errors == 0), ["lower", "upper"]] = np.nan
    return table
