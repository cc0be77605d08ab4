"""What the programs for moments share: their units, and how a solution is read."""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.base.errors import SpecificationError
from optmodels.engine.formulation import (
    Covariance,
    Formulation,
    Inference,
    Readings,
    Solved,
    Variance,
)
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.conditions import Conditions
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.rows import read_values
from optmodels.equations.weights import Weight
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.squares import weighted_variance
from optmodels.estimators.tilting import Tilt
from optmodels.numerics.linalg import lengths, triangular_root
from optmodels.numerics.sandwich import moment_bread, sandwich
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.solve import Multipliers


class BiasTerms(NamedTuple):
    """Which parts of the bias of order 1/n an estimator has (Newey and Smith 2004, section 4).

    Attributes
    ----------
    from_covariance : float
        The multiple of the part that comes from estimating S.
    from_jacobian : bool
        Whether it has those from estimating G and from a first step.
    """

    from_covariance: float
    from_jacobian: bool


class MomentProgram(Formulation):
    """A program for some `conditions`.

    Attributes
    ----------
    combined_rows : Conditions
        Those whose units the program sums over; as a rule the same.
    efficient_weight : Weight or None
        Its weight matrix, if that is fixed and efficient.
    """

    efficient_weight: Weight | None = None

    def __init__(self, conditions: Conditions, combined_rows: Conditions | None = None) -> None:
        self.conditions, self.combined_rows = conditions, combined_rows or conditions
        self.count, self.equilibrium = len(self.combined_rows.sample.units), conditions.equilibrium

    def at(self, model: PyomoModel) -> MomentsAt:
        return self.combined_rows.at(read_values(model.theta))

    def parameter_scale(self, theta: Floats) -> Floats:
        return math.sqrt(self.count) / lengths(self.conditions.at(theta).slope)

    def by_unit(self, weights: Floats) -> pd.Series:
        return pd.Series(weights, self.combined_rows.sample.units, name="weight")

    def bias_terms(self) -> BiasTerms | str:
        """Return those that the estimator has, or else name the case that has no formula."""
        return self.title

    def classical(self, weight_root: Floats | None) -> dict[str, Covariance]:
        """Offer the homoskedastic covariance; of an efficient weight (None), if that is idle."""
        conditions, sample = self.conditions, self.conditions.sample
        root, exact = conditions.classical_root, len(conditions.names) == len(conditions.parameters)
        independent = sample.dependence.independent and not sample.clustered
        if root is None or not independent or (weight_root is None and not exact):
            return {}

        def classical(at: MomentsAt, free: Floats, *_: object) -> Variance:
            bread = moment_bread(
                at.jacobian, at.whitener if weight_root is None else weight_root, free
            )
            return Variance(sandwich(bread, root(at.theta, free.shape[1])), bread)

        description = "homoskedastic, with the variance u'u/(n-k)"
        return {"classical": Covariance(description, classical, takes_small_sample_factor=False)}


def efficient_variance(at: MomentsAt, free: Floats, *_: object) -> Variance:
    """Return ``inv(G' inv(S) G)``."""
    return weighted_variance(at.jacobian, at.whitener, free, at.root)


