"""A log density on a sample, and the likelihood at one value of the parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import field
from functools import cached_property, partial

import numpy as np

from optmodels.base.errors import DataError
from optmodels.base.value import Latest, Value
from optmodels.equations.equilibrium import Entries
from optmodels.equations.restrictions import Bounds, clipped
from optmodels.equations.rows import Parameters, Row, RowModel
from optmodels.equations.total import Functions, compile_rows, compile_sample
from optmodels.sample.frames import check_finite
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Flags, Floats

_ONE = np.ones(1)
_EPSILON = 1e-15  # the relative error of a few operations
_MANY_ELEMENTS = 200_000  # as of rows times draws
_HUGE = 1e140  # leaves room for the products of scores and sums of those


class Density(Value):
    """The log density of one row, ready to be stated in a program or evaluated.

    Attributes
    ----------
    of_row : callable
        Returns it for a row of the cell ``row.cell``, with all its constants. It must pickle.
    limits : mapping of str to (lower, upper)
        Of the parameter space.
    equilibrium : Entries or None
        Whose entries the density reads.
    given : mapping of str to float
        Earlier steps' estimates, which `of_row` reads from theta if they are there.
    """

    sample: Sample
    parameters: list[str]
    of_row: Callable[[Row, Parameters], Expression]
    limits: Bounds
    equilibrium: Entries | None = None
    given: Mapping[str, float] = field(default_factory=dict)

    def row_model(self, title: str) -> RowModel:
        """Begin a program, with the limits as bounds."""
        rows = RowModel(self.sample, self.parameters, title)
        rows.hold(self.given)
        for name, limits in self.limits.items():
            rows.theta[name].bounds = limits
        if self.equilibrium is not None:
            self.equilibrium.state(rows.model)
        return rows

    def compiled(self, origin: Floats | None = None, basis: Floats | None = None) -> Functions:
        """Compile the weighted log density, in theta or in t with ``theta = origin + basis t``."""
        rows = RowModel(self.sample, self.parameters)
        return compile_rows(rows, self._weighted, [""], self.equilibrium, origin, basis)

    def _weighted(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        return {"": row.weighted(self.of_row(row, theta))}

    @cached_property
    def functions(self) -> Functions:
        return compile_sample(self.sample, self.parameters, self._weighted, [""], self.equilibrium)

    @cached_property
    def at(self) -> Callable[[Floats], LikelihoodAt]:
        """Evaluates the likelihood."""
        return Latest(partial(LikelihoodAt, self.functions))

    def within(self, theta: Floats, bounds: Bounds | None = None) -> Floats:
        """Move `theta` inside the parameter space and the given bounds."""
        return clipped(clipped(theta, self.parameters, self.limits), self.parameters, bounds or {})

    @property
    def costly(self) -> bool:
        """Whether each pass over the rows' arrays costs far more than the solver does."""
        return self.functions.array_work >= _MANY_ELEMENTS

    def can_start(self, theta: Floats) -> bool:
        """Tell whether the density is finite, with the derivatives that a first step needs."""
        at = self.at(theta)
        if not self.costly:
            return at.finite
        return bool(np.abs(at.scores).max() < _HUGE and abs(at.value) < _HUGE)

    def require_finite(self, theta: Floats) -> Floats:
        """Return a start, or name the rows in which the density is not finite there."""
        at = self.at(theta)
        if self.can_start(theta):
            return theta
        if self.equilibrium is not None:
            self.equilibrium.require_solved(theta, "At the starting values")
        advice = "Check the data there, or choose other starting values."
        steepest = np.abs(at.scores).max(axis=1)
        for values, what in ((at.rows, ""), (steepest, "the derivative of ")):
            what = f"At the starting values, {what}the log density"
            check_finite(values, self.sample.index, what, advice)
        raise DataError(f"At the starting values, the log likelihood overflows. {advice}")


class LikelihoodAt:
    """Sums over rows, not means, each row times its sampling weight."""

    def __init__(self, density: Functions, theta: Floats) -> None:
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
        return all(np.max(np.abs(part)) < _HUGE for part in parts)

    def _spectrum_of(self, free: Flags) -> tuple[Floats, Floats, Floats]:
        """Return the information's scale, and its absolute eigenvalues and vectors once scaled.

        Among the `free` parameters, ``information = D V diag(e) V' D``, where D is diagonal and
        gives ``V diag(e) V'`` a unit diagonal. These are D's diagonal, ``abs(e)`` and V. An
        eigenvalue that is zero to rounding is taken as one, so that steps stay finite.
        """
        information = self.information[np.ix_(free, free)]
        squares = np.abs(np.diag(information))
        if not squares.all():
            squares = np.where(squares > 0, squares, np.diag(self.outer_product)[free])
        scale = np.sqrt(np.where(squares > 0, squares, 1.0))
        sizes, directions = np.linalg.eigh(information / scale / scale[:, None])
        return scale, np.where(np.abs(sizes) > _EPSILON, np.abs(sizes), 1.0), directions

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
        """Return Newton's step in the parameters that are not held, and the gain it promises.

        For the gradient g and the information H, they are ``inv(H) g`` and ``g' inv(H) g / 2``.
        """
        step = self.solve(self.gradient, held)
        return step, float(self.gradient @ step) / 2

    @cached_property
    def dispersion(self) -> float:
        """The scores' variance over the information: near one unless it is a pseudo-likelihood.

        It is ``trace(inv(H) sum_i s_i s_i') / k``, for the information H and k parameters. The two
        matrices agree in a correct model (White 1982).
        """
        inverse = self.inverse_root
        ratio = np.sum(inverse * (self.outer_product @ inverse)) / len(self.theta)
        # In a perfect fit the scores are rounding errors in terms of this size.
        rounding = _EPSILON * np.sum((self._spectrum[0] * self.theta) ** 2)
        return float(max(ratio, rounding)) or 1.0
