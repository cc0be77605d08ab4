"""Formulas and row functions mean what they say, or are refused."""

from decimal import Decimal
from fractions import Fraction

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import optmodels as om
from optmodels.base import limits
from optmodels.sample.syntax import read_terms


def test_integers_do_not_overflow(mroz):
    formula = "lwage ~ I(faminc**4) + C(city) + a:b"
    mroz = mroz.assign(a=mroz.age * 10**9, b=mroz.educ * 10**9)
    whole, real = (
        om.LinearIV(formula, mroz.astype({"faminc": kind, "a": kind})).fit("2sls")
        for kind in ("int64", float)
    )
    assert_allclose(whole.params, real.params)
    assert "C(city)[T.1]" in whole.params
    with pytest.raises(om.DataError, match="overflows the integers of 'big'"):
        om.LinearIV("lwage ~ educ:I(big**4) + C(big)", mroz.assign(big=10**6 * (1 + mroz.city)))


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("lwage ~ exper + [educ ~ motheduc]*age", "Interactions go inside"),
        ("lwage ~ exper:[educ ~ motheduc]", "Interactions go inside"),
        ("lwage ~ [educ ~ lwage + motheduc]", "both endogenous and exogenous"),
        ("lwage ~ educ + [educ ~ motheduc]", "both endogenous and exogenous"),
        ("lwage ~ [educ ~ motheduc] + [exper ~ age]", "one bracket"),
        ("lwage ~ exper + I(exper^2)", r"write \*\* for a power"),
        ("lwage + educ", "write it as"),
    ],
)
def test_refused(mroz, formula, cause):
    with pytest.raises(om.SpecificationError, match=cause):
        om.LinearIV(formula, mroz)


def test_a_constant_written_as_an_instrument_is_one(mroz):
    fit = om.LinearIV("lwage ~ 0 + exper + [educ ~ 1 + motheduc]", mroz).fit("2sls")
    assert sorted(fit.multipliers.index) == ["Intercept", "exper", "motheduc"]
    assert list(fit.params.index) == ["exper", "educ"]


def test_an_endogenous_factor_in_an_exogenous_term(mroz):
    with pytest.warns(om.OptModelsWarning, match="'educ:exper' is taken as exogenous"):
        om.LinearIV("lwage ~ educ:exper + [educ ~ motheduc]", mroz)


def test_too_many_dummies_are_refused_at_once(monkeypatch):
    data = pd.DataFrame({"y": np.arange(6000.0), "id": np.arange(6000)})
    with pytest.raises(om.SpecificationError, match="6,001 columns in the formula"):
        om.LinearIV("y ~ C(id)", data)
    monkeypatch.setattr(limits, "MAX_NUMBERS", 10_000)
    with pytest.raises(om.SpecificationError, match="6,000 rows times 2 moments"):
        om.Moments(lambda row, t: [row["y"] - t["m"], row["id"] - t["m"]], data, {"m": 0})


def test_conditions_on_a_parameter(mroz):
    with pytest.raises(om.SpecificationError, match="'g0' is a step function"):
        om.Moments(lambda row, t: [om.where(row["wage"] <= t["m"], 0.5, -0.5)], mroz, {"m": 0})

    def huber(row, theta):
        u = row["wage"] - theta["m"]
        return [om.where(abs(u) <= 2, u, 2 * u / abs(u))]

    with pytest.warns(om.OptModelsWarning, match="sound if they meet"):
        location = om.Moments(huber, mroz, {"m": 3.1}).fit("onestep").params["m"]
    assert (mroz.wage - location).clip(-2, 2).mean() == pytest.approx(0, abs=1e-9)


def test_a_condition_that_two_things_differ(mroz):
    model = om.Moments(
        lambda r, t: [om.where(r["city"] != 0, r["wage"], 0) - t["m"]], mroz, {"m": 0}
    )
    assert model.fit().params["m"] == pytest.approx((mroz.wage * mroz.city).mean())


@pytest.mark.parametrize(
    "value",
    [lambda row: row.get("educ", 0), lambda row: np.mean(row["educ"]), lambda row: "educ" in row],
)
def test_a_row_is_neither_a_dict_nor_a_column(mroz, value):
    with pytest.raises(om.SpecificationError):
        om.Moments(lambda row, t: [row["wage"] - value(row) - t["m"]], mroz, {"m": 0})


def test_a_row_without_a_category(mroz):
    with pytest.raises(om.DataError, match="has no category in rows 0, 2"):
        om.LinearIV("lwage ~ C(np.where(city > 0, kids, np.nan))", mroz)


@pytest.mark.parametrize("kind", [object, "str", "string", "arrow", "category"])
def test_text_of_any_type_becomes_dummies(mroz, kind):
    kind = pd.ArrowDtype(pytest.importorskip("pyarrow").string()) if kind == "arrow" else kind
    place = mroz.city.map({0: "country", 1: "town"}).astype(kind).mask(mroz.index == 0)
    fit = om.LinearIV("hours ~ place", mroz.assign(place=place)).fit("2sls")
    country, town = mroz[1:].groupby("city").hours.mean()
    assert fit.params.to_dict() == pytest.approx(
        {"Intercept": country, "place[T.town]": town - country}
    )


