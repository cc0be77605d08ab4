"""An unbalanced panel of firms whose productivity responds to R&D."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from optmodels_solvers.arrays import Flags, Floats, Numbers
from optmodels_solvers.errors import SpecificationError

_BURN_IN = 15
_TREND = 0.01
_DEMAND = {"q_p": 0.6, "q_z": 0.5, "q_pz": 0.0, "q_zz": -0.1}
_EXOGENOUS = {"g_h": 0.7, "g_hh": 0.0, "g_hhh": -0.1}
_NONPERFORMERS = {"g0_h": 0.75, "g0_hh": 0.0, "g0_hhh": -0.1}
_PERFORMERS = {"performer": -0.02, "g1_h": 0.5, "g1_r": 0.025, "g1_hh": -0.1, "g1_hr": 0.04}
_ZEROS = {
    "q": ["q_pp", "q_ppp", "q_ppz", "q_pzz", "q_zzz"],
    "g1": ["g1_rr", "g1_hhh", "g1_hhr", "g1_hrr", "g1_rrr"],
}


def simulate(
    rng: np.random.Generator,
    n: int = 300,
    *,
    periods: int = 10,
    competition: str = "imperfect",
    value_added: bool = False,
    controlled: bool = True,
    proxy: str = "labor",
) -> pd.DataFrame:
    """Draw n firms that maximise profit, each seen in 2 to `periods` consecutive years.

    The columns are ``firm``, ``year``, the logs ``y, l, k, m, w, pm, p``, the demand shifter ``z``,
    ``rd`` and ``investment`` in levels, and the true ``omega``. ``attrs["columns"]`` holds the
    arguments of `Production`.

    The years run from 1990. Under imperfect competition each firm sets the price at which marginal
    revenue meets marginal cost.

    Parameters
    ----------
    competition : {"imperfect", "perfect"}
    value_added : bool
        Leave materials out of the technology.
    controlled : bool
        Whether R&D moves productivity. If not, firms still spend on it, to no effect.
    proxy : {"labor", "materials"}
        The input that meets its first-order condition exactly. The other is delivered with a
        small unforeseen error, without which its lag would repeat the other instruments.
    """
    if competition not in ("imperfect", "perfect"):
        raise SpecificationError("competition must be 'imperfect' or 'perfect'.")
    if proxy != "labor" and (proxy != "materials" or value_added):
        raise SpecificationError("proxy must be 'labor' or, for gross output, 'materials'.")
    if not isinstance(periods, int | np.integer) or periods < 2:
        raise SpecificationError("periods must be a whole number, at least 2.")
    imperfect = competition == "imperfect"
    beta = {"labor": 0.6, "capital": 0.3} if value_added else {"labor": 0.2, "capital": 0.15}
    beta |= {} if value_added else {"materials": 0.6}
    variable = {name: value for name, value in beta.items() if name != "capital"}
    curvature = 1 - sum(variable.values())
    # With this constant the inverse demand has none, so the true g is the one estimated.
    constant = -curvature * np.log(beta[proxy]) - sum(b * np.log(b) for b in variable.values())

    def moved(state: Floats, persistence: float, deviation: float) -> Any:
        return persistence * state + deviation * np.sqrt(1 - persistence**2) * rng.normal(size=n)

    size, keenness = rng.normal(4, 1, n), rng.normal(size=n)
    k = size.copy()
    omega, w, pm, z, taste, zeal = np.zeros((6, n))
    p: Floats = np.zeros(n)
    years = []
    for t in range(1 - _BURN_IN, periods + 1):
        w, pm, z = moved(w, 0.85, 0.25), moved(pm, 0.6, 0.2), moved(z, 0.7, 0.5)
        taste, zeal = moved(taste, 0.9, 0.4), moved(zeal, 0.7, 1.0)
        prices = {"labor": w - 0.7 * imperfect, "materials": pm - 0.7 * imperfect}
        capacity = constant + _TREND * t + beta["capital"] * k + omega
        # Planned output is (base + (1 - curvature) * log marginal revenue) / curvature.
        base = capacity + sum(b * (np.log(b) - prices[x]) for x, b in variable.items())
        if imperfect:
            market = 0.75 * size + 1.9 + 0.5 * z + taste
            p, revenue = _monopoly_price(base, curvature, market, z)
        else:
            p = revenue = moved(p, 0.5, 0.05)
        planned = (base + (1 - curvature) * revenue) / curvature
        used = {
            x: np.log(b) + revenue + planned - prices[x] + (x != proxy) * rng.normal(0, 0.05, n)
            for x, b in variable.items()
        }
        y = capacity + sum(b * used[x] for x, b in variable.items()) + rng.normal(0, 0.08, n)
        performs = keenness + 0.6 * zeal + 0.4 * (size - 4) + omega > 0
        r = 2.2 + 0.6 * (size - 4) + omega + 0.4 * zeal + rng.normal(0, 0.6, n)
        rate = np.maximum(0.1 + 0.15 * (size - k) + 0.2 * omega + rng.normal(0, 0.15, n), 0)
        year: dict[str, ArrayLike] = {"firm": np.arange(1, n + 1), "year": 1989 + t, "y": y}
        year |= {"l": used["labor"], "k": k, "w": prices["labor"], "p": p, "z": z}
        year |= {} if value_added else {"m": used["materials"], "pm": prices["materials"]}
        year |= {"rd": performs * np.exp(r), "investment": rate * np.exp(k), "omega": omega}
        years.append(year)
        k = k + np.log(0.9 + rate)
        active = performs & controlled
        expected = _expected(omega, r, active) if controlled else _polynomial(_EXOGENOUS, omega, r)
        omega = expected + np.where(active, 0.13, 0.1) * rng.normal(size=n)

    frame = pd.concat(map(pd.DataFrame, years[_BURN_IN:]), ignore_index=True)
    spell = rng.integers(2, periods + 1, n)
    first = 1990 + np.clip(rng.integers(-2, periods - spell + 3), 0, periods - spell)
    age = frame["year"] - first[frame["firm"] - 1]
    frame = frame[(age >= 0) & (age < spell[frame["firm"] - 1])]
    frame = frame.sort_values(["firm", "year"], ignore_index=True)
    law = _PERFORMERS | _NONPERFORMERS | dict.fromkeys(_ZEROS["g1"], 0.0)
    demand = _DEMAND | dict.fromkeys(_ZEROS["q"], 0.0) if imperfect else {}
    frame.attrs["truth"] = {**beta, "trend": _TREND, **demand, "Intercept": float(constant)}
    frame.attrs["truth"] |= law if controlled else _EXOGENOUS
    columns = {"firm": "firm", "time": "year", "output": "y", "labor": "l", "capital": "k"}
    columns |= {"wage": "w", "price": "p", "proxy": proxy}
    columns |= {} if value_added else {"materials": "m", "materials_price": "pm"}
    columns |= {"demand_shifter": "z"} if imperfect else {}
    frame.attrs["columns"] = columns | ({"rd": "rd"} if controlled else {})
    return frame


def _polynomial(coefficients: dict[str, float], h: Floats, r: Floats) -> Numbers:
    powers = {name: name.partition("_")[2] for name in coefficients}
    return sum(
        value * h ** powers[name].count("h") * r ** powers[name].count("r")
        for name, value in coefficients.items()
    )


def _expected(omega: Floats, r: Floats, performs: Flags) -> Any:
    with_rd, without = _polynomial(_PERFORMERS, omega, r), _polynomial(_NONPERFORMERS, omega, r)
    return np.where(performs, with_rd, without)


def _monopoly_price(
    base: Floats, curvature: float, market: Floats, z: Floats
) -> tuple[Floats, Floats]:
    """Return the log price at which planned output meets demand, and log marginal revenue.

    Log demand is `market` less the integral of the elasticity ``1 + exp(q)`` from 0 to p.
    """
    slope, level = _DEMAND["q_p"] + _DEMAND["q_pz"] * z, _DEMAND["q_z"] * z + _DEMAND["q_zz"] * z**2
    p, step = np.zeros(len(z)), 4.0
    for _ in range(55):
        revenue = p + special.log_expit(level + slope * p)
        demand = market - p - np.exp(level) * np.expm1(slope * p) / slope
        p = p + step * np.sign(demand - (base + (1 - curvature) * revenue) / curvature)
        step /= 2
    return p, revenue