class GEL(MomentProgram):
    """The base of the primal and the dual program."""

    form: str
    is_saddle = True  # whether it minimises the greatest sum of rho, as all but ETEL do

    def __init__(
        self, conditions: Conditions, power: float, combined_rows: Conditions | None = None
    ) -> None:
        super().__init__(conditions, combined_rows)
        self.divergence = Divergence(power, self.count)
        self.title = f"{self.divergence.title} ({self.form})"

    @abstractmethod
    def restated(self, conditions: Conditions, near: Floats) -> "GEL":
        """Return the same program for other moments, whose estimate is `near` this point."""

    @abstractmethod
    def write_tilt(self, model: PyomoModel, tilt: Tilt | None) -> Multipliers | None:
        """Set the variables other than theta, to uniform weights without a tilt.

        Return the constraints' multipliers that go with them.
        """

    @abstractmethod
    def read_tilt(self, solved: Solved) -> Tilt:
        """Read the multipliers and the weights of a solution."""

    def criterion(self, solved: Solved) -> float:
        return 2 * self.read_tilt(solved).height(self.at(solved.model), self.divergence)

    def bias_terms(self) -> BiasTerms:
        return BiasTerms((1 + self.divergence.power) / 2, from_jacobian=False)

    def covariances(self) -> dict[str, Covariance]:
        implied = "efficient sandwich, with the primal weights inside G and S"
        kinds = {
            "robust": Covariance(
                "efficient sandwich, inv(G' inv(S) G)/n with S uncentred", efficient_variance
            ),
            "implied": Covariance(implied, _implied_variance),
            **self.classical(None),
        }
        if self.is_saddle and self.combined_rows is self.conditions:
            description = "for many weak moments (Newey and Windmeijer 2009)"
            caveat = "" if self.divergence.signed else "; it repairs CUE, but this method far less"
            kinds["many_weak"] = Covariance(description + caveat, self._many_weak)
        return kinds

    def _many_weak(self, at: MomentsAt, free: Floats, tilt: Tilt) -> Variance:
        """Return ``inv(H) D' inv(S) D inv(H)``, which keeps the noise in the Jacobian.

        D (m, k) is the Jacobian under the implied weights ``w_i = rho'(v_i)``, and H (k, k) the
        Hessian of the criterion, with the multipliers' response (Newey and Windmeijer 2009). With
        ``c_i = -rho''(v_i)`` and ``a_i = G_i' multipliers``::

            C = D + sum_i c_i g_i a_i'
            H = C' inv(sum_i c_i g_i g_i') C - sum_i c_i a_i a_i' - sum_i w_i d2(v_i)
        """
        v, whitened = at.units @ tilt.multipliers, at.units @ at.whitener.T
        weights, curvatures = self.divergence.weight(v), self.divergence.curvature(v)[:, None]
        basis = free @ np.linalg.inv(triangular_root(at.slope @ free))  # in which H is near I
        gradients = at.gradients(tilt.multipliers) @ basis
        slope = at.whitener @ at.weighted_jacobian(weights) @ basis
        cross = slope + whitened.T @ (curvatures * gradients)
        vanished = np.diag(np.arange(len(at.total)) >= at.rank)
        hessian = (
            cross.T @ np.linalg.solve(whitened.T @ (curvatures * whitened) + vanished, cross)
            - gradients.T @ (curvatures * gradients)
            - basis.T @ at.weighted_hessian(tilt.multipliers, weights) @ basis
        )
        bread = -basis @ np.linalg.solve(hessian, slope.T @ at.whitener) / weights.mean()
        return Variance(sandwich(bread, at.root), bread)

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        conditions, at, tilt = self.conditions, self.at(solved.model), self.read_tilt(solved)
        conditions.require_invertible(at)
        free = at.free_directions(solved.binding.jacobian, conditions.parameters)
        df = len(at.total) - free.shape[1]
        statistics = {
            "LR": self.criterion(solved),
            "LM": float(np.sum((at.root @ tilt.multipliers) ** 2)),
            "J": at.j_statistic,
        }
        return Inference(
            covariance.compute(at, free, tilt),
            tests={k: HypothesisTest.chi_square(value, df) for k, value in statistics.items()},
            **self.readings(solved),
        )

    def readings(self, solved: Solved) -> Readings:
        tilt = self.read_tilt(solved)
        weights = self.by_unit(tilt.scaled_weights / self.count)
        return {"weights": weights, "multipliers": self.conditions.by_moment(tilt.multipliers)}


def _implied_variance(at: MomentsAt, free: Floats, tilt: Tilt) -> Variance:
    if (negative := int((tilt.scaled_weights < 0).sum())) > 0:
        raise SpecificationError(
            f"cov='implied' needs positive weights, but {negative} are negative. Use 'robust'."
        )
    implied = efficient_variance(at.reweighted(tilt.scaled_weights), free)
    return Variance(implied.cov, moment_bread(at.jacobian, at.whitener, free))
