"""The cluster jackknife, its degrees of freedom, and the default's warning of few clusters."""

import json
import pickle

import joblib
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import optmodels as om


def simulated(clusters=6, rows=14):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(clusters), rows + np.arange(clusters))
    x, z, u, v = rng.normal(size=(4, len(g))) + rng.normal(size=(4, clusters))[:, g] / 2
    d, year = x + z + v, np.arange(len(g)) % 4
    columns = {"y": d + u, "w": x + v, "d": d, "x": x, "z": z, "g": g, "year": year}
    return pd.DataFrame(
        columns | {"high": 1 * (x + 2 * u > 0), "count": rng.poisson(np.exp(x / 2))}
    )


DATA = simulated()


def design(data, names):
    return np.column_stack([np.ones(len(data)), data[list(names)]])


def ols(data, names="xz", outcome="y"):
    return np.linalg.lstsq(design(data, names), data[outcome])[0]


def moves(estimate, data=DATA, way="g"):
    return np.array([estimate(data[data[way] != g]) for g in np.unique(data[way])]) - estimate(data)


def row_errors(outcome="y"):
    x = design(DATA, "xz")
    return np.linalg.pinv(x).T * (DATA[outcome].to_numpy() - x @ ols(DATA, "xz", outcome))[:, None]


def freedom(terms, way="g"):
    a = np.bincount(DATA[way], terms**2)
    return max(1, a.sum() ** 2 / (a @ a) - 1)


@pytest.fixture(scope="module")
def fit():
    return om.LinearIV("y ~ x + z", DATA, cluster="g").fit("2sls", cov="jackknife")


def test_least_squares_has_the_sum_of_its_moves_and_students_t(fit):
    d, table = moves(ols), fit.to_frame(0.9)
    df = [freedom(terms) for terms in row_errors().T]
    errors = np.linalg.norm(d, axis=0)
    np.testing.assert_allclose(fit.cov, d.T @ d, rtol=1e-6)
    np.testing.assert_allclose(table["df"], df, rtol=1e-6)
    np.testing.assert_allclose(table["upper"], ols(DATA) + stats.t.ppf(0.95, df) * errors)
    np.testing.assert_allclose(table["pvalue"], 2 * stats.t.sf(abs(ols(DATA)) / errors, df), 1e-6)


def test_functions_and_tests_have_their_own_degrees_of_freedom(fit):
    errors, theta = row_errors(), ols(DATA)
    assert fit.delta("x - z")["df"].item() == pytest.approx(freedom(errors @ [0, 1, -1]))
    v = min(freedom(errors[:, 1]), freedom(errors[:, 2]))
    d, m = moves(ols)[:, 1:], max(1, v - 1)
    statistic, joint = theta[1:] @ np.linalg.solve(d.T @ d, theta[1:]), fit.wald(["x", "z"])
    assert (joint.statistic, joint.df) == (pytest.approx(statistic), 2)
    assert joint.pvalue == pytest.approx(stats.f.sf(statistic * m / (2 * v), 2, m))
    assert fit.wald("x = 0", alternative="greater").pvalue == pytest.approx(fit.pvalues["x"] / 2)
    x, z = fit.conf_region(["x", "z"], method="wald").boundary.iloc[3]
    assert fit.wald([f"x = {x!r}", f"z = {z!r}"]).pvalue == pytest.approx(0.05)


def test_degrees_of_freedom_reach_summaries_tables_stored_results_and_pickles(fit):
    df = fit.to_frame()["df"]
    assert json.loads(json.dumps(fit.to_dict()))["df"] == df.to_dict()
    line = next(line for line in str(fit.summary()).splitlines() if line.startswith("x"))
    assert line.split()[-1] == f"{df['x']:.1f}"
    pvalue = fit.pvalues["x"]
    starred = [om.table([fit], params=["x"], stars=[f * pvalue]).count("*") for f in (0.98, 1.02)]
    assert starred[1] == starred[0] + 1
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).to_frame(), fit.to_frame())


