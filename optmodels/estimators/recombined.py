"""GEL whose weights fall on combinations of the rows: smoothed GEL, and adjusted EL."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from optmodels.base.errors import IdentificationError
from optmodels.engine.formulation import Covariance, Inference, Owners, Readings, Solved, Variance
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.conditions import Conditions
from optmodels.equations.rows import read_values
from optmodels.estimators.gel import PrimalGEL
from optmodels.estimators.moment_program import GEL, efficient_variance
from optmodels.sample.dependence import Kernel
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats, Ints


def _combined(
    conditions: Conditions, rows: Ints, factors: Floats, clusters: Ints, labels: pd.Index
) -> Conditions:
    """State each combination as a cluster, within which `factors` times copies of `rows` add up."""
    sample = conditions.sample
    copies = Sample(
        sample.index, columns=sample.columns, cells=sample.cells, members=sample.members
    ).take(rows)
    weights = factors if sample.weights is None else factors * sample.weights[rows]
    combinations = replace(copies, clusters=clusters, cluster_labels=labels, weights=weights)
    return replace(conditions, sample=replace(combinations, groups=sample.groups).regrouped())


class SmoothedGEL(PrimalGEL):
    """GEL for time series (Kitamura and Stutzer 1997; Smith 2011).

    ::

        minimise    sum_t divergence(N weight[t])
        subject to  sum_t weight[t] = 1
                    sum_t weight[t] sum_s k[s] g_{t+s, j}(theta) = 0    for each moment j

    The window k sums to one, and t ranges over the N rows round which it fits. Neighbouring windows
    overlap, so the statistics are multiplied by ``sum_s k[s]^2``, and the covariance divided by it.
    """

    def __init__(self, conditions: Conditions, power: float, kernel: Kernel) -> None:
        sample, moments = conditions.sample, len(conditions.names)
        # A row of weight zero is still a period, whose moments are zero.
        index = sample.index if sample.periods is None else sample.periods
        counted = np.ones(len(index), bool) if sample.counted is None else sample.counted
        half = np.trim_zeros(kernel.weights(len(index)), "b")
        window = np.concatenate([half[:0:-1], half])
        window, width = window / window.sum(), len(window)
        self.overlap, firsts = float(window @ window), np.arange(len(index) - width + 1)
        if len(firsts) <= moments:
            raise IdentificationError(
                f"There are {moments} moments but only {len(firsts)} whole windows of {width} "
                "rows. Use a smaller bandwidth."
            )
        rows, factors = (firsts[:, None] + np.arange(width)).ravel(), np.tile(window, len(firsts))
        middles = index[firsts + width // 2]
        used, owners = counted[rows], firsts.repeat(width)
        rows = np.cumsum(counted)[rows[used]] - 1
        windows = _combined(conditions, rows, factors[used], owners[used], middles)
        super().__init__(conditions, power, windows)
        self.title = f"{self.divergence.title}, smoothed by a {kernel}"
        self.kernel = kernel

    def restated(self, conditions: Conditions, near: Floats) -> GEL:
        return SmoothedGEL(conditions, self.divergence.power, self.kernel)

    def criterion(self, solved: Solved) -> float:
        return self.overlap * super().criterion(solved)

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        plain = super().infer(solved, covariance)
        tests = {
            name: HypothesisTest.chi_square(self.overlap * test.statistic, test.df)
            for name, test in plain.tests.items()
            if name != "LR"  # which is the criterion, scaled already
        }
        variance = Variance(plain.variance.cov / self.overlap, plain.variance.bread)
        return replace(plain, variance=variance, tests={**plain.tests, **tests})


class AdjustedEL(PrimalGEL):
    """Empirical likelihood with one more unit (Chen, Variyath and Abraham 2008).

    ::

        minimise    -sum_{i=0..n} log((n + 1) weight[i])
        subject to  sum_{i=0..n} weight[i] = 1
                    sum_{i=0..n} weight[i] g_ij(theta) = 0      for each moment j
        where       g_0 = -a mean(g_1, ..., g_n),  a = max(1, log(n)/2)

    Zero lies between g_0 and the mean, so it is always inside the convex hull.
    """

    def __init__(self, conditions: Conditions) -> None:
        sample = conditions.sample
        count, rows = len(sample.units), np.arange(len(sample))
        factors = np.repeat([1.0, -max(1.0, math.log(count) / 2) / count], len(rows))
        clusters = np.append(sample.unit_of_row, np.full(len(rows), count))
        units = _combined(conditions, np.tile(rows, 2), factors, clusters, pd.RangeIndex(count + 1))
        super().__init__(conditions, -1, units)
        self.title = "adjusted empirical likelihood (primal)"

    def restated(self, conditions: Conditions, near: Floats) -> GEL:
        return AdjustedEL(conditions)

    def covariances(self) -> dict[str, Covariance]:
        return {"robust": super().covariances()["robust"]}

    def owners(self, sample: Sample) -> Owners:
        return Owners(np.tile(sample.unit_of_row, 2), np.arange(self.count))

    def readings(self, solved: Solved) -> Readings:
        readings = super().readings(solved)
        weights, added = readings["weights"].to_numpy(), readings["weights"].iloc[-1]
        own = pd.Series(
            weights[:-1] / weights[:-1].sum(), self.conditions.sample.units, name="weight"
        )
        note = f"The added unit has the weight {added:.4g}; `weights` has the others', rescaled."
        return readings | {"weights": own, "notes": [note]}

    def infer(self, solved: Solved, covariance: Covariance) -> Inference:
        adjusted, conditions = super().infer(solved, covariance), self.conditions
        at = conditions.at(read_values(solved.model.theta))
        free = at.free_directions(solved.binding.jacobian, conditions.parameters)
        return replace(adjusted, variance=efficient_variance(at, free))
