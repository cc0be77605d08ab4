"""The CDM model step by step, after Griffith, Huergo, Mairesse and Peters (2006).

With b1 from the generalized tobit, ``k = x1'b1`` and ``t = alpha_K k + x2'b2`` in every firm::

    sum (k, x2) d/dt log Phi((2 y - 1) t) = 0                   a probit for each innovation y
    sum (Phi(t), x3) (q - sum alpha_I Phi(t) - x3'b3) = 0       least squares of productivity

The sandwich is that of these equations stacked under the tobit's scores. That system is block
triangular, so each row's share in the error of b1 is carried into its moments.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from optmodels.api.model import fit_quietly
from optmodels.base.errors import IdentificationError, SpecificationError, errors_within
from optmodels.base.types import RowValues
from optmodels.distance.cdm.chain import Chain
from optmodels.distance.cdm.exclusions import Exclusion
from optmodels.distance.cdm.reduced_form import Regressions
from optmodels.distance.stacking import JointFits
from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Fit, FitRequest, Method, Methods, Remarks, Settings, Step
from optmodels.engine.formulation import Adjoint, Constants, Covariance, Estimator, Solved, Variance
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.inherited import Inherited
from optmodels.engine.means import mean_influence
from optmodels.equations.conditions import Conditions
from optmodels.equations.expressions import norm_cdf, norm_pdf
from optmodels.equations.links import inverse_mills
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.restrictions import read_targets
from optmodels.equations.rows import Parameters, Row, read_values
from optmodels.equations.weights import Weight
from optmodels.estimators.gmm import GMM
from optmodels.estimators.moment_model import MomentModel
from optmodels.estimators.moment_starts import gmm_estimator
from optmodels.estimators.squares import weighted_variance
from optmodels.numerics.linalg import least_squares
from optmodels.numerics.sandwich import moment_bread, sandwich
from optmodels_solvers.arrays import Expression, Floats
from optmodels_solvers.solver import Solver


def _regressors(
    exclusion: Exclusion, row: RowValues, latents: Mapping[str, Expression]
) -> dict[str, Expression]:
    """Return an equation's regressors, by the names of their coefficients."""
    values = [*(latents[name] for name in exclusion.w), *(row[x] for x in exclusion.x)]
    return dict(zip(exclusion.parameters, values, strict=True))


def _index(regressors: Mapping[str, Expression], theta: Mapping[str, Expression]) -> Expression:
    return sum(theta[name] * x for name, x in regressors.items())


