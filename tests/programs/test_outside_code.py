"""NumPy functions inside programs, against the same functions stated in symbols."""

import io
import pickle
import re
import sys
import traceback
from collections import Counter

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import optmodels as om

NUMBERS = ["estimate", "std_error"]
SHOCKS = np.random.default_rng(0).standard_normal(400)
NAMES = ["mean", "square", "log"]
FIRST = pd.Series([1.9, 5.0, 0.5], NAMES), pd.DataFrame(np.diag([0.01, 0.3, 0.002]), NAMES, NAMES)
START = {"mu": 0.3, "sigma": 0.4}


def lognormal(mu, sigma):
    """It takes symbols as well as numbers."""
    logs = mu + sigma * SHOCKS
    return {"mean": np.exp(logs).mean(), "square": np.exp(2 * logs).mean(), "log": logs.mean()}


def matching(simulator, start=START, **options):
    def gaps(beta, pi):
        simulated = simulator(beta["mu"], beta["sigma"])
        return {name: pi[name] / simulated[name] - 1 for name in NAMES}

    return om.MinimumDistance(gaps, FIRST, start, **options)


@pytest.fixture(scope="module")
def women():
    return om.data.load("mroz")


@pytest.fixture(scope="module")
def exact():
    return matching(lognormal).fit(cov="influence")


def test_differences_agree_with_exact_derivatives_and_no_point_is_repeated(exact):
    points = Counter()

    def counted(mu, sigma):
        assert type(mu) is float
        points[mu, sigma] += 1
        return lognormal(mu, sigma)

    model = matching(om.external(counted))
    assert points == {(0.3, 0.4): 1}
    points.clear()
    fit = model.fit(cov="influence")
    assert_allclose(fit.to_frame()[NUMBERS], exact.to_frame()[NUMBERS], rtol=1e-5)
    # The start and each step's estimate are repeated, as a test for noise.
    assert points.total() - len(points) == 3
    assert f"called {points.total():,} times" in " ".join(str(fit.summary()).split())


def test_a_stated_jacobian_is_used_and_checked(exact):
    def jacobian(mu, sigma, factor=1):
        y = np.exp(mu + sigma * SHOCKS)
        return [[w.mean(), factor * (w * SHOCKS).mean()] for w in (y, 2 * y**2, y**0)]

    fit = matching(om.external(lognormal, jacobian)).fit(cov="influence")
    assert_allclose(fit.to_frame()[NUMBERS], exact.to_frame()[NUMBERS], rtol=1e-6)
    with pytest.raises(om.SpecificationError, match="jacobian of 'lognormal' is wrong"):
        matching(om.external(lognormal, lambda *point: jacobian(*point, factor=1.2))).fit()
    with pytest.raises(om.SpecificationError, match=r"shape \(3, 2\)"):
        matching(om.external(lognormal, lambda *point: np.transpose(jacobian(*point)))).fit()


def test_simulations_widen_every_covariance_and_refuse_the_bootstrap(exact):
    fit = matching(om.external(lognormal), simulations=4).fit(cov="influence")
    assert_allclose(fit.cov, 1.25 * exact.cov, rtol=1e-4)
    assert_allclose(fit.first_step.cov, 1.25 * exact.first_step.cov, rtol=1e-4)
    statistic = exact.tests["distance"].statistic / 1.25
    assert fit.tests["distance"].statistic == pytest.approx(statistic, rel=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(fit)).influence, fit.influence)
    with pytest.raises(om.SpecificationError, match="simulations="):
        fit.bootstrap(2)
    for bad in (0, -1, np.nan, "5", True):
        with pytest.raises(om.SpecificationError, match="simulations="):
            matching(lognormal, simulations=bad)


def test_differences_keep_within_bounds():
    def guarded(mu, sigma):
        assert 0 <= sigma <= 0.4
        return lognormal(mu, sigma)

    options = {"bounds": {"sigma": (0, 0.4)}, "cov": "influence"}
    fit, expected = (matching(f).fit(**options) for f in (om.external(guarded), lognormal))
    assert fit.params["sigma"] == pytest.approx(0.4)
    assert_allclose(fit.to_frame()[NUMBERS], expected.to_frame()[NUMBERS], rtol=1e-4, atol=1e-9)


