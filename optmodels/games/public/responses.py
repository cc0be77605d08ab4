"""The search for each market's equilibria at given payoffs, in all markets at once.

Newton's method from a few starts settles most markets. Starts can miss a pair of equilibria, so the
rest are searched by branch and bound on the expected number of entrants, which cannot.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from optmodels.base.errors import ConvergenceError
from optmodels.equations.links import Link
from optmodels.games.private.equilibrium import SAME_BELIEFS
from optmodels_solvers.arrays import Flags, Floats, Ints

_SOLVED = 1e-12  # the largest gap in a payoff, against the size of its terms
_STEPS, _HALVINGS = 30, 8
_TURNS = 10
_RIDGE = 1e-13  # keeps one market with a singular Jacobian from stopping the others

_PAYOFFS = np.linspace(-12, 12, 6001)  # chances differ by at most 0.002 between neighbours
_COARSE, _FINE = 0.25, 0.004  # the widths of S at which branches are told apart, and at the end
_MARKETS = 1024  # that are searched together, which bounds the memory
_FALLING = 1  # the middle one of three branches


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
        """Return the derivatives of each market's `_gaps` in v: (markets, players, players).

        The diagonal is one, and elsewhere ``J_pq = -effect_p F'(v_q)``.
        """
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
            unsolved = (np.abs(self._gaps(payoffs)) > limit).any(axis=1)
            if not unsolved.any():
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


class Branches:
    """One player's chance F(v) as a function of ``v + effect F(v)``, tabulated for each branch.

    That function of v rises throughout, or under fierce competition it rises, falls and rises.
    """

    def __init__(self, link: Link, effect: float) -> None:
        chances = np.r_[0.0, link.cdf(_PAYOFFS), 1.0]
        sides = np.r_[-np.inf, _PAYOFFS, np.inf] + effect * chances
        turns = np.flatnonzero(np.diff(np.diff(sides) > 0)) + 1
        pieces = map(slice, [0, *turns], [*(turns + 1), None])
        # The falling branch is stored backwards, so that every table is sorted.
        self._tables = [
            (sides[piece][::order], chances[piece][::order])
            for piece, order in zip(pieces, (1, -1, 1), strict=False)
        ]

    def ranges(self, one: Floats, other: Floats) -> Floats:
        """Bound the chance where ``v + effect F(v)`` lies between two values.

        The shape is (low and high, 3 branches, nodes), with NaN where a branch does not reach.
        """
        low, high = np.minimum(one, other), np.maximum(one, other)
        ranges = np.full((2, 3, len(low)), np.nan)
        for branch, (sides, chances) in enumerate(self._tables):
            outside = [sides.searchsorted(low) - 1, sides.searchsorted(high)]
            ends = chances.take(outside, mode="clip")
            if branch == _FALLING:
                ends = ends[::-1]
            ranges[:, branch] = np.where((high >= sides[0]) & (low <= sides[-1]), ends, np.nan)
        return ranges


def near_equilibria(link: Link, own: Floats, effects: Floats) -> tuple[Ints, Floats]:
    """Return a point near every equilibrium: its row of `own`, and beliefs (points, players).

    With S the expected number of entrants, a player's rivals number ``S - F(v)``. So an equilibrium
    is an S, and one of the `Branches` for each player p, at which::

        v_p + effect_p F(v_p) = own_p + effect_p S          for each p
        sum_p F(v_p) = S

    Over an interval of S the first line bounds each chance, and the interval is ruled out if the
    sums of those bounds miss it.
    """
    players = [Branches(link, effect) for effect in effects]
    parts = np.array_split(np.arange(len(own)), len(own) // _MARKETS + 1)
    searched = [_branch_and_bound(players, own, effects, part) for part in parts]
    markets, beliefs = zip(*searched, strict=True)
    return np.concatenate(markets), np.concatenate(beliefs)


def _branch_and_bound(
    players: list[Branches], own: Floats, effects: Floats, market: Ints
) -> tuple[Ints, Floats]:
    """Halve S coarsely, split by each player's branch in turn, and then halve S finely.

    A node is a `market`, S from `least` to ``least + width``, and the branches that are still
    `allowed`, of shape (players, 3, nodes).
    """
    count, width = len(players), float(len(players))
    least, allowed = np.zeros(len(market)), np.ones((count, 3, len(market)), dtype=bool)
    coarse, fine = (math.ceil(math.log2(count / each)) for each in (_COARSE, _FINE))
    for level in range(fine + count):
        player = level - coarse
        if 0 <= player < count:
            branch, parent = np.nonzero(allowed[player])
            least, allowed = least[parent], allowed[:, :, parent]
            allowed[player] = np.arange(3)[:, None] == branch
        else:
            width /= 2
            parent, least = np.tile(np.arange(len(least)), 2), np.r_[least, least + width]
            allowed = allowed[:, :, parent]
        market = market[parent]
        # The right sides at both ends of the interval: (2, players, nodes).
        sides = own[market].T + effects[:, None] * np.array([[least], [least + width]])
        low, high = np.stack([*map(Branches.ranges, players, *sides)], axis=1)
        allowed &= ~np.isnan(low)
        low = low.min(axis=1, where=allowed, initial=np.inf)
        high = high.max(axis=1, where=allowed, initial=0)
        kept: Flags = (low.sum(axis=0) <= least + width) & (high.sum(axis=0) >= least)
        market, least, allowed = market[kept], least[kept], allowed[:, :, kept]
    return market, (low + high).T[kept] / 2
