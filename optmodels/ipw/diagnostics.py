"""What the fitted probabilities do to the sample: overlap, effective size and balance."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from optmodels.base.errors import IdentificationWarning
from optmodels.ipw.stages import Stage, inverse_probabilities
from optmodels.numerics.tolerances import ROUNDING
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Floats

_RARE = 0.01  # a probability below this is poor overlap
_UNREPRESENTED = 0.05  # the share of such rows that is worth a warning though none is selected


class Weighting:
    """The selection model at one value of the parameters.

    Attributes
    ----------
    by_stage : ndarray of shape (K, n)
        The probability of passing each stage, given the earlier ones. That of an independent
        stage is the share who pass it. NaN where a row never faced a modelled stage.
    inverse : ndarray of shape (K + 1, n)
        The weights in the moments after 0, 1, ... stages, times the sampling weights.
    """

    def __init__(self, stages: Sequence[Stage], sample: Sample, theta: Mapping[str, float]) -> None:
        self.stages, self.sample = stages, sample
        self._own = inverse_probabilities(stages, sample, theta)
        self.sampling = sample.row_weights
        self.inverse = self._own * self.sampling
        self.by_stage = np.array([self._probabilities(stage, theta) for stage in stages])
        self.selected = stages[-1].passed(sample)

    def _probabilities(self, stage: Stage, theta: Mapping[str, float]) -> Floats:
        if stage.attributes or stage.known:
            fitted: Floats = np.exp(stage.log_probability(self.sample.columns, theta))
            return np.where(stage.at_risk(self.sample), fitted, np.nan)
        before, after = self.inverse[stage.depth : stage.depth + 2].sum(axis=1)
        return np.full(len(self.sample), after / before)

    @property
    def probabilities(self) -> Floats:
        """The probability of passing every stage."""
        product: Floats = self.by_stage.prod(axis=0)
        return product

    def effective_size(self, depth: int = -1) -> float:
        """Return Kish's effective number of the rows that passed `depth` stages."""
        weights = self.inverse[depth]
        return float(weights.sum() ** 2 / (weights @ weights))

    def note(self) -> str:
        """Describe the selected rows, for the summary."""
        fitted = self.probabilities[self.selected]
        links = {f"{stage.link.name} " for stage in self.stages if stage.attributes}
        return (
            f"{self.selected.sum():,} rows are selected, with {''.join(links)}probabilities from "
            f"{fitted.min():.3g} to {fitted.max():.3g} and an effective sample size of "
            f"{self.effective_size():,.1f}."
        )

    def warnings(self) -> list[IdentificationWarning]:
        """Warn of rows that stand for very many others, or that hardly any row stands for."""
        weights = np.where(self.sampling > 0, self._own, 0.0)
        depth = int(weights.max(axis=1).argmax())
        size = (
            f"the effective sample size is {self.effective_size(depth or -1):,.1f} of "
            f"{np.count_nonzero(weights[depth or -1]):,} selected rows. Standard errors may be too "
            "small. Restrict the population to where selection is common, or use fewer attributes."
        )
        if weights.max() > 1 / _RARE:
            largest = ", ".join(
                f"{weights[depth, at]:,.1f} (row {self.sample.index[at]})"
                for at in np.argsort(-weights[depth])[:3]
            )
            return [
                IdentificationWarning(
                    f"Poor overlap: the largest weights 1/p are {largest}, and {size}"
                )
            ]
        modelled = self.by_stage[[bool(stage.attributes) for stage in self.stages]]
        rare = np.average(np.nanprod(modelled, axis=0) < _RARE, weights=self.sampling)
        if rare > _UNREPRESENTED:
            return [
                IdentificationWarning(
                    f"Poor overlap: {rare:.0%} of the rows have a probability below {_RARE}, and "
                    f"none of them is selected. The largest weight 1/p is {weights.max():,.1f}, "
                    f"and {size}"
                )
            ]
        return []

    def overlap(self) -> pd.DataFrame:
        """Tabulate each stage's probabilities among the rows that passed it and that did not."""
        lines = {}
        for stage, fitted in zip(self.stages, self.by_stage, strict=True):
            passed = stage.passed(self.sample)
            for group, rows in (("passed", passed), ("lost", stage.at_risk(self.sample) & ~passed)):
                spread = pd.Series(fitted[rows]).quantile([0, 0.05, 0.5, 0.95, 1])
                size = self.effective_size(stage.depth + 1) if group == "passed" else np.nan
                lines[stage.name, group] = [int(rows.sum()), *spread, size]
        columns = ["rows", "min", "5%", "median", "95%", "max", "effective_rows"]
        return _table(lines, ["stage", "group"], columns)

    def balance(self, others: Mapping[str, Floats] | None = None) -> pd.DataFrame:
        """Compare the means of each stage's attributes, or of other columns over all stages."""
        if others is not None:
            name, depth = self.stages[-1].name, len(self.stages)
            lines = {(name, k): self._compare(v, 0, depth) for k, v in others.items()}
        else:
            lines = {
                (stage.name, term): self._compare(
                    self.sample.columns[key], stage.depth, stage.depth + 1
                )
                for stage in self.stages
                for term, key in stage.attributes.items()
                if term != "Intercept"
            }
        columns = ["target", "unweighted", "weighted", "difference_before", "difference_after"]
        return _table(lines, ["stage", "attribute"], columns)

    def _compare(self, values: Floats, before: int, after: int) -> list[float]:
        def mean(of: Floats, weights: Floats) -> float:
            return float(np.average(of[weights > 0], weights=weights[weights > 0]))

        population, weighted = self.inverse[before], self.inverse[after]
        target = mean(values, population)
        means = [mean(values, self.sampling * (weighted > 0)), mean(values, weighted)]
        deviation = np.sqrt(mean((values - target) ** 2, population))
        varies = deviation > ROUNDING * abs(target)
        return [target, *means, *((each - target) / deviation if varies else 0.0 for each in means)]


def _table(
    lines: Mapping[tuple[str, str], Sequence[float]], levels: list[str], columns: list[str]
) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(lines), names=levels)
    return pd.DataFrame(list(lines.values()), index, columns)
