"""What the games share: payoffs that are linear in beliefs, and beliefs that must come true."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import field
from functools import cached_property, partial
from typing import ClassVar

from optmodels.base.types import RowValues
from optmodels.base.value import Value
from optmodels.equations.density import Density
from optmodels.equations.restrictions import Bounds
from optmodels.equations.rows import Row
from optmodels.games.parts import Cell, Decision
from optmodels.games.private.known_means import KnownMeans
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Floats

Values = Mapping[str, Expression]  # expressions, or numbers, by name


class Players(Value, ABC):
    """The rules of a game, and the sample of those who play it.

    Attributes
    ----------
    label_columns : mapping
        The user's columns for ``market`` and ``type``.
    shock_limits : mapping of str to (lower, upper)
        The parameters of the shocks' distribution.
    """

    sample: Sample
    decisions: Sequence[Decision]
    cells: Mapping[str, Cell]
    label_columns: Mapping[str, str | None]
    shock_limits: Bounds = field(default_factory=dict)
    known: KnownMeans = field(default_factory=partial(KnownMeans, None))
    notes: Sequence[str] = ()
    group_level: ClassVar[str]  # "market" or "type": cells that differ in it do not interact

    @abstractmethod
    def expected(self, cell: Cell, theta: Values) -> dict[str, list[Expression]]:
        """Return, by decision, the beliefs that its strategic parameters multiply."""

    @abstractmethod
    def rates(self, payoff: Values, theta: Values) -> dict[str, Expression]:
        """Return the probabilities that beliefs are about, given a row's expected payoffs."""

    @abstractmethod
    def choice_density(self, row: Row, payoff: Values, theta: Values) -> Expression:
        """Return the log probability of a row's choices, given its expected payoffs."""

    def moments(self, row: Row, theta: Values) -> dict[str, Expression]:
        return self.belief_errors(row, theta)

    def belief_errors(self, row: Row, theta: Values) -> dict[str, Expression]:
        """Return the Bayesian-Nash conditions: each belief less the probability that it induces."""
        cell = self.cells[row.cell]
        rates = self.rates(self.payoffs(cell, row, theta), theta)
        return {cell.belief(kind): theta[cell.belief(kind)] - rate for kind, rate in rates.items()}

    def log_density(self, row: Row, theta: Values) -> Expression:
        return self.choice_density(row, self.payoffs(self.cells[row.cell], row, theta), theta)

    def payoffs(self, cell: Cell, row: RowValues, theta: Values) -> dict[str, Expression]:
        """Return each decision's expected payoff, without its shock."""
        names = {d.name: cell.of(f"strategic.{d.name}") for d in self.decisions}
        terms = theta if theta.keys() >= {*names.values()} else self._strategic(cell, theta)
        return {
            d.name: terms[names[d.name]] + sum(theta[b] * row[x] for b, x in d.slopes.items())
            for d in self.decisions
        }

    def _strategic(self, cell: Cell, theta: Values) -> dict[str, Expression]:
        expected = self.expected(cell, theta)
        return {
            cell.of(f"strategic.{d.name}"): sum(
                theta[effect] * belief
                for effect, belief in zip(d.strategic, expected[d.name], strict=True)
            )
            for d in self.decisions
        }

    def strategic_terms(self, theta: Values) -> dict[str, Expression]:
        """Return the part of each payoff in each cell that comes from beliefs."""
        cells = self.cells.values()
        return {k: term for cell in cells for k, term in self._strategic(cell, theta).items()}

    @cached_property
    def groups(self) -> dict[Hashable, list[Cell]]:
        """The sets of cells that have an equilibrium of their own."""
        groups: dict[Hashable, list[Cell]] = {}
        for cell in self.cells.values():
            groups.setdefault(cell.labels.get(self.group_level), []).append(cell)
        return groups

    def belief_names(self, cells: Sequence[Cell]) -> list[str]:
        return [cell.belief(d.rate) for d in self.decisions for cell in cells]

    def unknowns(self, group: Sequence[Cell]) -> list[str]:
        """Return a group's own parameters. Each has a moment of the same name."""
        return self.belief_names(group)

    def shares(self, weights: Floats) -> dict[str, float]:
        """Return the unknowns that are not beliefs, as some row weights make them."""
        return {}

    @property
    def effects(self) -> list[str]:
        """The parameters that multiply beliefs."""
        return list(dict.fromkeys(name for d in self.decisions for name in d.strategic))

    @cached_property
    def payoff_names(self) -> list[str]:
        payoffs = (name for d in self.decisions for name in (*d.strategic, *d.slopes))
        return [*dict.fromkeys(payoffs), *self.shock_limits]

    @cached_property
    def parameters(self) -> list[str]:
        unknowns = (name for group in self.groups.values() for name in self.unknowns(group))
        return [*self.payoff_names, *unknowns]

    @property
    def density(self) -> Density:
        sample, names, limits = self.sample, self.parameters, self.shock_limits
        return Density(sample=sample, parameters=names, of_row=self.log_density, limits=limits)
