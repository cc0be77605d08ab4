"""Terms that two fits code differently are not one parameter."""

import numpy as np
import pandas as pd
import pytest

import optmodels as om


def fits(formula, first="abc", second="abc", model=om.LinearIV):
    rng, found = np.random.default_rng(0), {}
    for at, levels in enumerate([first, second]):
        rows = pd.DataFrame({"g": rng.choice(list(levels), 200)}, range(200 * at, 200 * at + 200))
        rows["x"], rows["z"] = rng.normal(at, 1 + at, 200), rng.normal(size=200)
        rows["y"] = rows["g"].map({"a": 0, "b": 1, "c": 3}) + rows["x"] + rng.normal(size=200)
        rows["n"] = rng.poisson(2, 200)
        found[at] = model(formula, rows).fit("2sls" if model is om.LinearIV else None)
    return found


@pytest.mark.parametrize(
    ("formula", "levels", "common", "cause"),
    [
        ("y ~ g", ("abc", "bc"), None, "g"),
        ("y ~ C(g)", ("ac", "bc"), ["C(g)[T.c]"], "g"),
        ("y ~ g + x", ("abc", "bc"), ["Intercept"], "g"),
        ("y ~ g * x", ("abc", "bc"), ["x"], "g"),
        ("y ~ C(g, contr.sum)", ("abc", "ab"), None, "contr.sum"),
        ("y ~ scale(x)", (), ["scale(x)"], "scale"),
        ("y ~ center(x)", (), None, "center"),
        ("y ~ 0 + g + I(x - x.mean())", (), ["g[a]"], "mean"),
        ("y ~ center(x) * z", (), ["z"], "center"),
        ("y ~ x + I(center(x)**2)", (), ["x"], "center"),
        ("y ~ bs(x, df=4)", (), None, "bs"),
    ],
)
def test_another_coding_is_refused(formula, levels, common, cause):
    with pytest.raises(om.SpecificationError, match=f"cannot be common.* code .*{cause}.* differ"):
        om.pool(fits(formula, *levels), common)


@pytest.mark.parametrize(
    ("formula", "model"),
    [
        ("n ~ g", om.Poisson),
        ("y ~ g", lambda formula, rows: om.IPW(formula, rows, "I(n > 0) ~ z")),
        ("y ~ z", lambda formula, rows: om.IPW(formula, rows, "I(n > 0) ~ g")),
    ],
)
def test_other_models_are_checked_too(formula, model):
    with pytest.raises(om.SpecificationError, match="cannot be common"):
        om.pool(fits(formula, "abc", "bc", model))


@pytest.mark.parametrize(
    ("formula", "levels", "common"),
    [
        ("y ~ g + x", ("abc", "ac"), None),
        ("y ~ g + x", ("abc", "bc"), ["x"]),
        ("y ~ 0 + g + x", ("abc", "bc"), None),
        ("y ~ C(g, contr.treatment('b')) + x", ("abc", "bc"), None),
        ("y ~ g + center(x)", (), ["center(x)", "g[T.b]"]),
        ("y ~ g + scale(x) + z", (), ["z"]),
    ],
)
def test_what_keeps_its_meaning_is_pooled(formula, levels, common):
    assert om.pool(fits(formula, *levels), common).fit().tests["distance"].pvalue > 0.01


def test_a_standardised_outcome_gets_a_warning():
    with pytest.warns(om.OptModelsWarning, match=r"outcome 'scale\(y\)'"):
        om.pool(fits("scale(y) ~ x"))


@pytest.mark.parametrize("common", [None, ["x:z"], ["z:x"]])
def test_a_product_is_common_whatever_the_order_of_its_factors(common):
    alike = fits("y ~ x*z")
    mirrored = alike | {1: fits("y ~ z*x")[1]}
    fit, expected = om.pool(mirrored, common).fit(), om.pool(alike, common and ["x:z"]).fit()
    assert fit.tests["distance"].df == expected.tests["distance"].df
    assert fit.params[(common or ["x:z"])[0]] == pytest.approx(expected.params["x:z"])


def test_a_mirrored_product_is_refused_if_it_is_coded_differently():
    mirrored = {0: fits("y ~ scale(x)*z")[0], 1: fits("y ~ z*scale(x)")[1]}
    with pytest.raises(om.SpecificationError, match="cannot be common"):
        om.pool(mirrored, ["z:scale(x)"])
