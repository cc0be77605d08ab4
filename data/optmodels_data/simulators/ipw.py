"""Two waves of an innovation survey, calibrated to Inkmann (2005), Tables 2, A1 and A2."""

import numpy as np
import pandas as pd
from scipy.special import expit

_COEFFICIENTS = {"product": (-5.84, 0.77, 1.50), "process": (-5.89, 0.68, 0.63)}
_SELECTION = {
    "Intercept": 0.36,
    "size1": -0.12,
    "dept1": 0.13,
    "rd_total1": 0.13,
    "east": 0.35,
    "staff": -0.32,
    "demand": -0.33,
}
_MEANS = {"size1": 5.44, "rd_total1": -0.30}


def simulate(rng: np.random.Generator, n: int = 1063, *, selectivity: float = 1.0) -> pd.DataFrame:
    """Draw firms' log product and process R&D, with the second wave selected as in model D.

    ``attrs`` also holds the model's ``outcome``, ``baseline``, ``selection`` and ``attributes``.

    About 42% of the firms are selected.

    Parameters
    ----------
    selectivity : float
        Multiplies the paper's effects of size and R&D on selection. At 0, selection does not depend
        on the outcomes.
    """
    size = rng.normal(5.44, 1.63, n)
    dept = rng.random(n) < expit(0.25 + 0.55 * (size - 5.44))
    waves = {1: (size, dept), 2: (size + rng.normal(0, 0.15, n), dept ^ (rng.random(n) < 0.08))}
    # Unit variances, correlated 0.55 between the two kinds of R&D and 0.7 between the waves.
    firm, *shocks = rng.multivariate_normal(
        [0, 0], [[1, 0.55], [0.55, 1]], (3, n), method="cholesky"
    )
    frame = pd.DataFrame({"firm": np.arange(1, n + 1)})
    for (wave, (employees, department)), shock in zip(waves.items(), shocks, strict=True):
        errors = (np.sqrt(0.7) * firm + np.sqrt(0.3) * shock) * [1.5, 1.45]
        for (kind, (a, b, c)), error in zip(_COEFFICIENTS.items(), errors.T, strict=True):
            frame[f"{kind}{wave}"] = a + b * employees + c * department + error
        frame[f"size{wave}"], frame[f"dept{wave}"] = employees, department.astype(float)
    frame["rd_total1"] = np.logaddexp(frame["product1"], frame["process1"])
    for name, share in {"east": 0.29, "staff": 0.24, "demand": 0.27}.items():
        frame[name] = (rng.random(n) < share).astype(int)

    gamma = dict(_SELECTION)
    for name, mean in _MEANS.items():
        gamma["Intercept"] += (1 - selectivity) * gamma[name] * mean
        gamma[name] *= selectivity
    attributes = list(gamma)[1:]
    index = gamma["Intercept"] + frame[attributes].to_numpy() @ [gamma[name] for name in attributes]
    observed = rng.random(n) < expit(index)
    # Of the paper's 614 other firms, 60 respond without R&D, 180 return later and 374 never do.
    frame["status"] = np.where(
        observed, 0, rng.choice([1, 2, 3], n, p=np.array([60, 180, 374]) / 614)
    )
    frame["responded"], frame["observed"] = (frame["status"] <= 1).astype(int), observed.astype(int)
    frame.loc[~observed, ["product2", "process2", "size2", "dept2"]] = np.nan

    truth = {
        f"{kind}.{term}": value
        for kind, values in _COEFFICIENTS.items()
        for term, value in zip(("Intercept", "size2", "dept2"), values, strict=True)
    }
    frame.attrs["truth"] = truth | {f"selection.{term}": value for term, value in gamma.items()}
    for role, wave in (("baseline", 1), ("outcome", 2)):
        frame.attrs[role] = {k: f"{k}{wave} ~ size{wave} + dept{wave}" for k in _COEFFICIENTS}
    frame.attrs["attributes"] = " + ".join(attributes)
    frame.attrs["selection"] = f"observed ~ {frame.attrs['attributes']}"
    return frame
