"""The sample that recorded functions need: their columns, labels' positions, groups and units."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.base.types import Data
from optmodels.equations.labelled import LabelAxis
from optmodels.equations.recording import RecordedFunction, with_parameters
from optmodels.equations.rows import RowModel
from optmodels.sample.frames import as_frame, numeric_column
from optmodels.sample.groups import of_units, require_within_units, select_groups, with_groups
from optmodels.sample.mask import Clusters, select_rows
from optmodels.sample.sample import Sample
from optmodels_solvers import templates
from optmodels_solvers.array_nodes import GroupTotal
from optmodels_solvers.arrays import Expression, Floats, Ints, Unrolled


def sample_for(
    functions: Sequence[RecordedFunction],
    data: Data,
    *,
    cluster: Clusters,
    sample_weights: str | None,
    unit: str | None = None,
) -> Sample:
    """Return the rows, or else the units, that have all the columns which some functions read."""
    read = [column for function in functions for column in function.columns]
    groups = {name: by for function in functions for name, by in function.groups.items()}
    if not groups and unit is None:
        frame, sample = select_rows(
            data, read, cluster=cluster, sample_weights=sample_weights, two_way=True
        )
        return _with_columns(functions, frame, sample)
    frame, sample = select_groups(
        as_frame(data), read, groups, unit, cluster=cluster, sample_weights=sample_weights
    )
    sample = _with_columns(functions, frame, sample)
    if unit is None:
        return sample
    return of_units(
        sample, frame, unit, [name for function in functions for name in outside_totals(function)]
    )


def whole_table(function: RecordedFunction, data: Data) -> Sample:
    """Return all the rows of an equilibrium's table, whose groups may be any."""
    data = as_frame(data)
    needed = [*function.columns, *(name for by in function.groups.values() for name in by)]
    frame, sample = select_rows(data, needed)
    if sample.dropped:
        name = next(name for name in needed if data[name].isna().any())
        raise DataError(
            f"The equilibrium's table lacks {name!r} in rows "
            f"{listing(data.index[data[name].isna()])}. Each is an equation, so none can go."
        )
    return _with_columns([function], frame, with_groups(sample, frame, function.groups))


def rows_used(function: RecordedFunction, sample: Sample) -> tuple[Sample, Ints]:
    """Return the data's rows that a fit used, with what another function reads.

    Also return each one's row in the fit's `sample`: with ``unit=`` that of its unit.
    """
    rows = sample if sample.members is None else sample.members
    owner = np.arange(len(sample)) if sample.members is None else rows.unit_of_row
    units, weights = sample.unit_of_row[owner], sample.row_weights[owner]
    if rows.origin is None:
        raise SpecificationError("This model does not keep the rows of its data.")
    frame = rows.origin.complete([*function.columns, *chain(*function.groups.values())])
    require_within_units(frame, function.groups.values(), units)
    used = Sample(
        rows.index, clusters=units, cluster_labels=sample.units, weights=weights, origin=rows.origin
    )
    return _with_columns([function], frame, with_groups(used, frame, function.groups)), owner


def outside_totals(function: RecordedFunction, *, groups: bool = True) -> list[str]:
    """Return the user's columns that are read outside any total, and perhaps those of its `by`."""
    found = []
    for column in _columns_in(list(function.expressions.values()), in_totals=False):
        if column in function.labels:
            found += _columns_in(function.labels[column][1], in_totals=False)
        else:
            found.append(column)
    own = [name for name in found if name not in function.groups]
    by = [each for name in found for each in function.groups.get(name, ())] if groups else []
    return list(dict.fromkeys(own + by))


def require_own_row(density: RecordedFunction) -> None:
    """Refuse a density that is the same for all rows of a group, where there is no ``unit=``."""
    if density.groups and not outside_totals(density, groups=False):
        by = listing(outside_totals(density))
        raise SpecificationError(
            f"The density reads the rows only through totals by {by}, so each group would count "
            "once for each of its rows. Name the column of the independent observations in unit=."
        )


def _columns_in(expressions: Sequence[Expression], *, in_totals: bool = True) -> list[str]:
    found = []

    def note(node: Expression) -> Expression | None:
        if templates.is_lookup(node) and not node.is_potentially_variable():
            found.append(node.args[1])
            return node
        if (
            not in_totals
            and templates.is_array_node(node)
            and isinstance(node.operation, GroupTotal)
        ):
            return note(node.args[2])
        return None

    memo: dict[int, Expression] = {}
    for expression in expressions:
        templates.rebuild(expression, note, memo)
    return found


def _with_columns(
    functions: Sequence[RecordedFunction], frame: pd.DataFrame, sample: Sample
) -> Sample:
    labels = {column: key for function in functions for column, key in function.labels.items()}
    parts = [part for _, parts in labels.values() for part in parts]
    # A column that is only ever a label may hold text.
    textual = {part.args[1] for part in parts if templates.is_lookup(part)}
    if textual:
        stated = [each for function in functions for each in function.expressions.values()]
        textual -= set(
            _columns_in([*stated, *(part for part in parts if not templates.is_lookup(part))])
        )
    read = (column for function in functions for column in function.columns)
    sample = sample.with_columns({c: numeric_column(frame, c) for c in read if c not in textual})
    for column, (axis, key) in labels.items():
        positions = _positions(axis, key, [_labels(part, frame, sample) for part in key], sample)
        sample = sample.with_columns({column: positions})
    return sample


def _positions(
    axis: LabelAxis, stated: Sequence[Expression], parts: list[Unrolled], sample: Sample
) -> Floats:
    wanted = pd.MultiIndex.from_arrays(parts) if len(parts) > 1 else pd.Index(parts[0])
    positions = axis.positions(wanted)
    unknown = positions < 0
    if unknown.any():
        raise DataError(
            f"{axis.name!r} has no entry with the label {listing(wanted[unknown].unique())}, which "
            f"rows {listing(sample.index[unknown], 4)} look up. Its labels are "
            f"{listing(axis.labels, 4)}. Check {listing(dict.fromkeys(_columns_in(stated)))}."
        )
    return positions.astype(float)


def _labels(part: Expression, frame: pd.DataFrame, sample: Sample) -> Unrolled:
    """Return one part of a key in every row: a column, a formula in columns, or a constant."""
    if templates.is_lookup(part):
        return np.asarray(frame[part.args[1]].to_numpy())
    if not templates.is_expression(part):
        return np.fromiter([part] * len(sample), object, len(sample))
    function = RowModel(sample, []).compile(lambda row: {"": with_parameters(part, {}, row)}, [""])
    return function.values(np.empty(0))[0][:, 0]
