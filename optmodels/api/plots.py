"""Plots of a result. A model with plots of its own subclasses `Plots`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from optmodels.api.sensitivity import derivatives_of
from optmodels.base.arguments import require_count, require_known
from optmodels.base.errors import SpecificationError
from optmodels.base.types import Axes
from optmodels.engine.fit import Fit
from optmodels.engine.influence import explained_influence
from optmodels.inference.profile import intervals_of, profile_curve
from optmodels.numerics.linalg import lengths
from optmodels.report.axes import GUIDE, UNIFORM, axes, literal
from optmodels.report.intervals import draw_intervals, slopes
from optmodels_solvers.certificate import TOLERANCE


class Plots:
    """The plots of a result. Each takes matplotlib axes as ``ax``, or makes and returns its own."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def weights(self, ax: Axes | None = None, *, label: int = 5) -> Axes:
        """Plot each row's or cluster's weight against 1, its weight in a plain average.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        label : int, default 5
            Name this many of those farthest from 1.
        """
        weights = self._fit.inference.weights
        if weights is None:
            raise SpecificationError("This estimator has no weights to plot.")
        ax = self._by_unit(weights * len(weights), 1, label, ax)
        ax.set_ylabel("n \u00d7 weight")
        return ax

    def influence(
        self, param: str | None = None, ax: Axes | None = None, *, label: int = 5
    ) -> Axes:
        """Plot how far each row or cluster moves an estimate, in standard errors.

        Parameters
        ----------
        param : str, optional
            By default the one that a single unit moves most.
        ax : matplotlib.axes.Axes, optional
        label : int, default 5
            Name this many of the most influential units.
        """
        table = explained_influence(self._fit)
        table = table.div(lengths(table.to_numpy()))
        param = str(table.abs().max().idxmax()) if param is None else param
        require_known([param], table.columns, "There is no parameter {}")
        ax = self._by_unit(table[param], 0, label, ax)
        ax.set_ylabel(f"influence on {literal(param)}, in standard errors")
        return ax

    def _by_unit(self, values: pd.Series, centre: float, label: int, ax: Axes | None) -> Axes:
        ax, count, sample = axes(ax), len(values), self._fit.sample
        size = float(np.clip(150 / np.sqrt(count), 1, 20))
        ax.scatter(np.arange(count), values, s=size, linewidths=0, rasterized=count > 10_000)
        ax.axhline(centre, **GUIDE)
        distances = np.abs(values.to_numpy() - centre)
        if distances.max() < UNIFORM:
            ax.set_ylim(centre - 0.5, centre + 0.5)
        else:
            for at in np.argsort(-distances)[:label]:
                name, point = literal(values.index[at]), (at, values.iloc[at])
                ax.annotate(name, point, (3, 2), textcoords="offset points", fontsize="small")
        ax.set_xlabel(f"{'rows' if sample is None else sample.unit_name}, in order")
        ax.locator_params("x", integer=True)
        return ax

    def sensitivity(self, param: str, ax: Axes | None = None, *, most: int = 20) -> Axes:
        """Plot how far an estimate moves if a moment is off by one standard deviation.

        That deviation is the sampling error of the moment's mean, or of a distance restriction, so
        the bars do not depend on the moments' units.

        Parameters
        ----------
        param : str
        ax : matplotlib.axes.Axes, optional
        most : int, default 20
            Show this many moments, those that move it farthest.
        """
        require_known([param], self._fit.estimates.names, "There is no parameter {}")
        require_count("most", most)
        table, deviations = derivatives_of(self._fit)
        if deviations.empty:
            raise SpecificationError("This estimator has no moments to plot.")
        moves = table.T[param].loc["moment"] * deviations
        shown = moves.sort_values(key=abs, ascending=False, kind="stable").iloc[:most]
        ax, places = axes(ax), -np.arange(len(shown))
        ax.barh(places, shown)
        ax.set_yticks(places, [literal(name) for name in shown.index])
        ax.axvline(0, **GUIDE)
        if (error := self._fit.estimates.std_errors[param]) > 0:
            ax.axvline(error, linestyle=":", label="\u00b1 its standard error", **GUIDE)
            ax.axvline(-error, linestyle=":", **GUIDE)
            ax.legend(loc="lower right")
        ax.set_xlabel(f"change in {literal(param)}\nper standard deviation of the sample moment")
        some = f"the {most} of {len(moves)} moments that move it most"
        ax.set_ylabel("moment" if len(shown) == len(moves) else some)
        return ax

    def coefficients(
        self,
        params: str | Iterable[str] | None = None,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        method: str = "wald",
    ) -> Axes:
        """Plot estimates with their confidence intervals.

        Parameters
        ----------
        params : str or list of str, optional
            By default all but the intercepts.
        ax : matplotlib.axes.Axes, optional
        level, method
            As in ``conf_int``.
        """
        estimates = self._fit.estimates.params
        params = slopes(estimates.index) if params is None else params
        intervals = intervals_of(self._fit, level, method, params)
        table = intervals.assign(estimate=estimates[intervals.index])
        ax, _ = draw_intervals([table], list(table.index), ax)
        ax.set_xlabel(f"estimate and {100 * level:g}% {method.replace('wald', 'Wald')} interval")
        return ax

    def profile(
        self, param: str, ax: Axes | None = None, *, level: float = 0.95, points: int = 25
    ) -> Axes:
        """Plot the ratio statistic against one parameter, beside Wald's parabola.

        Parameters
        ----------
        param : str
        ax : matplotlib.axes.Axes, optional
        level : float, default 0.95
            The interval of this level is where the curve lies below the horizontal line.
        points : int, default 25
            Each takes a solve.
        """
        fit = self._fit
        ends = intervals_of(fit, level, "profile", [param]).to_numpy()[0]
        estimate, error = fit.estimates.params[param], fit.estimates.std_errors[param]
        reach = np.abs(ends - estimate)
        known = [size for size in (*reach, 2 * error) if 0 < size < np.inf]
        if not known:
            raise SpecificationError(f"{param!r} has no interval, so it has no profile to plot.")
        below, above = np.where(np.isfinite(reach), 1.3 * reach, 4 * max(known))
        steps = np.linspace(0, 1, max(points // 2, 1) + 1)
        values = np.union1d(estimate - below * steps, estimate + above * steps)
        ratios, critical = profile_curve(fit, param, values), special.chdtri(1, 1 - level)
        ax = axes(ax)
        ax.plot(values, np.where(np.isfinite(ratios), ratios, np.nan), label="profile")
        if error > 0:
            ax.plot(values, ((values - estimate) / error) ** 2, "--", label="Wald")
        ax.axhline(critical, label=f"{100 * level:g}% critical value", **GUIDE)
        ax.vlines(ends[np.isfinite(ends)], 0, critical, linestyles=":", **GUIDE)
        ax.set(xlabel=literal(param), ylabel="test statistic", ylim=(0, 2 * critical))
        ax.legend(loc="upper center")
        return ax

    def convergence(self, ax: Axes | None = None) -> Axes:
        """Plot the solver's residuals by iteration, after those of the descent to its start.

        Most of the way is often gone before the solver begins. With ``presolve=False`` it is all
        the solver's.
        """
        report = self._fit.report
        residuals = report.history.drop(columns="objective").dropna(axis=1, how="all")
        if residuals.empty:
            raise SpecificationError(f"The solver {report.solver} reported no iterations to plot.")
        ax = axes(ax)
        for name, values in residuals.items():
            ax.semilogy(values.clip(lower=np.finfo(float).eps / 2), marker="o", label=name)
        first, descent = 0, self._fit.descent
        if descent is not None:
            first = -len(descent.residuals)
            steps = np.arange(first, 0)
            heights = np.maximum(descent.residuals, np.finfo(float).eps / 2)
            ax.scatter(steps, heights, color="0.4", marker="s", label=f"before: {descent.work}")
            ax.axvspan(first - 0.5, -0.5, color="0.93", zorder=0)
        ends = first - 0.5, max(len(residuals), first + 3) - 0.5
        ax.hlines(TOLERANCE, *ends, linestyles=":", label="certificate's tolerance", **GUIDE)
        if descent is None and len(residuals) == 1:
            text = "The start was optimal already.\npresolve=False shows the solver's own path."
            ax.text(0.03, 0.95, text, transform=ax.transAxes, va="top")
            ax.set_ylim(top=1)
        ax.set_xlim(ends)
        title = literal(f"{report.solver}: {report.status}")
        ax.set(xlabel="iteration", ylabel="residual, scaled", title=title)
        ax.locator_params("x", integer=True, min_n_ticks=1)
        ax.legend()
        return ax
