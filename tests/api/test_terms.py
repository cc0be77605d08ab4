"""Terms keep their arithmetic, and mean on other rows what they meant in the sample."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import optmodels as om

WOMEN = om.data.load("mroz")


def ols(formula, data=WOMEN, **design):
    return om.LinearIV(formula, data, **design).fit("2sls")


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(educ - educ.mean())", lambda educ: educ),
        ("I((educ - np.mean(educ)) / educ.std())", lambda educ: educ),
        ("I(educ / educ[educ > 9].max())", lambda educ: educ),
        ("I(educ > educ.median())", lambda educ: 1 * (educ > 12)),
        ("C(educ > educ.quantile(0.5))", lambda educ: 1 * (educ > 12)),
        ("I(center(educ) * center(educ))", lambda educ: (educ - WOMEN.educ.mean()) ** 2),
        ("center(I(educ - educ.min()))", lambda educ: educ),
    ],
)
def test_a_summary_of_a_column_is_kept_for_other_rows(term, column):
    later = WOMEN.assign(educ=WOMEN.educ + 1)[::7]
    plain = om.Probit("inlf ~ age + x", WOMEN.assign(x=column(WOMEN.educ))).fit()
    predicted = om.Probit(f"inlf ~ age + {term}", WOMEN).fit().predict(later)
    assert_allclose(predicted, plain.predict(later.assign(x=column(later.educ))), rtol=1e-6)


@pytest.mark.parametrize("term", ["educ.rank()", "educ.groupby(age).transform('mean')"])
def test_a_term_that_cannot_be_kept_warns(term):
    fit = om.Probit(f"inlf ~ I({term})", WOMEN).fit()
    with pytest.warns(om.OptModelsWarning, match="depends on the other rows"):
        fit.predict(WOMEN[:50])


def test_columns_with_like_names_keep_their_own_constants():
    named = WOMEN.rename(columns={"faminc": "R&D ($)", "age": "R&D (%)"})
    fit = ols("lwage ~ scale(`R&D ($)`) + scale(`R&D (%)`)", named)
    assert_allclose(fit.params, ols("lwage ~ scale(faminc) + scale(age)").params)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("lwage ~ exper + exper^2", "lwage ~ exper + expersq"),
        ("lwage ~ exper + exper**2", "lwage ~ exper + expersq"),
        ("lwage ~ city:(log(age)^2)", "lwage ~ city:I(log(age)**2)"),
        ("lwage ~ (educ + exper)**2", "lwage ~ educ*exper"),
        ("educ - motheduc ~ age", "I(educ - motheduc) ~ age"),
        ("(educ - motheduc) ~ age", "I(educ - motheduc) ~ age"),
        ("(educ - 1) / (age + 1) ~ city", "I((educ - 1) / (age + 1)) ~ city"),
    ],
)
def test_arithmetic_outside_i(written, meant):
    assert_allclose(ols(written).params, ols(meant).params)


def test_an_outcome_in_i_keeps_its_name():
    assert "I(educ - 1)" in om.LinearIV("I(educ - 1) ~ age", WOMEN).formulate().model.columns


def test_a_difference_among_the_terms_warns():
    with pytest.warns(om.OptModelsWarning, match="'- motheduc' does nothing"):
        ols("lwage ~ educ - motheduc")


@pytest.mark.parametrize("term", ["I(educ**2)", "log(educ)", "I(educ * city)"])
def test_a_function_of_an_endogenous_regressor_is_flagged(term):
    with pytest.warns(om.OptModelsWarning, match="taken as exogenous"):
        om.LinearIV(f"lwage ~ {term} + [educ ~ motheduc]", WOMEN)


def test_a_dot_is_the_columns_that_have_no_other_role():
    data = WOMEN[["lwage", "educ", "exper", "city", "motheduc", "age"]]
    fit = ols("lwage ~ . - city + [educ ~ motheduc]", data, cluster="age")
    assert list(fit.params.index) == ["Intercept", "exper", "educ"]
    assert list(om.Logit("inlf ~ .", WOMEN[["inlf", "age"]]).fit().params.index) == [
        "Intercept",
        "age",
    ]


def test_a_lag_is_the_row_above_even_if_that_row_is_dropped():
    data = pd.DataFrame(np.random.default_rng(0).lognormal(size=(60, 2)), columns=["y", "x"])
    data.loc[20, "y"] = np.nan
    by_hand = data.assign(a=data.x.shift(), b=np.log(data.y.shift(2)))
    fit, expected = ols("y ~ lag(x) + log(lag(y, 2))", data), ols("y ~ a + b", by_hand)
    assert fit.nobs == expected.nobs == 56
    assert_allclose(fit.params, expected.params)
    ols("y ~ lag(x)", data.assign(year=np.repeat(range(2000, 2005), 12), month=[*range(12)] * 5))
    with pytest.warns(om.OptModelsWarning, match="look like a panel by 'firm' and 't'"):
        ols("y ~ lag(x)", data.assign(firm=np.repeat(range(12), 5), t=[*range(5)] * 12))


def test_terms_about_missing_values_keep_their_rows():
    filled = WOMEN.assign(a=WOMEN.lwage.fillna(0), b=1 - WOMEN.inlf)
    fit = ols("educ ~ lwage.fillna(0) + lwage.isna()")
    assert_allclose(fit.params, ols("educ ~ a + b", filled).params)
    fits = [
        om.Heckman("lwage ~ educ", WOMEN, f"{chosen} ~ educ + kidslt6").fit("twostep")
        for chosen in ("lwage.notna()", "inlf")
    ]
    assert_allclose(fits[0].params, fits[1].params)


def test_decimals_are_numbers():
    decimals = WOMEN.assign(age=[Decimal(age) / 10 for age in WOMEN.age])
    assert_allclose(ols("lwage ~ age", decimals).params, ols("lwage ~ I(age / 10)").params)


@pytest.mark.parametrize("terms", ["ratio + sales + staff", "sales + staff + ratio"])
def test_collinearity_in_single_precision(terms):
    y, sales, staff = np.random.default_rng(0).normal([[0], [10], [9.5]], size=(3, 300))
    data = pd.DataFrame({"y": y, "sales": sales, "staff": staff, "ratio": sales - staff})
    with pytest.raises(om.IdentificationError, match="collinear"):
        ols(f"y ~ {terms}", data.astype("float32"))


@pytest.mark.parametrize(
    "terms",
    [
        " + ".join(f"v{k}" for k in range(10_000)),
        "*".join(f"v{k}" for k in range(20)),
        f"({' + '.join(f'v{k}' for k in range(40))})**6",
        "bs(age, df=50000)",
        "poly(age, 10**5)",
    ],
    ids=["sum", "product", "power", "spline", "polynomial"],
)
def test_an_oversized_formula_is_refused_before_it_is_made(terms):
    with pytest.raises(om.SpecificationError, match="the limit is 5,000"):
        om.LinearIV(f"lwage ~ {terms}", WOMEN)


@settings(max_examples=5)
@given(st.sets(st.integers(30, 60), min_size=1, max_size=15))
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_rows_of_weight_zero_change_nothing(ages):
    def statistics(data):
        design = {"cluster": "age", "sample_weights": "w"}
        model = om.LinearIV("lwage ~ [educ ~ motheduc + huseduc]", data, **design)
        iv, probit = (
            model.fit("2sls", small_sample=True),
            om.Probit("inlf ~ educ", data, **design).fit(),
        )
        return [iv.nobs, *iv.first_stage.iloc[0], *iv.std_errors, probit.loglik, *probit.std_errors]

    data = WOMEN.assign(w=WOMEN.faminc * ~WOMEN.age.isin(ages))
    assert_allclose(statistics(data), statistics(data[data.w > 0]))


def test_they_are_counted_and_make_no_cluster():
    assert "left out for a weight of zero" in ols("educ ~ age", sample_weights="city").summary()
    with pytest.raises(om.DataError, match="only one cluster"):
        ols("educ ~ age", cluster="city", sample_weights="city")


@pytest.mark.parametrize(
    "test",
    [
        "np.isfinite(lwage)",
        "I(~np.isnan(lwage))",
        "I(lwage == lwage)",
        "I(`lwage` == `lwage`)",
        "I(lwage.notna() & (lwage > -9))",
        "I(~lwage.isna() & (age > 0))",
        "I(1 * np.isfinite(np.exp(lwage)))",
        "np.where(lwage.isna(), 0, lwage > -9)",
    ],
)
@pytest.mark.parametrize("model", [om.Heckman, om.IPW])
def test_any_test_of_being_observed_is_a_selection(model, test):
    fit, expected = (
        model("lwage ~ exper", WOMEN, selection=f"{seen} ~ exper + age + kidslt6").fit()
        for seen in (test, "inlf")
    )
    assert_allclose(fit.params, expected.params, rtol=1e-7)


@pytest.mark.parametrize("term", ["np.nan_to_num(lwage)", "np.where(lwage.isna(), 0, lwage)"])
def test_a_term_that_fills_its_gaps_keeps_their_rows(term):
    slope = np.polyfit(WOMEN.lwage.fillna(0), WOMEN.educ, 1)[0]
    assert ols(f"educ ~ {term}").params.iloc[1] == pytest.approx(slope)


@pytest.mark.parametrize("formula", ["y ~ I({})", "I({}) ~ y", "y ~ [x0 ~ np.tanh({})]"])
def test_a_sum_too_long_for_python_is_refused_with_a_remedy_that_works(formula):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 601))).add_prefix("x")
    names = list(data.columns[1:])
    data["y"] = data[names].sum(axis=1)
    with pytest.raises(om.SpecificationError, match=r"^A term is too long.{,300}$"):
        ols(formula.format(" + ".join(names)), data)
    parts = " + ".join(f"({' + '.join(names[at : at + 100])})" for at in range(0, 600, 100))
    if "[" not in formula:
        assert ols(formula.format(parts), data).params.iloc[1] == pytest.approx(1)


@pytest.mark.parametrize(
    "cells",
    [
        ["(3)", "(1.5)", "2", "(7)"],
        ["1,500", "2,000", "12,250", "3,000"],
        ["15%", "5%", "2.5 %", "none"],
        ["$40", "$1,200", "-$3", "$8"],
        ["1,5", "2,25", "0,75", "3,1"],
        ["12k", "1.5M", "3 bn", "7-"],
    ],
)
@pytest.mark.parametrize(
    "build",
    [
        lambda data: om.LinearIV("hours ~ v + [educ ~ motheduc]", data),
        lambda data: om.LinearIV("hours ~ [educ ~ v]", data),
        lambda data: om.Probit("inlf ~ age:v", data),
    ],
)
def test_numbers_written_as_text_do_not_become_dummies_in_silence(cells, build):
    with pytest.warns(om.OptModelsWarning, match="'v' holds text that looks like") as caught:
        build(WOMEN.assign(v=np.resize(cells, len(WOMEN))))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("term", "cells"),
    [
        ("v", ["18-24", "25-34", "35+"]),
        ("v", ["10A", "10B", "Q1"]),
        ("v", ["(none)", "m", "k"]),
        ("C(v)", ["5%", "10%", "15%"]),
    ],
)
def test_labels_with_digits_are_categories(term, cells):
    assert len(ols(f"hours ~ {term}", WOMEN.assign(v=np.resize(cells, len(WOMEN)))).params) == 3
