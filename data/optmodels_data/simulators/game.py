"""The R&D and exit game, played at the equilibrium of its population."""

import numpy as np
import pandas as pd
from scipy.special import expit

from optmodels_data.simulators._equilibrium import MASSES, NODES, fixed_point, require_whole
from optmodels_solvers.arrays import Floats
from optmodels_solvers.errors import SpecificationError

_EFFECTS = {
    "invest.type_rate": 1.5,
    "invest.overall_rate": -2.5,
    "stay.type_exit_rate": -1.0,
    "stay.overall_exit_rate": 2.0,
}
_COVARIATES = ["size", "eps", "q", "debt"]
_INVEST = np.array([0.4, 0.6, 0.5, 0.0])
_STAY = np.array([0.3, 0.4, 0.0, -1.2])
_DEVIATIONS = np.array([0.5, 1.0, 1.0, 1.0])


def simulate(
    rng: np.random.Generator, n: int = 2139, *, types: int = 2, markets: int = 1, sigma: float = 0.5
) -> pd.DataFrame:
    """Draw firms that ``stay`` or not and, if they do, ``invest`` or not.

    The covariates ``size``, ``eps``, ``q`` and ``debt`` are independent and normal within a type
    and a market, and their means differ across both. Beliefs solve the population's equilibrium.

    ``invest`` is missing after exit. ``attrs["model"]`` holds the arguments of `Game`, and
    ``attrs["means"]`` the population's means.

    Parameters
    ----------
    n : int
        The number of firms in all markets together.
    types, markets : int
        Each is numbered from one, and all are equally likely.
    sigma : float
        The parameter of the Ali-Mikhail-Haq copula that joins the two logistic shocks.
    """
    require_whole(2, types=types)
    require_whole(1, markets=markets)
    if not -1 <= sigma <= 1:
        raise SpecificationError(f"sigma must lie between -1 and 1, not {sigma!r}.")
    rank = np.linspace(-1, 1, types)[None, :, None]
    cycle = np.sin(2.4 * np.arange(markets))[:, None, None]
    means = [2.0, 0.5, 0.0, 0.8] + rank * [1.0, 0.4, 0.3, -0.4] + cycle * [0.0, 0.6, 0.3, 0.4]
    a1, a2, g1, g2 = _EFFECTS.values()

    def strategic(beliefs: Floats) -> tuple[Floats, Floats]:
        overall = beliefs.mean(axis=2, keepdims=True)
        return a1 * beliefs[0] + a2 * overall[0], g1 * beliefs[1] + g2 * overall[1]

    def rates(invest: Floats, stay: Floats) -> tuple[Floats, Floats]:
        return expit(invest) / (1 - sigma * expit(-stay) * expit(-invest)), expit(-stay)

    loadings = np.array([_INVEST, _STAY]) * _DEVIATIONS
    grid = np.array(np.meshgrid(NODES, NODES)).reshape(2, -1)
    noise, masses = np.linalg.cholesky(loadings @ loadings.T) @ grid, np.kron(MASSES, MASSES)

    def response(beliefs: Floats) -> Floats:
        invest, stay = strategic(beliefs)
        invest, stay = invest + means @ _INVEST, stay + means @ _STAY
        at_nodes = rates(invest[..., None] + noise[0], stay[..., None] + noise[1])
        return np.asarray(np.array(at_nodes) @ masses)

    beliefs = fixed_point(response, (2, markets, types))
    cell = rng.integers(markets, size=n), rng.integers(types, size=n)
    x = means[cell] + _DEVIATIONS * rng.standard_normal((n, len(_COVARIATES)))
    invest, stay = strategic(beliefs)
    investing, leaving = rates(invest[cell] + x @ _INVEST, stay[cell] + x @ _STAY)
    stays, invests = rng.random(n) > leaving, rng.random(n) < investing
    frame = pd.DataFrame({"market": cell[0] + 1, "type": cell[1] + 1})
    frame["stay"], frame["invest"] = stays.astype(int), np.where(stays, invests, np.nan)
    frame[_COVARIATES] = x

    truth = {**_EFFECTS, "sigma": float(sigma)}
    for payoff, slopes in (("invest", _INVEST), ("stay", _STAY)):
        truth |= {f"{payoff}.{k}": float(b) for k, b in zip(_COVARIATES, slopes, strict=True) if b}
    for market, kind in np.ndindex(markets, types):
        label = f"{market + 1}, {kind + 1}" if markets > 1 else f"{kind + 1}"
        truth[f"belief.invest[{label}]"] = float(beliefs[0, market, kind])
        truth[f"belief.exit[{label}]"] = float(beliefs[1, market, kind])
        truth |= {f"share[{label}]": 1 / types} if kind else {}
    frame.attrs["truth"] = truth
    frame.attrs["means"] = dict(zip(_COVARIATES, means.mean(axis=(0, 1)).tolist(), strict=True))
    frame.attrs["model"] = {
        "stay": "stay ~ 0 + size + eps + debt",
        "invest": "invest ~ 0 + size + eps + q",
        "type": "type",
        "market": "market" if markets > 1 else None,
    }
    return frame
