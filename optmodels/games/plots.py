"""The plots of a game."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from optmodels.core.plots import Plots, axes, literal

if TYPE_CHECKING:
    from optmodels.games.result import GameResult


class GamePlots(Plots):
    """The plots of a game's result."""

    _fit: GameResult

    def weights_by_type(self, ax: Any = None) -> Any:
        """Plot each row's scaled weight ``n p``, with the rows of a type side by side."""
        game, weights, ax = self._fit._source, self._fit.weights, axes(ax)
        assert weights is not None
        scaled = game._sample.by_row(len(weights) * weights.to_numpy())
        types: dict[Any, list[Any]] = {}
        for name, rows in game._sample.cells.items():
            types.setdefault(game._cells[name].labels.get("type", "all"), []).append(rows)
        edges = [0]
        for cells in types.values():
            rows = np.concatenate(cells)
            ax.scatter(edges[-1] + np.arange(len(rows)), scaled[rows], s=6, alpha=0.6, linewidths=0)
            edges.append(edges[-1] + len(rows))
        ax.axhline(1.0, color="black", linewidth=0.8)
        ax.set_xticks(np.convolve(edges, [0.5, 0.5], "valid"), [*map(literal, types)])
        if np.ptp(scaled) < 1e-6:  # or the axis would magnify the solver's rounding
            ax.set_ylim(0.5, 1.5)
        ax.set(xlabel="rows, by type", ylabel="n \u00d7 weight")
        return ax
