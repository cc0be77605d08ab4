"""The generalised method of moments, for a given weight and for an estimated one."""

from dataclasses import replace

import numpy as np
import pyomo.core as pyo

from optmodels.base.errors import InferenceWarning, SpecificationError
from optmodels.engine.fit import Fit
from optmodels.engine.formulation import (
    Adjoint,
    Constants,
    Covariance,
    Inference,
    Solved,
    Variance,
    too_few_units,
)
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.conditions import Conditions
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.weights import Weight
from optmodels.estimators.moment_program import BiasTerms, MomentProgram, efficient_variance
from optmodels.estimators.squares import (
    one_step_test,
    squares_scaling,
    state_squares,
    weight_adjoint,
    weighted_variance,
)
from optmodels.numerics.sandwich import moment_bread, sandwich
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.scaling import Scaling

_INSIDE = 1 - 1e-9  # J over the units at which continuous updating still has finite weights
_NEGATIVE = -1e-9  # a variance, against its column's largest entry, that is more than rounding
_ACCEPTED, _REJECTED = 0.05, 0.01  # p-values
_INFLATED = 10  # the moments' variance at the first step, against that at the estimate


class GMM(MomentProgram):
    """The minimum of ``n gbar' W gbar``, as a sum of squares. With ``L L' = inv(W)``:

    ::

        minimise    n sum_k whitened[k]^2                       over theta and whitened
        subject to  gbar_j(theta) = sum_k L[j, k] whitened[k]   for each moment j

    With `only_solves`, the moments are steps that were stacked: they have no weights to report.
    """  # noqa: D400

    def __init__(
        self, conditions: Conditions, weight: Weight, title: str, *, only_solves: bool = False
    ) -> None:
        super().__init__(conditions)
        self.weight, self.title, self.only_solves = weight, title, only_solves

    def state(self) -> PyomoModel:
        rows, n = self.conditions.row_model(self.title), self.count
        model = rows.model
        model.whitened = pyo.Var(model.moments, initialize=0.0)
        sums = rows.totals(lambda row: self.conditions.weighted(row, rows.theta))
        relations = state_squares(model, {j: sums[j] / n for j in sums}, self.weight, n)
        model.moment = pyo.Constraint(model.moments, rule=relations)
        return model

    def scaling(self, model: PyomoModel) -> Scaling:
        at = self.at(model)
        if not at.finite:
            return Scaling()
        noise = self.weight.root @ np.linalg.inv(at.whitener)
        return squares_scaling(model, model.moment, self.weight, at.jacobian, noise, self.count)

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        if self.weight.unit_parts is None:
            return Constants()
        a, v = weight_adjoint(solved, adjoint, solved.model.moment, self.weight)
        in_given = self.weight.given_parts if self.conditions.given else None
        return Constants(self.weight.unit_parts(a, v), by_given=in_given(a, v) if in_given else 0.0)

    def bias_terms(self) -> BiasTerms | str:
        if len(self.conditions.names) == len(self.conditions.parameters):
            return BiasTerms(1.0, from_jacobian=True)
        return f"{self.title}, whose weight is not efficient"

    def covariances(self) -> dict[str, Covariance]:
        robust = Covariance(
            f"sandwich with the weight that was used, and S {self.conditions.centring}",
            self.sandwich,
        )
        return {"robust": robust, **self.classical(self.weight.root)}

    def sandwich(self, at: MomentsAt, free: Floats, notes: list[str]) -> Variance:
        if at.indefinite:
            bread = moment_bread(at.jacobian, self.weight.root, free)
            return Variance(self.conditions.sample.dependence.sandwich(bread, at.deviations), bread)
        return weighted_variance(at.jacobian, self.weight.root, free, at.root)

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        conditions, at = self.conditions, self.conditions.at(solved.theta)
        free = at.free_directions(solved.binding.jacobian, conditions.parameters)
        notes: list[str] = []
        inference = Inference(
            covariance.compute(at, free, notes),
            self.tests(at, free, solved.objective),
            notes=notes,
            warnings=too_few_units(conditions.sample, free.shape[1]),
        )
        if self.only_solves:
            return inference if len(solved.binding.jacobian) else replace(inference, tests={})
        at = at.uncentred()
        usable = conditions.sample.dependence.independent and not at.singularity(conditions.names)
        if not (usable and at.j_statistic < self.count * _INSIDE):
            return inference
        # The weights of continuous updating, at this estimate.
        lambdas = -at.whitener.T @ (at.whitener @ at.total)
        weights = self.by_unit((1 + at.units @ lambdas) / (self.count - at.j_statistic))
        return replace(inference, weights=weights, multipliers=conditions.by_moment(lambdas))

    def tests(self, at: MomentsAt, free: Floats, objective: float) -> dict[str, HypothesisTest]:
        return {"J": one_step_test(at, free, at.singularity(self.conditions.names))}


class TwoStageLeastSquares(GMM):
    """GMM with the weight ``inv(Z'Z/n)``, which under homoskedasticity has Sargan's test too."""

    def tests(self, at: MomentsAt, free: Floats, objective: float) -> dict[str, HypothesisTest]:
        tests, sample = super().tests(at, free, objective), self.conditions.sample
        root, count = self.conditions.classical_root, free.shape[1]
        df = len(at.total) - count
        if df and root and self.classical(self.weight.root) and sample.weights is None and at.rank:
            quadratic = np.sum(np.linalg.solve(root(at.theta, count).T, at.total) ** 2)
            rows = len(sample) - sample.absorbed
            statistic = quadratic * rows / (rows - count)
            tests["Sargan"] = HypothesisTest.chi_square(statistic, df)
        return tests


