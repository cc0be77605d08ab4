"""Absorbed effects on simulated panels against pyfixest, from DataFrame to clustered errors."""

import importlib
import resource
import subprocess
import sys

import numpy as np
import pandas as pd
from timing import medians, report

import optmodels as om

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


def compare(ours, theirs, formula, data):
    """Return the median seconds of both, which must agree."""
    # Imported here, so that the process that measures memory is without it.
    pyfixest = importlib.import_module("pyfixest")

    def peer():
        plain = pyfixest.ssc(k_adj=False, G_adj=False)
        fit = getattr(pyfixest, theirs)(formula, data, vcov={"CRV1": "firm"}, ssc=plain)
        return pd.concat([fit.coef(), fit.se()], axis=1).sort_index()

    def own():
        fit = ours(data)
        return pd.concat([fit.params, fit.std_errors], axis=1).sort_index()

    seconds, answers = medians({"own": own, "peer": peer})
    np.testing.assert_allclose(answers["own"], answers["peer"], rtol=1e-4)
    return seconds["own"], seconds["peer"]


def linear():
    formula = "y ~ x1 + x2 | firm + year | d ~ z1 + z2"
    own, peer = compare(two_stage, "feols", formula, simulated(1_000_000, 50_000))
    report("2SLS, 1,000,000 rows: pyfixest / optmodels", peer, own, at_least=1.5)


def poisson():
    formula = "count ~ x1 + x2 | firm + year"

    def ours(data):
        return om.Poisson(formula, data, cluster="firm").fit()

    own, peer = compare(ours, "fepois", formula, simulated(100_000, 5_000))
    report("Poisson, 100,000 rows: optmodels / pyfixest", own, peer, at_most=3)


def memory():
    two_stage(simulated(1_000_000, 50_000))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    report("2SLS, 1,000,000 rows: peak memory / limit", peak, 2, at_most=1, unit="GB")


if __name__ == "__main__":
    if sys.argv[1:] == ["memory"]:
        memory()
    else:
        subprocess.run([sys.executable, __file__, "memory"], check=True)
        linear()
        poisson()
