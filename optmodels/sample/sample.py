"""The checked sample: which rows are used, and their numbers as arrays."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, DataWarning, IdentificationError, warn
from optmodels.numerics.linalg import (
    Precision,
    dependent_columns,
    evidently_independent,
    in_blocks,
    weighted_root,
)
from optmodels.numerics.tolerances import ROUNDING
from optmodels.sample.dependence import Dependence, TwoWay
from optmodels.sample.effects import Effects, renumbered
from optmodels.sample.origin import Origin
from optmodels_solvers.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Sample:
    """The rows that an estimator uses. A *unit* is a cluster if there are any, or else a row.

    With two-way clusters the units are the pairs of clusters that occur.

    Attributes
    ----------
    index : pandas.Index
        The rows' labels in the user's data.
    dropped : int
        The number of rows left out for missing values.
    weightless : int
        The number left out for a sampling weight of zero.
    counted : ndarray or None
        If there are any, marks the rows used among all the complete ones.
    periods : pandas.Index or None
        The labels of those complete rows.
    clusters : ndarray or None
        Each row's cluster, numbered from zero in the order of `cluster_labels`.
    weights : ndarray or None
        Sampling weights, scaled to a mean of one.
    columns : mapping of str to ndarray
        One value for each row. It may be NaN in a cell whose expressions do not read it.
    cells : mapping of str to ndarray
        A partition of the rows into sorted positions, where their expressions differ.
    dependence : Dependence
        Among the units.
    of_units : bool
        Whether each row gathers one unit of a long table, and is labelled by it.
    effects : Effects or None
        Those that the model absorbs.
    groups : tuple of str
        The columns that number groups of rows, each within one unit; those of `members`, if any.
    members : Sample or None
        The long table that totals run over, if each row here is one of its clusters.
    precision : mapping of str to Precision
        Of the columns from which effects or lags were taken off.
    origin : Origin or None
        The same rows in the user's table.
    """

    index: pd.Index
    dropped: int = 0
    clusters: Ints | None = None
    cluster_labels: pd.Index | None = None
    weights: Floats | None = None
    columns: Mapping[str, Floats] = field(default_factory=dict)
    cells: Mapping[str, Ints] = field(default_factory=dict)
    dependence: Dependence = field(default_factory=Dependence)
    of_units: bool = False
    weightless: int = 0
    counted: Flags | None = None
    periods: pd.Index | None = None
    effects: Effects | None = None
    groups: tuple[str, ...] = ()
    members: Sample | None = None
    precision: Mapping[str, Precision] = field(default_factory=dict)
    origin: Origin | None = None

    def __len__(self) -> int:
        return len(self.index)

    @property
    def units(self) -> pd.Index:
        """The labels of the independent units."""
        return self.index if self.cluster_labels is None else self.cluster_labels

    @property
    def clustered(self) -> bool:
        return self.clusters is not None

    @property
    def cluster_counts(self) -> dict[str, int]:
        """The number of clusters in each way, by the name of its column."""
        if isinstance(self.dependence, TwoWay):
            return self.dependence.counts
        return {str(self.units.name): len(self.units)} if self.clustered else {}

    @property
    def absorbed(self) -> int:
        """The degrees of freedom that the effects take: the rank of their dummies."""
        return 0 if self.effects is None else self.effects.rank

    @cached_property
    def absorbed_across_clusters(self) -> int:
        """Those that a sandwich loses, which effects within its clusters are not."""
        if self.effects is None or self.clusters is None:
            return self.absorbed
        if isinstance(self.dependence, TwoWay):
            return self.effects.rank_across(
                [at[self.clusters] for at in self.dependence.ways.values()]
            )
        return self.effects.rank_across([self.clusters])

    @property
    def unit_name(self) -> str:
        return "clusters" if self.clustered else self.row_name

    @property
    def row_name(self) -> str:
        """What the user knows these rows as."""
        return "units" if self.of_units else "rows"

    @property
    def unit_of_row(self) -> Ints:
        """Each row's position among the units."""
        return np.arange(len(self)) if self.clusters is None else self.clusters

    @property
    def plain(self) -> bool:
        """Whether the rows are independent and count alike, as a true likelihood needs."""
        equal = self.weights is None or np.ptp(self.weights) < ROUNDING
        return bool(equal) and len(self.units) == len(self) and self.dependence.independent

    @property
    def row_weights(self) -> Floats:
        """The sampling weights, or ones if there are none."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def shape(self) -> tuple[object, ...] | None:
        """All that a program's statement takes from the sample; None with cells or groups."""
        if self.cells or self.groups:
            return None
        clusters = None if self.clusters is None else self.clusters.tobytes()
        return len(self), clusters, tuple(self.columns), self.weights is None, self.has_intercept

    @cached_property
    def has_intercept(self) -> bool:
        return "Intercept" in self.columns and bool((self.columns["Intercept"] == 1).all())

    @cached_property
    def cluster_dummies(self) -> dict[str, int]:
        """The columns that each mark one cluster, and which; none unless they lack one at most.

        Rows in which a column is not read, as an outcome equation's unselected ones, do not count.
        """
        if self.clusters is None or len(self.columns) < len(self.units) - 1 or len(self.units) < 3:
            return {}
        dummies = {}
        for name, values in self.columns.items():
            owner, read = self.clusters[np.argmax(values == 1)], ~np.isnan(values)
            if values[read].any() and np.array_equal(values[read], self.clusters[read] == owner):
                dummies[name] = int(owner)
        return dummies if len(set(dummies.values())) >= len(self.units) - 1 else {}

    def cluster_effects(self, parameters: Collection[str]) -> list[str]:
        """Name the coefficients that each belong to one cluster, with the base level's intercept.

        A coefficient has the name of its column, after any prefixes of its equation or its fit.
        """
        effects: list[str] = []
        for name, dummy in product(parameters, self.cluster_dummies):
            if name == dummy or name.endswith(f".{dummy}"):
                # The column's own name may begin with the prefix of its equation.
                prefixes = [name[: at + 1] for at, letter in enumerate(name) if letter == "."]
                intercepts = [f"{prefix}Intercept" for prefix in ("", *prefixes)]
                effects += [name, *[each for each in intercepts if each in parameters][-1:]]
        return list(dict.fromkeys(effects))

    def with_columns(
        self, columns: Mapping[str, Floats], cells: Mapping[str, Flags] | None = None
    ) -> Sample:
        """Add columns, and cells given as masks that partition the rows. Empty cells go."""
        added = replace(self, columns={**self.columns, **columns})
        if cells is None:
            return added
        assert (np.sum(list(cells.values()), axis=0) == 1).all(), "cells must partition the rows"
        return replace(added, cells={k: np.flatnonzero(v) for k, v in cells.items() if v.any()})

    def take(self, units: Ints) -> Sample:
        """Return the sample of these units, by position. One taken twice counts as two units.

        Dummies for the clusters become dummies for those that were taken.
        """
        rows, clusters, labels = units, None, None
        if self.clusters is not None:
            sizes = np.bincount(self.clusters, minlength=len(self.units))
            clusters = np.repeat(np.arange(len(units)), sizes[units])
            shift = np.cumsum(sizes)[units] - np.cumsum(sizes[units])
            rows = np.argsort(self.clusters, kind="stable")[
                np.arange(len(clusters)) + shift[clusters]
            ]
            labels = pd.RangeIndex(len(units), name=self.units.name)
        taken = replace(self._rows(rows, clusters, labels), dropped=0, weightless=0).regrouped()
        if self.effects is not None and self.clusters is not None:
            taken = replace(
                taken, effects=self.effects.drawn(rows, self.clusters, taken.unit_of_row)
            )
        if clusters is None or len(units) != len(self.units):
            return taken
        dummies = {
            name: np.where(np.isnan(taken.columns[name]), np.nan, clusters == at)
            for name, at in self.cluster_dummies.items()
        }
        return taken.with_columns(dummies)

    def subset(self, kept: Flags) -> Sample:
        """Return the sample of the marked rows, which stay in their clusters."""
        rows = np.flatnonzero(kept)
        if self.clusters is None:
            return self._rows(rows, None, None).regrouped()
        clusters, units = renumbered(self.clusters[rows])
        sample = self._rows(rows, clusters, self.units[units]).regrouped()
        return require_clusters(replace(sample, dependence=self.dependence.among(units)))

    def regrouped(self) -> Sample:
        """Number the groups afresh, so that the copies of one in different units are different."""
        if not self.groups:
            return self
        long = self if self.members is None else self.members
        units = self.unit_of_row if self.members is None else self.unit_of_row[long.unit_of_row]
        pairs = {name: long.columns[name] * len(self.units) + units for name in self.groups}
        long = long.with_columns(
            {name: pd.factorize(each)[0].astype(float) for name, each in pairs.items()}
        )
        return long if self.members is None else replace(self, members=long)

    @property
    def groups_of_units(self) -> dict[str, Floats]:
        """With `members`, the groups of each row's first one."""
        if self.members is None:
            return {}
        first = np.unique(self.members.unit_of_row, return_index=True)[1]
        return {name: self.members.columns[name][first] for name in self.groups}

    def _rows(self, rows: Ints, clusters: Ints | None, labels: pd.Index | None) -> Sample:
        weights = None if self.weights is None else self.weights[rows]
        cells = {name: np.flatnonzero(np.isin(rows, at)) for name, at in self.cells.items()}
        return replace(
            self,
            index=self.index[rows],
            counted=None,
            periods=None,
            effects=None if self.effects is None else self.effects.take(rows),
            clusters=clusters,
            cluster_labels=labels,
            weights=None if weights is None else weights / weights.mean(),
            columns={name: values[rows] for name, values in self.columns.items()},
            cells={name: at for name, at in cells.items() if len(at)},
            members=None if self.members is None else self.members.take(rows),
            origin=None if self.origin is None else self.origin.take(rows),
        )

    def named(self, names: Iterable[str]) -> dict[str, Floats]:
        """Return some columns by name, without a copy."""
        return {name: self.columns[name] for name in names}

    def matrix(self, names: Iterable[str]) -> Floats:
        """Return columns side by side."""
        return np.array([self.columns[name] for name in names]).reshape(-1, len(self)).T

    def weighted(self, values: Floats, power: float = 1.0) -> Floats:
        """Multiply each row of a matrix by a power of its sampling weight."""
        return values if self.weights is None else values * self.weights[:, None] ** power

    def rooted(self, names: Iterable[str]) -> Floats:
        """Return columns times the roots of the sampling weights, as least squares takes them."""
        return self.weighted(self.matrix(names), 0.5)

    def in_blocks(self, names: Collection[str]) -> Iterator[tuple[slice, Floats]]:
        """Yield the rows of `rooted`, transposed, a few at a time and so with little memory."""
        return in_blocks([self.columns[name] for name in names], self.weights)

    def root(self, names: Collection[str]) -> Floats:
        """Return the triangular root of `rooted`."""
        if not names:
            return np.empty((0, 0))
        return weighted_root([self.columns[name] for name in names], self.weights)

    def dependent(self, names: Collection[str]) -> dict[str, list[str]]:
        """Return `dependent_columns` of some columns, whatever the weights."""
        root = replace(self, weights=None).root(names)
        if self.precision:
            return dependent_columns(root, list(names), self.precision_of(names))
        if evidently_independent(root):
            return {}
        return dependent_columns(self.matrix(names), list(names))

    def precision_of(self, names: Iterable[str]) -> list[Precision]:
        """Return that of some columns, for `dependent_columns`."""
        return [self.precision.get(name, Precision()) for name in names]

    def require_rows(self, moments: int) -> None:
        """Refuse fewer rows than moments."""
        if len(self) < moments:
            raise IdentificationError(f"There are {moments} moments but only {len(self)} rows.")

    def by_unit(self, values: Floats) -> Floats:
        """Sum the rows of a matrix within each unit."""
        if self.clusters is None:
            return values
        count = len(self.units)
        return np.array([np.bincount(self.clusters, line, count) for line in values.T], float).T

    def by_row(self, values: Floats) -> Floats:
        """Repeat one value for each unit over its rows."""
        return values if self.clusters is None else values[self.clusters]


def has_dates(sample: Sample) -> bool:
    """Tell whether the rows are labelled by dates or periods."""
    return sample.index.inferred_type in ("datetime64", "datetime", "date", "period")


def in_date_order(sample: Sample) -> Sample:
    """Return a time series sorted by its index, if that holds dates which are out of order."""
    index = sample.index
    if sample.clustered or not has_dates(sample):
        return sample
    if index.hasnans or not index.is_unique:
        if not index.is_monotonic_increasing:
            warn(
                "The index holds dates that are missing or repeat, and are out of order, but the "
                "rows count as one time series in their order. Sort them, or for a panel use "
                "cluster=.",
                DataWarning,
            )
        return sample
    if index.is_monotonic_increasing or index.is_monotonic_decreasing:
        return sample
    return replace(
        sample.take(index.argsort()), dropped=sample.dropped, weightless=sample.weightless
    )


def require_clusters(sample: Sample) -> Sample:
    """Return the sample, unless it has only one cluster in some way."""
    for name, count in sample.cluster_counts.items():
        if count < 2:
            raise DataError(f"Column {name!r} has one value, so there is only one cluster.")
    return sample
