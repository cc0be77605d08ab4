"""Starting values: many cheap descents, with the linear parameters concentrated out.

Nothing found here is reported. The lowest points are solved and certified as Pyomo models.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from optmodels.core.linalg import lengths, triangular_root
from optmodels.production.equation import IN_DEMAND, PRICE_OF, Equation
from optmodels.production.laws import Columns
from optmodels.production.panel import LAG
from optmodels.production.sieve import product
from optmodels_solvers.arrays import Floats

_MAX_EVALUATIONS = 150
_TOLERANCE = 1e-7
_SAME = 1e-4  # the relative difference in the objective below which two ends are one minimum


class End(NamedTuple):
    """Where a descent stopped."""

    settled: bool
    objective: float
    theta: Floats


class Search:
    """The GMM objective as a function of the nonlinear parameters x alone.

    In x the coefficients of q are those of orthonormal polynomials.

    Parameters
    ----------
    whitened : ndarray of shape (m, n)
        The instruments times the root of the weight: the objective is ``|whitened @ residual|^2``.
    on_shock : ndarray of shape (m, n), optional
        With price dummies, ``on_shock @ shock`` is added within the bars.
    """

    def __init__(
        self, equation: Equation, row: Columns, whitened: Floats, on_shock: Floats | None = None
    ) -> None:
        self._equation, self._row, self._whitened = equation, row, whitened
        self._law = equation.law.on(self._row)
        names, n = equation.technology, len(row["output"])
        zero = dict.fromkeys(names, 0.0)
        units = [zero | {name: 1.0} for name in names]
        self._h0 = equation.competitive_productivity(row, zero, LAG)
        self._h = np.array([equation.competitive_productivity(row, u, LAG) for u in units])
        self._h -= self._h0
        self._inputs = whitened @ np.array([equation.input_part(row, u) for u in units]).T
        self._output, self._constant = whitened @ row["output"], whitened.sum(axis=1)
        self._on_shock = on_shock
        if on_shock is not None:
            self._output += on_shock @ row["output" + LAG]
            self._inputs += on_shock @ np.array([equation.input_part(row, u, LAG) for u in units]).T
        q = np.array([product(row, x, LAG) for x in equation.demand_terms.values()]).reshape(-1, n)
        self._q_root = triangular_root(q.T) / np.sqrt(n)
        self._q = np.linalg.solve(self._q_root.T, q)
        self._cuts = (len(names), len(names) + len(q))
        self._size = self._cuts[1] + len(equation.law.nonlinear)
        self._x = np.empty(0)

    def _gap(self, x: Floats) -> Floats:
        """Return the whitened moments at the best linear parameters for `x`."""
        if np.array_equal(x, self._x):
            return self._left
        first, second = self._cuts
        self._x, h = x.copy(), self._h0 + x[:first] @ self._h
        if second > first:
            self._index = x[first:second] @ self._q
            h += np.maximum(-self._index, 0) + np.log1p(np.exp(-np.abs(self._index)))
        offset, basis = self._law.split(h, x[second:])
        target = self._output - self._inputs @ x[:first]
        if np.ndim(offset):
            target -= self._whitened @ offset
        if self._on_shock is not None:
            target -= self._on_shock @ h
        design = np.column_stack([self._constant, self._whitened @ basis.T])
        self._span, triangle = np.linalg.qr(design)
        explained = target @ self._span
        self._linear = linalg.blas.dtrsv(triangle, explained)
        self._left: Floats = target - self._span @ explained
        if not np.isfinite(self._linear).all():
            self._left = np.full(len(target), 1e100)
        return self._left

    def _slope(self, x: Floats) -> Floats:
        """Return the Jacobian of `_gap`, less a term that adds nothing to the gradient."""
        self._gap(x)
        by_h, by_shape = self._law.slopes(self._linear[1:])
        dh = self._h
        if len(self._q):
            dh = np.concatenate([dh, self._q * -special.expit(-self._index)])
        slope = self._whitened @ np.concatenate([dh * by_h, by_shape]).T
        if self._on_shock is not None:
            slope[:, : len(dh)] += self._on_shock @ dh.T
        slope[:, : self._cuts[0]] += self._inputs
        projected: Floats = self._span @ (self._span.T @ slope) - slope
        return projected

    @np.errstate(all="ignore")
    def completed(self, x: Floats) -> Floats:
        """Return all parameters, given the nonlinear ones."""
        self._gap(x)
        technology, q, shape = np.split(x, self._cuts)
        return np.concatenate([technology, np.linalg.solve(self._q_root, q), shape, self._linear])

    def reduced(self, theta: Floats) -> Floats:
        """Return the nonlinear parameters among all."""
        technology, q, shape = np.split(theta[: self._size], self._cuts)
        return np.concatenate([technology, self._q_root @ q, shape])

    @np.errstate(all="ignore")
    def descend(self, x: Floats) -> End:
        from scipy.optimize import leastsq

        x, _, _, _, status = leastsq(
            self._gap,
            x,
            Dfun=self._slope,
            full_output=True,
            ftol=_TOLERANCE,
            maxfev=_MAX_EVALUATIONS,
            factor=1.0,
        )
        return End(status != 5, float(np.sum(self._gap(x) ** 2)), self.completed(x))

    def minima(self, points: Iterable[Floats]) -> list[End]:
        """Descend from each point, and return the distinct ends, the lowest first."""
        ends = [end for end in map(self.descend, points) if np.isfinite(end.theta).all()]
        distinct: list[End] = []
        for end in sorted(ends, key=lambda end: end.objective):
            if not distinct or end.objective > distinct[-1].objective * (1 + _SAME):
                distinct.append(end)
        return distinct

    def lowest(self, theta: Floats, count: int, rng: np.random.Generator) -> list[Floats]:
        """Return the points worth solving from, after descents from `theta` and `count` others."""
        ends = self.minima([self.reduced(theta), *self.draw(count, rng)])
        return [end.theta for end in ends if end.settled][:3] or [theta]

    def informed(self) -> Floats:
        """Return least-squares elasticities, and the q that the proxy's share in revenue shows."""
        equation, row = self._equation, self._row
        regressors = [row[name] for name in (*equation.inputs, *equation.time_terms)]
        slopes = _regress(row["output"], regressors)
        elasticities = np.clip(slopes[: len(equation.inputs)], 0.05, 0.8)
        return self._point(elasticities, slopes[len(equation.inputs) :], 1.0)

    def draw(self, count: int, rng: np.random.Generator) -> list[Floats]:
        """Return random points: elasticities of any plausible size, and q round its guess."""
        inputs, (first, second) = len(self._equation.inputs), self._cuts
        time = self.informed()[inputs + len(self._equation.released) :]
        points = []
        for _ in range(count):
            elasticities = rng.dirichlet(np.full(inputs, 1.5)) * rng.uniform(0.7, 1.1)
            x = self._point(elasticities, time[: len(self._equation.time_terms)], rng.uniform(0, 2))
            x[first:second] += rng.uniform(0, 0.2) * rng.standard_normal(second - first)
            x[second:] = rng.normal(0, 3, self._size - second)
            points.append(x)
        return points

    def _point(self, elasticities: Floats, time: Floats, markup_scale: float) -> Floats:
        """Complete a guess by the first-order condition for the proxy.

        Its log share in revenue is a constant plus ``log(expit(q))``, which is about ``q / 2``.
        """
        equation, row = self._equation, self._row
        share = row[equation.proxy + LAG] - row["output" + LAG]
        if equation.proxy in equation.priced:
            share = share + row[PRICE_OF[equation.proxy] + LAG]
        dummies = [row[name + LAG] for name in equation.price_dummies]
        q = _regress(share, [*self._q, *dummies[1:]])[: len(self._q)]
        guess = dict(zip(equation.inputs, elasticities, strict=True))
        guess |= {IN_DEMAND + name: guess[name] for name in equation.released}
        guess |= dict(zip(equation.time_terms, time, strict=True))
        guess |= dict.fromkeys([*equation.price_dummies, *equation.demand_terms], 0.0)
        if dummies:
            shock = equation.shock(row, guess, LAG)
            guess |= {
                k: shock @ d / d.sum() for k, d in zip(equation.price_dummies, dummies, strict=True)
            }
        shape = np.ones(self._size - self._cuts[1])
        return np.concatenate(
            [[guess[k] for k in equation.technology], 2 * markup_scale * q, shape]
        )


def _regress(outcome: Floats, regressors: Sequence[Floats]) -> Floats:
    """Return the slopes of a regression with a constant."""
    design = np.column_stack([np.ones(len(outcome)), *regressors])
    scale = lengths(design)
    slopes: Floats = (np.linalg.lstsq(design / scale, outcome)[0] / scale)[1:]
    return slopes
