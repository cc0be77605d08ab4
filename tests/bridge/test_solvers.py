"""Every solver gives the same certified answer, and is spoken to in its own words."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from optmodels_solvers import expand
from optmodels_solvers import solver as registry
from optmodels_solvers.backends import Stop, ipopt
from optmodels_solvers.bridge import compiler
from optmodels_solvers.program import FlatProgram
from optmodels_solvers.scaling import ScaledProgram, Scaling
from references import PEERS, assert_named

Solver = om.solvers.Solver
# Each with its own word for the iteration limit.
SOLVERS = {
    "ipopt": ("ipopt", {}, "max_iter"),
    "trust-constr": ("scipy", {}, "maxiter"),
    "slsqp": ("scipy", {"method": "SLSQP"}, "maxiter"),
    "uno-interior": ("uno", {}, "max_iterations"),
    "uno-sqp": ("uno", {"preset": "filtersqp"}, "max_iterations"),
    "pounce": ("pounce", {}, "max_iter"),
    "pyomo": ("pyomo:pounce", {}, "max_iter"),
}
each_solver = pytest.mark.parametrize("key", SOLVERS)


def make(key, **more):
    name, options, _ = SOLVERS[key]
    return Solver(name, **options, **more)


@each_solver
@pytest.mark.parametrize("method", ["el", "cue", "twostep"])
def test_the_peers_values(wage_model, key, method, capfd):
    fit = wage_model.fit(method, solver=make(key))
    expected = PEERS[f"mroz_working_iv_{method}"]["expected"]
    assert_named(fit.params, expected["params"])
    assert_named(fit.std_errors, expected["std_errors"])
    if "multipliers" in expected:
        assert_allclose(fit.multipliers, expected["multipliers"], atol=1e-7)
    assert fit.solve_report.solver == SOLVERS[key][0]
    assert fit.solve_report.version[0].isdigit()
    assert capfd.readouterr() == ("", "")


@each_solver
@pytest.mark.parametrize("sense", [1, -1])
def test_the_solvers_own_multipliers_have_our_signs(key, sense):
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(4), initialize=0.3)
    model.objective = pyo.Objective(expr=sense * sum(v**2 for v in x.values()), sense=sense)
    model.above = pyo.Constraint(expr=x[0] >= 1)
    model.equal = pyo.Constraint(expr=x[1] == 2)
    model.below = pyo.Constraint(expr=x[2] <= -3)
    model.between = pyo.Constraint(expr=(-5, x[3], -4))
    program = FlatProgram(model)
    nlp = ScaledProgram(program, Scaling(), program.start)
    outcome = registry.run(make(key), nlp, None)
    assert outcome.stop is Stop.CONVERGED
    assert_allclose(nlp.model_multipliers(outcome.multipliers), [-2, -4, 6, 8], rtol=1e-6)


@each_solver
def test_the_iteration_limit(wage_model, key):
    with pytest.raises(om.ConvergenceError, match="Allow more iterations"):
        wage_model.fit("et", solver=make(key, **{SOLVERS[key][2]: 1}))


@each_solver
def test_contradictory_constraints(wage_model, key):
    # SLSQP has no test of infeasibility that this trips; it just fails to converge.
    with pytest.raises(om.ConvergenceError if key == "slsqp" else om.InfeasibleError):
        wage_model.fit("2sls", solver=make(key), constraints=["educ >= 1", "educ <= 0"])


def test_trust_constr_stalled_on_contradictory_constraints(wage_model):
    endless = make("trust-constr", xtol=0.0, maxiter=300)
    with pytest.raises(om.InfeasibleError, match="after 300 iterations"):
        wage_model.fit("2sls", solver=endless, constraints=["educ >= 1", "educ <= 0"])


@each_solver
def test_an_unknown_option(wage_model, key):
    with pytest.raises(om.SpecificationError, match="no_such_option"):
        wage_model.fit("2sls", solver=make(key, no_such_option=1))


@each_solver
def test_the_log_on_request(wage_model, key, capfd):
    wage_model.fit("onestep", solver=make(key, log=True))
    assert "iter" in capfd.readouterr().out.lower()


def test_a_missing_solver_says_what_to_install(monkeypatch):
    assert om.solvers.available() == ["ipopt", "scipy", "uno", "pounce"]
    monkeypatch.setattr(registry, "find_spec", lambda module: module != "unopy")
    assert "uno" not in om.solvers.available()
    with pytest.raises(om.SpecificationError, match=r"pip install 'optmodels\[uno\]'"):
        Solver("uno")
    with pytest.raises(om.SpecificationError, match="cannot find a solver 'ipotp'.*ipopt, scipy"):
        Solver("ipotp")


def test_a_pyomo_solver_object(wage_model):
    import pyomo_pounce  # noqa: F401

    fit = wage_model.fit("iterated", solver=pyo.SolverFactory("pounce"))
    assert_named(fit.params, PEERS["mroz_working_iv_iterated"]["expected"]["params"])
    moved = pickle.loads(pickle.dumps(fit))
    assert moved.lr_test("educ = 0").statistic == pytest.approx(fit.wald("educ = 0").statistic)


def test_a_solver_object_of_each_pyomo_interface_runs_or_is_refused_by_name(wage_model):
    from pyomo.contrib.appsi import solvers as appsi
    from pyomo.contrib.solver.solvers.highs import Highs

    expected = wage_model.fit("2sls").params
    for solver in (Highs(), pyo.SolverFactory("highs")):
        assert_allclose(wage_model.fit("2sls", solver=solver).params, expected, rtol=1e-5)
    with pytest.raises(om.SpecificationError, match="Highs.*appsi.*solver='highs'"):
        wage_model.fit("2sls", solver=appsi.Highs())
    with pytest.raises(om.SpecificationError, match="appsi_highs could not run"):
        wage_model.fit("2sls", solver=pyo.SolverFactory("appsi_highs"))  # it takes no squares


def test_the_expanded_model_stands_alone(wage_model, tmp_path):
    import pyomo_pounce  # noqa: F401

    problem = wage_model.formulate("el")
    ordinary = problem.expand()
    assert "SUM" not in str(ordinary.moment["exper"].body)
    pyo.SolverFactory("pounce").solve(ordinary, options={"tol": 1e-10})
    expected = PEERS["mroz_working_iv_el"]["expected"]["params"]
    assert ordinary.theta.extract_values() == pytest.approx(expected, rel=1e-6)
    problem.write(tmp_path / "el.nl")
    assert (tmp_path / "el.nl").read_text().splitlines()[1].split()[:2] == ["432", "7"]


def test_what_nl_cannot_express_is_refused_by_name(mroz, tmp_path):
    def problem(link):
        moments = lambda row, t: [row["city"] - link(t["a"]) + om.norm_cdf(row["educ"] - 20)]  # noqa: E731
        return om.Moments(moments, mroz, params={"a": 0}).formulate("onestep")

    for attempt in (lambda p: p.write(tmp_path / "x.nl"), lambda p: p.solve("pyomo:pounce")):
        with pytest.raises(om.SpecificationError, match="cannot express the function 'norm_cdf'"):
            attempt(problem(om.norm_cdf))
        assert not list(tmp_path.iterdir())
    logistic = problem(om.expit)
    assert_allclose(logistic.solve("pyomo:pounce").params, problem(om.expit).solve().params)


def test_size_limits(wage_model, monkeypatch):
    monkeypatch.setattr(expand, "MAX_NODES", 1000)
    with pytest.raises(om.SpecificationError, match="the limit is 1,000"):
        wage_model.formulate("el").expand()
    monkeypatch.setattr(compiler, "MAX_ENTRIES", 1000)
    with pytest.raises(om.SpecificationError, match="form='dual'"):
        wage_model.fit("el")
    assert wage_model.fit("el", form="dual").nobs == 428


def test_compare_solvers():
    data = om.data.simulate("iv", 1500)
    model = om.LinearIV(data.attrs["formula"], data)
    solvers = ["nowhere", Solver("ipopt", max_iter=1), "ipopt", "scipy", "uno", "pounce"]
    table = om.compare_solvers(model, "el", solvers=solvers)
    assert list(table.index) == ["nowhere", "ipopt (max_iter=1)", *solvers[2:]]
    assert table["certified"].tolist() == [False, False, True, True, True, True]
    assert table["status"].iloc[:2].tolist() == ["not run", "Maximum_Iterations_Exceeded"]
    assert "cannot find" in table["error"].iloc[0]
    solved = table[table["certified"]]
    assert (solved["iterations"] > 2).all()
    assert_allclose(2 * solved["objective"], model.fit("el").tests["LR"].statistic)
    assert solved.filter(like="_diff").to_numpy().max() < 1e-7
    assert solved["params_diff"].max() > 0


@pytest.mark.parametrize("key", [key for key in SOLVERS if key != "pyomo"])
def test_the_history(wage_model, key):
    fit = wage_model.fit("el", solver=make(key))
    history = fit.solve_report.history
    assert len(history) > 1
    assert history["objective"].iloc[-1] == pytest.approx(fit.solve_report.objective)


def test_solving_again_is_warm_and_compiles_only_the_edit(wage_model, monkeypatch):
    problem = wage_model.formulate("el")
    first = problem.solve()
    requests, run = [], ipopt.solve
    monkeypatch.setattr(ipopt, "solve", lambda *args: requests.append(args[1]) or run(*args))
    monkeypatch.setattr(compiler, "RowKernels", None)
    assert problem.solve().solve_report.iterations == 0 < first.solve_report.iterations
    problem.model.cap = pyo.Constraint(expr=problem.model.theta["educ"] <= 0.07)
    problem.model.theta["expersq"].fix(-0.001)
    assert_allclose(problem.solve().params[["educ", "expersq"]], [0.07, -0.001])
    assert len(requests) == 2
    assert all(np.any(request.multipliers) for request in requests)
