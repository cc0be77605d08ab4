"""Every way to IPOPT behaves alike, and a missing one says what to install."""

import re
import signal
import sys
import tomllib
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from packaging.requirements import Requirement

import optmodels as om
from optmodels_solvers import solver as registry
from optmodels_solvers.backends import ipopt, ipopt_library
from optmodels_solvers.scaling import ScaledProgram
from optmodels_solvers.solve import solve
from references import PEERS, assert_named

Solver = om.solvers.Solver
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and linking")


@pytest.fixture
def afresh():
    """IPOPT is looked for again, in the test and after it."""
    ipopt._build.cache_clear()  # noqa: SLF001
    yield
    ipopt._build.cache_clear()  # noqa: SLF001


def require_cyipopt():
    return pytest.importorskip("cyipopt", exc_type=ImportError)


@pytest.fixture(
    params=["cyipopt", pytest.param("cyipopt's library", marks=posix), "casadi's library"]
)
def interface(request, monkeypatch, afresh):
    if request.param == "casadi's library":
        monkeypatch.setitem(sys.modules, "cyipopt", None)
    else:
        require_cyipopt()
        monkeypatch.setattr(ipopt, "_LARGE", np.inf if request.param == "cyipopt" else 0)
    return request.param


def test_the_peers_values_and_a_warm_start(wage_model, interface, capfd):
    problem = wage_model.formulate("el", presolve=False)
    fit, expected = problem.solve(), PEERS["mroz_working_iv_el"]["expected"]
    assert_named(fit.params, expected["params"])
    assert fit.solve_report.interface == interface
    assert_allclose(fit.multipliers, expected["multipliers"], atol=1e-7)
    assert problem.solve().solve_report.iterations == 0 < fit.solve_report.iterations
    assert capfd.readouterr() == ("", "")


def test_a_program_without_constraints_or_curvature(interface):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(2, 3), initialize=2.5)
    model.objective = pyo.Objective(expr=model.x)
    solve(model, Solver())
    assert model.x.value == pytest.approx(2)


def test_options_and_the_log(wage_model, interface, capfd):
    def fit(**options):
        return wage_model.fit("et", solver=Solver(**options), presolve=False)

    fit(max_cpu_time=100, kappa_soc=np.int64(1), max_soc=2, mu_strategy="adaptive")
    assert capfd.readouterr() == ("", "")
    with pytest.raises(om.ConvergenceError, match="after 1 iterations"):
        fit(max_iter=1, log=True)
    assert "Maximum Number of Iterations Exceeded" in capfd.readouterr().out
    for name, value in [("max_iter", 2**32 + 1), ("max_iter", 1.5), ("tol", -1), ("tol", None)]:
        with pytest.raises(om.SpecificationError, match=f"rejects the option '{name}'"):
            fit(**{name: value})


def test_the_integer_options_are_those_that_ipopt_documents(wage_model, capfd):
    listing = {"print_options_documentation": "yes", "print_advanced_options": "yes"}
    wage_model.fit("onestep", solver=Solver(log=True, print_options_mode="doxygen", **listing))
    kinds = re.findall(
        r"OPT_(\w+)\n.*?this (integer|real|string) option", capfd.readouterr().out, re.S
    )
    # The linear solvers of other makers are left to a second try.
    kinds = {name: kind for name, kind in kinds if not re.match(r"ma\d|pardiso|spral|wsmp", name)}
    numeric = [name for name, kind in kinds.items() if kind != "string"]
    assert len(numeric) > 100
    guessed = [name for name in numeric if ipopt._INTEGER_OPTION.search(name)]  # noqa: SLF001
    assert guessed == [name for name in numeric if kinds[name] == "integer"]


