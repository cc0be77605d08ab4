"""Average marginal effects, and information criteria."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import optmodels as om
from absorbed_cases import panel
from references import FOLDER, assert_named, external

CASES = json.loads((FOLDER / "marginal_effects.json").read_text())
MROZ = om.data.load("mroz").assign(region=lambda data: np.array(list("nsw"))[data.index % 3])


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(c, id=c["id"], marks=[pytest.mark.external] * (c["data"] != "mroz.csv"))
        for c in CASES
    ],
)
def test_reference_values(case):
    data = MROZ if case["data"] == "mroz.csv" else external(f"panels/{case['data']}")
    table = eval(case["call"], {"om": om, "df": data})
    assert list(table.index) == list(case["expected"]["params"])
    assert_named(table["estimate"], case["expected"]["params"])
    assert_named(table["std_error"], case["expected"]["std_errors"])


def assert_delta(table, effects, params, cov):
    """Compare with a function of the parameters, and with its numerical derivatives."""
    steps = np.diag(1e-4 * np.sqrt(np.diag(cov)))
    slopes = [np.subtract(effects(params + h), effects(params - h)) / (2 * h.sum()) for h in steps]
    assert_allclose(table["estimate"], effects(params), rtol=1e-7)
    assert_allclose(table["std_error"] ** 2, np.diag(np.transpose(slopes) @ cov @ slopes), 1e-6)


def test_categories_steps_and_transforms_with_weights():
    formula = "inlf ~ region * center(educ) + np.log(faminc) + I(kidslt6 > 0)"
    data = MROZ.assign(faminc=MROZ.faminc**3).sample(frac=1, random_state=0)
    data.loc[5, "educ"] = np.nan
    fit = om.Logit(formula, data, sample_weights="age", cluster="exper").fit()
    table, data = fit.marginal_effects(), data.dropna(subset="educ")
    educ = data.educ - data.educ.mean()

    def effects(b):
        def chance(region=data.region, kids=data.kidslt6 > 0):
            s, w = region == "s", region == "w"
            slope = b["center(educ)"] + s * b["region[T.s]:center(educ)"]
            slope += w * b["region[T.w]:center(educ)"]
            t = b["Intercept"] + s * b["region[T.s]"] + w * b["region[T.w]"] + slope * educ
            t += b["np.log(faminc)"] * np.log(data.faminc) + kids * b["I(kidslt6 > 0)"]
            return stats.logistic.cdf(t), slope

        p, slope = chance()
        rows = [chance(region)[0] - chance("n")[0] for region in "sw"]
        rows += [p * (1 - p) * slope, p * (1 - p) * b["np.log(faminc)"] / data.faminc]
        rows.append(chance(kids=1)[0] - chance(kids=0)[0])
        return np.average(rows, axis=1, weights=data.age)

    labels = ["region[T.s]", "region[T.w]", "educ", "faminc", "I(kidslt6 > 0)"]
    assert_delta(table.loc[labels], effects, fit.params, fit.cov.to_numpy())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).marginal_effects(), table)


def test_the_coding_of_terms_does_not_matter():
    plain = om.Probit("inlf ~ region + city + age + I(age**2) + I(age**3)", MROZ).fit()
    data = MROZ.astype({"region": "category", "city": bool, "age": "Int64"})
    coded = om.Probit("inlf ~ bs(age, df=3) + C(city) + C(region, contr.sum)", data)
    assert_allclose(
        coded.fit().marginal_effects().iloc[[2, 3, 1, 0]], plain.marginal_effects(), 1e-6
    )


def test_later_changes_to_the_data_do_not_matter():
    data = MROZ.astype({"region": "category"})
    fit = om.Probit("inlf ~ region * educ", data).fit()
    before = fit.marginal_effects()
    data.loc[:400, ["region", "educ"]] = "n", 3
    pd.testing.assert_frame_equal(fit.marginal_effects(), before)


@pytest.mark.parametrize(
    "terms", ["exper + I(exper > 3)", "np.sqrt(exper)", "I(exper.rank())", "I(exper // 10)"]
)
def test_a_variable_without_a_derivative(terms):
    fit = om.Probit(f"inlf ~ educ + {terms}", MROZ).fit()
    with pytest.warns(om.OptModelsWarning, match="no marginal effect of 'exper'"):
        table = fit.marginal_effects()
    assert table.loc["exper"].isna().all()
    assert table.loc["educ"].notna().all()


def test_an_offset_is_a_term_of_its_variable():
    data = MROZ.assign(l=np.log(MROZ.age))
    plain, offset = (om.Poisson("exper ~ l + city", data, offset=o).fit() for o in (None, "l"))
    assert_allclose(offset.marginal_effects(), plain.marginal_effects(), rtol=1e-6)


def test_the_selection_of_two_steps_is_a_probit():
    selection = "inlf ~ educ * city + age + kidslt6"
    table = om.Heckman("lwage ~ educ", MROZ, selection).fit("twostep").marginal_effects()
    probit = om.Probit(selection, MROZ).fit().marginal_effects()
    pd.testing.assert_frame_equal(table, probit.rename(index="selection.{}".format), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_absorbed_effects_have_the_averages_of_dummies_and_the_errors_of_a_mean():
    data, design = panel(14, 16).eval("high = 1 * (z1 > 0)"), {"sample_weights": "w"}
    formula = "count ~ x + I(x**2) + x:high"
    absorbed = om.Poisson(f"{formula} | firm + year", data, **design).fit()
    dummies = om.Poisson(f"{formula} + C(firm) + C(year)", data, **design).fit()
    table = absorbed.marginal_effects()
    assert_allclose(
        table["estimate"], dummies.marginal_effects()["estimate"][["x", "high"]], rtol=1e-7
    )
    assert (absorbed.aic, absorbed.bic) == pytest.approx((dummies.aic, dummies.bic))

    # The effects match the outcome's total, so a plain term has b times the outcome's mean.
    fit = om.Poisson("count ~ x | firm + year", data, cluster="firm", **design).fit()
    b, mean = fit.params["x"], np.average(data["count"], weights=data.w)
    of_mean = (data.w * (data["count"] - mean) / data.w.sum()).groupby(data.firm).sum()
    error = np.linalg.norm(mean * fit.influence["x"] + b * of_mean)
    assert_allclose(fit.marginal_effects().iloc[0, :2], [b * mean, error], rtol=1e-6)


@pytest.mark.parametrize("method", ["twostep", "sequential"])
def test_the_probits_of_cdm(method):
    data = pd.read_csv(FOLDER / "cdm_survey.csv")[:1200]
    research, product = "l + s + d + funded", "product ~ l + I(l**2)"
    model = om.CDM(
        data, f"rd ~ {research} + age", f"k ~ {research}", product, "q ~ l + c", "binary"
    )
    fit = model.fit(method)
    table = fit.marginal_effects()
    tobit = om.Heckman(f"k ~ {research}", data, f"rd ~ {research} + age").fit()
    assert_allclose(table[:5], tobit.marginal_effects(), rtol=1e-5)
    assert list(table.index[5:]) == ["innovation.research", "innovation.l"]

    def effects(b):
        k = b["outcome.Intercept"] + sum(b[f"outcome.{x}"] * data[x] for x in research.split(" + "))
        linear, square = b["innovation.l"], b["innovation.I(l ** 2)"]
        t = b["innovation.Intercept"] + b["innovation.research"] * k
        density = stats.norm.pdf(t + linear * data.l + square * data.l**2)
        slopes = b["innovation.research"], linear + 2 * square * data.l
        return [np.mean(density * slope) for slope in slopes]

    params = pd.concat([fit.params, tobit.params])
    errors = np.hstack([fit.influence, tobit.influence])
    if method == "sequential":
        assert_delta(table[5:], effects, params, errors.T @ errors)
    assert_allclose(table["estimate"][5:], effects(params), rtol=1e-6)
    with pytest.raises(om.SpecificationError, match="whole model's fit"):
        fit.reduced_form["research"].marginal_effects()


def test_information_criteria_are_those_of_statsmodels():
    formula = "inlf ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"
    fit = om.Probit(formula, MROZ).fit()
    assert (fit.aic, fit.bic) == pytest.approx((818.604, 855.597), abs=1e-3)
    assert om.LinearIV("lwage ~ educ", MROZ).fit("2sls").aic is None
    assert om.Heckman("lwage ~ educ", MROZ, formula).fit("twostep").bic is None


def test_criteria_count_what_is_free():
    model = om.Probit("inlf ~ educ + age", MROZ, sample_weights="faminc")
    short = om.Probit("inlf ~ age", MROZ.eval("w = faminc / 77"), sample_weights="w").fit()
    held = model.fit(constraints=["educ = 0", "2 * educ = 0"])
    assert (held.aic, held.bic) == pytest.approx((short.aic, short.bic))
    assert model.fit(constraints="educ <= 0").aic == pytest.approx(short.aic + 2)

    def density(row, theta):
        return om.norm_logcdf((2 * row["inlf"] - 1) * (theta["a"] + theta["b"] * row["educ"]))

    def share(row, theta):
        return [om.norm_cdf(theta["a"] + theta["b"] * row["educ"]) - 0.57]

    tied = om.Likelihood(density, MROZ, {"a": 0, "b": 0}, share).fit()
    assert tied.aic == pytest.approx(2 - 2 * tied.loglik)


@pytest.mark.parametrize("model", [om.Logit, om.Poisson])
@pytest.mark.parametrize(
    ("term", "groups"),
    [
        ("C(np.minimum(kidslt6, 2))", np.minimum(MROZ.kidslt6, 2)),
        ("C(np.where(age > 45, 'old', 'young'))", np.where(MROZ.age > 45, "old", "young")),
        ("C(age // 13)", MROZ.age // 13),
        ("C(3 - kidslt6.clip(0, 2))", 3 - MROZ.kidslt6.clip(0, 2)),
    ],
)
def test_categories_made_in_the_formula_have_the_effects_of_a_column_of_them(model, term, groups):
    table = model(f"inlf ~ educ * {term}", MROZ).fit().marginal_effects()
    expected = model("inlf ~ educ * C(g)", MROZ.assign(g=groups)).fit().marginal_effects()
    assert_allclose(table, expected, rtol=1e-6)
    assert list(table.index) == [name.replace("C(g)", term) for name in expected.index]


def test_categories_that_are_numbered_backwards_keep_their_labels():
    data = MROZ.assign(k=MROZ.kidslt6.clip(0, 2)).eval("g = 2 - k")
    table, expected = (
        om.Logit(f"inlf ~ C({term})", data).fit().marginal_effects() for term in ("2 - k", "g")
    )
    assert_allclose(table, expected, rtol=1e-6)


@pytest.mark.parametrize("terms", ["age + C(np.minimum(age, 33))", "C(np.minimum(age + city, 33))"])
def test_categories_that_leave_a_variable_no_effect_leave_the_others_theirs(terms):
    fit = om.Logit(f"inlf ~ educ + {terms}", MROZ).fit()
    with pytest.warns(om.OptModelsWarning, match="no marginal effect of 'age'"):
        table = fit.marginal_effects()
    slope = (fit.predict() * (1 - fit.predict())).mean() * fit.params["educ"]
    assert table.loc["educ", "estimate"] == pytest.approx(slope)


@pytest.mark.parametrize(
    ("terms", "absorbed"),
    [
        ("x:after | firm + after", "after"),
        ("x:after | firm + year", "after"),
        ("x:C(sector) | firm", "sector"),
        ("I(age**2) | firm + year", "age"),
        ("x:np.log(exposure) | firm + year", "exposure"),
    ],
)
@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_a_variable_that_the_effects_absorb_has_no_marginal_effect(terms, absorbed):
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(180), 6)
    data = pd.DataFrame({"firm": firm, "year": year, "x": rng.normal(size=180)})
    data = data.assign(
        after=1 * (year > 2),
        sector=np.array(list("abc"))[firm % 3],
        age=year + firm % 7,
        exposure=(1 + firm % 5) * (1 + year),
        y=rng.poisson(np.exp(1 + 0.3 * data.x + 0.2 * year)),
    )
    fit = om.Poisson(f"y ~ x + {terms}", data, cluster="firm").fit()
    with pytest.warns(om.OptModelsWarning, match=f"of '{absorbed}': the effects absorb it"):
        table = fit.marginal_effects()
    assert table.loc[absorbed].isna().all()
    up, down = (fit.predict(data.assign(x=data.x + h)).mean() for h in (1e-5, -1e-5))
    assert table.loc["x", "estimate"] == pytest.approx((up - down) / 2e-5, rel=1e-6)


def test_chosen_values_and_groups_agree_with_differences_of_predictions():
    data = MROZ.assign(side=MROZ.region.mask(MROZ.age > 55)).set_axis(MROZ.index // 2)
    data["educ"] = data.educ.mask(data.age == 40)
    formula = "inlf ~ educ * city + I(exper**2) + C(kidslt6 > 0)"
    fit = om.Logit(formula, data, sample_weights="age").fit()
    table = fit.marginal_effects(at={"exper": [10.5, 0], "city": 0}, by="side")
    assert table.index.names == ["exper", "city", "side", "variable"]
    rows = data.dropna(subset=["educ", "side"])

    def effects(b):
        def chance(exper, city=0, educ=rows.educ, kids=rows.kidslt6 > 0):
            x = {"Intercept": 1, "educ": educ, "city": city, "educ:city": educ * city}
            x |= {"I(exper ** 2)": exper**2, "C(kidslt6 > 0)[T.True]": kids}
            return stats.logistic.cdf(sum(b[name] * x[name] for name in b.index))

        found = []
        for exper in (10.5, 0):
            p = chance(exper)
            each = [p * (1 - p) * b["educ"], chance(exper, city=1) - p]
            each += [p * (1 - p) * 2 * exper * b["I(exper ** 2)"]]
            each += [chance(exper, kids=1) - chance(exper, kids=0)]
            for side in "nsw":
                found += [np.average(e, weights=rows.age * (rows.side == side)) for e in each]
        return np.array(found)

    zero = effects(fit.params) == 0  # the slope of the square at zero
    assert_allclose(table.estimate[zero], 0, atol=1e-10)
    assert_delta(table[~zero], lambda b: effects(b)[~zero], fit.params, fit.cov.to_numpy())


def test_a_linear_model_has_effects_of_its_regressors_alone():
    data = MROZ.dropna(subset="lwage").assign(rule=lambda data: [lambda: 0] * len(data))
    fit = om.LinearIV("lwage ~ exper + I(exper**2) + [educ ~ motheduc] | city", data).fit("2sls")
    means = data.groupby("region").exper.mean()
    data.loc[:, "region"] = "n"  # too late to reach the fit
    table = pickle.loads(pickle.dumps(fit)).marginal_effects(by="region")
    assert list(table.loc["n"].index) == ["exper", "educ"]
    slopes = fit.delta([f"exper + {2 * mean} * `I(exper ** 2)`" for mean in means])
    assert_allclose(table.xs("exper", level="variable"), slopes, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"at": {"age": 40}}, "'age', which is no regressor"),
        ({"at": {"region": "e"}}, "'e', a category"),
        ({"at": {"kidsge6": 0.5}}, "0.5, a category"),
        ({"at": {"educ": 0}}, "not finite"),
        ({"at": {"educ": "high"}}, "finite numbers"),
        ({"at": {"educ": []}}, "one or more"),
        ({"at": 12}, "must map"),
        ({"by": "regio"}, "regio"),
    ],
)
def test_values_and_groups_without_a_meaning_are_refused(arguments, cause):
    fit = om.LinearIV("hours ~ np.log(educ) + region + C(kidsge6)", MROZ).fit("2sls")
    with pytest.raises(om.SpecificationError, match=cause):
        fit.marginal_effects(**arguments)


def test_absorbed_poisson_takes_no_values_or_groups():
    fit = om.Poisson("exper ~ educ | city", MROZ).fit()
    for arguments in ({"at": {"educ": 12}}, {"by": "city"}):
        with pytest.raises(om.SpecificationError, match="absorbed"):
            fit.marginal_effects(**arguments)
