"""Equilibrium beliefs at given payoffs, as the solutions of a small Pyomo model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core as pyo

from optmodels.base.arguments import finite_values, require_count, require_known
from optmodels.base.errors import (
    ConvergenceError,
    ConvergenceWarning,
    SolveError,
    SpecificationError,
    listing,
    warn,
)
from optmodels.base.limits import MAX_STARTS
from optmodels.equations.rows import Row, RowModel, read_values, write_values
from optmodels.games.parts import Cell, Payoffs, label_index
from optmodels.games.private.players import Players
from optmodels.numerics.distinct import Distinct
from optmodels_solvers.arrays import Expression, Floats
from optmodels_solvers.bridge.compiler import Compiler
from optmodels_solvers.bridge.row_functions import RowFunctions
from optmodels_solvers.solve import solve
from optmodels_solvers.solver import Solver

SAME_BELIEFS = 1e-5  # beliefs closer than this are one equilibrium
_RETRIES = 50
_RESPONSES = 20
_FURTHER = 600  # starts, after those asked for, while there are signs of more equilibria
# Newton's method converges in a few steps, or it is lost and another start is cheaper.
_ITERATIONS = 25
_ACCEPTABLE = 1e-9  # casadi's IPOPT leaves a square system as soon as that level is met


def _same_beliefs(beliefs: Floats, others: Floats) -> bool:
    return bool(np.abs(beliefs - others).max() <= SAME_BELIEFS)


class FixedPoint:
    """The equilibrium of one group of cells, with weights w that sum to one in each cell.

    ::

        find        the beliefs
        subject to  sum_{i in cell} w_i (belief - probability_i(beliefs)) = 0   for each belief
    """

    def __init__(self, population: Population, cells: Sequence[Cell]) -> None:
        game, sample = population.game, population.sample
        self.cells, self.names = cells, game.belief_names(cells)
        self.start = np.array([population.values.get(name, 0.5) for name in self.names])
        sample = replace(sample, cells={cell.name: sample.cells[cell.name] for cell in cells})
        self._rows = rows = RowModel(sample, self.names, "equilibrium")
        theta = {**population.values, **rows.theta}

        def errors(row: Row) -> dict[str, Expression]:
            return {k: row.weighted(error) for k, error in game.belief_errors(row, theta).items()}

        self._errors, self._compiler = errors, Compiler()
        sums, model = rows.totals(errors), rows.model
        model.objective = pyo.Objective(expr=0)
        model.condition = pyo.Constraint(model.parameters, rule={k: sums[k] == 0 for k in sums})

    @cached_property
    def _functions(self) -> RowFunctions:
        return self._rows.compile(self._errors, self.names)

    def gaps(self, beliefs: Floats) -> Floats:
        """Return the beliefs less the rates that they induce."""
        gaps: Floats = self._functions.values(beliefs)[0].sum(axis=0)
        return gaps

    def jacobian(self, beliefs: Floats) -> Floats:
        """Return the conditions' Jacobian: the identity less that of the best responses."""
        return self._functions.jacobian(beliefs)

    def stable(self, beliefs: Floats) -> bool:
        response = np.eye(len(beliefs)) - self.jacobian(beliefs)
        return bool(np.abs(np.linalg.eigvals(response)).max() < 1)

    def _solutions(self, starts: Iterable[Floats]) -> Iterator[Floats]:
        model = self._rows.model
        solver = Solver("ipopt", max_iter=_ITERATIONS, acceptable_tol=_ACCEPTABLE)
        for start in starts:
            write_values(model.theta, start)
            try:
                solve(model, solver, compiler=self._compiler)
            except SolveError:
                continue
            yield np.clip(read_values(model.theta), 0.0, 1.0)

    def _starts(self, count: int, seed: int) -> Iterator[Floats]:
        """Yield the given beliefs, then draws; every other draw after some best responses.

        Those lead to the stable equilibria, while Newton's steps alone also find unstable ones.
        """
        rng, size = np.random.default_rng(seed), len(self.names)
        corners = {1: np.zeros(size), 3: np.ones(size)}
        yield self.start
        for number in range(1, count):
            beliefs = corners.get(number, rng.beta(0.5, 0.5, size))
            for _ in range(_RESPONSES * (number % 2)):
                beliefs = beliefs - self.gaps(beliefs) / 2
            yield beliefs

    def _require_any(self, found: list[Floats]) -> list[Floats]:
        if not found:
            raise ConvergenceError(
                f"No equilibrium was found for {listing(cell.name for cell in self.cells)}, though "
                "one exists. Give starting beliefs among the payoffs, or search from more starts."
            )
        return found

    def first(self) -> Floats:
        """Return the equilibrium that the given beliefs lead to, or failing that any."""
        return self._require_any([*islice(self._solutions(self._starts(_RETRIES, 0)), 1)])[0]

    def search(self, count: int, seed: int) -> list[Floats]:
        """Return the distinct equilibria that some starts lead to, in sorted order."""
        equilibria = Distinct(_same_beliefs, self._solutions(self._starts(count, seed)))
        found = equilibria.found
        if not found:
            equilibria.add(self.first())
        equilibria.extend(self._solutions(islice(self._further_starts(found, seed), _FURTHER)))
        if not self._complete(found):
            warn(
                f"The search may have missed equilibria for {listing(c.name for c in self.cells)}: "
                f"the indices of the {len(found)} found do not sum to one. Give more starts.",
                ConvergenceWarning,
            )
        return sorted(found, key=lambda beliefs: beliefs.round(6).tolist())

    def _complete(self, found: Sequence[Floats]) -> bool:
        """Apply the index theorem: the signs of all equilibria's determinants sum to one."""
        return bool(np.sign(np.linalg.det([*map(self.jacobian, found)])).sum() == 1)

    def _further_starts(self, found: Sequence[Floats], seed: int) -> Iterator[Floats]:
        """Yield points among the equilibria `found`, which is where the unstable ones lie.

        The caller adds to that list meanwhile. Where one is unstable or there are several, some
        points are tried whatever the indices say, as those of two missing ones can cancel.
        """
        for number, beliefs in enumerate(found):
            yield from ((beliefs + other) / 2 for other in found[:number])
        rng, rounds = np.random.default_rng(seed), 0
        least = 0 if self.stable(found[0]) else len(self.names)
        while rounds < least + 2 * (len(found) - 1) or not self._complete(found):
            yield rng.dirichlet(np.full(len(found), 0.5)) @ found
            yield rng.uniform(size=len(self.names))
            rounds += 1


