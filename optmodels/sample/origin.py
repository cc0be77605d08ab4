"""Where a sample's rows stand in the user's table, so that any column can be read after a fit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.base.value import Value
from optmodels.sample.frames import plain_values, require_columns
from optmodels_solvers.arrays import Floats, Ints

# From pandas 3 on, a shallow copy is kept from the user's later changes, and costs nothing.
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
_ARBITRARY = ("mixed", "mixed-integer", "unknown-array")


class Origin(Value):
    """The `positions` of some rows in a `table`."""

    table: pd.DataFrame
    positions: Ints

    @classmethod
    def of(cls, table: pd.DataFrame, positions: Ints) -> Origin:
        """Keep a table as it is now."""
        return cls(table=table.copy(deep=not _COPIES_ON_WRITE), positions=positions)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the other rows, and columns of arbitrary objects, which need not pickle."""
        plain = [
            column.dtype != object or pd.api.types.infer_dtype(column) not in _ARBITRARY
            for _, column in self.table.items()
        ]
        table = self.table.iloc[self.positions, np.flatnonzero(plain)]
        return {"table": table, "positions": np.arange(len(table))}

    def take(self, rows: Ints) -> Origin:
        return replace(self, positions=self.positions[rows])

    def column(self, name: str) -> pd.Series:
        """Return a column in these rows, as it is."""
        require_columns(self.table, [name])
        return self.table[name].iloc[self.positions]

    def complete(self, names: Iterable[str]) -> pd.DataFrame:
        """Return columns in these rows, as `select_rows` would, and refuse a missing value."""
        columns = {name: self.column(name) for name in names}
        for name, column in columns.items():
            if column.hasnans:
                raise DataError(
                    f"Column {name!r} is missing in rows {listing(column.index[column.isna()])}, "
                    "which the fit used. Fill it in, or fit the model without those rows."
                )
        plain = {name: plain_values(column) for name, column in columns.items()}
        return pd.DataFrame(plain, self.table.index[self.positions], copy=False)

    def groups(
        self, names: list[str], weights: Floats | None
    ) -> tuple[list[tuple[object, ...]], sparse.csr_array]:
        """Return the groups that some columns form, and each row's share in each group's mean.

        The shares have shape (groups, rows). A row that lacks a value is in no group, and without
        columns all rows are in one.
        """
        count = len(self.positions)
        weights = np.ones(count) if weights is None else weights
        if not names:
            return [()], sparse.csr_array(weights[None] / weights.sum())
        if len(set(map(str, names))) < len(names):
            raise SpecificationError(f"by= names a column twice: {listing(names)}.")
        try:
            table = pd.DataFrame({name: self.column(name).array for name in names})
            grouped = table.groupby(names, observed=True)
            labels = grouped.size().index.to_frame().itertuples(index=False, name=None)
        except (DataError, TypeError) as error:
            raise SpecificationError(f"Cannot group by {listing(names)}. {error}") from None
        codes = grouped.ngroup().dropna().astype(int)
        if codes.empty:
            raise SpecificationError(f"No row of the sample has a value of {listing(names)}.")
        rows, group = codes.index.to_numpy(), codes.to_numpy()
        shares = weights[rows] / np.bincount(group, weights[rows])[group]
        return list(labels), sparse.csr_array((shares, (group, rows)), (group.max() + 1, count))
