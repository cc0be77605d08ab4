"""A panel whose outcome depends on its own lag and on an effect of the unit."""

import numpy as np
import pandas as pd

_BURN_IN = 50  # periods, after which the start is forgotten


def simulate(
    rng: np.random.Generator, n: int = 500, *, periods: int = 7, persistence: float = 0.5
) -> pd.DataFrame:
    """Draw ``y = persistence L(y, 1) + 0.3 x + effect + u`` for n units, from a stationary start.

    x is strictly exogenous and independent of the effect. The variance of u differs among units.

    Parameters
    ----------
    periods : int
        The number of years in which each unit is seen.
    persistence : float
        The nearer to one, the weaker the lags are as instruments of the differences.
    """
    effect, spread = rng.standard_normal(n), rng.uniform(0.5, 1.5, n)
    x, y = np.zeros((2, _BURN_IN + periods, n))
    y[0] = effect / (1 - persistence) if abs(persistence) < 1 else effect
    for t in range(1, len(y)):
        x[t] = 0.5 * x[t - 1] + rng.standard_normal(n)
        y[t] = persistence * y[t - 1] + 0.3 * x[t] + effect + spread * rng.standard_normal(n)
    frame = pd.DataFrame(
        {
            "unit": np.repeat(np.arange(n), periods),
            "year": np.tile(2001 + np.arange(periods), n),
            "y": y[_BURN_IN:].T.ravel(),
            "x": x[_BURN_IN:].T.ravel(),
        }
    )
    frame.attrs["truth"] = {"L(y, 1)": persistence, "x": 0.3}
    frame.attrs["formula"] = "y ~ L(y, 1) + x"
    return frame