def test_workers_do_not_change_it(fit):
    with joblib.parallel_config("threading"):
        again = fit.problem.solve(n_jobs=2)
    np.testing.assert_allclose(again.cov, fit.cov, rtol=1e-8)


def test_without_clusters_it_is_hc3():
    rows = DATA[::8]
    x = design(rows, "xz")
    residuals = (rows.y - x @ ols(rows)) / (1 - np.diag(x @ np.linalg.pinv(x)))
    root = np.linalg.pinv(x) * residuals.to_numpy()
    found = om.LinearIV("y ~ x + z", rows).fit("2sls", cov="jackknife")
    np.testing.assert_allclose(found.cov, root @ root.T, rtol=1e-6)


def test_two_ways_add_and_take_the_smaller_degrees_of_freedom():
    found = om.LinearIV("y ~ x + z", DATA, cluster=["g", "year"]).fit("2sls", cov="jackknife")
    d = np.vstack([moves(ols), moves(ols, way="year")])
    df = [min(freedom(terms), freedom(terms, "year")) for terms in row_errors().T]
    for each in (found, om.stack({"a": found})):
        np.testing.assert_allclose(each.cov, d.T @ d, rtol=1e-6)
        np.testing.assert_allclose(each.to_frame()["df"], df, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "formula", "method"),
    [(om.LinearIV, "y ~ [d ~ x + z] | year", "twostep"), (om.Poisson, "count ~ x | g", None)],
)
def test_it_repeats_every_step_and_the_absorbed_effects(model, formula, method):
    def estimate(data):
        return model(formula, data, cluster="g").fit(method, cov="robust").params.to_numpy()

    d = moves(estimate)
    found = model(formula, DATA, cluster="g").fit(method, cov="jackknife")
    np.testing.assert_allclose(found.cov, d.T @ d, rtol=1e-5)


