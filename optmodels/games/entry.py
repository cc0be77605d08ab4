"""The binary game of incomplete information, for two or more players."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from optmodels.equations.expressions import expit, log_expit, norm_cdf, norm_logcdf
from optmodels.equations.rows import Row
from optmodels.games.base import BayesianGame, Values
from optmodels.games.parts import Cell, Decision, require_simultaneous, split_rows
from optmodels.numerics.arguments import require_choice
from optmodels.numerics.errors import SpecificationError, suggestion
from optmodels.sample.formulas import Equation
from optmodels.sample.sample import as_frame, select_rows
from optmodels_solvers.arrays import Expression, Floats

_LINKS = {"logit": (expit, log_expit), "probit": (norm_cdf, norm_logcdf)}


class EntryGame(BayesianGame):
    """Players choose at the same time whether to enter each of many markets.

    A market's type t is public. A player's covariates and shock are private, so each believes that
    rival q enters with a probability ``b[q, t]`` that depends on the type alone. ::

        P_ip = F(x_ip'beta_p + rivals_p sum_{q != p} b[q, t])             p enters market i

        maximise    sum_i sum_p log P(choice_ip) + sum_i log(n w_i)       over payoffs, beliefs, w
        subject to  sum_i w_i = 1
                    sum_{i in t} w_i (b[p, t] - P_ip) = 0                 for each player and type

    So ``rivals`` is the effect of one more expected rival, and is negative under competition. The
    methods are ``"el"`` (the default) and ``"uniform"``, which holds each w at 1/n.

    Parameters
    ----------
    players : mapping of str to str
        Each player's formula, with a 0/1 outcome. Its parameters are named ``player.term``.
    data : pandas.DataFrame
        One row for each market.
    type : str, optional
        The column of the markets' public types. Without it, the formulas need ``0 +``.
    common : str or list of str, optional
        Terms with one coefficient for all players who have them, which is named by the term alone.
        ``"rivals"`` and ``"Intercept"`` may be among them.
    link : {"logit", "probit"}, default "logit"
        The distribution F of the shocks, which are independent across players.
    cluster : str, optional
        The column whose values mark independent groups of markets.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's log density and moments.

    Examples
    --------
    >>> import optmodels as om
    >>> markets = om.data.simulate("entry")
    >>> players = {"a": "a ~ demand + cost_a", "b": "b ~ demand + cost_b"}
    >>> om.EntryGame(players, markets, type="type").fit().tests["LR"].df
    4
    """

    _group_level = "type"

    def __init__(
        self,
        players: Mapping[str, str],
        data: Any,
        type: str | None = None,
        common: str | Iterable[str] | None = None,
        *,
        link: str = "logit",
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        if not isinstance(players, Mapping) or len({*map(str, players)}) < max(len(players), 2):
            raise SpecificationError(
                "An entry game takes {player: formula} for two or more players."
            )
        require_choice("link", link, _LINKS)
        data, self._link = as_frame(data), link
        equations = {str(player): Equation.parse(formula) for player, formula in players.items()}
        if len({equation.outcome for equation in equations.values()}) < len(equations):
            raise SpecificationError("Two players have the same outcome. Each needs its own.")
        require_simultaneous(equations.values(), data)
        shared = [common] if isinstance(common, str) else list(() if common is None else common)
        needed = [name for equation in equations.values() for name in equation.variables(data)]
        needed += [] if type is None else [type]
        frame, sample = select_rows(data, needed, cluster=cluster, sample_weights=sample_weights)
        self._decisions, columns = [], dict[str, Floats]()
        for player, equation in equations.items():
            decision, own = Decision.read(
                player, equation, frame, rate=player, strategic=["rivals"], common=shared
            )
            self._decisions.append(decision)
            columns |= own
        self._require_shared(shared)
        self._label_columns = {"type": type}
        self._cells, sample = split_rows(frame, sample, self._label_columns)
        self._sample = sample.with_columns(columns)
        self._declare()
        self._description = "; ".join([*players.values(), f"{link} shocks"])
        self._description += "" if type is None else f"; types by {type}"

    def _expected(self, cell: Cell, theta: Values) -> dict[str, list[Any]]:
        beliefs = {d.name: theta[cell.of(f"belief.{d.name}")] for d in self._decisions}
        return {p: [sum(belief for q, belief in beliefs.items() if q != p)] for p in beliefs}

    def _rates(self, payoff: Values, theta: Values) -> dict[str, Any]:
        return {player: _LINKS[self._link][0](value) for player, value in payoff.items()}

    def _choice_density(self, row: Row, payoff: Values, theta: Values) -> Expression:
        log_cdf = _LINKS[self._link][1]
        return sum(log_cdf((2 * row[player] - 1) * value) for player, value in payoff.items())

    def _require_shared(self, common: Iterable[str]) -> None:
        """Refuse a common term that fewer than two players have."""
        for term in common:
            if sum(term in (*d.strategic, *d.slopes) for d in self._decisions) < 2:
                terms = [x[len(d.name) + 1 :] for d in self._decisions for x in d.slopes.values()]
                choices = ["rivals", *(t for t in dict.fromkeys(terms) if terms.count(t) > 1)]
                raise SpecificationError(
                    f"common= names {term!r}, which is not a term of two or more players. "
                    + suggestion(term, choices)
                )
