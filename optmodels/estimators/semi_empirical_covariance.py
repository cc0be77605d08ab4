"""The scores and the moments together: natural units, covariances and the test of multipliers."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from optmodels.engine.hypothesis import HypothesisTest
from optmodels.estimators.tilting import Tilt
from optmodels.numerics.errors import IdentificationError
from optmodels.numerics.linalg import RANK_TOLERANCE, lengths, triangular_root
from optmodels.numerics.sandwich import identified_directions, sandwich
from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.likelihood.semi_empirical_model import SemiEmpiricalModel


def _inverse_transpose(triangle: Floats) -> Floats:
    inverse: Floats = linalg.solve_triangular(triangle, np.eye(len(triangle))).T
    return inverse


def _positions(names: Sequence[str], among: Sequence[str]) -> list[int]:
    place = {name: at for at, name in enumerate(among)}
    return [place[name] for name in names]


class JointAt:
    """Sums at one value of theta: S of the scores' squares, A of ``dpsi``, B of ``psi psi'``."""

    def __init__(self, source: SemiEmpiricalModel, theta: Floats) -> None:
        self.source = source
        self.theta = theta.copy()
        self.density = source._at(theta)
        self.moments = source._cached_conditions._at(theta)

    @cached_property
    def finite(self) -> bool:
        with np.errstate(all="ignore"):
            size = np.linalg.norm(self.density.scores) + self.density.value
        return bool(np.isfinite(size)) and self.moments.finite

    @property
    def rows(self) -> Floats:
        """Each row's scores, then its moments."""
        return np.hstack([self.density.scores, self.moments.rows])

    def _root(self, rows: Floats) -> Floats:
        """Return a triangular root of ``rows'rows``, where a cell fills only a few columns."""
        parts = []
        for positions in self.source._sample.cells.values() or [slice(None)]:
            cell = rows[positions]
            used = cell.any(axis=0)
            parts.append(np.zeros((used.sum(), rows.shape[1])))
            parts[-1][:, used] = triangular_root(cell[:, used])
        return triangular_root(np.vstack(parts))

    @cached_property
    def score_root(self) -> Floats:
        """A root of S, in which a sampling weight counts once, as it does in the Hessian."""
        scores, weights = self.density.scores, self.source._sample.weights
        if weights is not None:
            scores = scores / np.sqrt(np.where(weights > 0, weights, 1.0))[:, None]
        return self._root(scores)

    @cached_property
    def _noise_root(self) -> Floats:
        """A root of B with a ridge. It only sets units, for B can be singular at the estimate."""
        at = self.moments
        root = self._root(at.rows) if self.source._sample.clusters is None else at.root
        terms = np.abs(at.jacobian) @ np.abs(self.theta) / np.sqrt(len(at.rows))
        ridge = 1e-5 * terms + 1e-4 * np.linalg.norm(root, axis=0) + self.source._least_noise()
        return triangular_root(np.vstack([root, np.diag(np.where(ridge > 0, ridge, 1.0))]))

    @cached_property
    def whitener(self) -> Floats:
        return _inverse_transpose(self._noise_root)

    @cached_property
    def slope(self) -> Floats:
        """A root of the information ``S + A' inv(B) A``."""
        return np.vstack([self.score_root, self.whitener @ self.moments.jacobian])

    def block_whiteners(self) -> Iterator[tuple[Sequence[str], Floats]]:
        """Yield each block of moments with its whitener."""
        for names in self.source._moment_blocks():
            columns = self._noise_root[:, _positions(names, self.source._moment_names)]
            yield names, _inverse_transpose(triangular_root(columns))

    def block_roots(self) -> Iterator[tuple[Sequence[str], Floats]]:
        """Yield each block of parameters with a root of its information.

        For the first block, which all rows share, that is net of the other blocks.
        """
        shared, *others = self.source._parameter_blocks()
        order = [name for block in (*others, shared) for name in block]
        root = triangular_root(self.slope[:, _positions(order, self.source._names)])
        yield shared, root[-len(shared) :, -len(shared) :]
        for names in others:
            yield names, triangular_root(root[:, _positions(names, order)])


class Saddle:
    """The first-order conditions, linearised in the errors d of theta and l of the multipliers.

    ::

         S d - A'l = the sum of the scores
        -A d - B l = the sum of the moments         with no B where the weights cannot move

    This gives ``inv(S + A' inv(B) A)`` without inverting B, which is singular wherever the
    covariates take few values. All is held in whitened moments and in the free directions.
    """

    def __init__(self, at: JointAt, tilt: Tilt, binding: Floats, *, tilts: bool) -> None:
        self._at, self._tilt, self._tilts = at, tilt, tilts
        self._moments = at.moments.reweighted(tilt.scaled_weights) if tilts else at.moments
        free = identified_directions(at.slope, binding, at.source._names)
        self._free = free @ _inverse_transpose(triangular_root(at.slope @ free)).T
        noise = self._moments.root if tilts else np.zeros_like(at.whitener)
        root = at.score_root @ self._free
        self._invert(root.T @ root, self._moments.jacobian, noise)

    def _invert(self, curvature: Floats, jacobian: Floats, noise: Floats) -> None:
        free, whitener = self._free, self._at.whitener
        slope, noise = whitener @ jacobian @ free, noise @ whitener.T
        matrix = np.block([[curvature, -slope.T], [-slope, -noise.T @ noise]])
        sizes, directions = np.linalg.eigh(matrix)
        if np.abs(sizes).min() < 1e-14 or (sizes > 0).sum() != free.shape[1]:
            raise IdentificationError(
                "The optimum is not a strict maximum, or the moments repeat each other there, so "
                "there is no covariance. Drop a moment, or try other starting values."
            )
        # From the sums of scores and moments to the errors of free theta and whitened multipliers.
        self._errors = (directions / sizes) @ directions.T @ linalg.block_diag(free.T, whitener)

    def observed(self) -> Saddle:
        """Return the same with the Lagrangian's own second derivatives in place of S, A and B."""
        at, multipliers, weights = self._at, self._tilt.multipliers, self._tilt.scaled_weights
        sample, functions = at.source._sample, at.source._cached_conditions._cached_functions
        bend = functions.hessian(at.theta, multipliers, sample.by_row(weights))
        information, jacobian = at.density.information - bend, self._moments.jacobian
        noise = np.zeros_like(at.whitener)
        if self._tilts:
            pulls = weights[:, None] * sample.by_unit(functions.gradients(at.theta, multipliers))
            moments = weights[:, None] * at.moments.units
            information, jacobian = information - pulls.T @ pulls, jacobian + moments.T @ pulls
            noise = triangular_root(moments)
        twin = copy.copy(self)
        twin._invert(self._free.T @ information @ self._free, jacobian, noise)
        return twin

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
        return at.source._sample.by_unit(at.rows)

    def covariance(self, *, orthogonal: bool) -> Floats:
        return sandwich(self.bread, self._filling(orthogonal))

    def multiplier_test(self, *, orthogonal: bool) -> HypothesisTest:
        """Test that the multipliers are zero, in the directions where they need not be."""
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
        if np.linalg.matrix_rank(root / lengths(root), tol=1e-10) < df:
            return HypothesisTest.withheld("No LM test: the multipliers' covariance is singular.")
        whitened = np.linalg.solve(at.whitener.T, self._tilt.multipliers)
        return HypothesisTest.chi_square(
            np.sum(np.linalg.solve(root.T, whitened @ tested) ** 2), df
        )
