"""Constraints, edits to the Pyomo model, and the inference that follows from them."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import optmodels as om

METHODS = [
    ("el", {}),
    ("el", {"form": "dual"}),
    ("et", {}),
    ("cue", {}),
    ("iterated", {}),
    ("2sls", {}),
]
each_method = pytest.mark.parametrize(("method", "options"), METHODS)


@each_method
def test_a_linear_constraint_is_a_substitution(mroz, method, options):
    def moments(row, theta):
        exper = theta["exper"]
        u = row["lwage"] - theta["c"] - exper * row["exper"] - (0.1 - exper) * row["educ"]
        return [u, *(row[z] * u for z in ("exper", "motheduc", "fatheduc"))]

    model = om.LinearIV("lwage ~ exper + [educ ~ motheduc + fatheduc]", mroz)
    fit = model.fit(method, constraints="exper + educ = 0.1", **options)
    if method == "2sls":
        z = mroz.assign(one=1)[["one", "exper", "motheduc", "fatheduc"]]
        method, options = "onestep", {"weight": np.linalg.inv(z.T @ z)}
    short = om.Moments(moments, mroz, params={"c": 0, "exper": 0}).fit(method, **options)
    assert_allclose(fit.params.iloc[:2], short.params, rtol=1e-7)
    assert_allclose(fit.std_errors, short.std_errors.iloc[[0, 1, 1]], rtol=1e-7)
    assert fit.tests["J"].df == short.tests["J"].df == 2
    assert fit.tests["J"].statistic == pytest.approx(short.tests["J"].statistic)


@pytest.mark.parametrize(("method", "options"), [*METHODS[:4], ("2sls", {}), ("onestep", {})])
@pytest.mark.parametrize(
    "text", ["educ <= {}", "educ = {}", "educ * exp(exper) <= {}", "-educ >= {} - 0.1"]
)
def test_a_shadow_price_is_the_slope_of_the_objective(wage_model, method, options, text):
    below, fit, above = (
        wage_model.fit(method, constraints=text.format(0.05 + step), **options)
        for step in (-1e-5, 0, 1e-5)
    )
    slope = (above.solve_report.objective - below.solve_report.objective) / 2e-5
    assert abs(slope) > 0.01
    assert fit.shadow_prices[text.format(0.05)] == pytest.approx(slope, rel=1e-4)


@each_method
def test_a_slack_inequality_changes_nothing(wage_model, method, options):
    free = wage_model.fit(method, **options)
    fit = wage_model.fit(
        method, constraints="0 <= educ <= 1", bounds={"exper": (0, None)}, **options
    )
    assert_allclose(fit.params, free.params, rtol=1e-6)
    assert_allclose(fit.std_errors, free.std_errors, rtol=1e-6)
    assert fit.shadow_prices.to_dict() == {"0 <= educ": 0, "educ <= 1": 0, "exper": 0}
    assert fit.tests["J"].df == 2


@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize("solved_before", [False, True])
@pytest.mark.parametrize("edit", ["constraint", "fix", "bound"])
def test_an_edit_takes_effect(wage_model, edit, solved_before, form):
    expected = wage_model.fit(constraints=lambda theta: theta["educ"] == 0.05)
    problem = wage_model.formulate("el", form=form)
    before = problem.solve() if solved_before else None
    educ = problem.model.theta["educ"]
    if edit == "constraint":
        problem.model.cap = pyo.Constraint(expr=educ <= 0.05)
    else:
        (educ.fix if edit == "fix" else educ.setub)(0.05)
    fit = problem.solve(solver="ipopt")
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.std_errors, expected.std_errors, rtol=1e-6)
    assert_allclose(fit.shadow_prices, expected.shadow_prices, rtol=1e-6)
    assert fit.std_errors["educ"] == 0
    assert fit.conf_int().loc["educ"].isna().all() == (edit != "fix")
    assert fit.tests["LR"].df == 3
    if before:
        assert before.params["educ"] == before.problem.model.theta["educ"].value > 0.07
        assert before.problem.solve().params["educ"] == pytest.approx(before.params["educ"])


@pytest.mark.parametrize("how", ["setub", "loop", "constraint"])
def test_a_binding_bound_on_the_weights_withholds_the_usual_inference(wage_model, how):
    problem = wage_model.formulate("el")
    model, cap = problem.model, 1.1 / 428
    if how == "setub":
        model.weight.setub(cap)
    elif how == "loop":
        for weight in model.weight.values():
            weight.setub(cap)
    else:
        model.cap = pyo.Constraint(model.rows, rule=lambda m, i: m.weight[i] <= cap)
    with pytest.warns(om.OptModelsWarning, match="withheld"):
        fit = problem.solve(cov="robust")
    assert fit.weights.max() == pytest.approx(cap, rel=1e-7)
    assert fit.weights.sum() == pytest.approx(1)
    assert fit.std_errors.isna().all()
    tests = [*fit.tests.values(), fit.wald("educ = 0"), fit.lr_test("educ = 0")]
    assert all(np.isnan(test.pvalue) for test in tests)
    assert "withheld" in fit.summary()


def test_a_slack_bound_on_the_weights_withholds_nothing(wage_model):
    problem = wage_model.formulate("el")
    problem.model.weight.setub(2 / 428)
    assert_allclose(problem.solve().std_errors, wage_model.fit().std_errors, rtol=1e-6)


def test_a_dropped_moment_takes_effect_and_withholds_the_usual_inference(mroz, wage_model):
    problem = wage_model.formulate("el")
    problem.model.moment["huseduc"].deactivate()
    with pytest.warns(om.OptModelsWarning, match="withheld"):
        fit = problem.solve(cov="robust")
    short = om.LinearIV("lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]", mroz).fit()
    assert_allclose(fit.params, short.params, rtol=1e-6)


def test_the_pyomo_model_holds_the_solution(wage_model):
    fit = wage_model.fit()
    model = fit.problem.model
    assert 2 * pyo.value(model.objective) == pytest.approx(fit.tests["LR"].statistic)
    assert pyo.value(model.moment["huseduc"].body) == pytest.approx(0, abs=1e-10)
    assert pyo.value(model.weight[7]) == pytest.approx(fit.weights.iloc[7])
    assert "SUM(weight[i]*" in str(model.moment["huseduc"].body)
    assert_allclose(fit.problem.solve().params, fit.params)


@pytest.mark.parametrize("method", ["el", "cue", "twostep"])
def test_contradictory_constraints(wage_model, method):
    with pytest.raises(om.InfeasibleError, match="educ"):
        wage_model.fit(method, constraints=["educ >= 1", "educ <= 0"])
    with pytest.raises(om.InfeasibleError, match="educ"):
        wage_model.fit(method).lr_test(["educ = 0.1", "educ = 0.2"])


@pytest.mark.parametrize(
    ("text", "educ"),
    [
        ("educ == 5e-2", 0.05),
        ("educ = -1/20", -0.05),
        ("-1*educ >= -.05", 0.05),
        ("(1 + `educ`)^2 = 1.21", 0.1),
        ("exper = educ = 0.04", 0.04),
        ("exper = 0.04, log(1 + educ) = 0", 0),
    ],
)
def test_the_grammar(wage_model, text, educ):
    assert wage_model.fit("2sls", constraints=text).params["educ"] == pytest.approx(educ, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("edu = 0", "Did you mean 'educ'"),
        ("educ", "needs one of"),
        ("educ > 0", "relations allowed"),
        ("1 = 2", "no parameter"),
        ("educ = 1/0", "not a finite number"),
        ("educ = 0 # + exper", "write it like"),
        ("educ = print(1)", "not arithmetic"),
        ("educ = [1][0]", "not arithmetic"),
    ],
)
def test_text_that_is_refused(wage_model, text, cause, capsys):
    with pytest.raises(om.SpecificationError, match=cause):
        wage_model.fit(constraints=text)
    assert capsys.readouterr().out == ""


def test_odd_names(mroz):
    model = om.LinearIV("lwage ~ C(city) + `lambda`", mroz.assign(**{"lambda": mroz.educ}))
    fit = model.fit(constraints="`C(city)[T.1]` = lambda")
    assert fit.params["C(city)[T.1]"] == pytest.approx(fit.params["lambda"])


def test_a_deleted_part_of_the_estimator(wage_model):
    problem = wage_model.formulate("el")
    problem.model.del_component("moment")
    with pytest.raises(om.SpecificationError, match="Deactivate it instead"):
        problem.solve()


@pytest.mark.parametrize("factor", [1e3, 1e6, 1e8])
@pytest.mark.parametrize(
    ("arguments", "educ"),
    [
        ({}, 0.128490),
        ({"constraints": "educ >= 0"}, 0.128490),
        ({"bounds": {"educ": (0, 1)}}, 0.128490),
        ({"solver": "scipy"}, 0.128490),
        ({"constraints": "educ <= 0.1"}, 0.1),
    ],
)
def test_an_identity_weight_in_wild_units_is_right_or_refused(mroz, factor, arguments, educ):
    # 0.128490 is the minimum in exact fractions, to which it is that close from 1e3 on.
    formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    model = om.LinearIV(formula, mroz.assign(exper=mroz.exper * factor))
    try:
        estimate = model.fit("onestep", **arguments).params["educ"]
    except om.ConvergenceError:
        assert arguments
    else:
        assert estimate == pytest.approx(educ, abs=1e-5)


@pytest.mark.parametrize(
    "bounds", [[(0, 1)] * 4, {"educ": ("a", 0)}, {"educ": (np.nan, 1)}, {"educ": 1}]
)
def test_bounds_that_are_refused(wage_model, bounds):
    with pytest.raises(om.SpecificationError, match="bounds= must be"):
        wage_model.fit(bounds=bounds)


def test_a_fit_with_a_constraint_from_a_rule_pickles(wage_model):
    problem = wage_model.formulate()
    problem.model.cap = pyo.Constraint(rule=lambda model: model.theta["educ"] <= 0.05)
    moved = pickle.loads(pickle.dumps(problem.solve()))
    assert moved.problem.solve().params["educ"] == pytest.approx(0.05)


@pytest.mark.parametrize("method", ["twostep", "el"])
@pytest.mark.parametrize("spelling", ["square", "chain", "cosine"])
def test_a_definition_at_the_edge_of_its_range_restricts(wage_model, method, spelling):
    problem = wage_model.formulate(method)
    m = problem.model
    m.root, m.link = pyo.Var(initialize=0.0), pyo.ConstraintList()
    edge = 1 - pyo.cos(m.root) if spelling == "cosine" else m.root**2
    if spelling == "chain":
        m.square = pyo.Var()
        m.link.add(m.square == edge)
        edge = m.square
    m.link.add(m.theta["educ"] - 0.11 == 0.01 * edge)
    fit = problem.solve()
    expected = wage_model.formulate(method)
    expected.model.theta["educ"].setlb(0.11)
    columns = ["estimate", "std_error", "lower", "upper"]
    assert_allclose(
        fit.to_frame()[columns], expected.solve(cov="influence").to_frame()[columns], 1e-4
    )
    assert all(np.isnan(test.pvalue) for test in fit.tests.values() if test.df)
    with pytest.raises(om.SpecificationError, match="cannot be replayed"):
        fit.bootstrap(2, seed=0)


@pytest.mark.parametrize("method", ["2sls", "el"])
def test_a_function_that_an_inequality_pins_has_no_interval(wage_model, method):
    fit = wage_model.fit(method, constraints="exper >= educ")
    table = fit.delta(["exper - educ", "exper / educ", "exper + educ"])
    assert table["lower"].isna().tolist() == table["pvalue"].isna().tolist() == [True, True, False]
    known = wage_model.fit(method, constraints="exper = educ").delta("exper - educ")
    assert_allclose(known[["lower", "upper"]], 0, atol=1e-8)
    problem = wage_model.formulate(method)
    m = problem.model
    m.gap = pyo.Var(bounds=(0, None))
    m.define = pyo.Constraint(expr=m.gap == m.theta["exper"] - m.theta["educ"])
    edited = problem.solve()
    assert edited.delta("exper - educ")["lower"].isna().all()
    assert edited.variables["lower"].isna().all()


def test_a_marginal_effect_that_a_bound_pins_has_no_interval():
    model = om.Probit("inlf ~ educ + kidslt6", om.data.load("mroz"))
    table = model.fit(bounds={"kidslt6": (0, None)}).marginal_effects()
    assert table["lower"].isna().to_dict() == {"educ": False, "kidslt6": True}
