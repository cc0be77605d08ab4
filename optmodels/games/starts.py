"""Starting values, from the unconstrained maximum likelihood estimate."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from optmodels.core.linalg import lengths, triangular_root
from optmodels.games.identification import varies
from optmodels_solvers.arrays import Floats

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
        self._game, sample, free = game, game._sample, game._cached_unconstrained
        fitted = dict(zip(free._names, free._cached_maximum.tolist(), strict=True))
        weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        self.values = game._shares(weights) | {name: fitted[name] for name in game._shock_names}
        self._payoffs = {}
        for name, rows in sample.cells.items():
            columns = {key: column[rows] for key, column in sample.columns.items()}
            self._payoffs[name] = payoffs = free._payoffs(columns, name, fitted)
            for kind, rate in game._rates(payoffs, fitted).items():
                mean = np.sum(weights[rows] * rate) / weights[rows].sum()
                self.values[game._cells[name].of(f"belief.{kind}")] = float(mean)
        self.names = [name for name in game._payoff_names if name not in game._shock_names]
        self.root = self.regression(informative=True)

    def regression(self, *, informative: bool) -> Floats:
        """Return `root`; unless `informative`, with the cells in which all choose alike too."""
        game, sample = self._game, self._game._sample
        place, parts = {name: at for at, name in enumerate(self.names)}, []
        for d in game._decisions:
            weights = d.row_weights(sample)
            for name, rows in sample.cells.items():
                cell, payoff = game._cells[name], self._payoffs[name][d.name]
                if informative and not varies(game, d, cell):
                    continue
                design = np.zeros((len(rows), len(place) + 1))
                expected = game._expected(cell, self.values)[d.name]
                design[:, [place[effect] for effect in d.strategic]] = expected
                for slope, column in d.slopes.items():
                    design[:, place[slope]] = sample.columns[column][rows]
                design[:, -1] = payoff
                precision = special.expit(payoff) * special.expit(-payoff) if informative else 1.0
                parts.append(triangular_root(design * np.sqrt(weights[rows] * precision)[:, None]))
        return triangular_root(np.vstack([np.zeros(len(place) + 1), *parts]))

    @cached_property
    def start(self) -> Floats:
        regressors, scale = self.root[:, :-1], lengths(self.root[:, :-1])
        payoffs = np.linalg.lstsq(regressors / scale, self.root[:, -1], rcond=1e-9)[0] / scale
        values = self.values | dict(zip(self.names, payoffs, strict=True))
        return np.array([values[name] for name in self._game._names])


def random_starts(
    game: BayesianGame, theta: Floats, count: int, rng: np.random.Generator
) -> list[Floats]:
    """Move the payoffs by a few standard errors, and keep the beliefs that the data show."""
    root = game._cached_first_look.root[:-1, :-1]
    scale = lengths(root)
    spread = 3 * np.linalg.pinv(root / scale, rcond=1e-7) / scale[:, None]
    steps = rng.standard_normal((count, len(root))) @ spread.T
    return list(theta + np.pad(steps, ((0, 0), (0, len(theta) - len(root)))))
