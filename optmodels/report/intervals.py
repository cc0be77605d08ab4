"""Estimates with their intervals, drawn for one fit or for several."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optmodels.base.arguments import require_known
from optmodels.base.errors import SpecificationError
from optmodels.base.types import Axes
from optmodels.report.axes import GUIDE, literal, new_figure
from optmodels.report.columns import full_title, titled, with_titles
from optmodels.sample.syntax import first_spellings, respelled, spelled_by_each

if TYPE_CHECKING:
    from matplotlib.lines import Line2D

_MARKERS = "osD^v<>PX*"
_SPREAD = 0.6  # of a parameter's row, over which the fits are spread


def slopes(names: Iterable[str]) -> list[str]:
    """Return all but the intercepts, unless there is nothing else."""
    names = list(dict.fromkeys(names))
    return [name for name in names if name.split(".")[-1] != "Intercept"] or names


def draw_intervals(
    tables: Sequence[pd.DataFrame], labels: Sequence[str], ax: Axes | None
) -> tuple[Axes, list[Line2D]]:
    """Draw ``estimate``, ``lower`` and ``upper``, a row for each label; return axes and markers."""
    count = len(tables)
    if ax is None:
        figure = new_figure()
        figure.set_figheight(1.2 + (0.15 + 0.15 * count) * len(labels) + 0.3 * (count > 1))
        ax = figure.add_subplot()
    ax.axvline(0, **GUIDE)
    drawn = []
    for at, table in enumerate(tables):
        heights = np.arange(len(labels)) + _SPREAD * (at - (count - 1) / 2) / count
        (dots,) = ax.plot(table["estimate"], heights, _MARKERS[at % len(_MARKERS)])
        ends = table[["lower", "upper"]]
        ax.plot(ends.to_numpy().ravel(), heights.repeat(2), "|", color=dots.get_color())
        drawn.append((dots, heights, ends))
    # An interval without an end runs to the edge, and has no tick there.
    limits = ax.get_xlim()
    for dots, heights, ends in drawn:
        ax.hlines(heights, *ends.clip(*limits).to_numpy().T, color=dots.get_color())
    ax.set_yticks(range(len(labels)), [literal(label) for label in labels])
    ax.set(xlim=limits, ylim=(len(labels) - 0.5, -0.5))
    return ax, [dots for dots, _, _ in drawn]


def plot_coefficients(
    fits: object,
    params: str | Sequence[str] | Mapping[str, str] | None = None,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
) -> Axes:
    """Plot the estimates of several fits side by side, with their intervals.

    Parameters
    ----------
    fits : list or dict
        Whatever `table` takes. Each equation of a fit is a series of its own.
    params : str, list or dict of str, optional
        The parameters to show, in order; a dict maps them to labels. By default all but intercepts.
    ax : matplotlib.axes.Axes, optional
    level : float, default 0.95
        Of the intervals, which are Wald's, or a bootstrap's percentile intervals.

    Returns
    -------
    matplotlib.axes.Axes
    """
    series = []
    for title, column in with_titles(titled(fits, by_equation=True)):
        table = column.estimates(level)
        series.append((full_title(title, column), table, table.add_prefix(column.prefix, axis=0)))
    if params is None:
        spellings = first_spellings(table.index for _, table, _ in series)
        params = slopes(name for own in spellings for name in own.values())
    names = [params] if isinstance(params, str) else list(params)
    if not names:
        raise SpecificationError("There is no parameter to plot.")
    known = [name for _, *tables in series for table in tables for name in table.index]
    require_known((respelled(name, known) for name in names), known, "No fit has a parameter {}")
    named = [(title, bare.combine_first(full)) for title, bare, full in series]
    spelled = [spelled_by_each(name, [table.index for _, table in named]) for name in names]
    chosen = [
        (title, table.reindex([each[at] for each in spelled]).set_axis(names))
        for at, (title, table) in enumerate(named)
    ]
    titles, tables = zip(
        *(each for each in chosen if each[1]["estimate"].notna().any()), strict=True
    )
    labels = [params[name] for name in names] if isinstance(params, Mapping) else names
    ax, markers = draw_intervals(tables, labels, ax)
    ax.set_xlabel(f"estimate and {100 * level:g}% interval")
    ax.legend(markers, map(literal, titles), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
