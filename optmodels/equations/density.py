"""The log likelihood at one value of the parameters, with its scores and curvature."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from optmodels_solvers.arrays import Flags, Floats
from optmodels_solvers.bridge.row_functions import RowFunctions

_ONE = np.ones(1)
_ROUNDING = 1e-15


class LikelihoodAt:
    """Sums over rows, not means, each row times its sampling weight."""

    def __init__(self, density: RowFunctions, theta: Floats) -> None:
        self.theta = theta.copy()
        self._density = density

    @cached_property
    def rows(self) -> Floats:
        """Each row's log density."""
        return self._density.values(self.theta)[0][:, 0]

    @cached_property
    def value(self) -> float:
        """The log likelihood."""
        with np.errstate(all="ignore"):
            return float(self.rows.sum())

    @cached_property
    def scores(self) -> Floats:
        """Each row's gradient, of shape (n, k)."""
        return self._density.gradients(self.theta, _ONE)

    @cached_property
    def gradient(self) -> Floats:
        total: Floats = self._density.jacobian(self.theta)[0]
        return total

    @cached_property
    def information(self) -> Floats:
        """The negative of the Hessian."""
        return -self._density.hessian(self.theta, _ONE)

    @cached_property
    def outer_product(self) -> Floats:
        """The sum of the rows' ``s s'``."""
        with np.errstate(all="ignore"):
            return self.scores.T @ self.scores

    @cached_property
    def finite(self) -> bool:
        """Whether the value and its derivatives are finite, and far from overflowing."""
        parts = self.information, self.gradient, self.value  # the first computes the others too
        return all(np.max(np.abs(part)) < 1e140 for part in parts)

    def _spectrum_of(self, free: Flags) -> tuple[Floats, Floats, Floats]:
        """Return the information's scale, and its absolute eigenvalues and vectors once scaled."""
        information = self.information[np.ix_(free, free)]
        squares = np.abs(np.diag(information))
        if not squares.all():
            squares = np.where(squares > 0, squares, np.diag(self.outer_product)[free])
        scale = np.sqrt(np.where(squares > 0, squares, 1.0))
        sizes, directions = np.linalg.eigh(information / scale / scale[:, None])
        return scale, np.where(np.abs(sizes) > _ROUNDING, np.abs(sizes), 1.0), directions

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats, Floats]:
        return self._spectrum_of(np.ones(len(self.theta), dtype=bool))

    @cached_property
    def root(self) -> Floats:
        """F with ``F'F`` the information, any negative curvature taken as positive."""
        scale, sizes, directions = self._spectrum
        root: Floats = (directions * np.sqrt(sizes)).T * scale
        return root

    @cached_property
    def inverse_root(self) -> Floats:
        """The inverse of `root`."""
        scale, sizes, directions = self._spectrum
        inverse: Floats = directions / np.sqrt(sizes) / scale[:, None]
        return inverse

    def solve(self, vector: Floats, held: Flags) -> Floats:
        """Divide by the information of the parameters that are not held, as `root` takes it."""
        free, solution = ~held, np.zeros(len(held))
        scale, sizes, directions = self._spectrum_of(free)
        solution[free] = directions @ ((vector[free] / scale) @ directions / sizes) / scale
        return solution

    def newton_step(self, held: Flags) -> tuple[Floats, float]:
        """Return Newton's step in the parameters that are not held, and the gain it promises."""
        step = self.solve(self.gradient, held)
        return step, float(self.gradient @ step) / 2

    @cached_property
    def dispersion(self) -> float:
        """The scores' variance over the information: near one unless it is a pseudo-likelihood."""
        inverse = self.inverse_root
        ratio = np.sum(inverse * (self.outer_product @ inverse)) / len(self.theta)
        # In a perfect fit the scores are rounding errors in terms of this size.
        rounding = _ROUNDING * np.sum((self._spectrum[0] * self.theta) ** 2)
        return float(max(ratio, rounding)) or 1.0
