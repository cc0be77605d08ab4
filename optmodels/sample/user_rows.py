"""The user's own columns in the sample's rows, which marginal effects read after a fit."""

from collections.abc import Iterable
from typing import Self

import pandas as pd
from scipy import sparse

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
        """See `Origin.groups`."""
        return self.origin.groups(names, self.weights)
