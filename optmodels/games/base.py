"""What the games share: payoffs that are linear in beliefs, and beliefs that must come true."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from optmodels.core.result import Result
from optmodels.engine.formulation import Settings
from optmodels.equations.restrictions import Bounds, Restrictions
from optmodels.equations.rows import Parameters, Row
from optmodels.estimators.semi_empirical_starts import penalised_start
from optmodels.games import identification, starts
from optmodels.games.equilibrium import Population
from optmodels.games.parts import Cell, Decision
from optmodels.games.result import GameResult
from optmodels.games.unconstrained import Unconstrained
from optmodels.games.uniqueness import Uniqueness, examine
from optmodels.likelihood.semi_empirical_model import SemiEmpiricalModel
from optmodels.numerics.errors import ConvergenceError, SolveError, listing
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats

Values = Mapping[str, Any]  # expressions, or numbers, by name

_FAR = 30.0  # in log likelihood
_ENDLESS = 1e5  # for the effect of a probability on a payoff whose shock is about one


class BayesianGame(SemiEmpiricalModel):
    """A game in which a decision's payoff is ``x'beta + effects * beliefs - shock``."""

    _result_type = GameResult
    _decisions: Sequence[Decision]
    _cells: Mapping[str, Cell]
    _group_level: str  # "market" or "type": cells that differ in it do not interact
    _shock_names: Sequence[str] = ()  # the parameters of the shocks' distribution
    _label_columns: Mapping[str, str | None]

    @abstractmethod
    def _expected(self, cell: Cell, theta: Values) -> dict[str, list[Any]]:
        """Return, by decision, the beliefs that its strategic parameters multiply."""

    @abstractmethod
    def _choice_density(self, row: Row, payoff: Values, theta: Values) -> Expression:
        """Return the log probability of a row's choices, given its expected payoffs."""

    @abstractmethod
    def _rates(self, payoff: Values, theta: Values) -> dict[str, Any]:
        """Return the probabilities that beliefs are about, given a row's expected payoffs."""

    def _log_density(self, row: Row, theta: Parameters) -> Expression:
        return self._choice_density(row, self._payoffs(self._cells[row.cell], row, theta), theta)

    def _moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        return self._belief_errors(row, theta)

    def _belief_errors(self, row: Row, theta: Values) -> dict[str, Expression]:
        """Return the Bayesian-Nash conditions: each belief less the probability that it induces."""
        cell = self._cells[row.cell]
        rates = self._rates(self._payoffs(cell, row, theta), theta)
        return {
            cell.of(f"belief.{kind}"): theta[cell.of(f"belief.{kind}")] - rate
            for kind, rate in rates.items()
        }

    def _payoffs(self, cell: Cell, row: Any, theta: Values) -> dict[str, Any]:
        """Return each decision's expected payoff, without its shock."""
        names = {d.name: cell.of(f"strategic.{d.name}") for d in self._decisions}
        terms = theta if theta.keys() >= {*names.values()} else self._strategic(cell, theta)
        return {
            d.name: terms[names[d.name]] + sum(theta[b] * row[x] for b, x in d.slopes.items())
            for d in self._decisions
        }

    def _strategic(self, cell: Cell, theta: Values) -> dict[str, Any]:
        """Return the part of each payoff that comes from beliefs."""
        expected = self._expected(cell, theta)
        return {
            cell.of(f"strategic.{d.name}"): sum(
                theta[effect] * belief
                for effect, belief in zip(d.strategic, expected[d.name], strict=True)
            )
            for d in self._decisions
        }

    def _shorthands(self, theta: Parameters) -> dict[str, Expression]:
        cells = self._cells.values()
        return {k: term for cell in cells for k, term in self._strategic(cell, theta).items()}

    def _shorthand_units(self) -> Floats:
        counts = [len(rows) for rows in self._sample.cells.values()]
        return np.repeat(2 / np.sqrt(counts), len(self._decisions))

    def _declare(self, extra_moments: Sequence[str] = ()) -> None:
        """Name the parameters and the moments, once the decisions and the cells are known."""
        payoffs = (name for d in self._decisions for name in (*d.strategic, *d.slopes))
        self._payoff_names = [*dict.fromkeys(payoffs), *self._shock_names]
        identification.require_usable_cells(self)
        unknowns = [name for group in self._groups.values() for name in self._unknowns(group)]
        self._names = [*self._payoff_names, *unknowns]
        self._moment_names = [*unknowns, *extra_moments]

    @cached_property
    def _groups(self) -> dict[Any, list[Cell]]:
        """The sets of cells that have an equilibrium of their own."""
        groups: dict[Any, list[Cell]] = {}
        for cell in self._cells.values():
            groups.setdefault(cell.labels.get(self._group_level), []).append(cell)
        return groups

    def _group_of(self, cell: Cell) -> list[Cell]:
        return self._groups[cell.labels.get(self._group_level)]

    def _belief_names(self, cells: Sequence[Cell]) -> list[str]:
        return [cell.of(f"belief.{d.rate}") for d in self._decisions for cell in cells]

    def _unknowns(self, group: Sequence[Cell]) -> list[str]:
        """Return a group's own parameters. Each has a moment of the same name."""
        return self._belief_names(group)

    def _shares(self, weights: Floats) -> dict[str, float]:
        """Return the unknowns that are not beliefs, as some row weights make them."""
        return {}

    def _parameter_blocks(self) -> Sequence[Sequence[str]]:
        return [self._payoff_names, *map(self._unknowns, self._groups.values())]

    def _moment_blocks(self) -> Sequence[Sequence[str]]:
        return self._parameter_blocks()[1:]

    def _least_noise(self) -> Floats:
        # Beliefs are probabilities, so a fiftieth is small in any data.
        least = {
            name: np.sqrt(len(self._sample.cells[cell.name])) / 50
            for cell in self._cells.values()
            for name in self._belief_names([cell])
        }
        return np.array([least.get(name, 0.0) for name in self._moment_names])

    @cached_property
    def _cached_unconstrained(self) -> Unconstrained:
        return Unconstrained(self)

    @cached_property
    def _cached_first_look(self) -> starts.FirstLook:
        return starts.FirstLook(self)

    def _unconstrained_maximum(self, theta: Floats, bounds: Bounds) -> tuple[float, int]:
        model = self._cached_unconstrained
        return model._at(model._cached_maximum).value, model._dimension

    def _start(self) -> Floats:
        return self._cached_first_look.start()

    def _default_starts(self, theta: Floats) -> Sequence[Floats]:
        return [theta, *starts.rival_starts(self)]

    def _random_starts(self, theta: Floats, count: int, rng: np.random.Generator) -> list[Floats]:
        return starts.random_starts(self, theta, count, rng)

    def _require_actions(self) -> None:
        """Refuse data in which an action that the game needs is never taken."""
        identification.require_both_actions(self, list(self._cells.values()), "the sample")

    def _check(self, theta: Floats, restrictions: Restrictions) -> None:
        if not restrictions:
            identification.require_identified(self)

    def _joint_start(self, settings: Settings) -> Floats:
        theta = super()._joint_start(settings)
        if settings.start is None or self._at(self._start()).value - self._at(theta).value < _FAR:
            return theta
        # From far away the program's first steps chase feasibility, and can lose the likelihood.
        return penalised_start(self, theta, settings.restrictions)

    def _verify(self, theta: Floats) -> None:
        values = dict(zip(self._names, theta, strict=True))
        effects = dict.fromkeys(name for d in self._decisions for name in d.strategic)
        if endless := [name for name in effects if abs(values[name]) > _ENDLESS]:
            raise ConvergenceError(
                f"{listing(endless)} ran off to infinity, to explain differences between types by "
                "beliefs that hardly differ. Try other starting values, or other types."
            )

    def _cause(self, error: SolveError, theta: Floats, restrictions: Restrictions) -> Exception:
        if doubts := self._warnings(theta):
            error.args = (f"{error} {' '.join(doubts)}",)
        return error

    def _warnings(self, theta: Floats) -> Sequence[str]:
        return identification.doubts(self)

    def _blind_scores(self) -> bool:
        return bool(identification.unanimous_cells(self))

    def _with_sample(self, sample: Sample) -> Self:
        twin = super()._with_sample(sample)
        identification.require_usable_cells(twin)
        return twin

    def _population(self, payoffs: Any) -> Population:
        return Population(self, self._sample, payoffs)

    def fit_unconstrained(self, **options: Any) -> Result:
        """Estimate by maximum likelihood, with a free intercept in place of each strategic term.

        No equilibrium is imposed. ``tests["LR"]`` of `fit` compares the game with this model.

        Parameters
        ----------
        **options
            As in `fit`.

        Returns
        -------
        Result
            Its intercepts are named like ``stay.Intercept[large]``. Covariates that do not vary
            within a type and market are part of them.
        """
        return self._cached_unconstrained.fit(**options)

    def equilibrium(self, payoffs: Any) -> pd.DataFrame:
        """Solve for the beliefs that come true among the sample's players, at any payoffs.

        Parameters
        ----------
        payoffs : mapping or Series
            A value for every payoff parameter. Any beliefs among them are where the search starts;
            the others start at one half. So a fit's ``params`` will do.

        Returns
        -------
        pandas.DataFrame
            One equilibrium, of perhaps several: a row for each cell and a column for each belief.
        """
        return self._population(payoffs).equilibrium()

    def equilibria(self, payoffs: Any, *, starts: int = 30, seed: int = 0) -> pd.DataFrame:
        """Search for several equilibria from random beliefs. The search may miss some.

        Parameters
        ----------
        payoffs : mapping or Series
            As in `equilibrium`.
        starts : int, default 30
        seed : int, default 0

        Returns
        -------
        pandas.DataFrame
            As from `equilibrium`, with the level ``equilibrium`` to number the distinct ones of a
            market, and the column ``stable``: whether best responses return to it after a nudge.
        """
        return self._population(payoffs).equilibria(starts, seed)

    def uniqueness(self, payoffs: Any, *, points: int = 200) -> Uniqueness:
        """Check the rank condition at an equilibrium, and the Gale-Nikaido condition on a grid.

        Parameters
        ----------
        payoffs : mapping or Series
            As in `equilibrium`.
        points : int, default 200
            The size of the grid. A grid is evidence, not proof.

        Returns
        -------
        Uniqueness
        """
        return examine(self._population(payoffs), points)
