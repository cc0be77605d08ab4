"""Samples whose rows are summed within groups, and those whose units have several rows."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, DataWarning, SpecificationError, listing, warn
from optmodels.sample.frames import require_columns
from optmodels.sample.mask import Clusters, select_rows
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Ints

Groups = Mapping[str, Sequence[str]]  # the user's columns, by the name of the column of their codes


def codes_of(data: pd.DataFrame, by: Sequence[str]) -> Ints:
    """Return the number of each row's group."""
    require_columns(data, by)
    codes = np.zeros(len(data), np.intp)
    for name in by:
        own, values = pd.factorize(data[name])
        if (own < 0).any():
            raise DataError(
                f"The column {name!r} says which rows belong together, but is missing in rows "
                f"{listing(data.index[own < 0])}. Fill it in, or drop those rows."
            )
        codes = pd.factorize(codes * len(values) + own)[0]
    return codes


def _varies(values: pd.Series | Ints, codes: Ints) -> Flags:
    """Mark the rows that differ from the first of their group."""
    own = pd.factorize(values)[0]
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    differs: Flags = own != own[first][inverse]
    return differs


def select_groups(
    data: pd.DataFrame,
    needed: Collection[str],
    groups: Groups,
    unit: str | None,
    *,
    cluster: Clusters,
    sample_weights: str | None,
) -> tuple[pd.DataFrame, Sample]:
    """Apply the one mask to whole groups and units, and check that no group crosses a unit."""
    keys = [*groups.values(), *([] if unit is None else [(unit,)])]
    codes = [codes_of(data, by) for by in keys]
    grouping = list(dict.fromkeys(name for by in keys for name in by))
    for by, each in zip(keys, codes, strict=True):
        if sample_weights is not None:
            require_columns(data, [sample_weights])
            known = data[sample_weights].notna().to_numpy()
            if _varies(data[sample_weights][known], each[known]).any():
                raise DataError(
                    f"The sample weights {sample_weights!r} must be the same in all rows of one "
                    f"{listing(by)}, as they multiply its whole result."
                )

    def whole_groups(lacking: Flags) -> Flags:
        # A smaller choice set, or a shorter history, would be another model.
        lost, before = lacking, -1
        while lost.sum() > before:
            before = lost.sum()
            for each in codes:
                lost = np.isin(each, each[lost])
        if before > lacking.sum():
            warn(
                f"{before - lacking.sum():,} complete rows are dropped, as others of their "
                f"{listing(grouping)} lack a value. To keep partial groups, call dropna() on "
                "the data first.",
                DataWarning,
            )
        return lost

    columns = [*needed, *grouping]
    frame, sample = select_rows(
        data,
        columns,
        cluster=cluster,
        sample_weights=sample_weights,
        two_way=True,
        widen=whole_groups,
    )
    units = sample.unit_of_row if sample.clustered or unit is None else codes_of(frame, [unit])
    require_within_units(frame, keys, units)
    return frame, with_groups(sample, frame, groups)


def require_within_units(frame: pd.DataFrame, keys: Iterable[Sequence[str]], units: Ints) -> None:
    """Refuse groups, each given by some columns, whose rows have different `units`."""
    for by in keys:
        if _varies(units, codes_of(frame, by)).any():
            raise SpecificationError(
                f"The rows of one {listing(by)} are summed together, so they must lie within one "
                "independent unit, and here they do not. Name a column that holds them in unit= "
                "or cluster=, or add one to by= if its values repeat between units."
            )


def with_groups(sample: Sample, frame: pd.DataFrame, groups: Groups) -> Sample:
    """Add the columns of the groups' codes."""
    codes = {name: codes_of(frame, by).astype(float) for name, by in groups.items()}
    return replace(sample.with_columns(codes), groups=tuple(groups))


def of_units(sample: Sample, frame: pd.DataFrame, unit: str, constant: Iterable[str]) -> Sample:
    """Return the sample that has a row for each unit, and these rows as its `members`.

    The user's columns in `constant` are read for a whole unit, so may not differ within one.
    """
    codes, labels = pd.factorize(frame[unit], sort=True)
    for name in constant:
        differs = _varies(frame[name], codes)
        if differs.any():
            raise SpecificationError(
                f"The function gives the density of a whole {unit!r}, but {name!r} differs between "
                f"the rows of {listing(frame[unit][differs].unique(), 3)}. Read it only inside "
                f"om.total(..., by={unit!r})."
            )
    first, index = np.unique(codes, return_index=True)[1], pd.Index(labels, name=unit)
    weights = (
        None if sample.weights is None else sample.weights[first] / sample.weights[first].mean()
    )
    members = Sample(sample.index, clusters=codes, cluster_labels=index, columns=sample.columns)
    members = replace(members, origin=sample.origin)
    return replace(
        sample,
        index=index,
        clusters=None if sample.clusters is None else sample.clusters[first],
        weights=weights,
        columns={
            name: values[first]
            for name, values in sample.columns.items()
            if name not in sample.groups
        },
        of_units=True,
        counted=None,
        periods=None,
        members=members,
        origin=None,
    )
