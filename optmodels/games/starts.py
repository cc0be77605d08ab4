"""Starting values, from the unconstrained maximum likelihood estimate."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from optmodels.core.problem import Problem
from optmodels.engine.formulation import Settings
from optmodels.equations.restrictions import Restrictions
from optmodels.estimators.likelihood import MaximumLikelihood
from optmodels.estimators.semi_empirical_starts import penalised_start
from optmodels.games.identification import frequency, linked_decisions, varies, weak_effects
from optmodels.games.parts import Cell, Decision
from optmodels.numerics.errors import IdentificationError
from optmodels.numerics.linalg import lengths, triangular_root
from optmodels.sample.separation import require_no_separation
from optmodels_solvers.arrays import Floats
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.games.base import BayesianGame


class FirstLook:
    """The beliefs that the unconstrained fit implies, and the payoffs that come closest to it.

    In an exactly identified game they are the estimate. Otherwise they are near the equilibrium
    that the data show, stable or not, which iterating best responses would not find.

    Attributes
    ----------
    values : dict
        The beliefs, the shares and the parameters of the shocks.
    names : list of str
        The payoffs' coefficients.
    root : ndarray
        A root of the weighted cross products of their regressors and, last, the fitted payoffs.
    """

    def __init__(self, game: BayesianGame) -> None:
        self._game, sample = game, game._sample
        self._weights = sample.row_weights
        self.names = [name for name in game._payoff_names if name not in game._shock_names]
        self.values = game._shares(self._weights)
        self._payoffs: dict[str, dict[str, Any]] = {}
        try:
            self._from_unconstrained()
        except IdentificationError:
            # Free intercepts can separate the choices where the game's own terms do not.
            self._from_frequencies()
        self.root = self.regression(informative=True)

    def _cells(self) -> Iterator[tuple[Cell, dict[str, Floats]]]:
        sample = self._game._sample
        for name, rows in sample.cells.items():
            yield self._game._cells[name], {k: x[rows] for k, x in sample.columns.items()}

    def _from_unconstrained(self) -> None:
        game, free = self._game, self._game._cached_unconstrained
        fitted = dict(zip(free._names, free._cached_maximum.tolist(), strict=True))
        self.values |= {name: fitted[name] for name in game._shock_names}
        for cell, columns in self._cells():
            self._payoffs[cell.name] = payoffs = free._payoffs(cell, columns, fitted)
            weights = self._weights[game._sample.cells[cell.name]]
            for kind, rate in game._rates(payoffs, fitted).items():
                self.values[cell.of(f"belief.{kind}")] = np.sum(weights * rate) / weights.sum()

    def _from_frequencies(self) -> None:
        """Take the observed rates for the beliefs, and maximise the likelihood in the payoffs."""
        game = self._game
        self.values |= dict.fromkeys(game._shock_names, 0.0)
        for cell in game._cells.values():
            for d in game._decisions:
                share = frequency(game, d, [cell])
                self.values[cell.of(f"belief.{d.rate}")] = share if d.rate == d.name else 1 - share
        self._require_overlap()
        theta = np.array([self.values.get(name, 0.0) for name in game._names])
        problem = Problem(MaximumLikelihood(game, theta), Settings(Restrictions(fixed=self.values)))
        fitted = dict(zip(game._names, problem._optimise(Solver()).theta.tolist(), strict=True))
        for cell, columns in self._cells():
            self._payoffs[cell.name] = game._payoffs(cell, columns, fitted)

    def _design(self, decision: Decision, cell: Cell) -> Floats:
        """Return the regressors of a payoff in a cell, with a column for each of `names`."""
        sample, place = self._game._sample, self.names.index
        rows = sample.cells[cell.name]
        design = np.zeros((len(rows), len(self.names)))
        expected = self._game._expected(cell, self.values)[decision.name]
        design[:, [*map(place, decision.strategic)]] = expected
        for slope, column in decision.slopes.items():
            design[:, place(slope)] = sample.columns[column][rows]
        return design

    def _require_overlap(self) -> None:
        game, sample = self._game, self._game._sample
        order = np.concatenate(list(sample.cells.values()))
        for decisions in linked_decisions(game):
            own = [any(n in (*d.strategic, *d.slopes) for d in decisions) for n in self.names]
            x = np.vstack([self._design(d, c) for d in decisions for c in game._cells.values()])
            y = np.concatenate([sample.columns[d.name][order] for d in decisions])
            seen = np.concatenate([d.row_weights(sample)[order] > 0 for d in decisions])
            names, rows = list(compress(self.names, own)), np.tile(order, len(decisions))
            outcome = " or ".join(d.label for d in decisions)
            require_no_separation(x[seen][:, own], y[seen], names, outcome, sample, rows[seen])

    def regression(self, *, informative: bool) -> Floats:
        """Return `root`; unless `informative`, with the cells in which all choose alike too."""
        game = self._game
        parts: list[Floats] = [np.zeros(len(self.names) + 1)]
        for d in game._decisions:
            weights = d.row_weights(game._sample)
            for name, rows in game._sample.cells.items():
                cell, payoff = game._cells[name], self._payoffs[name][d.name]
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
        payoffs = np.linalg.lstsq(regressors / scale, self.root[:, -1], rcond=1e-9)[0] / scale
        values = self.values | dict(zip(self.names, payoffs, strict=True))
        return np.array([values[name] for name in self._game._names])


def rival_starts(game: BayesianGame) -> list[Floats]:
    """Return starts that have weakly identified effects at zero: each alone, then all of them.

    Near the edge of stability, an equilibrium magnifies small differences, and so can mimic the
    noise in beliefs. That makes a peak of its own, and it is the one that `FirstLook` leads to.
    """
    with suppress(IdentificationError):
        if game._cached_unconstrained._dimension <= len(game._payoff_names):
            return []  # no peak is higher than the unconstrained one
    # It is a group's belief about itself, a decision's first effect, that feeds back the most.
    weak = [e for e in weak_effects(game) if any(e == d.strategic[0] for d in game._decisions)]
    choices = [*([name] for name in weak), *([weak] if len(weak) > 1 else [])]
    look = game._cached_first_look
    return [
        penalised_start(game, look.start(names), Restrictions(fixed=dict.fromkeys(names, 0.0)))
        for names in choices
    ]


def random_starts(
    game: BayesianGame, theta: Floats, count: int, rng: np.random.Generator
) -> list[Floats]:
    """Move the payoffs by a few standard errors, and keep the beliefs that the data show."""
    root = game._cached_first_look.root[:-1, :-1]
    scale = lengths(root)
    spread = 3 * np.linalg.pinv(root / scale, rcond=1e-7) / scale[:, None]
    steps = rng.standard_normal((count, len(root))) @ spread.T
    return list(theta + np.pad(steps, ((0, 0), (0, len(theta) - len(root)))))
