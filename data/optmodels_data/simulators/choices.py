"""Repeated choices by persons whose tastes differ."""

import numpy as np
import pandas as pd

_MEAN = {"price": -1.0, "quality": 0.8, "wait": -0.5}
_SD = {"price": 0.8, "quality": 1.0, "wait": 0.6}


def simulate(
    rng: np.random.Generator, n: int = 300, *, tasks: int = 5, options: int = 3
) -> pd.DataFrame:
    """Draw n persons, with a row for each `option` of each `task`, one of which is `chosen`.

    A person's tastes for `price`, `quality` and `wait` are independent and normal, and hold for all
    of that person's tasks. Each option has a logit shock.
    """
    traits = rng.normal(size=(n, tasks, options, len(_MEAN)))
    tastes = rng.normal([*_MEAN.values()], [*_SD.values()], (n, len(_MEAN)))
    utility = np.einsum("ptoj,pj->pto", traits, tastes) + rng.gumbel(size=traits.shape[:3])
    task, option = np.divmod(np.arange(utility.size), options)
    frame = pd.DataFrame({"person": task // tasks, "task": task, "option": option})
    frame[list(_MEAN)] = traits.reshape(len(frame), -1)
    frame["chosen"] = 1 * (utility == utility.max(axis=2, keepdims=True)).ravel()
    blocks = {"mean": _MEAN, "sd": _SD}
    frame.attrs["truth"] = {f"{b}[{x}]": v for b, each in blocks.items() for x, v in each.items()}
    return frame
