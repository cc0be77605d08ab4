"""The reference cases of absorbed effects and two-way clusters, and simulated panels."""

import json
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import optmodels as om
from references import FOLDER, assert_named, assert_tests, external

CASES = {c["id"]: c for c in json.loads((FOLDER / "absorbed" / "cases.json").read_text())}
FIRMS = pd.read_csv(FOLDER / "absorbed" / "firms.csv")
FIRMS_IV = "y ~ x1 + x2 + [d1 ~ z1 + z2 + z3] | firm + year"


def cases(feature):
    return [
        pytest.param(case, id=name, marks=[pytest.mark.external] * (case["data"] != "firms.csv"))
        for name, case in CASES.items()
        if case["feature"] == feature
    ]


def check_case(case):
    data = FIRMS if case["data"] == "firms.csv" else external(f"panels/{case['data']}")
    with pytest.warns(om.OptModelsWarning) if case.get("must_warn") else nullcontext():
        fit = eval(case["call"], {"om": om, "df": data})
    expected = case["expected"]
    assert fit.nobs == expected["nobs"]
    assert_named(fit.params, expected["params"])
    assert_named(fit.std_errors, expected["std_errors"])
    assert_tests(fit, expected.get("tests", {}))
    if "loglik" in expected:
        assert fit.loglik == pytest.approx(expected["loglik"], rel=1e-9)


def panel(firms=24, years=12, seed=0):
    """Return a shuffled, unbalanced panel with no singleton and no group of zeros."""
    rng = np.random.default_rng(seed)
    firm, year = (grid.ravel() for grid in np.indices((firms, years)))
    effects = 0.4 * rng.normal(size=firms)[firm] + 0.3 * rng.normal(size=years)[year]
    x, z1, z2, error = rng.normal(size=(4, len(firm)))
    d = z1 + z2 + effects + error
    columns = {"firm": firm, "year": year, "industry": firm % 2, "x": x + effects, "d": d}
    columns |= {"z1": z1, "z2": z2, "y": x + d + effects + error, "w": rng.uniform(0.5, 2, len(x))}
    columns["count"] = rng.poisson(np.exp(1 + 0.3 * x + effects))
    return pd.DataFrame(columns).sample(frac=0.9 if years > 5 else 1, random_state=seed)


def assert_same(fit, other, rtol=1e-7):
    """Compare the coefficients of `fit` with those of the same names, and their errors."""
    names = fit.params.index
    np.testing.assert_allclose(fit.params, other.params[names], rtol=rtol)
    np.testing.assert_allclose(fit.std_errors, other.std_errors[names], rtol=rtol)
