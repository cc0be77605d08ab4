"""LIML and Fuller, errors for many weak moments, and the tests of a linear model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import optmodels as om
from dynamic_cases import CASES, assert_some, cases, checked
from optmodels.moments import linear_iv

pytestmark = pytest.mark.filterwarnings("ignore:The (instruments|usual):optmodels.OptModelsWarning")
k_class = pytest.mark.parametrize("method", ["liml", "fuller"])
FORMULA = "y ~ x1 + [d ~ z1 + z2 + z3 + z4]"


@pytest.fixture
def data():
    frame = om.data.simulate("iv", 200, exogenous=1, instruments=4)
    return frame.assign(group=np.arange(200) // 4, w=1.0 + np.arange(200) % 3)


@pytest.mark.parametrize("case", cases("LIML and Fuller", "IV diagnostics", "many weak moments"))
def test_reference_values(case):
    checked(case)


@k_class
def test_kappa_and_classical_errors(mroz, method):
    also = CASES[f"mroz_{method}"]["also"]
    model = om.LinearIV("lwage ~ exper + expersq + [educ ~ age + kidslt6 + kidsge6]", mroz)
    with pytest.warns(om.OptModelsWarning, match=r"fit\('fuller'\), or fit\('cue', cov='many_weak"):
        fit = model.fit(method, cov="classical")
    assert_some(fit.std_errors, also["std_errors_classical"])
    assert f"kappa is {also['kappa']:.8f}" in str(fit.summary())


@k_class
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_two_endogenous_regressors_with_weights_and_clusters(data, method):
    data["d2"] = data.z1 - data.z2 + np.sin(data.y)
    formula = "y ~ x1 + [d + d2 ~ z1 + z2 + z3 + z4]"
    fit = om.LinearIV(formula, data, cluster="group", sample_weights="w").fit(method)
    rooted = data.assign(one=1.0).mul(np.sqrt(data.w), axis=0)
    x, y = rooted[["one", "x1", "d", "d2"]].to_numpy(), rooted.y.to_numpy()
    z, both = rooted[["one", "x1", "z1", "z2", "z3", "z4"]].to_numpy(), np.c_[y, x[:, 2:]]
    mz, mw = (np.eye(200) - a @ np.linalg.pinv(a) for a in (z, x[:, :2]))
    kappa = linalg.eigvalsh(both.T @ mw @ both, both.T @ mz @ both)[0] - (method == "fuller") / 194
    bread = np.linalg.inv(x.T @ (x - kappa * mz @ x))
    theta = bread @ x.T @ (y - kappa * mz @ y)
    scores = ((x - mz @ x) * (y - x @ theta)[:, None]).reshape(50, 4, 4).sum(axis=1)
    assert_allclose(fit.params, theta, rtol=1e-8)
    assert_allclose(fit.cov, bread @ scores.T @ scores @ bread, rtol=1e-7)


def test_liml_does_not_depend_on_which_variable_is_the_outcome(data):
    forward = om.LinearIV(FORMULA, data).fit("liml").params["d"]
    reverse = om.LinearIV("d ~ x1 + [y ~ z1 + z2 + z3 + z4]", data).fit("liml").params["y"]
    assert forward * reverse == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("formula", ["y ~ x1 + [d ~ z1]", "y ~ x1 + d"])
def test_liml_is_2sls_when_exactly_identified(data, formula):
    model = om.LinearIV(formula, data)
    assert_allclose(model.fit("liml").to_frame(), model.fit("2sls").to_frame(), rtol=1e-7)


@k_class
def test_the_solver_alone_and_any_units_give_the_same(data, method):
    fit = om.LinearIV(FORMULA, data).fit(method)
    alone = om.LinearIV(FORMULA, data).fit(method, presolve=False)
    assert alone.solve_report.iterations > 0
    assert_allclose(alone.params, fit.params, rtol=1e-7)
    odd = data.assign(y=1e8 * data.y, z1=1e-6 * data.z1, x1=1e5 + data.x1)
    assert_allclose(om.LinearIV(FORMULA, odd).fit(method).tvalues[1:], fit.tvalues[1:], rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(fit)).influence, fit.influence)


@k_class
def test_a_constraint_is_the_same_as_moving_its_term(data, method):
    fit = om.LinearIV(FORMULA, data).fit(method, constraints="x1 = 0.5")
    moved = om.LinearIV("I(y - x1 / 2) ~ [d ~ x1 + z1 + z2 + z3 + z4]", data).fit(method)
    assert_allclose(fit.to_frame().drop("x1"), moved.to_frame(), rtol=1e-6, atol=1e-12)


@k_class
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_influence_is_the_derivative_in_a_clusters_weight(data, method):
    def fit(step):
        weighted = data.assign(w=1 + step * (data.group == 3))
        return om.LinearIV(FORMULA, weighted, cluster="group", sample_weights="w").fit(method)

    slope = (fit(1e-4).params - fit(-1e-4).params) / 2e-4
    assert_allclose(fit(0).influence.loc[3], slope, rtol=1e-5)


def test_many_weak_is_bekkers_covariance_where_the_residuals_are_of_one_size():
    rng = np.random.default_rng(0)
    data = om.data.simulate("iv", 100, exogenous=0, instruments=10)
    z, u = data.filter(like="z").to_numpy(), rng.choice([-1.0, 1.0], 100)
    p = z @ np.linalg.pinv(z)
    alpha = u @ p @ u / 100
    tilted = p - alpha * np.eye(100)
    normal = tilted @ u
    x = data.d.to_numpy() - normal * (normal @ data.d) / (normal @ normal)  # so that u is LIML's
    formula = data.attrs["formula"].replace("~ 1", "~ 0")
    fit = om.LinearIV(formula, data.assign(d=x, y=x + u)).fit("liml", cov="many_weak")
    purged = x - u * (u @ x) / 100
    middle = (1 - alpha) ** 2 * purged @ p @ purged + alpha**2 * purged @ (purged - p @ purged)
    assert fit.params["d"] == pytest.approx(1)
    assert fit.cov.iloc[0, 0] == pytest.approx(middle / (x @ tilted @ x) ** 2)


@pytest.mark.parametrize("form", ["primal", "dual"])
def test_many_weak_in_a_nonlinear_model_by_numerical_derivatives(data, form):
    def moments(row, theta):
        return [row[z] * (row["y"] - om.exp(theta["a"]) * row["d"]) for z in ("z1", "z2", "z3")]

    model = om.Moments(moments, data, params={"a": 0})
    fit = model.fit("cue", form=form, cov="many_weak")
    z, a = data[["z1", "z2", "z3"]].to_numpy(), fit.params["a"]

    def solved(a):
        g = z * (data.y - np.exp(a) * data.d).to_numpy()[:, None]
        return g, np.linalg.solve(g.T @ g, g.sum(axis=0))

    low, middle, high = (g.sum(0) @ v / 2 for g, v in map(solved, a + np.array([-1e-4, 0, 1e-4])))
    g, v = solved(a)
    d = (1 - g @ v) / (1 - g @ v).mean() @ (z * np.exp(a) * data[["d"]].to_numpy())
    variance = d @ np.linalg.solve(g.T @ g, d) / ((low - 2 * middle + high) / 1e-8) ** 2
    assert fit.cov.iloc[0, 0] == pytest.approx(variance, rel=1e-5)


@pytest.mark.parametrize(
    ("method", "options"),
    [("twostep", {}), ("etel", {}), ("ael", {}), ("cue", {"smooth": "truncated"})],
)
def test_many_weak_is_refused_where_it_has_no_formula(data, method, options):
    with pytest.raises(om.SpecificationError, match="cov='many_weak' does not apply"):
        om.LinearIV(FORMULA, data).fit(method, cov="many_weak", **options)


@k_class
def test_what_the_k_class_refuses(data, method):
    with pytest.raises(om.IdentificationError, match="fit the outcome exactly"):
        om.LinearIV(FORMULA, data.assign(y=data.d + data.x1)).fit(method)
    with pytest.raises(om.IdentificationError, match="two more rows"):
        om.LinearIV(FORMULA, data[:7]).fit(method)
    with pytest.raises(om.SpecificationError, match="cannot allow for clusters"):
        om.LinearIV(FORMULA, data, cluster="group").fit(method, cov="many_weak")
    with pytest.raises(om.SpecificationError, match="bias do not cover"):
        om.LinearIV("y ~ [d ~ z1]", data).fit(method).bias_corrected()


def test_the_diagnostics_are_computed_once_and_only_when_read(data, monkeypatch):
    calls, original = [], linear_iv.iv_tests
    monkeypatch.setattr(linear_iv, "iv_tests", lambda *a: calls.append(a) or original(*a))
    fit = om.LinearIV(FORMULA, data).fit("twostep")
    fit.to_frame(), om.table([fit])
    assert not calls
    assert str(fit.tests["KP LM"]) in str(fit.summary())
    assert "endogeneity statistic" in str(om.table([fit], tests=["endogeneity"]))
    assert len(calls) == 1


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_diagnostics_that_do_not_apply(data):
    assert "endogeneity" not in om.LinearIV("y ~ d", data).fit("2sls").tests
    exact = om.LinearIV(FORMULA, data.assign(d=data.z1 + data.z2)).fit("2sls")
    assert "fits exactly" in exact.tests["endogeneity"].note
    few = om.LinearIV(FORMULA, data.assign(group=data.group % 4), cluster="group").fit("2sls")
    assert "too few" in few.tests["KP Wald"].note


def test_a_dummy_for_one_row_takes_it_out_of_the_diagnostics(data):
    dummy = om.LinearIV(FORMULA + " + one", data.assign(one=1 * (data.index == 0))).fit("2sls")
    without = om.LinearIV(FORMULA, data[1:]).fit("2sls")
    for name in ("endogeneity", "KP LM", "KP Wald"):
        assert dummy.tests[name].statistic == pytest.approx(without.tests[name].statistic)


@pytest.mark.filterwarnings("ignore:The standard errors of the intercept")
@k_class
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_absorbed_effects_are_dummies(data, method):
    absorbed = om.LinearIV(FORMULA + " | group", data, cluster="group").fit(method)
    dummies = om.LinearIV(FORMULA + " + C(group)", data, cluster="group").fit(method, cov="robust")
    assert_allclose(absorbed.to_frame(), dummies.to_frame().loc[["x1", "d"]], rtol=1e-6)
    for name in ("endogeneity", "KP LM", "KP Wald"):
        assert absorbed.tests[name].statistic == pytest.approx(dummies.tests[name].statistic)
    with pytest.raises(om.SpecificationError, match="cannot allow for absorbed effects"):
        om.LinearIV(FORMULA + " | group", data).fit(method, cov="many_weak")
    unclustered = om.LinearIV(FORMULA + " | group", data).fit(method, small_sample=True)
    assert "so many absorbed effects" in unclustered.tests["KP LM"].note


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_two_way_clusters(data):
    data = data.assign(other=data.index % 23, pair=data.index)
    first, second, pairs, both = (
        om.LinearIV(FORMULA, data, cluster=each).fit("fuller")
        for each in ("group", "other", "pair", ["group", "other"])
    )
    assert_allclose(both.cov, first.cov + second.cov - pairs.cov, rtol=1e-8)
    with pytest.raises(om.SpecificationError, match="two-way clusters"):
        om.LinearIV(FORMULA, data, cluster=["group", "other"]).fit("cue", centred=True)
