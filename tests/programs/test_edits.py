"""The certificate's second order, and Pyomo's habits on a program as it stands."""

import logging
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from scipy import optimize, special, stats

import optmodels as om
from optmodels_solvers.backends import Outcome, Stop, ipopt
from optmodels_solvers.functions import FUNCTIONS
from references import rejected

SMALLER = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"


@rejected
@pytest.mark.parametrize("solver", om.solvers.available())
def test_a_fit_that_starts_on_a_maximum_leaves_it(solver):
    x = 1.5 * np.random.default_rng(0).normal(size=300)
    data = pd.DataFrame({"x": x - x.mean()})
    model = om.Moments(
        lambda r, t: [r["x"] - t["mu"], (r["x"] - t["mu"]) ** 2 - 4], data, {"mu": 0}
    )
    fit = model.fit("onestep", solver=solver)
    assert abs(fit.params["mu"]) == pytest.approx(np.sqrt(3.5 - x.var()), rel=1e-5)
    assert fit.solve_report.certificate.curvature > 0


def test_a_reversed_objective_does_not_stay_at_the_old_optimum():
    bounds = {"Intercept": (-2, 2), "educ": (-0.2, 0.2)}
    problem = om.Probit("inlf ~ educ", om.data.load("mroz")).formulate(bounds=bounds)
    problem.solve()
    problem.model.objective.sense = pyo.minimize
    assert_allclose(problem.solve().params.abs(), [2, 0.2], rtol=1e-6)


def test_an_optimum_that_edits_make_flat_is_refused(wage_model):
    problem = wage_model.formulate("el")
    for name in ("motheduc", "fatheduc", "huseduc"):
        problem.model.moment[name].deactivate()
    with pytest.raises(om.IdentificationError, match="educ"):
        problem.solve()


def test_a_dropped_moment_gives_the_smaller_model(wage_model, mroz):
    problem = wage_model.formulate("el")
    problem.model.moment["huseduc"].deactivate()
    fit, smaller = problem.solve(), om.LinearIV(SMALLER, mroz).fit("el", cov="influence")
    assert_allclose(fit.to_frame(), smaller.to_frame(), rtol=1e-4)
    assert_allclose(fit.weights, smaller.weights, rtol=1e-6)
    assert fit.multipliers["huseduc"] == 0
    dual = wage_model.formulate("el", form="dual")
    dual.model.moment["huseduc"].deactivate()
    with pytest.raises(om.SpecificationError, match="still in the objective"):
        dual.solve()


def test_a_new_objective_finds_the_end_of_a_profile_in_any_units(mroz):
    model = om.LinearIV("lwage ~ I(faminc**2) + [educ ~ motheduc + fatheduc]", mroz)
    fit, problem, name = model.fit("el"), model.formulate("el"), "I(faminc ** 2)"
    m, top = problem.model, fit.solve_report.objective + stats.chi2.ppf(0.95, 1) / 2
    m.ratio = pyo.Constraint(expr=m.objective.expr <= top)
    m.objective.deactivate()
    m.goal = pyo.Objective(expr=m.theta[name], sense=pyo.maximize)
    upper = fit.conf_int(method="profile", params=name).loc[name, "upper"]
    assert problem.solve().params[name] == pytest.approx(upper, rel=1e-4)


def test_a_penalty_may_lead_to_where_the_likelihood_is_convex():
    y = np.random.default_rng(0).standard_t(3, 200) + 5
    model = om.Likelihood(
        lambda r, t: -2 * om.log(1 + (r["y"] - t["a"]) ** 2 / 3), pd.DataFrame({"y": y}), {"a": 5}
    )
    problem = model.formulate()
    problem.model.objective.expr -= 50 * problem.model.theta["a"] ** 2
    best = optimize.minimize_scalar(
        lambda a: 2 * np.log1p((y - a) ** 2 / 3).sum() + 50 * a**2, bounds=(0, 5)
    )
    assert problem.solve().params["a"] == pytest.approx(best.x, abs=1e-4)


def test_a_weight_fixed_at_zero_leaves_its_row_out(mroz):
    problem = om.LinearIV(SMALLER, mroz).formulate("et")
    problem.model.weight[3].fix(0)
    assert_allclose(
        problem.solve().params, om.LinearIV(SMALLER, mroz.drop(3)).fit("et").params, 1e-5
    )


