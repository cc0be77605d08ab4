"""The one mask: which rows of the data make the sample, with their clusters and weights."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.base.types import Data
from optmodels.sample.dependence import TwoWay
from optmodels.sample.frames import (
    as_frame,
    numeric_column,
    plain_values,
    require_columns,
    with_derived,
)
from optmodels.sample.origin import Origin
from optmodels.sample.sample import Sample, require_clusters
from optmodels_solvers.arrays import Flags, Floats, Ints

Clusters = str | Sequence[str] | None  # ``cluster=``: a column, or two


def select_rows(
    data: Data,
    needed: Iterable[str],
    *,
    cluster: Clusters = None,
    sample_weights: str | None = None,
    needed_where: Iterable[tuple[Iterable[str], Flags]] = (),
    two_way: bool = False,
    widen: Callable[[Flags], Flags] | None = None,
) -> tuple[pd.DataFrame, Sample]:
    """Apply the one mask, for missing values and for sampling weights of zero.

    Parameters
    ----------
    needed : iterable of str
        Columns that every row must have.
    needed_where : iterable of (columns, mask)
        Columns that only the marked rows of `data` must have.
    two_way : bool
        Whether the model allows two columns of clusters.
    widen : callable, optional
        Takes the rows that lack a value, and returns those with any others that go with them.

    Returns
    -------
    frame : pandas.DataFrame
        The rows kept, with the columns named, as NumPy numbers wherever they are numbers.
    sample : Sample
        The same rows, as yet without columns.
    """
    data = as_frame(data)
    ways = cluster_columns(cluster)
    if len(ways) > 1 and not two_way:
        raise SpecificationError("This model has no two-way clusters. Give cluster= one column.")
    design = [name for name in (*ways, sample_weights) if name is not None]
    demands: list[tuple[str, Flags | bool]] = [(name, True) for name in (*needed, *design)]
    demands += [(name, mask) for names, mask in needed_where for name in names]
    data = with_derived(data, (name for name, _ in demands))
    require_columns(data, (name for name, _ in demands))
    columns = {name: data[name] for name, _ in demands}
    lacking = np.zeros(len(data), dtype=bool)
    for name, mask in demands:
        missing = np.asarray(columns[name].array.isna())
        if missing.any():
            lacking |= missing & mask
    lacking = lacking if widen is None else widen(lacking)
    if lacking.all():
        gaps = [name for name, column in columns.items() if column.isna().any()]
        cause = f"each lacks one of {listing(gaps)}" if gaps else "the data are empty"
        raise DataError(f"No rows are left to estimate from: {cause}.")
    used, weights = ~lacking, None
    if sample_weights is not None:
        weights = _sampling_weights(columns[sample_weights][used])
        used[used] = weights > 0
        weights = weights[weights > 0] / weights[weights > 0].mean()
    kept = slice(None) if used.all() else used
    index, every = data.index[kept], isinstance(kept, slice)
    plain = {name: plain_values(c if every else c.iloc[kept]) for name, c in columns.items()}
    frame = pd.DataFrame(plain, index=index, copy=False)
    dropped = int(lacking.sum())
    sample = Sample(index, dropped, weights=weights, weightless=len(data) - dropped - len(index))
    sample = replace(sample, origin=Origin.of(data, np.flatnonzero(used)))
    if sample.weightless:
        sample = replace(sample, counted=used[~lacking], periods=data.index[~lacking])
    if ways:
        sample = _clustered(sample, [columns[name].iloc[kept] for name in ways])
    return frame, sample


def cluster_columns(cluster: Clusters) -> list[str]:
    """Read ``cluster=``."""
    if not isinstance(cluster, list | tuple):
        return [] if cluster is None else [cluster]  # type: ignore[list-item]
    if len(cluster) not in (1, 2) or len(set(map(str, cluster))) < len(cluster):
        raise SpecificationError(
            f"cluster= takes the name of a column, or a list of two different ones; got "
            f"{listing(cluster) or 'an empty list'}."
        )
    return list(cluster)


def complete_rows(data: pd.DataFrame, rows: Flags | Ints, names: Iterable[str]) -> pd.DataFrame:
    """Return some complete rows, typed as if the others did not exist: those may hold anything."""
    names = list(dict.fromkeys(names))
    return select_rows(with_derived(data, names)[names].iloc[rows], names)[0]


def _clustered(sample: Sample, columns: list[pd.Series]) -> Sample:
    codes, values = zip(*(pd.factorize(column, sort=True) for column in columns), strict=True)
    names = [column.name for column in columns]
    if len(columns) == 1:
        labels = pd.Index(values[0], name=names[0])
        return require_clusters(replace(sample, clusters=codes[0], cluster_labels=labels))
    units, pairs = pd.factorize(codes[0] * len(values[1]) + codes[1], sort=True)
    ways = np.divmod(pairs, len(values[1]))
    labels = pd.MultiIndex(list(values), list(ways), names=names)
    both = TwoWay(ways=dict(zip(map(str, names), ways, strict=True)))
    return require_clusters(replace(sample, clusters=units, cluster_labels=labels, dependence=both))


def _sampling_weights(column: pd.Series) -> Floats:
    name: Any = column.name
    frame = pd.DataFrame({name: plain_values(column)}, index=column.index)
    weights = numeric_column(frame, name)
    if (weights < 0).any():
        raise DataError(
            f"The sample weights {name!r} are negative in rows {listing(frame.index[weights < 0])}."
        )
    if not weights.any():
        raise DataError(f"The sample weights {name!r} are all zero.")
    return weights
