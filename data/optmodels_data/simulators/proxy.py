"""An unbalanced panel of firms, with the proxies for productivity that common data have."""

from typing import Any

import numpy as np
import pandas as pd

from optmodels_solvers.errors import SpecificationError

_BURN_IN = 15
_PERSISTENCE, _RD, _EXPORT, _SHOCK, _MARKUP = 0.7, 0.03, 0.04, 0.1, 1.25


def simulate(
    rng: np.random.Generator,
    n: int = 500,
    *,
    periods: int = 8,
    gross_output: bool = False,
    exit: bool = False,
    industries: int = 0,
) -> pd.DataFrame:
    """Draw n firms with a Cobb-Douglas technology. A third of them join after the first year.

    The columns are ``firm``, ``year``, the logs ``y, l, k, m, i, w``, ``log_share``, ``rd`` in
    levels, the dummy ``export`` and the true ``omega``. ``attrs["columns"]`` holds the arguments of
    `ACF`, `LevinsohnPetrin` and `Wooldridge`, or for gross output those of `GNR`.

    The years run from 2001. Productivity has a persistence of 0.7, and rises with R&D and
    exporting. Each firm has a persistent wage of its own.

    Parameters
    ----------
    gross_output : bool
        Make materials an input, bought competitively, and fix labour a year ahead. ``log_share``
        is then that of materials. Otherwise it is labour's, at a markup of 1.25.
    exit : bool
        Firms close when productivity falls below a floor, which is lower with more capital.
    industries : int
        Add the column ``industry`` with so many values, a level of output for each, and a shock for
        each year. Firms respond to their sum, the column ``effect``, as they do to productivity.
    """
    if not isinstance(industries, int | np.integer) or industries < 0:
        raise SpecificationError("industries must be a whole number, or 0 for no effects.")
    if not isinstance(periods, int | np.integer) or periods < 2:
        raise SpecificationError("periods must be a whole number, at least 2.")
    beta = {"l": 0.25, "k": 0.2, "m": 0.5} if gross_output else {"l": 0.6, "k": 0.3}
    k, omega, w = rng.normal(3, 0.5, n), np.zeros(n), rng.normal(0, 0.2, n)
    first = np.where(rng.random(n) < 1 / 3, rng.integers(1, periods, n), 1)
    alive = np.ones(n, dtype=bool)
    industry = np.arange(n) % max(industries, 1)
    years: list[dict[str, Any]] = []
    for t in range(1 - _BURN_IN, periods + 1):
        rd = (omega + rng.normal(0, 0.5, n) > 0) * np.exp(1 + omega + rng.normal(0, 0.8, n))
        export = 1.0 * (omega + rng.normal(0, 0.5, n) > 0.2)
        w, e = 0.8 * w + rng.normal(0, 0.12, n), rng.normal(0, _SHOCK, n)
        effect = 0.3 * np.cos(2 * industry) + 0.15 * np.sin(2 * t) if industries else 0.0
        known = omega + effect
        if gross_output:
            planned = years[-1]["omega"] if years else omega
            labor = 0.5 * k + planned + effect - 2 * w
            rest = beta["l"] * labor + beta["k"] * k + known
            m = (np.log(beta["m"]) + _SHOCK**2 / 2 + rest) / (1 - beta["m"])
            y = rest + beta["m"] * m + e
            share = m - y
        else:
            labor = (np.log(beta["l"] / _MARKUP) + beta["k"] * k + known - w) / (1 - beta["l"])
            m = 0.7 * k + 2 * known
            y = beta["l"] * labor + beta["k"] * k + known + e
            share = w + labor - y
        i = 0.8 * k + 1.2 * known - 1.3
        year: dict[str, Any] = {"firm": np.arange(1, n + 1), "year": 2000 + t, "y": y, "l": labor}
        year |= {"k": k, "m": m, "i": i, "w": w, "log_share": share, "rd": rd, "export": export}
        year |= {"industry": industry + 1, "effect": effect} if industries else {}
        years.append(year | {"omega": omega, "seen": alive & (t >= first)})
        # The floor depends on planned capital, since Olley and Pakes's probit must foresee it.
        built = np.log(0.85 * np.exp(k) + np.exp(i))
        k = built + rng.normal(0, 0.15, n)
        research = _RD * np.log(np.where(rd > 0, rd, 1.0))
        omega = _PERSISTENCE * omega + research + _EXPORT * export + rng.normal(0, 0.18, n)
        if exit:
            alive = alive & ((t < first) | (omega > -0.25 - 0.25 * (built - 3.5)))

    frame = pd.concat(map(pd.DataFrame, years[_BURN_IN:]), ignore_index=True)
    frame = frame[frame.pop("seen")].sort_values(["firm", "year"], ignore_index=True)
    law = {"export": _EXPORT, "persistence": _PERSISTENCE, "rd_elasticity": _RD}
    frame.attrs["truth"] = beta | {f"elasticity({x})": b for x, b in beta.items()} | law
    columns: dict[str, object] = {"firm": "firm", "time": "year", "output": "y"}
    if gross_output:
        columns |= {"fixed": ["l", "k"], "flexible": "m", "share": "log_share"}
    else:
        columns |= {"free": ["l"], "state": ["k"], "proxy": "m"}
    if industries:
        columns["effects"] = ["year", "industry"]
    frame.attrs["columns"] = columns | {"rd": "rd", "controls": ["export"]}
    return frame
