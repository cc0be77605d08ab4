"""K, S, HAC, smoothed GEL and ETEL against R's gmm 1.7. r_gmm.R made the values."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import optmodels as om

R = json.loads(Path(__file__).with_name("r_gmm.json").read_text())
FORMULA = "lwage ~ exper + [educ ~ motheduc + fatheduc + huseduc]"
POINT = ["Intercept = 0", "exper = 0.02", "educ = 0.07"]


@pytest.fixture(scope="module")
def model():
    return om.LinearIV(FORMULA, om.data.load("mroz"))


def k_and_s(fit, null):
    return np.array([fit.k_test(null).statistic, fit.s_test(null).statistic])


def test_k_and_s(model):
    fit = model.fit("2sls")
    assert_allclose(k_and_s(fit, POINT), R["K, S at (0, 0.02, 0.07)"], rtol=1e-8)
    assert_allclose(k_and_s(fit, "educ = 0"), R["K, S at educ = 0"], rtol=1e-8)
    assert (fit.k_test(POINT).df, fit.s_test(POINT).df) == (3, 5)
    assert (fit.k_test("educ = 0").df, fit.s_test("educ = 0").df) == (1, 3)


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "qs"])
def test_hac(model, kernel):
    fit = model.fit("twostep", hac=kernel, bandwidth=4.5)
    assert_allclose(fit.params, R[f"{kernel} params"], rtol=1e-8)
    assert_allclose(fit.std_errors, R[f"{kernel} std_errors"], rtol=1e-8)
    assert_allclose(fit.tests["J"].statistic, R[f"{kernel} J"], rtol=1e-8)
    # Here R has the factor n/(n - 19), for the moments and their derivatives that vary.
    assert_allclose(k_and_s(fit, POINT) * 409 / 428, R[f"{kernel} K, S"], rtol=1e-8)
    chosen = model.fit("2sls", hac=kernel).summary()
    assert f"bandwidth {R[f'{kernel} bandwidth'][0]:.4g}" in " ".join(chosen.split())


@pytest.mark.parametrize(
    ("method", "kernel", "bandwidth"),
    [("el", "truncated", 2.5), ("et", "truncated", 2.5), ("et", "bartlett", 4)],
)
def test_smoothed_gel(model, method, kernel, bandwidth):
    fit = model.fit(method, smooth=kernel, bandwidth=bandwidth, cov="implied")
    # R takes the window's sum of squares from the kernel's integral: 1/6 in place of 11/64.
    factor = 1 if kernel == "truncated" else (11 / 64) / (1 / 6)
    assert_allclose(fit.params, R[f"{method} {kernel} params"], rtol=1e-6)
    assert_allclose(fit.std_errors * factor**0.5, R[f"{method} {kernel} std_errors"], rtol=1e-6)
    assert_allclose(fit.tests["LR"].statistic / factor, R[f"{method} {kernel} LR"], rtol=1e-6)
    assert fit.nobs == 428


def test_etel(model):
    fit = model.fit("etel")
    assert_allclose(fit.params, R["etel params"], rtol=1e-6)
    assert_allclose(fit.tests["LR"].statistic, R["etel LR"], rtol=1e-6)
    assert -2 * np.log(428 * fit.weights).sum() == pytest.approx(R["etel LR"][0])
