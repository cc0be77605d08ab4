"""An entry game, played in many markets at the equilibrium of each type or of each market."""

from collections.abc import Callable
from string import ascii_lowercase

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from optmodels_data.simulators._equilibrium import MASSES, NODES, fixed_point, require_whole
from optmodels_solvers.arrays import Floats
from optmodels_solvers.errors import SpecificationError

_LINKS = {"logit": expit, "probit": ndtr}
_DEMAND, _COST = 0.8, -0.7
_SETTLED = 1e-11


def _in_turn(cdf: Callable[[Floats], Floats], own: Floats, rivals: float) -> Floats:
    """Return each market's equilibrium. Responses in turn reach one, as in any potential game."""
    chances, moving = np.full(own.shape, 0.5), np.arange(len(own))
    while len(moving):
        now = chances[moving]
        for p in range(own.shape[1]):
            now[:, p] = cdf(own[moving, p] + rivals * (now.sum(axis=1) - now[:, p]))
        change, chances[moving] = np.abs(now - chances[moving]).max(axis=1), now
        moving = moving[change > _SETTLED]
    return chances


def simulate(
    rng: np.random.Generator,
    n: int = 2000,
    *,
    players: int = 2,
    types: int = 4,
    rivals: float = -1.5,
    link: str = "logit",
    information: str = "private",
) -> pd.DataFrame:
    """Draw markets in which players ``a``, ``b``, ... enter or not.

    A player's payoff is ``intercept + 0.8 demand - 0.7 cost + rivals E[number of rivals] - shock``.
    The covariates ``demand`` and ``cost_a``, ... are independent and normal within a market type,
    and their means differ across types. With private information players know only a market's type,
    and beliefs solve the population's equilibrium. With public information they see all covariates,
    and each market has its own equilibrium.

    ``attrs["players"]`` holds the formulas.

    Parameters
    ----------
    n : int
        The number of markets.
    players, types : int
        Types are numbered from one, and all are equally likely.
    rivals : float
        The strategic effect of every player.
    link : {"logit", "probit"}
    information : {"private", "public"}
    """
    require_whole(2, len(ascii_lowercase), players=players)
    require_whole(1, types=types)
    if link not in _LINKS:
        raise SpecificationError(f"link must be 'logit' or 'probit', not {link!r}.")
    if information not in ("private", "public"):
        raise SpecificationError(f"information must be 'private' or 'public', not {information!r}.")
    names, cdf = ascii_lowercase[:players], _LINKS[link]
    intercepts = np.linspace(0.3, -0.1, players) - rivals * (players - 1) / 2
    demand = np.linspace(-1.2, 1.2, types) if types > 1 else np.zeros(1)
    costs = 0.6 * np.sin(2.4 * np.arange(types)[:, None] + 2.0 * np.arange(players))
    centres = _DEMAND * demand[:, None] + _COST * costs

    def public(beliefs: Floats) -> Floats:
        payoffs: Floats = intercepts + rivals * (beliefs.sum(axis=1, keepdims=True) - beliefs)
        return payoffs

    def response(beliefs: Floats) -> Floats:
        payoffs = (public(beliefs) + centres)[..., None] + np.hypot(_DEMAND, _COST) * NODES
        rates: Floats = cdf(payoffs) @ MASSES
        return rates

    kind = rng.integers(types, size=n)
    x, cost = demand[kind] + rng.standard_normal(n), costs[kind] + rng.standard_normal((n, players))
    own = _DEMAND * x[:, None] + _COST * cost
    if information == "public":
        beliefs: Floats = np.empty((0, players))
        chance = _in_turn(cdf, intercepts + own, rivals)
    else:
        beliefs = fixed_point(response, (types, players))
        chance = cdf(public(beliefs)[kind] + own)
    frame = pd.DataFrame((rng.random((n, players)) < chance).astype(int), columns=list(names))
    frame["type"], frame["demand"] = kind + 1, x
    frame[[f"cost_{name}" for name in names]] = cost

    truth: dict[str, float] = {}
    for at, name in enumerate(names):
        truth |= {f"{name}.rivals": float(rivals), f"{name}.Intercept": float(intercepts[at])}
        truth |= {f"{name}.demand": _DEMAND, f"{name}.cost_{name}": _COST}
        truth |= {f"belief.{name}[{t + 1}]": float(b) for t, b in enumerate(beliefs[:, at])}
    frame.attrs["truth"] = truth
    frame.attrs["players"] = {name: f"{name} ~ demand + cost_{name}" for name in names}
    return frame
