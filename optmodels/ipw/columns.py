"""Columns that exist only in some rows, gathered for one sample."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, listing
from optmodels.sample.frames import require_columns
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Floats, Ints

PASSED = "(stages passed)"


class Columns:
    """Collects a sample's columns. They are NaN wherever no moment reads them."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._columns = {"Intercept": np.ones(len(sample))}

    def add(
        self, columns: Mapping[str, Floats], rows: Flags | Ints, suffix: str = ""
    ) -> dict[str, str]:
        """Store values for some rows, and return the key under which each name is found."""
        keys = {}
        for name, values in columns.items():
            key = name if name == "Intercept" else name + suffix
            # One term can have two codings, as center(x) has on two sets of rows.
            while key in self._columns and _differ(self._columns[key][rows], values):
                key += "'"
            self._columns.setdefault(key, np.full(len(self._sample), np.nan))[rows] = values
            keys[name] = key
        return keys

    def sample(self, passed: Ints) -> Sample:
        """Return the sample, with a cell for each number of stages passed."""
        cells = {f"passed_{count}": passed == count for count in range(passed.max() + 1)}
        return self._sample.with_columns({**self._columns, PASSED: passed.astype(float)}, cells)


def _differ(stored: Floats, values: Floats) -> bool:
    return bool(((stored != values) & ~np.isnan(stored)).any())


def require_present(
    data: pd.DataFrame, names: Iterable[str], rows: Flags, what: str, advice: str
) -> None:
    """Refuse missing values that cannot be dropped without biasing the estimate."""
    for name in names:
        require_columns(data, [name])
        lacking = data[name].isna().to_numpy() & rows
        if lacking.any():
            raise DataError(
                f"{what} {name!r} is missing in {rows_of(data.index, lacking)}. {advice}"
            )


def rows_of(index: pd.Index, rows: Flags) -> str:
    """Name some rows."""
    return f"{'row' if rows.sum() == 1 else 'rows'} {listing(index[rows])}"
