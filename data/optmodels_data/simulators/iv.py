"""A heteroskedastic linear model with one endogenous regressor."""

import numpy as np
import pandas as pd


def simulate(
    rng: np.random.Generator,
    n: int = 1000,
    *,
    exogenous: int = 3,
    instruments: int = 6,
    strength: float = 0.8,
    endogeneity: float = 0.5,
) -> pd.DataFrame:
    """Draw ``y = 1 + 0.5 (x1 + x2 + ...) + d + u``, where d is endogenous.

    Parameters
    ----------
    exogenous, instruments : int
        The numbers of columns ``x1, ...`` and ``z1, ...``, all independent standard normal.
    strength : float
        The standard deviation of the instruments' part in d, whose own error has 1.
    endogeneity : float
        The correlation of that error with u, given the instruments. The variance of u grows in z1.
    """
    x, z = rng.standard_normal((exogenous, n)), rng.standard_normal((instruments, n))
    v, e = rng.standard_normal((2, n))
    d = strength * z.sum(axis=0) / np.sqrt(instruments) + 0.2 * x.sum(axis=0) + v
    u = (endogeneity * v + np.sqrt(1 - endogeneity**2) * e) * np.sqrt(0.5 + 0.5 * z[0] ** 2)
    xs = {f"x{j}": column for j, column in enumerate(x, 1)}
    zs = {f"z{j}": column for j, column in enumerate(z, 1)}
    frame = pd.DataFrame({"y": 1 + 0.5 * x.sum(axis=0) + d + u, "d": d, **xs, **zs})
    frame.attrs["truth"] = {"Intercept": 1.0, **dict.fromkeys(xs, 0.5), "d": 1.0}
    frame.attrs["formula"] = f"y ~ {' + '.join(['1', *xs])} + [d ~ {' + '.join(zs)}]"
    return frame
