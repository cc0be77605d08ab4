"""Plots of the selection model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from optmodels.core.plots import Plots, axes, literal
from optmodels.numerics.errors import SpecificationError, suggestion

if TYPE_CHECKING:
    from optmodels.ipw.result import IPWResult


class IPWPlots(Plots):
    """The plots of an `IPW` fit."""

    _fit: IPWResult

    def selection(self, ax: Any = None) -> Any:
        """Plot the selection probabilities against the implied weights (Inkmann's Figure 2).

        Both are scaled so that an average row stands at (1, 1).
        """
        weights, weighting = self._fit.weights, self._fit._weighting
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
        weighting = self._fit._weighting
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
        table = self._fit.balance(attributes)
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
