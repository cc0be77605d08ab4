"""The moments at one value of the parameters, with their covariance and Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from optmodels.base.errors import IdentificationError, listing
from optmodels.base.value import Latest
from optmodels.equations.total import Functions
from optmodels.numerics.linalg import lengths, triangular_root
from optmodels.numerics.sandwich import identified_directions
from optmodels.numerics.tolerances import INVOLVED, OVERFLOW, RANK_TOLERANCE, ROUNDING
from optmodels.sample.sample import Sample
from optmodels.sample.ways import for_influence
from optmodels_solvers.arrays import Flags, Floats

# The standard deviation, against its usual one, granted to a combination of moments that has none.
# An estimate then leaves it at about the square of this, which must still count as none.
_VANISHED = 1e-5
_PINS = 1e-5  # the least singular value with which vanished moments pin down parameters


class MomentsAt:
    """Sums over units, not means: S is the sum of ``h h'`` and G the sum of ``dh/dtheta``.

    A combination of moments can be zero in every unit: that of a dummy for a single row is, at the
    estimate. It then holds exactly, so it is given a very large weight in place of an infinite one.

    Parameters
    ----------
    unit_weights : ndarray, optional
        Positive factors for each unit's part in S and G.
    shares : ndarray, optional
        To centre S: each unit's share in the moments' total, which is taken off.
    constant : callable, optional
        Returns G, if that is the same for every theta.

    Attributes
    ----------
    rows : ndarray of shape (n, m)
        Each row's moments, times its sampling weight.
    units : ndarray of shape (N, m)
        Their sums h within units.
    deviations : ndarray of shape (N, m)
        What S is formed from: `units`, less their `shares` of the total.
    """

    def __init__(
        self,
        functions: Functions,
        sample: Sample,
        theta: Floats,
        unit_weights: Floats | None = None,
        shares: Floats | None = None,
        constant: Callable[[], Floats] | None = None,
    ) -> None:
        self.theta = theta.copy()
        self._functions = functions
        self._sample = sample
        self._unit_weights, self._shares, self._constant = unit_weights, shares, constant
        self._free: dict[bytes, Floats] = {}
        self.rows, self._sizes = functions.values(theta)
        with np.errstate(all="ignore"):
            self.units = self.deviations = sample.by_unit(self.rows)
            self.total: Floats = self.units.sum(axis=0)
            if shares is not None:
                self.deviations = self.units - np.outer(shares, self.total)

    def reweighted(self, unit_weights: Floats) -> MomentsAt:
        return MomentsAt(self._functions, self._sample, self.theta, unit_weights)

    def centred(self) -> MomentsAt:
        """Return the same moments, with S taken about their means."""
        shares = np.full(len(self.units), 1 / len(self.units))
        return MomentsAt(self._functions, self._sample, self.theta, shares=shares)

    def uncentred(self) -> MomentsAt:
        if self._shares is None:
            return self
        return MomentsAt(self._functions, self._sample, self.theta)

    @cached_property
    def along(self) -> Callable[[Floats], Floats]:
        """Returns each unit's ``h @ direction``."""
        return Latest(partial(np.matmul, self.units))

    def weighted_jacobian(self, unit_weights: Floats) -> Floats:
        """Return the sum of ``dh/dtheta`` times each unit's weight."""
        return self._functions.jacobian(self.theta, self._sample.by_row(unit_weights))

    def weighted_gradient(self, direction: Floats, unit_weights: Floats) -> Floats:
        """Return ``direction @ weighted_jacobian(unit_weights)``."""
        return self._functions.gradient(self.theta, direction, self._sample.by_row(unit_weights))

    def gradients(self, direction: Floats) -> Floats:
        """Return the (N, k) derivatives of each unit's ``h @ direction``."""
        return self._sample.by_unit(self._functions.gradients(self.theta, direction))

    def weighted_hessian(self, direction: Floats, unit_weights: Floats) -> Floats:
        """Return the sum of their second derivatives times each unit's weight."""
        return self._functions.hessian(self.theta, direction, self._sample.by_row(unit_weights))

    def covariance_slope(self, direction: Floats) -> Floats:
        """Return the (m, k) matrix whose column j is ``dS/dtheta_j @ direction``.

        With ``S = sum_il K_il h_i h_l'`` for the sample's kernel K, ``u_i = sum_l K_il h_l`` and
        ``G_i = dh_i/dtheta``, it is ``sum_i (u_i'direction) G_i + u_i (direction' G_i)``. This is
        the derivative in the correction of Windmeijer (2005).
        """
        summed = self._sample.dependence.kernel_sum(self.deviations)
        if self._shares is not None:
            summed = summed - self._shares @ summed
        return self.weighted_jacobian(summed @ direction) + summed.T @ self.gradients(direction)

    def covariance_parts(self, a: Floats, v: Floats) -> Floats:
        """Return ``v' dS a`` for a change in the weight of each unit of `for_influence`.

        The pair ``K_il d_i d_l'`` in S, with d the `deviations`, has the mean of the two units'
        weights. So for `v` of shape (m,), `a` of shape (m, k) and ``u = K d``, row i of the result
        is ``((v'd_i) (u_i'a) + (v'u_i) (d_i'a)) / 2``. If S is centred, with
        ``c = sum_l share_l u_l``, then ``(v'd_i) (c'a) + (v'c) (d_i'a)`` is taken off.
        """
        sample, deviations, shares = for_influence(self._sample), self.deviations, self._shares
        if sample is not self._sample:
            deviations, pairs = self.rows, self._sample.unit_of_row
            if shares is not None:  # a pair's rows divide its share
                shares = (shares / np.bincount(pairs))[pairs]
                deviations = deviations - np.outer(shares, self.total)
        left, right = deviations @ v[:, None], deviations @ a
        near_left, near_right = map(sample.dependence.kernel_sum, (left, right))
        parts: Floats = (left * near_right + near_left * right) / 2
        if shares is not None:  # the unit moves the mean too
            parts -= left * (shares @ near_right) + (shares @ near_left) * right
        return parts

    @cached_property
    def jacobian(self) -> Floats:
        """G, of shape (m, k)."""
        if self._constant is not None:
            return self._constant()
        weights = self._unit_weights
        by_row = None if weights is None else self._sample.by_row(weights)
        return self._functions.jacobian(self.theta, by_row)

    @cached_property
    def finite(self) -> bool:
        """Whether the moments, their squares and their derivatives are all finite."""
        largest = max(self.units.max(), -self.units.min(), np.abs(self.jacobian).max())
        return bool(
            np.isfinite(self.total).all()
            and np.isfinite(self.jacobian).all()
            and largest < OVERFLOW
        )

    @cached_property
    def indefinite(self) -> bool:
        """Whether S has a negative eigenvalue, as that of two-way clusters can."""
        return self._sample.dependence.indefinite(self.deviations)

    @cached_property
    def root(self) -> Floats:
        """An upper triangle R with ``R'R = S``; if S is `indefinite`, only of about its size."""
        if self.indefinite:
            return triangular_root(self.deviations)
        weights, units = self._unit_weights, self.deviations
        weighted = units if weights is None else units * np.sqrt(weights)[:, None]
        return self._sample.dependence.root(weighted)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        return self._spectrum_of(self.root)

    def _spectrum_of(self, root: Floats) -> tuple[Floats, Floats]:
        """Return the standard deviations of combinations of the moments, and those combinations.

        With D the diagonal of the moments' sizes, ``R inv(D) = U diag(s) V'``. These are s, of
        shape (m,) and falling, and ``C = V' inv(D)``, of shape (m, m), so ``C S C' = diag(s**2)``.
        """
        # In a perfect fit the moments are rounding errors in terms of this size.
        terms = np.abs(self.jacobian) @ np.abs(self.theta) / len(self.rows)
        sizes = self._sizes
        if not np.isfinite(sizes).all():
            sizes = np.where(np.isfinite(sizes), sizes, lengths(self.rows) / len(self.rows) ** 0.5)
        sizes = np.where(sizes > ROUNDING * terms, sizes, terms)
        scale = np.where(sizes > 0, sizes, 1.0) * np.sqrt(len(self.rows))
        _, deviations, combinations = np.linalg.svd(root / scale)
        return deviations, combinations / scale

    @property
    def rank(self) -> int:
        """The rank of S."""
        return int((self._spectrum[0] > RANK_TOLERANCE).sum())

    def vanished_moments(self) -> list[int]:
        """Return one moment for each combination that has vanished, the chief one in it."""
        if self.rank == len(self.total):
            return []
        combinations = self._spectrum[1] / lengths(self._spectrum[1])
        pivots = linalg.qr(combinations[self.rank :], mode="r", pivoting=True)[1]
        return [int(at) for at in pivots[: len(self.total) - self.rank]]

    def _whitener(self, vanished: float) -> Floats:
        """Return ``inv(diag(s)) C`` of `_spectrum`, with `vanished` for each s that is zero."""
        deviations, combinations = self._spectrum
        kept = np.arange(len(deviations)) < self.rank
        return combinations / np.where(kept, deviations, vanished)[:, None]

    @cached_property
    def whitener(self) -> Floats:
        """M with ``M S M' = I``, so ``M'M`` is the efficient weight. Vanished rows come last."""
        return self._whitener(_VANISHED)

    @cached_property
    def slope(self) -> Floats:
        """``M G``, a square root of the information on theta."""
        return self.whitener @ self.jacobian

    def unit_steps(self, movable: Flags | bool = True) -> Floats:
        """Return for each whitened moment the step in theta that comes closest to adding one.

        That is the pseudo-inverse of ``M G``, of shape (k, m), in the `movable` parameters.
        """
        scale = lengths(self.slope)
        return np.linalg.pinv(self.slope / scale * movable, rcond=ROUNDING) / scale[:, None]

    @cached_property
    def whitened(self) -> Floats:
        """The units' moments in an orthonormal basis, of shape (N, rank)."""
        return (self.whitener[: self.rank] @ self.units.T).T

    @property
    def j_statistic(self) -> float:
        """``total' inv(S) total``, the J statistic of Hansen (1982)."""
        return float(np.sum((self.whitener @ self.total) ** 2))

    def free_directions(self, binding: Floats, names: Sequence[str]) -> Floats:
        """Return the directions in which theta may move, refusing any that is not identified."""
        key = binding.tobytes()
        if key not in self._free:
            slope = self._whitener(1.0) @ self.jacobian
            try:
                self._free[key] = identified_directions(slope, binding, names)
            except IdentificationError:
                if not self._sample.clustered or self.rank == len(self.total):
                    raise
                self._free[key] = identified_directions(self._slope_by_row(), binding, names)
        return self._free[key]

    def _slope_by_row(self) -> Floats:
        """Return G, whitened as if the rows were independent.

        Too few clusters leave most combinations of the moments unwhitened. G is then as badly
        conditioned as X'X, and a year looks like the intercept.
        """
        deviations, combinations = self._spectrum_of(triangular_root(self.rows))
        deviations = np.where(deviations > RANK_TOLERANCE, deviations, 1.0)
        return combinations / deviations[:, None] @ self.jacobian

    def singularity(self, moments: Sequence[str]) -> IdentificationError | None:
        """Return the error to raise where S must be inverted, if it cannot be."""
        count, unit = len(self.units), self._sample.unit_name
        if count <= len(moments):
            return IdentificationError(
                f"There are {len(moments)} moments but only {count} {unit}, so their covariance "
                f"cannot be inverted. Use fewer moments, more {unit}, or a one-step method."
            )
        if self.indefinite:
            return IdentificationError(
                "The two-way covariance of the moments is indefinite, so its inverse is no weight. "
                "Use a one-step method such as '2sls', fewer moments, or clusters in one way."
            )
        vanished = self._spectrum[1][self.rank :]
        if not len(vanished):
            return None
        # A vanished combination does no harm if it pins parameters: C G then has full row rank.
        pinning = vanished @ self.jacobian / lengths(self._whitener(1.0) @ self.jacobian)
        if np.linalg.matrix_rank(pinning, tol=_PINS) == len(vanished):
            return None
        shares = np.abs(vanished / lengths(self._spectrum[1])).max(axis=0)
        involved = [name for name, share in zip(moments, shares, strict=True) if share > INVOLVED]
        return IdentificationError(
            f"The moments {listing(involved)} are linearly dependent across {unit}, or nearly so, "
            "and their covariance cannot be inverted. Drop one, or centre their columns."
        )
