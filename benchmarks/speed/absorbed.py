"""Absorbed effects on simulated panels against pyfixest, from DataFrame to clustered errors."""

from functools import partial

import numpy as np
import pandas as pd

import optmodels as om
from benchmarks.timing import figures, peak_gigabytes, report, versus

YEARS = 20
LINEAR = "y ~ x1 + x2 + [d ~ z1 + z2] | firm + year"


def simulated(rows, firms, seed=0):
    """Return an unbalanced panel whose regressors are correlated with both effects."""
    rng = np.random.default_rng(seed)
    firm, year = rng.integers(firms, size=rows), rng.integers(YEARS, size=rows)
    effects = 0.5 * rng.normal(size=firms)[firm] + 0.3 * rng.normal(size=YEARS)[year]
    x1, x2, z1, z2 = rng.normal(size=(4, rows)) + 0.5 * effects
    error = rng.normal(size=rows)
    d = 0.5 * z1 + 0.3 * z2 + 0.5 * error + effects + rng.normal(size=rows)
    y = 0.5 * x1 - x2 + d + effects + error
    count = rng.poisson(np.exp(0.3 * x1 - 0.2 * x2 + effects))
    columns = {"x1": x1, "x2": x2, "z1": z1, "z2": z2, "d": d, "y": y, "count": count}
    return pd.DataFrame({"firm": firm, "year": year, **columns})


def two_stage(data):
    return om.LinearIV(LINEAR, data, cluster="firm").fit("2sls")


def by_pyfixest(name, formula, data, cluster, terms):
    import pyfixest

    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    fit = getattr(pyfixest, name)(formula, data, vcov={"CRV1": cluster}, ssc=plain)
    return np.r_[fit.coef()[terms], fit.se()[terms]]


def absorbed_2sls():
    data, formula = simulated(1_000_000, 50_000), "y ~ x1 + x2 | firm + year | d ~ z1 + z2"
    terms = list(two_stage(data).params.index)
    report("absorbed 2SLS: peak memory / limit", peak_gigabytes(), 2, at_most=1, unit="GB")
    peer = partial(by_pyfixest, "feols", formula, data, "firm", terms)
    work = "2SLS, two effects, 1,000,000 rows / pyfixest"
    versus(work, lambda: figures(two_stage(data)), peer, at_most=0.67, repeats=3)


def compare_poisson(work, formula, data, cluster, at_most):
    def ours():
        return figures(om.Poisson(formula, data, cluster=cluster).fit())

    peer = partial(by_pyfixest, "fepois", formula, data, cluster, slice(None))
    versus(f"{work} / pyfixest", ours, peer, at_most=at_most, repeats=3)


def absorbed_poisson():
    data, formula = simulated(100_000, 5_000), "count ~ x1 + x2 | firm + year"
    compare_poisson("Poisson, two effects, 100,000 rows", formula, data, "firm", 1.1)


def gravity():
    rng = np.random.default_rng(0)
    levels = {"exporter": range(70), "importer": range(70), "year": range(YEARS)}
    data = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    data, effects = data.query("exporter != importer").copy(), 0
    keys = {"sells": ["exporter", "year"], "buys": ["importer", "year"]}
    for name, by in (keys | {"pair": ["exporter", "importer"]}).items():
        data[name] = data.groupby(by).ngroup()
        effects += rng.normal(size=len(data))[data[name]]
    data["treaty"] = 1.0 * (data["year"] >= rng.integers(2 * YEARS, size=len(data))[data["pair"]])
    data["tariff"] = 0.2 * effects + rng.normal(size=len(data))
    mean = np.exp(2 + 0.3 * data["treaty"] - 0.2 * data["tariff"] + effects)
    data["trade"] = rng.poisson(mean * rng.gamma(2, 0.5, len(data)))
    formula = "trade ~ treaty + tariff | sells + buys + pair"
    compare_poisson("three-way gravity, 96,600 rows", formula, data, "pair", 1.5)


JOBS = absorbed_2sls, absorbed_poisson, gravity
