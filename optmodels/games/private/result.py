"""A game's estimate: its beliefs, effects, equilibria, counterfactuals and plot."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from optmodels.api.plots import Plots
from optmodels.api.result import Result
from optmodels.base.arguments import require_count
from optmodels.base.errors import IdentificationWarning, SpecificationError, listing, warn
from optmodels.base.limits import MAX_STARTS
from optmodels.base.types import Axes, Data
from optmodels.games.parts import Cell, Payoffs, label_index
from optmodels.games.private.counterfactual import Counterfactual, change_errors, changed_sample
from optmodels.games.private.equilibrium import Population, read_payoffs
from optmodels.games.private.estimation import GameSpecification
from optmodels.games.private.investment import Firms
from optmodels.games.private.players import Players, Values
from optmodels.games.private.uniqueness import Uniqueness, examine
from optmodels.report.axes import UNIFORM, axes, literal
from optmodels.report.summary import Summary, estimate_lines, summarise
from optmodels.sample.frames import as_frame
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Ints

_MOST_SHOWN = 24  # beliefs and shares in a summary
_Labelled = list[tuple[Mapping[str, Hashable], Expression]]  # a table's rows


class GamePlots(Plots):
    """The plots of a game's result."""

    def weights_by_type(self, ax: Axes | None = None) -> Axes:
        """Plot each row's scaled weight ``n p``, with the rows of a type side by side."""
        game = self._fit.specified(GameSpecification).game
        weights, ax = self._fit.inference.weights, axes(ax)
        assert weights is not None
        scaled = game.sample.by_row(len(weights) * weights.to_numpy())
        types: dict[Hashable, list[Ints]] = {}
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


def type_effects(
    type_rate: Expression, overall_rate: Expression, share: Expression
) -> tuple[Expression, Expression]:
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

    def _labelled(self, rows: Callable[[Values], _Labelled]) -> pd.DataFrame:
        """Apply the delta method to a function that returns (labels, expression) pairs."""
        table = self.delta(lambda theta: [expression for _, expression in rows(theta)])
        return table.set_axis(label_index([labels for labels, _ in rows(self._estimates.values)]))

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

    def _changes(self, payoffs: Payoffs | None) -> dict[str, float]:
        """Read ``payoffs=``. One given at its estimate is not changed, and keeps its error."""
        game, estimates = self._game, self._estimates.values
        given = {} if payoffs is None else read_payoffs(game, payoffs)
        changes = {name: value for name, value in given.items() if value != estimates[name]}
        if moved := [name for name in changes if name not in game.payoff_names]:
            raise SpecificationError(
                f"{listing(moved)} cannot be set: beliefs move with the payoffs, and shares are "
                "those of the weights."
            )
        return changes

    def _population(self, sample: Sample, changes: Mapping[str, float]) -> Population:
        weights = self._fit.inference.weights
        assert weights is not None
        values, by_row = {**self._estimates.values, **changes}, sample.by_row(weights.to_numpy())
        return Population(replace(self._game, sample=sample), values, by_row)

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
        return self._population(self._game.sample, {}).equilibria(starts, seed)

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
        return examine(self._population(self._game.sample, {}), points)

    def counterfactual(
        self,
        data: Data | None = None,
        *,
        payoffs: Payoffs | None = None,
        starts: int = 10,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Solve the equilibrium again after a change in covariates or payoffs.

        Each row keeps its estimated weight, its type and its market.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            The fit's rows with other covariates, such as ``data.assign(debt=data.debt / 2)``.
        payoffs : mapping, optional
            New values for some payoff parameters, which count as known.
        starts, seed : int
            For the search. If it finds several equilibria, there is a warning, and the one nearest
            to the estimated beliefs is returned.

        Returns
        -------
        pandas.DataFrame
            With the rows of `beliefs`: the ``baseline``, the ``counterfactual``, their ``change``,
            the ``direct`` part of that change, which is what happens at the old beliefs, and the
            ``std_error`` of the change.
        """
        require_count("starts", starts, most=MAX_STARTS)
        game = self._game
        sample = game.sample if data is None else changed_sample(game, as_frame(data))
        changes = self._changes(payoffs)
        population = self._population(sample, changes)
        beliefs, direct, ambiguous, new = [], [], [], dict[str, float]()
        for group in population.groups:
            old, found = self.params[group.names].to_numpy(), group.search(starts, seed)
            nearest = np.linalg.norm(np.array(found) - old, axis=1).argmin()
            new |= zip(group.names, found[nearest].tolist(), strict=True)
            beliefs.append(population.table(group, found[nearest]))
            direct.append(population.table(group, -group.gaps(old)))
            if len(found) > 1:
                ambiguous += [cell.name for cell in group.cells]
        if ambiguous:
            warn(
                f"The counterfactual has several equilibria for {listing(ambiguous)}. This is the "
                "one nearest to the estimated beliefs, but players may move to another.",
                IdentificationWarning,
            )
        table = self.beliefs["estimate"].to_frame("baseline")
        table["counterfactual"] = pd.concat(beliefs).to_numpy().ravel()
        table["change"] = table["counterfactual"] - table["baseline"]
        by_name = change_errors(self._fit, Counterfactual(game, sample, changes, new))
        errors = [by_name[c.belief(d.rate)] for c in game.cells.values() for d in game.decisions]
        return table.assign(direct=pd.concat(direct).to_numpy().ravel(), std_error=errors)


class InvestmentResult(GameResult):
    """The estimate of a `Game`.

    In `effects`, ``own`` is ``type_rate + overall_rate * share`` and ``other`` is ``overall_rate *
    (1 - share)``; ``om.games.type_effects`` gives them from plain numbers.

    As in every game with types, `loglik` is the sum of ``log f`` alone, and `multipliers` is lambda
    in ``p_i = 1/(n (1 - lambda'psi_i))``, minus the paper's nu. With clusters there is one weight
    for each. ``cov="robust"`` is ``inv(S + A' inv(B) A)/n``, with S the scores' outer product, and
    A and B the Jacobian and covariance of psi under the weights; with clusters or sample weights,
    it is the sandwich of the same pieces. ``"hessian"`` is the inverse curvature of the objective
    once the weights are profiled out, and ``"sandwich"`` has observed second derivatives. After
    ``"uniform"`` the covariance allows for the sampling noise in the constraints. The likelihood
    ratio does not, so that fit reports LM only, and its `lr_test` uses the weighted estimator.
    """

    @property
    def effects(self) -> pd.DataFrame:
        """Each type's ``own`` and ``other`` effects in each payoff; see `type_effects`."""
        game = cast(Firms, self._game)

        def rows(theta: Values) -> _Labelled:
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

        def rows(theta: Values) -> _Labelled:
            return [
                (_market(cell) | {"belief": d.rate}, game.overall(cell, d.rate, theta))
                for cell, *_ in game.groups.values()
                for d in game.decisions
            ]

        return self._labelled(rows)


def _market(cell: Cell) -> dict[str, Hashable]:
    return {level: label for level, label in cell.labels.items() if level == "market"}
