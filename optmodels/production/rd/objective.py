"""The GMM objective with its linear parameters concentrated out, for starting values only."""

import numpy as np
from scipy import linalg, special

from optmodels.numerics.linalg import triangular_root
from optmodels.production.laws import Columns, product
from optmodels.production.panel import LAG
from optmodels.production.rd.equation import OutputEquation
from optmodels_solvers.arrays import Floats

_OVERFLOWED = 1e100  # a gap that no descent accepts, and whose square is still finite


class ConcentratedGMM:
    """The whitened moments as a function of the nonlinear parameters x alone.

    x holds the equation's technology, the coefficients of q on orthonormal polynomials, and the
    law's nonlinear parameters.

    Parameters
    ----------
    offset : ndarray of shape (m,)
    on_residual, on_shock : ndarray of shape (m, n)
        The whitened moments are ``on_residual @ residual + on_shock @ shock - offset``. The shock
        enters only with price dummies.

    Attributes
    ----------
    polynomials : ndarray of shape (terms of q, n)
    demand : slice
        Where their coefficients are in x.
    """

    def __init__(
        self,
        equation: OutputEquation,
        row: Columns,
        offset: Floats,
        on_residual: Floats,
        on_shock: Floats | None = None,
    ) -> None:
        self.equation, self.row = equation, row
        self._on_residual, self._on_shock = on_residual, on_shock
        self._law = equation.law.on(row)
        # The equation is affine in the technology, so unit vectors give its coefficients.
        zero = dict.fromkeys(equation.technology, 0.0)
        units = [zero | {name: 1.0} for name in zero]
        self._h0 = equation.competitive_productivity(row, zero, LAG)
        self._h = np.array([equation.competitive_productivity(row, u, LAG) for u in units])
        self._h -= self._h0
        self._inputs = on_residual @ np.array([equation.input_part(row, u) for u in units]).T
        self._output = on_residual @ row["output"] - offset
        self._constant = on_residual.sum(axis=1)
        if on_shock is not None:
            self._output += on_shock @ row["output" + LAG]
            self._inputs += on_shock @ np.array([equation.input_part(row, u, LAG) for u in units]).T
        n = len(self._h0)
        q = np.array([product(row, x, LAG) for x in equation.demand_terms.values()]).reshape(-1, n)
        self._q_root = triangular_root(q.T) / np.sqrt(n)
        self.polynomials: Floats = np.linalg.solve(self._q_root.T, q)
        self.demand = slice(len(units), len(units) + len(q))
        self.size = self.demand.stop + len(equation.law.nonlinear)
        self._x: Floats = np.empty(0)
        self._held = np.empty((0, len(equation.names) + 1))

    def hold(self, rules: Floats, values: Floats) -> None:
        """Add ``values - rules @ (x, linear parameters)`` to the moments, as penalties."""
        self._held, self._x = np.column_stack([rules, values]), np.empty(0)

    def gap(self, x: Floats) -> Floats:
        """Return the whitened moments at the best linear parameters for `x`.

        The moments are ``t(x) - A(x) c``, where c holds the intercept and the law's linear
        parameters, and A is of shape (m, len(c)). With ``A = Q R``, least squares gives::

            c = inv(R) Q't,     gap = (I - Q Q') t
        """
        if np.array_equal(x, self._x):
            return self._gap
        self._x, technology = x.copy(), x[: self.demand.start]
        h = self._h0 + technology @ self._h
        if len(self.polynomials):
            self._q = x[self.demand] @ self.polynomials
            h += np.maximum(-self._q, 0) + np.log1p(np.exp(-np.abs(self._q)))  # -log(expit(q))
        offset, basis = self._law.split(h, x[self.demand.stop :])
        target = self._output - self._inputs @ technology
        if np.ndim(offset):
            target -= self._on_residual @ offset
        if self._on_shock is not None:
            target -= self._on_shock @ h
        design = np.column_stack([self._constant, self._on_residual @ basis.T])
        if len(self._held):
            design = np.vstack([design, self._held[:, self.size : -1]])
            target = np.concatenate([target, self._held[:, -1] - self._held[:, : self.size] @ x])
        # LAPACK directly: on so small a matrix, NumPy's wrapper takes longer than the work.
        packed, reflections, _, _ = linalg.lapack.dgeqrf(design)
        self._span = linalg.lapack.dorgqr(packed, reflections)[0]
        triangle = packed[: len(reflections)]
        explained = target @ self._span
        self._linear = linalg.blas.dtrsv(triangle, explained)
        self._gap: Floats = target - self._span @ explained
        if not np.isfinite(self._linear).all():
            self._gap = np.full(len(target), _OVERFLOWED)
        return self._gap

    def slope(self, x: Floats) -> Floats:
        """Return the Jacobian of `gap`, less a term that adds nothing to the gradient.

        That is ``(I - Q Q') d(t - A c)/dx`` with c held, of shape (m, len(x)). The term left out
        lies in the span of Q, to which the gap is orthogonal.
        """
        self.gap(x)
        by_h, by_shape = self._law.slopes(self._linear[1:])
        dh = self._h
        if len(self.polynomials):
            dh = np.concatenate([dh, self.polynomials * -special.expit(-self._q)])
        slope = self._on_residual @ np.concatenate([dh * by_h, by_shape]).T
        slope[:, : self.demand.start] += self._inputs
        if self._on_shock is not None:
            slope[:, : len(dh)] += self._on_shock @ dh.T
        if len(self._held):
            slope = np.vstack([slope, self._held[:, : self.size]])
        projected: Floats = self._span @ (self._span.T @ slope) - slope
        return projected

    @np.errstate(all="ignore")
    def completed(self, x: Floats) -> Floats:
        """Return all parameters, given the nonlinear ones."""
        self.gap(x)
        theta = np.concatenate([x, self._linear])
        theta[self.demand] = np.linalg.solve(self._q_root, x[self.demand])
        return theta

    def reduced(self, theta: Floats) -> Floats:
        """Return x, given all parameters."""
        x = theta[: self.size].copy()
        x[self.demand] = self._q_root @ x[self.demand]
        return x