class Sequential(Chain, MomentModel):
    """The probits and the regression. `stepwise` holds their estimates one by one, as a start."""

    stepwise: Floats | None = None

    @property
    def b1(self) -> dict[str, float]:
        values = self.first_stage.estimates.values
        return {name: values[name] for name in self.exclusions[0].pi("research")}

    def _research(self, row: RowValues, b1: Mapping[str, Expression]) -> dict[str, Expression]:
        terms = self.roles.regressors["research"]
        return {"research": sum(b1[f"research.{x}"] * row[x] for x in terms)}

    def moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        """Return one row's moments. b1 is at its estimate, unless `theta` holds it."""
        research, outcomes = self._research(row, {**self.b1, **theta}), self.roles.outcomes
        moments, chances = dict[str, Expression](), {}
        for exclusion in self.exclusions[:-1]:
            x, sign = (
                _regressors(exclusion, row, research),
                2 * row[outcomes[exclusion.equation]] - 1,
            )
            t = _index(x, theta)
            score, chances[exclusion.equation] = sign * inverse_mills(sign * t), norm_cdf(t)
            moments |= {name: value * score for name, value in x.items()}
        x = _regressors(self.exclusions[-1], row, chances)
        residual = row[outcomes["productivity"]] - _index(x, theta)
        return moments | {name: value * residual for name, value in x.items()}

    @cached_property
    def conditions(self) -> Conditions:
        names, moments = self.parameters, self.detached().moments
        return Conditions(sample=self.sample, parameters=names, names=names, of_row=moments)

    @cached_property
    def _also_in_b1(self) -> Conditions:
        return replace(self.conditions, parameters=[*self.parameters, *self.b1])

    @cached_property
    def _b1_errors(self) -> Floats:
        """Each row's share in the error of b1."""
        return self._tobit_errors(self.b1)

    def _tobit_errors(self, names: Iterable[str]) -> Floats:
        columns = [self.first_stage.names.index(name) for name in names]
        return self.first_stage.fits["research"].row_errors()[:, columns]

    def inherited(self, theta: Floats) -> Inherited:
        """Return the error of b1, and how it moves the sums of the moments."""
        at = self._also_in_b1.at(np.append(theta, list(self.b1.values())))
        return Inherited(self._b1_errors, at.jacobian[:, len(theta) :])

    def rows(self, theta: Floats) -> Floats:
        """Return each row's whole share in the sums of the moments."""
        return self.inherited(theta).added_to(self.conditions.at(theta).rows)

    def after_tobit(self, tobit: JointFits, solver: Solver) -> Self:
        sample, values, chances = self.sample, list[float](), {}
        research = self._research(sample.columns, tobit.estimates.values)
        for exclusion in self.exclusions[:-1]:
            terms = ["research", *exclusion.x]
            with errors_within(f"In the {exclusion.equation} equation"):
                probit = Regressions(sample, research).innovation(
                    self.roles, exclusion.equation, terms
                )
                fit = fit_quietly(*probit, solver)
            values += list(fit.params[terms])
            chances[exclusion.equation] = fit.predict().to_numpy()
        x = _regressors(self.exclusions[-1], sample.columns, chances)
        q = sample.columns[self.roles.outcomes["productivity"]]
        last = least_squares(x, q, sample.weights)
        return replace(self, reduced=tobit, stepwise=np.append(values, last))

    def start(self) -> Floats:
        assert self.stepwise is not None
        return self.stepwise.copy()

    def methods(self) -> Methods:
        accepts, requires = (Chain.with_first_stage,), (self._require_binary,)
        return {"sequential": Method(Sequential.solve_all, accepts, requires)}

    def _require_binary(self, request: FitRequest) -> None:
        if set(self.roles.kinds.values()) != {"binary"}:
            raise SpecificationError(
                "The method 'sequential' fits a probit to each innovation, so it needs "
                "kind='binary'. For other kinds use 'iterated'."
            )

    def solve_all(self, settings: Settings) -> Step:
        """Return the step that solves all the equations."""
        estimator = gmm_estimator(AfterTobit(self), self.initial(settings), self)
        return Step(self, estimator, self.rows, self._own_ratio)

    def _own_ratio(self, fit: Fit, repeated: bool) -> Estimator:
        if self.too_few_clusters:
            raise IdentificationError(f"{self.too_few_clusters} Use wald.")
        return fit.step.estimator

    def with_research(self, fit: Fit) -> Estimates:
        """Also hold ``(density name)``, the mean slope of each probability in its index."""
        own = fit.unit_errors() if not fit.estimates.withheld else np.nan * self.rows(fit.theta)
        sample, values = self.sample, fit.estimates.values | self.b1
        errors = np.hstack([own[: len(sample.units)], sample.by_unit(self._b1_errors)])
        shares, research = sample.row_weights / len(sample), self._research(sample.columns, values)
        densities, slopes = {}, []
        for exclusion in self.exclusions[:-1]:
            x = _regressors(exclusion, sample.columns, research)
            t, alpha = _index(x, values), values[exclusion.alphas["research"]]
            x |= {f"research.{k}": alpha * sample.columns[k] for k in exclusion.w["research"]}
            densities[f"(density {exclusion.equation})"] = density = np.asarray(norm_pdf(t))
            slopes.append([-(shares * t * density) @ x[k] if k in x else 0.0 for k in values])
        rows = np.column_stack(list(densities.values()))
        of_means = mean_influence(sample, rows, shares[:, None], np.array(slopes), errors)
        rest = {k: v for k, v in self.first_stage.estimates.values.items() if k not in values}
        of_rest = self._tobit_errors(rest)
        root = np.hstack([errors, of_means, sample.by_unit(of_rest)])
        theta = np.array([*values.values(), *shares @ rows, *rest.values()])
        cov = root.T @ root * fit.factor
        return Estimates.joint([fit.estimates], [*values, *densities, *rest], theta, cov)

    def remarks(self, theta: Floats) -> Remarks:
        return self._remarks

    @cached_property
    def _remarks(self) -> Remarks:
        """Judge the exclusions by the reduced forms that the unrestricted probits imply."""
        theta, names, every = self.start(), list(self.b1), np.eye(len(self.parameters))
        bread = moment_bread(self.conditions.at(theta).jacobian, self.weight.root, every)
        errors = self.sample.by_unit(np.hstack([self.rows(theta) @ bread.T, self._b1_errors]))

        def implied(both: Parameters) -> dict[str, Expression]:
            pi = {
                k: v
                for exclusion in self.exclusions[:-1]
                for k, v in exclusion.implied(both, both).items()
            }
            return pi | {name: both[name] for name in names}

        targets = read_targets(self.parameters + names, implied)
        pi, slopes = targets.linearised(np.append(theta, list(self.b1.values())))
        reduced = Estimates.joint([], targets.labels, pi, sandwich(slopes, errors))
        notes, warnings = self.on_exclusions(reduced, "model.fit('iterated')")
        note = "Productivity's coefficients are the effects of innovating, not of a latent index."
        return Remarks([*notes, note], warnings)

    @property
    def too_few_clusters(self) -> str:
        """Why there is no efficient weight, as where each cluster has a dummy; else empty."""
        units, count = len(self.sample.units), len(self.parameters)
        if units > count:
            return ""
        return f"With {units} {self.sample.unit_name}, {count} equations have no efficient weight."

    @cached_property
    def weight(self) -> Weight:
        """The efficient weight, if any. It matters only under constraints and in ratio tests."""
        if self.too_few_clusters:
            return self.conditions.diagonal_weight(self.start())
        self.conditions.require_invertible(self.conditions.at(self.start()))
        units = self.sample.by_unit(self.rows(self.start()))
        return Weight.inverse_of(units / np.sqrt(len(units)))


class AfterTobit(GMM):
    """Solves the equations of a `Sequential` model, in which b1 stands as numbers."""

    def __init__(self, steps: Sequential) -> None:
        title = "sequential probits and least squares"
        super().__init__(steps.conditions, steps.weight, title, only_solves=True)
        self.steps = steps

    def covariances(self) -> dict[str, Covariance]:
        return {"robust": Covariance("one sandwich over the scores of all steps", self.sandwich)}

    def sandwich(self, at: MomentsAt, free: Floats, notes: list[str]) -> Variance:
        units = self.steps.sample.by_unit(self.steps.rows(at.theta))
        return weighted_variance(at.jacobian, self.weight.root, free, units)

    def tests(self, at: MomentsAt, free: Floats, objective: float) -> dict[str, HypothesisTest]:
        if self.steps.too_few_clusters:
            return {"J": HypothesisTest.withheld(self.steps.too_few_clusters)}
        return {"J": HypothesisTest.chi_square(objective, len(at.total) - free.shape[1])}

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        model = solved.model
        of_moments = adjoint.of_constraints(model.moment, model.moments) / self.count
        inherited = self.steps.inherited(read_values(model.theta))
        return inherited.constants(self.steps.sample, of_moments)
