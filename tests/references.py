"""Access to the reference cases and their data."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om

FOLDER = Path(__file__).parent / "reference"
PEERS = {case["id"]: case for case in json.loads((FOLDER / "peers.json").read_text())}
PAPERS = {case["id"]: case for case in json.loads((FOLDER / "papers.json").read_text())}
PROGRAMS = json.loads((FOLDER / "programs.json").read_text())

MROZ_IV = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
# For a test on data that reject the model, where that warning is right and beside the point.
rejected = pytest.mark.filterwarnings("ignore:The usual standard errors:optmodels.OptModelsWarning")


def external(path):
    """Read a file that may not be redistributed, such as "public/spain_firms.csv"."""
    folder = os.environ.get("OPTMODELS_EXTERNAL_DATA")
    if not folder:
        pytest.skip("OPTMODELS_EXTERNAL_DATA is not set")
    return pd.read_csv(Path(folder) / path)


def case_data(case):
    name = case["data"].removesuffix(".csv")
    if name.startswith("hgh"):
        return external(f"peers/{name}.csv")
    if name == "mroz_working":
        return om.data.load("mroz").query("inlf == 1")
    return pd.read_csv(FOLDER / case["data"]) if case["id"] in PAPERS else om.data.load(name)


def peer_cases(*kinds):
    """Return the peer cases of some kinds as pytest parameters."""
    return [
        pytest.param(case, id=name, marks=[pytest.mark.external] * name.startswith("hgh"))
        for name, case in PEERS.items()
        if case["kind"] in kinds
    ]


def assert_named(series, expected, rtol=1e-6):
    assert set(series.index) == set(expected)
    assert_allclose(series[list(expected)], list(expected.values()), rtol=rtol)


def assert_tests(fit, expected):
    for name, test in expected.items():
        assert fit.tests[name].df == test["df"]
        assert fit.tests[name].statistic == pytest.approx(test["statistic"], rel=1e-6)
        assert fit.tests[name].pvalue == pytest.approx(test["pvalue"], rel=1e-4)


def assert_case(fit, case, errors):
    """Compare estimates to a thousandth of a standard error, and the errors named `errors`."""
    names, expected = case["names"], pd.Series(case[errors], case["names"])
    assert ((fit.params[names] - case["params"]).abs() <= 1e-3 * expected + 1e-7).all()
    assert_allclose(fit.std_errors[names], expected, rtol=1e-4, atol=1e-9)
