"""Starting values: descents of the last stage, with the law of motion concentrated out.

Nothing found here is reported. The ends are solved and certified as Pyomo models.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from optmodels.numerics.descent import End, minpack
from optmodels.numerics.distinct import Distinct
from optmodels.numerics.linalg import triangular_root
from optmodels.numerics.tolerances import OVERFLOW
from optmodels.production.panel import LAG
from optmodels.production.proxy.moments import ProxyMoments
from optmodels.production.proxy.polynomials import Polynomial
from optmodels_solvers.arrays import Floats

_FALL = 1e-9  # the relative fall in the objective at which a descent stops
_SAME = 1e-3  # in logs: the root mean square by which f differs between two ends at one minimum
_ENDLESS = 100  # an end where f varies this many times more than output is on its way to infinity
_ROOT = 1e-10  # a Sargan statistic that is rounding


def orthonormal(columns: Floats) -> Floats:
    """Return a basis for the columns' deviations from their means."""
    return np.linalg.qr(columns - columns.mean(axis=0))[0]


class LastStage:
    """The innovations as a function of the `searched` coefficients b, given the `earlier` stages.

    With `instruments` the criterion is the square of the innovations' projection on them, and
    without it is the sum of the squares of ``xi + e``.

    The effects are concentrated out too. With D their columns on all rows, a is linear in b::

        a = pinv(D) (y - e - X b) = a0 - A b

    so X stands net of ``D A``. The law's terms ``d'c`` are partialled out of the last stage.
    """

    def __init__(
        self,
        model: ProxyMoments,
        earlier: Mapping[str, float],
        searched: Polynomial,
        instruments: Floats | None,
    ) -> None:
        self._model, self._earlier, self.names = model, earlier, list(searched.terms)
        row, zero = model.later, {**earlier, **dict.fromkeys(searched.terms, 0.0)}
        self._effects = model.fitted_effects(zero)
        zero |= self._effects
        self._x, self._x_lag = (searched.matrix(row, lag) for lag in ("", LAG))
        if self._effects:
            every, d = model.sample.columns, model.effects.matrix
            self._effect_slopes = np.linalg.lstsq(d(every), searched.matrix(every))[0]
            self._x = self._x - d(row) @ self._effect_slopes
            self._x_lag = self._x_lag - d(row, LAG) @ self._effect_slopes
        else:
            means = [model.mean_terms[name] for name in searched.terms]
            self._x, self._x_lag = self._x - means, self._x_lag - means
        self._now, self._lag = (model.omega(row, zero, lag) for lag in ("", LAG))
        if instruments is None:
            self._now = self._now + model.shock(row, zero)
        shifts = model.shifts.terms
        self._d = model.shifts.matrix(row) if shifts else np.empty((len(self._now), 0))
        self._shifts, self._shifts_root = np.linalg.qr(self._d - self._d.mean(axis=0))
        self._z = None if instruments is None else orthonormal(self._net(instruments.T).T)
        self._law_terms = {k: term for k, term in model.law.terms.items() if k not in shifts}
        self._law = replace(model.law, terms=self._law_terms).on(model.law_row(row, zero))
        self._net_now, self._net_x = self._net(self._now), self._net(self._x.T).T
        # Descents move in the units of f, since a translog's terms are nearly collinear.
        self._root = triangular_root(self._x) / np.sqrt(len(self._x))
        self._steps = np.linalg.inv(self._root)
        self._b: Floats = np.empty(0)

    def _net(self, lines: Floats) -> Floats:
        """Take the centred dummies of the law of motion off each line, of shape (..., n)."""
        return lines - (lines @ self._shifts) @ self._shifts.T if self._shifts.size else lines

    def innovations(self, b: Floats) -> Floats:
        """Return the residuals of the best law of motion for `b`.

        Productivity is ``omega = now - X b`` this year and ``h = lag - X_1 b`` the year before,
        where X and X_1 are of shape (n, len(b)). With B(h) the law's basis, of shape (terms, n)::

            g = inv(B B') B omega,     xi = omega - B'g
        """
        if not np.array_equal(b, self._b):
            self._b, target = b.copy(), self._net_now - self._net_x @ b
            self._terms = self._law.split(self._lag - self._x_lag @ b, b[:0])[1]
            self._basis = basis = self._net(self._terms)
            gram = basis @ basis.T
            sizes = np.outer(*[np.sqrt(np.diag(gram))] * 2)
            try:
                self._inverse = np.linalg.inv(gram / sizes) / sizes
            except np.linalg.LinAlgError:
                self._inverse = gram * np.nan
            self._g = self._inverse @ (basis @ target)
            self._g += self._inverse @ (basis @ (target - self._g @ basis))  # the digits lost
            self._xi: Floats = target - self._g @ basis
        return self._xi

    def _gap(self, position: Floats) -> Floats:
        xi = self.innovations(self._steps @ position)
        return np.nan_to_num(xi if self._z is None else xi @ self._z, nan=OVERFLOW)

    def _slope(self, position: Floats) -> Floats:
        """Return the Jacobian of `_gap`, by differentiating the formulas of `innovations`.

        With ``T = dB/dh`` of shape (terms, n), and D the derivative of xi at a fixed g::

            D      = diag(T'g) X_1 - X                      (n, len(b))
            dg/db  = inv(B B') (B D - T diag(xi) X_1)       (terms, len(b))
            dxi/db = D - B' dg/db
        """
        xi, tangents = self.innovations(self._steps @ position), self._law.tangents()
        direct = self._net(self._g @ tangents * self._x_lag.T).T - self._net_x
        of_law = self._inverse @ (self._basis @ direct - (tangents * xi) @ self._x_lag)
        slope: Floats = (direct - self._basis.T @ of_law) @ self._steps
        return slope if self._z is None else self._z.T @ slope

    def descend(self, b: Floats) -> End:
        end = minpack(self._gap, self._slope, self._root @ b, _FALL)
        return end._replace(x=self._steps @ end.x)

    def minima(self, points: Iterable[Floats]) -> list[End]:
        """Return the distinct minima that descents reach, the lowest first; or the lowest end."""
        ends = sorted(map(self.descend, points), key=lambda end: end.objective)
        reach = _ENDLESS * self._now.std()
        finite = (end for end in ends if end.settled and self._size(end.x) < reach)
        return Distinct(lambda a, b: self._size(a.x - b.x) <= _SAME, finite).found or ends[:1]

    def _size(self, b: Floats) -> float:
        """Return the root mean square of ``x'b``."""
        return float(np.linalg.norm(self._root @ b))

    @np.errstate(all="ignore")
    def is_root(self, end: End) -> bool:
        return bool(end.objective < _ROOT * np.mean(self.innovations(end.x) ** 2))

    @np.errstate(all="ignore")
    def completed(self, b: Floats) -> Floats:
        """Return all parameters."""
        self.innovations(b)
        g = np.nan_to_num(self._g)
        names = [*self.names, *self._law_terms]
        values = {**self._earlier, **dict(zip(names, [*b, *g], strict=True))}
        if self._effects:
            a = np.array(list(self._effects.values())) - self._effect_slopes @ b
            left = self._now - self._x @ b - g @ self._terms
            c = np.linalg.solve(self._shifts_root, left @ self._shifts)
            values |= zip([*self._effects, *self._model.shifts.terms], [*a, *c], strict=True)
            values["g_1"] -= self._d.mean(axis=0) @ c
        return np.array([values[name] for name in self._model.parameters])
