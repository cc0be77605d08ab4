"""Minimum distance for a given weight."""

from collections.abc import Iterator

import numpy as np
import pyomo.core as pyo

from optmodels.base.errors import InferenceWarning, listing
from optmodels.engine.formulation import (
    Adjoint,
    Constants,
    Covariance,
    Formulation,
    Inference,
    Solved,
    Variance,
)
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.distance import DistanceConditions, RestrictionsAt
from optmodels.equations.rows import read_values
from optmodels.equations.weights import Weight
from optmodels.estimators.squares import (
    one_step_test,
    squares_scaling,
    state_squares,
    weight_adjoint,
    weighted_variance,
)
from optmodels.numerics.linalg import lengths, standard_errors
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.scaling import Scaling

_AGREEMENT = (0.5, 1.5)  # the range for the ratio of two standard errors that should be equal


class Distance(Formulation):
    """The minimum of ``g' W g``. With ``L L' = inv(W)`` and pi at its estimate:

    ::

        minimise    sum_k whitened[k]^2                         over theta and whitened
        subject to  g_j(theta, pi) = sum_k L[j, k] whitened[k]  for each restriction j

    If g is linear in theta, this is a quadratic program. An equilibrium adds its entries as
    variables, and its equations as constraints.
    """  # noqa: D400

    def __init__(self, conditions: DistanceConditions, weight: Weight, title: str) -> None:
        self.conditions, self.weight, self.title = conditions, weight, title
        self.equilibrium = conditions.equilibrium

    def state(self) -> PyomoModel:
        model = self.conditions.new_model(self.title)
        model.whitened = pyo.Var(model.restrictions, initialize=0.0)
        g = self.conditions.expressions(model)
        relations = state_squares(model, g, self.weight)
        model.distance = pyo.Constraint(model.restrictions, rule=relations)
        return model

    def at(self, model: PyomoModel) -> RestrictionsAt:
        return self.conditions.at(read_values(model.theta))

    def scaling(self, model: PyomoModel) -> Scaling:
        at = self.at(model)
        if not at.finite:
            return Scaling()
        noise = at.units @ self.weight.root.T
        return squares_scaling(model, model.distance, self.weight, at.jacobian, noise)

    def parameter_scale(self, theta: Floats) -> Floats:
        return np.maximum(np.abs(theta), 1 / lengths(self.conditions.at(theta).standardised))

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        model, solution, at = solved.model, solved.solution, self.at(solved.model)
        multipliers = [
            solution.multipliers([model.distance[j]])[0] if j in model.distance else 0.0
            for j in model.restrictions
        ]
        cross = self.conditions.curvature(at.theta, np.array(multipliers))[
            len(at.theta) :, : len(at.theta)
        ]
        by_gaps = at.sensitivity.T @ adjoint.of_constraints(model.distance, model.restrictions)
        return Constants(by_first_stage=by_gaps + cross @ adjoint.of_variables(model.theta))

    def covariances(self) -> dict[str, Covariance]:
        """Each takes the restrictions at the estimate, and returns them where it takes Psi."""
        description = "sandwich of the first stage's, with the weight that was used"
        return {"robust": Covariance(description, lambda at: at)}

    def variance(self, at: RestrictionsAt, free: Floats, psi: RestrictionsAt) -> Variance:
        return weighted_variance(at.jacobian, self.weight.root, free, psi.units)

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        at = self.at(solved.model)
        free = at.free_directions(solved.binding.jacobian, self.conditions.parameters)
        variance = self.variance(at, free, covariance.compute(at))
        tests = {"distance": self.test(at, free, solved.objective)}
        return Inference(variance, tests, warnings=list(self.warnings(at, free, variance.cov)))

    def warnings(self, at: RestrictionsAt, free: Floats, cov: Floats) -> Iterator[InferenceWarning]:
        """Yield reasons to distrust the covariance."""
        held = np.isin(list(self.conditions.pi), self.conditions.held)
        explained = np.compress(at.sensitivity[:, held].any(axis=1), at.names)
        if exact := [name for name in at.exact if name not in explained]:
            yield InferenceWarning(
                f"The restrictions {listing(exact)} have no sampling error apart from that of "
                "the others, as when a category has very few rows or clusters, or terms such "
                "as a year and its square need centring. The standard errors of the parameters "
                "in them may be too small."
            )

    def test(self, at: RestrictionsAt, free: Floats, objective: float) -> HypothesisTest:
        """Test the restrictions by the distance that one step with the optimal weight leaves."""
        return one_step_test(at, free, at.singularity)


class OptimalDistance(Distance):
    """The same program with ``W = inv(Psi)``, g's inverse covariance at an `earlier` estimate."""

    def __init__(self, conditions: DistanceConditions, earlier: Floats, title: str) -> None:
        super().__init__(conditions, conditions.efficient_weight(earlier), title)
        self.earlier = earlier

    def covariances(self) -> dict[str, Covariance]:
        return {
            "robust": Covariance(
                "inv(G' inv(Psi) G), with the Psi that gave the weight",
                lambda at: self.conditions.at(self.earlier),
            ),
            "updated": Covariance(
                "inv(G' inv(Psi) G), with Psi formed again at the estimate", lambda at: at
            ),
        }

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        """Add how ``Psi = D Omega D'`` moves with D. The first stage's Omega counts as known."""
        conditions, k = self.conditions, len(self.earlier)
        a, v = weight_adjoint(solved, adjoint, solved.model.distance, self.weight)
        with_gaps = conditions.cov @ conditions.at(self.earlier).sensitivity.T
        slopes = conditions.curvature(self.earlier, v)[:, k:] @ with_gaps @ a
        for column, direction in zip(slopes.T, a.T, strict=True):
            column += conditions.curvature(self.earlier, direction)[:, k:] @ with_gaps @ v
        direct = super().estimated_constants(solved, adjoint).by_first_stage
        assert direct is not None
        return Constants(by_earlier=slopes[:k], by_first_stage=direct + slopes[k:])

    def variance(self, at: RestrictionsAt, free: Floats, psi: RestrictionsAt) -> Variance:
        return weighted_variance(at.jacobian, psi.efficient_weight.root, free, psi.units)

    def warnings(self, at: RestrictionsAt, free: Floats, cov: Floats) -> Iterator[InferenceWarning]:
        yield from super().warnings(at, free, cov)
        if at.singularity is not None:
            return
        errors, updated = standard_errors(cov), standard_errors(self.variance(at, free, at).cov)
        both = (errors > 0) & (updated > 0)
        ratios = np.divide(updated, errors, out=np.ones(len(errors)), where=both)
        worst = ratios.argmax() if ratios.max() > _AGREEMENT[1] else ratios.argmin()
        if not _AGREEMENT[0] <= ratios[worst] <= _AGREEMENT[1]:
            yield InferenceWarning(
                "The first step is far from the second: with cov='updated', the standard error "
                f"of {self.conditions.parameters[worst]!r} is {ratios[worst]:.2g} times as "
                "large. Prefer that covariance, or the method 'iterated'."
            )

    def test(self, at: RestrictionsAt, free: Floats, objective: float) -> HypothesisTest:
        return HypothesisTest.chi_square(objective, len(at.total) - free.shape[1])
