"""First-stage strength, and the sets that hold under weak instruments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import optmodels as om
from optmodels.api.result import fit_of
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.restrictions import Restrictions
from optmodels.inference.inversion import accepted_set
from references import MROZ_IV, rejected

INSTRUMENTS = ["motheduc", "fatheduc", "huseduc"]


def residual(y, x):
    return y - x @ np.linalg.lstsq(x, y)[0]


@pytest.mark.parametrize("cluster", [None, "age"])
def test_the_first_stage_by_its_definitions(mroz, cluster):
    fit = om.LinearIV(MROZ_IV, mroz, cluster=cluster).fit("2sls")
    controls = mroz.assign(one=1.0)[["one", "exper", "expersq"]].to_numpy()
    x, z = (residual(mroz[names].to_numpy(float), controls) for names in ("educ", INSTRUMENTS))
    v = residual(x, z)
    groups = np.arange(428) if cluster is None else mroz[cluster].to_numpy()
    scores = pd.DataFrame(z * v[:, None]).groupby(groups).sum().to_numpy()
    explained, meat = x @ x - v @ v, scores.T @ scores
    expected = [
        explained / (x @ x),
        explained / 3 / (v @ v / 422),
        z.T @ x @ np.linalg.solve(meat, z.T @ x) / 3,
        explained / np.trace(np.linalg.solve(z.T @ z, meat)),
    ]
    assert_allclose(fit.first_stage.loc["educ"], expected, rtol=1e-9)
    assert f"effective F {expected[3]:.1f}" in fit.summary()


def test_two_regressors_that_share_one_strong_instrument_are_weak():
    z1, z2, z3, v1, v2, u = np.random.default_rng(0).standard_normal((6, 300))
    data = pd.DataFrame({"a": z1 + v1, "b": z1 + v2, "y": u, "z1": z1, "z2": z2, "z3": z3})
    with pytest.warns(om.OptModelsWarning, match="are weak"):
        fit = om.LinearIV("y ~ 0 + [a + b ~ z1 + z2 + z3]", data).fit("2sls")
    z, a, b = data[["z1", "z2", "z3"]].to_numpy(), z1 + v1, z1 + v2
    fitted = b - residual(b, z)
    left = a - b * (fitted @ a) / (fitted @ b)
    v = residual(left, z)
    assert fit.first_stage.loc["a", "F"] == pytest.approx((left @ left - v @ v) / 2 / (v @ v / 297))


def test_least_squares_has_no_first_stage(mroz):
    assert om.LinearIV("lwage ~ educ", mroz).fit("2sls").first_stage.empty


def test_uncentred_s_is_the_continuously_updated_objective(wage_model):
    expected = wage_model.fit("cue", constraints="educ = 0").tests["J"]
    found = wage_model.fit("2sls").s_test("educ = 0", centred=False)
    assert (found.statistic, found.df) == (pytest.approx(expected.statistic), expected.df)


def test_far_from_the_truth_the_free_parameters_do_not_run_off(wage_model):
    test = wage_model.fit("2sls").s_test("educ = -0.5")
    assert test.pvalue < 1e-10
    assert "two-step" in test.note


@pytest.mark.filterwarnings("ignore:The instruments of 'd' are weak")
@pytest.mark.parametrize(
    ("strength", "effect", "shape"), [(1, 1, "interval"), (0.1, 6, "rays"), (0.01, 1, "line")]
)
def test_the_s_set_of_one_instrument_solves_a_quadratic(strength, effect, shape):
    z, v, e = np.random.default_rng(0).standard_normal((3, 100))
    v, e = residual(v, z[:, None]), residual(e, z[:, None])
    d, y = strength * z + v, effect * strength * z + v + e
    fit = om.LinearIV("y ~ 0 + [d ~ z]", pd.DataFrame({"y": y, "d": d, "z": z})).fit("2sls")
    g = np.array([z * y, z * d])
    form = np.outer(g.sum(1), g.sum(1)) - stats.chi2.ppf(0.95, 1) * 100 * np.cov(g, ddof=0)
    low, high = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]).real)
    expected = {
        "interval": [[low, high]],
        "rays": [[-np.inf, low], [high, np.inf]],
        "line": [[-np.inf, np.inf]],
    }
    assert_allclose(fit.conf_set("d"), expected[shape], rtol=1e-7)


@rejected
def test_a_false_model_has_an_empty_s_set_but_a_k_set():
    data = om.data.simulate("iv", 300, exogenous=0, instruments=2)
    data["y"] += data["z1"] - data["z2"] - 1
    fit = om.LinearIV("y ~ 0 + [d ~ z1 + z2]", data).fit("twostep")
    with pytest.warns(om.SpecificationWarning, match="S set of 'd' is empty.*overidentifying"):
        assert fit.conf_set("d").empty
    ends = fit.conf_set("d", 0.9, "K").to_numpy().ravel()
    assert np.isfinite(ends).any()
    for end in ends[np.isfinite(ends)]:
        assert fit.k_test(f"d = {end}").pvalue == pytest.approx(0.1)


def test_bad_requests(wage_model):
    fit = wage_model.fit("2sls", constraints="exper = 0")
    for ask, message in [
        (lambda: fit.conf_set("educ", method="AR"), "'S', 'K'"),
        (lambda: fit.conf_set("edu"), "Did you mean 'educ'"),
        (lambda: fit.conf_set("exper"), "in place"),
        (lambda: fit.k_test("educ >= 0"), "equalities only"),
        (lambda: fit.s_test("exper = 0"), "nothing to test"),
    ]:
        with pytest.raises(om.SpecificationError, match=message):
            ask()


@pytest.mark.parametrize(("edge", "end"), [(2000, 150), (120, np.inf)])
def test_the_search_finds_a_far_piece_where_the_model_cannot_be_solved_beyond_it(edge, end):
    fit = om.LinearIV("y ~ 1", pd.DataFrame({"y": [-2.0, -2, 2, 2]})).fit("2sls")  # 0, with error 1

    def test(null, start):
        value = -Restrictions.parse(null, ["Intercept"]).linearised(np.zeros(1), "")[0][0]
        if value > edge:
            raise om.ConvergenceError("The moments overflow.")
        statistic = stats.chi2.ppf(0.95, 1) * abs(value - 110) / 40
        return HypothesisTest.chi_square(statistic, 1), start

    with pytest.warns(om.OptModelsWarning, match="only as far as"):
        assert_allclose(accepted_set(fit_of(fit), "Intercept", 0.95, test, "S"), [[70, end]], 1e-6)


def test_a_statistic_is_the_least_over_the_valleys_of_a_free_parameter():
    """With a = -1 the best b lies across a ridge from the estimate's, and fits as well."""
    rng = np.random.default_rng(0)
    y = [1.0, 4.0, 0.0] + 2 * rng.normal(size=(400, 3))
    y += [1.0, 4.0, 0.0] - y.mean(axis=0)

    def means(a, b):
        return [a * b / 2, b**2, (a + b - 3) / 40]

    def moments(row, theta):
        return [row[f"y{at}"] - mean for at, mean in enumerate(means(theta["a"], theta["b"]))]

    data = pd.DataFrame(y).add_prefix("y")
    fit = om.Moments(moments, data, {"a": 1.0, "b": 2.0}).fit("twostep")
    gaps = y.mean(axis=0) - np.transpose(means(-1, np.linspace(-3, 3, 60001)))
    least = 400 * np.sum(gaps @ np.linalg.inv(np.cov(y.T, ddof=0)) * gaps, axis=1).min()
    assert fit.s_test("a = -1").statistic == pytest.approx(least, rel=1e-4)
    assert fit.k_test("a = -1").statistic <= least
    assert fit.lr_test("a = -1").statistic == pytest.approx(least, rel=1e-4)
    el = om.Moments(moments, data, {"a": 1.0, "b": 2.0}).fit("el")
    assert el.lr_test("a = -1").statistic == pytest.approx(least, rel=0.05)
