"""The reference cases of dynamic panels, LIML and the tests of a linear model."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from references import FOLDER, external

CASES = {case["id"]: case for case in json.loads((FOLDER / "dynamic/cases.json").read_text())}


def _is_here(case):
    return case["data"] == "mroz.csv" or (FOLDER / "dynamic" / case["data"]).exists()


def cases(*features):
    """Return the cases of some features as pytest parameters."""
    return [
        pytest.param(case, id=name, marks=[] if _is_here(case) else [pytest.mark.external])
        for name, case in CASES.items()
        if case["feature"] in features
    ]


def data_of(case):
    if case["data"] == "mroz.csv":
        return om.data.load("mroz")
    if _is_here(case):
        return pd.read_csv(FOLDER / "dynamic" / case["data"])
    return external(f"panels/{case['data']}")


def assert_some(series, expected):
    assert_allclose(series[list(expected)], list(expected.values()), rtol=1e-6)


def checked(case):
    """Make a case's call, compare what it expects, and return the fit."""
    fit, expected = eval(case["call"], {"om": om, "df": data_of(case)}), case["expected"]
    assert fit.nobs == expected["nobs"]
    assert_some(fit.params, expected["params"])
    assert_some(fit.std_errors, expected["std_errors"])
    for name, test in expected.get("tests", {}).items():
        assert fit.tests[name].statistic == pytest.approx(test["statistic"], rel=1e-6)
        assert fit.tests[name].pvalue == pytest.approx(test["pvalue"], rel=1e-4)
        assert fit.tests[name].df == test.get("df", 1)
    return fit
