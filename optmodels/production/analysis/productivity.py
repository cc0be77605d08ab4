"""Productivity at an estimate, the data that analyses set beside it, and their weighted means."""

import math
from functools import cached_property

import numpy as np
import pandas as pd

from optmodels.api.result import Result, fit_of
from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.engine.fit import Fit
from optmodels.production.laws import SURVIVAL
from optmodels.production.panel import LAG
from optmodels.production.panel_moments import PanelMoments
from optmodels.sample.frames import numeric_column, require_columns
from optmodels_solvers.arrays import Flags, Floats, Ints

Trim = float | tuple[float, float]
Column = str | pd.Series


def mean(values: Floats, weights: Floats) -> float:
    """Return the weighted mean, or NaN if nothing has weight."""
    return float(values @ weights / weights.sum()) if weights.any() else math.nan


def variance(values: Floats, weights: Floats) -> float:
    """Return the weighted mean squared deviation."""
    return mean((values - mean(values, weights)) ** 2, weights)


def quantiles(values: Floats, weights: Floats, levels: list[float]) -> Floats:
    """Return quantiles of the distribution in which each value is repeated by its weight."""
    if not weights.any():
        return np.full(len(levels), np.nan)
    return np.quantile(values, levels, weights=weights, method="inverted_cdf")


def shares_within(groups: Ints, weights: Floats) -> Floats:
    """Scale weights to sum to one in each group, so that a mean counts the groups equally."""
    codes = np.unique(groups, return_inverse=True)[1]
    totals = np.bincount(codes, weights)[codes]
    return weights / np.where(totals > 0, totals, 1.0)


def means_within(groups: Ints, values: Floats, weights: Floats) -> Floats:
    """Return the mean of each row's group; the groups are numbered from zero."""
    return np.bincount(groups, values * shares_within(groups, weights)).astype(float)[groups]


def untrimmed(values: Floats, weights: Floats, trim: Trim) -> Flags:
    """Mark the values left after cutting a share from each tail, or (left, right) shares."""
    try:
        left, right = np.broadcast_to(np.asarray(trim, dtype=float), 2)
    except (TypeError, ValueError):
        left = right = math.nan
    if not (left >= 0 and right >= 0 and left + right < 1):
        raise SpecificationError(
            f"trim= is the share to cut from each tail, such as 0.025, or a pair; got {trim!r}."
        )
    lowest, highest = (
        quantiles(values, weights, [left])[0],
        -quantiles(-values, weights, [right])[0],
    )
    kept: Flags = (values >= lowest) & (values <= highest)
    return kept


