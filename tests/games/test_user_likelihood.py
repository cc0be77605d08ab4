"""`Likelihood`, with and without moments."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import optmodels as om

START = {"a": 0, "b": 0}


def logit(row, theta):
    return om.log_expit((2 * row["inlf"] - 1) * (theta["a"] + theta["b"] * row["educ"]))


def normal(row, theta):
    return -om.log(theta["s"]) - ((row["educ"] - theta["m"]) / theta["s"]) ** 2 / 2


@pytest.fixture(scope="module")
def women():
    return om.data.load("mroz")


def test_without_moments_it_is_maximum_likelihood(women):
    fit = om.Likelihood(normal, women, {"m": 0, "s": 1}).fit(cov="hessian")
    deviation, n = women.educ.std(ddof=0), len(women)
    assert_allclose(fit.params, [women.educ.mean(), deviation])
    assert_allclose(fit.std_errors, deviation / np.sqrt([n, 2 * n]))
    assert (fit.weights, fit.tests) == (None, {})
    with pytest.raises(om.SpecificationError, match="Unknown method"):
        om.Likelihood(normal, women, {"m": 0, "s": 1}).fit("el")


def test_a_logit_with_clusters_and_weights(women):
    design = {"cluster": "age", "sample_weights": "faminc"}
    fit = om.Likelihood(logit, women, START, **design).fit()
    assert_allclose(fit.to_frame(), om.Logit("inlf ~ educ", women, **design).fit().to_frame(), 1e-6)


def test_a_moment_without_parameters_moves_only_the_weights(women):
    fit = om.Likelihood(logit, women, START, lambda row, theta: row["age"] - 42).fit()
    mean = om.LinearIV("age ~ 1", women).fit(constraints="Intercept = 42")
    assert_allclose(fit.params, om.Logit("inlf ~ educ", women).fit().params)
    assert_allclose(fit.weights, mean.weights)
    assert_allclose(fit.multipliers, mean.multipliers)
    assert fit.tests["LR"].statistic == pytest.approx(mean.tests["LR"].statistic)
    assert fit.tests["LR"].df == 1


def entry_payoff(row, theta, own, rival):
    belief = sum(om.where(row["type"] == t, theta[f"belief.{rival}[{t}]"], 0) for t in range(1, 5))
    covariates = (theta[f"{own}.{x}"] * row[x] for x in ("demand", f"cost_{own}"))
    return theta[f"{own}.Intercept"] + theta[f"{own}.rivals"] * belief + sum(covariates)


def test_a_game_written_by_hand_from_a_poor_start(markets, entry_fit):
    def density(row, theta):
        signed = ((2 * row[p] - 1) * entry_payoff(row, theta, p, q) for p, q in ("ab", "ba"))
        return sum(map(om.log_expit, signed))

    def conditions(row, theta):
        rates = {p: om.expit(entry_payoff(row, theta, p, q)) for p, q in ("ab", "ba")}
        return [
            om.where(row["type"] == t, theta[f"belief.{p}[{t}]"] - rates[p], 0)
            for t in range(1, 5)
            for p in "ab"
        ]

    start = {name: 0.5 * ("[" in name) for name in entry_fit.params.index}
    fit = pickle.loads(pickle.dumps(om.Likelihood(density, markets, start, conditions).fit()))
    assert_allclose(fit.to_frame(), entry_fit.to_frame(), rtol=1e-6, atol=1e-9)
    assert_allclose(fit.multipliers, entry_fit.multipliers, atol=1e-8)
    for name, test in entry_fit.tests.items():
        assert fit.tests[name].df == test.df
        assert fit.tests[name].statistic == pytest.approx(test.statistic)


def test_a_moment_in_the_outcome_needs_the_full_sandwich(women):
    model = om.Likelihood(logit, women, START | {"m": 0}, lambda row, t: row["inlf"] - t["m"])
    with pytest.warns(om.OptModelsWarning, match="correlated with the scores"):
        model.fit()

    def stacked(row, theta):
        error = row["inlf"] - om.expit(theta["a"] + theta["b"] * row["educ"])
        return [error, error * row["educ"], row["inlf"] - theta["m"]]

    expected = om.Moments(stacked, women, START | {"m": 0}).fit()
    assert_allclose(model.fit(cov="sandwich").cov, expected.cov, rtol=1e-6)
    assert "correlated" in model.fit(cov="sandwich", constraints="m = 0.55").tests["LR"].note


def test_an_identity_among_the_moments(women):
    model = om.Likelihood(logit, women, START | {"c": 1}, lambda row, t: t["c"] - om.exp(t["b"]))
    fit = model.fit()
    odds = fit.delta(lambda theta: om.exp(theta["b"])).iloc[0]
    assert_allclose(fit.to_frame().loc["c"], odds, rtol=1e-6)


def test_bad_moments(women):
    with pytest.raises(om.InfeasibleError, match="convex hull"):
        om.Likelihood(logit, women, START, lambda row, theta: row["age"] - 99).fit()
    with pytest.warns(om.OptModelsWarning, match="redundant moment is dropped: 'g1'"):
        model = om.Likelihood(logit, women, START, lambda r, t: [r["age"] - 42, 84 - 2 * r["age"]])
    assert model.fit().tests["LR"].df == 1
    with pytest.raises(om.OptModelsError, match="Use method 'el'"):
        model.fit("uniform")
    with pytest.raises(om.DataError, match="the moment 'g0' is not finite"):
        om.Likelihood(logit, women, START, lambda row, theta: om.log(row["hours"])).fit()
    with pytest.raises(om.IdentificationError, match="only 2 clusters"):
        om.Likelihood(logit, women, START, lambda r, t: [r["age"], r["exper"]], cluster="city")
    with pytest.raises(om.IdentificationError, match="'c'"):
        om.Likelihood(logit, women, START | {"c": 0}, lambda row, theta: row["age"] - 42).fit()


def test_bad_densities(women):
    with pytest.raises(om.SpecificationError, match="one expression"):
        om.Likelihood(lambda row, theta: [theta["a"], theta["b"]], women, START)
    with pytest.raises(om.SpecificationError, match="om.exp"):
        om.Likelihood(lambda row, theta: math.exp(theta["a"] * row["educ"]), women, START)
    with pytest.raises(om.DataError, match="log density is not finite"):
        om.Likelihood(normal, women, {"m": 0, "s": -1}).fit()
    with pytest.raises(om.IdentificationError, match="'c'"):
        om.Likelihood(logit, women, START | {"c": 0}).fit()


@pytest.mark.parametrize("moments", [None, lambda row, theta: row["age"] - 42])
def test_separation_gives_no_estimate(women, moments):
    def density(row, theta):
        index = theta["a"] + theta["b"] * om.where(row["hours"] > 2000, 1, 0)
        return om.log_expit((2 * row["inlf"] - 1) * index)

    with pytest.raises(om.IdentificationError, match="'b'"):
        om.Likelihood(density, women, START, moments).fit()
