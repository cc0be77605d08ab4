"""GEL and GMM against established software, on real data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from references import PEERS, assert_named, assert_tests, case_data, peer_cases

COVARIANCES = {
    "std_errors": "robust",
    "std_errors_classical": "classical",
    "std_errors_implied": "implied",
    "std_errors_sandwich": "sandwich",
    "std_errors_first_step_weight": "first_step",
}


def build(case):
    spec, data = case["spec"], case_data(case)
    if case["kind"] == "nonlinear":
        return exponential_model(spec, data)
    formula = f"{spec['y']} ~ {' + '.join(spec['exog'])}"
    if "endog" in spec:
        formula += f" + [{' + '.join(spec['endog'])} ~ {' + '.join(spec['instruments'])}]"
    return om.LinearIV(formula, data, cluster=spec.get("cluster"))


def exponential_model(spec, data):
    regressors = spec["exog"] + spec["endog"]

    def moments(row, theta):
        index = theta["Intercept"] + sum(theta[x] * row[x] for x in regressors)
        y = row[spec["y"]]
        u = y - om.exp(index) if spec["residual"] == "additive" else y * om.exp(-index) - 1
        return {"Intercept": u} | {z: row[z] * u for z in spec["exog"] + spec["instruments"]}

    return om.Moments(moments, data, params=dict.fromkeys(["Intercept", *regressors], 0))


def variants(case):
    if case["method"] in ("el", "et", "cue", "cressie_read"):
        return [{"form": "primal"}, {"form": "dual"}]
    if case["kind"] == "nonlinear" and case["method"] == "twostep":
        z = case_data(case).assign(Intercept=1.0)[case["moments"]]
        weight = pd.DataFrame(np.linalg.inv(z.T @ z / len(z)), z.columns, z.columns)
        return [
            {"first_step": weight},
            {"first_step": pd.Series(case["expected"]["first_step_params"])},
        ]
    return [{}]


def assert_weights(fit, expected):
    assert_allclose(fit.multipliers, expected["multipliers"], rtol=1e-6)
    assert_allclose(fit.weights.iloc[:5], expected["weights_head"], rtol=1e-6)
    assert fit.weights.min() == pytest.approx(expected["weights_min"], rel=1e-6)
    assert fit.weights.max() == pytest.approx(expected["weights_max"], rel=1e-6)
    assert fit.weights.sum() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("case", peer_cases("iv", "ols", "nonlinear"))
def test_case(case):
    model, expected = build(case), case["expected"]
    method = om.CressieRead(case["power"]) if "power" in case else case["method"]
    for options in variants(case):
        fit = model.fit(method, **options)
        assert fit.nobs == expected["nobs"]
        assert_named(fit.params, expected["params"])
        assert_tests(fit, expected.get("tests", {}))
        if "multipliers" in expected:
            assert list(fit.multipliers.index) == case["moments"]
            assert_weights(fit, expected)
        if fit.first_step is not None:
            assert_named(fit.first_step.params, expected["first_step_params"])
        for key in expected.keys() & COVARIANCES.keys():
            errors = model.fit(method, cov=COVARIANCES[key], **options).std_errors
            assert_named(errors, expected[key])


@pytest.mark.parametrize("form", ["primal", "dual"])
def test_mean(form):
    case = PEERS["mroz_working_mean_el"]
    model, expected = om.LinearIV("wage ~ 1", case_data(case)), case["expected"]
    fit = model.fit(form=form)
    assert_named(fit.params, expected["params"])
    ratio = fit.lr_test("Intercept = 4")
    assert (ratio.df, ratio.statistic) == (1, pytest.approx(expected["tests"]["LR"]["statistic"]))
    null = model.fit(form=form, constraints="Intercept = 4")
    assert_tests(null, expected["tests"])
    assert_weights(null, expected)


@pytest.mark.parametrize("name", ["mroz_working_iv_profile_el", "mroz_working_ols_profile_el"])
def test_ratio_at_the_ends_of_the_peers_interval_is_the_critical_value(name):
    fit = build(PEERS[name]).fit("el")
    for end in PEERS[name]["expected"]["conf_int"]:
        assert fit.lr_test(f"educ = {end}").pvalue == pytest.approx(0.05, rel=1e-6)
