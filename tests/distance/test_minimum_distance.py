import contextlib
import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import optimize

import optmodels as om
from references import assert_named, assert_tests, case_data, peer_cases

NAMES = ["p0", "p1", "p2", "p3"]
PI = np.array([0.52, 1.9, 1.1, 0.31])
ROOT = np.random.default_rng(1).normal(size=(8, 4)) * [0.02, 0.05, 0.03, 0.01]
OMEGA = ROOT.T @ ROOT
H = np.array([[1.0, 0.0], [0.0, 1.0], [0.4, 0.5], [1.0, -0.1]])
START = {"a": 1.0, "b": 1.0}


def first_stage(pi=PI, omega=OMEGA):
    return pd.Series(pi, NAMES), pd.DataFrame(omega, NAMES, NAMES)


def linear(beta, pi):
    return [
        pi[name] - h[0] * beta["a"] - h[1] * beta["b"] for name, h in zip(NAMES, H, strict=True)
    ]


def curved(beta, pi):
    """Nonlinear in both arguments, so that the optimal weight depends on beta."""
    a, b = beta["a"], beta["b"]
    return {
        "level": pi["p0"] - a,
        "product": pi["p2"] - a * pi["p1"],
        "log": om.log(pi["p1"]) - om.log(b),
        "ratio": pi["p3"] * b - a * pi["p2"],
    }


def curved_at(beta):
    """Return g and its two derivatives, worked by hand."""
    (a, b), (p0, p1, p2, p3) = beta, PI
    g = np.array([p0 - a, p2 - a * p1, np.log(p1 / b), p3 * b - a * p2])
    in_beta = np.array([[-1, 0], [-p1, 0], [0, -1 / b], [-p2, p3]])
    in_pi = np.array([[1, 0, 0, 0], [0, -a, 1, 0], [0, 1 / p1, 0, 0], [0, 0, -a, b]])
    return g, in_beta, in_pi @ OMEGA @ in_pi.T


def curved_minimum(weight):
    def gradient(beta):
        g, slope, _ = curved_at(beta)
        return slope.T @ weight @ g

    return optimize.fsolve(gradient, [0.5, 1.9], xtol=1e-12)


def yearly_fits(formula="lwage ~ educ + union", **design):
    years = om.data.load("cps78_85").groupby("year")
    return {year: om.LinearIV(formula, rows, **design).fit("2sls") for year, rows in years}


@pytest.mark.parametrize("case", peer_cases("min_distance"))
def test_pool_reproduces_the_peers(case):
    spec, expected = case["spec"], case["expected"]
    formula = f"{spec['y']} ~ {' + '.join(spec['exog'])}"
    samples = case_data(case).groupby(spec["sample"])
    fits = {key: om.LinearIV(formula, rows).fit("2sls") for key, rows in samples}
    everything = len(spec["common"]) > len(spec["exog"])
    fit = om.pool(fits, None if everything else spec["common"]).fit()
    for member in ("params", "std_errors"):
        named = {name.replace(":", "."): value for name, value in expected[member].items()}
        assert_named(getattr(fit, member), named)
    assert_tests(fit, expected["tests"])
    assert fit.nobs == expected["nobs"]


@pytest.mark.parametrize("method", ["onestep", "weighted", "twostep", "iterated"])
def test_linear_case_equals_its_closed_form(method):
    model, optimal = om.MinimumDistance(linear, first_stage(), START), inv(OMEGA)
    weight = {"onestep": np.eye(4), "weighted": np.diag([1.0, 2, 3, 4])}.get(method, optimal)
    fit = model.fit("onestep", weight=weight) if method == "weighted" else model.fit(method)
    bread = inv(H.T @ weight @ H) @ H.T @ weight
    assert_allclose(fit.params, bread @ PI, rtol=1e-9)
    assert_allclose(fit.cov, bread @ OMEGA @ bread.T, rtol=1e-9)
    gap = PI - H @ inv(H.T @ optimal @ H) @ H.T @ optimal @ PI
    assert fit.tests["distance"].statistic == pytest.approx(gap @ optimal @ gap)
    assert (fit.tests["distance"].df, fit.nobs) == (2, None)


