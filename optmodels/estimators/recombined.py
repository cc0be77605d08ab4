"""GEL whose weights fall on combinations of the rows: smoothed GEL, and adjusted EL."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optmodels.engine.edits import Binding
from optmodels.engine.formulation import Inference
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.gel import PrimalGEL
from optmodels.numerics.errors import IdentificationError
from optmodels.numerics.sandwich import moment_bread, sandwich
from optmodels.sample.dependence import Kernel
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats, Ints, PyomoModel
from optmodels_solvers.solve import Solution

if TYPE_CHECKING:
    from optmodels.estimators.moment_methods import MomentModel


class RecombinedGEL(PrimalGEL):
    """The primal program with each combination stated as a cluster of weighted copies of rows."""

    @abstractmethod
    def combinations(self) -> Sample:
        """Return the sample whose clusters are the combinations."""

    def combined(self, rows: Ints, factors: Floats, clusters: Ints, labels: pd.Index) -> Sample:
        """Return the sample in which ``factors`` times ``rows`` add up within ``clusters``."""
        sample = self.source._sample
        copies = replace(sample, clusters=None, cluster_labels=None, weights=None).take(rows)
        weights = factors if sample.weights is None else factors * sample.weights[rows]
        return replace(copies, clusters=clusters, cluster_labels=labels, weights=weights)

    @cached_property
    def _cached_stated(self) -> MomentModel:
        stated = copy.copy(self.source)
        stated._sample, stated._kernel = self.combinations(), None
        return stated

    @property
    def stated(self) -> MomentModel:
        return self._cached_stated


class SmoothedGEL(RecombinedGEL):
    """GEL for time series (Kitamura and Stutzer 1997; Smith 2011).

    ::

        minimise    sum_t divergence(N weight[t])
        subject to  sum_t weight[t] = 1
                    sum_t weight[t] sum_s k[s] g_{t+s, j}(theta) = 0    for each moment j

    The window k sums to one, and t ranges over the N rows round which it fits. Neighbouring windows
    overlap, so the statistics are multiplied by ``sum_s k[s]^2``, and the covariance divided by it.
    """

    def __init__(self, source: MomentModel, start: Floats, power: float, kernel: Kernel) -> None:
        half = np.trim_zeros(kernel.weights(len(source._sample)), "b")
        window = np.concatenate([half[:0:-1], half])
        self.window: Floats = window / window.sum()
        self.overlap = float(self.window @ self.window)
        count = len(source._sample) - len(window) + 1
        if count <= len(source._moment_names):
            raise IdentificationError(
                f"There are {len(source._moment_names)} moments but only {max(count, 0)} whole "
                f"windows of {len(window)} rows. Use a smaller bandwidth."
            )
        super().__init__(source, start, Divergence(power, count))
        self.title = f"{self.divergence.title}, smoothed by a {kernel}"

    def combinations(self) -> Sample:
        index, width = self.source._sample.index, len(self.window)
        firsts = np.arange(len(index) - width + 1)
        rows = (firsts[:, None] + np.arange(width)).ravel()
        factors = np.tile(self.window, len(firsts))
        return self.combined(rows, factors, firsts.repeat(width), index[firsts + width // 2])

    def criterion(self, model: PyomoModel, solution: Solution) -> float:
        return self.overlap * super().criterion(model, solution)

    def infer(self, model: PyomoModel, solution: Solution, binding: Binding, cov: str) -> Inference:
        plain = super().infer(model, solution, binding, cov)
        tests = {
            name: HypothesisTest.chi_square(self.overlap * test.statistic, test.df)
            for name, test in plain.tests.items()
            if name != "LR"  # which is the criterion, scaled already
        }
        return replace(plain, cov=plain.cov / self.overlap, tests={**plain.tests, **tests})


class AdjustedEL(RecombinedGEL):
    """Empirical likelihood with one more unit (Chen, Variyath and Abraham 2008).

    ::

        minimise    -sum_{i=0..n} log((n + 1) weight[i])
        subject to  sum_{i=0..n} weight[i] = 1
                    sum_{i=0..n} weight[i] g_ij(theta) = 0      for each moment j
        where       g_0 = -a mean(g_1, ..., g_n),  a = max(1, log(n)/2)

    Zero lies between g_0 and the mean, so it is always inside the convex hull.
    """

    def __init__(self, source: MomentModel, start: Floats) -> None:
        super().__init__(source, start, Divergence(-1, len(source._sample.units) + 1))
        self.title = "adjusted empirical likelihood (primal)"
        self.covariances = {"robust": self.covariances["robust"]}

    def combinations(self) -> Sample:
        sample = self.source._sample
        count, rows = len(sample.units), np.arange(len(sample))
        factors = np.repeat([1.0, -max(1.0, math.log(count) / 2) / count], len(rows))
        own = rows if sample.clusters is None else sample.clusters
        clusters = np.append(own, np.full(len(rows), count))
        return self.combined(np.tile(rows, 2), factors, clusters, pd.RangeIndex(count + 1))

    def infer(self, model: PyomoModel, solution: Solution, binding: Binding, cov: str) -> Inference:
        adjusted = super().infer(model, solution, binding, cov)
        at = self.source._at(self.at(model).theta)
        free = at.free_directions(binding.jacobian, self.source._names)
        bread = moment_bread(at.jacobian, at.whitener, free)
        assert adjusted.weights is not None
        own, added = adjusted.weights.to_numpy()[:-1], adjusted.weights.iloc[-1]
        note = f"The added unit has the weight {added:.4g}; `weights` has the others', rescaled."
        return replace(
            adjusted,
            cov=sandwich(bread, at.root),
            bread=bread,
            weights=pd.Series(own / own.sum(), self.source._sample.units, name="weight"),
            notes=[*adjusted.notes, note],
        )
