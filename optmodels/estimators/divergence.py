"""The Cressie-Read family, in its primal and its dual form."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from optmodels.base.errors import SpecificationError
from optmodels.equations.expressions import exp, expm1, log, log1p, where
from optmodels_solvers.arrays import Expression, Floats

_TITLES = {
    -1.0: "empirical likelihood",
    -0.5: "minimum Hellinger distance",
    0.0: "exponential tilting",
    1.0: "continuous updating",
}


@dataclass(frozen=True)
class CressieRead:
    """A member of the Cressie-Read family of GEL estimators, for use as ``method``.

    A weight is proportional to ``(1 + power lambda'g_i)^(1/power)``. Some sources swap the limits
    of the power, among them Inkmann (2005). Outside EL, the primal's own objective and multipliers
    differ from the dual's by the normalisation of the weights; the dual's are reported.

    Parameters
    ----------
    power : float
        -1 is empirical likelihood, -1/2 Hellinger, 0 exponential tilting and 1 continuous updating.
    """

    power: float

    def __post_init__(self) -> None:
        if not (isinstance(self.power, Real) and math.isfinite(self.power)):
            raise SpecificationError(f"The power must be a finite number, not {self.power!r}.")


class Divergence:
    """The functions of a Cressie-Read power g among `count` units, for expressions or arrays.

    With ``v = lambda'g_i``, a unit's weight is proportional to ``(1 + g v)^(1/g)``.
    """

    def __init__(self, power: float, count: int) -> None:
        self.power = g = float(power)
        self.title = _TITLES.get(g, f"Cressie-Read with power {g:g}")
        self.signed = g == 1  # CUE alone lets weights be negative
        # For g < 0 the dual's functions blow up at 1 + g v = 0. No solution comes closer to that
        # than this, where one unit would hold all the weight, so past it they go on as a parabola.
        self.edge = ((10.0 * count) ** g - 1) / g if g < 0 else math.inf

    def primal(self, w: Expression) -> Expression:
        """Return the divergence of one scaled weight ``w = n p``."""
        g = self.power
        if g == -1:
            return -log(w)
        if g == 0:
            return w * log(w)
        return (w ** (g + 1) - 1) / (g * (g + 1))

    def _base(self, v: Expression, exponent: float) -> Expression:
        return (1 + self.power * v) ** exponent

    def _smooth_rho(self, v: Expression) -> Expression:
        g = self.power
        return log1p(-v) if g == -1 else (1 - self._base(v, (g + 1) / g)) / (g + 1)

    def rho(self, v: Expression) -> Expression:
        """Return the dual criterion of one unit, ``rho(v) - rho(0)``."""
        g = self.power
        if g == 0:
            return -expm1(v)
        if g == 1:
            return -v * (1 + v / 2)
        if g > 0:
            return where(v >= -1 / g, self._smooth_rho(v), 1 / (g + 1))
        past = v - self.edge
        weight, slope = self._base(self.edge, 1 / g), self._base(self.edge, 1 / g - 1)
        parabola = float(self._smooth_rho(self.edge)) - past * (weight + slope / 2 * past)
        return where(v <= self.edge, self._smooth_rho(v), parabola)

    def weight(self, v: Expression) -> Expression:
        """Return ``-rho'(v)``, to which a unit's weight is proportional."""
        g = self.power
        if g == 0:
            return exp(v)
        if g == 1:
            return 1 + v
        if g > 0:
            return where(1 + g * v > 0, self._base(v, 1 / g), 0.0)
        line = self._base(self.edge, 1 / g) + self._base(self.edge, 1 / g - 1) * (v - self.edge)
        return where(v <= self.edge, self._base(v, 1 / g), line)

    def curvature(self, v: Floats) -> Floats:
        """Return ``-rho''(v)``."""
        if self.signed:
            return np.ones_like(v)
        inside = np.minimum(v, self.edge)
        weight = self.weight(inside)
        return np.where(weight > 0, weight / (1 + self.power * inside), 0.0)

    def normaliser(self, scaled_weights: Floats) -> float:
        """Return c such that the primal's multipliers of the moments are ``-c lambda``."""
        return float(np.sum(scaled_weights[scaled_weights != 0] ** (self.power + 1)))

    def simplex_multiplier(self, scaled_weights: Floats) -> float:
        """Return the primal's multiplier of the constraint that the weights sum to one."""
        if self.power == 0:
            return -float(scaled_weights @ (np.log(scaled_weights) + 1))
        return -self.normaliser(scaled_weights) / self.power