class Productivity:
    """Arrays are for the rows used, unless they are said to be for the whole panel.

    Attributes
    ----------
    rows, before : ndarray
        The positions in the panel of the rows used, and of their previous years.
    omega : ndarray
        For the whole panel.
    time_change : ndarray
        What the trend or the effects add since the previous year.
    """

    def __init__(self, model: PanelMoments, values: Floats) -> None:
        self.model, self.panel, self.law = model, model.panel, model.motion
        self.theta = theta = dict(zip(model.parameters, values, strict=True))
        self.rows = model.rows[model.lagged]
        self.before = self.panel.previous[self.rows]
        lagged = np.flatnonzero(model.lagged)
        columns = {name: column[lagged] for name, column in model.sample.columns.items()}
        self.row = row = model.law_row(columns, theta)
        self.years, self.firms = self.panel.years[self.rows], self.panel.firms[self.rows]
        self.omega = model.omega_of_panel(theta)
        self.h, omega = self.omega[self.before], self.omega[self.rows]
        g = self.law.value(self.h, row, theta)
        self.constant = mean(omega - g, model.sample.row_weights[model.lagged])
        self.g: Floats = g + self.constant
        changes = (theta[name] * (row[name] - row[name + LAG]) for name in model.time_terms)
        self.time_change: Floats = sum(changes, np.zeros(len(g)))

    @cached_property
    def table_of_panel(self) -> pd.DataFrame:
        """See `PanelResult.productivity_all`."""
        model, level = self.model, self.model.level(self.theta)
        g, lag = np.full((2, len(self.omega)), np.nan)
        g[self.rows], lag[self.rows] = self.g, self.h
        parts = {"omega": self.omega + level, "g": g + level, "xi": self.omega - g}
        parts |= {"e": model.transitory(self.theta, self.constant), "omega_lag": lag + level}
        effect = model.effect_of_panel(self.theta)
        if effect is not None:
            parts["effect"] = effect
        return pd.DataFrame(parts, self.panel.keys)

    @cached_property
    def table(self) -> pd.DataFrame:
        """See `PanelResult.productivity`."""
        return self.table_of_panel.take(self.rows)

    def expected(self, h: Floats, log_rd: float | None) -> Floats:
        """Return g with this log R&D, or with none. Its other arguments are at their means."""
        others = (SURVIVAL, *(term.control for term in self.law.terms.values()))
        row = {name: self.row[name].mean() for name in others if name in self.row}
        row |= {"performer" + LAG: float(log_rd is not None), "log_rd" + LAG: log_rd or 0.0}
        g: Floats = self.constant + self.law.value(h, row, self.theta)
        return g

    def with_rd(self, performer: Floats | float, log_rd: Floats | float) -> Floats:
        """Return each row's g, had its R&D been another."""
        row = {**self.row, "performer" + LAG: performer, "log_rd" + LAG: log_rd}
        g: Floats = self.constant + self.law.value(self.h, row, self.theta)
        return g

    def spending(self, rd: Column | None = None) -> Floats:
        """Return R&D for the whole panel: the model's, or else that of the column `rd`."""
        if rd is not None:
            return self.numbers(rd, "rd")
        if "rd" not in self.panel.observed:
            raise SpecificationError("This needs R&D spending, and the model was given no rd=.")
        return self.panel.columns["rd"]

    def performers(self, rd: Column | None = None) -> Flags:
        """Return whether each row follows a year with R&D."""
        return self.spending(rd)[self.before] > 0

    def numbers(self, column: Column, argument: str) -> Floats:
        return panel_numbers(self.model, column, argument)

    def weights(self, column: Column | None) -> Floats:
        """Return survey weights for the whole panel; by default the model's sample weights."""
        if column is None and self.model.sample_weights is None:
            return np.ones(len(self.omega))
        if column is None:
            # A row that is only a lag may lack a weight, and takes its firm's mean.
            name = str(self.model.sample_weights)
            own = numeric_column(self.panel.data, name, allow_missing=True)
            known = ~np.isnan(own)
            return np.where(
                known, own, means_within(self.panel.firms, np.nan_to_num(own), 1.0 * known)
            )
        weights = self.numbers(column, "weights")
        if (weights < 0).any() or not weights[self.rows].any():
            raise DataError("weights= must not be negative, nor zero in all the rows used.")
        return weights


def productivity_of(fit: object) -> Productivity:
    """Return the productivity behind a production model's result."""
    record = fit_of(fit) if isinstance(fit, Result) else fit
    if not (isinstance(record, Fit) and isinstance(record.specification, PanelMoments)):
        raise SpecificationError(
            "Expected the result of Production(...).fit() or of a proxy estimator, not a "
            f"{type(fit).__name__}."
        )
    return Productivity(record.specification, record.theta)


def panel_column(model: PanelMoments, column: Column, argument: str) -> pd.Series:
    """Return a column of the model's data, or a Series with the same labels, without gaps."""
    data = model.panel.data
    if not isinstance(column, pd.Series):
        require_columns(data, [column])
        values = data[column]
    elif column.index.equals(data.index):
        values = column
    elif column.index.is_unique and data.index.is_unique:
        values = column.reindex(data.index)
    else:
        raise DataError(f"The index of {argument}= has repeated labels. Name a column instead.")
    if (lacking := values.isna().to_numpy()).any():
        raise DataError(f"{argument}= has no value in rows {listing(data.index[lacking])}.")
    return values


def panel_numbers(model: PanelMoments, column: Column, argument: str) -> Floats:
    """Return `panel_column` as finite numbers."""
    return numeric_column(panel_column(model, column, argument).to_frame(argument), argument)
