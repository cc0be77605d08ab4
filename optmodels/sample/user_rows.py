"""The user's own columns in the sample's rows, which marginal effects read after a fit."""

from collections.abc import Iterable
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.base.value import Value
from optmodels.sample.effects import Effects
from optmodels.sample.origin import Origin
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats


class UserRows(Value):
    """The rows of a sample as it was first read.

    Attributes
    ----------
    frame : pandas.DataFrame
        The variables that the regressors are coded from.
    origin : Origin
        For any other column.
    """

    frame: pd.DataFrame
    origin: Origin
    weights: Floats | None
    effects: Effects | None

    @classmethod
    def of(cls, frame: pd.DataFrame, sample: Sample, variables: Iterable[str]) -> Self:
        """Keep some variables of a selected `frame`, in which only numbers are copies already."""
        assert sample.origin is not None
        columns = {
            k: frame[k].array if frame[k].dtype.kind in "if" else frame[k].array.copy()
            for k in variables
        }
        kept = pd.DataFrame(columns, pd.RangeIndex(len(frame)), copy=False)
        return cls(frame=kept, origin=sample.origin, weights=sample.weights, effects=sample.effects)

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
            table = pd.DataFrame({name: self.origin.column(name).array for name in names})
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