class EfficientGMM(GMM):
    """GMM whose weight is the inverse covariance of the moments at an `earlier` estimate.

    Parameters
    ----------
    first : Fit or None
        The fit that gave that estimate, if there was one.
    preferred : str
        The default covariance, where it is on offer.
    """

    def __init__(
        self,
        conditions: Conditions,
        earlier: Floats,
        title: str,
        first: Fit | None = None,
        preferred: str = "robust",
    ) -> None:
        super().__init__(conditions, conditions.efficient_weight(earlier), title)
        self.earlier, self.first, self.preferred = earlier, first, preferred
        self.efficient_weight = self.weight

    def bias_terms(self) -> BiasTerms:
        return BiasTerms(1.0, from_jacobian=True)

    def covariances(self) -> dict[str, Covariance]:
        centring = self.conditions.centring
        kinds = {
            "robust": Covariance(
                f"efficient sandwich, inv(G' inv(S) G)/n with S {centring}, at the estimate",
                efficient_variance,
            ),
            "first_step": Covariance(
                f"inv(G' W G)/n with the weight that was used, {centring}", self._as_used
            ),
            "sandwich": super().covariances()["robust"],
            **(self.classical(self.weight.root) if self.classical(None) else {}),
        }
        if self.first is not None:
            description = "corrected for the estimated weight (Windmeijer 2005)"
            kinds["windmeijer"] = Covariance(description, self._windmeijer)
        return {name: kinds[name] for name in (self.preferred, *kinds) if name in kinds}

    def estimated_constants(self, solved: Solved, adjoint: Adjoint) -> Constants:
        a, v = weight_adjoint(solved, adjoint, solved.model.moment, self.weight)
        by_earlier = self.conditions.at(self.earlier).covariance_slope(v).T @ a / self.count
        return super().estimated_constants(solved, adjoint)._replace(by_earlier=by_earlier)

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        self.conditions.require_invertible(self.conditions.at(solved.theta))
        inference = super().infer(solved, covariance)
        return replace(inference, warnings=[*inference.warnings, *self._blunted(solved, inference)])

    def _blunted(self, solved: Solved, inference: Inference) -> list[InferenceWarning]:
        """Warn if J accepts the model only because the moments were so noisy at the first step."""
        at, used = self.conditions.at(solved.theta), inference.tests.get("J")
        if used is None or not used.pvalue > _ACCEPTED:
            return []
        inflation = np.linalg.norm(at.whitener[: at.rank] @ self._earlier_root.T, 2) ** 2
        if inflation < _INFLATED:
            return []
        free = at.free_directions(solved.binding.jacobian, self.conditions.parameters)
        updated = one_step_test(at, free, None)
        warning = InferenceWarning(
            f"J is {used.statistic:.3g} with the first step's weight, but {updated.statistic:.3g} "
            f"with that at the estimate: the moments' variance was {inflation:.0f} times as large "
            "at the first step, which fitted poorly. Use 'iterated', or another first_step=."
        )
        return [warning] if updated.pvalue < _REJECTED else []

    def tests(self, at: MomentsAt, free: Floats, objective: float) -> dict[str, HypothesisTest]:
        return {"J": HypothesisTest.chi_square(objective, len(at.total) - free.shape[1])}

    @property
    def _earlier_root(self) -> Floats:
        """A root of S at the earlier estimate."""
        root: Floats = np.sqrt(self.count) * self.weight.inverse_root.T
        return root

    def _as_used(self, at: MomentsAt, free: Floats, notes: list[str]) -> Variance:
        return weighted_variance(at.jacobian, self.weight.root, free, self._earlier_root)

    def _windmeijer(self, at: MomentsAt, free: Floats, notes: list[str]) -> Variance:
        """Add the variance that comes from the first step (Windmeijer 2005).

        With V2 and V1 the (k, k) covariances of the two steps, and D the `shift`::

            V2 + D V2 + V2 D' + D V1 D'
        """
        assert self.first is not None
        (cov, bread), first = self._as_used(at, free, notes), self.first.inference.variance
        assert bread is not None
        multipliers = (
            self.weight.root.T @ (self.weight.root @ at.total) / self.count
        )  # inv(S) sum g
        # The derivative of the estimate in the first step's, by way of the weight.
        shift = -bread @ self.conditions.at(self.earlier).covariance_slope(multipliers)
        corrected = cov + shift @ cov + cov @ shift.T + shift @ first.cov @ shift.T
        usual = np.diag(corrected)
        if first.bread is not None and first.bread.shape == bread.shape:
            # The same in a linear model; in others, unchanged by a reparametrisation.
            whole = sandwich(bread + shift @ first.bread, self._earlier_root)
            steady = np.diag(whole)
            if ((usual < steady / 2) | (usual > 2 * steady))[steady > 0].any():
                notes.append(
                    "Windmeijer's usual formula takes the two steps' Jacobians as equal, and here "
                    "they are far apart. The covariance is the sandwich of the same expansion, "
                    "which does not."
                )
                return Variance(whole, bread)
        if (usual < _NEGATIVE * np.abs(corrected).max(axis=0)).any():
            raise SpecificationError(
                "Windmeijer's correction gives a negative variance on these data. Use cov='robust'."
            )
        return Variance(corrected, bread)
