"""Bus engines that are replaced as in Rust (1987)."""

import numpy as np
import pandas as pd
from scipy import special

_STATES = 90
_TRUTH = {"RC": 10.0, "c": 2.3, "p0": 0.39, "p1": 0.595}


def simulate(
    rng: np.random.Generator, n: int = 60, *, months: int = 120, discount: float = 0.9999
) -> pd.DataFrame:
    """Draw n buses, each with its mileage `state`, whether to `replace`, and the `step` before.

    Keeping an engine costs ``0.001 c state`` a month and a new one RC, each with a logit shock. The
    state then rises by 0, 1 or 2, with the chances p0, p1 and the rest.
    """
    chances = [_TRUTH["p0"], _TRUTH["p1"], 1 - _TRUTH["p0"] - _TRUTH["p1"]]
    states, value = np.arange(_STATES), np.zeros(_STATES)
    ahead = np.minimum(states[:, None] + np.arange(3), _STATES - 1)
    for _ in range(3000):  # differences in value settle long before their level does
        keep = -0.001 * _TRUTH["c"] * states + discount * value
        value = np.logaddexp(keep, keep[0] - _TRUTH["RC"])[ahead] @ chances
        value -= value[0]
    replacing = special.expit(keep[0] - _TRUTH["RC"] - keep)
    state, panel = rng.integers(0, _STATES // 2, n), []
    for _ in range(months):
        step = rng.choice(3, n, p=chances)
        state = np.minimum(state + step, _STATES - 1)
        replace = 1 * (rng.random(n) < replacing[state])
        panel.append(
            pd.DataFrame({"bus": range(n), "state": state, "replace": replace, "step": step})
        )
        state = state * (1 - replace)
    frame = pd.concat(panel).sort_values("bus", kind="stable", ignore_index=True)
    frame.attrs["truth"] = dict(_TRUTH)
    return frame
