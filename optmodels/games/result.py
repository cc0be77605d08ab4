"""A game's estimate: its beliefs, effects, equilibria, counterfactuals and plot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from optmodels.core.plots import Plots
from optmodels.core.result import Result
from optmodels.games.equilibrium import Population, read_payoffs
from optmodels.games.estimation import GameSpecification
from optmodels.games.investment import Firms
from optmodels.games.parts import Cell, label_index, split_rows
from optmodels.games.players import Players
from optmodels.games.uniqueness import Uniqueness, examine
from optmodels.numerics.arguments import require_count
from optmodels.numerics.errors import DataError, SpecificationError, listing, warn
from optmodels.report.axes import UNIFORM, axes, literal
from optmodels.report.summary import Summary, estimate_lines, summarise
from optmodels.sample.sample import Sample, as_frame, select_rows

_MOST_SHOWN = 24  # beliefs and shares in a summary


class GamePlots(Plots):
    """The plots of a game's result."""

    def weights_by_type(self, ax: Any = None) -> Any:
        """Plot each row's scaled weight ``n p``, with the rows of a type side by side."""
        game, weights, ax = (
            self._fit.specified(GameSpecification).game,
            self._fit.inference.weights,
            axes(ax),
        )
        assert weights is not None
        scaled = game.sample.by_row(len(weights) * weights.to_numpy())
        types: dict[Any, list[Any]] = {}
        for name, rows in game.sample.cells.items():
            types.setdefault(game.cells[name].labels.get("type", "all"), []).append(rows)
        edges = [0]
        for cells in types.values():
            rows = np.concatenate(cells)
            ax.scatter(edges[-1] + np.arange(len(rows)), scaled[rows], s=6, alpha=0.6, linewidths=0)
            edges.append(edges[-1] + len(rows))
        ax.axhline(1.0, color="black", linewidth=0.8)
        ax.set_xticks(np.convolve(edges, [0.5, 0.5], "valid"), [*map(literal, types)])
        if np.ptp(scaled) < UNIFORM:
            ax.set_ylim(0.5, 1.5)
        ax.set(xlabel="rows, by type", ylabel="n \u00d7 weight")
        return ax


def type_effects(type_rate: Any, overall_rate: Any, share: Any) -> tuple[Any, Any]:
    """Turn the effects of the type's and the overall rate into own-type and other-type effects.

    A type's own rate is also a part of the overall rate, in proportion to its share.

    Parameters
    ----------
    type_rate, overall_rate : float or expression
        The paper's tilde alphas, or its tilde gammas.
    share : float or expression
        The type's share of the firms in its market.

    Returns
    -------
    own, other
        The payoff's slopes in the type's own rate, and in the rate among all other firms.
    """
    return type_rate + overall_rate * share, overall_rate * (1 - share)


