"""A long panel, checked, with each row's predecessor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, DataWarning, SpecificationError, listing, warn
from optmodels.sample.frames import numeric_column, plain_values, require_columns
from optmodels.sample.mask import select_rows
from optmodels.sample.names import require_one_role
from optmodels.sample.panel import ROW, Panel, read_panel
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Floats, Ints

LAG = "_lag"
_PRICES = ("wage", "materials_price", "price")  # one deflator may serve for several
# Signs of levels: a range that no log has, or the skewness of a lognormal with a deviation of 0.55
# in a column that is more than a dummy or a class.
_WIDEST_LOG, _SKEWED, _FEW_VALUES = 100, 2, 10


class FirmYears(Panel):
    """The complete rows of the user's data, in their order.

    Attributes
    ----------
    data : pandas.DataFrame
        Those rows with all their columns, which an analysis may ask for by name.
    keys : pandas.MultiIndex
        Their firms and years.
    columns : mapping of str to ndarray
        The variables by role. ``wage`` and ``materials_price`` are relative to the price of output.
    observed : frozenset of str
        The roles for which the user named a column.
    incomplete : pandas.MultiIndex
        The firms and years of the rows left out for missing values, other than padding.
    dropped : int
        The number of those rows, and of any that lack a firm or a year.
    """

    keys: pd.MultiIndex
    columns: Mapping[str, Floats]
    observed: frozenset[str]
    incomplete: pd.MultiIndex
    dropped: int

    @classmethod
    def read(
        cls,
        data: pd.DataFrame,
        firm: str,
        time: str,
        roles: Mapping[str, str],
        labels: Sequence[str] = (),
        inputs: Sequence[str] = ("labor", "capital", "materials"),
    ) -> FirmYears:
        """Check the columns that `roles` names, and link each row to the year before.

        A complete row also has the `labels`, which need not be numbers. A row without output or
        any of the roles `inputs` only pads the panel, and is no sign that the firm exists.
        """
        require_columns(data, [firm, time, *roles.values()])
        given = {"firm": firm, "time": time, **roles}
        require_one_role(data, {role: [name] for role, name in given.items()}, may_share=_PRICES)

        def keys_of(panel: Panel) -> pd.MultiIndex:
            firms = pd.Series(plain_values(panel.data[firm]))
            return pd.MultiIndex.from_arrays([firms, panel.period], names=[firm, time])

        def repeats(panel: Panel) -> str:
            keys = keys_of(panel)
            name, year = keys[panel.repeated][0]
            return (
                f"{firm} {name} has more than one row for {time} {year}, in rows "
                f"{listing(panel.data.index[keys.isin([(name, year)])])}. Keep one row for each "
                "firm and year."
            )

        every, dated = read_panel(data, firm, time, repeats)
        numbered = data.assign(**{ROW: np.arange(len(data))})
        frame = select_rows(numbered, [firm, time, ROW, *roles.values(), *labels])[0]
        keys, complete = keys_of(every), np.isin(dated, frame[ROW])
        activity = [name for role, name in roles.items() if role in ("output", *inputs)]
        active = data[activity].notna().any(axis=1).to_numpy()[dated]
        keys, incomplete = keys[complete], keys[active & ~complete]
        columns = {role: numeric_column(frame, name) for role, name in roles.items()}
        if "rd" in columns and (columns["rd"] < 0).any():
            negative = frame.index[columns["rd"] < 0]
            raise DataError(
                f"Column {roles['rd']!r} is negative in rows {listing(negative)}. "
                "Give R&D expenditure in levels, not logs, with 0 for none."
            )
        unit, units = pd.factorize(keys.get_level_values(0))
        panel = cls(
            data=data.iloc[frame[ROW].to_numpy()].copy(),
            units=units,
            unit=unit,
            period=every.period[complete],
            keys=keys,
            columns=_derived(columns),
            observed=frozenset(roles),
            incomplete=incomplete,
            dropped=len(data) - len(frame),
        )
        if not panel.has_lags:
            raise DataError(
                f"No firm has complete rows in two consecutive periods. {time!r} must count "
                "periods in steps of one."
            )
        return panel

    @property
    def years(self) -> Ints:
        return self.period

    @property
    def firms(self) -> Ints:
        """Each row's firm, numbered from zero."""
        return self.unit

    @property
    def ends(self) -> tuple[Flags, Flags]:
        """Mark entries and exits. A row left out for missing values still shows the firm alive."""
        keys = self.keys.append(self.incomplete)
        years = pd.Series(keys.get_level_values(1))
        by_firm = years.groupby(pd.factorize(keys.get_level_values(0))[0])
        first = (years == by_firm.transform("min")) & (years > self.years.min())
        last = (years == by_firm.transform("max")) & (years < self.years.max())
        return first.to_numpy()[: len(self.keys)], last.to_numpy()[: len(self.keys)]

    def sample(
        self, instruments: Sequence[str], cluster: list[str], sample_weights: str | None
    ) -> tuple[Sample, Ints, dict[str, Floats]]:
        """Return the rows that have a previous year, their positions, and the user's instruments.

        A row that is only a lag needs no instruments, cluster or weight.
        """
        numbered = self.data.assign(**{ROW: np.arange(len(self.data))})[self.previous >= 0]
        frame, sample = select_rows(
            numbered,
            [ROW, *instruments],
            cluster=cluster,
            sample_weights=sample_weights,
            two_way=True,
        )
        rows = frame[ROW].to_numpy()
        sample = replace(sample, dropped=sample.dropped + self.dropped)
        given = {str(name): numeric_column(frame, name) for name in instruments}
        return sample.with_columns(self.with_lags(rows)), rows, given

    def with_lags(self, rows: Ints) -> dict[str, Floats]:
        """Return the variables of some rows, and those of the year before as ``name_lag``."""
        before = self.previous[rows]
        return {name: values[rows] for name, values in self.columns.items()} | {
            name + LAG: values[before] for name, values in self.columns.items()
        }


def firm_column(firm: str | None, unit: str | None) -> str:
    """Read ``firm=``, or ``unit=`` as the other panel models call it."""
    given = [name for name in (firm, unit) if name is not None]
    if len(given) != 1:
        raise SpecificationError(
            "Name the column of firms once, as firm= or as unit=, which mean the same."
        )
    return given[0]


def warn_of_levels(name: str, values: Floats) -> None:
    """Warn of a column that should be in logs, and is too wide or too skewed for that."""
    distinct = np.unique(values)
    positive = values[values > 0]
    skewed = (
        len(distinct) > _FEW_VALUES
        and distinct[0] >= 0
        and _skewness(values) > max(_SKEWED, 2 * abs(_skewness(np.log(positive))))
    )
    if skewed or np.ptp(values) > _WIDEST_LOG:
        warn(
            f"Column {name!r} looks like levels, not logs: it runs from {distinct[0]:.4g} to "
            f"{distinct[-1]:.4g}, with a median of {np.median(values):.4g}. Take its logarithm.",
            DataWarning,
        )


def _skewness(values: Floats) -> float:
    return float(np.mean((values - values.mean()) ** 3) / values.std() ** 3)


def _derived(columns: dict[str, Floats]) -> dict[str, Floats]:
    """Deflate the input prices, and split R&D into a dummy and a logarithm."""
    if "price" in columns:
        for name in ("wage", "materials_price") if "materials" in columns else ("wage",):
            columns[name] = columns.get(name, 0.0) - columns["price"]
    if "rd" in columns:
        performer = columns["rd"] > 0
        columns["performer"] = performer.astype(float)
        columns["log_rd"] = np.log(np.where(performer, columns["rd"], 1.0))
    return columns
