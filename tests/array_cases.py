"""Models stated with arrays, on the simulated data of ``reference/arrays``."""

import json

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import optmodels as om
from references import FOLDER

EXPECTED = json.loads((FOLDER / "arrays" / "expected.json").read_text())
COSTS = ["fare", "time"]


def table(name):
    return pd.read_csv(FOLDER / "arrays" / f"{name}.csv")


def assert_expected(fit, name):
    case = EXPECTED[name]
    assert (list(fit.params.index), fit.nobs) == (case["names"], case["nobs"])
    assert (np.abs(fit.params - case["params"]) < 1e-3 * np.array(case["std_errors"])).all()
    assert_allclose(fit.std_errors, case["std_errors"], rtol=1e-3)
    if "loglik" in case:
        assert abs(fit.loglik - case["loglik"]) < 1e-4
    return case


def assert_same(fit, other):
    assert_allclose(fit.params, other.params, rtol=1e-5, atol=1e-7)
    assert_allclose(fit.std_errors, other.std_errors, rtol=1e-5, atol=1e-9)


def mode_choice(trips, **options):
    def density(row, theta):
        utility = theta["b"] @ row[COSTS]
        return om.total(row["chosen"] * (utility - om.logsumexp(utility, by="trip")), by="trip")

    return om.Likelihood(density, trips, {"b": pd.Series(0.0, COSTS)}, unit="trip", **options)


def random_tastes(purchases, count=40):
    halton = stats.qmc.Halton(2, scramble=False).random(150 * count + 1)[1:]
    draws = stats.norm.ppf(halton).reshape(150, count, 2)

    def density(row, theta):
        tastes = om.take(draws, row["person"]) * theta["sd"] + theta["mean"]
        utility = tastes @ row[["price", "quality"]]
        log_chance = utility - om.logsumexp(utility, by=["person", "task"])
        return om.logsumexp(om.total(row["chosen"] * log_chance, by="person")) - np.log(count)

    start = {"mean": [0, 0], "sd": [0.5, 0.5]}
    return om.Likelihood(density, purchases, start, unit="person")
