"""Whole terms in tests, and functions of the parameters as text."""

import numpy as np
import pandas as pd
import pytest

import optmodels as om


@pytest.fixture(scope="module")
def fit():
    data = om.data.load("mroz").query("inlf == 1")
    data = data.assign(
        band=pd.cut(data.age, [29, 40, 50, 60]), town=np.where(data.city, "a:b", "c]")
    )
    return om.LinearIV("lwage ~ educ + band * town + C(kidslt6 > 0):exper", data).fit("2sls")


@pytest.mark.parametrize(
    ("term", "pattern"),
    [
        ("band", r"band\[T.\(\d+, \d+\]\]$"),
        ("town", "town"),
        ("town : band", r"band.*:town"),
        ("C(kidslt6>0):exper", "C"),
        ("educ, town", "educ|town"),
        (["educ", "town"], "educ|town"),
    ],
)
def test_a_term_says_that_all_its_coefficients_are_zero(fit, term, pattern):
    own = fit.params.index[fit.params.index.str.match(pattern)]
    b, cov = fit.params[own], fit.cov.loc[own, own]
    test = fit.wald(term)
    assert (test.statistic, test.df) == (pytest.approx(b @ np.linalg.solve(cov, b)), len(own))


def test_a_ratio_test_of_a_term_drops_it(mroz):
    full, short = (om.Probit(f, mroz).fit() for f in ("city ~ educ + C(kidslt6)", "city ~ educ"))
    test = full.lr_test("C(kidslt6)")
    assert (test.statistic, test.df) == (pytest.approx(2 * (full.loglik - short.loglik)), 2)


def test_an_unknown_term_is_named(fit):
    with pytest.raises(om.SpecificationError, match="must name a term. Did you mean 'band'"):
        fit.wald("bands")


def test_delta_from_text(fit):
    a, b = fit.params[names := ["educ", "Intercept"]]
    slope = np.array([1 / b, -a / b**2])
    row = fit.delta("educ / Intercept").loc["educ / Intercept"]
    assert row["estimate"] == pytest.approx(a / b)
    assert row["std_error"] == pytest.approx(np.sqrt(slope @ fit.cov.loc[names, names] @ slope))
    table = fit.delta({"percent": "100 * (exp(educ) - 1)", "own": "town[T.c]]"})
    expected = {"percent": 100 * np.expm1(a), "own": fit.params["town[T.c]]"]}
    assert table["estimate"].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("edcu / 2", "Did you mean 'educ'"),
        ("educ = 1", "not arithmetic"),
        ("2 + 2", "no parameter in it"),
        ("educ /", "write it like"),
        ("__import__('os')", "not arithmetic"),
        ([], "delta takes"),
        (3, "delta takes"),
    ],
)
def test_text_that_is_no_function(fit, text, cause):
    with pytest.raises(om.SpecificationError, match=cause):
        fit.delta(text)


def test_a_name_that_is_also_a_function_of_another_is_not_read_in_silence(mroz):
    fit = om.LinearIV("lwage ~ educ + log(educ)", mroz).fit("2sls")
    with pytest.raises(om.SpecificationError, match="both a parameter and a function"):
        fit.delta("2 * log(educ)")
    with pytest.warns(om.OptModelsWarning, match="read as a function"):
        fit.wald("log(educ) = 0")
    expected = [2 * fit.params["log(educ)"], np.log(fit.params["educ"])]
    assert list(fit.delta(["2 * `log(educ)`", "log(`educ`)"]).estimate) == pytest.approx(expected)
