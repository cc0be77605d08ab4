"""The search for each market's equilibria at given payoffs, in all markets at once."""

from dataclasses import dataclass, replace

import numpy as np

from optmodels.base.errors import ConvergenceError
from optmodels.equations.links import Link
from optmodels.games.private.equilibrium import SAME_BELIEFS
from optmodels.games.public.totals import near_equilibria
from optmodels_solvers.arrays import Flags, Floats, Ints

_SOLVED = 1e-12  # the largest gap in a payoff, against the size of its terms
_STEPS, _HALVINGS = 30, 8
_TURNS = 10
_RIDGE = 1e-13  # keeps one market with a singular Jacobian from stopping the others


def rivals_of(beliefs: Floats) -> Floats:
    """Sum over the other players, who are on the second axis."""
    others: Floats = beliefs.sum(axis=1, keepdims=True) - beliefs
    return others


def density_of(link: Link, payoffs: Floats | float) -> Floats:
    """Return F'."""
    return np.asarray(np.exp(link.log_cdf(payoffs)) * link.slope(payoffs))


@dataclass(frozen=True)
class Responses:
    """Payoffs ``own + effects * expected rivals``. Arrays are of markets by players."""

    link: Link
    own: Floats
    effects: Floats

    def payoffs(self, beliefs: Floats) -> Floats:
        return self.own + self.effects * rivals_of(beliefs)

    def to(self, beliefs: Floats) -> Floats:
        """Return the chances of entry that some beliefs induce."""
        return np.asarray(self.link.cdf(self.payoffs(beliefs)))

    def jacobians(self, payoffs: Floats) -> Floats:
        """Return the derivatives of each market's `_gaps`."""
        own = np.eye(len(self.effects))
        return own - self.effects[:, None] * (1 - own) * density_of(self.link, payoffs)[:, None, :]

    def _gaps(self, payoffs: Floats) -> Floats:
        return payoffs - self.payoffs(self.link.cdf(payoffs))

    def among(self, markets: Flags | Ints) -> "Responses":
        return replace(self, own=self.own[markets])

    @property
    def surely_unique(self) -> bool:
        """Whether all the Jacobian's principal minors are positive, whatever the covariates."""
        reach = 1 if (self.effects <= 0).all() else len(self.effects) - 1
        return bool(np.abs(self.effects).max() * reach * density_of(self.link, 0.0) < 1)

    def follow(self, beliefs: Floats) -> Floats:
        """Return the equilibria that Newton's method reaches from some beliefs, or else NaN."""
        payoffs = self.payoffs(beliefs)
        limit = _SOLVED * (1 + np.abs(self.own) + np.abs(self.effects) * len(self.effects))
        for _ in range(_STEPS):
            if not (unsolved := (np.abs(self._gaps(payoffs)) > limit).any(axis=1)).any():
                break
            payoffs[unsolved] = self.among(unsolved).newton_step(payoffs[unsolved])
        return np.where(unsolved[:, None], np.nan, self.link.cdf(payoffs))

    def newton_step(self, payoffs: Floats) -> Floats:
        gaps, ridge = self._gaps(payoffs), _RIDGE * np.eye(len(self.effects))
        step = np.linalg.solve(self.jacobians(payoffs) + ridge, gaps[:, :, None])[:, :, 0]
        for _ in range(_HALVINGS):
            worse = (self._gaps(payoffs - step) ** 2).sum(axis=1) >= (gaps**2).sum(axis=1)
            if not worse.any():
                break
            step[worse] /= 2
        return payoffs - step

    def in_turn(self, start: Floats | float) -> Floats:
        """Let the players respond one after another, which leads towards a stable equilibrium."""
        beliefs = np.zeros_like(self.own) + start
        for _ in range(_TURNS):
            for p, effect in enumerate(self.effects):
                rivals = beliefs.sum(axis=1) - beliefs[:, p]
                beliefs[:, p] = self.link.cdf(self.own[:, p] + effect * rivals)
        return beliefs

    def equilibria(self, near: Floats | None = None) -> tuple[Floats, Flags]:
        """Return each market's equilibrium, and mark the markets found to have several.

        Of several, it is the nearest to `near`; by default, to where responses lead from one half.
        """
        near = self.in_turn(0.5) if near is None else near
        market, found = np.arange(len(near)), self.follow(near)
        if self.surely_unique and not np.isnan(found).any():
            return found, np.zeros(len(near), dtype=bool)
        # Corners settle most markets that have several, where listing them all can take long.
        alone = np.eye(len(self.effects))
        corners = np.unique([0 * alone[0], *alone, *(1 - alone), 1 + 0 * alone[0]], axis=0)
        found = np.vstack([found, *(self.follow(self.in_turn(corner)) for corner in corners)])
        market = np.tile(market, 1 + len(corners))
        rest = np.flatnonzero(~_nearest(market, found, near)[1])
        at, starts = near_equilibria(self.link, self.own[rest], self.effects)
        found = np.vstack([found, self.among(rest[at]).follow(starts)])
        nearest, several = _nearest(np.r_[market, rest[at]], found, near)
        if lost := int(np.isnan(nearest[:, 0]).sum()):
            raise ConvergenceError(
                f"No equilibrium was found in {lost} markets, though one exists. The effects of "
                f"rivals, of up to {np.abs(self.effects).max():.3g}, are too strong to follow."
            )
        # The indices sum to one, so a negative one is not alone, however close the others are.
        return nearest, several | (np.linalg.det(self.jacobians(self.payoffs(nearest))) < 0)


def _nearest(market: Ints, found: Floats, near: Floats) -> tuple[Floats, Flags]:
    """Return each market's nearest among the equilibria `found`, and whether others differ."""
    order = np.lexsort([np.linalg.norm(found - near[market], axis=1), market])  # NaN comes last
    nearest = found[order[market[order].searchsorted(np.arange(len(near)))]]
    differs = (np.abs(found - nearest[market]) > SAME_BELIEFS).any(axis=1)
    return nearest, np.bincount(market[differs], minlength=len(near)) > 0
