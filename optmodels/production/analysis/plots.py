"""Plots of productivity."""

from collections.abc import Sequence

import numpy as np

from optmodels.api.plots import Plots
from optmodels.api.result import Result
from optmodels.base.types import Axes
from optmodels.engine.fit import Fit
from optmodels.production.analysis.productivity import Column, mean, productivity_of, quantiles
from optmodels.report.axes import axes, new_figure
from optmodels_solvers.arrays import Floats


class ProductionPlots(Plots):
    """The plots of every result, and two of productivity."""

    def levels(
        self,
        ax: Sequence[Axes] | None = None,
        *,
        exogenous: Result | None = None,
        weights: Column | None = None,
        rd: Column | None = None,
    ) -> Sequence[Axes]:
        """Plot the density and distribution of g, about its mean, with and without R&D.

        Parameters
        ----------
        ax : pair of matplotlib.axes.Axes, optional
        exogenous : Result, optional
            A fit without R&D, whose g is added as a dotted line.
        weights, rd : str or Series, optional
            As in `levels`.

        Returns
        -------
        pair of matplotlib.axes.Axes
        """
        from scipy.stats import gaussian_kde

        found = productivity_of(self._fit)
        g, w = _centred(self._fit, weights)
        curves = [("all firms", "-", g, w)]
        if rd is not None or "rd" in found.panel.observed:
            performs = found.performers(rd)
            curves = [
                ("performers", "-", g, w * performs),
                ("non-performers", "--", g, w * ~performs),
            ]
        if exogenous is not None:
            curves.append(("exogenous process", ":", *_centred(exogenous, weights)))
        if ax is None:
            figure = new_figure()
            figure.set_size_inches(9, 4)
            ax = figure.subplots(1, 2)
        low, high = quantiles(g, w, [0.002, 0.998])
        grid = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 200)
        for label, style, values, own in curves:
            if np.count_nonzero(own) > 1:
                kernel = gaussian_kde(values[own > 0], weights=own[own > 0])
                ax[0].plot(grid, kernel(grid), style, label=label)
                below = [kernel.integrate_box_1d(-np.inf, point) for point in grid]
                ax[1].plot(grid, below, style, label=label)
        for each, name in zip(ax, ("density", "distribution"), strict=True):
            each.set(xlabel="expected productivity, about its mean", ylabel=name)
        ax[1].legend()
        return ax

    def law_of_motion(self, ax: Axes | None = None) -> Axes:
        """Plot g against last year's productivity: without R&D, and at its quartiles.

        Each curve covers the middle 95% of its firms, since a polynomial says little beyond them.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        found, ax = productivity_of(self._fit), axes(ax)
        w = found.weights(None)[found.rows]
        curves: list[tuple[str, float | None, Floats]] = [("all firms", None, w)]
        if "rd" in found.panel.observed:
            performs = found.performers()
            quartiles = quantiles(found.row["log_rd_lag"], w * performs, [0.25, 0.5, 0.75])
            curves = [(f"R&D of {np.exp(r):.3g}", r, w * performs) for r in quartiles]
            curves += [] if performs.all() else [("no R&D", None, w * ~performs)]
        for label, r, own in curves:
            low, high = quantiles(found.h, own, [0.025, 0.975])
            grid = np.linspace(low, high, 100)
            ax.plot(grid, found.expected(grid, r), "--" if r is None else "-", label=label)
        centre = mean(found.h, w)
        ax.axline((centre, centre), slope=1, color="0.5", linewidth=0.8, label="no change")
        ax.set(xlabel="last year's productivity", ylabel="expected productivity, g")
        ax.legend()
        return ax


def _centred(fit: Result | Fit, weights: Column | None) -> tuple[Floats, Floats]:
    found = productivity_of(fit)
    w = found.weights(weights)[found.rows]
    return found.g - mean(found.g, w), w