def test_pyomos_habits(wage_model, tmp_path, capsys):
    problem = wage_model.formulate("el")
    m = problem.model
    m.switch = pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=m.theta["educ"] <= m.switch)
    with pytest.raises(om.SpecificationError, match="discrete"):
        problem.solve()
    m.del_component(m.link)
    m.del_component(m.switch)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.cap = pyo.Constraint(expr=m.theta["educ"] <= 0.05)
    fit = problem.solve()
    assert m.dual[m.cap] == pytest.approx(fit.shadow_prices["cap"])
    assert_allclose(list(m.weight.extract_values().values()), fit.weights)
    with pytest.raises(om.SpecificationError, match=r"expand\(\)"):
        m.write(str(tmp_path / "wage.nl"))
    m.display()
    assert len(capsys.readouterr().out.splitlines()) < 100


def test_highs_solves_a_quadratic_program_and_refuses_others_by_name(wage_model):
    pytest.importorskip("highspy")
    fit = wage_model.fit("2sls", solver="highs")
    assert_allclose(fit.params, wage_model.fit("2sls").params, rtol=1e-5)
    assert "highs" in fit.solve_report.route[0]
    with pytest.raises(om.OptModelsError, match="highs"):
        wage_model.fit("el", solver="highs")
    with pytest.raises(ValueError, match=r"expand\(\)"):
        pyo.SolverFactory("highs").solve(wage_model.formulate("2sls").model)


def test_the_route_names_every_solver_that_worked(wage_model):
    route = wage_model.fit("el", solver="scipy").solve_report.route
    assert "scipy" in route[-1]
    assert not any("ipopt" in leg for leg in route)
    alone = wage_model.fit("el", presolve=False).solve_report
    assert alone.route == (
        f"ipopt on empirical likelihood (primal) ({alone.iterations} iterations)",
    )


def test_an_option_that_uno_lacks_does_not_end_the_process():
    pytest.importorskip("unopy")
    code = (
        "import optmodels as om\n"
        "model = om.LinearIV('lwage ~ educ', om.data.load('mroz'))\n"
        "try: model.fit('el', solver=om.solvers.Solver('uno', linear_solver='MA57'))\n"
        "except om.OptModelsError as error: print(error)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "MA57" in done.stdout


def test_a_fit_logs_nothing_at_info(wage_model, caplog):
    with caplog.at_level(logging.INFO):
        wage_model.fit("el")
    assert not caplog.records


def test_a_solver_that_runs_out_of_memory_says_so(wage_model, monkeypatch):
    def exhausted(nlp, request):
        return Outcome(nlp.start, None, Stop.MEMORY, "Insufficient_Memory", 0)

    monkeypatch.setattr(ipopt, "solve", exhausted)
    with pytest.raises(om.ConvergenceError, match="ran out of memory"):
        wage_model.fit("el", presolve=False)


def test_long_sums_and_deep_recursions(wage_model):
    fit = wage_model.fit("2sls", constraints=" + ".join(["0.002 * educ"] * 500) + " = 0.09")
    assert fit.params["educ"] == pytest.approx(0.09)

    def annuity(months):
        def moments(row, theta):
            value = 0
            for _ in range(months):
                value = 1 + theta["beta"] * value
            return [row["price"] - value]

        return om.Moments(moments, pd.DataFrame({"price": [8.0, 9, 10, 11, 12]}), {"beta": 0.88})

    limit = sys.getrecursionlimit()
    copy = pickle.loads(pickle.dumps(annuity(480).fit("twostep")))
    assert copy.problem.solve().params["beta"] == pytest.approx(0.9)
    assert sys.getrecursionlimit() == limit
    with pytest.raises(om.SpecificationError, match="nested more than"):
        annuity(5000)


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        ("Complementarity", lambda a, b: Complementarity(expr=complements(a >= 0, b >= 0))),
        ("Disjunct", lambda a, b: Disjunction(expr=[[a == 0], [b == 0]])),
        ("ContinuousSet", lambda a, b: ContinuousSet(bounds=(0, 1))),
        ("LogicalConstraint", lambda a, b: pyo.LogicalConstraint(expr=pyo.lor(a >= 1, b >= 1))),
    ],
)
def test_a_component_that_is_not_compiled_is_refused_while_it_is_active(wage_model, kind, make):
    problem = wage_model.formulate("2sls")
    m = problem.model
    m.part = pyo.Block()
    m.part.either = make(m.theta["educ"], m.theta["exper"])
    with pytest.raises(om.SpecificationError, match=f"part.either.*can have no {kind}"):
        problem.solve()
    m.part.deactivate()
    assert_allclose(problem.solve().params, wage_model.fit("2sls").params, rtol=1e-6)


