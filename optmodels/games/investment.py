"""The R&D and exit game of Aradillas-Lopez (2003)."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from optmodels.engine.formulation import Formulation, Settings
from optmodels.equations.expressions import expit, log1p, log_expit
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import Parameters, Row
from optmodels.games import identification
from optmodels.games.base import BayesianGame, Values
from optmodels.games.known_means import KnownMeans
from optmodels.games.parts import Cell, Decision, require_simultaneous, split_rows
from optmodels.games.result import InvestmentResult
from optmodels.numerics.errors import SpecificationError
from optmodels.sample.formulas import Equation
from optmodels.sample.sample import as_frame, select_rows
from optmodels_solvers.arrays import Expression, Floats


class Game(BayesianGame):
    """Firms choose to stay or exit and, if they stay, whether to invest more in R&D.

    A firm of type t knows its own covariates and shocks. It believes that its type invests at the
    rate ``r[t]`` and exits at the rate ``e[t]``; with the types' shares, those give the overall
    rates ``r`` and ``e`` of its market. ::

        F_R = expit(type_rate r[t] + overall_rate r + x'b_invest)
        F_S = expit(type_exit_rate e[t] + overall_exit_rate e + x'b_stay)     P(stay)
        U   = F_R / (1 - sigma (1 - F_S) (1 - F_R))                           P(invest | stay)

        maximise    sum_i log P(choice_i) + sum_i log(n p_i)    over payoffs, beliefs, shares, p
        subject to  sum_i p_i = 1, and for each type t of each market
                    sum_{i in t} p_i (r[t] - U_i) = 0
                    sum_{i in t} p_i (e[t] - (1 - F_S,i)) = 0
                    sum_{i in market} p_i (share[t] - 1{i in t}) = 0

    The methods are ``"el"`` (the default) and ``"uniform"``, which holds each p at 1/n.

    Parameters
    ----------
    data : pandas.DataFrame
        One row for each firm, in each market.
    stay, invest : str
        Formulas with 0/1 outcomes. That of `invest` is ignored for firms that exit, but its
        covariates are needed for all. In one market, both formulas need ``0 +``.
    type : str
        The column of the firms' public types.
    sigma : float, optional
        The parameter of the Ali-Mikhail-Haq copula, in [-1, 1]. By default it is estimated.
    market : str, optional
        A column of markets or years, each with its own equilibrium and all with the same payoffs.
    known_means : mapping, optional
        Population means by column: a number for all rows, or a mapping from market to number.
    cluster : str, optional
        The column whose values mark independent groups of rows, such as a firm seen in many years.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's log density and moments.

    Examples
    --------
    >>> import optmodels as om
    >>> firms = om.data.simulate("game", types=3)
    >>> stay, invest = "stay ~ 0 + size + eps + debt", "invest ~ 0 + size + eps + q"
    >>> om.Game(firms, stay=stay, invest=invest, type="type").fit().tests["LR"].df
    2
    """

    _result_type = InvestmentResult
    _group_level = "market"

    def __init__(
        self,
        data: Any,
        stay: str,
        invest: str,
        type: str,
        sigma: float | None = None,
        market: str | None = None,
        known_means: Mapping[str, Any] | None = None,
        *,
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        data, staying, investing = as_frame(data), Equation.parse(stay), Equation.parse(invest)
        require_simultaneous([staying, investing], data)
        self._set_sigma(sigma)
        self._known = KnownMeans(known_means)
        outcomes = (staying.outcome + investing.outcome).variables(data)
        for column in set(outcomes) & set(self._known.columns):
            raise SpecificationError(
                f"{column!r} is an outcome, but known_means= is for covariates. Constrain the "
                "beliefs instead."
            )
        if type is None:
            raise SpecificationError("type= must name the column of the firms' public types.")
        self._label_columns = {"market": market, "type": type}
        needed = [*staying.variables(data), *investing.regressors.variables(data)]
        needed += [*self._known.columns, type, *([] if market is None else [market])]
        frame, sample = select_rows(
            data,
            needed,
            cluster=cluster,
            sample_weights=sample_weights,
            needed_where=[(investing.outcome.variables(data), _stayers(staying, data))],
        )
        stay_choice, stay_columns = Decision.read(
            "stay", staying, frame, rate="exit", strategic=("type_exit_rate", "overall_exit_rate")
        )
        invest_choice, columns = Decision.read(
            "invest",
            investing,
            frame,
            rate="invest",
            strategic=("type_rate", "overall_rate"),
            after=("stay", stay_columns["stay"]),
        )
        self._decisions = invest_choice, stay_choice
        self._cells, sample = split_rows(frame, sample, self._label_columns)
        self._sample = sample.with_columns(columns | stay_columns | self._known.read(frame))
        self._declare(self._known.moment_names(self._groups))
        self._description = f"{stay}; {invest}; types by {type}"
        self._description += "" if market is None else f"; {len(self._groups)} markets by {market}"

    def _expected(self, cell: Cell, theta: Values) -> dict[str, list[Any]]:
        return {
            d.name: [theta[cell.of(f"belief.{d.rate}")], self._overall(cell, d.rate, theta)]
            for d in self._decisions
        }

    def _overall(self, cell: Cell, rate: str, theta: Values) -> Any:
        """Return the rate in a cell's whole market. This is an identity, not a moment."""
        market = self._group_of(cell)
        return sum(self._share(t, theta) * theta[t.of(f"belief.{rate}")] for t in market)

    def _share(self, cell: Cell, theta: Values) -> Any:
        first, *others = self._group_of(cell)
        if cell == first:
            return 1 - sum(theta[other.of("share")] for other in others)
        return theta[cell.of("share")]

    def _rates(self, payoff: Values, theta: Values) -> dict[str, Any]:
        sigma, exit_ = theta.get("sigma", self._sigma), expit(-payoff["stay"])
        invest = expit(payoff["invest"]) / (1 - sigma * exit_ * expit(-payoff["invest"]))
        return {"invest": invest, "exit": exit_}

    def _choice_density(self, row: Row, payoff: Values, theta: Values) -> Expression:
        sigma, exit_ = theta.get("sigma", self._sigma), expit(-payoff["stay"])
        stays, invests = row["stay"], row["invest"]
        # log U and log(1 - U) are those of a logit, plus what the copula adds.
        copula = (stays - invests) * log1p(-sigma * exit_)
        copula -= stays * log1p(-sigma * exit_ * expit(-payoff["invest"]))
        logits = log_expit((2 * stays - 1) * payoff["stay"])
        logits += stays * log_expit((2 * invests - 1) * payoff["invest"])
        return logits + copula

    def _moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        cell = self._cells[row.cell]
        others = self._group_of(cell)[1:]
        shares = {t.of("share"): theta[t.of("share")] - int(t == cell) for t in others}
        return self._belief_errors(row, theta) | shares | self._known.moments(row, cell)

    def _unknowns(self, group: Sequence[Cell]) -> list[str]:
        return [*self._belief_names(group), *(cell.of("share") for cell in group[1:])]

    def _shares(self, weights: Floats) -> dict[str, float]:
        sizes = {name: weights[rows].sum() for name, rows in self._sample.cells.items()}
        return {
            cell.of("share"): float(sizes[cell.name] / sum(sizes[t.name] for t in market))
            for market in self._groups.values()
            for cell in market[1:]
        }

    def _moment_blocks(self) -> Sequence[Sequence[str]]:
        return [*super()._moment_blocks(), *self._known.blocks()]

    def _require_actions(self) -> None:
        identification.require_every_action_by_type(self)

    def _check(self, theta: Floats, restrictions: Restrictions) -> None:
        super()._check(theta, restrictions)
        self._known.require_reachable(self, theta)

    def _uniform(self, settings: Settings) -> Formulation:
        if self._known.columns:
            raise SpecificationError("Uniform weights cannot meet known_means=. Use method 'el'.")
        return super()._uniform(settings)

    def _notes(self, theta: Floats) -> Sequence[str]:
        return [] if self._sigma is None else [f"sigma is fixed at {self._sigma:g}."]

    def _set_sigma(self, sigma: Any) -> None:
        if sigma is not None and not (isinstance(sigma, Real) and -1 <= float(sigma) <= 1):
            raise SpecificationError(
                f"sigma must be a number from -1 to 1, or None to estimate it, not {sigma!r}. "
                "For a grid of values, use profile_sigma."
            )
        self._sigma = None if sigma is None else float(sigma)
        self._shock_names = ["sigma"] * (sigma is None)
        self._limits = dict.fromkeys(self._shock_names, (-1.0, 1.0))

    def _at_sigma(self, sigma: float) -> Self:
        twin = copy.copy(self)
        twin._set_sigma(sigma)
        twin._declare(self._known.moment_names(self._groups))
        return twin

    def profile_sigma(self, grid: Iterable[float] | None = None, **options: Any) -> pd.DataFrame:
        """Estimate the game at each of several fixed values of sigma.

        Parameters
        ----------
        grid : iterable of float, optional
            By default eleven values from -1 to 1.
        **options
            As in `fit`.

        Returns
        -------
        pandas.DataFrame
            By sigma: the ``objective``, which is the one to maximise; its part ``loglik``; ``LR``,
            the paper's R(sigma), which is zero throughout in an exactly identified game; and the
            payoff parameters.
        """
        rows = {}
        for sigma in np.linspace(-1, 1, 11).round(1) if grid is None else grid:
            game = self._at_sigma(sigma)
            fit = game.fit(**options)
            heights = {"objective": fit.solve_report.objective, "loglik": fit.loglik}
            payoffs = fit.params[game._payoff_names].to_dict()
            rows[float(sigma)] = heights | {"LR": fit.tests["LR"].statistic} | payoffs
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("sigma")


def _stayers(staying: Equation, data: pd.DataFrame) -> Any:
    """Mark the rows of all the data in which the firm is seen to stay."""
    rows, _ = select_rows(data.reset_index(drop=True), staying.outcome.variables(data))
    marks = np.zeros(len(data), dtype=bool)
    marks[rows.index] = staying.response(rows.set_axis(data.index[rows.index]))[1] == 1
    return marks
