"""Adjusted EL, time series and the analytic bias."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import optmodels as om
from references import MROZ_IV


def adjusted_ratio(g):
    return ratio(np.append(g, -max(1, np.log(len(g)) / 2) * g.mean()))


def ratio(g):
    inside = (1 - 1e-9) / np.array([g.min(), g.max()])
    return 2 * np.log(1 - optimize.brentq(lambda x: np.sum(g / (1 - x * g)), *inside) * g).sum()


@pytest.mark.parametrize(("n", "null"), [(5, 6), (5, 5), (30, 12), (30, 40)])
def test_adjusted_el_has_an_answer_outside_the_hull(n, null):
    y = np.arange(1.0, n + 1)
    fit = om.LinearIV("y ~ 1", pd.DataFrame({"y": y})).fit("ael")
    assert fit.lr_test(f"Intercept = {null}").statistic == pytest.approx(adjusted_ratio(y - null))
    assert fit.std_errors.iloc[0] == pytest.approx(y.std() / n**0.5)
    assert_allclose(fit.weights, np.full(n, 1 / n))


def test_adjusted_el_with_clusters_and_sample_weights(mroz):
    fit = om.LinearIV("wage ~ 1", mroz, cluster="age", sample_weights="educ").fit("ael")
    sums = (mroz["educ"] * (mroz["wage"] - 4.5)).groupby(mroz["age"]).sum()
    again = pickle.loads(pickle.dumps(fit))
    assert again.lr_test("Intercept = 4.5").statistic == pytest.approx(adjusted_ratio(sums))
    assert fit.weights.index.equals(sums.index)


def test_newey_west_errors_of_a_mean(mroz):
    fit = om.LinearIV("exper ~ 1", mroz).fit("2sls", hac="bartlett", bandwidth=3)
    u = (mroz["exper"] - mroz["exper"].mean()).to_numpy()
    variance = u @ u + 2 * (2 / 3 * u[1:] @ u[:-1] + 1 / 3 * u[2:] @ u[:-2])
    assert fit.std_errors.iloc[0] == pytest.approx(variance**0.5 / len(u))


def test_kernels_without_lags_change_nothing(wage_model):
    for method, option in [("twostep", {"hac": "parzen"}), ("el", {"smooth": "bartlett"})]:
        cov = "windmeijer" if method == "twostep" else "robust"
        plain, fit = (
            wage_model.fit(method, cov=cov, **o) for o in ({}, {**option, "bandwidth": 1})
        )
        pd.testing.assert_frame_equal(fit.to_frame(), plain.to_frame(), rtol=1e-6)


def test_smoothed_intervals_allow_for_autocorrelation():
    y = np.convolve(np.random.default_rng(0).standard_normal(604), np.ones(5), "valid")
    model = om.LinearIV("y ~ 1", pd.DataFrame({"y": y}))
    chosen = model.fit(smooth="truncated")
    assert chosen.std_errors.iloc[0] == pytest.approx(5 / 600**0.5, rel=0.2)
    blocks = np.convolve(y, np.ones(7) / 7, "valid")
    for end in model.fit(smooth="truncated", bandwidth=3).conf_int(method="profile").iloc[0]:
        assert ratio(blocks - end) / 7 == pytest.approx(3.841458821)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.fit("twostep", hac="bartlet"), "Did you mean 'bartlett'"),
        (lambda m: m.fit("twostep", hac="qs", bandwidth=0), "must be positive"),
        (lambda m: m.fit("twostep", bandwidth=3), "hac kernel None"),
        (lambda m: m.fit("twostep", smooth="bartlett"), "takes hac="),
        (lambda m: m.fit("el", hac="qs"), "'smooth'"),
        (lambda m: m.fit("el", smooth="bartlett", form="dual"), "no dual"),
        (lambda m: m.fit("2sls", hac="qs", cov="classical"), "does not apply"),
        (lambda m: m.fit("2sls", hac="qs").bootstrap(), "dependence"),
        (lambda m: m.fit("twostep", hac="qs").bias_corrected(), "time series"),
        (lambda m: m.fit("2sls").bias_corrected(), "not efficient"),
        (lambda m: m.fit("twostep", constraints="educ = 0").bias_corrected(), "bind"),
    ],
)
def test_what_does_not_apply_is_refused(wage_model, ask, message):
    with pytest.raises(om.SpecificationError, match=message):
        ask(wage_model)


def test_what_cannot_have_clusters(mroz):
    model = om.LinearIV(MROZ_IV, mroz, cluster="age")
    for method, options in [("etel", {}), ("2sls", {"hac": "qs"}), ("el", {"smooth": "bartlett"})]:
        with pytest.raises(om.SpecificationError, match="clusters"):
            model.fit(method, **options)


def test_the_bias_of_the_log_of_a_mean(mroz):
    fit = om.Moments(lambda r, t: [r["wage"] - om.exp(t["a"])], mroz, {"a": 0}).fit("onestep")
    mean, table = mroz["wage"].mean(), fit.bias_corrected()
    bias = -mroz["wage"].var(ddof=0) / (2 * len(mroz) * mean**2)
    assert_allclose(table.loc["a", ["estimate", "bias"]], [np.log(mean) - bias, bias])


@pytest.mark.parametrize("method", ["el", "et", "cue", "etel", "twostep"])
def test_the_bias_is_the_jackknife_s_where_the_moments_hold(method):
    # Nine points, each many times: the jackknife's own error is of order one over the copies.
    z, w, e, v = np.random.default_rng(1).standard_normal((4, 9))
    instruments = np.column_stack([np.ones(9), z, w])
    u = e**2 - instruments @ np.linalg.lstsq(instruments, e**2)[0]
    x = z + 0.5 * w + 0.5 * v + 0.3 * u
    data = pd.concat([pd.DataFrame({"y": np.exp(0.3 * x) + u, "x": x, "z": z, "w": w})] * 110)
    data = data.reset_index(drop=True)

    def moments(row, theta):
        residual = row["y"] - om.exp(theta["a"] + theta["b"] * row["x"])
        return [residual, row["z"] * residual, row["w"] * residual]

    def fitted(rows):
        options = {"form": "dual"} if method in ("el", "et", "cue") else {}
        return om.Moments(moments, rows, {"a": 0, "b": 0.3}).fit(method, **options)

    fit = fitted(data)
    # One row fewer and one more: their mean cancels the jackknife's error to first order.
    others = [fitted(data.drop(i)) for i in range(9)]
    others += [fitted(pd.concat([data, data.loc[[i]]])) for i in range(9)]
    jackknife = len(data) * (sum(other.params for other in others) / 18 - fit.params)
    assert_allclose(fit.bias_corrected()["bias"], jackknife, rtol=5e-3)