@pytest.mark.parametrize("kind", [bool, "boolean", int])
def test_logical_operators(mroz, kind):
    old, town = mroz.age > 45, mroz.city == 1
    data = mroz.assign(old=old.astype(kind), **{"in town": town.astype(kind)})
    fit = om.Poisson("exper ~ I(~old) + I(old & `in town`) + I(old | (educ > 12))", data).fit()
    by_hand = mroz.assign(a=~old, b=old & town, c=old | (mroz.educ > 12))
    expected = om.Poisson("exper ~ a + b + c", by_hand).fit()
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.predict(data), expected.predict())


def test_integers_do_not_overflow_in_predictions(mroz):
    income = mroz.faminc.astype(int) * 10
    fit = om.Poisson("exper ~ I(income**4)", mroz.assign(income=income)).fit()
    index = fit.params.iloc[0] + fit.params.iloc[1] * income.astype(float) ** 4
    assert_allclose(fit.predict(income.to_frame("income"), "linear"), index)


def test_a_sum_of_dummies_is_never_their_or(mroz):
    data = mroz.assign(a=mroz.age > 45, b=mroz.city == 1)
    fit = om.LinearIV("lwage ~ I(a + b)", data).fit("2sls")
    assert_allclose(fit.params, np.polyfit(1 * data.a + data.b, data.lwage, 1)[::-1])
    with pytest.raises(om.SpecificationError, match="Cannot evaluate"):
        om.LinearIV("lwage ~ I(a + b) + I(a & b)", data)
    for term in ("I((a & b) + (a | b))", "np.log1p(a & b)"):
        with pytest.raises(om.SpecificationError, match="Cannot evaluate"):
            om.LinearIV(f"lwage ~ {term}", data.astype({"a": int, "b": int}))


@given(st.lists(st.sampled_from(["a", "b_2", "I", "True", "0", "1", "x.y", " a"]), max_size=4))
def test_a_plain_sum_has_formulaics_terms(names):
    text = " + ".join(names) or "1"
    assert read_terms(text) == tuple(formulaic.Formula(text))


KEYS = {"firm": "firm", "time": "year", "output": "y"}
KEYED = {
    "effects": lambda d: om.LinearIV("y ~ l + C(year) | firm", d, cluster="firm").fit("2sls"),
    "two ways": lambda d: om.Poisson("np.exp(l) ~ k | year", d, cluster=["firm", "year"]).fit(),
    "dynamic": lambda d: om.DynamicPanel(
        "y ~ L(y, 1) + l", d, unit="firm", time="year", collapse=True
    ).fit(),
    "proxy": lambda d: om.LevinsohnPetrin(d, **KEYS, free=["l"], state=["k"], proxy="m").fit(),
    "function": lambda d: om.Moments(
        lambda row, theta: [row["y"] - theta["a"] * row["year"]], d, {"a": 0}, cluster="firm"
    ).fit(),
    "waves": lambda d: om.IPW.from_panel(
        "y ~ l",
        d.query("year < year.min() + 2"),
        unit="firm",
        wave="year",
        selection=None,
        after_gap="drop",
    ).fit("onestep"),
}


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
@pytest.mark.parametrize("case", KEYED)
def test_the_keys_of_a_panel_may_be_in_its_index(case):
    firms = om.data.simulate("proxy", 60)
    indexed = firms.set_index(["firm", "year"])
    fit, expected = KEYED[case](indexed), KEYED[case](firms)
    pd.testing.assert_frame_equal(fit.to_frame(), expected.to_frame())
    assert "firm" not in indexed.columns


def test_a_dot_leaves_out_the_index_and_a_column_comes_before_a_level():
    women = om.data.load("mroz")[["hours", "educ", "age"]]
    fit = om.LinearIV("hours ~ .", women.set_index("age")).fit("2sls")
    assert list(fit.params.index) == ["Intercept", "educ"]
    shadowed = om.LinearIV("hours ~ educ", women.rename_axis("educ")).fit("2sls")
    pd.testing.assert_series_equal(shadowed.params, fit.params)


@pytest.mark.parametrize("kind", ["arrow", "among floats", "fractions"])
def test_exact_numbers_are_numbers(kind):
    values = [Decimal("1.25"), Decimal("2.50"), None, Decimal("4.75"), Decimal("3.00")]
    if kind == "arrow":
        x = pd.arrays.ArrowExtensionArray(pytest.importorskip("pyarrow").array(values))
    elif kind == "fractions":
        x = [value and Fraction(value) for value in values]
    else:
        x = [*values[:3], 4.75, 3]
    fit = om.LinearIV("y ~ x", pd.DataFrame({"x": x, "y": [1, 3, 9, 4, 2]})).fit("2sls")
    slope = np.polyfit([1.25, 2.5, 4.75, 3], [1, 3, 4, 2], 1)[0]
    assert fit.params["x"] == pytest.approx(slope)
