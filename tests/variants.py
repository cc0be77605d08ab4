"""The expected values of the variants of CDM and IPW, from a separate NumPy implementation."""

import json

import pandas as pd
from numpy.testing import assert_allclose

from references import FOLDER

VARIANTS = json.loads((FOLDER / "cdm_ipw_variants.json").read_text())


def assert_variant(fit, case, section="fits"):
    expected = VARIANTS[section][case]
    params, errors = pd.Series(expected["params"]), pd.Series(expected["std_errors"])
    assert sorted(fit.params.index) == sorted(params.index)
    assert ((fit.params - params).abs() / errors).max() < 1e-3
    assert_allclose(fit.std_errors[errors.index], errors, rtol=1e-3)
    assert fit.nobs == expected.get("nobs", fit.nobs)
    if test := expected.get("distance"):
        assert fit.tests["distance"].df == test["df"]
        assert_allclose(fit.tests["distance"].statistic, test["statistic"], rtol=1e-3)