class Population:
    """A game's players, with their covariates and weights, at given payoffs.

    Attributes
    ----------
    values : dict
        The payoffs, the shares that the weights give, and any beliefs to start from.
    """

    def __init__(self, game: Players, payoffs: Payoffs, weights: Floats | None = None) -> None:
        sample = game.sample
        weights = sample.row_weights * (1.0 if weights is None else weights)
        within = np.empty(len(sample))
        for rows in sample.cells.values():
            within[rows] = weights[rows] / weights[rows].sum()
        self.game, self.values = game, read_payoffs(game, payoffs) | game.shares(weights)
        self.sample = replace(sample, weights=within, clusters=None, cluster_labels=None)
        require_values(game.payoff_names, self.values)
        self.groups = [FixedPoint(self, cells) for cells in game.groups.values()]

    def table(self, group: FixedPoint, beliefs: Floats, **labels: int) -> pd.DataFrame:
        """Lay out one group's beliefs, with a row for each cell."""
        level = self.game.group_level
        keys = [
            {k: v for k, v in cell.labels.items() if k == level} | labels | dict(cell.labels)
            for cell in group.cells
        ]
        rates = pd.Index([d.rate for d in self.game.decisions], name="belief")
        return pd.DataFrame(beliefs.reshape(len(rates), -1).T, label_index(keys), rates)

    def equilibrium(self) -> pd.DataFrame:
        return pd.concat([self.table(group, group.first()) for group in self.groups])

    def equilibria(self, starts: int, seed: int) -> pd.DataFrame:
        require_count("starts", starts, most=MAX_STARTS)
        return pd.concat(
            self.table(group, beliefs, equilibrium=number).assign(stable=group.stable(beliefs))
            for group in self.groups
            for number, beliefs in enumerate(group.search(starts, seed))
        )


def read_values_of(
    names: Sequence[str], payoffs: Payoffs, others: Sequence[str] = ()
) -> dict[str, float]:
    """Read ``payoffs=``: values for some of `names`, or of `others` that are not suggested."""
    if not isinstance(payoffs, Mapping | pd.Series):
        raise SpecificationError("The payoffs must map parameters' names to values.")
    given: dict[Any, Any] = dict(payoffs.items())
    require_known((k for k in given if k not in others), names, "There is no parameter {}")
    numbers = finite_values(list(given.values()), list(given), "payoffs").tolist()
    return dict(zip(given, numbers, strict=True))


def require_values(names: Sequence[str], values: Mapping[str, float]) -> None:
    """Refuse payoffs that leave some of `names` open."""
    if lacking := [name for name in names if name not in values]:
        raise SpecificationError(f"The payoffs lack a value for {listing(lacking)}.")


def read_payoffs(game: Players, payoffs: Payoffs) -> dict[str, float]:
    """Read values for some of a game's parameters."""
    values = read_values_of(game.payoff_names, payoffs, game.parameters)
    for name, (lower, upper) in game.shock_limits.items():
        if name in values and np.clip(values[name], lower, upper) != values[name]:
            raise SpecificationError(f"{name} must lie between {lower} and {upper}.")
    return values
