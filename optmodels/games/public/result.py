"""The estimate of the public game: each market's equilibrium, and counterfactuals."""

from functools import cached_property

import numpy as np
import pandas as pd

from optmodels.api.result import Result
from optmodels.base.errors import IdentificationWarning, warn
from optmodels.base.types import Data
from optmodels.engine.means import mean_errors
from optmodels.games.parts import Payoffs, changed_covariates, fitted_rows
from optmodels.games.private.equilibrium import read_values_of
from optmodels.games.public.estimation import PublicSpecification, fitted_beliefs
from optmodels.games.public.identification import several_equilibria
from optmodels.games.public.markets import Markets
from optmodels.sample.frames import as_frame
from optmodels_solvers.arrays import Floats


def equilibrium_table(
    markets: Markets, theta: Floats, data: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Return the equilibrium of each market, with a warning if there is a choice."""
    responses = markets.responses(theta, data)
    index = markets.sample.index if data is None else data.index
    beliefs, usable = np.full_like(responses.own, np.nan), np.isfinite(responses.own.sum(axis=1))
    beliefs[usable], several = responses.among(usable).equilibria()
    if several.any():
        warn(
            f"{several_equilibria(index[usable], several)}. This is the one that best responses "
            "lead to from beliefs of one half, with the players taking turns.",
            IdentificationWarning,
        )
    return pd.DataFrame(beliefs, index, markets.players)


class PublicResult(Result):
    """The estimate of an entry game with public information. Its `params` are the payoffs."""

    @property
    def _markets(self) -> Markets:
        return self._fit.specified(PublicSpecification).markets

    @cached_property
    def _beliefs(self) -> Floats:
        return self._markets.responses(self._fit.theta).equilibria(fitted_beliefs(self._fit))[0]

    def predict(self, data: Data | None = None) -> pd.DataFrame:
        """Return each player's chance of entering each market, in equilibrium at the estimate.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            By default the markets used. It needs no outcomes.

        Returns
        -------
        pandas.DataFrame
            With the data's index, and a column for each player. A market that lacks a regressor
            has NaN. So has one in a category that the sample lacked, with a warning.
        """
        markets = self._markets
        if data is None:
            return pd.DataFrame(self._beliefs.copy(), markets.sample.index, markets.players)
        return equilibrium_table(markets, self._fit.theta, as_frame(data))

    def counterfactual(
        self, data: Data | None = None, *, payoffs: Payoffs | None = None
    ) -> pd.DataFrame:
        """Solve each market's equilibrium again after a change in covariates or payoffs.

        If a market then has several, there is a warning, and the nearest to its old one is taken.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            The fit's markets with other covariates, such as ``data.assign(cost=data.cost + 1)``.
        payoffs : mapping, optional
            New values for some parameters, which count as known.

        Returns
        -------
        pandas.DataFrame
            By player, its mean chance of entry: the ``baseline``, the ``counterfactual``, their
            ``change``, the ``direct`` part of that, with rivals held at the baseline, and the
            ``std_error`` of the change, which allows for the sampling of markets too.
        """
        markets = changed = self._markets
        if data is not None:
            rows = fitted_rows(as_frame(data), markets.decisions, markets.sample)
            changed = markets.with_columns(changed_covariates(markets.decisions, rows))
        given = {} if payoffs is None else read_values_of(markets.parameters, payoffs)
        theta = np.array(list((self._estimates.values | given).values()))
        responses, old = changed.responses(theta), self._beliefs
        new, several = responses.equilibria(old)
        if several.any():
            warn(
                f"In the counterfactual, {several_equilibria(markets.sample.index, several)}. This "
                "is the nearest to the baseline in each, but players may move to another.",
                IdentificationWarning,
            )
        shares = markets.sample.row_weights / markets.sample.row_weights.sum()
        # A payoff that is set moves no more with its estimate.
        slopes = changed.belief_slopes(theta, new) * (theta == self._fit.theta)
        slopes -= markets.belief_slopes(self._fit.theta, old)
        of_means = np.tensordot(shares, slopes, 1)
        errors = mean_errors(self._fit, new - old, shares[:, None], of_means, follow="influence")
        table = {
            "baseline": shares @ old,
            "counterfactual": shares @ new,
            "change": shares @ (new - old),
            "direct": shares @ (responses.to(old) - old),
            "std_error": errors,
        }
        return pd.DataFrame(table, pd.Index(markets.players, name="belief"))
