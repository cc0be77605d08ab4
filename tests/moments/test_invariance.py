"""Changes to the data or the form that must leave an answer as it is."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import optmodels as om
from references import MROZ_IV

FORMULA = "y ~ x1 + [d ~ z1 + z2 + z3]"
POWERS = [-2, -1, -0.5, 0, 0.5, 1, 2]
methods = st.sampled_from(["el", "et", "cue", "hellinger", "2sls", "twostep", "iterated"])
seeds = st.integers(0, 10**6)

# Some of the smallest samples have a weak first stage.
pytestmark = pytest.mark.filterwarnings("ignore:The instruments of .* are weak")


def draw(seed, n=150):
    return om.data.simulate("iv", n, seed=seed, exogenous=1, instruments=3)


def assert_same(one, other, factors=1.0):
    errors = one.std_errors.to_numpy()
    assert_allclose((other.params * factors - one.params) / errors, 0, atol=1e-6)
    assert_allclose(other.std_errors * np.abs(factors), errors, rtol=1e-6)
    assert_allclose(other.weights[one.weights.index], one.weights, rtol=1e-6, atol=1e-8)
    for name, test in one.tests.items():
        assert other.tests[name].statistic == pytest.approx(test.statistic, rel=1e-6, abs=1e-8)


@given(seeds, st.sampled_from(POWERS), st.sampled_from([40, 150, 1200]))
def test_primal_and_dual_agree(seed, power, n):
    model, method = om.LinearIV(FORMULA, draw(seed, n)), om.CressieRead(power)
    primal, dual = model.fit(method), model.fit(method, form="dual")
    assert_same(primal, dual)
    assert_allclose(primal.multipliers, dual.multipliers, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("power", [-2, 0.5, 2])
def test_other_powers_against_a_general_optimiser(power):
    x = np.array([0.0, 1, 1.5, 2, 4, 9])
    fit = om.LinearIV("x ~ 1", pd.DataFrame({"x": x})).fit(
        om.CressieRead(power), constraints="Intercept = 1.2"
    )
    direct = optimize.minimize(
        lambda w: ((w ** (power + 1) - 1) / (power * (power + 1))).sum(),
        np.ones(6),
        method="SLSQP",
        bounds=[(1e-12, None)] * 6,
        constraints={"type": "eq", "fun": lambda w: [w.mean() - 1, w @ (x - 1.2)]},
        tol=1e-13,
    )
    assert_allclose(6 * fit.weights, direct.x, atol=1e-5)


@given(seeds, methods)
def test_row_order(seed, method):
    data = draw(seed)
    shuffled = data.sample(frac=1, random_state=seed)
    assert_same(*(om.LinearIV(FORMULA, each).fit(method) for each in (data, shuffled)))


@given(seeds, methods, st.lists(st.integers(-8, 8), min_size=4, max_size=4))
def test_units(seed, method, exponents):
    data = draw(seed)
    y, x, d, z = 10.0 ** np.array(exponents)
    rescaled = data.assign(y=data.y * y, x1=data.x1 * x, d=data.d * d, z2=data.z2 * z)
    fits = (om.LinearIV(FORMULA, each).fit(method) for each in (data, rescaled))
    assert_same(*fits, np.array([1, x, d]) / y)


@given(seeds, methods)
def test_a_linear_mix_of_instruments(seed, method):
    data, rng = draw(seed), np.random.default_rng(seed)
    mixed = data.copy()
    rotation = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    nearly_singular = np.diag([1, 1e-2, 1e-4]) @ rotation
    mixed[["z1", "z2", "z3"]] = data[["z1", "z2", "z3"]].to_numpy() @ nearly_singular + 5
    assert_same(*(om.LinearIV(FORMULA, each).fit(method) for each in (data, mixed)))


@given(seeds, methods)
def test_the_scale_of_sample_weights(seed, method):
    data = draw(seed).assign(w=np.random.default_rng(seed).uniform(0.2, 3, 150))
    fits = [
        om.LinearIV(FORMULA, each, sample_weights="w").fit(method)
        for each in (data, data.assign(w=data.w * 1e5))
    ]
    assert_same(*fits)
    assert_allclose(fits[0].multipliers, fits[1].multipliers, rtol=1e-5, atol=1e-8)
    assert fits[0].nobs == 150


@given(seeds, methods)
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_a_whole_weight_is_a_cluster_of_copies(seed, method):
    data = draw(seed).assign(w=np.random.default_rng(seed).integers(1, 4, 150), id=range(150))
    weighted = om.LinearIV(FORMULA, data, sample_weights="w").fit(method)
    copies = om.LinearIV(FORMULA, data.loc[data.index.repeat(data.w)], cluster="id").fit(method)
    assert_same(weighted, copies)


@pytest.mark.parametrize("method", ["el", "et", "cue", "iterated"])
def test_clusters_are_rows_of_summed_moments(mroz, method):
    z = mroz.assign(one=1.0)[["one", "exper", "expersq", "motheduc", "fatheduc", "huseduc"]]
    x = {"Intercept": 1.0, "exper": mroz.exper, "expersq": mroz.expersq, "educ": mroz.educ}
    products = {f"{a}*{b}": z[a] * c for a in z for b, c in (x | {"y": mroz.lwage}).items()}
    sums = pd.DataFrame(products).groupby(mroz.age).sum()

    def moments(row, theta):
        return [row[f"{a}*y"] - sum(row[f"{a}*{b}"] * theta[b] for b in x) for a in z]

    by_rows = om.Moments(moments, sums, params=dict.fromkeys(x, 0)).fit(method)
    clustered = om.LinearIV(MROZ_IV, mroz, cluster="age").fit(method)
    assert_same(by_rows, clustered)
    assert_allclose(clustered.multipliers, by_rows.multipliers, rtol=1e-5)
    assert (clustered.nobs, clustered.weights.index.name) == (428, "age")


@pytest.mark.parametrize("method", ["el", "cue", "twostep"])
def test_a_year_beside_its_square(method):
    data = draw(0, 400).assign(t=np.arange(400) % 12)
    formula = "y ~ t + I(t**2) + [d ~ z1 + z2 + z3]"
    near, far = (om.LinearIV(formula, data.assign(t=data.t + t)).fit(method) for t in (0, 1990))
    for name in ("d", "I(t ** 2)"):
        assert far.params[name] == pytest.approx(near.params[name], rel=1e-6)
        assert far.std_errors[name] == pytest.approx(near.std_errors[name], rel=1e-6)
    for name in ("z1", "I(t ** 2)"):
        assert far.multipliers[name] == pytest.approx(near.multipliers[name], rel=1e-6)
    slope = near.multipliers["t"] - 2 * 1990 * near.multipliers["I(t ** 2)"]
    assert far.multipliers["t"] == pytest.approx(slope, rel=1e-6)


def test_a_given_weight_is_for_the_instruments_as_written():
    data = draw(0).assign(z3=lambda frame: frame.z1 + 5e-5 * frame.z3, one=1.0)
    z, x = data[["one", "x1", "z1", "z2", "z3"]], data[["one", "x1", "d"]]
    expected = np.linalg.lstsq(z.T @ x, z.T @ data.y)[0]
    assert_allclose(om.LinearIV(FORMULA, data).fit("onestep").params, expected, rtol=1e-7)


def test_the_default_path_on_a_large_sample_is_the_primal_started_from_the_dual():
    data = om.data.simulate("iv", 100_000)
    fit = om.LinearIV(data.attrs["formula"], data).fit()
    assert fit.solve_report.presolve_iterations > 0
    assert fit.solve_report.iterations <= 1
    assert len(fit.problem.model.weight) == 100_000
    data = data.assign(Intercept=1.0)
    residuals = data.y - data[fit.params.index] @ fit.params
    g = data[fit.multipliers.index].mul(residuals, axis=0)
    assert_allclose(fit.weights, 1 / (100_000 * (1 - g @ fit.multipliers)), rtol=1e-8)
    assert_allclose(fit.weights @ g, 0, atol=1e-12)
    assert_allclose(
        (fit.weights * (data[g.columns] @ fit.multipliers)) @ data[fit.params.index], 0, atol=1e-11
    )
