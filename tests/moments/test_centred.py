"""Centred weights, and CUE for a time series, against the formulas written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import optmodels as om

N, FORMULA = 160, "y ~ [d ~ z1 + z2 + z3]"
LAGS = np.arange(N) / 3.5
_ANGLE = 1.2 * np.pi * LAGS[1:]
KERNELS = {
    "bartlett": np.maximum(1 - LAGS, 0),
    "parzen": np.where(LAGS < 0.5, 1 - 6 * LAGS**2 + 6 * LAGS**3, 2 * np.maximum(1 - LAGS, 0) ** 3),
    "qs": np.append(1, 3 * (np.sin(_ANGLE) / _ANGLE - np.cos(_ANGLE)) / _ANGLE**2),
}
GROUPS = np.arange(N) ** 2 // 800  # of very different sizes
DATA = om.data.simulate("iv", N, exogenous=0, instruments=3, strength=1.5).assign(group=GROUPS)
X, Z = (np.c_[np.ones(N), DATA[names]] for names in (["d"], ["z1", "z2", "z3"]))
G, Y = Z.T @ X, DATA.y.to_numpy()
FIRST = np.linalg.lstsq(Z @ np.linalg.lstsq(Z, X)[0], Y)[0]


def setting(kind):
    """Return the model, the options of its fit and the matrix K of a kind of dependence."""
    if kind in KERNELS:
        options = {"hac": kind, "bandwidth": 3.5}
        return om.LinearIV(FORMULA, DATA), options, linalg.toeplitz(KERNELS[kind])
    if kind == "clusters":
        return om.LinearIV(FORMULA, DATA, cluster="group"), {}, np.equal.outer(GROUPS, GROUPS)
    return om.LinearIV(FORMULA, DATA), {}, np.eye(N)


def weight(theta, k, centred=True):
    g = Z * (Y - X @ theta)[:, None]
    g = g - centred * g.mean(axis=0)
    return np.linalg.inv(g.T @ k @ g)


def criterion(theta, w):
    total = Z.T @ (Y - X @ theta)
    return total @ w @ total


def second_step(theta, k):
    return np.linalg.solve(G.T @ weight(theta, k) @ G, G.T @ weight(theta, k) @ Z.T @ Y)


def information(theta, k, centred=True):
    return G.T @ weight(theta, k, centred) @ G


@pytest.mark.parametrize("kind", ["rows", "clusters", "bartlett"])
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_two_steps_with_windmeijers_errors(kind):
    model, options, k = setting(kind)
    fit, theta = model.fit("twostep", centred=True, **options), second_step(FIRST, k)
    assert_allclose(fit.params, theta, rtol=1e-9)
    assert_allclose(fit.cov, np.linalg.inv(information(theta, k)), rtol=1e-8)
    assert fit.tests["J"].statistic == pytest.approx(criterion(theta, weight(FIRST, k)))
    steps = 1e-5 * np.eye(2)
    shift = np.transpose([second_step(FIRST + h, k) - second_step(FIRST - h, k) for h in steps])
    shift, cov = shift / 2e-5, np.linalg.inv(information(FIRST, k))
    corrected = cov + shift @ cov + cov @ shift.T + shift @ fit.first_step.cov.to_numpy() @ shift.T
    fit = model.fit("twostep", centred=True, cov="windmeijer", **options)
    assert_allclose(fit.cov, corrected, rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "centred"),
    [("rows", True), ("clusters", True), ("bartlett", True), ("qs", True)]
    + [(kernel, False) for kernel in KERNELS],
)
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_continuous_updating(kind, centred):
    model, options, k = setting(kind)
    fit = model.fit("cue", centred=centred, **options)
    best = optimize.minimize(
        lambda theta: criterion(theta, weight(theta, k, centred)),
        FIRST,
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-13},
    )
    assert_allclose(fit.params, best.x, rtol=1e-6)
    assert_allclose(fit.cov, np.linalg.inv(information(best.x, k, centred)), rtol=1e-5)
    assert fit.tests["J"].statistic == pytest.approx(best.fun, rel=1e-8)


def test_cues_ratio_test_is_the_rise_in_its_own_criterion():
    model, options, k = setting("bartlett")
    fit, null = model.fit("cue", **options), np.array([1.0, 1.0])
    rise = criterion(null, weight(null, k, centred=False)) - fit.tests["J"].statistic
    assert fit.lr_test(["Intercept = 1", "d = 1"]).statistic == pytest.approx(rise)
    assert_allclose(model.fit("cue", presolve=False, **options).params, fit.params, rtol=1e-6)


@pytest.mark.parametrize("method", ["iterated", "cue"])
def test_centring_independent_rows_changes_only_j(method):
    plain, centred = (setting("rows")[0].fit(method, centred=flag) for flag in (False, True))
    assert_allclose(centred.params, plain.params, rtol=1e-7)
    j = plain.tests["J"].statistic
    assert centred.tests["J"].statistic == pytest.approx(j / (1 - j / N))
    assert centred.s_test("d = 1", centred=False).statistic == pytest.approx(
        plain.s_test("d = 1", centred=False).statistic
    )


@pytest.mark.parametrize("method", ["twostep", "cue"])
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_influence_is_what_repeating_a_cluster_does(method):
    def fit(extra):
        copies = DATA.loc[np.tile(DATA.index, 50)].assign(copy=np.arange(50).repeat(N))
        copies["group"] += 100 * copies["copy"]
        own = copies[copies.group == 3].assign(group=-1)
        rows = copies[copies.group != 3] if extra < 0 else pd.concat([copies, own])
        return om.LinearIV(FORMULA, rows, cluster="group").fit(method, centred=True, cov="robust")

    influence = setting("clusters")[0].fit(method, centred=True).influence.loc[3]
    assert_allclose(influence, 25 * (fit(1).params - fit(-1).params), rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("el", {"centred": True}, "for the weight of 'twostep'"),
        ("2sls", {"centred": True}, "for the weight of 'twostep'"),
        ("twostep", {"centred": "no"}, "True or False"),
        ("cue", {"hac": "bartlett", "smooth": "bartlett"}, "no option 'smooth'"),
        ("cue", {"hac": "daniell"}, "Unknown hac kernel"),
        ("el", {"hac": "bartlett"}, "no option 'hac'"),
    ],
)
def test_options_that_do_not_apply(method, options, message):
    with pytest.raises(om.SpecificationError, match=message):
        setting("rows")[0].fit(method, **options)


def test_a_kernel_without_end_is_refused_for_a_long_series():
    data = om.data.simulate("iv", 5000, exogenous=0, instruments=3)
    with pytest.raises(om.SpecificationError, match="pair each of 5,000 rows"):
        om.LinearIV(FORMULA, data).fit("cue", hac="qs")
