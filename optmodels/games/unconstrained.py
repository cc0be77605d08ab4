"""The choice model without equilibrium: a game's start, and the alternative of its LR test."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import special

from optmodels.core.problem import Problem
from optmodels.engine.formulation import Settings
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.likelihood import MaximumLikelihood
from optmodels.estimators.likelihood_methods import LikelihoodModel
from optmodels.games import identification
from optmodels.games.parts import Cell
from optmodels.numerics.errors import IdentificationError
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.games.base import BayesianGame

# Where all of a cell choose alike, its intercept is infinite. This one is as good in rounding.
_CERTAIN = 100.0


class Unconstrained(LikelihoodModel):
    """A game's likelihood with a free intercept for each decision in each cell."""

    def __init__(self, game: BayesianGame) -> None:
        self._game, self._sample, self._limits = game, game._sample, game._limits
        self._description = f"no equilibrium imposed; {game._description}"
        self._intercepts, self._infinite = {}, {}
        for decision in game._decisions:
            for cell in game._cells.values():
                name = cell.of(f"{decision.name}.Intercept")
                share = identification.frequency(game, decision, [cell])
                if 0 < share < 1:
                    self._intercepts[name] = float(special.logit(share))
                else:
                    self._infinite[name] = _CERTAIN if share == 1 else -_CERTAIN
        self._slopes = identification.slopes_within_cells(game)
        identification.require_overlap(game, self._slopes)
        self._names = [*self._intercepts, *self._slopes, *game._shock_names]
        self._dimension = len(self._names) + len(self._infinite)

    def _payoffs(self, cell: Cell, row: Any, theta: Any) -> dict[str, Any]:
        payoffs = {}
        for d in self._game._decisions:
            name = cell.of(f"{d.name}.Intercept")
            covariates = sum(theta[b] * row[x] for b, x in d.slopes.items() if b in theta)
            payoffs[d.name] = theta[name] + covariates if name in theta else self._infinite[name]
        return payoffs

    def _log_density(self, row: Row, theta: Parameters) -> Expression:
        payoffs = self._payoffs(self._game._cells[row.cell], row, theta)
        return self._game._choice_density(row, payoffs, theta)

    def _start(self) -> Floats:
        return self._cached_maximum

    @cached_property
    def _cached_maximum(self) -> Floats:
        """The estimate, reached through that with independent shocks, which is single-peaked."""
        theta = np.array([self._intercepts.get(name, 0.0) for name in self._names])
        problem = Problem(MaximumLikelihood(self, theta), Settings(Restrictions()))
        if shocks := [problem.model.theta[name] for name in self._game._shock_names]:
            for parameter in shocks:
                parameter.fix(0.0)
            theta = problem._optimise(Solver()).theta
            for parameter in shocks:
                parameter.unfix()
        return problem._optimise(Solver(), theta).theta

    def _notes(self, theta: Floats) -> Sequence[str]:
        return [f"{name} is infinite, as all choose alike there." for name in self._infinite]

    def _with_sample(self, sample: Sample) -> Self:
        twin = type(self)(self._game._with_sample(sample))
        if twin._names != self._names:
            raise IdentificationError("In some cell, all choose alike in this draw.")
        return twin
