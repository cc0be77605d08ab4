"""A likelihood that is tied to moments: semi-empirical, or with uniform weights."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd
import pyomo.core as pyo

from optmodels.base.errors import ConvergenceError, InferenceWarning, OptModelsError, listing
from optmodels.engine.edits import Edits
from optmodels.engine.formulation import (
    Covariance,
    Formulation,
    Inference,
    Readings,
    Solved,
    Variance,
)
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.joint import ConstrainedDensity, JointAt
from optmodels.equations.restrictions import Bounds
from optmodels.equations.rows import Parameters, Row, RowModel, read_values
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.semi_empirical_covariance import Saddle
from optmodels.estimators.tilting import Tilt, moment_multipliers
from optmodels.numerics.linalg import lengths, rank_of
from optmodels_solvers.arrays import Component, Expression, Floats, PyomoModel
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.templates import RowVar

NOT_CHI_SQUARE = "With clusters or sample weights the likelihood ratio is not chi-square."
# The ratio statistic below which, and in an exact model above which, one of its optima is local.
_BELOW, _ABOVE = -1e-5, 1e-3

# From an estimate and the user's bounds: the highest log likelihood without the moments, and that
# model's dimension.
Alternative = Callable[[Floats, Bounds], tuple[float, int]]


class ConstrainedLikelihood(Formulation):
    """The base of the programs that maximise a likelihood subject to moments."""

    tilts = False  # whether the weights are variables

    def __init__(self, joint: ConstrainedDensity, alternative: Alternative | None = None) -> None:
        self.joint, self.alternative = joint, alternative
        self.sample, self.equilibrium = joint.density.sample, joint.conditions.equilibrium
        self.count = len(self.sample.units)

    def likelihood(self) -> tuple[RowModel, Parameters, Expression]:
        """Begin the model. Return it, what its rows may read, and the log likelihood."""
        density, rows = self.joint.density, self.joint.conditions.row_model(self.title)
        model, theta = rows.model, rows.theta
        for name, limits in density.limits.items():
            theta[name].bounds = limits
        if self.joint.shorthands:
            shorthands = self.joint.shorthands.of_theta(theta)
            model.terms = pyo.Set(initialize=list(shorthands), dimen=1)
            model.term = pyo.Var(model.terms, initialize=0.0)
            definitions = {name: model.term[name] == body for name, body in shorthands.items()}
            model.definition = pyo.Constraint(model.terms, rule=definitions)
            theta = Parameters({**theta, **dict(model.term.items())})
        return rows, theta, rows.total(lambda row: row.weighted(density.of_row(row, theta)))

    def moment_sums(
        self, rows: RowModel, theta: Parameters, weight: Callable[[Row], Expression]
    ) -> dict[str, Expression]:
        moments = self.joint.conditions.weighted
        return rows.totals(lambda row: {j: weight(row) * g for j, g in moments(row, theta).items()})

    def at(self, model: PyomoModel) -> JointAt:
        return self.joint.at(read_values(model.theta))

    def scaling(self, model: PyomoModel) -> Scaling:
        at = self.at(model)
        units: list[tuple[Component, float | Floats]] = (
            [(model.weight, 1 / self.count)] if self.tilts else []
        )
        if self.joint.shorthands:
            units.append((model.term, self.joint.shorthands.units))
        if not at.finite:
            return Scaling(units)
        # A block that mixed all markets would tie every weight to every belief and every moment.
        roots = [([model.theta[j] for j in names], root) for names, root in at.block_roots()]
        constraints = dict(model.moment.items())
        whiteners = [
            ([constraints[j] for j in names], self.count * whitener)
            for names, whitener in at.block_whiteners()
            if constraints.keys() >= set(names)
        ]
        return Scaling(units, roots, whiteners, separable=[model.weight] if self.tilts else [])

    def parameter_scale(self, theta: Floats) -> Floats:
        return math.sqrt(len(self.sample)) / lengths(self.joint.at(theta).slope)

    def read_tilt(self, solved: Solved) -> Tilt:
        scaled = (
            self.count * read_values(solved.model.weight) if self.tilts else np.ones(self.count)
        )
        return Tilt(0.0 - moment_multipliers(solved) / self.count, scaled)

    def criterion(self, solved: Solved) -> float:
        return -2 * solved.objective

    def covariances(self) -> dict[str, Covariance]:
        """Each takes a maker of saddles, and also tells if it has scores and moments orthogonal."""
        plain = self.sample.plain

        def robust(saddle: Callable[..., Saddle]) -> tuple[Variance, bool]:
            return saddle().variance(orthogonal=plain), plain

        def observed(saddle: Callable[..., Saddle]) -> tuple[Variance, bool]:
            return saddle(observed=True).variance(orthogonal=False), False

        def hessian(saddle: Callable[..., Saddle]) -> tuple[Variance, bool]:
            curvature = saddle(observed=True)
            return Variance(curvature.inverse, curvature.bread), plain

        wrong = "sandwich with the observed Hessian, for a density that may be wrong"
        kinds = {
            "robust": Covariance("sandwich of the scores and the moments", robust),
            "sandwich": Covariance(wrong, observed),
        }
        if self.tilts and plain:
            kinds["robust"] = Covariance("efficient sandwich, inv(S + A' inv(B) A)/n", robust)
            kinds["hessian"] = Covariance("inverse curvature of the profile objective", hessian)
        return kinds

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        at, tilt = self.at(solved.model), self.read_tilt(solved)
        saddle = cache(partial(Saddle, at, tilt, solved.binding, tilts=self.tilts))
        expected, (variance, orthogonal) = saddle(), covariance.compute(saddle)
        tests = {
            "LR": self._ratio_test(solved),
            "LM": expected.multiplier_test(orthogonal=orthogonal),
        }
        correlated = at.correlated_moments if self.sample.plain else []
        if correlated and tests["LR"].df:
            tests["LR"] = HypothesisTest.withheld("No LR test: scores and moments are correlated.")
        if self.joint.blind_scores:
            tests["LM"] = HypothesisTest.withheld("No LM test, as all choose alike in some cell.")
        warning = InferenceWarning(
            f"The moments {listing(correlated)} are correlated with the scores, so they involve an "
            "outcome, or the density is wrong. Then this covariance does not hold: use "
            "cov='sandwich' and its LM test."
        )
        warnings = [warning] if correlated and orthogonal else []
        return Inference(variance, tests, warnings=warnings, **self.readings(solved))

    def restricting_moments(self, model: PyomoModel) -> Floats:
        return self.at(model).moments.jacobian

    def readings(self, solved: Solved) -> Readings:
        tilt = self.read_tilt(solved)
        return {
            "weights": pd.Series(
                tilt.scaled_weights / self.count, self.sample.units, name="weight"
            ),
            "multipliers": self.joint.conditions.by_moment(tilt.multipliers),
            "loglik": self.at(solved.model).density.value,
        }

    def _ratio_test(self, solved: Solved) -> HypothesisTest:
        """Compare with the maximum of the likelihood alone, where the weights are uniform."""
        model, binding, conditions = solved.model, solved.binding, self.joint.conditions
        names, theta = conditions.parameters, read_values(model.theta)
        if binding.invalidating_edits or self.alternative is None:
            return HypothesisTest.withheld("")
        try:
            height, dimension = self.alternative(theta, Edits(model).restrictions.bounds)
        except OptModelsError as error:
            return HypothesisTest.withheld(f"No LR test, as the unconstrained fit failed. {error}")
        # A limit of the parameter space restricts both models, so it is not under test.
        imposed = rank_of(binding.jacobian) - len(binding.boundary)
        df = dimension + len(conditions.names) - len(names) + imposed
        statistic = 2 * (height - solved.objective)
        if df > 0 and not self.tilts:
            return HypothesisTest.withheld("With uniform weights LR is not chi-square: see LM.")
        if df > 0 and not self.sample.plain:
            return HypothesisTest.withheld(f"{NOT_CHI_SQUARE} See LM.")
        if statistic < _BELOW:
            return HypothesisTest.withheld("No LR test: the unconstrained fit is a local maximum.")
        if df <= 0 and statistic > _ABOVE:
            raise ConvergenceError(
                "The model is exactly identified, but this optimum lies "
                f"{statistic / 2:.4g} below the unconstrained likelihood, so it is only a local "
                "one. Try other starting values.",
                solved.report,
                pd.Series(theta, names),
            )
        return HypothesisTest.chi_square(statistic, df)


class SemiEmpiricalLikelihood(ConstrainedLikelihood):
    """A density f for the outcomes, and one weight for each row's covariates (Qin, 2000).

    ::

        maximise    sum_i log f(row_i; theta) + sum_i log(n weight[i])   over theta and the weights
        subject to  sum_i weight[i] = 1
                    sum_i weight[i] psi_j(row_i; theta) = 0              for each moment j

    With clusters there is one weight for each cluster, which all its rows share.
    """

    title = "semi-empirical likelihood"
    tilts = True

    def state(self) -> PyomoModel:
        rows, theta, loglik = self.likelihood()
        model, n = rows.model, self.count
        model.weight = weight = RowVar(rows.units, lower=0)
        sums = self.moment_sums(rows, theta, lambda row: row.of_unit(weight))
        log_weights = rows.unit_total(weight, lambda p: -Divergence(-1, n).primal(n * p))
        model.objective = pyo.Objective(expr=loglik + log_weights, sense=pyo.maximize)
        model.simplex = pyo.Constraint(expr=rows.unit_total(weight, lambda p: p) == 1)
        model.moment = pyo.Constraint(model.moments, rule={j: sums[j] == 0 for j in model.moments})
        return model


class UniformWeights(ConstrainedLikelihood):
    """The same likelihood with every weight held at 1/n, which is less efficient.

    ::

        maximise    sum_i log f(row_i; theta)               over theta
        subject to  sum_i psi_j(row_i; theta) / n = 0       for each moment j
    """

    title = "constrained maximum likelihood with uniform weights"

    def state(self) -> PyomoModel:
        rows, theta, loglik = self.likelihood()
        model = rows.model
        sums = self.moment_sums(rows, theta, lambda row: 1 / self.count)
        model.objective = pyo.Objective(expr=loglik, sense=pyo.maximize)
        model.moment = pyo.Constraint(model.moments, rule={j: sums[j] == 0 for j in model.moments})
        return model