def test_absorbed_poisson_computes_its_marginal_effects_in_each_refit():
    def effects(data, cov="robust"):
        fit = om.Poisson("count ~ x + high | year", data, cluster="g").fit(cov=cov)
        return fit.marginal_effects()

    data = DATA[DATA.g > 1]
    d = moves(lambda rest: effects(rest)["estimate"].to_numpy(), data)
    found = effects(data, "jackknife")["std_error"]
    np.testing.assert_allclose(found, np.linalg.norm(d, axis=0), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
def test_an_indirect_effect_of_cdm_has_the_jackknife_of_the_research_equation_too():
    data = om.data.simulate("cdm_survey", 900)
    rows = data.assign(g=np.arange(len(data)) % 3)

    def fitted(kept, cov="robust"):
        return om.CDM(kept, **data.attrs["model"], cluster="g").fit("onestep", cov=cov)

    found = fitted(rows, "jackknife")
    term = found.reduced_form.params.filter(regex="^research").index[1].removeprefix("research.")

    def factors(fit):
        return np.array(
            [fit.params["product.research"], fit.reduced_form.params[f"research.{term}"]]
        )

    d = [factors(fitted(rows[rows.g != g])) - factors(found) for g in range(3)]
    error = found.effects().loc[("product", term, "indirect"), "std_error"]
    assert error == pytest.approx(np.linalg.norm(d @ factors(found)[::-1]), rel=1e-5)


def test_it_replays_an_edit_and_a_pinned_parameter_has_no_error():
    problem = om.LinearIV("y ~ x + z", DATA, cluster="g").formulate("2sls", constraints="z = 0")
    problem.model.theta["Intercept"].fix(0)
    errors = problem.solve(cov="jackknife").std_errors

    def estimate(data):
        x = design(data, "xz")
        fitted = x @ np.linalg.lstsq(x, data.x)[0]
        return fitted @ data.y / (fitted @ data.x)

    assert errors.tolist() == [0, pytest.approx(np.linalg.norm(moves(estimate))), 0]


@pytest.mark.parametrize("rows", [1, 5])
def test_a_parameter_that_rests_on_one_cluster_alone_loses_its_error(rows):
    data = DATA.assign(alone=1 * DATA.index.isin(DATA.index[DATA.g == 2][:rows]))
    with pytest.warns(om.InferenceWarning, match="'alone'.* without g 2") as told:
        found = om.LinearIV("y ~ x + alone", data, cluster="g").fit("2sls", cov="jackknife")
    errors = np.linalg.norm(moves(lambda rest: ols(rest, ["x", "alone"]), data), axis=0)
    assert len(told) == 1
    np.testing.assert_allclose(found.std_errors, [*errors[:2], np.nan], rtol=1e-5)
    np.testing.assert_allclose(
        found.delta(["2 * x", "x + alone"])["std_error"], [2 * errors[1], np.nan], rtol=1e-5
    )
    assert found.wald("x = 0").pvalue == pytest.approx(found.pvalues["x"])
    assert "no standard error" in found.wald("alone = 0").note


@pytest.mark.parametrize(("model", "outcome"), [(om.LinearIV, "y"), (om.Logit, "high")])
def test_the_clusters_own_dummies_have_no_errors_and_no_second_warning(model, outcome):
    def fitted(data, cov):
        method = "2sls" if model is om.LinearIV else None
        return model(f"{outcome} ~ x + C(g)", data, cluster="g").fit(method, cov=cov)

    with pytest.warns(om.InferenceWarning, match="dummies for 'g'"):
        found, d = fitted(DATA, "jackknife"), moves(lambda rest: fitted(rest, "robust").params["x"])
    assert len(found.warnings) == 1
    assert found.std_errors.dropna().to_dict() == {"x": pytest.approx(np.linalg.norm(d), rel=1e-5)}


def test_any_other_failed_refit_leaves_no_errors_and_is_named():
    data = DATA.assign(high=np.where(DATA.g == 4, DATA.high, 1 * (DATA.x > 0)))
    with pytest.warns(om.InferenceWarning, match="without g 4 failed: Separation") as told:
        found = om.Logit("high ~ x", data, cluster="g").fit(cov="jackknife")
    assert len(told) == 1
    assert found.to_frame().drop(columns="estimate").isna().all(axis=None)


def test_a_stack_lays_the_moves_side_by_side_and_minimum_distance_inherits_them(fit):
    model = om.LinearIV("w ~ x + z", DATA[DATA.g > 0], cluster="g")
    both = om.stack({"w": model.fit("2sls", cov="jackknife"), "y": fit})
    d = np.hstack([moves(lambda rest: ols(rest[rest.g > 0], outcome="w")), moves(ols)])
    np.testing.assert_allclose(both.cov, d.T @ d, rtol=1e-6)
    np.testing.assert_allclose(both.to_frame()[3:], fit.to_frame())
    gap = om.MinimumDistance(lambda b, pi: [pi["y.x"] - pi["w.x"] - b["gap"]], both, {"gap": 0})
    np.testing.assert_allclose(gap.fit().to_frame(), both.delta("y.x - w.x"), rtol=1e-6)
    with pytest.raises(om.SpecificationError, match="all or none"):
        om.stack({"w": model.fit("2sls", cov="robust"), "y": fit})
    with pytest.raises(om.SpecificationError, match="first stage"):
        gap.fit(cov="jackknife")


def test_it_refuses_what_it_cannot_repeat():
    model = om.LinearIV("y ~ [d ~ x + z]", DATA)
    with pytest.raises(om.SpecificationError, match="hac="):
        model.fit("2sls", hac="bartlett", cov="jackknife")
    with pytest.raises(om.SpecificationError, match="small_sample"):
        model.fit("2sls", small_sample=True, cov="jackknife")
    with pytest.raises(om.SpecificationError, match="5,049 refits"):
        om.LinearIV("y ~ x", pd.concat([DATA] * 51)).fit("2sls", cov="jackknife")
    problem = model.formulate("el")
    problem.model.even = pyo.Constraint(expr=problem.model.weight[0] == 1 / len(DATA))
    with pytest.raises(om.SpecificationError, match="cannot be replayed"):
        problem.solve(cov="jackknife")


def test_the_default_warns_once_of_few_clusters():
    model = om.LinearIV("y ~ x + z", DATA, cluster="g")
    count = freedom(row_errors()[:, 1]) + 1
    for options in ({}, {"small_sample": True}):
        with pytest.warns(om.InferenceWarning, match=f"only 6 .*{count:.1f} for 'x'.*jackknife"):
            assert len(model.fit("2sls", **options).warnings) == 1
    assert not model.fit("2sls", cov="robust").warnings


def test_among_many_clusters_it_warns_of_a_single_term_that_rests_on_few():
    data = simulated(clusters=80, rows=3).query("year == 0")
    data = data.assign(treated=1 * (data.g > 76), kind=np.maximum(data.g, 76) // 2 + (data.g > 78))
    with pytest.warns(
        om.InferenceWarning, match=r"80 clusters of 'g', in effect .* for 'treated',"
    ):
        om.LinearIV("y ~ treated", data, cluster="g").fit("2sls")
    assert not om.LinearIV("y ~ C(kind)", data, cluster="g").fit("2sls").warnings
    assert not om.LinearIV("y ~ treated", data).fit("2sls").warnings


@pytest.mark.filterwarnings("ignore:The standard errors of the intercept")
def test_a_calendar_year_is_identified_beside_a_dummy_for_each_cluster():
    data = simulated(40, 3).eval("t = 2000 + year")
    errors = [
        om.LinearIV(formula, data, cluster="g").fit("2sls", cov="robust").to_frame().loc[["x", t]]
        for formula, t in [("y ~ x + t + C(g)", "t"), ("y ~ x + year | g", "year")]
    ]
    np.testing.assert_allclose(*errors, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
def test_the_analyses_of_a_production_fit_follow_its_jackknife():
    firms = om.data.simulate("proxy", 60).eval("g = firm % 5")
    columns = {"firm": "firm", "time": "year", "output": "y", "free": "l", "state": "k"}
    model = om.LevinsohnPetrin(firms, **columns, proxy="m", rd="rd", cluster="g")
    fit, analyses = model.fit(cov="jackknife"), om.production
    plain = om.LinearIV("y ~ l + k", firms, cluster="g").fit("2sls", cov="jackknife")
    assert analyses.ols(fit).std_errors["l"] == pytest.approx(plain.std_errors["l"])
    assert (analyses.uncertainty(fit)["df"] <= 4).all()
    turnover = analyses.turnover(fit).dropna()
    assert len(turnover)
    assert (abs(turnover.pvalue - 0.5) <= abs(stats.t.cdf(turnover.t, 4) - 0.5)).all()
    each = analyses.derivatives(fit).dropna()
    t = each.complementarity / each.complementarity_std_error
    share = analyses.complementarities(fit, level=0.5).loc["complementarity"].sum()
    assert share == pytest.approx((abs(t) > stats.t.ppf(0.75, each.complementarity_df)).mean())
    assert share < (abs(t) > stats.norm.ppf(0.75)).mean()


def test_a_bound_that_binds_limits_each_refit_and_the_summary_says_so():
    limit = ols(DATA, "x")[1] - 0.01
    model = om.LinearIV("y ~ x", DATA, cluster="g")
    fit = model.fit("2sls", bounds={"x": (None, limit)}, cov="jackknife")
    held = moves(lambda data: min(ols(data, "x")[1], limit))
    assert fit.std_errors["x"] == pytest.approx(np.linalg.norm(held), rel=1e-5)
    table = fit.to_frame()[["pvalue", "lower", "upper"]]
    assert table.loc["x"].isna().all()
    assert table.loc["Intercept"].notna().all()
    assert "limits each refit" in str(fit.summary())
