"""A game's choices without equilibrium: its start, and the alternative of its LR test."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np
from scipy import special

from optmodels.base.errors import IdentificationError
from optmodels.base.types import RowValues
from optmodels.engine.fit import Remarks
from optmodels.engine.instance import Instance, optimise
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.likelihood_methods import LikelihoodSpecification
from optmodels.estimators.likelihood_starts import likelihood_estimator
from optmodels.games.parts import Cell, Decision
from optmodels.games.private.cells import (
    frequency,
    linked_decisions,
    observed_rates,
    require_overlap,
    require_usable_cells,
    slopes_within_cells,
    varies,
)
from optmodels.games.private.players import Players
from optmodels.numerics.linalg import lengths, triangular_root
from optmodels.numerics.tolerances import RANK_TOLERANCE
from optmodels.sample.sample import Sample
from optmodels.sample.separation import require_no_separation
from optmodels_solvers.arrays import Expression, Floats
from optmodels_solvers.solver import Solver

# Where all of a cell choose alike, its intercept is infinite. This one is as good in rounding.
_CERTAIN = 100.0


class Unconstrained(LikelihoodSpecification):
    """A game's likelihood with a free intercept for each decision in each cell."""

    game: Players
    intercepts: Mapping[str, float]  # their starting values
    infinite: Mapping[str, float]

    @classmethod
    def of(cls, game: Players, description: str) -> Self:
        intercepts, infinite = {}, {}
        for decision in game.decisions:
            for cell in game.cells.values():
                name, share = (
                    cell.of(f"{decision.name}.Intercept"),
                    frequency(game, decision, [cell]),
                )
                if 0 < share < 1:
                    intercepts[name] = float(special.logit(share))
                else:
                    infinite[name] = _CERTAIN if share == 1 else -_CERTAIN
        slopes = slopes_within_cells(game)
        require_overlap(game, slopes)
        return cls(
            name="Unconstrained",
            description=description,
            parameters=[*intercepts, *slopes, *game.shock_limits],
            sample=game.sample,
            limits=game.shock_limits,
            game=game,
            intercepts=intercepts,
            infinite=infinite,
        )

    @property
    def dimension(self) -> int:
        return len(self.parameters) + len(self.infinite)

    def payoffs(
        self, cell: Cell, row: RowValues, theta: Mapping[str, Expression]
    ) -> dict[str, Expression]:
        payoffs = {}
        for d in self.game.decisions:
            name = cell.of(f"{d.name}.Intercept")
            covariates = sum(theta[b] * row[x] for b, x in d.slopes.items() if b in theta)
            payoffs[d.name] = theta[name] + covariates if name in theta else self.infinite[name]
        return payoffs

    def log_density(self, row: Row, theta: Parameters) -> Expression:
        payoffs = self.payoffs(self.game.cells[row.cell], row, theta)
        return self.game.choice_density(row, payoffs, theta)

    def start(self) -> Floats:
        return self.maximum

    @cached_property
    def maximum(self) -> Floats:
        """The estimate, reached through that with independent shocks, which is single-peaked."""
        theta = np.array([self.intercepts.get(name, 0.0) for name in self.parameters])
        instance = Instance(likelihood_estimator(self.density, theta))
        if shocks := [instance.model.theta[name] for name in self.limits]:
            for parameter in shocks:
                parameter.fix(0.0)
            theta = instance.optimise(Solver()).theta
            for parameter in shocks:
                parameter.unfix()
        return instance.optimise(Solver(), theta).theta

    def remarks(self, theta: Floats) -> Remarks:
        return Remarks([f"{k} is infinite, as all choose alike there." for k in self.infinite])

    def on(self, sample: Sample) -> Self:
        require_usable_cells(game := replace(self.game, sample=sample))
        if (drawn := self.of(game, self.description)).parameters != self.parameters:
            raise IdentificationError("In some cell, all choose alike in this draw.")
        return drawn


