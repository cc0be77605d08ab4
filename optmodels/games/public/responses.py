"""The search for each market's equilibria at given payoffs, in all markets at once."""

from dataclasses import dataclass, replace

import numpy as np

from optmodels.equations.links import Link
from optmodels.games.equilibrium import SAME_BELIEFS
from optmodels.numerics.errors import ConvergenceError
from optmodels_solvers.arrays import Flags, Floats

_SOLVED = 1e-12  # the largest gap in a payoff, against the size of its terms
_STEPS, _HALVINGS = 30, 8
_TURNS, _MANY_TURNS = 10, 3000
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

    def among(self, markets: Flags) -> "Responses":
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

    def in_turn(self, start: Floats | float, turns: int = _TURNS) -> Floats:
        """Let the players respond one after another, which leads towards a stable equilibrium."""
        beliefs = np.zeros_like(self.own) + start
        for _ in range(turns):
            for p, effect in enumerate(self.effects):
                rivals = beliefs.sum(axis=1) - beliefs[:, p]
                beliefs[:, p] = self.link.cdf(self.own[:, p] + effect * rivals)
        return beliefs

    def equilibria(self, near: Floats | None = None) -> tuple[Floats, Flags]:
        """Return each market's equilibrium, and mark the markets found to have several.

        Of several, it is the nearest to `near`; by default, to where responses lead from one half.
        """
        near = self.in_turn(0.5) if near is None else near
        found = [self.follow(near)]
        if not self.surely_unique or np.isnan(found[0]).any():
            alone = np.eye(len(self.effects))
            corners = np.unique([0 * alone[0], *alone, *(1 - alone), 1 + 0 * alone[0]], axis=0)
            found += [self.follow(self.in_turn(corner)) for corner in corners]
        candidates = np.array(found)
        distances = np.nan_to_num(np.linalg.norm(candidates - near, axis=2), nan=np.inf)
        nearest = candidates[distances.argmin(axis=0), np.arange(len(near))]
        if (slow := np.isnan(nearest[:, 0])).any():  # responses crawl past a near equilibrium
            nearest[slow] = self.among(slow).follow(self.among(slow).in_turn(0.5, _MANY_TURNS))
        if lost := int(np.isnan(nearest[:, 0]).sum()):
            raise ConvergenceError(
                f"No equilibrium was found in {lost} markets, though one exists. The effects of "
                f"rivals, of up to {np.abs(self.effects).max():.3g}, are too strong to follow."
            )
        several = (np.abs(candidates - nearest) > SAME_BELIEFS).any(axis=(0, 2))
        if not self.surely_unique:  # the indices sum to one, so a negative one is not alone
            several |= np.linalg.det(self.jacobians(self.payoffs(nearest))) < 0
        return nearest, several
