"""What the fits of a stack share: the dependence among their units, and a jackknife's clusters."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.engine.fit import Fit
from optmodels.engine.freedom import Freedom
from optmodels.engine.jackknife import freedom_of
from optmodels.sample.dependence import Dependence, TimeSeries, TwoWay
from optmodels.sample.effects import representatives
from optmodels.sample.sample import Sample
from optmodels.sample.ways import ways_of
from optmodels_solvers.arrays import Floats, Ints


def shared_dependence(samples: Mapping[str, Sample], places: Mapping[str, Ints]) -> Dependence:
    """Return the kernel over all the samples' units, or refuse samples that have none in common."""
    (one, first), *others = samples.items()
    for key, sample in samples.items():
        if reason := sample.dependence.no_influence:
            raise SpecificationError(f"The fit {key!r} cannot be stacked, as {reason}.")
    for other, second in others:
        pair, kinds = f"{one!r} and {other!r}", {type(first.dependence), type(second.dependence)}
        if TwoWay in kinds and first.cluster_counts.keys() != second.cluster_counts.keys():
            raise SpecificationError(f"The fits {pair} must have the same two-way clusters.")
        if TimeSeries in kinds:
            _require_same_series(first, second, pair)
    return _two_way(samples, places) if isinstance(first.dependence, TwoWay) else first.dependence


def _require_same_series(first: Sample, second: Sample, pair: str) -> None:
    series = [s.dependence for s in (first, second) if isinstance(s.dependence, TimeSeries)]
    if len({each.kernel for each in series}) > 1 or len(series) < 2:
        other = f"a {series[1].kernel}" if len(series) > 1 else "none"
        raise SpecificationError(
            f"The fits {pair} cannot be stacked: time series need the same hac= and bandwidth=, "
            f"but one has a {series[0].kernel} and the other {other}."
        )
    same_gaps = np.array_equal(np.asarray(series[0].counted), np.asarray(series[1].counted))
    if not (first.index.equals(second.index) and same_gaps):
        raise SpecificationError(
            f"With hac=, the fits {pair} must have the same rows in the same order. They have "
            f"{len(first):,} and {len(second):,}."
        )


def _two_way(samples: Mapping[str, Sample], places: Mapping[str, Ints]) -> TwoWay:
    """Return the clusters of all the rows, which are matched by their labels."""
    count, ways = 1 + max(int(at.max()) for at in places.values()), {}
    for name in next(iter(samples.values())).cluster_counts:
        codes = np.full(count, -1)
        labels: pd.Index = pd.Index([], dtype=object)
        for key, sample in samples.items():
            way = ways_of(sample)[list(sample.cluster_counts).index(name)]
            labels = labels.append(way.labels.astype(object)).unique()
            own, earlier = labels.get_indexer(way.labels)[way.of_row], codes[places[key]]
            if (moved := (earlier >= 0) & (earlier != own)).any():
                raise DataError(
                    f"The fit {key!r} puts rows {listing(sample.index[moved])} in different "
                    f"clusters of {name!r} than an earlier fit does."
                )
            codes[places[key]] = own
        ways[name] = codes
    first, second = ways.values()
    return TwoWay(ways=ways, pairs=pd.factorize(first * (second.max() + 1) + second)[0])


def joint_jackknife(
    fits: Mapping[str, Fit], places: Mapping[str, Ints], dependence: Dependence
) -> tuple[Floats, Freedom]:
    """Return the covariance from the fits' d_g side by side, and its degrees of freedom.

    A fit does not move without a cluster that it lacks.
    """
    count = 1 + max(int(at.max()) for at in places.values())
    two_way = isinstance(dependence, TwoWay)
    ways = dependence.ways if isinstance(dependence, TwoWay) else {"": np.arange(count)}
    blocks, rows, errors = [], [], []
    for key, fit in fits.items():
        sample = fit.sample
        assert sample is not None
        units = places[key] if two_way else places[key][sample.unit_of_row]
        moves = {name: np.zeros((at.max() + 1, len(fit.theta))) for name, at in ways.items()}
        names = list(sample.cluster_counts) if two_way else [""]
        for name, way, own in zip(names, ways_of(sample), fit.moves, strict=True):
            given = fit.specification.given  # whose units were left out as well
            at = places[key] if given else ways[name][units[representatives(way.of_row)]]
            moves[name][at] = own.iloc[:, : len(fit.theta)]
        blocks.append(np.vstack(list(moves.values())))
        rows.append(pd.MultiIndex.from_arrays([units, sample.index.to_flat_index()]))
        errors.append(freedom_of(fit).errors)
    every, root = rows[0].append(rows[1:]).unique(), np.hstack(blocks)
    freedom = Freedom([at[every.get_level_values(0)] for at in ways.values()])
    known = [each for each in errors if each is not None]
    if len(known) < len(fits):
        return root.T @ root, freedom
    columns = [np.zeros((len(every), each.shape[1])) for each in known]
    for column, labels, each in zip(columns, rows, known, strict=True):
        np.add.at(column, every.get_indexer(labels), each)
    return root.T @ root, replace(freedom, errors=np.hstack(columns))
