"""The R&D and exit game of Aradillas-Lopez (2003), as a semi-empirical likelihood.

::

    maximise    sum_i log P(choice_i) + sum_i log(n p_i)    over payoffs, beliefs, shares and p
    subject to  sum_i p_i = 1,  sum_i p_i moments_i = 0

A decision's payoff is ``x'b`` plus its two effects times the two beliefs that it `expected`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

from optmodels.base.errors import SpecificationError
from optmodels.equations.expressions import expit, log1p, log_expit
from optmodels.equations.rows import Row
from optmodels.games.parts import Cell
from optmodels.games.private.players import Players, Values
from optmodels_solvers.arrays import Expression, Floats


class Firms(Players):
    """Firms that stay or exit and, if they stay, invest or not. `sigma` is None if estimated."""

    sigma: float | None = None
    group_level = "market"

    def expected(self, cell: Cell, theta: Values) -> dict[str, list[Expression]]:
        return {
            d.name: [theta[cell.belief(d.rate)], self.overall(cell, d.rate, theta)]
            for d in self.decisions
        }

    def overall(self, cell: Cell, rate: str, theta: Values) -> Expression:
        """Return the rate in a cell's whole market. This is an identity, not a moment."""
        return sum(self.share(t, theta) * theta[t.belief(rate)] for t in self._market(cell))

    def share(self, cell: Cell, theta: Values) -> Expression:
        first, *others = self._market(cell)
        if cell == first:
            return 1 - sum(theta[other.of("share")] for other in others)
        return theta[cell.of("share")]

    def rates(self, payoff: Values, theta: Values) -> dict[str, Expression]:
        """Return U, the chance of investing given that the firm stays, and that of exit."""
        sigma, exit_ = theta.get("sigma", self.sigma), expit(-payoff["stay"])
        invest = expit(payoff["invest"]) / (1 - sigma * exit_ * expit(-payoff["invest"]))
        return {"invest": invest, "exit": exit_}

    def choice_density(self, row: Row, payoff: Values, theta: Values) -> Expression:
        sigma, exit_ = theta.get("sigma", self.sigma), expit(-payoff["stay"])
        stays, invests = row["stay"], row["invest"]
        # log U and log(1 - U) are those of a logit, plus what the copula adds.
        copula = (stays - invests) * log1p(-sigma * exit_)
        copula -= stays * log1p(-sigma * exit_ * expit(-payoff["invest"]))
        logits = log_expit((2 * stays - 1) * payoff["stay"])
        logits += stays * log_expit((2 * invests - 1) * payoff["invest"])
        return logits + copula

    def moments(self, row: Row, theta: Values) -> dict[str, Expression]:
        """Return each belief less its `rates`, each share less the row's type, and known means."""
        cell = self.cells[row.cell]
        others = self._market(cell)[1:]
        shares = {t.of("share"): theta[t.of("share")] - int(t == cell) for t in others}
        return self.belief_errors(row, theta) | shares | self.known.moments(row, cell)

    def _market(self, cell: Cell) -> list[Cell]:
        return self.groups[cell.labels.get("market")]

    def unknowns(self, group: Sequence[Cell]) -> list[str]:
        return [*self.belief_names(group), *(cell.of("share") for cell in group[1:])]

    def shares(self, weights: Floats) -> dict[str, float]:
        sizes = {name: weights[rows].sum() for name, rows in self.sample.cells.items()}
        return {
            cell.of("share"): float(sizes[cell.name] / sum(sizes[t.name] for t in market))
            for market in self.groups.values()
            for cell in market[1:]
        }

    def with_sigma(self, sigma: float | None) -> Firms:
        """Return the game with the copula's parameter held, or with None estimated."""
        if sigma is None:
            return replace(self, sigma=None, shock_limits={"sigma": (-1.0, 1.0)}, notes=())
        if not (isinstance(sigma, Real) and -1 <= float(sigma) <= 1):
            raise SpecificationError(
                f"sigma must be a number from -1 to 1, or None to estimate it, not {sigma!r}. "
                "For a grid of values, use profile_sigma."
            )
        notes = [f"sigma is fixed at {float(sigma):g}."]
        return replace(self, sigma=float(sigma), shock_limits={}, notes=notes)