def test_a_value_that_is_not_finite_shortens_the_step_but_is_no_start(exact):
    failures = []

    def partly(mu, sigma):
        if sigma > 0.6:
            failures.append(sigma)
            return np.nan
        return lognormal(mu, sigma)

    fit = matching(om.external(partly), {"mu": 0.5, "sigma": 0.1}).fit(presolve=False)
    assert failures
    assert_allclose(fit.params, exact.params, rtol=1e-5)
    with pytest.raises(om.SpecificationError, match=r"starting values, 'partly'.*not finite"):
        matching(om.external(partly), {"mu": 0.5, "sigma": 1})


def test_noisy_and_jumping_functions_are_refused_by_name():
    rng = np.random.default_rng(0)

    def fresh(mu, sigma):
        return lognormal(mu + 1e-6 * rng.normal(), sigma)

    def counting(mu, sigma):
        return lognormal(mu, sigma) | {"log": np.mean(mu + sigma * SHOCKS > 0.4)}

    def jumps_later(mu, sigma):
        return lognormal(mu + 0.02 * (sigma > 0.55), sigma)

    for function, fault in (
        (fresh, "'fresh' is noisy"),
        (counting, "starting values, 'counting' is a step function"),
        (jumps_later, "estimate, 'jumps_later' is a step function"),
    ):
        with pytest.raises(om.SpecificationError, match=fault):
            matching(om.external(function)).fit()


@pytest.mark.parametrize("limit", [0.0, 0.45])
@pytest.mark.parametrize("kind", [TypeError, ValueError])
def test_an_exception_keeps_its_own_traceback(kind, limit):
    def failing(mu, sigma):
        if sigma > limit:
            raise kind("my own")
        return lognormal(mu, sigma)

    with pytest.raises(kind, match="my own") as caught:
        matching(om.external(failing)).fit(presolve=False)
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "failing"


def test_rows_and_equations_may_read_outside_code(women):
    def softmax(b, scale):
        return scale * np.exp(b) / (1 + np.exp(b).sum())

    def fitted(call):
        def equations(x, theta):
            return x["odds"] - call(np.exp)(theta["b"])

        def moments(row, theta, x):
            index = om.take(call(softmax)(np.log(x["odds"]), 0.1), row["city"]) * row["educ"]
            u = row["inlf"] - om.expit(index)
            return [u, u * row["city"]]

        odds = om.Equilibrium({"odds": [1.0, 1.0]}, equations)
        fit = om.Moments(moments, women, {"b": [0.0, 0.0]}, equilibrium=odds).fit("onestep")
        return pd.concat([fit.to_frame(), fit.delta(lambda theta: call(softmax)(theta["b"], 1))])

    assert_allclose(fitted(om.external)[NUMBERS], fitted(lambda f: f)[NUMBERS], rtol=1e-5)


def test_a_density_may_read_outside_code(women):
    def fitted(exp):
        def density(row, theta):
            return theta["a"] - exp(theta["a"]) * row["age"]

        return om.Likelihood(density, women, {"a": -3}).fit(cov="hessian").to_frame()[NUMBERS]

    assert_allclose(fitted(om.external(np.exp)), fitted(om.exp), rtol=1e-5)


def test_columns_and_writing_out_are_refused(women, tmp_path):
    import pyomo_pounce  # noqa: F401

    with pytest.raises(om.SpecificationError, match=r"'exp' may depend.*not on a column"):
        om.Moments(
            lambda row, theta: om.external(np.exp)(theta["a"] * row["educ"]), women, {"a": 0}
        )
    problem = matching(om.external(lognormal)).formulate("onestep")
    for write_out in (problem.expand, lambda: problem.write(tmp_path / "program.nl")):
        with pytest.raises(om.SpecificationError, match="'lognormal' is outside code"):
            write_out()
    with pytest.raises(om.SpecificationError, match="'lognormal' is outside code"):
        problem.solve(solver=pyo.SolverFactory("pounce"))


def test_a_terminal_counts_the_calls(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr("optmodels.base.parallel._QUIET_SECONDS", 0)
    matching(om.external(lognormal)).fit("onestep")
    assert re.search(r"lognormal: \d+ calls", sys.stderr.getvalue())
