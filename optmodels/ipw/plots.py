"""The plots of an `IPW` fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from optmodels.api.plots import Plots
from optmodels.base.errors import SpecificationError, suggestion
from optmodels.base.types import Axes, Data, Options
from optmodels.engine.fit import Fit
from optmodels.ipw.equations import WeightedMoments
from optmodels.report.axes import GUIDE, UNIFORM, axes, literal
from optmodels_solvers.arrays import Floats

_LOST, _KEPT = "C1", "C0"  # colours
_GROUPS, _BINS = 10, 30


class IPWPlots(Plots):
    """The plots of an `IPW` fit."""

    def __init__(self, fit: Fit, balance: Callable[[Data | None], pd.DataFrame]) -> None:
        super().__init__(fit)
        self._model, self._balance = fit.specified(WeightedMoments), balance
        self._weighting = self._model.weighting(fit.theta)

    def selection(self, ax: Axes | None = None) -> Axes:
        """Plot the probabilities of selection against the implied weights, or else the residuals.

        In an overidentified model this is Inkmann's Figure 2, scaled so that an average row stands
        at (1, 1). Where the implied weights are all equal, it shows the selected rows' residuals,
        with their weighted means in tenths of the rows. A trend in those means is what makes the
        complete cases misleading. The residuals are those of the first equation, in a panel's last
        wave; for a moment function they are its first moment.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        """
        weights, ax = self._fit.inference.weights, axes(ax)
        if weights is None or np.abs(weights * len(weights) - 1).max() < UNIFORM:
            self._residuals(ax)
        else:
            self._implied(self._model.sample.by_row(weights.to_numpy() * len(weights)), ax)
        return ax

    def _implied(self, scaled: Floats, ax: Axes) -> None:
        weighting, selected = self._weighting, self._weighting.selected
        relative = weighting.probabilities / np.average(selected, weights=weighting.sampling)
        style: Options = {"s": 10, "alpha": 0.6, "linewidths": 0}
        for label, rows, colour in (
            ("not selected", ~selected, _LOST),
            ("selected", selected, _KEPT),
        ):
            ax.scatter(scaled[rows], relative[rows], color=colour, label=label, **style)
        for line in (ax.axhline, ax.axvline):
            line(1, **GUIDE)
        ax.set(xlabel="implied weight, times n", ylabel="probability over the share selected")
        ax.legend()

    def _residuals(self, ax: Axes) -> None:
        weighting, (name, residuals) = self._weighting, self._model.residuals(self._fit.theta)
        p, u, w = (
            values[weighting.selected]
            for values in (weighting.probabilities, residuals, weighting.inverse[-1])
        )
        style: Options = {"alpha": 0.3, "linewidths": 0, "rasterized": len(p) > 10_000}
        ax.scatter(p, u, 10 * w / w.mean(), _KEPT, label="selected rows, sized by weight", **style)
        ax.axhline(0, **GUIDE)
        tenth = np.searchsorted(np.sort(p), p) * _GROUPS // len(p)  # ties stay together
        sums = pd.DataFrame({"p": w * p, "u": w * u, "w": w}).groupby(tenth).sum()
        ax.plot(sums["p"] / sums["w"], sums["u"] / sums["w"], "ko-", ms=4, label="mean of a tenth")
        ax.set(xlabel="probability of selection", ylabel=literal(name))
        ax.legend()

    def overlap(self, stage: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot a stage's probabilities: upwards for the rows that passed, downwards for those lost.

        Each half has its own scale, so that a small group shows as clearly as a large one.

        Parameters
        ----------
        stage : str, optional
            By default the last that is modelled or has known probabilities.
        ax : matplotlib.axes.Axes, optional
        """
        weighting = self._weighting
        stages = {each.name: each for each in weighting.stages if each.attributes or each.known}
        if not stages:
            raise SpecificationError("No stage is modelled, so there is no overlap to plot.")
        if stage is not None and stage not in stages:
            raise SpecificationError(f"{stage!r} is no modelled stage. {suggestion(stage, stages)}")
        chosen, ax = stages[stage or list(stages)[-1]], axes(ax)
        fitted, passed = weighting.by_stage[chosen.depth], chosen.passed(weighting.sample)
        known = ~np.isnan(fitted)
        edges = np.histogram_bin_edges(fitted[known], _BINS)
        up, down = (np.histogram(fitted[known & rows], edges)[0] for rows in (passed, ~passed))
        style: Options = {
            "width": np.diff(edges),
            "align": "edge",
            "edgecolor": "white",
            "linewidth": 0.5,
        }
        ax.bar(edges[:-1], up, color=_KEPT, label=f"passed ({up.sum():,})", **style)
        unknown = (chosen.at_risk(weighting.sample) & ~known).sum()
        label = f"lost ({down.sum():,}" + (f", and {unknown:,} with no value)" if unknown else ")")
        ax.bar(edges[:-1], down, bottom=-down, color=_LOST, label=label, **style)
        _mirror(ax, max(up.max(), 1), max(down.max(), 1))
        ax.set(xlabel=f"probability of passing {literal(chosen.name)}", ylabel="rows")
        ax.legend()
        return ax

    def balance(self, attributes: Data | None = None, ax: Axes | None = None) -> Axes:
        """Plot the standardised differences of ``fit.balance(attributes)``.

        Parameters
        ----------
        attributes : pandas.DataFrame, optional
        ax : matplotlib.axes.Axes, optional
        """
        table = self._balance(attributes)
        if table.empty:
            raise SpecificationError("No stage has attributes. Pass some as a DataFrame.")
        several = table.index.get_level_values("stage").nunique() > 1
        labels = [f"{stage}: {term}" if several else str(term) for stage, term in table.index]
        heights, ax = -np.arange(len(table)), axes(ax)
        ax.axvline(0, **GUIDE)
        ax.scatter(table["difference_before"], heights, marker="x", label="unweighted")
        ax.scatter(table["difference_after"], heights, label="weighted")
        ax.set_yticks(heights, [*map(literal, labels)])
        ax.set(xlabel="selected less target, in standard deviations")
        ax.legend()
        return ax


def _mirror(ax: Axes, above: int, below: int) -> None:
    """Give equal room to counts up to `above` over the axis, and up to `below` under it."""
    from matplotlib.ticker import MaxNLocator

    ax.set_yscale(
        "function",
        functions=(
            lambda y: y / np.where(y > 0, above, below),
            lambda y: y * np.where(y > 0, above, below),
        ),
    )
    up, down = (MaxNLocator(3, integer=True).tick_values(0, most) for most in (above, below))
    ticks = np.union1d(np.array(up), np.negative(down))
    ax.set_yticks(ticks, [f"{abs(tick):,.0f}" for tick in ticks])
    ax.set_ylim(-1.1 * below, 1.1 * above)
    ax.axhline(0, **GUIDE)
