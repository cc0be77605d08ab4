"""Average marginal effects on a mean ``F(t)``, where the index t is linear in its columns.

With sampling weights w of mean one in a group, and the regressors held fixed in the delta method::

    a quantity      mean_i w_i F'(t_i) dt_i/dx
    a category      mean_i w_i (F(t_i in that category) - F(t_i in the base))
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from optmodels.base.errors import SpecificationError, SpecificationWarning, gathering_warnings, warn
from optmodels.base.labels import ordered_index
from optmodels.base.value import Value
from optmodels.engine.estimates import Estimates, delta_errors
from optmodels.equations.links import Link
from optmodels.sample.changes import OFFSET, Change, Columns, Scenario, scenarios
from optmodels.sample.index import LinearIndex
from optmodels.sample.user_rows import UserRows
from optmodels_solvers.arrays import Floats

Curve = Callable[[Floats], tuple[Floats, Floats, Floats]]  # F and its first two derivatives
ChosenValues = Mapping[str, object] | None  # ``at=``: a value, or several, by column
Groups = str | Sequence[str] | None  # ``by=``: columns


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


def identity(t: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the `Curve` of a linear model."""
    return t, np.ones(len(t)), np.zeros(len(t))


class Effect(NamedTuple):
    """A change's effect in each of the `rows`, and the (groups, k) gradient of their means."""

    rows: Floats
    gradient: Floats


class Mean(Value):
    """The `curve` of each row's `index`, whose derivatives in the `estimates` are `slopes`."""

    curve: Curve
    index: Floats
    slopes: Columns
    estimates: Estimates

    def _along(self, moves: Columns) -> Floats | float:
        coefficients = self.estimates.values | {OFFSET: 1.0}
        return sum(coefficients[name] * move for name, move in moves.items())

    def moved(self, moves: Columns) -> Self:
        """Return the mean of rows whose columns differ by `moves`."""
        slopes = {name: slope + moves.get(name, 0.0) for name, slope in self.slopes.items()}
        return replace(self, index=self.index + self._along(moves), slopes=slopes)

    @cached_property
    def at_index(self) -> tuple[Floats, Floats, Floats]:
        """The `curve` and its derivatives in each row."""
        return self.curve(self.index)

    @cached_property
    def _last_base(self) -> list[tuple[Columns, Self]]:
        return []

    def _at(self, base: Columns) -> Self:
        """Return the mean at a base, which all categories share, less its slopes of zero."""
        last = self._last_base
        if not last or last[0][0] is not base:
            there = self.moved(base)
            slopes = {name: slope for name, slope in there.slopes.items() if np.any(slope)}
            last[:] = [(base, replace(there, slopes=slopes))]
        return last[0][1]

    def effect(self, by: Columns, base: Columns | None, shares: sparse.csr_array) -> Effect:
        """Return the effect of a `Change`, averaged with the (groups, rows) `shares`.

        For a quantity it is ``F'(t) r`` with ``r = dt/dx``, and the gradient of that in the
        coefficients is ``F''(t) r dt/db + F'(t) dr/db``.
        """

        def gradient(factor: Floats, columns: Columns) -> Floats:
            means = np.zeros((shares.shape[0], len(self.estimates.names)))
            for j, name in enumerate(self.estimates.names):
                if name in columns:
                    means[:, j] = shares @ (factor * columns[name])
            return means

        if base is not None:
            start = self._at(base)
            low, fall, _ = start.at_index
            high, rise, _ = self.curve(start.index + self._along(by))
            return Effect(high - low, gradient(rise - fall, start.slopes) + gradient(rise, by))
        _, slope, curvature = self.at_index
        rate = self._along(by)
        return Effect(slope * rate, gradient(curvature * rate, self.slopes) + gradient(slope, by))

    def standard_errors(self, effect: Effect) -> Floats:
        """Return those of the groups' average effects."""
        return delta_errors(effect.gradient, self.estimates.cov)


class Response(NamedTuple):
    """An equation's `mean` in a scenario, and its variables' `changes`, labelled after `prefix`."""

    mean: Mean
    changes: Iterable[Change]
    prefix: str = ""


class EffectsRequest(NamedTuple):
    """The arguments of ``marginal_effects``."""

    level: float = 0.95
    at: ChosenValues = None
    by: Groups = None


@gathering_warnings()
def effects_table(
    sample: UserRows | None,
    indices: Sequence[LinearIndex],
    responses: Callable[[Scenario], Iterable[Response]],
    request: EffectsRequest,
) -> pd.DataFrame:
    """Return the average effects in each scenario and group, with the columns of `to_frame`."""
    if sample is None:
        raise SpecificationError(
            "This fit is a step of another model, and does not know which of its columns "
            "belong to one variable. Use marginal_effects() of the whole model's fit."
        )
    level, at, by = request
    by = listed_columns(by)
    groups, shares = sample.groups(by)
    tables, keys = [], []
    lacking: dict[str, str] = {}
    for scenario in scenarios(sample, indices, at):
        parts = [_averages(each, shares, level, lacking) for each in responses(scenario)]
        table, count = pd.concat(parts), len(groups)
        if not (at or by):
            tables.append(table)
            continue
        # Each change has a row for each group, and the table is to go group by group.
        tables.append(table.iloc[np.arange(len(table)).reshape(-1, count).T.ravel()])
        labels = table.index[::count]
        keys += [(*scenario.values.values(), *group, k) for group in groups for k in labels]
    for label, cause in lacking.items():
        warn(f"There is no marginal effect of {label!r}: {cause}", SpecificationWarning)
    if not (at or by):
        return tables[0]
    return pd.concat(tables).set_axis(ordered_index(keys, [*(at or ()), *by, "variable"]))


def listed_columns(by: Groups) -> list[str]:
    """Read ``by=``."""
    if by is None:
        return []
    return [by] if isinstance(by, str) or not np.iterable(by) else list(by)


def _averages(
    response: Response, shares: sparse.csr_array, level: float, lacking: dict[str, str]
) -> pd.DataFrame:
    """Return a row for each change and group, and note in `lacking` why any is NaN."""
    mean, count = response.mean, shares.shape[0]
    size, labels, rows = len(mean.estimates.names), [], []
    for label, by, base, cause in response.changes:
        values, errors = np.full((2, count), np.nan)
        slopes = np.full((count, size), np.nan)
        if by is not None:
            effect = mean.effect(by, base, shares)
            values, slopes = shares @ effect.rows, effect.gradient
            errors = mean.standard_errors(effect) if np.isfinite(values).any() else errors
        if not np.isfinite(values).all():
            lacking[label] = cause
        labels += [response.prefix + label] * count
        rows.append(np.column_stack([values, errors, slopes]))
    found = np.reshape(rows, (len(labels), 2 + size))
    return mean.estimates.table_of(pd.Series(found[:, 0], labels), found[:, 1], found[:, 2:], level)