class GameResult(Result):
    """The estimate of a game. Its `params` hold the payoffs, then the beliefs and any shares."""

    @property
    def _game(self) -> Players:
        return self._fit.specified(GameSpecification).game

    def _labelled(
        self, rows: Callable[[Any], Sequence[tuple[Mapping[str, Any], Any]]]
    ) -> pd.DataFrame:
        """Apply the delta method to a function that returns (labels, expression) pairs."""
        table = self.delta(lambda theta: [expression for _, expression in rows(theta)])
        return table.set_axis(label_index([labels for labels, _ in rows(self.params.to_dict())]))

    @property
    def beliefs(self) -> pd.DataFrame:
        """The equilibrium beliefs by market, type and action, with the columns of `to_frame`."""
        game = self._game
        pairs = [(cell, d.rate) for cell in game.cells.values() for d in game.decisions]
        table = self.to_frame().loc[[cell.belief(rate) for cell, rate in pairs]]
        return table.set_axis(label_index([{**c.labels, "belief": rate} for c, rate in pairs]))

    @property
    def plot(self) -> GamePlots:
        """The plots, such as ``fit.plot.weights_by_type()``. They need matplotlib."""
        return GamePlots(self._fit)

    def summary(self) -> Summary:
        """Return the payoffs, beliefs, tests, weights and solver report as text."""
        table, count = self.to_frame(), len(self._game.payoff_names)
        if len(table) > count + _MOST_SHOWN:
            rest = f"{len(table) - count} beliefs and shares are in `params`; see also `beliefs`."
            return summarise(self._fit, [*estimate_lines(table.iloc[:count]), rest])
        return summarise(self._fit)

    def _population(self, sample: Sample | None = None, payoffs: Any = None) -> Population:
        game, weights = self._game, self._fit.inference.weights
        assert weights is not None
        changes = {} if payoffs is None else read_payoffs(game, payoffs)
        estimates = self.params.to_dict()
        others = [name for name in changes if name not in game.payoff_names]
        if moved := [name for name in others if changes[name] != estimates[name]]:
            raise SpecificationError(
                f"{listing(moved)} cannot be set: beliefs move with the payoffs, and shares are "
                "those of the weights."
            )
        values = estimates | changes
        by_row = game.sample.by_row(weights.to_numpy())
        return Population(
            replace(game, sample=game.sample if sample is None else sample), values, by_row
        )

    def equilibria(self, *, starts: int = 30, seed: int = 0) -> pd.DataFrame:
        """Search for several equilibria at the estimated payoffs and weights.

        Parameters
        ----------
        starts, seed : int
            As in the model's ``equilibria``.

        Returns
        -------
        pandas.DataFrame
        """
        return self._population().equilibria(starts, seed)

    def uniqueness(self, *, points: int = 200) -> Uniqueness:
        """Check the rank and Gale-Nikaido conditions at the estimated payoffs and weights.

        Parameters
        ----------
        points : int, default 200
            The size of the grid. A grid is evidence, not proof.

        Returns
        -------
        Uniqueness
        """
        return examine(self._population(), points)

    def counterfactual(
        self, data: Any = None, *, payoffs: Any = None, starts: int = 10, seed: int = 0
    ) -> pd.DataFrame:
        """Solve the equilibrium again after a change in covariates or payoffs.

        Each row keeps its estimated weight, its type and its market.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            The fit's rows with other covariates, such as ``data.assign(debt=data.debt / 2)``.
        payoffs : mapping, optional
            New values for some payoff parameters.
        starts, seed : int
            For the search. If it finds several equilibria, there is a warning, and the one nearest
            to the estimated beliefs is returned.

        Returns
        -------
        pandas.DataFrame
            With the rows of `beliefs`: the ``baseline``, the ``counterfactual``, their ``change``,
            and the ``direct`` part of that change, which is what happens at the old beliefs.
        """
        require_count("starts", starts)
        sample = None if data is None else _changed_sample(self._game, as_frame(data))
        population = self._population(sample, payoffs)
        beliefs, direct, ambiguous = [], [], []
        for group in population.groups:
            old, found = self.params[group.names].to_numpy(), group.search(starts, seed)
            nearest = np.linalg.norm(np.array(found) - old, axis=1).argmin()
            beliefs.append(population.table(group, found[nearest]))
            direct.append(population.table(group, -group.gaps(old)))
            ambiguous += [cell.name for cell in group.cells] if len(found) > 1 else []
        if ambiguous:
            warn(
                f"The counterfactual has several equilibria for {listing(ambiguous)}. This is the "
                "one nearest to the estimated beliefs, but players may move to another."
            )
        table = self.beliefs["estimate"].to_frame("baseline")
        table["counterfactual"] = pd.concat(beliefs).to_numpy().ravel()
        table["change"] = table["counterfactual"] - table["baseline"]
        return table.assign(direct=pd.concat(direct).to_numpy().ravel())


class InvestmentResult(GameResult):
    """The estimate of a `Game`."""

    @property
    def effects(self) -> pd.DataFrame:
        """Each type's ``own`` and ``other`` effects in each payoff; see `type_effects`."""
        game = cast(Firms, self._game)

        def rows(theta: Any) -> list[tuple[Mapping[str, Any], Any]]:
            return [
                ({**cell.labels, "payoff": d.name, "effect": kind}, effect)
                for cell in game.cells.values()
                for d in game.decisions
                for kind, effect in zip(
                    ("own", "other"),
                    type_effects(
                        theta[d.strategic[0]], theta[d.strategic[1]], game.share(cell, theta)
                    ),
                    strict=True,
                )
            ]

        return self._labelled(rows)

    @property
    def overall_rates(self) -> pd.DataFrame:
        """The beliefs about each market as a whole, with the columns of `to_frame`."""
        game = cast(Firms, self._game)

        def rows(theta: Any) -> list[tuple[Mapping[str, Any], Any]]:
            return [
                (_market(cell) | {"belief": d.rate}, game.overall(cell, d.rate, theta))
                for cell, *_ in game.groups.values()
                for d in game.decisions
            ]

        return self._labelled(rows)


def _market(cell: Cell) -> dict[str, Any]:
    return {level: label for level, label in cell.labels.items() if level == "market"}


def _changed_sample(game: Players, data: pd.DataFrame) -> Sample:
    """Return the game's sample with the covariates of `data`."""
    sample = game.sample
    labels = {k: column for k, column in game.label_columns.items() if column in data.columns}
    needed = [name for d in game.decisions for name in d.terms.variables(data)]
    if not data.index.equals(sample.index):
        if not (data.index.is_unique and sample.index.isin(data.index).all()):
            raise DataError(
                "The counterfactual data must have the rows that the fit used, under the same "
                "index. If labels repeat, give exactly those rows, in the same order."
            )
        data = data.loc[sample.index]
    frame, kept = select_rows(data, [*needed, *(name for name in labels.values() if name)])
    if kept.dropped:
        rows = data.index[data[list(frame.columns)].isna().any(axis=1)]
        raise DataError(f"The counterfactual data have missing values in rows {listing(rows)}.")
    if labels and len(labels) == sum(name is not None for name in game.label_columns.values()):
        cells = split_rows(frame, kept, labels)[1].cells
        if any(not np.array_equal(cells.get(k, []), rows) for k, rows in sample.cells.items()):
            raise SpecificationError(
                f"A counterfactual cannot change {listing(labels.values())}. State a new game on "
                "those data, and call its `equilibrium` with these payoffs."
            )
    for decision in game.decisions:
        sample = sample.with_columns(decision.covariates(frame))
    return sample
