"""What a Result offers."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import optmodels as om
from optmodels.cli.main import main
from references import MROZ_IV, PEERS

X, Z = (
    ["one", "exper", "expersq", "educ"],
    ["one", "exper", "expersq", "motheduc", "fatheduc", "huseduc"],
)


def arrays(mroz):
    data = mroz.assign(one=1.0)
    return data.lwage.to_numpy(), data[X].to_numpy(), data[Z].to_numpy()


def linear_gmm(y, x, z, weight):
    return np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)


def test_wald_intervals_and_delta(wage_model):
    fit, expected = wage_model.fit(), PEERS["mroz_working_iv_el"]["expected"]
    b, se = expected["params"]["educ"], expected["std_errors"]["educ"]
    assert_allclose(fit.conf_int(0.9, params="educ"), [stats.norm.interval(0.9, b, se)], rtol=1e-6)
    assert fit.pvalues["educ"] == pytest.approx(2 * stats.norm.sf(b / se), rel=1e-5)
    assert fit.wald("educ = 0.1").statistic == pytest.approx(((b - 0.1) / se) ** 2, rel=1e-6)
    table = fit.delta(lambda theta: {"rate": om.exp(theta["educ"]) - 1})
    assert_allclose(
        table.loc["rate", ["estimate", "std_error"]], [np.expm1(b), np.exp(b) * se], 1e-6
    )
    pair = ["exper", "expersq"]
    joint = fit.params[pair] @ np.linalg.solve(fit.cov.loc[pair, pair], fit.params[pair])
    test = fit.wald(["exper = 0", "expersq = 0", "exper + expersq = 0"])
    assert (test.df, test.statistic) == (2, pytest.approx(joint))


def test_tests_that_make_no_sense_are_refused(wage_model):
    fit = wage_model.fit(constraints="educ = 0.1")
    for test in (fit.wald, fit.lr_test):
        with pytest.raises(om.SpecificationError, match="equalities only"):
            test("exper >= 0")
        with pytest.raises(om.SpecificationError, match="already pins down"):
            test("educ = 0")
    with pytest.raises(om.SpecificationError, match="contradict"):
        fit.wald("exper = 0, exper = 1")
    with pytest.raises(om.SpecificationError, match="level"):
        fit.conf_int(95)


@pytest.mark.parametrize("method", ["2sls", "twostep", "iterated"])
def test_the_difference_test_holds_one_efficient_weight(wage_model, method):
    # For linear moments and restrictions it equals Wald's with that weight (Newey and West 1987).
    efficient = wage_model.fit("twostep" if method == "2sls" else method, cov="first_step")
    null = ["educ = 0.03", "exper + 50*expersq = 0"]
    test = wage_model.fit(method).lr_test(null)
    assert (test.df, test.statistic) == (2, pytest.approx(efficient.wald(null).statistic))


def test_j_after_2sls_is_that_of_two_steps(wage_model):
    expected = PEERS["mroz_working_iv_twostep"]["expected"]["tests"]["J"]["statistic"]
    assert wage_model.fit("2sls").tests["J"].statistic == pytest.approx(expected)


@pytest.mark.parametrize("cluster", [None, "age"])
def test_windmeijer_against_numerical_derivatives(mroz, cluster):
    y, x, z = arrays(mroz)
    groups = np.arange(len(y)) if cluster is None else mroz[cluster].to_numpy()

    def spread(b):
        h = pd.DataFrame(z * (y - x @ b)[:, None]).groupby(groups).sum().to_numpy()
        return h.T @ h

    def second_step(b):
        return linear_gmm(y, x, z, np.linalg.inv(spread(b)))

    w1 = np.linalg.inv(z.T @ z)
    first = linear_gmm(y, x, z, w1)
    bread = np.linalg.solve(x.T @ z @ w1 @ z.T @ x, x.T @ z @ w1)
    v1, v2 = (
        bread @ spread(first) @ bread.T,
        np.linalg.inv(x.T @ z @ np.linalg.solve(spread(first), z.T @ x)),
    )
    steps = np.diag(1e-4 * np.sqrt(np.diag(v1)))
    f = np.array(
        [(second_step(first + d) - second_step(first - d)) / (2 * d.sum()) for d in steps]
    ).T
    fit = om.LinearIV(MROZ_IV, mroz, cluster=cluster).fit("twostep", cov="windmeijer")
    assert_allclose(fit.cov, v2 + f @ v2 + v2 @ f.T + f @ v1 @ f.T, rtol=1e-5)


def test_gmm_weights_balance_the_moments_at_its_own_estimate(mroz, wage_model):
    y, x, z = arrays(mroz)
    fit = wage_model.fit("twostep", first_step="identity")
    assert_allclose(fit.first_step.params, linear_gmm(y, x, z, np.eye(6)), rtol=1e-6)
    g = z * (y - x @ fit.params.to_numpy())[:, None]
    pull = np.linalg.solve(g.T @ g / 428, g.mean(axis=0))
    assert_allclose(fit.weights, (1 - g @ pull) / (428 * (1 - g.mean(axis=0) @ pull)), rtol=1e-8)
    assert_allclose(fit.multipliers, -pull, rtol=1e-7)


def test_small_sample_factors(mroz):
    for cluster, factor in [(None, 428 / 424), ("age", 31 / 30 * 427 / 424)]:
        model = om.LinearIV(MROZ_IV, mroz, cluster=cluster)
        assert_allclose(model.fit("2sls", small_sample=True).cov, model.fit("2sls").cov * factor)


def test_a_result_is_immutable(wage_model):
    fit = wage_model.fit()
    before = fit.to_dict(), fit.lr_test("educ = 0")
    for member in (fit.params, fit.cov, fit.multipliers, fit.std_errors):
        member.iloc[0] = 99.0
    fit.tests.clear()
    fit.problem.model.theta["exper"].fix(0)
    with pytest.raises(AttributeError):
        fit.params = None
    assert (fit.to_dict(), fit.lr_test("educ = 0")) == before


def test_the_json_form_is_strict(mroz):
    fit = om.LinearIV("lwage ~ educ", mroz).fit()
    stored = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert stored["format_version"] == 1
    assert stored["params"] == fit.params.to_dict()
    assert stored["tests"]["J"]["pvalue"] is None


def test_a_constrained_fit_of_a_lambda_works_in_a_new_process(mroz, tmp_path):
    fit = om.Moments(
        lambda row, t: [row["wage"] - om.exp(t["a"]), om.norm_cdf(row["lwage"] - t["b"]) - 0.5],
        mroz,
        params={"a": 1, "b": 1},
    ).fit(constraints=lambda t: t["a"] - t["b"] <= 0.2)
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    script = "import pickle; f = pickle.load(open('fit', 'rb')); print(f, f.lr_test('a = 1.4'))"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed == f"{fit.summary()} {fit.lr_test('a = 1.4')}\n"


def test_the_summary_says_what_was_done():
    text = om.LinearIV(MROZ_IV, om.data.load("mroz")).fit().summary()
    for part in ["empirical likelihood", "428; 325 dropped", "robust", "1.0810 on 2 df", "ipopt"]:
        assert part in text
    assert "n*p from 0.7039 to 1.3510" in text


def test_the_demo(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    # Wooldridge, Introductory Econometrics, example 15.5, has 0.061 for 2SLS.
    for part in ["2SLS", "0.0614 (", "multipliers", "reweights most"]:
        assert part in printed
