"""Dummies for the terms of ``effects=``, and for controls that are categories."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.base.errors import DataWarning, IdentificationError, SpecificationError, warn
from optmodels.base.limits import require_size
from optmodels.base.spelling import is_number
from optmodels.numerics.linalg import dependent_columns
from optmodels.production.panel import FirmYears
from optmodels.sample.frames import plain_values, require_columns
from optmodels.sample.names import require_distinct_names
from optmodels_solvers.arrays import Floats, Ints

_BINARY = ({"0", "1"}, {"False", "True"})
_ALIKE = "Two levels would both be named {first}. Give the column values of one type."


class Levels(NamedTuple):
    """The combinations of some columns' values that occur, in order.

    Attributes
    ----------
    of_row : ndarray
        Each row's position among the `names`.
    names : list of str
        Such as ``year[2002]:industry[b]``.
    firsts : ndarray
        For each, how many of the columns are at their first value.
    """

    of_row: Ints
    names: list[str]
    firsts: Ints

    @classmethod
    def read(cls, data: pd.DataFrame, columns: Sequence[str]) -> "Levels":
        codes, labels = zip(*(_coded(data[name]) for name in columns), strict=True)
        cells, of_row = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        names = [
            ":".join(f"{x}[{own[at]}]" for x, own, at in zip(columns, labels, cell, strict=True))
            for cell in cells
        ]
        require_distinct_names(names, _ALIKE)
        return cls(of_row.ravel(), names, np.sum(cells == 0, axis=1))

    def dummies(self, positions: Iterable[int]) -> dict[str, Floats]:
        require_size(len(self.of_row), len(self.names), "dummies", "Use fewer levels.")
        return {self.names[at]: 1.0 * (self.of_row == at) for at in positions}


def _coded(column: pd.Series) -> tuple[Ints, list[str]]:
    """Number a column's values in their order, and spell them: 2002.0 as 2002."""
    codes, values = pd.factorize(pd.Series(plain_values(column)), sort=True)
    return codes, [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in values]


def effect_terms(
    data: pd.DataFrame, effects: Iterable[str], controls: Sequence[str]
) -> dict[str, list[str]]:
    """Return the columns of each term, such as ``"year:industry"``."""
    terms = {}
    for term in effects:
        crossed = isinstance(term, str) and term not in data.columns
        columns = [name.strip() for name in term.split(":")] if crossed else [term]
        require_columns(data, columns)
        twice = [name for name in columns if name in controls]
        if twice:
            raise SpecificationError(
                f"Column {twice[0]!r} is given in both effects= and controls=. Keep one of them."
            )
        terms[str(term)] = columns
    return terms


def effect_dummies(panel: FirmYears, terms: Mapping[str, Levels]) -> dict[str, Floats]:
    """Return the terms' dummies, less those that a constant and the others make redundant."""
    every: dict[str, Floats] = {}
    by_priority: list[str] = []
    for term, levels in terms.items():
        if pd.Series(panel.firms).groupby(levels.of_row).nunique().max() < 2:
            raise SpecificationError(
                f"No level of the effect {term!r} has two firms. Productivity takes the place of a "
                "firm's own effect; give effects= groups of firms, such as years or industries."
            )
        every |= levels.dummies(range(len(levels.names)))
        # First levels come last, so that they are the ones to drop.
        by_priority += [levels.names[at] for at in np.argsort(levels.firsts, kind="stable")]
    by_priority = list(dict.fromkeys(by_priority))
    design = np.column_stack([np.ones(len(panel.keys)), *(every[name] for name in by_priority)])
    redundant = dependent_columns(design, ["Intercept", *by_priority])
    return {name: dummy for name, dummy in every.items() if name not in redundant}


def is_categorical(column: pd.Series) -> bool:
    """Tell a Categorical, or a column of text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return column.dtype.kind in "OU" and all(isinstance(x, str) for x in column.dropna().unique())


def control_dummies(panel: FirmYears, name: str) -> dict[str, Floats]:
    """Return a dummy for each level that is some row's lag, except the first of them."""
    column, levels = panel.data[name], Levels.read(panel.data, [name])
    codes, labels = _coded(column)
    if set(labels) in _BINARY:
        return {str(name): 1.0 * np.isin(labels, ["1", "True"])[codes]}
    used = np.unique(levels.of_row[panel.previous[panel.previous >= 0]])
    if len(used) < 2:
        raise IdentificationError(
            f"The control {name!r} is {labels[used[0]]!r} in every row that is a lag. Leave it out."
        )
    measured = 2 * sum(map(is_number, labels)) > len(labels) and not all(map(str.isdigit, labels))
    if measured and not isinstance(column.dtype, pd.CategoricalDtype):
        warn(
            f"The control {name!r} holds text that looks like numbers, and becomes dummies for its "
            f"{len(labels):,} values. Convert it to numbers, or to a Categorical if dummies are "
            "meant.",
            DataWarning,
        )
    return levels.dummies(used[1:])
