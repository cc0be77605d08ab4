"""The games as users state them."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeVar, cast, overload

import numpy as np
import pandas as pd

from optmodels.api.model import Model
from optmodels.api.result import Result
from optmodels.base.errors import SpecificationError, gathering_warnings
from optmodels.base.types import Data
from optmodels.games.parts import Payoffs
from optmodels.games.private.equilibrium import Population, read_values_of, require_values
from optmodels.games.private.estimation import GameSpecification
from optmodels.games.private.investment import Firms
from optmodels.games.private.known_means import GivenMeans
from optmodels.games.private.result import GameResult, InvestmentResult
from optmodels.games.private.uniqueness import Uniqueness, examine
from optmodels.games.public.estimation import PublicSpecification
from optmodels.games.public.markets import Markets
from optmodels.games.public.result import PublicResult, equilibrium_table
from optmodels.games.reading import read_entrants, read_firms
from optmodels.sample.frames import as_frame

R = TypeVar("R", bound=Result)


class BayesianGame(Model[R]):
    """A game in which a decision's payoff is ``x'beta + effects * beliefs - shock``."""

    @property
    def _typed(self) -> GameSpecification:
        if not isinstance(self._specification, GameSpecification):
            raise SpecificationError(
                "This is for games with types. With information='public', `equilibrium` solves "
                "each market, and warns of those that have several equilibria."
            )
        return self._specification

    def _population(self, payoffs: Payoffs) -> Population:
        return Population(self._typed.game, payoffs)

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
        return Model(self._typed.unconstrained, Result).fit(**options)

    def equilibrium(self, payoffs: Payoffs) -> pd.DataFrame:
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
            With public information each market is a cell.
        """
        public = self._specification
        if isinstance(public, PublicSpecification):
            values = read_values_of(public.parameters, payoffs)
            require_values(public.parameters, values)
            return equilibrium_table(public.markets, public.read_values(values, "payoffs"))
        return self._population(payoffs).equilibrium()

    def equilibria(self, payoffs: Payoffs, *, starts: int = 30, seed: int = 0) -> pd.DataFrame:
        """Search for several equilibria from random beliefs. The search may miss some.

        By the index theorem, the signs of the Jacobian's determinants at all equilibria sum to one.
        The search goes on beyond `starts` until they do, and otherwise warns. It can still miss a
        pair of opposite signs.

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

    def uniqueness(self, payoffs: Payoffs, *, points: int = 200) -> Uniqueness:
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


class Game(BayesianGame[InvestmentResult]):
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

    A fit starts from the unconstrained estimate: the beliefs that it implies, and the payoffs that
    come closest to its intercepts. Sigma is estimated after a fit at 0. A type needs more rows than
    equilibrium conditions, and a choice cannot be a covariate, since choices are simultaneous. A
    covariate that predicts a choice perfectly raises ``SeparationError``; if it does so only in the
    unconstrained model, there is no LR test. Known means that no weights can give raise
    ``InfeasibleError``.

    Departures from Aradillas-Lopez (2003): the constraint of its problem (9) lacks ``p_i``, the
    indicators of size in its ``log f`` are swapped, its ``R(sigma)`` needs ``log p_i``, and its
    information matrix is the variance of the score. Its ``psi_5`` and ``psi_6`` are combinations of
    the other moments, which makes their covariance singular; here the overall rates are identities.
    With two types in one market the multipliers and ``R(sigma)`` are zero, so its grid search on R
    cannot choose sigma, which is estimated in the likelihood. Its Table 2 should give 0.5803 for
    the share of large firms in 1998, as Table 1 implies.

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

    def __init__(
        self,
        data: Data,
        stay: str,
        invest: str,
        type: str,
        sigma: float | None = None,
        market: str | None = None,
        known_means: GivenMeans | None = None,
        *,
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        firms = read_firms(
            as_frame(data), stay, invest, type, market, known_means, cluster, sample_weights
        )
        description = f"{stay}; {invest}; types by {type}"
        description += "" if market is None else f"; {len(firms.groups)} markets by {market}"
        game = GameSpecification.of(firms.with_sigma(sigma), self.__class__.__name__, description)
        super().__init__(game, InvestmentResult)

    @gathering_warnings()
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
        own, rows = self._typed, {}
        for sigma in np.linspace(-1, 1, 11).round(1) if grid is None else grid:
            game = cast(Firms, own.game).with_sigma(sigma)
            held = GameSpecification.of(game, own.name, own.description)
            fit = Model(held, InvestmentResult).fit(**options)
            heights = {"objective": fit.solve_report.objective, "loglik": fit.loglik}
            payoffs = fit.params[game.payoff_names].to_dict()
            rows[float(sigma)] = heights | {"LR": fit.tests["LR"].statistic} | payoffs
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("sigma")


class EntryGame(BayesianGame[R]):
    """Players choose at the same time whether to enter each of many markets.

    ``rivals`` is the effect of one more expected rival, and is negative under competition.

    With ``information="private"`` only a market's type t is public. So each player believes that
    rival q enters with a probability ``b[q, t]`` that depends on the type alone. ::

        P_ip = F(x_ip'beta_p + rivals_p sum_{q != p} b[q, t])             p enters market i

        maximise    sum_i sum_p log P(choice_ip) + sum_i log(n w_i)       over payoffs, beliefs, w
        subject to  sum_i w_i = 1
                    sum_{i in t} w_i (b[p, t] - P_ip) = 0                 for each player and type

    The methods are ``"el"`` (the default) and ``"uniform"``, which holds each w at 1/n.

    With ``information="public"`` the players see all covariates, and only the shocks are private.
    Each market then has an equilibrium of its own, in the expected payoffs v. ::

        maximise    sum_i sum_p log F(v_ip if p entered, else -v_ip)      over payoffs and v
        subject to  v_ip = x_ip'beta_p + rivals_p sum_{q != p} F(v_iq)    for each market and player

    That is ``"ml"``, the default. ``"twostep"`` takes the rivals' chances from a fit on all
    monomials of the covariates up to ``degree=2``, and ``"npl"`` repeats its second step until they
    are an equilibrium. Each player needs a covariate that is excluded from its rivals' payoffs.

    With types, the refusals are those of `Game`, except that a type may have few rows if the
    covariates are constant within every type.

    With public information the fit bounds each market's expected number of entrants, which finds
    every equilibrium but those within about 0.01 of another. It starts from the estimate without
    rivals. Where that leads to an optimum with unique equilibria, ``start=`` and ``starts=`` never
    replace it by one without. A counterfactual's errors come from each market's influence, also
    under ``cov="hessian"``; with types they are of the fit's own kind of covariance.

    Parameters
    ----------
    players : mapping of str to str
        Each player's formula, with a 0/1 outcome. Its parameters are named ``player.term``.
    data : pandas.DataFrame
        One row for each market.
    type : str, optional
        The column of the markets' public types. Private information needs it to tell ``rivals``
        from an intercept.
    common : str or list of str, optional
        Terms with one coefficient for all players who have them, which is named by the term alone.
        ``"rivals"`` and ``"Intercept"`` may be among them.
    information : {"private", "public"}, default "private"
        Whether the players see each other's covariates. If so, a fit is a `PublicResult`.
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
    >>> markets = om.data.simulate("entry", 500, information="public")
    >>> om.EntryGame(players, markets, information="public").fit().predict().shape
    (500, 2)
    """

    @overload
    def __init__(
        self: "EntryGame[GameResult]",
        players: Mapping[str, str],
        data: Data,
        type: str | None = None,
        common: str | Iterable[str] | None = None,
        *,
        information: Literal["private"] = "private",
        link: str = "logit",
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None: ...

    @overload
    def __init__(
        self: "EntryGame[PublicResult]",
        players: Mapping[str, str],
        data: Data,
        type: str | None = None,
        common: str | Iterable[str] | None = None,
        *,
        information: Literal["public"],
        link: str = "logit",
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None: ...

    @overload
    def __init__(
        self: "EntryGame[GameResult | PublicResult]",
        players: Mapping[str, str],
        data: Data,
        type: str | None = None,
        common: str | Iterable[str] | None = None,
        *,
        information: str,
        link: str = "logit",
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None: ...

    def __init__(
        self: "EntryGame[Any]",
        players: Mapping[str, str],
        data: Data,
        type: str | None = None,
        common: str | Iterable[str] | None = None,
        *,
        information: str = "private",
        link: str = "logit",
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        entrants = read_entrants(
            players, data, type, common, link, information, cluster, sample_weights
        )
        description = "; ".join([*players.values(), f"{link} shocks"])
        description += "" if type is None else f"; types by {type}"
        name = self.__class__.__name__
        if isinstance(entrants, Markets):
            public = PublicSpecification.of(entrants, name, f"{description}; public information")
            super().__init__(public, PublicResult)
        else:
            super().__init__(GameSpecification.of(entrants, name, description), GameResult)
