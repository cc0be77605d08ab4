"""What a fit keeps, how its memory grows, and sizes that are refused before they are built."""

import gc
import pickle
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import optmodels as om

IV = "y ~ [d ~ z1 + z2]"


def simulated(n, regions=20):
    rng = np.random.default_rng(0)
    z1, z2, u, v = rng.normal(size=(4, n))
    d = z1 + z2 + v
    data = pd.DataFrame({"y": d + u + v / 2, "d": d, "z1": z1, "z2": z2, "high": 1 * (z1 > u)})
    return data.assign(region=rng.integers(regions, size=n))


def logit(row, theta):
    return om.log_expit((2 * row["high"] - 1) * (row[["z1", "z2"]] @ theta["b"]))


@contextmanager
def uncollected():
    gc.disable()
    tracemalloc.start()
    try:
        yield
    finally:
        tracemalloc.stop()
        gc.enable()


def traced(work):
    """Return the bytes that some work leaves behind, and the most that it took."""
    with uncollected():
        work()
        return tracemalloc.get_traced_memory()


FITS = {
    "2sls": lambda data: om.LinearIV(IV, data).fit("2sls"),
    "twostep": lambda data: om.LinearIV(IV, data, cluster="region").fit("twostep"),
    "el": lambda data: om.LinearIV(IV, data).formulate("el").solve(),
    "absorbed": lambda data: om.LinearIV(f"{IV} | region", data).fit("2sls"),
    "logit": lambda data: om.Logit("high ~ z1", data).fit(),
    "bootstrap": lambda data: om.Logit("high ~ z1", data).fit().bootstrap(2),
    "poisson": lambda data: om.Poisson("high ~ z1 | region", data).fit(),
    "arrays": lambda data: om.Likelihood(logit, data, {"b": np.zeros(2)}).fit(),
}


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
@pytest.mark.parametrize("name", FITS)
def test_a_discarded_fit_leaves_less_than_a_column_behind(name):
    data = simulated(40_000)
    FITS[name](data[:500])  # for what the first fit imports
    kept, _ = traced(lambda: FITS[name](data))
    assert kept < data["y"].nbytes


def test_a_model_or_its_objective_outlives_its_problem():
    data = simulated(50)
    index = 0.5 * data["z1"] * (2 * data["high"] - 1)
    expected = np.logaddexp(0, -index).sum()
    model = om.Logit("high ~ 0 + z1", data).formulate().model
    model.theta["z1"].set_value(0.5)
    for each in (model, model.clone(), pickle.loads(pickle.dumps(model))):
        assert each[None] is each
        assert_allclose(abs(pyo.value(each.objective)), expected)
    objective = model.objective
    del model
    assert_allclose(abs(pyo.value(objective)), expected)


@pytest.mark.parametrize("method", ["liml", "fuller"])
def test_many_dummies_cost_the_k_class_what_they_cost_2sls(method):
    data = simulated(4000, regions=25)
    peaks = {
        each: traced(lambda each=each: om.LinearIV(f"{IV} + C(region)", data).fit(each))[1]
        for each in (method, "2sls", method)
    }
    assert peaks[method] < 3 * peaks["2sls"]


def test_too_many_lags_are_refused_before_they_are_built():
    data = om.data.simulate("dynamic", 60, periods=400)

    def attempt():
        with pytest.raises(om.SpecificationError, match="instruments or more.*collapse=True"):
            om.DynamicPanel("y ~ L(y, 1) + x", data, unit="unit", time="year")

    every_lag = 398 * data["y"].nbytes
    assert traced(attempt)[1] < every_lag / 2


def test_thousands_of_instruments_for_few_units_are_refused():
    data = om.data.simulate("dynamic", 20, periods=70)
    with pytest.raises(om.SpecificationError, match="2,347 instruments for 20 units"):
        om.DynamicPanel("y ~ L(y, 1) + x", data, unit="unit", time="year")


def test_a_first_step_with_a_term_for_each_market_is_refused():
    data = om.data.simulate("entry", 2000, players=3, information="public")
    game = om.EntryGame(data.attrs["players"], data, information="public")
    with pytest.raises(om.IdentificationError, match="1,820 terms for 2,000 markets"):
        game.fit("twostep", degree=12)


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
def test_products_of_dummies_do_not_count_among_the_terms_of_a_first_step():
    data = om.data.simulate("entry", 440, information="public").assign(region=np.arange(440) % 22)
    players = {name: f"{payoff} + C(region)" for name, payoff in data.attrs["players"].items()}
    fit = om.EntryGame(players, data, information="public").fit("twostep", degree=2)
    assert np.isfinite(fit.std_errors).all()  # of 325 monomials, 94 are independent


def test_a_billion_draws_replications_or_starts_are_refused():
    model = om.Logit("high ~ z1", simulated(50))
    with pytest.raises(om.SpecificationError, match="starts=1,000,000,000 is too many"):
        model.fit(starts=10**9)
    with pytest.raises(om.SpecificationError, match="reps=1,000,000,000 is too many"):
        model.fit().bootstrap(10**9)
    with pytest.raises(om.SpecificationError, match="reps=1,000,000,000 is too many"):
        om.monte_carlo(lambda rng: None, {"logit": FITS["logit"]}, 10**9)
