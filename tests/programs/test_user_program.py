"""A user's Pyomo model, against the library's own estimators, closed forms and whole refits."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import optmodels as om


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    x, z, u = rng.standard_normal((3, 60))
    frame = pd.DataFrame({"one": 1.0, "x": x, "z": x + z, "y": 1 + x + u * (1 + x**2) / 2})
    return frame.assign(town=np.arange(60) // 2).rename(index="row{}".format)


def begin(data):
    m = pyo.ConcreteModel()
    m.w = pyo.Param(list(data.index), default=1.0, mutable=True)
    m.theta = pyo.Var(["one", "x"])
    m.u = pyo.Expression(
        list(data.index), rule=lambda m, i: data.y[i] - m.theta["one"] - m.theta["x"] * data.x[i]
    )
    return m


def squares(data):
    m = begin(data)
    m.squares = pyo.Objective(expr=sum(m.w[i] * m.u[i] ** 2 for i in data.index))
    return m


def with_residuals(data):
    m = begin(data)
    m.e = pyo.Var(list(data.index))
    m.defined = pyo.Constraint(list(data.index), rule=lambda m, i: m.e[i] == m.u[i])
    m.squares = pyo.Objective(expr=-sum(m.w[i] * m.e[i] ** 2 for i in m.e), sense=pyo.maximize)
    return m


def moment_squares(data):
    m = begin(data)
    sums = [sum(m.w[i] * m.u[i] * data[z][i] for i in data.index) for z in ("one", "x")]
    m.gmm = pyo.Objective(expr=sum(each**2 for each in sums))
    return m


def concentrated(data):
    m = begin(data)
    m.loglik = pyo.Objective(expr=pyo.log(sum(m.w[i] * m.u[i] ** 2 for i in data.index)))
    return m


def defined_total(data):
    m = begin(data)
    m.total = pyo.Var()
    m.sum = pyo.Constraint(expr=m.total == sum(m.w[i] * m.u[i] ** 2 for i in data.index))
    m.least = pyo.Objective(expr=m.total)
    return m


def program(m, **options):
    return om.Program(m, m.theta, m.w, **options)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(
    "state", [squares, with_residuals, moment_squares, concentrated, defined_total]
)
def test_least_squares_in_any_form_and_units_has_the_sandwich(data, state, unit):
    data = data.assign(y=unit * data.y)
    fit = program(state(data), cluster=data.town).fit(cov="influence")
    wanted = om.LinearIV("y ~ x", data, cluster="town").fit("2sls", cov="robust")
    assert list(fit.params.index) == ["theta[one]", "theta[x]"]
    assert_allclose(fit.params, wanted.params, rtol=1e-6)
    assert_allclose(fit.cov, wanted.cov, rtol=1e-5)


def capped(data):
    """Tilt the rows towards a mean of z, with a cap on each mass that grows with its weight."""
    m, n = pyo.ConcreteModel(), len(data)
    m.w = pyo.Param(list(data.index), initialize=1.0, mutable=True)
    m.mean = pyo.Var(initialize=1)
    m.p = pyo.Var(list(data.index), bounds=lambda m, i: (1e-9, 1.3 * m.w[i] / n), initialize=1 / n)
    m.el = pyo.Objective(expr=-sum(m.w[i] * pyo.log(m.p[i]) for i in m.p))
    m.total = pyo.Constraint(expr=sum(m.p.values()) == 1)
    m.known = pyo.Constraint(expr=sum(m.p[i] * data.z[i] for i in m.p) == data.z.mean() + 0.25)
    m.defined = pyo.Constraint(expr=sum(m.p[i] * data.y[i] for i in m.p) == m.mean)
    return m


def test_influence_is_the_derivative_in_a_weight_that_stands_in_a_bound(data):
    m = capped(data)
    fit = om.Program(m, m.mean, m.w).fit()
    masses = fit.variables["estimate"].set_axis(data.index)
    assert masses.max() == pytest.approx(1.3 / 60)

    def slope(row):
        means, problem = [], om.Program(m, m.mean, m.w).formulate()
        for weight in (1.001, 0.999):
            problem.model.w[row].fix(weight)
            means.append(problem.solve().params["mean"])
        return (means[0] - means[1]) / 0.002

    top, low = masses.idxmax(), masses.idxmin()
    influence = fit.influence["mean"]
    assert influence[top] - influence[low] == pytest.approx(slope(top) - slope(low), rel=1e-4)
    # A variable that is eliminated from the optimality conditions has the error of a parameter.
    reported = om.Program(m, [m.mean, m.p[low], m.p[top]], m.w).fit()
    names = [m.p[low].name, m.p[top].name]
    assert_allclose(fit.variables.loc[names], reported.to_frame().loc[names], rtol=1e-5)


@pytest.mark.parametrize("reported", [True, False])
def test_a_variable_moves_with_a_weighted_bound(data, reported):
    m = pyo.ConcreteModel()
    m.w = pyo.Param(list(data.index), initialize=1.0, mutable=True)
    m.a = pyo.Var()
    m.b = pyo.Var(bounds=(None, sum(m.w[i] * z for i, z in data.z.items()) / 60))
    misses = {i: data.y[i] - m.a - m.b * data.x[i] for i in data.index}
    m.squares = pyo.Objective(expr=sum(m.w[i] * miss**2 for i, miss in misses.items()))
    fit = om.Program(m, [m.a, m.b] if reported else m.a, m.w).fit()
    b = (fit.to_frame() if reported else fit.variables).loc["b"]
    assert_allclose(b.iloc[:2], [data.z.mean(), data.z.sem(ddof=0)], rtol=1e-6)


def test_a_mean_criterion_has_the_errors_of_its_sum(data):
    m = squares(data)
    m.squares.set_value(m.squares.expr / sum(m.w[i] for i in data.index))
    wanted = om.LinearIV("y ~ x", data).fit("2sls")
    assert_allclose(program(m).fit().cov, wanted.cov, rtol=1e-5)


def test_sums_without_variables_may_be_long():
    y = pd.Series(np.random.default_rng(0).exponential(size=1500))
    m = pyo.ConcreteModel()
    m.w = pyo.Param(list(y.index), initialize=1.0, mutable=True)
    m.mean = pyo.Var()
    ratio = sum(m.w[i] * each for i, each in y.items()) / sum(m.w.values())
    m.gap = pyo.Objective(expr=(m.mean - ratio) ** 2)
    fit = om.Program(m, m.mean, m.w).fit()
    assert_allclose(fit.to_frame().iloc[0, :2], [y.mean(), y.sem(ddof=0)], rtol=1e-6)


def test_parameters_may_be_gathered_from_blocks(data):
    m = begin(data)
    m.part = pyo.Block(["y", "z"])
    for name in m.part:
        m.part[name].mean = pyo.Var()
    misses = [m.w[i] * (data[c][i] - m.part[c].mean) ** 2 for c in m.part for i in data.index]
    m.squares = pyo.Objective(expr=sum(misses))
    fit = om.Program(m, pyo.Reference(m.part[:].mean), m.w).fit()
    assert list(fit.params.index) == ["part[y].mean", "part[z].mean"]
    assert_allclose(fit.std_errors, data[["y", "z"]].sem(ddof=0), rtol=1e-6)


@pytest.mark.parametrize("name", ["price", "penalty"])
def test_an_edit_that_would_have_no_effect_is_refused(data, name):
    m = squares(data)
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.penalty = pyo.Expression(expr=m.price * m.theta["x"] ** 2)
    m.squares.set_value(m.squares.expr + m.penalty)
    problem = program(m).formulate()
    problem.solve()
    problem.model.component(name).set_value(0)
    with pytest.raises(om.SpecificationError, match=f"'{name}' cannot be changed"):
        problem.solve()


def test_limits_on_the_parameters_act_as_those_of_fit(data):
    m = squares(data)
    m.theta["x"].setub(0.2)
    wanted = om.LinearIV("y ~ x", data).fit("2sls")
    fit = program(m).fit()
    assert_allclose(fit.std_errors, [(data.y - 0.2 * data.x).sem(ddof=0), 0], rtol=1e-6)
    assert fit.conf_int().loc["theta[x]"].isna().all()
    assert program(m).fit(bounds={"theta[x]": (None, 0.1)}).params.iloc[1] == pytest.approx(0.1)

    m.theta["x"].setub(None)
    m.budget = pyo.Constraint(expr=m.theta["one"] + m.theta["x"] == wanted.params.sum())
    fit = program(m).fit()
    assert fit.shadow_prices["budget"] == pytest.approx(0, abs=1e-5)
    with pytest.raises(om.SpecificationError, match="already pins"):
        fit.wald("theta[one] + theta[x] = 1")


def test_the_users_model_never_changes_and_a_problem_has_its_names(data):
    m = pyo.ConcreteModel()
    m.w = pyo.Param(list(data.index), initialize=1.0, mutable=True)
    m.mean = pyo.Var()
    m.fit = pyo.Objective(rule=lambda m: sum(m.w[i] * (data.y[i] - m.mean) ** 2 for i in m.w))
    problem = om.Program(m, m.mean, m.w).formulate()
    problem.model.floor = pyo.Constraint(expr=problem.model.mean >= 5)
    assert pickle.loads(pickle.dumps(problem.solve())).params["mean"] == pytest.approx(5)
    assert (m.mean.value, m.component("floor"), m.component("theta")) == (None, None, None)


def test_a_program_is_stacked_given_and_drawn_with_weights(data):
    fit, usual = program(squares(data)).fit(), om.LinearIV("y ~ x", data).fit("2sls")
    stack = om.stack({"own": fit, "usual": usual})
    assert stack.cov.loc["own.theta[x]", "usual.x"] == pytest.approx(usual.cov.loc["x", "x"])
    assert "Program" in fit.lr_test("theta[x] = 0").note

    def moments(row, theta):
        return row["y"] - theta["a"] - theta["first"]["theta"]["x"] * row["x"]

    later = om.Moments(moments, data, {"a": 0}, given={"first": fit}).fit()
    assert later.std_errors["a"] == pytest.approx(usual.std_errors["Intercept"])
    with pytest.raises(om.SpecificationError, match="drawn together"):
        later.bootstrap(2)

    (stream,) = np.random.SeedSequence(4).spawn(1)
    weighted = data.assign(weight=np.random.default_rng(stream).standard_exponential(60))
    wanted = om.LinearIV("y ~ x", weighted, sample_weights="weight").fit("2sls").params
    assert_allclose(fit.bootstrap(2, seed=4).draws.iloc[0], wanted, rtol=1e-6)


def test_a_corner_has_no_errors_and_a_ridge_no_estimate(data):
    m = begin(data)
    m.size = pyo.Var(list(data.index))
    m.above = pyo.Constraint(list(data.index), rule=lambda m, i: m.size[i] >= m.u[i])
    m.below = pyo.Constraint(list(data.index), rule=lambda m, i: m.size[i] >= -m.u[i])
    m.deviations = pyo.Objective(expr=sum(m.w[i] * m.size[i] for i in data.index))
    with pytest.warns(om.OptModelsWarning, match="withheld"):
        assert program(m).fit().std_errors.isna().all()
    with pytest.raises(om.IdentificationError):
        program(squares(data.assign(x=2.0))).fit()


@pytest.mark.parametrize(
    ("cause", "spoil"),
    [
        ("must be ones", lambda m: m.w["row3"].set_value(2)),
        ("stand nowhere", lambda m: m.squares.set_value(sum(u**2 for u in m.u.values()))),
        ("2 active objectives", lambda m: m.add_component("other", pyo.Objective(expr=0))),
        ("discrete", lambda m: setattr(m.theta["x"], "domain", pyo.Integers)),
        ("SOSConstraint", lambda m: m.add_component("s", pyo.SOSConstraint(var=m.theta, sos=1))),
        ("stands nowhere", lambda m: m.squares.set_value(m.w["row1"] * m.theta["x"] ** 2)),
    ],
)
def test_a_model_that_is_no_estimator_is_refused(data, cause, spoil):
    m = squares(data)
    spoil(m)
    with pytest.raises(om.SpecificationError, match=cause):
        program(m)


def test_wrong_arguments_are_refused(data):
    m, other = squares(data), squares(data)
    m.plain = pyo.Param(list(data.index), initialize=1.0)
    for cause, call in [
        ("another model", lambda: om.Program(m, other.theta, m.w)),
        ("another model", lambda: om.Program(m, m.theta, other.w)),
        ("mutable", lambda: om.Program(m, m.theta, m.plain)),
        ("takes no 'el'", lambda: program(m).fit("el")),
        ("weight of zero", lambda: program(m).fit(cov="jackknife")),
        ("no value for 'row0'", lambda: program(m, cluster=data.town.iloc[1:])),
    ]:
        with pytest.raises(om.OptModelsError, match=cause):
            call()
    m.tied = pyo.Constraint(expr=m.theta["x"] == other.theta["x"])
    with pytest.raises(om.SpecificationError, match="another model"):
        program(m)
