"""The bridge solves Pyomo models that know nothing of econometrics, and certifies the answer."""

import signal
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from optmodels_solvers.backends import Outcome, Stop, ipopt
from optmodels_solvers.bridge.compiler import Compiler
from optmodels_solvers.certificate import certify
from optmodels_solvers.program import FlatProgram
from optmodels_solvers.scaling import ScaledProgram, Scaling
from optmodels_solvers.solve import solve
from optmodels_solvers.solver import Solver
from optmodels_solvers.templates import RowIndex, lookup, row_sum


def hock_schittkowski_71():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(4), bounds=(1, 5), initialize={0: 1, 1: 5, 2: 5, 3: 1})
    model.objective = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    model.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    model.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    return model


def test_a_published_optimum():
    model = hock_schittkowski_71()
    solution = solve(model, Solver())
    assert_allclose([v.value for v in model.x.values()], [1, 4.7429996, 3.8211500, 1.3794083], 1e-7)
    assert solution.report.objective == pytest.approx(17.0140173)
    assert_allclose(
        solution.multipliers([model.product, model.sphere]), [-0.5522937, 0.1614686], 1e-6
    )
    assert solution.held(model.x).tolist() == [True, False, False, False]


def test_a_nonlinear_function_of_a_sum_over_ordinary_components():
    model = pyo.ConcreteModel()
    model.goods = pyo.Set(initialize=[3, 1, 2])
    model.taste = pyo.Param(model.goods, initialize={1: 1.0, 2: 2.0, 3: 5.0}, mutable=True)
    model.x = pyo.Var(model.goods, bounds=(0, None), initialize=1)
    model.income = pyo.Param(initialize=6.0, mutable=True)
    i = RowIndex(model.goods)
    x = lookup(model.x, i)
    utility = om.log(row_sum(lookup(model.taste, i) * om.sqrt(x), i))
    model.objective = pyo.Objective(expr=utility, sense=pyo.maximize)
    model.budget = pyo.Constraint(expr=row_sum(x, i) - model.income <= 0)
    compiler = Compiler()
    solve(model, Solver(), compiler=compiler)
    assert_allclose([model.x[k].value for k in (1, 2, 3)], [0.2, 0.8, 5], 1e-6)
    model.income, model.taste[3] = 12.0, 1.0
    solve(model, Solver(), compiler=compiler)
    assert_allclose([model.x[k].value for k in (1, 2, 3)], [2, 8, 2], 1e-6)


def test_the_certificate_sees_each_kind_of_fault():
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.objective = pyo.Objective(expr=(model.x - 2) ** 2 / 2)
    model.cap = pyo.Constraint(expr=model.x <= 1)
    program = FlatProgram(model)
    nlp = ScaledProgram(program, Scaling(), program.start)

    def residuals(x, y):
        certificate = certify(nlp, np.array([x]), np.array([y]))
        values = certificate.feasibility, certificate.stationarity, certificate.complementarity
        return [*values, certificate.passed]

    assert residuals(1.0, 1.0) == [0, 0, 0, True]
    assert residuals(2.0, 0.0) == [1, 0, 0, False]
    assert residuals(1.0, 0.5) == [0, 0.5, 0, False]
    assert residuals(0.5, 1.5) == [0, 0, 0.5, False]
    assert residuals(1.0, -1.0) == [0, 2, 1, False]
    assert not residuals(np.nan, 1.0)[-1]


def test_a_solver_that_claims_success_at_a_wrong_point_is_not_believed(monkeypatch):
    def lie(nlp, request):
        return Outcome(nlp.start, np.zeros(2), Stop.CONVERGED, "Solve_Succeeded", 1)

    monkeypatch.setattr(ipopt, "solve", lie)
    with pytest.raises(om.ConvergenceError, match="No certified optimum"):
        solve(hock_schittkowski_71(), Solver())


def test_infeasibility_names_the_constraint():
    model = hock_schittkowski_71()
    model.product.deactivate()
    model.sphere.set_value(sum(v**2 for v in model.x.values()) == 400)
    with pytest.raises(om.InfeasibleError, match="sphere"):
        solve(model, Solver())


def test_a_constraint_in_which_nothing_can_move():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(2), initialize=1)
    model.objective = pyo.Objective(expr=(x[0] - 3 * x[1]) ** 2)
    model.idle = pyo.Constraint(expr=x[1] ** 2 == 4)
    x[1].fix(2)
    solve(model, Solver())
    assert x[0].value == pytest.approx(6)
    x[1].fix(3)
    with pytest.raises(om.InfeasibleError, match="idle is violated"):
        solve(model, Solver())


def test_what_the_bridge_cannot_do_is_refused():
    model = hock_schittkowski_71()
    model.x[0].domain = pyo.Integers
    with pytest.raises(om.SpecificationError, match=r"x\[0\] is discrete"):
        solve(model, Solver())
    model = hock_schittkowski_71()
    model.second = pyo.Objective(expr=model.x[0])
    with pytest.raises(om.SpecificationError, match="2 active objectives"):
        solve(model, Solver())


SCRIPT = """
import sys, optmodels as om
data = om.data.simulate("iv", 200)
model = om.LinearIV(data.attrs["formula"], data)
"""


@pytest.mark.parametrize("log", [False, True])
def test_silent_unless_asked(log):
    script = SCRIPT + f"model.fit(solver=om.solvers.Solver('ipopt', log={log}))"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert ("Optimal Solution Found" in run.stdout) if log else (run.stdout + run.stderr == "")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_solve():
    # The signal arrives in the middle of the solve, and nothing may be evaluated after it.
    script = SCRIPT + (
        "import os, signal\n"
        "from optmodels_solvers.scaling import ScaledProgram\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "hessian = ScaledProgram.hessian\n"
        "def interrupted(*args):\n"
        "    print('hessian', flush=True)\n"
        "    os.kill(os.getpid(), signal.SIGINT)\n"
        "    return hessian(*args)\n"
        "ScaledProgram.hessian = interrupted\n"
        "model.fit()\n"
        "print('finished')\n"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == -signal.SIGINT
    assert run.stdout.split() == ["hessian"]


def test_a_certified_point_stands_unless_the_user_set_the_limit():
    """Each Newton step on x^4 takes a third off x, so the gradient is 2e-7 after fourteen."""

    def quartic():
        model = pyo.ConcreteModel()
        model.x = pyo.Var(initialize=1.0)
        model.objective = pyo.Objective(expr=model.x**4)
        return model

    report = solve(quartic(), Solver(), iterations=14).report
    assert report.status == "Maximum_Iterations_Exceeded"
    assert report.stationarity == pytest.approx(4 * (2 / 3) ** 42)
    with pytest.raises(om.ConvergenceError):
        solve(quartic(), Solver(), iterations=10)
    with pytest.raises(om.ConvergenceError):
        solve(quartic(), Solver(max_iter=14))
    pytest.importorskip("pyomo_pounce")
    with pytest.raises(om.ConvergenceError):
        solve(quartic(), Solver(pyo.SolverFactory("pounce", options={"max_iter": 14})))
