"""An innovation survey: product and process innovation, and sales of new products."""

import numpy as np
import pandas as pd

from optmodels_solvers.errors import SpecificationError

_INNOVATIONS = {
    "product": {"research": 0.6, "Intercept": -0.8, "l": 0.2, "customers": 0.6},
    "process": {"research": 0.35, "Intercept": -0.4, "l": 0.35, "investment": 0.7},
    "new_sales": {"research": 7.0, "Intercept": -5.0, "l": -1.0, "customers": 6.0},
}
_FACTORS = {"Intercept": 4.0, "l": 0.05, "c": 0.3}
# By version: the column of productivity, and the effects of innovation on it.
_VERSIONS = {
    "latent": ("q", {"product": 0.25, "process": 0.15}),
    "observed": ("q_observed", {"product": 0.5, "process": 0.3}),
    "censored": ("q_sales", {"new_sales": 0.02}),
}


def simulate(
    rng: np.random.Generator, n: int = 2500, *, version: str = "latent", strength: float = 1.0
) -> pd.DataFrame:
    """Draw firms, with a measure of productivity for each version of the CDM model.

    ``product`` and ``process`` are 0 or 1, and ``new_sales`` is often zero. The three versions'
    productivity is in ``q``, ``q_observed`` and ``q_sales``.

    Parameters
    ----------
    version : {"latent", "observed", "censored"}
        What ``attrs["truth"]`` and ``attrs["model"]`` describe: productivity that depends on two
        latent innovations; on whether the firm made them, as ``"sequential"`` has it; or on latent
        sales of new products, which are seen only if positive.
    strength : float
        Multiplies the effects on research of ``s``, ``d`` and ``funded``, which identify its own.
    """
    if version not in _VERSIONS:
        raise SpecificationError(f"version= must be one of {list(_VERSIONS)}, not {version!r}.")
    names = ["l", "s", "d", "age", "customers", "investment", "c"]
    x = dict(zip(names, rng.standard_normal((len(names), n)), strict=True))
    x["funded"], e = 1.0 * (rng.random(n) < 0.3), rng.standard_normal((6, n))
    drivers = strength * (0.5 * x["s"] + 0.4 * x["d"] + 0.7 * x["funded"])
    mean = 1.1 - 0.25 * x["l"] + drivers
    performs = 0.5 * x["l"] + 0.3 * x["s"] + 0.55 * x["age"] + 0.4 * e[0] + np.sqrt(0.84) * e[1] > 0

    # The errors of the reduced forms lean on that of research. Those of the probits have size one.
    errors = {
        "product": 0.28 * e[0] + 0.96 * e[2],
        "process": 0.6 * e[2] + 0.8 * e[3],
        "new_sales": 3 * e[0] + 10 * e[2] + 5 * e[5],
    }
    terms = {**x, "Intercept": np.ones(n), "research": mean}
    latent = {
        k: sum(b * terms[j] for j, b in own.items()) + errors[k] for k, own in _INNOVATIONS.items()
    }
    seen = {name: 1 * (latent[name] > 0) for name in ("product", "process")}
    frame = pd.DataFrame(
        {"rd": 1 * performs, "k": np.where(performs, mean + e[0], np.nan)} | seen | x
    )
    frame["new_sales"] = np.maximum(latent["new_sales"], 0)
    rest = sum(b * terms[name] for name, b in _FACTORS.items()) - 0.15 * e[2] + 0.4 * e[4]
    for name, (column, effects) in _VERSIONS.items():
        causes = seen if name == "observed" else latent
        frame[column] = rest + sum(alpha * causes[cause] for cause, alpha in effects.items())

    column, effects = _VERSIONS[version]
    truth = {name: _INNOVATIONS[name] for name in effects} | {"productivity": effects | _FACTORS}
    frame.attrs["truth"] = {f"{k}.{j}": b for k, own in truth.items() for j, b in own.items()}
    frame.attrs["model"] = {
        "selection": "rd ~ l + s + age",
        "research": "k ~ l + s + d + funded",
        "innovation": {name: f"{name} ~ l + {list(truth[name])[-1]}" for name in effects},
        "productivity": f"{column} ~ l + c",
        "kind": "censored" if version == "censored" else "binary",
    }
    return frame