def test_linear_case_is_an_explicit_quadratic_program_open_to_edits():
    problem = om.MinimumDistance(linear, first_stage(), START).formulate()
    model = problem.model
    assert model.objective.expr.polynomial_degree() == 2
    assert [c.body.polynomial_degree() for c in model.distance.values()] == [1] * 4
    model.cap = pyo.Constraint(expr=model.theta["a"] <= 0.4)
    assert problem.solve().params["a"] == pytest.approx(0.4)


def test_nonlinear_steps_and_their_covariances():
    model = om.MinimumDistance(curved, first_stage(), START)
    first = curved_minimum(np.eye(4))
    _, slope, psi = curved_at(first)
    bread = np.linalg.pinv(slope)
    fit = model.fit()
    assert_allclose(fit.first_step.params, first, rtol=1e-7)
    assert_allclose(fit.first_step.cov, bread @ psi @ bread.T, rtol=1e-6)

    second = curved_minimum(inv(psi))
    g, slope, updated = curved_at(second)
    assert_allclose(fit.params, second, rtol=1e-7)
    assert_allclose(fit.cov, inv(slope.T @ inv(psi) @ slope), rtol=1e-6)
    assert_allclose(model.fit(cov="updated").cov, inv(slope.T @ inv(updated) @ slope), rtol=1e-6)
    assert fit.tests["distance"].statistic == pytest.approx(g @ inv(psi) @ g)
    assert_allclose(model.fit(first_step=fit.first_step.params).params, second, rtol=1e-7)

    iterated = model.fit("iterated").params.to_numpy()
    assert_allclose(iterated, curved_minimum(inv(curved_at(iterated)[2])), rtol=1e-7)
    assert np.abs(iterated - second).max() > 1e-5


def test_constraints_on_beta():
    model = om.MinimumDistance(linear, first_stage(), START)
    free, fit = model.fit(), model.fit(constraints="b = 4*a")
    column, weight = H @ [1, 4], inv(OMEGA)
    variance = 1 / (column @ weight @ column)
    assert_allclose(fit.params, variance * (column @ weight @ PI) * np.array([1, 4]), rtol=1e-8)
    assert_allclose(fit.cov, variance * np.outer([1, 4], [1, 4]), rtol=1e-8)
    assert fit.tests["distance"].df == 3
    rise = fit.tests["distance"].statistic - free.tests["distance"].statistic
    for test in (free.wald, free.lr_test, model.fit("onestep").lr_test):
        assert test("b = 4*a").statistic == pytest.approx(rise)
    assert_allclose(free.conf_int(method="profile"), free.conf_int(), rtol=1e-5)


@settings(max_examples=8)
@given(st.lists(st.integers(-6, 8), min_size=4, max_size=4))
def test_optimal_fit_is_free_of_the_restrictions_units(powers):
    def rescaled(beta, pi):
        return [10.0**power * g for power, g in zip(powers, linear(beta, pi), strict=True)]

    fit, usual = (om.MinimumDistance(g, first_stage(), START).fit() for g in (rescaled, linear))
    assert_allclose(fit.to_frame(), usual.to_frame(), rtol=1e-6, atol=1e-12)
    assert fit.tests["distance"].statistic == pytest.approx(usual.tests["distance"].statistic)


@pytest.mark.parametrize("limit", [0.0, 50.0])
def test_identity_weight_in_wild_units_is_right_or_refused(limit):
    """The barrier of an inequality can outweigh all but the largest restriction."""

    def wild(beta, pi):
        first, *others = linear(beta, pi)
        return [1e8 * first, *others]

    model = om.MinimumDistance(wild, first_stage(), START)
    # The first restriction pins a, and b is then least squares on the others.
    b = min(limit, H[1:, 1] @ (PI[1:] - H[1:, 0] * PI[0]) / (H[1:, 1] @ H[1:, 1]))
    for options in ({"bounds": {"b": (None, limit)}}, {"constraints": f"b <= {limit}"}):
        with contextlib.suppress(om.ConvergenceError):
            assert_allclose(model.fit("onestep", **options).params, [PI[0], b], atol=1e-5)
    assert model.fit("onestep").params["a"] == pytest.approx(PI[0])


