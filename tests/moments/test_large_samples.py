"""The short cuts of large samples and of many draws give what the solver finds by itself."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import optmodels as om
from internals import drawn
from optmodels.moments.linear_iv import LinearSpecification
from optmodels_solvers.bridge import lowering
from optmodels_solvers.program import FlatProgram

FORMULA = "y ~ x1 + [d ~ z1 + z2 + z3]"
STEERED = om.solvers.Solver("ipopt", max_iter=200)  # with an option, it takes the last steps


def firms(n=600, seed=0):
    data = om.data.simulate("iv", n, seed=seed, exogenous=1, instruments=3)
    rng = np.random.default_rng(seed)
    return data.assign(firm=rng.integers(n // 4, size=n), w=rng.uniform(0.5, 2, n))


def exponential(data, **options):
    def moments(row, theta):
        u = row["y"] - om.exp(theta["a"] + theta["b"] * row["x1"]) - theta["c"] * row["d"]
        return [u, *(row[z] * u for z in ("x1", "z1", "z2", "z3"))]

    data = data.assign(y=data.y - 1 - data.x1 / 2 + np.exp(0.3 * data.x1))
    return om.Moments(moments, data, {"a": 0, "b": 0.3, "c": 1}, **options)


def assert_same(fit, other):
    assert_allclose(fit.params, other.params, atol=1e-7)
    assert_allclose(fit.std_errors, other.std_errors, rtol=1e-6)
    assert_allclose(fit.weights, other.weights, rtol=1e-5, atol=1e-9)
    assert_allclose(fit.multipliers, other.multipliers, atol=1e-7)


@settings(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    method=st.sampled_from(["el", "et", "cue", "hellinger"]),
    linear=st.booleans(),
    weights=st.sampled_from([None, "w"]),
)
def test_the_clustered_dual_is_the_primal(seed, method, linear, weights):
    data, options = firms(400, seed), {"cluster": "firm", "sample_weights": weights}
    model = om.LinearIV(FORMULA, data, **options) if linear else exponential(data, **options)
    dual, primal = (model.fit(method, form=form, cov="influence") for form in ("dual", "primal"))
    assert_same(dual, primal)
    assert dual.tests["LR"].statistic == pytest.approx(primal.tests["LR"].statistic, abs=1e-7)


def test_clusters_that_span_cells():
    data = firms().assign(seen=lambda d: d.z1 + np.random.default_rng(1).logistic(size=600) > -2)
    model = om.IPW(FORMULA, data, selection="seen ~ z1", cluster="firm")
    assert_same(model.fit("el", form="dual"), model.fit("el"))


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_the_clustered_dual_written_out_has_its_objective():
    data = firms(120)
    problem = om.LinearIV(FORMULA, data, cluster="firm").formulate("et", form="dual")
    fit = problem.solve()
    z = data.assign(Intercept=1.0)[fit.multipliers.index]
    v = (z @ fit.multipliers * fit.residuals).groupby(data.firm).sum()
    assert pyo.value(problem.expand().objective) == pytest.approx(-np.expm1(v).sum())


def test_a_clustered_profile_is_traced_on_the_dual(monkeypatch):
    fit, sizes = om.LinearIV(FORMULA, firms(), cluster="firm").fit(), []
    state = FlatProgram.__init__
    with monkeypatch.context() as patch:
        patch.setattr(
            FlatProgram, "__init__", lambda p, *a: state(p, *a) or sizes.append(len(p.start))
        )
        ends = fit.conf_int(method="profile", params="d").loc["d"]
    assert 0 < max(sizes) < 20
    for end in ends:
        assert fit.lr_test(f"d = {end}").pvalue == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize("method", ["el", "et", "cue", om.CressieRead(2), "twostep"])
@pytest.mark.parametrize("linear", [True, False])
def test_newtons_method_ends_where_the_solver_does(method, linear):
    model = om.LinearIV(FORMULA, firms()) if linear else exponential(firms())
    fit, solved = model.fit(method), model.fit(method, solver=STEERED)
    assert_same(fit, solved)
    assert fit.solve_report.iterations == 0 or (method == "twostep" and not linear)
    assert "ipopt" in fit.solve_report.route[-1]


@pytest.mark.parametrize("method", ["2sls", "el"])
def test_many_dummies(method):
    data = firms(2000).assign(group=np.arange(2000) % 100)
    fit = om.LinearIV(FORMULA + " + C(group)", data).fit(method)
    dummies = np.eye(100)[data.group]
    x, z = (np.c_[dummies, data[names]] for names in (["x1", "d"], ["x1", "z1", "z2", "z3"]))
    fitted = z @ np.linalg.lstsq(z, x)[0]
    if method == "2sls":
        assert fit.params["d"] == pytest.approx(np.linalg.lstsq(fitted, data.y)[0][-1])
        return
    # The weights balance every moment, and are those of EL for the multipliers.
    assert_allclose(z.T @ (fit.weights * fit.residuals), 0, atol=1e-11)
    tilt = (1 - 1 / (2000 * fit.weights)) / fit.residuals
    assert_allclose(z @ np.linalg.lstsq(z, tilt)[0], tilt, atol=1e-6)
    assert_allclose(x.T @ (fit.weights * tilt), 0, atol=1e-8)
    assert fit.solve_report.iterations == 0


def balanced(data):
    return data.assign(firm=np.arange(len(data)) // 2)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (lambda d: om.LinearIV(FORMULA, d), {}),
        (lambda d: om.LinearIV(FORMULA, d, sample_weights="w"), {"method": "twostep"}),
        (lambda d: om.LinearIV(FORMULA, balanced(d), cluster="firm"), {"form": "dual"}),
        (lambda d: om.LinearIV(FORMULA, d, cluster="firm"), {"method": "et"}),
        (lambda d: exponential(d, sample_weights="w"), {"method": "cue"}),
        (lambda d: om.Poisson("n ~ x1", d.assign(n=d.firm % 5)), {}),
    ],
)
def test_a_draw_in_a_reused_program_is_a_fit_of_its_own(model, options):
    fit = model(firms(300)).fit(**options)
    boot, count = fit.bootstrap(4), len(fit.influence)
    for at, stream in enumerate(np.random.SeedSequence(0).spawn(4)):
        alone = drawn(fit, np.sort(np.random.default_rng(stream).choice(count, count))).fit(
            **options
        )
        assert_allclose(boot.draws.loc[at], alone.params, atol=1e-7)
        t = (alone.params - fit.params) / alone.std_errors
        assert_allclose(boot.t_draws.loc[at], t, atol=1e-5)


def test_a_bootstrap_compiles_once_and_leaves_the_fit_alone(monkeypatch):
    fit, made = om.LinearIV(FORMULA, firms(300)).fit(), []
    before, begin = fit.lr_test("d = 1").statistic, lowering.Lowering.__init__
    monkeypatch.setattr(lowering.Lowering, "__init__", lambda own: made.append(begin(own)))
    fit.bootstrap(10)
    assert len(made) == 2  # the moments row by row, and the program
    assert fit.lr_test("d = 1").statistic == before


def test_a_number_that_a_model_takes_from_its_sample_is_not_reused(monkeypatch):
    def shifted(model, row, theta):
        return {"Intercept": row["y"] - theta["Intercept"] + float(model.sample.columns["y"].max())}

    data = firms(100)
    monkeypatch.setattr(LinearSpecification, "moments", shifted)
    draws = om.LinearIV("y ~ 1", data).fit().bootstrap(6).draws["Intercept"]
    rngs = map(np.random.default_rng, np.random.SeedSequence(0).spawn(6))
    samples = [data.y.to_numpy()[rng.choice(100, 100)] for rng in rngs]
    assert_allclose(draws, [y.mean() + y.max() for y in samples])
