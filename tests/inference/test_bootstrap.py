"""Bootstraps, against the same draws made and fitted with NumPy."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import optmodels as om

FORMULA = "lwage ~ 1 + [educ ~ motheduc + fatheduc + huseduc]"


@pytest.fixture(scope="module")
def data():
    return om.data.load("mroz").query("inlf == 1").assign(one=1.0)


@pytest.fixture(scope="module")
def model(data):
    return om.LinearIV(FORMULA, data)


def positions(reps, count, p=None):
    streams = np.random.SeedSequence(0).spawn(reps)
    return [np.random.default_rng(stream).choice(count, count, p=p) for stream in streams]


def arrays(data):
    names = "lwage", ["one", "educ"], ["one", "motheduc", "fatheduc", "huseduc"]
    return (data[each].to_numpy(float) for each in names)


def two_step(data, centre=0.0):
    y, x, z = arrays(data)
    a, b, s = z.T @ x, z.T @ y - len(y) * centre, z.T @ z
    for _ in range(2):
        theta = np.linalg.solve(a.T @ np.linalg.solve(s, a), a.T @ np.linalg.solve(s, b))
        j = (b - a @ theta) @ np.linalg.solve(s, b - a @ theta)
        g = z * (y - x @ theta)[:, None] - centre
        s = g.T @ g
    return theta, j


def test_both_steps_are_repeated(model, data):
    boot = model.fit("twostep").bootstrap(4)
    expected = np.array([two_step(data.iloc[rows])[0] for rows in positions(4, 428)])
    assert_allclose(boot.draws, expected, rtol=1e-7)
    assert_allclose(boot.std_errors, expected.std(axis=0, ddof=1), rtol=1e-7)
    assert np.isnan(boot.tests["J"].pvalue)
    assert "does not impose the null" in boot.tests["J"].note


def test_clusters_are_drawn_whole_with_their_sample_weights(data):
    fit = om.LinearIV("wage ~ 1", data, cluster="age", sample_weights="educ").fit("2sls")
    sums = data.assign(top=data["wage"] * data["educ"]).groupby("age")[["top", "educ"]].sum()
    totals = [sums.iloc[drawn].sum() for drawn in positions(3, len(sums))]
    assert_allclose(fit.bootstrap(3).draws["Intercept"], [t["top"] / t["educ"] for t in totals])


def test_implied_draws_use_the_el_weights_at_the_estimate(model, data):
    fit = model.fit("twostep")
    pinned = [f"{name} = {value}" for name, value in fit.params.items()]
    weights = model.fit("el", constraints=pinned).weights.to_numpy()
    expected = np.array([two_step(data.iloc[rows])[1] for rows in positions(5, 428, weights)])
    boot = fit.bootstrap(5, method="implied")
    assert_allclose(boot.test_draws["J"], expected, rtol=1e-6)
    assert boot.tests["J"].pvalue == (1 + np.sum(expected >= fit.tests["J"].statistic)) / 6


def test_recentred_draws(model, data):
    fit, (y, x, z) = model.fit("twostep"), arrays(data)
    centre = z.T @ (y - x @ fit.params.to_numpy()) / 428
    expected = [two_step(data.iloc[rows], centre)[1] for rows in positions(3, 428)]
    assert_allclose(fit.bootstrap(3, method="recentred").test_draws["J"], expected, rtol=1e-6)


def test_a_ratio_test_is_calibrated_at_the_estimate(data):
    fit = om.LinearIV("wage ~ 1", data).fit()
    boot = fit.bootstrap(2, constraints="Intercept = 4")
    draws = [om.LinearIV("wage ~ 1", data.iloc[rows]).fit() for rows in positions(2, 428)]
    expected = [each.lr_test(f"Intercept = {data['wage'].mean()}").statistic for each in draws]
    assert_allclose(boot.test_draws["constraints"], expected, rtol=1e-6)
    assert boot.tests["constraints"].statistic == pytest.approx(1.37933653283655)


def test_the_intervals(data):
    boot = pickle.loads(pickle.dumps(om.LinearIV("wage ~ 1", data).fit("2sls").bootstrap(19)))
    y = data["wage"].to_numpy()
    samples, mean, error = y[np.array(positions(19, 428))], y.mean(), y.std()
    means = np.sort(samples.mean(axis=1))
    t = np.sort((samples.mean(axis=1) - mean) / samples.std(axis=1))
    expected = {
        "percentile": means[[1, 17]],
        "basic": 2 * mean - means[[17, 1]],
        "studentized": mean - error * t[[17, 1]],
        "symmetric": mean + error * np.sort(np.abs(t))[15] * np.array([-1, 1]),
    }
    for method, ends in expected.items():
        assert_allclose(boot.conf_int(0.8, method).iloc[0], ends)


def test_constraints_and_edits_are_replayed(model):
    problem = model.formulate("twostep", constraints="Intercept = 0.1")
    problem.model.cap = pyo.Constraint(expr=problem.model.theta["educ"] <= 0.05)
    with pytest.warns(om.OptModelsWarning, match="on a bound"):
        assert_allclose(problem.solve().bootstrap(2).draws, [[0.1, 0.05]] * 2, atol=1e-8)


def test_what_cannot_be_replayed_is_refused(model):
    problem = model.formulate("el")
    problem.model.weight[0].setub(1)
    with pytest.raises(om.SpecificationError, match="cannot be replayed"):
        problem.solve().bootstrap()
    with pytest.raises(om.SpecificationError, match="one step of another"):
        model.fit("twostep").first_step.bootstrap()


def test_failed_draws_are_counted_and_shown(data):
    rare = data.assign(rare=np.arange(428) < 1)
    fit = om.LinearIV("lwage ~ rare", rare).fit("2sls")
    lacking = [at for at, rows in enumerate(positions(8, 428)) if 0 not in rows]
    with pytest.warns(om.OptModelsWarning, match=f"{len(lacking)} of 8 bootstrap draws failed"):
        boot = fit.bootstrap(8)
    assert list(boot.failures.index) == lacking
    assert len(boot.draws) == 8 - len(lacking)
    assert f"{len(lacking)} with IdentificationError" in boot.summary()


def test_starting_values_never_pass_for_draws(model):
    with pytest.raises(om.ConvergenceError, match="All 3 bootstrap draws failed"):
        model.fit("et").bootstrap(3, solver=om.solvers.Solver("ipopt", max_iter=1))


def test_a_draw_outside_the_hull_counts_against_rejecting():
    data = pd.DataFrame({"y": np.arange(8.0), "x": [-3, 1, 2, 1, 3, 1, 2, 1]})
    fit = om.Moments(lambda r, t: [r["y"] - t["a"], r["x"] - 0.5], data, {"a": 3}).fit()
    with pytest.warns(om.OptModelsWarning, match="convex hull"):
        boot = fit.bootstrap(12, method="implied")
    assert np.isinf(boot.test_draws.loc[boot.failures.index, "LR"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reps": 0}, "at least 1"),
        ({"method": "pair"}, "Did you mean 'pairs'"),
        ({"method": "implied"}, "Only a moment model has implied"),
        ({"method": "recentred"}, "no moments"),
        ({"seed": -1}, "seed="),
        ({"n_jobs": 0}, "n_jobs="),
    ],
)
def test_bad_requests(data, options, message):
    with pytest.raises(om.SpecificationError, match=message):
        om.Probit("city ~ 1", data).fit().bootstrap(**options)


@pytest.mark.parametrize("method", ["2sls", "liml", "onestep", "twostep"])
def test_plain_draws_of_the_ratio_are_under_a_null_that_is_true_of_its_own_criterion(method):
    rng = np.random.default_rng(11)
    z, v = rng.normal(size=(500, 3)), rng.normal(size=500)
    rows = pd.DataFrame(z, columns=["z1", "z2", "z3"]).assign(d=z.sum(axis=1) + v)
    rows["y"] = rows.d + (0.5 * v + rng.normal(size=500)) * np.exp(z[:, 0])
    model = om.LinearIV("y ~ [d ~ z1 + z2 + z3]", rows)
    fit = model.fit(method, cov="robust")

    # Two-step GMM, with the weight at the fit's estimate; at 2SLS's if that is two-step itself.
    x, z = np.column_stack([np.ones(500), rows.d]), np.column_stack([np.ones(500), z])
    first = model.fit("2sls") if method == "twostep" else fit
    scores = z * (rows.y.to_numpy() - x @ first.params.to_numpy())[:, None]
    weighted = x.T @ z @ np.linalg.inv(scores.T @ scores)
    centre = np.linalg.solve(weighted @ z.T @ x, weighted @ z.T @ rows.y)[1]
    expected = [
        om.LinearIV("y ~ [d ~ z1 + z2 + z3]", rows.iloc[at])
        .fit(method, cov="robust")
        .lr_test(f"d = {centre}")
        .statistic
        for at in positions(2, 500)
    ]
    drawn = fit.bootstrap(2, constraints="d = 1.2").test_draws["constraints"]
    assert_allclose(drawn, expected, rtol=1e-4, atol=1e-6)


@pytest.fixture(scope="module")
def industries():
    rng = np.random.default_rng(3)
    industry, (x, z, u, e) = np.arange(600) % 6, rng.normal(size=(4, 600))
    seen = 0.4 + 0.5 * x + z + 0.5 * u + 0.85 * e > 0
    y = np.where(seen, 1 + x + industry / 3 + u, np.nan)
    return pd.DataFrame({"industry": industry, "x": x, "z": z, "seen": 1 * seen, "y": y})


SELECTED = {
    "Heckman": lambda rows: om.Heckman(
        "y ~ x + C(industry)", rows, selection="seen ~ x + z", cluster="industry"
    ).fit(starts=1),
    "IPW": lambda rows: om.IPW(
        "y ~ x + C(industry)", rows, selection="seen ~ x", cluster="industry"
    ).fit("onestep"),
}


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
@pytest.mark.parametrize("name", SELECTED)
def test_each_cluster_drawn_gets_its_own_dummy_in_a_selected_equation(industries, name):
    draw = SELECTED[name](industries).bootstrap(1).draws.iloc[0]
    taken = enumerate(np.sort(positions(1, 6)[0]))
    rows = [industries[industries.industry == old].assign(industry=new) for new, old in taken]
    expected = SELECTED[name](pd.concat(rows, ignore_index=True)).params
    own = expected.index.str.contains("industry|outcome.Intercept|^Intercept")
    assert draw[own].isna().all()
    assert_allclose(draw[~own], expected[~own], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The standard errors of the intercept")
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_draws_of_cluster_dummies_under_other_names_are_warned_of(industries):
    dummies = pd.get_dummies(industries.industry, prefix="in", dtype=float)

    def moments(row, theta):
        error = row["x"] - sum(theta[f"a{at}"] * row[name] for at, name in enumerate(dummies))
        return [error * row[name] for name in dummies]

    start = {f"a{at}": 0 for at in range(6)}
    model = om.Moments(moments, industries.join(dummies), start, cluster="industry")
    with pytest.warns(om.OptModelsWarning, match="each mark one cluster"):
        model.fit("onestep").bootstrap(1)


@pytest.mark.filterwarnings("ignore:There are 2 roots")
def test_draws_on_the_other_root_of_acf_are_counted():
    firms = om.data.simulate("proxy", 2000)
    roles = {"firm": "firm", "time": "year", "output": "y", "proxy": "m"}
    fit = om.ACF(firms, **roles, free=["l"], state=["k"], degree=1, law_degree=1).fit()
    with pytest.warns(om.OptModelsWarning, match="1 of 3 .* may have landed on another root"):
        boot = fit.bootstrap(3)
    assert (boot.draws["l"] > 0.9).sum() == 1
