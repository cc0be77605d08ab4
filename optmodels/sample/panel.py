"""A long table of units seen in several periods."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, listing
from optmodels.base.value import Value
from optmodels.sample.frames import numeric_column, require_columns
from optmodels.sample.mask import select_rows
from optmodels_solvers.arrays import Flags, Ints

ROW = "(row)"  # a column that carries the rows' positions through the mask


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
        """The rows whose unit and period an earlier one has, which `read_panel` refuses."""
        return self._keys.duplicated()

    def earlier(self, lag: int) -> Ints:
        """Return the position of the same unit's row `lag` periods before, or -1."""
        return self._keys.get_indexer(pd.MultiIndex.from_arrays([self.unit, self.period - lag]))

    @cached_property
    def previous(self) -> Ints:
        """The position of the same unit's row of the period before, or -1."""
        return self.earlier(1)

    @property
    def has_lags(self) -> bool:
        """Whether any unit is seen in two consecutive periods."""
        return bool((self.previous >= 0).any())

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
            varying = groups[name].nunique().to_numpy() > 1
            if varying.any():
                raise DataError(
                    f"{name!r} must be constant within a unit, but varies for {self.units.name} "
                    f"{listing(self.units[varying])}. Use its value in the first wave."
                )
        return groups.first().set_axis(self.units)


def read_panel(
    data: pd.DataFrame,
    unit: str,
    time: str | Ints,
    repeats: Callable[[Panel], str],
    *,
    sort_units: bool = False,
    sort_rows: bool = False,
) -> tuple[Panel, Ints]:
    """Key the rows by unit and period, and return the panel with their positions in `data`.

    Parameters
    ----------
    unit : str
        The column of the units.
    time : str or ndarray
        A column that counts periods; rows that lack it or a unit are left out. Or each row's
        period, from a model that orders labels itself and has refused missing keys.
    repeats : callable
        Words the error, in the model's terms, for a panel that has `repeated` rows.
    sort_units : bool
        Number the units in the order of their labels, and not as they first occur.
    sort_rows : bool
        Put the rows in order of unit and period.
    """
    rows: Ints = np.arange(len(data))
    if isinstance(time, np.ndarray):
        period = time
    else:
        dated = select_rows(data.assign(**{ROW: rows}), [unit, time, ROW])[0]
        rows, period = dated[ROW].to_numpy(), _whole_periods(dated, time)
    codes, labels = pd.factorize(data[unit].iloc[rows], sort=sort_units)
    if sort_rows:
        order = np.lexsort([period, codes])
        rows, codes, period = rows[order], codes[order], period[order]
    units = pd.Index(labels, name=unit)
    panel = Panel(data=data.iloc[rows], units=units, unit=codes, period=period)
    if panel.repeated.any():
        raise DataError(repeats(panel))
    return panel, rows


def _whole_periods(frame: pd.DataFrame, time: str) -> Ints:
    """Return a column of selected rows that must count periods in steps of one."""
    column = frame[time]
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        raise DataError(
            f"Column {time!r} holds dates, but must count periods. For annual data use "
            f"data[{time!r}].dt.year."
        )
    years = numeric_column(frame, time)
    broken = years != np.round(years)
    if broken.any():
        raise DataError(
            f"Column {time!r} must count periods in whole numbers, but row "
            f"{frame.index[broken][0]} holds {years[broken][0]}."
        )
    return years.astype(np.int64)