class FirstStage:
    """The beliefs that the unconstrained fit implies, and the payoffs that come closest to it.

    In an exactly identified game they are the estimate. Otherwise they are near the equilibrium
    that the data show, stable or not, which iterating best responses would not find. Without a
    `free` model to fit, the beliefs are the observed rates.

    Attributes
    ----------
    values : dict
        The beliefs, the shares and the parameters of the shocks.
    names : list of str
        The payoffs' coefficients.
    root : ndarray
        A root of the weighted cross products of their regressors and, last, the fitted payoffs.
    """

    def __init__(self, game: Players, free: Unconstrained | None) -> None:
        self.game, self.free, sample = game, free, game.sample
        self._weights = sample.row_weights
        self.names = [name for name in game.payoff_names if name not in game.shock_limits]
        self.values = game.shares(self._weights)
        self._payoffs: dict[str, dict[str, Floats | float]] = {}
        if free is None:
            self._from_frequencies()
        else:
            self._from_unconstrained(free)
        self.root = self.regression(informative=True)

    def _cells(self) -> Iterator[tuple[Cell, dict[str, Floats]]]:
        sample = self.game.sample
        for name, rows in sample.cells.items():
            yield self.game.cells[name], {k: x[rows] for k, x in sample.columns.items()}

    def _from_unconstrained(self, free: Unconstrained) -> None:
        game, fitted = self.game, dict(zip(free.parameters, free.maximum.tolist(), strict=True))
        self.values |= {name: fitted[name] for name in game.shock_limits}
        for cell, columns in self._cells():
            self._payoffs[cell.name] = payoffs = free.payoffs(cell, columns, fitted)
            weights = self._weights[game.sample.cells[cell.name]]
            for kind, rate in game.rates(payoffs, fitted).items():
                self.values[cell.belief(kind)] = np.sum(weights * rate) / weights.sum()

    def _from_frequencies(self) -> None:
        """Take the observed rates for the beliefs, and maximise the likelihood in the payoffs."""
        game = self.game
        self.values |= dict.fromkeys(game.shock_limits, 0.0) | observed_rates(game)
        self._require_overlap()
        theta = np.array([self.values.get(name, 0.0) for name in game.parameters])
        best = optimise(likelihood_estimator(game.density, theta), Restrictions(fixed=self.values))
        fitted = dict(zip(game.parameters, best.theta.tolist(), strict=True))
        for cell, columns in self._cells():
            self._payoffs[cell.name] = game.payoffs(cell, columns, fitted)

    def _design(self, decision: Decision, cell: Cell) -> Floats:
        """Return the regressors of a payoff in a cell, with a column for each of `names`."""
        sample, place = self.game.sample, self.names.index
        rows = sample.cells[cell.name]
        design = np.zeros((len(rows), len(self.names)))
        expected = self.game.expected(cell, self.values)[decision.name]
        design[:, [*map(place, decision.strategic)]] = expected
        for slope, column in decision.slopes.items():
            design[:, place(slope)] = sample.columns[column][rows]
        return design

    def _require_overlap(self) -> None:
        game, sample = self.game, self.game.sample
        order = np.concatenate(list(sample.cells.values()))
        for decisions in linked_decisions(game):
            own = [any(n in (*d.strategic, *d.slopes) for d in decisions) for n in self.names]
            x = np.vstack([self._design(d, c) for d in decisions for c in game.cells.values()])
            y = np.concatenate([sample.columns[d.name][order] for d in decisions])
            seen = np.concatenate([d.row_weights(sample)[order] > 0 for d in decisions])
            names, rows = list(compress(self.names, own)), np.tile(order, len(decisions))
            outcome = " or ".join(d.label for d in decisions)
            require_no_separation(x[seen][:, own], y[seen], names, outcome, sample, rows[seen])

    def regression(self, *, informative: bool) -> Floats:
        """Return `root`; unless `informative`, with the cells in which all choose alike too."""
        game = self.game
        parts: list[Floats] = [np.zeros(len(self.names) + 1)]
        for d in game.decisions:
            weights = d.row_weights(game.sample)
            for name, rows in game.sample.cells.items():
                cell, payoff = game.cells[name], self._payoffs[name][d.name]
                if informative and not varies(game, d, cell):
                    continue
                both = np.column_stack([self._design(d, cell), np.broadcast_to(payoff, len(rows))])
                precision = special.expit(payoff) * special.expit(-payoff) if informative else 1.0
                parts.append(triangular_root(both * np.sqrt(weights[rows] * precision)[:, None]))
        return triangular_root(np.vstack(parts))

    def start(self, without: Collection[str] = ()) -> Floats:
        """Return all the parameters, with the effects in `without` at zero."""
        regressors = self.root[:, :-1] * [name not in without for name in self.names]
        scale = lengths(regressors)
        payoffs = (
            np.linalg.lstsq(regressors / scale, self.root[:, -1], rcond=RANK_TOLERANCE / 100)[0]
            / scale
        )
        values = self.values | dict(zip(self.names, payoffs, strict=True))
        return np.array([values[name] for name in self.game.parameters])
