"""The covariances of a likelihood that is tied to moments, and the test of its multipliers."""

import numpy as np
from scipy import linalg

from optmodels.base.errors import IdentificationError
from optmodels.engine.edits import Binding
from optmodels.engine.formulation import Variance
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.joint import JointAt
from optmodels.estimators.tilting import Tilt
from optmodels.numerics.linalg import inverse_transpose, lengths, triangular_root
from optmodels.numerics.sandwich import identified_directions, sandwich
from optmodels.numerics.tolerances import RANK_TOLERANCE, ZERO_EIGENVALUE, ZERO_SINGULAR_VALUE
from optmodels_solvers.arrays import Floats


class Saddle:
    """The first-order conditions, linearised in the errors d of theta and l of the multipliers.

    ::

         S d - A'l = the sum of the scores
        -A d - B l = the sum of the moments         with no B where the weights cannot move

    This gives ``inv(S + A' inv(B) A)`` without inverting B, which is singular wherever the
    covariates take few values. All is held in whitened moments and in the free directions.
    """

    def __init__(
        self, at: JointAt, tilt: Tilt, binding: Binding, *, tilts: bool, observed: bool = False
    ) -> None:
        self._at, self._tilt, self._tilts = at, tilt, tilts
        self._moments = at.moments.reweighted(tilt.scaled_weights) if tilts else at.moments
        free = identified_directions(at.slope, binding.jacobian, at.conditions.parameters)
        self._free = free @ inverse_transpose(triangular_root(at.slope @ free)).T
        self._invert(*(self._observed(binding.curvature) if observed else self._expected()))

    def _expected(self) -> tuple[Floats, Floats, Floats]:
        noise = self._moments.root if self._tilts else np.zeros_like(self._at.whitener)
        root = self._at.score_root @ self._free
        return root.T @ root, self._moments.jacobian, noise

    def _invert(self, curvature: Floats, jacobian: Floats, noise: Floats) -> None:
        """Solve the system, given ``F'SF`` (f, f), A (m, k) and a root (m, m) of B.

        With F (k, f) the free directions and M the moments' whitener::

            K       = [[F'SF, -(MAF)'], [-MAF, -M B M']]        (f + m, f + m)
            _errors = inv(K) diag(F', M)                        (f + m, k + m)

        At a strict maximum K has f positive eigenvalues and m negative ones.
        """
        free, whitener = self._free, self._at.whitener
        slope, noise = whitener @ jacobian @ free, noise @ whitener.T
        matrix = np.block([[curvature, -slope.T], [-slope, -noise.T @ noise]])
        sizes, directions = np.linalg.eigh(matrix)
        if np.abs(sizes).min() < ZERO_EIGENVALUE / 10 or (sizes > 0).sum() != free.shape[1]:
            raise IdentificationError(
                "The optimum is not a strict maximum, or the moments repeat each other there, so "
                "there is no covariance. Drop a moment, or try other starting values."
            )
        # From the sums of scores and moments to the errors of free theta and whitened multipliers.
        self._errors = (directions / sizes) @ directions.T @ linalg.block_diag(free.T, whitener)

    def _observed(self, restricted: Floats | float) -> tuple[Floats, Floats, Floats]:
        """Return the Lagrangian's own second derivatives, in place of S, A and B."""
        at, multipliers, weights = self._at, self._tilt.multipliers, self._tilt.scaled_weights
        sample, functions = at.sample, at.conditions.functions
        hessian_term = functions.hessian(at.theta, multipliers, sample.by_row(weights))
        information = at.density.information - hessian_term + restricted
        jacobian = self._moments.jacobian
        noise = np.zeros_like(at.whitener)
        if self._tilts:
            gradients = weights[:, None] * sample.by_unit(
                functions.gradients(at.theta, multipliers)
            )
            moments = weights[:, None] * at.moments.units
            information, jacobian = (
                information - gradients.T @ gradients,
                jacobian + moments.T @ gradients,
            )
            noise = triangular_root(moments)
        return self._free.T @ information @ self._free, jacobian, noise

    @property
    def bread(self) -> Floats:
        """From the sum of ``JointAt.rows`` to the error of theta."""
        bread: Floats = self._free @ self._errors[: self._free.shape[1]]
        return bread

    @property
    def inverse(self) -> Floats:
        """The inverse of the curvature in theta, once the weights are profiled out."""
        return self.bread[:, : len(self._free)]

    def _filling(self, orthogonal: bool) -> Floats:
        at = self._at
        if orthogonal:  # a conditional density's scores are uncorrelated with the covariates
            filling: Floats = linalg.block_diag(at.score_root, self._moments.root)
            return filling
        return at.sample.by_unit(at.rows)

    def variance(self, *, orthogonal: bool) -> Variance:
        return Variance(sandwich(self.bread, self._filling(orthogonal)), self.bread)

    def multiplier_test(self, *, orthogonal: bool) -> HypothesisTest:
        """Test that the multipliers are zero, in the directions where they need not be.

        T (m, df) spans those directions of the whitened multipliers l. With E (m, k + m) the rows
        of `_errors` for l, and Omega the covariance of the sums of scores and moments::

            statistic = (T'l)' inv(T' E Omega E' T) (T'l),    on df degrees of freedom
        """
        at, free = self._at, self._free
        # A change in theta that leaves the density as it is absorbs one combination of moments.
        scale = lengths(at.slope)
        basis = np.linalg.qr(scale[:, None] * free)[0] / scale[:, None]
        _, sizes, directions = np.linalg.svd(at.score_root @ basis)
        unseen = basis @ directions[sizes < RANK_TOLERANCE / 100].T
        absorbed = at.whitener @ self._moments.jacobian @ unseen
        tested = np.linalg.qr(absorbed, mode="complete")[0][:, unseen.shape[1] :]
        df = tested.shape[1]
        if not df:
            return HypothesisTest.chi_square(0.0, 0)
        root = triangular_root(self._filling(orthogonal) @ self._errors[free.shape[1] :].T @ tested)
        if np.linalg.matrix_rank(root / lengths(root), tol=ZERO_SINGULAR_VALUE) < df:
            return HypothesisTest.withheld("No LM test: the multipliers' covariance is singular.")
        whitened = np.linalg.solve(at.whitener.T, self._tilt.multipliers)
        return HypothesisTest.chi_square(
            np.sum(np.linalg.solve(root.T, whitened @ tested) ** 2), df
        )
