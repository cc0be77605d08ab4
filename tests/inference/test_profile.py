"""Intervals and regions from inverting the ratio test."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import optmodels as om
from optmodels.api.result import fit_of
from optmodels.inference.profile import profile_curve
from references import MROZ_IV, PEERS, case_data, rejected

CRITICAL = stats.chi2.ppf(0.95, 1)
FIVE = pd.DataFrame({"y": [1.0, 2, 3, 4, 5]})


@pytest.fixture(scope="module")
def fit():
    return om.LinearIV(MROZ_IV, om.data.load("mroz")).fit()


def profile(fit, params=None, level=0.95, **options):
    return fit.conf_int(level, "profile", params, **options).iloc[0].to_numpy()


@pytest.mark.parametrize(
    ("case", "formula", "name", "form"),
    [
        ("mroz_working_iv_profile_el", MROZ_IV, "educ", "primal"),
        ("mroz_working_iv_profile_el", MROZ_IV, "educ", "dual"),
        ("mroz_working_ols_profile_el", "lwage ~ exper + expersq + educ", "educ", "primal"),
        ("mroz_working_mean_el", "wage ~ 1", "Intercept", "primal"),
    ],
)
def test_peers(case, formula, name, form):
    fit = om.LinearIV(formula, case_data(PEERS[case])).fit(form=form)
    assert_allclose(profile(fit, name), PEERS[case]["expected"]["conf_int"], rtol=1e-7)


def test_the_gmm_difference_of_a_linear_model_is_a_parabola(wage_model):
    fit = wage_model.fit("twostep", cov="first_step")
    pd.testing.assert_frame_equal(fit.conf_int(method="profile"), fit.conf_int(), rtol=1e-7)


def test_the_likelihood_ratio_of_a_proportion():
    def excess(b):
        at = stats.binom.logpmf(3, 20, [stats.logistic.cdf(b), 3 / 20])
        return 2 * (at[1] - at[0]) - CRITICAL

    fit = om.Logit("y ~ 1", pd.DataFrame({"y": [1] * 3 + [0] * 17})).fit()
    expected = [optimize.brentq(excess, -9, -1.8), optimize.brentq(excess, -1.7, 3)]
    assert_allclose(profile(fit), expected, rtol=1e-7)


def test_a_large_sample_is_profiled_on_the_dual_with_the_primal_s_answer():
    data = om.data.simulate("iv", 1500, exogenous=1, instruments=3)
    fit = om.LinearIV(data.attrs["formula"], data).fit()
    for end in profile(fit, "d"):
        assert fit.lr_test(f"d = {end}").statistic == pytest.approx(CRITICAL, rel=1e-6)


@settings(max_examples=4)
@given(st.integers(-8, 8), st.sampled_from(["el", "etel", "twostep"]))
def test_an_interval_follows_the_units_of_its_column(exponent, method):
    data = om.data.simulate("iv", 120, exogenous=0, instruments=2)
    fits = (
        om.LinearIV(data.attrs["formula"], each).fit(method)
        for each in (data, data.assign(d=data["d"] * 10.0**exponent))
    )
    plain, scaled = (profile(fit, "d") for fit in fits)
    assert_allclose(scaled * 10.0**exponent, plain, rtol=1e-7)


def test_a_bound_on_the_weights_that_comes_to_bind_ends_the_profile():
    problem = om.LinearIV("y ~ 1", FIVE).formulate()
    problem.model.weight.setub(0.25)
    with pytest.raises(om.SpecificationError, match="a bound on weight binds"):
        profile(problem.solve(), level=0.3)


def test_a_monotone_function_carries_the_ends_along(fit):
    expected = np.exp(PEERS["mroz_working_iv_profile_el"]["expected"]["conf_int"])
    table = fit.conf_int(method="profile", params=lambda theta: {"r": om.exp(theta["educ"])})
    assert_allclose(table.loc["r"], expected, rtol=1e-7)


def test_the_interval_of_a_ratio_is_fieller_s(wage_model):
    fit = wage_model.fit("twostep", cov="first_step")
    (a, b), v = fit.params[["exper", "educ"]], fit.cov.loc[["exper", "educ"], ["exper", "educ"]]
    form = np.outer([a, b], [a, b]) - CRITICAL * v.to_numpy()
    expected = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
    assert_allclose(profile(fit, lambda t: t["exper"] / t["educ"]), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "limit", [{"constraints": "educ <= 0.09"}, {"bounds": {"educ": (0, 0.09)}}]
)
def test_an_interval_ends_where_the_parameter_space_does(wage_model, limit):
    lower = PEERS["mroz_working_iv_profile_el"]["expected"]["conf_int"][0]
    assert list(profile(wage_model.fit(**limit), "educ")) == [pytest.approx(lower), 0.09]


def test_an_estimate_on_its_bound_has_a_profile(wage_model):
    fit = wage_model.fit("twostep", constraints="educ <= 0.05")
    lower, upper = profile(fit, "educ")
    free = om.LinearIV(MROZ_IV, om.data.load("mroz")).fit(
        "twostep", first_step=fit.first_step.params
    )
    rise = free.lr_test(f"educ = {lower}").statistic - free.lr_test("educ = 0.05").statistic
    assert (rise, upper) == (pytest.approx(CRITICAL), 0.05)


def test_a_pinned_parameter_has_a_point_for_an_interval(wage_model):
    assert_allclose(profile(wage_model.fit(constraints="educ = 0.05"), "educ"), [0.05, 0.05])


def test_an_interval_stays_inside_the_hull():
    lower, upper = profile(om.LinearIV("y ~ 1", FIVE).fit(), level=0.9999)
    assert 1 < lower < 1.3  # where Wald's is 0.54
    assert upper == pytest.approx(6 - lower)


def test_a_statistic_that_never_reaches_the_critical_value_gives_the_whole_line():
    # Continuous updating cannot exceed the number of rows, here 5 against 6.63.
    assert list(profile(om.LinearIV("y ~ 1", FIVE).fit("cue"), level=0.99)) == [-np.inf, np.inf]


@pytest.fixture(scope="module")
def two_rays():
    """One weak instrument, and a set that is the line less an interval."""
    rng = np.random.default_rng(0)
    z, v, e = rng.standard_normal((3, 100))
    v -= z * (z @ v) / (z @ z)
    data = pd.DataFrame({"z": z, "d": 0.1 * z + v, "y": 0.6 * z + v + e})
    with pytest.warns(om.OptModelsWarning, match="weak"):
        return om.LinearIV("y ~ 1 + [d ~ z]", data).fit()


def test_a_set_of_two_rays_is_unbounded_on_both_sides(two_rays):
    assert two_rays.lr_test("d = 0").pvalue < 0.01
    assert two_rays.lr_test("d = -1000").pvalue > 0.05
    with pytest.warns(om.OptModelsWarning, match="not an interval"):
        assert list(profile(two_rays, "d")) == [-np.inf, np.inf]


@pytest.mark.parametrize("ask", ["conf_int", "conf_region", "lr_test"])
def test_a_solve_that_is_cut_short_raises(wage_model, ask):
    fit, short = wage_model.fit("et"), om.solvers.Solver("ipopt", max_iter=1)
    arguments = {
        "conf_int": {"method": "profile"},
        "conf_region": {"params": ["educ", "exper"]},
        "lr_test": {"constraints": "educ = 0"},
    }
    with pytest.raises(om.ConvergenceError, match="Maximum_Iterations"):
        getattr(fit, ask)(**arguments[ask], solver=short)


@pytest.fixture(scope="module")
def two_roots():
    data = pd.DataFrame({"x": np.linspace(0.5, 1.5, 20), "y": np.cos(np.arange(20)) + 0.02})

    def moments(row, theta):
        return [row["x"] - theta["a"] ** 2, row["y"] - theta["a"]]

    return om.Moments(moments, data, {"a": 0})


def test_another_optimum_that_is_not_rejected_is_named(two_roots):
    with pytest.warns(om.OptModelsWarning, match="several optima"):
        fit = two_roots.fit("twostep", first_step={"a": 1}, starts=[[-1], [1]])
    assert 0 < fit.optima["objective"].diff().iloc[1] < stats.chi2.ppf(0.99, 1)
    with pytest.warns(om.OptModelsWarning, match="more pieces"):
        assert (profile(fit, level=0.99) > 0).all()


@rejected
def test_a_local_optimum_is_found_out(two_roots):
    fit, best = (two_roots.fit("twostep", first_step={"a": 1}, start=[a]) for a in (-1, 1))
    assert fit.params["a"] < 0 < best.params["a"]
    with pytest.raises(om.ConvergenceError, match="local optimum"):
        fit.lr_test(f"a = {best.params['a']}")


def test_the_curve_is_infinite_outside_the_hull():
    fit = om.LinearIV("y ~ 1", FIVE).fit()
    expected = [np.inf, 0, fit.lr_test("Intercept = 2").statistic]
    assert_allclose(profile_curve(fit_of(fit), "Intercept", [6, 3, 2]), expected, atol=1e-8)


def test_a_region_s_boundary_is_where_the_joint_test_rejects(fit):
    region = fit.conf_region(["educ", "exper"], 0.9, points=4)
    assert region.bounded
    for educ, exper in region.boundary.to_numpy():
        assert fit.lr_test([f"educ = {educ}", f"exper = {exper}"]).pvalue == pytest.approx(0.1)


def test_a_wald_region_and_its_plot(fit):
    region = fit.conf_region(["educ", "exper"], method="wald")
    educ, exper = region.boundary.iloc[7]
    assert fit.wald([f"educ = {educ}", f"exper = {exper}"]).pvalue == pytest.approx(0.05)
    ax = region.plot()
    assert_allclose(ax.lines[0].get_xydata()[:-1], region.boundary)
    assert ax.get_xlabel() == "educ"


def test_an_unbounded_region():
    data = FIVE.assign(x=[0.0, 3, 1, 1, 2])
    model = om.Moments(lambda r, t: [r["y"] - t["a"], r["x"] - t["b"]], data, {"a": 0, "b": 0})
    region = model.fit("cue", form="dual").conf_region(["a", "b"], points=4)
    assert not region.bounded
    assert np.isinf(region.boundary).any(axis=1).all()
    assert "unbounded" in region.plot().get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.conf_int(method="profil"), "Did you mean 'profile'"),
        (lambda fit: fit.conf_int(95, "profile"), "between 0 and 1"),
        (lambda fit: fit.conf_int(method="profile", params="edu"), "Did you mean 'educ'"),
        (lambda fit: fit.conf_int(method="profile", params=lambda t: 1.0), "must vary"),
        (lambda fit: fit.conf_region("educ"), "two quantities"),
        (lambda fit: fit.conf_region(["educ", "educ"]), "do not vary apart"),
    ],
)
def test_bad_requests(fit, ask, message):
    with pytest.raises(om.SpecificationError, match=message):
        ask(fit)
