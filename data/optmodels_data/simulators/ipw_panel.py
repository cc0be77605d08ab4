"""A long panel that loses units according to their last outcome."""

import numpy as np
import pandas as pd
from scipy.special import expit


def simulate(
    rng: np.random.Generator, n: int = 2000, *, waves: int = 3, selectivity: float = 0.6
) -> pd.DataFrame:
    """Draw ``y = 1 + 0.5 x + u``, where x and u are standard normal and persistent.

    Parameters
    ----------
    waves : int
        The number of waves. A unit that is lost has no later rows.
    selectivity : float
        A unit stays with probability ``expit(1.2 + selectivity (y - 1) - 0.3 x)``.
    """
    x = np.sqrt(0.5) * (rng.standard_normal(n) + rng.standard_normal((waves, n)))
    u = np.sqrt(0.7) * rng.standard_normal(n) + np.sqrt(0.3) * rng.standard_normal((waves, n))
    y = 1 + 0.5 * x + u
    gamma = {"Intercept": 1.2 - selectivity, "y": selectivity, "x": -0.3}
    stays = rng.random((waves, n)) < expit(gamma["Intercept"] + gamma["y"] * y + gamma["x"] * x)
    present = np.logical_and.accumulate(np.vstack([np.ones(n, bool), stays[:-1]]))
    unit, wave = np.nonzero(present.T)
    frame = pd.DataFrame(
        {"unit": unit + 1, "wave": wave + 1, "y": y[wave, unit], "x": x[wave, unit]}
    )
    stages = ["selection"] if waves == 2 else [f"selection_{t}" for t in range(2, waves + 1)]
    frame.attrs["truth"] = {"Intercept": 1.0, "x": 0.5} | {
        f"{stage}.{term}": value for stage in stages for term, value in gamma.items()
    }
    return frame
