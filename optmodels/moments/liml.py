"""LIML and Fuller's estimator, whose bias does not grow with the number of instruments."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyomo.core as pyo
from scipy import linalg

from optmodels.base.errors import IdentificationError, SpecificationError
from optmodels.base.value import Value
from optmodels.engine.estimation import estimate
from optmodels.engine.fit import Settings, Step
from optmodels.engine.formulation import (
    Adjoint,
    Constants,
    Covariance,
    Estimator,
    Inference,
    Preparation,
    Solved,
    Starts,
    Variance,
    too_few_units,
)
from optmodels.equations.conditions import Conditions
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import Row, read_values, write_values
from optmodels.estimators.moment_methods import MomentSpecification
from optmodels.estimators.moment_program import MomentProgram
from optmodels.estimators.moment_shifts import Shifts, moment_shifts
from optmodels.estimators.moment_starts import MomentGuard
from optmodels.estimators.squares import one_step_test
from optmodels.numerics.linalg import inverse_transpose, left_inverse, triangular_root
from optmodels.numerics.sandwich import sandwich
from optmodels.numerics.tolerances import RANK_TOLERANCE
from optmodels.sample.ways import for_influence
from optmodels_solvers.arrays import Component, Expression, Floats, PyomoModel
from optmodels_solvers.route import Leg, record
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solver import Solver


class InstrumentProjection(Value):
    """The columns ``[X, y]`` of linear conditions, and their projection P on the instruments."""

    conditions: Conditions
    outcome: str
    instruments: list[str]

    @cached_property
    def _triangle(self) -> Floats:
        names = [*self.instruments, *self.conditions.parameters, self.outcome]
        return triangular_root(self.conditions.sample.rooted(names))

    @property
    def root(self) -> Floats:
        """A root of the cross product of ``[X, y]``; its first rows are those of P times them."""
        return self._triangle[:, len(self.instruments) :]

    @cached_property
    def whitener(self) -> Floats:
        """M with ``M Z'Z M' = I``."""
        count = len(self.instruments)
        return inverse_transpose(self._triangle[:count, :count])

    def deviation(self, theta: Floats) -> float:
        """Return the root mean square of the residuals."""
        length = float(np.linalg.norm(self.root @ np.append(theta, -1)))
        return length / math.sqrt(len(self.conditions.sample))

    def coefficients(self, theta: Floats) -> Floats:
        """Return those of the residual on the instruments."""
        return self.whitener.T @ (self.whitener @ self.conditions.at(theta).total)

    def share(self, theta: Floats) -> float:
        """Return ``u'Pu / u'u``."""
        explained = np.linalg.norm(self.whitener @ self.conditions.at(theta).total)
        return float(explained / self.deviation(theta)) ** 2 / len(self.conditions.sample)

    def residuals(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return u and Pu, times the roots of the sampling weights."""
        sample = self.conditions.sample
        u = sample.rooted([*self.conditions.parameters, self.outcome]) @ np.append(-theta, 1)
        return u, sample.rooted(self.instruments) @ self.coefficients(theta)

    def require_error(self) -> None:
        """Refuse columns that leave no residual to take a share of."""
        sample, count = self.conditions.sample, len(self.instruments)
        if len(sample) <= count + sample.absorbed + 1:
            raise IdentificationError(
                f"LIML needs at least two more rows than its {count} instruments. Use '2sls'."
            )
        outcome = triangular_root(self.root)[:, -1]
        if abs(outcome[-1]) <= RANK_TOLERANCE * np.linalg.norm(outcome):
            raise IdentificationError(
                "The regressors fit the outcome exactly, so LIML has no ratio. Use '2sls'."
            )


