"""The user's own columns in the sample's rows, which marginal effects read after a fit."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.base.value import Value
from optmodels.sample.effects import Effects
from optmodels.sample.frames import POSITION, require_columns
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats, Ints


def numbered(data: pd.DataFrame) -> pd.DataFrame:
    """Return the data with each row's `POSITION`, since labels may repeat.

    The user's later changes do not reach the result.
    """
    return pd.concat([data, pd.DataFrame({POSITION: np.arange(len(data))}, data.index)], axis=1)


class UserRows(Value):
    """The rows of a sample as it was first read.

    Attributes
    ----------
    frame : pandas.DataFrame
        The variables that the regressors are coded from.
    data : pandas.DataFrame
        All of the user's table, in which these rows have the `positions`.
    """

    frame: pd.DataFrame
    data: pd.DataFrame
    positions: Ints
    weights: Floats | None
    effects: Effects | None

    @classmethod
    def of(
        cls, data: pd.DataFrame, frame: pd.DataFrame, sample: Sample, variables: Iterable[str]
    ) -> Self:
        """Keep a `frame` that was selected from `numbered` data. Only its numbers are copies."""
        columns = {
            k: frame[k].array if frame[k].dtype.kind in "if" else frame[k].array.copy()
            for k in variables
        }
        return cls(
            frame=pd.DataFrame(columns, pd.RangeIndex(len(frame)), copy=False),
            data=data,
            positions=frame[POSITION].to_numpy(),
            weights=sample.weights,
            effects=sample.effects,
        )

    def __getstate__(self) -> dict[str, object]:
        """Leave out the other rows, and columns of arbitrary objects, which need not pickle."""
        plain = [
            column.dtype != object or not pd.api.types.infer_dtype(column).startswith("mixed")
            for _, column in self.data.items()
        ]
        data = self.data.iloc[self.positions, np.flatnonzero(plain)]
        return super().__getstate__() | {"data": data, "positions": np.arange(len(data))}

    def among(self, rows: Ints, sample: Sample) -> Self:
        """Return some of the rows, which make up `sample`."""
        frame, positions = self.frame.iloc[rows].reset_index(drop=True), self.positions[rows]
        return replace(
            self, frame=frame, positions=positions, weights=sample.weights, effects=sample.effects
        )

    def groups(self, names: list[str]) -> tuple[list[tuple[object, ...]], sparse.csr_array]:
        """Return the groups that some columns form, and each row's share in each group's mean.

        The shares have shape (groups, rows). A row that lacks a value is in no group, and without
        columns all rows are in one.
        """
        count = len(self.frame)
        weights = np.ones(count) if self.weights is None else self.weights
        if not names:
            return [()], sparse.csr_array(weights[None] / weights.sum())
        if len(set(map(str, names))) < len(names):
            raise SpecificationError(f"by= names a column twice: {listing(names)}.")
        try:
            require_columns(self.data, names)
            table = self.data[names].iloc[self.positions].reset_index(drop=True)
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