def test_wild_units_in_the_first_stage():
    usual = om.pool(yearly_fits("lwage ~ educ + exper + union")).fit()
    wild = om.pool(yearly_fits("lwage ~ I(educ * 1e8) + I(exper * 1e-6) + union")).fit()
    assert_allclose(wild.params * [1, 1e8, 1e-6, 1], usual.params, rtol=1e-7)
    assert_allclose(wild.tvalues, usual.tvalues, rtol=1e-7)
    assert wild.tests["distance"].statistic == pytest.approx(usual.tests["distance"].statistic)


def test_a_start_at_a_saddle_point_is_left():
    def factors(beta, pi):
        a, b = beta["a"], beta["b"]
        return [pi["p0"] - a * a, pi["p1"] - b * b, pi["p2"] - a * b]

    saddle, good = (
        om.MinimumDistance(factors, first_stage(), dict.fromkeys("ab", start)).fit()
        for start in (0, 1)
    )
    assert_allclose(saddle.params.abs(), good.params, rtol=1e-6)


def test_a_redundant_restriction_is_dropped_by_name():
    def repeated(beta, pi):
        g = linear(beta, pi)
        return [*g, g[0] + 2 * g[1]]

    with pytest.warns(om.OptModelsWarning, match="'g4' is a combination of 'g0', 'g1'"):
        fit = om.MinimumDistance(repeated, first_stage(), START).fit()
    assert fit.tests["distance"].df == 2


def test_models_that_are_not_identified():
    with pytest.raises(om.IdentificationError, match="2 parameters but only 1 restriction"):
        om.MinimumDistance(lambda beta, pi: pi["p0"] - beta["a"], first_stage(), START)
    model = om.MinimumDistance(
        lambda beta, pi: [pi[name] - beta["a"] * beta["b"] for name in NAMES], first_stage(), START
    )
    with pytest.raises(om.IdentificationError, match="do not determine 'a', 'b'"):
        model.fit()
    assert model.fit(constraints="b = 1").tests["distance"].df == 3


def test_a_dummy_for_one_row_makes_a_restriction_exact():
    data = om.data.load("cps78_85")
    data = data.assign(one=1.0 * (data.index == 0))

    def pooled(rows, extra):
        formulas = {78: f"lwage ~ educ + union {extra}", 85: "lwage ~ educ + union"}
        fits = {y: om.LinearIV(formulas[y], part).fit("2sls") for y, part in rows.groupby("year")}
        return om.pool(fits, ["educ", "union"]).fit()

    with pytest.warns(om.OptModelsWarning, match="'78.one'.* no sampling error"):
        fit = pooled(data, "+ one")
    without = pooled(data.iloc[1:], "")
    assert_allclose(fit.to_frame().drop("78.one"), without.to_frame(), rtol=1e-6)
    assert fit.tests["distance"].statistic == pytest.approx(without.tests["distance"].statistic)
    assert fit.lr_test("educ = 0").statistic == pytest.approx(without.tvalues["educ"] ** 2)


def test_an_iterated_weight_that_swings_is_damped(monkeypatch):
    """Plain updates go back and forth between 0.10 and 0.94 here."""

    def ratios(beta, pi):
        return [pi["p0"] - beta["a"] * pi["p1"], pi["p2"] - beta["a"] * pi["p3"]]

    def gradient(a):
        return 0.5 * (-3 - 0.5 * a) / (1 + a * a) - (-3 + a) / (1 + a * a + 1.8 * a)

    omega = np.eye(4)
    omega[2, 3] = omega[3, 2] = -0.9
    model = om.MinimumDistance(ratios, first_stage([-3, 0.5, -3, -1], omega), {"a": 1})
    assert model.fit("iterated").params["a"] == pytest.approx(optimize.brentq(gradient, 0.1, 0.9))
    monkeypatch.setattr("optmodels.estimators.steps.MAX_UPDATES", 3)
    with pytest.raises(om.ConvergenceError, match="not settled after 3 updates"):
        model.fit("iterated")


