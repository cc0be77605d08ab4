"""A long table of units seen in several periods."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, listing
from optmodels.base.value import Value
from optmodels.sample.frames import numeric_column, require_columns
from optmodels_solvers.arrays import Flags, Ints


class Panel(Value):
    """Rows in any order, at most one for a unit and period.

    Attributes
    ----------
    unit : ndarray
        Each row's position in `units`.
    period : ndarray
        Whole numbers, where consecutive periods differ by one.
    """

    data: pd.DataFrame
    units: pd.Index
    unit: Ints
    period: Ints

    @cached_property
    def _keys(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([self.unit, self.period])

    @property
    def repeated(self) -> Flags:
        """The rows whose unit and period an earlier one has, which a reader must refuse."""
        return self._keys.duplicated()

    def earlier(self, lag: int) -> Ints:
        """Return the position of the same unit's row `lag` periods before, or -1."""
        return self._keys.get_indexer(pd.MultiIndex.from_arrays([self.unit, self.period - lag]))

    @cached_property
    def previous(self) -> Ints:
        """The position of the same unit's row of the period before, or -1."""
        return self.earlier(1)

    def keep(self, rows: Flags) -> Self:
        """Return some rows, with the units that are left."""
        present, unit = np.unique(self.unit[rows], return_inverse=True)
        units, period = self.units[present], self.period[rows]
        return replace(self, data=self.data[rows], units=units, unit=unit, period=period)

    def unbroken(self, rows: Flags) -> Flags:
        """Mark those of some rows whose unit has one in every earlier period too."""
        period = self.period - self.period.min()
        seen = np.zeros((len(self.units), period.max() + 1), bool)
        seen[self.unit[rows], period[rows]] = True
        marks: Flags = np.logical_and.accumulate(seen, axis=1)[self.unit, period]
        return marks

    def by_unit(self, names: Sequence[str]) -> pd.DataFrame:
        """Return columns that describe units, one row for each."""
        require_columns(self.data, names)
        groups = self.data[list(dict.fromkeys(names))].groupby(self.unit)
        for name in names:
            if (varying := groups[name].nunique().to_numpy() > 1).any():
                raise DataError(
                    f"{name!r} must be constant within a unit, but varies for {self.units.name} "
                    f"{listing(self.units[varying])}. Use its value in the first wave."
                )
        return groups.first().set_axis(self.units)


def whole_periods(frame: pd.DataFrame, time: str) -> Ints:
    """Return a column of selected rows that must count periods in steps of one."""
    column: Any = frame[time]
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        raise DataError(
            f"Column {time!r} holds dates, but must count periods. For annual data use "
            f"data[{time!r}].dt.year."
        )
    years = numeric_column(frame, time)
    if (broken := years != np.round(years)).any():
        raise DataError(
            f"Column {time!r} must count periods in whole numbers, but row "
            f"{frame.index[broken][0]} holds {years[broken][0]}."
        )
    return years.astype(np.int64)
