"""The user's own columns in the sample's rows, which marginal effects read after a fit."""

from collections.abc import Iterable
from functools import cached_property
from typing import Self

import pandas as pd
from scipy import sparse

from optmodels.base.value import Value
from optmodels.sample.effects import Effects
from optmodels.sample.frames import dtypes_of
from optmodels.sample.origin import Origin
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats


class UserRows(Value):
    """The rows of a sample as it was first read.

    Attributes
    ----------
    selected : pandas.DataFrame
        With the `variables` that the regressors are coded from.
    origin : Origin
        For any other column.
    """

    selected: pd.DataFrame
    variables: list[str]
    origin: Origin
    weights: Floats | None
    effects: Effects | None

    @classmethod
    def of(cls, frame: pd.DataFrame, sample: Sample, variables: Iterable[str]) -> Self:
        """Keep some variables of a selected `frame`, in which only numbers are copies already."""
        assert sample.origin is not None
        names, kinds = list(dict.fromkeys(variables)), dtypes_of(frame)
        selected = frame.copy(deep=False)
        for name in names:
            if kinds[name].kind not in "if":
                selected[name] = frame[name].array.copy()
        return cls(
            selected=selected,
            variables=names,
            origin=sample.origin,
            weights=sample.weights,
            effects=sample.effects,
        )

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The variables alone, in rows that are labelled by position."""
        return self.selected[self.variables].reset_index(drop=True)

    def groups(self, names: list[str]) -> tuple[list[tuple[object, ...]], sparse.csr_array]:
        """See `Origin.groups`."""
        return self.origin.groups(names, self.weights)
