"""Draws, refits and profile points that end in Newton's method give what the solver gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from optmodels_solvers import solve
from references import MROZ_IV

WOMEN = om.data.load("mroz")
WORKING = WOMEN.query("inlf == 1").assign(town=lambda women: women["age"] // 2)


def wages(row, theta):
    error = row["wage"] * om.exp(-theta["a"] - theta["b"] * row["educ"]) - 1
    return [error, error * row["motheduc"], error * row["fatheduc"]]


FITS = {
    "logit": lambda: om.Logit("inlf ~ educ + kidslt6", WOMEN, sample_weights="age").fit(),
    "counts": lambda: om.NegativeBinomial("exper ~ educ", WOMEN).fit(cov="hessian"),
    "2sls": lambda: om.LinearIV(MROZ_IV, WORKING, cluster="town").fit("2sls"),
    "windmeijer": lambda: om.LinearIV(MROZ_IV, WORKING).fit("twostep", cov="windmeijer"),
    "influence": lambda: om.LinearIV(MROZ_IV, WORKING).fit("twostep", cov="influence"),
    "nonlinear": lambda: om.Moments(wages, WORKING, {"a": 0, "b": 0.1}).fit("twostep"),
}
pytestmark = pytest.mark.filterwarnings("ignore::optmodels.InferenceWarning")  # few clusters


@pytest.fixture
def runs(monkeypatch):
    """List the solver's runs."""
    seen, run = [], solve.run
    monkeypatch.setattr(solve, "run", lambda *args: seen.append(args[0]) or run(*args))
    return seen


@pytest.mark.parametrize("name", FITS)
def test_draws_are_those_of_the_solver_which_runs_only_if_chosen(name, runs):
    fit = FITS[name]()
    runs.clear()
    quick = fit.bootstrap(4, seed=0, warm=True)
    unasked = len(runs)
    slow = fit.bootstrap(4, seed=0, warm=True, solver="ipopt")
    assert unasked < (len(runs) - unasked) / 3  # a hard draw is left to it
    assert_allclose((quick.draws - slow.draws) / fit.std_errors, 0, atol=2e-6)
    assert_allclose(
        *(each.conf_int(0.5, method="studentized") for each in (quick, slow)), rtol=1e-5
    )


@pytest.mark.parametrize("name", ["counts", "windmeijer", "nonlinear"])
def test_a_profile_is_that_of_the_solver(name, runs):
    fit = FITS[name]()
    first, second = fit.params.index[:2]

    def targets(theta):
        return [theta[second], theta[first] + 2 * theta[second]]

    runs.clear()
    quick = fit.conf_int(method="profile", params=targets)
    unasked = len(runs)
    assert_allclose(quick, fit.conf_int(method="profile", params=targets, solver="ipopt"), 1e-6)
    assert unasked < (len(runs) - unasked) / 2


@pytest.mark.parametrize("start", [0.43, 0.44, 0.45])
def test_draws_that_start_near_an_inflection_stay_with_the_root_of_the_estimate(start):
    data = pd.DataFrame({"u": np.linspace(-0.2, 0.8, 60)})
    cubic = om.Moments(lambda row, t: [row["u"] - t["a"] ** 3 + 3 * t["a"]], data, {"a": 0})
    fit = cubic.fit("onestep", start={"a": start})  # the roots are near -1.68, -0.1 and 1.78
    assert_allclose(fit.bootstrap(6, seed=0).draws, -0.1, atol=0.05)


def test_draws_that_separate_fail_as_they_do_in_the_solver():
    data = pd.DataFrame({"x": np.linspace(-1, 1, 14), "y": [0] * 5 + [1, 0, 1, 0] + [1] * 5})
    fit = om.Logit("y ~ x", data).fit()
    with pytest.warns(om.ConvergenceWarning, match="failed"):
        quick, slow = (fit.bootstrap(20, seed=0, solver=each) for each in (None, "ipopt"))
    assert list(quick.draws.index) == list(slow.draws.index)
    assert_allclose(quick.draws, slow.draws, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("options", [{"presolve": False}, {"solver": "scipy"}, {"solver": "ipopt"}])
def test_a_fit_that_steers_its_solver_keeps_it_in_the_jackknife(options, runs):
    model = om.Logit("city ~ educ", WORKING.assign(part=np.arange(428) % 4), cluster="part")
    quick = model.fit(cov="jackknife")
    assert len(runs) == 1
    assert_allclose(model.fit(cov="jackknife", **options).cov, quick.cov, rtol=1e-4)
    assert len(runs) >= 1 + 5


def test_a_solver_that_the_fit_named_solves_its_profile(runs):
    fit = om.Logit("city ~ educ", WORKING).fit(solver="ipopt")
    runs.clear()
    fit.conf_int(method="profile", params="educ")
    assert len(runs) >= 2


def test_a_solver_that_is_named_once_solves_the_draws_and_their_jackknives(runs):
    model = om.Logit("city ~ educ", WORKING.assign(part=np.arange(428) % 4), cluster="part")
    named, unnamed = model.formulate().solve("ipopt"), model.fit(cov="jackknife")
    runs.clear()
    named.bootstrap(2)
    assert len(runs) == 2
    runs.clear()
    unnamed.bootstrap(2, solver="ipopt")
    assert len(runs) >= 2 * (1 + 4)