@pytest.mark.parametrize("domain", [{"bounds": (2, 1)}, {"domain": pyo.Binary}])
@pytest.mark.parametrize(
    "remove", [lambda m: m.del_component(m.trial), lambda m: m.trial.deactivate()]
)
def test_a_block_that_was_removed_leaves_nothing_behind(wage_model, domain, remove):
    problem = wage_model.formulate("2sls")
    m = problem.model
    m.trial = pyo.Block()
    m.trial.slack = pyo.Var(**domain)
    m.trial.link = pyo.Constraint(expr=m.theta["educ"] == m.trial.slack)
    with pytest.raises(om.OptModelsError, match="slack"):
        problem.solve()
    remove(m)
    assert_allclose(problem.solve().to_frame(), wage_model.fit("2sls").to_frame(), rtol=1e-5)


def test_a_gamma_likelihood_comes_back_from_far_outside_its_domain():
    def density(row, theta):
        a, s = theta["shape"], theta["scale"]
        return (a - 1) * om.log(row["y"]) - row["y"] / s - a * om.log(s) - om.gammaln(a)

    y = np.random.default_rng(0).gamma(2, 1, 500)
    fit = om.Likelihood(density, pd.DataFrame({"y": y}), {"shape": 5, "scale": 5}).fit()
    assert_allclose(fit.params, stats.gamma.fit(y, floc=0)[::2], rtol=1e-5)


def test_the_curvature_of_gammaln_holds_below_zero():
    curvature = FUNCTIONS["gammaln"].curvature
    x = np.array([-7.3, -0.5, 0.2, 4.5])
    assert_allclose(curvature(x, x, x), special.polygamma(1, x))
    assert curvature(np.array(-1e14 - 0.5), x, x) == pytest.approx(np.pi**2)


@pytest.mark.parametrize("kind", ["distance", "moments", "likelihood"])
def test_a_fit_goes_on_past_a_point_of_inflection(kind):
    def gaps(a, first=0.0, second=1.0):
        return [first - a, second - 0.5 * a**2 + 0.3 * a**3]

    data = pd.DataFrame({"p": [-0.5, 0.5, -0.5, 0.5], "q": [0.5, 0.5, 1.5, 1.5]})
    if kind == "distance":
        first = data.mean(), data.cov()
        fit = om.MinimumDistance(
            lambda b, pi: gaps(b["a"], pi["p"], pi["q"]), first, params={"a": 1}
        ).fit()
    elif kind == "moments":
        model = om.Moments(lambda r, t: gaps(t["a"], r["p"], r["q"]), data, {"a": 1})
        fit = model.fit("onestep", cov="robust")
    else:
        model = om.Likelihood(
            lambda r, t: -sum(g**2 for g in gaps(t["a"], r["p"], r["q"])), data, {"a": 0}
        )
        fit = model.fit()
    best = optimize.minimize_scalar(lambda a: np.sum(np.square(gaps(a))), bounds=(-2, -0.1))
    assert fit.params["a"] == pytest.approx(best.x, abs=1e-4)


def test_a_bootstrap_warns_of_a_slack_definition_that_could_limit_its_draws():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(1, 1, 40)})
    problem = om.LinearIV("y ~ 1", data).formulate("2sls")
    m = problem.model
    m.level, m.square = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.copied = pyo.Constraint(expr=m.level == m.theta["Intercept"])
    m.squared = pyo.Constraint(expr=m.square == m.level**2)
    problem.solve().bootstrap(20, seed=0)
    m.log = pyo.Var(initialize=0)
    m.positive = pyo.Constraint(expr=m.theta["Intercept"] == pyo.exp(m.log))
    with pytest.warns(om.OptModelsWarning, match="leave out 'positive'"):
        problem.solve().bootstrap(20, seed=0)
