"""A fit of `IPW`, with the diagnostics and the plots of its weights."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optmodels.core.plots import Plots
from optmodels.core.result import Result
from optmodels.engine.fit import Fit
from optmodels.ipw.diagnostics import Weighting
from optmodels.ipw.equations import WeightedMoments
from optmodels.ipw.first_step import Combinations
from optmodels.moments.result import MomentResult
from optmodels.numerics.errors import DataError, SpecificationError, suggestion
from optmodels.report.axes import axes, literal
from optmodels.sample.sample import as_frame, numeric_column


class IPWPlots(Plots):
    """The plots of an `IPW` fit."""

    def __init__(self, fit: Fit, balance: Callable[[Any], pd.DataFrame]) -> None:
        super().__init__(fit)
        self._weighting, self._balance = (
            fit.specified(WeightedMoments).weighting(fit.theta),
            balance,
        )

    def selection(self, ax: Any = None) -> Any:
        """Plot the selection probabilities against the implied weights (Inkmann's Figure 2).

        Both are scaled so that an average row stands at (1, 1).
        """
        weights, weighting = self._fit.inference.weights, self._weighting
        if weights is None:
            raise SpecificationError("This fit has no implied weights to plot.")
        scaled = weighting.sample.by_row(weights.to_numpy() * len(weights))
        share = np.average(weighting.selected, weights=weighting.sampling)
        relative, ax = weighting.probabilities / share, axes(ax)
        for label, rows in (
            ("not selected", ~weighting.selected),
            ("selected", weighting.selected),
        ):
            ax.scatter(scaled[rows], relative[rows], s=10, alpha=0.6, linewidths=0, label=label)
        for line in (ax.axhline, ax.axvline):
            line(1, color="grey", linewidth=0.8)
        # In an exactly identified model the weights differ from one by rounding errors alone.
        left, right = ax.get_xlim()
        ax.set_xlim(min(left, 0.9), max(right, 1.1))
        ax.set(xlabel="implied weight, times n", ylabel="probability over the share selected")
        ax.legend()
        return ax

    def overlap(self, stage: str | None = None, ax: Any = None) -> Any:
        """Plot a stage's probabilities by who passed it; by default the last that has any."""
        weighting = self._weighting
        stages = {each.name: each for each in weighting.stages if each.attributes or each.known}
        if not stages:
            raise SpecificationError("No stage is modelled, so there is no overlap to plot.")
        if stage is not None and stage not in stages:
            raise SpecificationError(f"{stage!r} is no modelled stage. {suggestion(stage, stages)}")
        chosen, ax = stages[stage or list(stages)[-1]], axes(ax)
        fitted, passed = weighting.by_stage[chosen.depth], chosen.passed(weighting.sample)
        known = ~np.isnan(fitted)
        bins = np.histogram_bin_edges(fitted[known], 30)
        for label, rows in (("lost", ~passed), ("passed", passed)):
            ax.hist(fitted[rows & known], bins, alpha=0.55, label=label)
        ax.set(xlabel=f"probability of passing {literal(chosen.name)}", ylabel="rows")
        ax.legend()
        return ax

    def balance(self, attributes: Any = None, ax: Any = None) -> Any:
        """Plot the standardised differences of ``fit.balance(attributes)``."""
        table = self._balance(attributes)
        if table.empty:
            raise SpecificationError("No stage has attributes. Pass some as a DataFrame.")
        several = table.index.get_level_values("stage").nunique() > 1
        labels = [f"{stage}: {term}" if several else str(term) for stage, term in table.index]
        heights, ax = -np.arange(len(table)), axes(ax)
        ax.axvline(0, color="grey", linewidth=0.8)
        ax.scatter(table["difference_before"], heights, marker="x", label="unweighted")
        ax.scatter(table["difference_after"], heights, label="weighted")
        ax.set_yticks(heights, [*map(literal, labels)])
        ax.set(xlabel="selected less target, in standard deviations")
        ax.legend()
        return ax


class IPWResult(MomentResult):
    """A `Result` with the fitted probabilities of selection, and what weighting by them does.

    Its ``weights`` are those of GEL, over all rows. The weights 1/p are `inverse_weights`.
    """

    @property
    def _weighting(self) -> Weighting:
        return self._fit.specified(WeightedMoments).weighting(self._fit.theta)

    @cached_property
    def first_step(self) -> Result | None:
        """The fit that gave the weight matrix, for an estimator in two steps."""
        first = self._fit.step.first
        combined = first is not None and isinstance(first.specification, Combinations)
        return MomentResult(first) if first and combined else super().first_step

    @property
    def probabilities(self) -> pd.Series:
        """Each row's probability of passing every stage; NaN if it never faced a modelled one."""
        weighting = self._weighting
        return pd.Series(weighting.probabilities, weighting.sample.index, name="probability")

    @property
    def stage_probabilities(self) -> pd.DataFrame:
        """The probability of passing each stage given the earlier ones, one column for each.

        That of an independent stage is the share who pass it.
        """
        weighting = self._weighting
        names = [stage.name for stage in weighting.stages]
        return pd.DataFrame(weighting.by_stage.T, weighting.sample.index, names)

    @property
    def inverse_weights(self) -> pd.Series:
        """One over `probabilities` in the selected rows, and zero in the others."""
        weighting = self._weighting
        inverse = 1 / np.where(weighting.selected, weighting.probabilities, np.inf)
        return pd.Series(inverse, weighting.sample.index, name="inverse_weight")

    @property
    def effective_sample_size(self) -> float:
        """Kish's ``sum(w)^2 / sum(w^2)``, with w the inverse weights times any sampling weights."""
        return self._weighting.effective_size()

    @property
    def plot(self) -> IPWPlots:
        """The plots, with ``selection``, ``overlap`` and ``balance`` beside the usual ones."""
        return IPWPlots(self._fit, self.balance)

    def overlap(self) -> pd.DataFrame:
        """Describe each stage's probabilities among the rows that passed it and those it lost.

        Returns
        -------
        pandas.DataFrame
            By stage and group: ``rows``, five quantiles and ``effective_rows``.
        """
        return self._weighting.overlap()

    def balance(self, attributes: Any = None) -> pd.DataFrame:
        """Compare the selected rows' attributes with their target, before and after weighting.

        Parameters
        ----------
        attributes : pandas.DataFrame, optional
            Other columns to compare, known for every row and indexed as `probabilities` is. By
            default each modelled stage's own terms are compared, at that stage.

        Returns
        -------
        pandas.DataFrame
            By stage and attribute: the ``target`` mean, of all who faced the stage and weighted for
            earlier ones; the ``unweighted`` and ``weighted`` means of those who passed; and
            ``difference_before`` and ``difference_after``, in the target's standard deviations.
        """
        weighting = self._weighting
        if attributes is None:
            return weighting.balance()
        frame, index = as_frame(attributes), weighting.sample.index
        if not frame.index.equals(index):
            if not (frame.index.is_unique and index.isin(frame.index).all()):
                raise DataError("attributes= needs one row for each label in the fit's index.")
            frame = frame.loc[index]
        return weighting.balance({name: numeric_column(frame, name) for name in frame.columns})
