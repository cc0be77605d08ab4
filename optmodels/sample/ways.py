"""The ways in which a sample's rows are clustered: none, one or two."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.sample.dependence import TwoWay
from optmodels.sample.effects import representatives
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Ints


class Way(NamedTuple):
    """One partition of the rows: the clusters' `labels`, and each row's position among them."""

    labels: pd.Index
    of_row: Ints


def ways_of(sample: Sample) -> list[Way]:
    """Return the partitions. Without clusters, each row is one."""
    if not isinstance(sample.dependence, TwoWay):
        return [Way(sample.units, sample.unit_of_row)]
    ways: list[Way] = []
    for name, of_pair in sample.dependence.ways.items():
        first = representatives(of_pair)
        if isinstance(sample.units, pd.MultiIndex):
            labels = sample.units.get_level_values(len(ways))[first]
        else:  # pairs that were taken have lost their labels
            labels = pd.RangeIndex(len(first), name=name)
        ways.append(Way(labels, of_pair[sample.unit_of_row]))
    return ways


def without(sample: Sample, rows: Flags) -> Sample:
    """Return the sample less the marked rows, which must be whole units."""
    kept = np.unique(sample.unit_of_row[~rows])
    return replace(sample.take(kept), dependence=sample.dependence.among(kept))


def for_influence(sample: Sample) -> Sample:
    """Return the sample whose units each have an influence: under two-way clusters, the rows."""
    if not isinstance(sample.dependence, TwoWay) or sample.clusters is None:
        return sample
    ways = {name: of_pair[sample.clusters] for name, of_pair in sample.dependence.ways.items()}
    dependence = TwoWay(ways=ways, pairs=sample.clusters)
    return replace(sample, clusters=None, cluster_labels=None, dependence=dependence)