class LIML(MomentProgram):
    """The least share of the residual ``u = y - x'theta`` that the instruments explain.

    ::

        minimise    sum_i (z_i'projection)^2 / variance         over theta, projection and variance
        subject to  sum_i z_ij (u_i - z_i'projection) = 0       for each instrument j
                    sum_i (u_i^2 - variance) = 0

    The minimum is ``n (1 - 1/kappa)``, for the kappa that makes it a k-class estimator.
    """

    title = "limited-information maximum likelihood"

    def __init__(self, projection: InstrumentProjection) -> None:
        super().__init__(projection.conditions)
        self.projection = projection

    def state(self) -> PyomoModel:
        rows = self.conditions.row_model(self.title)
        model, theta = rows.model, rows.theta
        model.projection = pyo.Var(model.moments, initialize=0.0)
        model.variance = pyo.Var(initialize=1.0)
        columns = dict(zip(model.moments, self.projection.instruments, strict=True))
        (row,) = rows.cells
        u = row[self.projection.outcome] - sum(theta[name] * row[name] for name in theta)
        fitted = sum(model.projection[j] * row[z] for j, z in columns.items())
        moments = self.conditions.weighted(row, theta)
        # In two sums the instruments share u and `fitted`; in one, each has its own design.
        normal = {
            j: row.sum(moments[j]) - row.sum(row.weighted(row[z] * fitted))
            for j, z in columns.items()
        }
        model.objective = pyo.Objective(expr=self.objective(row, fitted, u, model.variance))
        model.moment = pyo.Constraint(model.moments, rule={j: normal[j] == 0 for j in normal})
        model.spread = pyo.Constraint(expr=row.sum(row.weighted(u**2 - model.variance)) == 0)
        return model

    def objective(
        self, row: Row, fitted: Expression, u: Expression, variance: Component
    ) -> Expression:
        return row.sum(row.weighted(fitted**2 / variance))

    def share(self, theta: Floats) -> float:
        """Return ``1 - 1/kappa``."""
        return self.projection.share(theta)

    def closed_form(self) -> Floats:
        """Return the minimum without restrictions, for a start."""
        at = self.conditions.at(np.zeros(len(self.conditions.parameters)))
        explained = self.projection.whitener @ np.column_stack([-at.jacobian, at.total])
        root = triangular_root(self.projection.root)
        least = np.linalg.svd(explained @ inverse_transpose(root).T)[2][-1]
        combination = linalg.solve_triangular(root, least)
        theta: Floats = -combination[:-1] / combination[-1]
        return theta

    def scaling(self, model: PyomoModel) -> Scaling:
        projection, count = self.projection, len(self.conditions.sample)
        sigma = projection.deviation(read_values(model.theta))
        whitener = projection.whitener / sigma
        return Scaling(
            units=[([model.variance], sigma**2 / math.sqrt(count))],
            roots=[
                (model.theta, whitener @ self.at(model).jacobian),
                (model.projection, np.linalg.inv(projection.whitener).T / sigma),
            ],
            whiteners=[
                (model.moment, whitener),
                ([model.spread], np.array([[1 / (sigma**2 * math.sqrt(count))]])),
            ],
            objective=0.5,
        )

    def covariances(self) -> dict[str, Covariance]:
        sample = self.conditions.sample
        robust = "sandwich with the bread inv(X'(I - kappa Mz)X), and 2SLS's scores"
        many = "for many instruments: Bekker's (1994), as a sandwich"
        kinds = {
            "robust": Covariance(robust, self._robust),
            "many_weak": Covariance(many, self._many_weak),
        }
        if sample.dependence.independent and not sample.clustered and sample.weights is None:
            description = "homoskedastic, with the variance u'u/(n-k)"
            kinds["classical"] = Covariance(description, self._classical, False)
        return kinds

    def _inverse(self, theta: Floats, free: Floats) -> tuple[Floats, Floats]:
        """Return ``inv(X'(I - kappa Mz)X)`` in the `free` directions, and the moments' bread."""
        root, count = self.projection.root[:, :-1] @ free, len(self.projection.instruments)
        spread = left_inverse(root[:count])  # so that no product squares the columns' condition
        rest, share = root[count:] @ spread, self.share(theta)
        middle = np.linalg.inv(np.eye(count) - share / (1 - share) * rest.T @ rest)
        half = free @ spread @ middle
        return half @ (free @ spread).T, half @ self.projection.whitener

    def _robust(self, at: MomentsAt, free: Floats) -> Variance:
        bread = self._inverse(at.theta, free)[1]
        return Variance(self.conditions.sample.dependence.sandwich(bread, at.deviations), bread)

    def _classical(self, at: MomentsAt, free: Floats) -> Variance:
        (inverse, bread), count = self._inverse(at.theta, free), len(at.rows)
        spare = count - free.shape[1] - self.conditions.sample.absorbed
        return Variance(inverse * self.projection.deviation(at.theta) ** 2 * count / spare, bread)

    def _many_weak(self, at: MomentsAt, free: Floats) -> Variance:
        """Take the scores ``((P - share I) X)_i u_i``, with X purged of its part along u."""
        projection, sample, share = self.projection, self.conditions.sample, self.share(at.theta)
        dependences = {
            "absorbed effects": sample.absorbed,
            "clusters": sample.clustered,
            "hac=": not sample.dependence.independent,
        }
        found = [name for name, present in dependences.items() if present]
        if found:
            raise SpecificationError(
                f"cov='many_weak' of LIML and Fuller needs independent rows, so it cannot allow "
                f"for {found[0]}. Use cov='robust'; that of 'cue' allows for clusters in one way."
            )
        (inverse, bread), (u, _) = self._inverse(at.theta, free), projection.residuals(at.theta)
        x = sample.rooted(self.conditions.parameters)
        x = x - np.outer(u, u @ x / (u @ u))
        basis = sample.rooted(projection.instruments) @ projection.whitener.T
        scores = (basis @ (basis.T @ x) - share * x) * u[:, None] / (1 - share)
        return Variance(sandwich(inverse, scores), bread)

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        conditions, at = self.conditions, self.at(solved.model)
        free = at.free_directions(solved.binding.jacobian, conditions.parameters)
        return Inference(
            covariance.compute(at, free),
            {"J": one_step_test(at, free, at.singularity(conditions.names))},
            notes=[f"kappa is {1 / (1 - self.share(at.theta)):.8f}."],
            warnings=too_few_units(conditions.sample, free.shape[1]),
        )