def test_a_singular_first_stage_allows_only_one_step():
    model = om.MinimumDistance(linear, first_stage(omega=ROOT[:3].T @ ROOT[:3]), START)
    with pytest.raises(om.IdentificationError, match="too few clusters"):
        model.fit()
    with pytest.warns(om.OptModelsWarning, match="no sampling error"):
        fit = model.fit("onestep")
    assert (fit.std_errors > 0).all()
    assert np.isnan(fit.tests["distance"].pvalue)


@pytest.mark.parametrize(
    ("function", "first", "error", "message"),
    [
        (linear, (PI, OMEGA), om.SpecificationError, "as a Series"),
        (linear, first_stage(omega=-OMEGA), om.DataError, "negative variance"),
        (linear, first_stage(omega=np.triu(OMEGA)), om.DataError, "symmetric"),
        (linear, first_stage(pi=PI * [1, np.nan, 1, 1]), om.DataError, "'p1'"),
        (curved, first_stage(pi=-PI), om.DataError, "'log'.* not finite"),
        (lambda b, pi: pi["p9"] - b["a"], first_stage(), om.SpecificationError, "'p9'"),
        (lambda b, pi: math.exp(pi["p0"]), first_stage(), om.SpecificationError, "om.exp"),
    ],
)
def test_bad_input_is_named(function, first, error, message):
    with pytest.raises(error, match=message):
        om.MinimumDistance(function, first, START).fit()


def test_the_covariance_is_matched_by_label_and_the_fit_pickles():
    pi, omega = first_stage()
    fit = om.MinimumDistance(lambda *given: curved(*given), (pi, omega.iloc[::-1]), START).fit()
    usual, loaded = om.MinimumDistance(curved, (pi, omega), START).fit(), pickle.dumps(fit)
    loaded = pickle.loads(loaded)
    assert loaded.summary() == fit.summary()
    assert loaded.lr_test("a = 0.5").statistic == pytest.approx(usual.lr_test("a = 0.5").statistic)


def test_an_unfinished_solve_is_refused():
    model = om.MinimumDistance(curved, first_stage(), START)
    with pytest.raises(om.ConvergenceError):
        model.fit(solver=om.solvers.Solver("ipopt", max_iter=1), constraints="a*b*b = 3")


def test_pool_knows_overlapping_samples_from_separate_ones(mroz):
    fits = {y: om.LinearIV(f"{y} ~ educ", mroz).fit("2sls") for y in ("motheduc", "fatheduc")}
    with pytest.warns(om.OptModelsWarning, match="rows in common"):
        om.pool(fits)
    gap = om.LinearIV("I(motheduc - fatheduc) ~ educ", mroz).fit("2sls")
    test = om.pool(om.stack(fits), "educ").fit().tests["distance"]
    assert test.statistic == pytest.approx(gap.tvalues["educ"] ** 2)

    cities = {city: rows.reset_index() for city, rows in mroz.groupby("city")}
    fits = {city: om.LinearIV("lwage ~ educ", rows).fit("2sls") for city, rows in cities.items()}
    assert om.pool(fits).fit().nobs == len(mroz)
    with pytest.raises(om.SpecificationError, match="Did you mean 'educ'"):
        om.pool(fits, ["edu"])


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_bootstrap_repeats_the_first_stage(mroz, joint):
    if joint:
        rows = {"motheduc": mroz, "fatheduc": mroz.iloc[100:]}
        fits = {y: om.LinearIV(f"{y} ~ educ", rows[y], cluster="age").fit("2sls") for y in rows}
    fit = om.pool(om.stack(fits) if joint else yearly_fits(), "educ").fit()
    # With 40 draws, a standard error is known to about 11 percent.
    assert_allclose(fit.bootstrap(40).std_errors, fit.std_errors, rtol=0.35)
    with pytest.raises(om.SpecificationError, match="given as numbers"):
        om.MinimumDistance(linear, first_stage(), START).fit().bootstrap(10)
