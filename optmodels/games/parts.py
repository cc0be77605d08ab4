"""What a game is made of: decisions with their covariates, and cells of like players."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.sample.equation import Equation, require_binary
from optmodels.sample.frames import require_columns, with_derived
from optmodels.sample.index import LinearIndex
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats

Payoffs = Mapping[str, float] | pd.Series  # values of parameters, by name


@dataclass(frozen=True)
class Decision:
    """A yes-or-no choice. The sample holds its outcome under `name`.

    Attributes
    ----------
    outcome : str
        The outcome as the user's formula has it.
    rate : str
        The name of the probability that beliefs about this choice concern.
    index : LinearIndex or None
        The covariates, if there are any.
    slopes : mapping of str to str
        The sample's column that each parameter multiplies.
    strategic : sequence of str
        The parameters that multiply beliefs.
    after : str or None
        The decision that must be yes for this one to be seen.
    """

    name: str
    outcome: str
    rate: str
    index: LinearIndex | None
    slopes: Mapping[str, str]
    strategic: Sequence[str]
    after: str | None = None

    @classmethod
    def read(
        cls,
        name: str,
        equation: Equation,
        frame: pd.DataFrame,
        *,
        rate: str,
        strategic: Sequence[str],
        common: Collection[str] = (),
        after: tuple[str, Floats] | None = None,
    ) -> tuple[Decision, dict[str, Floats]]:
        """Return a decision, and its columns for the sample. `after` is a name with its outcome."""
        index, columns = None, dict[str, Floats]()
        if equation.regressors.terms:
            index, columns = LinearIndex.code(equation.regressors, frame, f"{name}.")
        terms = [column.removeprefix(f"{name}.") for column in columns]
        if taken := [term for term in terms if term in strategic]:
            raise SpecificationError(f"{taken[0]!r} names a strategic effect. Rename that column.")

        def parameter(term: str) -> str:
            return term if term in common else f"{name}.{term}"

        slopes = dict(zip(map(parameter, terms), columns, strict=True))
        earlier, seen = (None, np.ones(len(frame), bool)) if not after else (after[0], after[1] > 0)
        outcome, columns[name] = name, np.zeros(len(frame))
        if seen.any():
            outcome, columns[name][seen] = equation.response(frame[seen])
            require_binary(columns[name], outcome, frame.index)
        effects = [*map(parameter, strategic)]
        return cls(name, outcome, rate, index, slopes, effects, earlier), columns

    @property
    def label(self) -> str:
        """The choice in the user's terms, for a message."""
        return repr(self.outcome) + ("" if self.outcome == self.name else f" (for {self.name!r})")

    def row_weights(self, sample: Sample) -> Floats:
        """Return each row's sampling weight, or zero where this choice is not seen."""
        weights = sample.row_weights
        return weights if self.after is None else weights * sample.columns[self.after]


@dataclass(frozen=True)
class Cell:
    """The rows of one type in one market. They share their beliefs.

    Attributes
    ----------
    labels : mapping
        Its ``market`` and its ``type``, for whichever of those the game has.
    """

    labels: Mapping[str, Hashable]

    @property
    def name(self) -> str:
        return ", ".join(map(str, self.labels.values())) or "all"

    @property
    def place(self) -> str:
        """The cell in words."""
        words = [f"{level} {listing([label])}" for level, label in self.labels.items()]
        return " in ".join(reversed(words)) or "the sample"

    def of(self, stem: str) -> str:
        """Name something that belongs to this cell."""
        return f"{stem}[{self.name}]"

    def belief(self, rate: str) -> str:
        """Name this cell's belief about a rate."""
        return self.of(f"belief.{rate}")


def require_simultaneous(equations: Collection[Equation], data: pd.DataFrame) -> None:
    """Refuse a choice among the covariates, for no player sees one before making its own."""
    for chosen, explained in product(equations, repeat=2):
        outcome = chosen.outcome.variables(data)
        if outcome and set(outcome) <= set(explained.regressors.variables(data)):
            raise SpecificationError(
                f"{listing(outcome)} is both a choice and a covariate. Choices are made at the "
                "same time, and enter payoffs only through beliefs. Drop it from the right side."
            )


def fitted_rows(data: pd.DataFrame, decisions: Sequence[Decision], sample: Sample) -> pd.DataFrame:
    """Return the rows of a counterfactual's data in the order of the fit's."""
    read = [name for d in decisions if d.index for name in d.index.variables]
    data = with_derived(data, read, again=True)  # a lag may read a row that the fit dropped
    if data.index.equals(sample.index):
        return data
    if not (data.index.is_unique and sample.index.isin(data.index).all()):
        raise DataError(
            "The counterfactual data must have the rows that the fit used, under the same "
            "index. If labels repeat, give exactly those rows, in the same order."
        )
    return data.loc[sample.index]


def require_complete(data: pd.DataFrame, names: Sequence[str]) -> None:
    """Refuse a counterfactual's data if they lack a value in some columns."""
    require_columns(data, names)
    lacking = data[list(names)].isna().any(axis=1).to_numpy()
    if lacking.any():
        rows = listing(data.index[lacking])
        raise DataError(f"The counterfactual data have missing values in rows {rows}.")


def changed_covariates(decisions: Sequence[Decision], data: pd.DataFrame) -> dict[str, Floats]:
    """Return the sample's columns for a counterfactual's data, coded as they were in the fit."""
    columns: dict[str, Floats] = {}
    for index in (d.index for d in decisions if d.index):
        require_complete(data, index.variables)
        columns |= index.recode(data)
        undefined = np.isnan(columns[index.names[0]])
        if undefined.any():
            first = data[index.variables][undefined].iloc[0].items()
            raise DataError(
                f"In rows {listing(data.index[undefined])} the counterfactual data have a category "
                "that the sample lacked, or a term that is not finite. The first has "
                + ", ".join(f"{name} = {value}" for name, value in first)
                + "."
            )
    return columns


def split_rows(
    frame: pd.DataFrame, sample: Sample, columns: Mapping[str, str | None]
) -> tuple[dict[str, Cell], Sample]:
    """Find the cells that the columns mark, in sorted order, and partition the sample by them."""
    codes, levels = np.zeros(len(frame), dtype=np.int64), {}
    for level, column in columns.items():
        if column is not None:
            numbers, labels = pd.factorize(frame[column], sort=True)
            codes = codes * len(labels) + numbers
            levels[level] = numbers, [_plain(label) for label in labels]
    _, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
    if len(firsts) > max(len(frame) / 3, 1):
        marks = listing(column for column in columns.values() if column is not None)
        raise DataError(
            f"{marks} split {len(frame)} rows into {len(firsts)} groups, too small to show what "
            "their players believe. Use a few classes, such as pandas.qcut gives."
        )
    cells = [Cell({k: labels[at[row]] for k, (at, labels) in levels.items()}) for row in firsts]
    named = {cell.name: cell for cell in cells}
    if len(named) < len(cells):
        raise DataError("Two different types or markets are spelt alike. Relabel one of them.")
    positions = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
    return named, replace(sample, cells=dict(zip(named, positions, strict=True)))


def _plain(label: Hashable) -> Hashable:
    """Read 1997.0 as 1997: a column with a missing value holds whole numbers as floats."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def label_index(keys: Sequence[Mapping[str, Hashable]]) -> pd.Index:
    """Return an index with a level for each label, in the order given."""
    table = pd.DataFrame([dict(key) or {"type": "all"} for key in keys])
    return table.set_index(list(table.columns)).index