class Fuller(LIML):
    """The k-class estimator whose kappa is LIML's less ``1/(n - instruments)`` (Fuller 1977).

    With LIML's constraints, and ``share = 1 - 1/kappa``::

        minimise    sum_i ((z_i'projection)^2 - share u_i^2)
    """

    title = "Fuller's modified LIML"

    def __init__(self, projection: InstrumentProjection, liml: Floats) -> None:
        super().__init__(projection)
        sample = self.conditions.sample
        spare = len(sample) - len(projection.instruments) - sample.absorbed
        self.liml, self.kappa = liml, 1 / (1 - projection.share(liml)) - 1 / spare

    def closed_form(self) -> Floats:
        zero = np.zeros(len(self.liml))
        inverse, bread = self._inverse(zero, np.eye(len(zero)))
        rest = self.projection.root[len(self.projection.instruments) :]
        leftover = (self.kappa - 1) * rest[:, :-1].T @ rest[:, -1]
        return bread @ self.conditions.at(zero).total - inverse @ leftover

    def objective(
        self, row: Row, fitted: Expression, u: Expression, variance: Component
    ) -> Expression:
        return row.sum(row.weighted(fitted**2 - self.share(self.liml) * u**2))

    def scaling(self, model: PyomoModel) -> Scaling:
        variance = self.projection.deviation(read_values(model.theta)) ** 2
        return replace(super().scaling(model), objective=0.5 / variance)

    def share(self, theta: Floats) -> float:
        return 1 - 1 / self.kappa

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        """Follow each unit's weight through LIML's minimum to the share, and so to the gradient."""
        projection, sample = self.projection, self.conditions.sample
        (u, fitted), least = projection.residuals(self.liml), projection.share(self.liml)
        by_row = (fitted * (2 * u - fitted) - least * u**2) / (u @ u)
        by_unit = for_influence(sample).by_unit(by_row[:, None]) / (self.kappa * (1 - least)) ** 2
        residual = projection.root @ np.append(-read_values(solved.model.theta), 1)
        gradient = 2 * residual @ projection.root[:, :-1]
        return Constants(by_unit * (gradient @ adjoint.of_variables(solved.model.theta)))


class KClassStarts(Starts):
    """From no projection, the solver's first step is to 2SLS, and not out to LIML's plateau."""

    program: LIML

    def initialise(self, model: PyomoModel) -> None:
        write_values(model.projection, np.zeros(len(model.moments)))
        model.variance.set_value(self.program.projection.deviation(read_values(model.theta)) ** 2)

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        if restrictions:
            return super().improve(model, restrictions, solver)
        theta = self.program.closed_form()
        write_values(model.theta, theta)
        self.initialise(model)
        write_values(model.projection, self.program.projection.coefficients(theta))
        record(Leg("the k-class formula", None))
        return Preparation()


@moment_shifts.register
def _no_shifts(program: LIML, solved: Solved, adjoint: Adjoint) -> Shifts:
    raise SpecificationError(
        "LIML and Fuller's estimator have no sensitivity: they rest on the residual itself, and "
        "not on the moments alone. Use '2sls', 'twostep' or 'cue'."
    )


def _step(model: MomentSpecification, program: LIML, settings: Settings) -> Step:
    starts, guard = KClassStarts(program), MomentGuard(program, model)
    return model.inefficient_step(Estimator(program, model.initial(settings), starts, guard))


def liml(model: MomentSpecification, projection: InstrumentProjection, settings: Settings) -> Step:
    """Return the one step of LIML."""
    projection.require_error()
    return _step(model, LIML(projection), settings)


def fuller(
    model: MomentSpecification, projection: InstrumentProjection, settings: Settings
) -> Step:
    """Solve LIML for its kappa, and return the step that follows."""
    plain = replace(settings, cov=None, small_sample=False)
    first = estimate(liml(model, projection, settings), plain)
    return replace(_step(model, Fuller(projection, first.theta), settings), first=first)
