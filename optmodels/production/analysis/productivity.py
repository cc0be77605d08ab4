"""Productivity at an estimate, and the data that the analyses set beside it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmodels.numerics.errors import DataError, SpecificationError, listing
from optmodels.production.analysis.averages import means_within
from optmodels.production.laws import Sieve
from optmodels.production.reading import LAG
from optmodels.sample.sample import numeric_column, require_columns
from optmodels_solvers.arrays import Flags, Floats

if TYPE_CHECKING:
    from optmodels.production.model import Production

Column = str | pd.Series


class Fitted:
    """Arrays are for the rows used, unless they are said to be for the whole panel.

    Attributes
    ----------
    rows, before : ndarray
        The positions in the panel of the rows used, and of their previous years.
    omega : ndarray
        For the whole panel.
    time_change : ndarray
        What the trend or the year effects add since the previous year.
    """

    def __init__(self, model: Production, values: Floats) -> None:
        self.model, self.panel, self.equation = model, model._panel, model._equation
        equation, columns = self.equation, self.panel.columns
        assert isinstance(equation.law, Sieve)
        self.law = equation.law
        self.theta = theta = dict(zip(model._names, values, strict=True))
        self.rows, self.before = model._rows, self.panel.previous[model._rows]
        self.row = row = self.panel.with_lags(self.rows)
        self.years, self.firms = self.panel.years[self.rows], self.panel.firms[self.rows]
        self.omega: Floats = equation.productivity(columns, theta)
        if equation.price_dummies:
            # A year that is never a lag has no dummy. The same condition gives it: e has mean zero.
            shock = pd.Series(equation.shock(columns, theta))
            undated = sum(columns[name] for name in equation.price_dummies) == 0
            self.omega += undated * shock.groupby(self.panel.years).transform("mean").to_numpy()
        self.h, omega = self.omega[self.before], self.omega[self.rows]
        g = self.law.value(self.h, row, theta)
        self.constant = float(np.average(omega - g, weights=model._sample.weights))
        self.g: Floats = g + self.constant
        xi = omega - self.g
        e = equation.residual(row, theta) - xi
        parts = {"omega": omega, "g": self.g, "xi": xi, "e": e, "omega_lag": self.h}
        self.table = pd.DataFrame(parts, self.panel.keys[self.rows])
        changes = (theta[name] * (row[name] - row[name + LAG]) for name in equation.time_terms)
        self.time_change: Floats = sum(changes, np.zeros(len(g)))

    def expected(self, h: Floats, log_rd: float | None) -> Floats:
        """Return g for a firm with this log R&D, or for a non-performer."""
        row = {"performer" + LAG: float(log_rd is not None), "log_rd" + LAG: log_rd or 0.0}
        g: Floats = self.constant + self.law.value(h, row, self.theta)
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
        if column is None and self.model._sample_weights is None:
            return np.ones(len(self.omega))
        if column is None:
            # A row that is only a lag may lack a weight, and takes its firm's mean.
            name = str(self.model._sample_weights)
            own = numeric_column(self.panel.data, name, allow_missing=True)
            known = ~np.isnan(own)
            return np.where(
                known, own, means_within(self.panel.firms, np.nan_to_num(own), 1.0 * known)
            )
        weights = self.numbers(column, "weights")
        if (weights < 0).any() or not weights[self.rows].any():
            raise DataError("weights= must not be negative, nor zero in all the rows used.")
        return weights


def fitted(fit: Any) -> Fitted:
    """Return the productivity behind a production model's result."""
    found = getattr(fit, "_cached_fitted", None)
    if not isinstance(found, Fitted):
        raise SpecificationError(
            f"Expected the result of Production(...).fit(), not a {type(fit).__name__}."
        )
    return found


def panel_column(model: Production, column: Column, argument: str) -> pd.Series:
    """Return a column of the model's data, or a Series with the same labels, without gaps."""
    data = model._panel.data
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


def panel_numbers(model: Production, column: Column, argument: str) -> Floats:
    """Return `panel_column` as finite numbers."""
    return numeric_column(panel_column(model, column, argument).to_frame(argument), argument)