def during(monkeypatch, name, action):
    """Return the list of IPOPT's calls of one function, each of which acts first."""
    calls, function, run = [], getattr(ScaledProgram, name), ipopt.solve

    def acting(*arguments):
        calls.append(arguments)
        action()
        return function(*arguments)

    def running(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(ScaledProgram, name, acting)
            return run(*arguments)

    monkeypatch.setattr(ipopt, "solve", running)
    return calls


@pytest.mark.parametrize("name", ["objective", "constraints", "gradient", "jacobian", "hessian"])
def test_an_error_in_a_callback_ends_the_solve(wage_model, interface, monkeypatch, capfd, name):
    calls = during(monkeypatch, name, lambda: {}["absent"])
    with pytest.raises(KeyError, match="absent"):
        wage_model.fit("el", presolve=False)
    assert 0 < len(calls) < 4
    assert capfd.readouterr() == ("", "")


def test_a_jacobian_that_is_not_finite_is_an_error(interface):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), initialize=0.0)
    model.objective = pyo.Objective(expr=(model.x[0] - 1) ** 2 + model.x[1] ** 2)
    model.cone = pyo.Constraint(expr=pyo.sqrt(model.x[0] ** 2 + model.x[1] ** 2) == 1)
    with pytest.raises(om.ConvergenceError, match="Invalid_Number_Detected"):
        solve(model, Solver())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_solve_only_if_its_handler_raises(
    wage_model, interface, monkeypatch, number
):
    heard = []
    calls = during(monkeypatch, "hessian", lambda: signal.raise_signal(number))
    before = signal.signal(number, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            wage_model.fit("el", presolve=False)
        assert len(calls) == 1
        assert signal.signal(number, lambda *_: heard.append(1)) is signal.default_int_handler
        wage_model.fit("el", presolve=False)
        assert len(heard) == len(calls) - 1 > 1
    finally:
        signal.signal(number, before)


def large_model():
    data = om.data.simulate("iv", 1000)
    return om.LinearIV(data.attrs["formula"], data)


@posix
def test_only_a_large_program_goes_past_cyipopt(wage_model):
    require_cyipopt()
    assert registry.describe("ipopt").endswith("large programs through cyipopt's library")
    assert wage_model.fit("el").solve_report.interface == "cyipopt"
    assert large_model().fit("el").solve_report.interface == "cyipopt's library"


def test_cyipopt_serves_where_its_library_is_out_of_reach(monkeypatch, afresh):
    require_cyipopt()
    monkeypatch.setitem(ipopt_library._SIGNATURES, "NoSuchFunction", (None, []))  # noqa: SLF001
    assert registry.describe("ipopt").endswith("through cyipopt")
    assert large_model().fit("el").solve_report.interface == "cyipopt"


def test_without_ipopt_the_error_says_what_to_install(wage_model, monkeypatch, afresh):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.setattr(ipopt, "_CASADI_FILES", ())
    with pytest.raises(om.SpecificationError, match="holds no IPOPT.*pip install --upgrade casadi"):
        wage_model.fit("2sls")
    assert "pip install" in registry.describe("ipopt")
    assert wage_model.fit("2sls", solver="scipy").nobs == 428
    monkeypatch.setattr(registry, "find_spec", lambda module: None)
    with pytest.raises(om.SpecificationError, match="pip install casadi"):
        Solver("ipopt")


@pytest.mark.parametrize("python", ["3.11", "3.13", "3.14", "3.15"])
def test_each_platform_requires_one_ipopt_that_has_a_wheel(python):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    listed = [Requirement(each) for each in project["dependencies"]]
    with_cyipopt = ["linux x86_64", "linux aarch64", "darwin arm64", "win32 AMD64"]
    for platform in [*with_cyipopt, "darwin x86_64", "win32 ARM64", "linux ppc64le"]:
        place = dict(zip(["sys_platform", "platform_machine"], platform.split(), strict=True))
        place["python_version"] = python
        chosen = [each.name for each in listed if each.marker and each.marker.evaluate(place)]
        has_wheel = python < "3.14" and platform in with_cyipopt
        assert chosen == ["cyipopt-wheels" if has_wheel else "casadi"]
