"""Standard errors from each unit's influence, for programs as stated and as edited."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import optmodels as om
from references import MROZ_IV, PROGRAMS, assert_case

WOMEN = om.data.load("mroz")
WORKERS = WOMEN.dropna(subset="lwage")


def share(m):
    if hasattr(m, "clusters"):
        excess = (WORKERS["city"] - 0.6).groupby(WORKERS["age"]).sum()
    else:
        excess = WORKERS["city"] - 0.6
    m.share = pyo.Constraint(expr=sum(m.weight[i] * e for i, e in enumerate(excess)) == 0)


def cap(m):
    m.weight.setub(1.1 / 428)


def bound(m):
    m.theta["educ"].setub(0.06)


def ridge(m):
    if "kidslt6" in m.theta:
        m.objective.expr -= 20 * sum(m.theta[k] ** 2 for k in m.theta if k != "Intercept")
    else:
        m.objective.expr += 400 * (m.theta["educ"] ** 2 + m.theta["exper"] ** 2)


def peak(m):
    m.peak = pyo.Var(initialize=20.0)
    m.flat = pyo.Constraint(expr=m.theta["exper"] + 2 * m.theta["expersq"] * m.peak == 0)


def drop(m):
    m.moment["fatheduc"].deactivate()


def exact(m):
    m.moment["huseduc"].deactivate()


EDITS = {edit.__name__: edit for edit in (share, cap, bound, ridge, peak, drop, exact)}


def edited(name):
    """State a case such as "el_share_cluster"."""
    method, *words = name.split("_")
    cluster = "age" if "cluster" in words else None
    if method == "probit":
        problem = om.Probit(
            "inlf ~ educ + exper + age + kidslt6", WOMEN, cluster=cluster
        ).formulate()
    else:
        problem = om.LinearIV(MROZ_IV, WOMEN, cluster=cluster).formulate(method)
    for word in words:
        EDITS.get(word, id)(problem.model)
    return problem


@pytest.mark.parametrize("name", [name for name in PROGRAMS["influence"] if name != "el_squares"])
def test_reference_cases(name):
    case, fit = PROGRAMS["influence"][name], edited(name).solve(cov="influence")
    assert_case(fit, case, "std_errors")
    units = np.where(np.array(case["std_errors"]) > 0, case["std_errors"], 1.0)
    found = fit.influence.loc[case["labels"], case["names"]]
    assert_allclose(found / units, case["influence"] / units, atol=1e-4)


@pytest.mark.parametrize("name", ["el_share", "el_cap", "2sls_ridge", "twostep_drop"])
def test_it_is_the_default_after_an_edit(name):
    fit = edited(name).solve()
    assert fit.cov_type == "influence"
    assert_case(fit, PROGRAMS["influence"][name], "std_errors")
    assert "count as known" in " ".join(fit.summary().split())
    assert np.isnan(fit.lr_test("educ = 0").pvalue)


def test_a_defined_variable_has_its_own_error_and_leaves_the_others_alone():
    fit, plain = edited("twostep_peak").solve(), edited("twostep").solve()
    assert_allclose(fit.std_errors, plain.std_errors, rtol=1e-6)
    delta = plain.delta(lambda theta: -theta["exper"] / (2 * theta["expersq"]))
    assert_allclose(fit.variables.loc["peak"], delta.iloc[0], rtol=1e-5)
    expected = PROGRAMS["influence"]["el_peak"]["peak"]["std_error"]
    found = edited("el_peak").solve(cov="influence").variables.loc["peak", "std_error"]
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("method", ["iterated", "ael", "etel", "hellinger", "onestep"])
def test_it_is_about_what_leaving_out_or_doubling_a_row_does(method):
    data = om.data.simulate("iv", 1500, exogenous=1, instruments=3)

    def fit(rows):
        return om.LinearIV(data.attrs["formula"], data.iloc[rows]).fit(method)

    rows, influence = np.arange(len(data)), fit(slice(None)).influence
    row = int(influence["d"].abs().argsort().iloc[-100])
    change = (fit(np.append(rows, row)).params - fit(np.delete(rows, row)).params) / 2
    assert_allclose(influence.iloc[row], change, atol=2e-3 * change.abs().max())


@settings(max_examples=5)
@given(st.permutations(range(60)), st.floats(1e-3, 1e3))
def test_it_follows_the_rows_and_the_units(order, unit):
    def influence(data):
        return (
            om.LinearIV("lwage ~ [educ ~ motheduc + fatheduc]", data)
            .fit("twostep", cov="influence")
            .influence
        )

    data = WORKERS[:60]
    changed = influence(data.iloc[order].assign(lwage=unit * data["lwage"]))
    assert_allclose(changed.loc[data.index], unit * influence(data), rtol=1e-5, atol=1e-8 * unit)


def test_a_constraint_that_is_not_linear_in_the_weights_withholds_the_errors():
    problem = edited("el")
    m, limit = problem.model, PROGRAMS["influence"]["el_squares"]["limit"]
    m.even = pyo.Constraint(expr=sum((428 * m.weight[i]) ** 2 for i in m.rows) <= 428 * limit)
    with pytest.warns(om.OptModelsWarning, match="not linear in the weights"):
        assert problem.solve().std_errors.isna().all()


def test_a_smoothed_time_series_has_none(wage_model):
    with pytest.raises(om.SpecificationError, match="smooth= mixes the rows"):
        wage_model.fit("el", smooth="truncated", bandwidth=1, cov="influence")


def test_entropy_balancing_warns_with_both_errors():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 2000)
    data = pd.DataFrame({"x": x, "y": 1 + x + rng.normal(size=2000)})
    model = om.Moments(lambda r, t: [r["y"] - t["mu"], r["x"] - 1.6], data, {"mu": 0})
    with pytest.warns(om.OptModelsWarning, match="may be too small: that of 'mu'"):
        w = model.fit("et").weights.to_numpy()
    z = np.column_stack([np.ones(2000), x])
    residuals = data["y"] - z @ np.linalg.solve(z.T * w @ z, z.T * w @ data["y"])
    error = model.fit("et", cov="influence").std_errors["mu"]
    assert error == pytest.approx(np.linalg.norm(w * residuals), rel=1e-4)


def test_a_curved_constraint_gives_the_errors_of_its_substitution():
    data = pd.DataFrame(
        np.random.default_rng(0).normal([1.2, 1.6], size=(400, 2)), columns=list("xy")
    )

    def density(row, a, b):
        return -((row["x"] - a) ** 2 + (row["y"] - b) ** 2) / 2

    tied = om.Likelihood(lambda r, t: density(r, t["a"], t["b"]), data, {"a": 0.5, "b": 0.5})
    solved = om.Likelihood(
        lambda r, t: density(r, t["a"], om.sqrt(1 - t["a"] ** 2)), data, {"a": 0.5}
    )
    error = tied.fit(constraints="a**2 + b**2 = 1").std_errors["a"]
    assert error == pytest.approx(solved.fit().std_errors["a"], rel=1e-5)


def test_the_plot_shows_every_unit(wage_model):
    fit = wage_model.fit("el")
    axes = fit.plot.influence("educ")
    drawn = max(
        [len(c.get_offsets()) for c in axes.collections]
        + [len(line.get_xdata()) for line in axes.lines]
    )
    assert drawn == fit.nobs


@pytest.mark.parametrize("edit", ["penalty", "fixed"])
def test_an_edit_after_iterated_gmm_leaves_the_weight_where_it_settled(edit):
    rng, n = np.random.default_rng(2), 60
    z = np.column_stack([np.ones(n), rng.normal(size=(n, 3))])
    x = np.column_stack([z[:, 0], z[:, 1:].sum(axis=1) + rng.normal(size=n)])
    y = x.sum(axis=1) + rng.normal(size=n) * np.exp(z[:, 1] / 2)

    def estimate(w):
        a, b, s = (z.T * w) @ x, (z.T * w) @ y, (z.T * w) @ z
        for _ in range(30):
            h = np.linalg.solve(s, a).T
            s = (z.T * w * (y - x @ np.linalg.solve(h @ a, h @ b)) ** 2) @ z
        return np.linalg.solve(h @ a + np.diag([0, 50 if edit == "penalty" else 1e14]), h @ b)

    moves = np.array([(estimate(1 + h) - estimate(1 - h)) / 2e-5 for h in 1e-5 * np.eye(n)])
    data = pd.DataFrame(z).add_prefix("z").assign(y=y, d=x[:, 1])
    problem = om.LinearIV("y ~ [d ~ z1 + z2 + z3]", data).formulate("iterated")
    if edit == "penalty":
        problem.model.objective.expr += 50 * problem.model.theta["d"] ** 2
    else:
        problem.model.theta["d"].fix(0)
    assert_allclose(problem.solve(cov="influence").influence, moves - moves.mean(axis=0), atol=1e-5)


def test_an_edit_after_iterated_distance_leaves_the_weight_where_it_settled():
    first = om.LinearIV("lwage ~ educ + exper + city", WORKERS).fit("2sls")
    model = om.MinimumDistance(
        lambda b, pi: [pi["educ"] - b["r"] * pi["exper"], pi["educ"] - b["r"] * pi["city"] / 5],
        first,
        params={"r": 5.0},
    )
    problem, settled = model.formulate("iterated"), model.fit("iterated", cov="influence")
    problem.model.objective.expr += 0.2 * problem.model.theta["r"] ** 2
    omega = first.cov.loc[["educ", "exper", "city"], ["educ", "exper", "city"]].to_numpy()

    def estimate(pi):
        r, slope = settled.params["r"], np.array([pi[1], pi[2] / 5])
        for _ in range(100):
            d = np.array([[1, -r, 0], [1, 0, -r / 5]])
            h = np.linalg.solve(d @ omega @ d.T, slope)
            r = h.sum() * pi[0] / (h @ slope)
        return h.sum() * pi[0] / (h @ slope + 0.2)

    pi = first.params[["educ", "exper", "city"]].to_numpy()
    slopes = np.array([(estimate(pi + h) - estimate(pi - h)) / 2e-7 for h in 1e-7 * np.eye(3)])
    assert problem.solve().std_errors["r"] == pytest.approx(np.sqrt(slopes @ omega @ slopes), 1e-4)


@pytest.mark.parametrize("method", ["2sls", "el", "ml"])
@pytest.mark.parametrize("spelling", ["in place", "added", "from sums", "some rows", "residuals"])
def test_a_criterion_over_plain_numbers_gets_no_errors(method, spelling):
    rows = WORKERS.iloc[::8]
    model = om.Probit("city ~ lwage", rows) if method == "ml" else om.LinearIV("lwage ~ educ", rows)
    problem = model.formulate(method)
    m, sign = problem.model, -1 if method == "ml" else 1
    a, b = m.theta.values()
    gaps = [x - a - b * m.data["lwage", i] for i, x in enumerate(rows.educ / 10)]
    if spelling == "some rows":
        gaps = gaps[::2]
    elif spelling == "residuals":
        m.gap = pyo.Var(range(len(rows)), initialize=0.0)
        m.gaps = pyo.Constraint(range(len(rows)), rule=lambda m, i: m.gap[i] == gaps[i])
        gaps = list(m.gap.values())
    loss = sum(om.sqrt(1 + gap**2) for gap in gaps)
    added = spelling in ("added", "some rows", "residuals")
    if added:
        m.objective.expr += sign * loss
    elif spelling == "in place":
        m.objective.expr = sign * loss
    else:
        m.objective.expr = sign * ((a - model.fit(method).params.iloc[0]) ** 2 + (b - 0.1) ** 2)
    if method == "el" and not added:
        m.moment.deactivate()
        m.simplex.deactivate()
    with pytest.warns(om.OptModelsWarning, match="data as plain numbers"):
        assert problem.solve().std_errors.isna().all()


def test_an_added_variable_on_its_bound_has_no_interval():
    problem = om.LinearIV("lwage ~ educ", om.data.load("mroz")).formulate("2sls")
    m = problem.model
    m.held, m.free = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.objective.expr += (m.held + m.theta["educ"]) ** 2 + (m.free - m.theta["educ"]) ** 2
    table = problem.solve().variables
    assert table.loc["held", ["lower", "upper"]].isna().all()
    assert table.loc["free", "lower"] < table.loc["free", "upper"]
