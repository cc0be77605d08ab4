"""Average marginal effects on a mean ``F(t)``, where the index t is linear in its columns.

With sampling weights w of mean one, and the regressors held fixed in the delta method::

    a quantity      mean_i w_i F'(t_i) dt_i/dx
    a category      mean_i w_i (F(t_i in that category) - F(t_i in the base))
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.base.errors import SpecificationWarning, warn
from optmodels.base.value import Value
from optmodels.engine.estimates import Estimates, delta_errors
from optmodels.equations.links import Link
from optmodels.likelihood.changes import OFFSET, Change, Columns
from optmodels_solvers.arrays import Floats

Curve = Callable[[Floats], tuple[Floats, Floats, Floats]]  # F and its first two derivatives


def exponential(t: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the `Curve` of a count's mean."""
    mean = np.exp(t)
    return mean, mean, mean


def probability(link: Link) -> Curve:
    """Return the `Curve` of a binary choice."""

    def curve(t: Floats) -> tuple[Floats, Floats, Floats]:
        chance = link.cdf(t)
        density = chance * link.slope(t)
        return chance, density, density * link.density_slope(t)

    return curve


class Effect(NamedTuple):
    """A change's effect in each of the `rows`, and the gradient of their mean."""

    label: str
    rows: Floats
    gradient: Floats


class Mean(Value):
    """The `curve` of each row's `index`, whose derivatives in the `estimates` are `slopes`."""

    curve: Curve
    index: Floats
    slopes: Columns
    estimates: Estimates
    weights: Floats

    def _along(self, moves: Columns) -> Floats | float:
        coefficients = self.estimates.values | {OFFSET: 1.0}
        return sum(coefficients[name] * move for name, move in moves.items())

    def _gradient(self, factor: Floats, columns: Columns) -> Floats:
        shares = factor * self.weights / len(factor)
        return np.array([np.sum(shares * columns.get(k, 0.0)) for k in self.estimates.names])

    def _level(self, moves: Columns) -> tuple[Floats, Floats]:
        mean, slope, _ = self.curve(self.index + self._along(moves))
        return mean, self._gradient(slope, self.slopes) + self._gradient(slope, moves)

    def effect(self, change: Change) -> Effect:
        """Return the effect of a change, which is NaN if that has no derivative.

        For a quantity it is ``F'(t) r`` with ``r = dt/dx``, and the gradient of that in the
        coefficients is ``F''(t) r dt/db + F'(t) dr/db``.
        """
        label, by, base, _ = change
        if by is None:
            return Effect(label, self.index * np.nan, self.estimates.theta * np.nan)
        if base is not None:
            (high, rise), (low, fall) = self._level(by), self._level(base)
            return Effect(label, high - low, rise - fall)
        _, slope, curvature = self.curve(self.index)
        rate = self._along(by)
        gradient = self._gradient(curvature * rate, self.slopes) + self._gradient(slope, by)
        return Effect(label, slope * rate, gradient)

    def standard_error(self, effect: Effect) -> float:
        """Return that of the average effect."""
        return float(delta_errors(effect.gradient[None], self.estimates.cov)[0])

    def table(self, changes: Iterable[Change], level: float, prefix: str = "") -> pd.DataFrame:
        """Return the average effects, with the columns of `estimate_table`."""
        averages, errors, gradients = {}, [], []
        for change in changes:
            effect = self.effect(change)
            averages[prefix + effect.label] = average = self.weights @ effect.rows / len(self.index)
            errors.append(self.standard_error(effect) if np.isfinite(average) else np.nan)
            gradients.append(effect.gradient)
            if not np.isfinite(average):
                warn(
                    f"There is no marginal effect of {effect.label!r}: {change.cause}",
                    SpecificationWarning,
                )
        slopes = np.reshape(gradients, (len(errors), len(self.estimates.names)))
        return self.estimates.table_of(
            pd.Series(averages, dtype=float), np.array(errors), slopes, level
        )
