"""Calibration designs with few clusters: the default errors beside the jackknife."""

from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

import optmodels as om

ROWS = 400
SHARED = 0.3  # of each variable's variance, the part that a cluster's rows have in common
MODELS = {  # each with its method and its slope
    "ols": (partial(om.LinearIV, "y ~ x"), "2sls", "x"),
    "el": (partial(om.LinearIV, "y_d ~ [d ~ x + z]"), "el", "d"),
    "heckman": (partial(om.Heckman, "seen_y ~ x", selection="seen ~ x + z"), None, "outcome.x"),
}


def simulate(seed, clusters):
    """Return clusters whose sizes run from one to three. Every slope of interest is one."""
    rng = np.random.default_rng(seed)
    sizes = np.linspace(1, 3, clusters)
    group = np.repeat(np.arange(clusters), np.round(ROWS * sizes / sizes.sum()).astype(int))
    shared, own = rng.normal(size=(4, clusters))[:, group], rng.normal(size=(4, len(group)))
    x, z, u, v = np.sqrt(SHARED) * shared + np.sqrt(1 - SHARED) * own
    error = 0.5 * v + np.sqrt(0.75) * u
    d, seen = x + z + v, 0.5 + 0.5 * x + z + v > 0
    columns = {"x": x, "z": z, "d": d, "y": x + error, "y_d": d + error, "group": group}
    return pd.DataFrame(columns | {"seen": 1 * seen, "seen_y": np.where(seen, x + error, np.nan)})


def few_clusters(record, name, clusters):
    state, method, slope = MODELS[name]
    model = state(simulate(record.seed, clusters), cluster="group")
    for procedure, cov in {"default": None, "jackknife": "jackknife"}.items():
        with suppress(om.OptModelsError):
            test = model.fit(method, cov=cov).wald(f"`{slope}` = 1")
            record.add(procedure, "slope", pvalue=test.pvalue)


DESIGNS = {
    f"{name}_{clusters}_clusters": partial(few_clusters, name=name, clusters=clusters)
    for name in MODELS
    for clusters in (5, 10, 20)
}
