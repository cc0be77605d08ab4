"""Matching the units of several fits by their labels."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, DataWarning, SpecificationError, listing, warn
from optmodels.sample.dependence import TwoWay
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Ints


def require_matching(samples: Mapping[str, Sample]) -> None:
    """Refuse the samples of fits whose units cannot be matched, and warn if they seem not to."""
    for key, sample in samples.items():
        if not sample.index.is_unique:
            repeated = sample.index[sample.index.duplicated()].unique()
            raise DataError(
                f"Rows are matched by their index, but the fit {key!r} repeats the labels "
                f"{listing(repeated)}. Give the data a unique index before fitting."
            )
    for (one, first), (other, second) in combinations(samples.items(), 2):
        if not _rows_alike(first, second):
            _require_same_units(first, second, f"{one!r} and {other!r}")
            continue
        _require_same_clusters(first, second, f"{one!r} and {other!r}")
        agreeing, differing = compare_rows(first, second)
        if agreeing:  # a term such as center(x) may differ on the same rows
            differing = [name for name in differing if "(" not in name]
        if differing:
            warn(
                f"The fits {one!r} and {other!r} share index labels, but not the data in those "
                f"rows ({listing(differing)}). They are treated as the same rows: if they are "
                "not, give them distinct labels.",
                DataWarning,
            )


def count_rows(samples: Mapping[str, Sample]) -> int:
    """Count the rows that any of the samples has."""
    finest = min(samples.values(), key=lambda sample: (sample.of_units, not sample.clustered))
    return len(union([sample.index for sample in samples.values() if _rows_alike(sample, finest)]))


def compare_rows(first: Sample, second: Sample) -> tuple[list[str], list[str]]:
    """Return the columns that agree under the index labels in common, and those that differ."""
    agreeing: list[str] = []
    differing: list[str] = []
    if first.index.is_unique and second.index.is_unique and _rows_alike(first, second):
        here, there = _shared_positions(first, second)
        # Residuals from absorbed effects differ with the rows and the effects of each fit.
        changed = {name for s in (first, second) if s.effects for name in s.effects.removed}
        for name in (n for n in first.columns if n in second.columns and n not in changed):
            one, other = first.columns[name][here], second.columns[name][there]
            known = np.isfinite(one) & np.isfinite(other)
            if known.any() and (np.ptp(one[known]) or np.ptp(other[known])):
                (agreeing if np.array_equal(one[known], other[known]) else differing).append(name)
    return agreeing, differing


def _shared_positions(first: Sample, second: Sample) -> tuple[Ints, Ints]:
    there = second.index.get_indexer(first.index)
    return np.flatnonzero(there >= 0), there[there >= 0]


def union(indices: list[pd.Index]) -> pd.Index:
    """Return all the labels, in the order in which they first come."""
    return indices[0].append(indices[1:]).unique()


def _rows_alike(first: Sample, second: Sample) -> bool:
    """Tell whether labels mean the same in both: a panel's units are not row numbers."""
    return first.of_units == second.of_units or first.index.name == second.index.name


def _require_same_units(first: Sample, second: Sample, pair: str) -> None:
    panel, rows = (first, second) if first.of_units else (second, first)
    if not rows.clustered or rows.units.name != panel.units.name:
        raise SpecificationError(
            f"The fits {pair} cannot be matched row by row: one has a row for each "
            f"{panel.index.name!r} of a panel. Fit the other with cluster={panel.units.name!r}."
        )


def _require_same_clusters(first: Sample, second: Sample, pair: str) -> None:
    if first.clusters is None and second.clusters is None:
        return
    if any(isinstance(sample.dependence, TwoWay) for sample in (first, second)):
        return  # `shared_dependence` compares those
    if first.clusters is None or second.clusters is None or first.units.name != second.units.name:
        raise SpecificationError(f"The fits {pair} must have the same cluster=.")
    here, there = _shared_positions(first, second)
    moved = second.units.get_indexer(first.units)[first.clusters[here]] != second.clusters[there]
    if moved.any():
        raise DataError(
            f"The fits {pair} put rows {listing(first.index[here[moved]])} in different clusters."
        )
