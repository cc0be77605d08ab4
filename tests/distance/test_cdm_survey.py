"""Several innovations, censored ones, and the sequential estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import optmodels as om
from internals import drawn
from optmodels.cli.specs import Spec
from references import FOLDER, external
from variants import assert_variant

FIRMS = pd.read_csv(FOLDER / "cdm_survey.csv")
FEW = FIRMS.iloc[:1200]
RESEARCH = {"selection": "rd ~ l + s + d + funded + age", "research": "k ~ l + s + d + funded"}
BOTH = {"product": "product ~ l + customers", "process": "process ~ l + investment"}
SALES = "new_sales ~ l + customers"
SURVEY = {"cluster": "district", "sample_weights": "weight"}


def cdm(innovation=BOTH, q="q", kind="binary", data=FIRMS, **others):
    equations = {**RESEARCH, "innovation": innovation, "productivity": f"{q} ~ l + c"}
    return om.CDM(data, **equations | others, kind=kind)


@pytest.fixture(scope="module")
def sequential():
    return cdm(q="q_observed", **SURVEY).fit("sequential")


@pytest.mark.parametrize(
    ("name", "arguments"), [("two", ()), ("censored", (SALES, "q_sales", "censored"))]
)
def test_reference_values_of_both_weights(name, arguments):
    model = cdm(*arguments)
    assert_variant(model.fit(), f"cdm-{name}-identity")
    assert_variant(fit := model.fit("iterated"), f"cdm-{name}-iterated")
    assert_variant(fit.reduced_form, f"cdm-{name}-iterated", "reduced_forms")


def test_reference_values_of_other_designs(sequential):
    assert_variant(cdm(**SURVEY).fit("iterated"), "cdm-two-survey-iterated")
    assert_variant(cdm({"product": BOTH["product"]}).fit("iterated"), "cdm-one-named-iterated")
    assert_variant(cdm(BOTH["product"], "q_observed").fit("sequential"), "sequential-one")
    assert_variant(cdm(q="q_observed").fit("sequential"), "sequential-two")
    assert_variant(sequential, "sequential-two-survey")


def test_the_sequential_sandwich_is_that_of_each_units_influence(sequential):
    influence = pickle.loads(pickle.dumps(sequential)).influence
    assert_allclose(influence.T @ influence, sequential.cov, rtol=1e-5, atol=1e-10)
    assert_allclose(om.stack({"a": sequential}).cov, sequential.cov, rtol=1e-8, atol=1e-12)
    assert list(sequential.reduced_form) == ["research"]
    assert not sequential.tests


def test_sequential_tests(sequential):
    null = "productivity.product = productivity.process"
    assert_allclose(sequential.lr_test(null).statistic, sequential.wald(null).statistic, rtol=0.1)
    with pytest.raises(om.SpecificationError, match="'iterated'"):
        sequential.s_test(null)


def test_sequential_effects_are_mean_marginal_effects():
    def fit(weights):
        return cdm(data=FEW.assign(w=weights), q="q_observed", sample_weights="w").fit("sequential")

    plain, key = fit(1.0), ("productivity", "s", "total")
    b = pd.concat([plain.params, plain.reduced_form.params])

    def output(firms):
        firms = firms.assign(Intercept=1.0)
        firms["research"] = sum(
            b[f"research.{x}"] * firms[x] for x in ("Intercept", "l", "s", "d", "funded")
        )
        own = {name: b.filter(regex=f"^{name}").rename(lambda x: x.split(".")[1]) for name in BOTH}
        chances = {k: stats.norm.cdf(firms[v.index[:4]] @ v[:4]).mean() for k, v in own.items()}
        return sum(b[f"productivity.{name}"] * chance for name, chance in chances.items())

    slope = (output(FEW.assign(s=FEW["s"] + 1e-5)) - output(FEW.assign(s=FEW["s"] - 1e-5))) / 2e-5
    assert plain.effects().loc[key, "estimate"] == pytest.approx(slope, rel=1e-6)


def test_predicted_research_follows_a_value_that_is_set_for_marginal_effects():
    fit = cdm(data=FEW).fit("sequential")
    b, firms = pd.concat([fit.params, fit.reduced_form.params]), FEW.assign(Intercept=1.0, s=0.3)
    firms["research"] = sum(
        b[f"research.{x}"] * firms[x] for x in ("Intercept", "l", "s", "d", "funded")
    )
    own = b.filter(regex="^product\\.").rename(lambda x: x.split(".")[1])[:4]
    slopes = own["research"] * pd.Series(stats.norm.pdf(firms[own.index] @ own), firms.index)
    found = fit.marginal_effects(at={"s": 0.3}, by="funded").loc[0.3, "estimate"]
    assert_allclose(found[:, "product.research"], slopes.groupby(firms["funded"]).mean(), 1e-8)


def test_a_draw_repeats_the_tobit_and_every_probit():
    rows = np.sort(np.random.default_rng(0).integers(len(FEW), size=len(FEW)))
    fit = cdm(data=FEW).fit("sequential")
    again = cdm(data=FEW.iloc[rows]).fit("sequential")
    assert_allclose(drawn(fit, rows).fit("sequential").to_frame(), again.to_frame(), 1e-5, 1e-9)
    assert (fit.bootstrap(2).std_errors > 0).all()


def test_effects_add_up_over_innovations_of_different_kinds():
    model = cdm(BOTH | {"product": SALES}, kind={"product": "censored", "process": "binary"})
    fit = model.fit("onestep")
    assert "(tobit)" in fit.summary()

    def through(b):
        return sum(b[f"{name}.research"] * b[f"productivity.{name}"] for name in BOTH)

    effects = fit.effects().loc["productivity"]
    assert_allclose(effects.loc[("research", "total")], fit.delta(through).iloc[0])
    alone = fit.delta(lambda b: b["process.investment"] * b["productivity.process"])
    assert_allclose(effects.loc[("investment", "indirect")], alone.iloc[0])


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
def test_comparison_of_several_innovations():
    kinds = {"product": "censored", "process": "binary"}
    fits = cdm(BOTH | {"product": SALES}, kind=kinds, data=FEW).compare().fits
    naive = om.LinearIV("q ~ new_sales + process + l + c", FEW).fit("2sls")
    assert_allclose(fits["productivity on innovation", "all", "OLS"].params, naive.params)
    rows = FEW.query("rd == 1").assign(low=lambda f: f["new_sales"].where(f["new_sales"] > 0))
    tobit = om.Interval("k + l + customers", rows, "low", "new_sales").fit()
    assert_allclose(fits["product", "research > 0", "ML"].params, tobit.params, rtol=1e-6)


def test_a_spec_takes_a_table_of_innovations():
    keys = {"model": "CDM", **RESEARCH, "innovation": BOTH, "productivity": "q_observed ~ l + c"}
    keys |= {"kind": "binary", "method": "sequential", "data": str(FOLDER / "cdm_survey.csv")}
    assert_variant(Spec(keys).fit(), "sequential-two")


@pytest.mark.parametrize("method", ["onestep", "sequential"])
def test_innovations_that_share_their_strong_exclusions_are_weak(method):
    noise = np.random.default_rng(0).normal(size=len(FEW))
    model = cdm({"product": "product ~ l", "process": "process ~ l + z"}, data=FEW.assign(z=noise))
    with pytest.warns(om.OptModelsWarning, match="given the other innovations.*conf_set"):
        model.fit(method)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (
            ({"a": "product ~ l", "b": "process ~ l"},),
            om.IdentificationError,
            "'productivity.b'.*own",
        ),
        (({"research": SALES},), om.SpecificationError, "cannot be named 'research'"),
        (({"c": BOTH["product"]},), om.SpecificationError, "'c' has the name of a parameter"),
        (({},), om.SpecificationError, "empty"),
        ((BOTH, "q", {"product": "binary"}), om.SpecificationError, "must have the keys"),
        ((BOTH | {"process": "process ~ product"},), om.SpecificationError, "is endogenous"),
        (("I(new_sales - 1) ~ l", "q", "censored"), om.DataError, "cannot be negative.*log1p"),
        (("product ~ l", "q", "censored"), om.DataError, "kind='binary'"),
        (("I(0 * new_sales) ~ l", "q", "censored"), om.IdentificationError, "never varies"),
        ((BOTH, "I(0 * q + 1)"), om.IdentificationError, "productivity equation, never varies"),
        ((SALES, "q", "censored"), om.SpecificationError, "needs kind='binary'"),
    ],
)
def test_bad_surveys_are_refused_by_name(arguments, error, message):
    with pytest.raises(error, match=message):
        cdm(*arguments).fit("sequential")


def test_censoring_away_from_zero_gets_a_warning():
    with pytest.warns(om.OptModelsWarning, match="piles up at its least value, 1"):
        cdm("I(new_sales + 1) ~ l", kind="censored")


@pytest.mark.parametrize(
    ("version", "method"), [("latent", None), ("observed", "sequential"), ("censored", None)]
)
def test_the_survey_simulators_truth_is_recovered(version, method):
    data = om.data.simulate("cdm_survey", n=10_000, version=version)
    fit, truth = om.CDM(data, **data.attrs["model"]).fit(method), pd.Series(data.attrs["truth"])
    assert set(fit.params.index) == set(truth.index)
    assert ((fit.params - truth).abs() / fit.std_errors).max() < 3.5


def ecuador(innovations, kind):
    data = external("public/ecuador_innovation.csv").query("sales_2014 > 0 and employees_2014 > 0")
    x = "np.log(employees_2014) + sector"
    z = f"{x} + I(exports_2014 > 0) + group + foreign_pct + cooperates + start_year"
    return om.CDM(
        data,
        f"I(rd_2014 > 0) ~ {z}",
        f"np.log(rd_2014 / employees_2014) ~ {z}",
        {name: f"{formula} + {x}" for name, formula in innovations.items()},
        f"np.log(sales_2014 / employees_2014) ~ {x}",
        kind,
        sample_weights="weight",
    )


@pytest.mark.external
@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
@pytest.mark.parametrize(
    ("outcome", "kind"),
    [
        ("product_innovation", "binary"),
        ("innovative_sales_pct", "censored"),
        ("np.log1p(innovative_sales_pct)", "continuous"),
        ("np.round(innovative_sales_pct / 10)", "count"),
    ],
)
def test_ecuador_by_each_kind(outcome, kind):
    """There are no expected values: with every parameter held, S is a Wald test of the gaps."""
    fit = ecuador({"new": f"{outcome} ~ 1"}, kind).fit()
    b, terms = fit.params, fit.reduced_form["productivity"].params.index

    def gaps(pi):
        links = {"new": "research", "productivity": "new"}
        return [
            pi[f"{y}.{x}"] - b[f"{y}.{k}"] * pi[f"{k}.{x}"] - b.get(f"{y}.{x}", 0)
            for y, k in links.items()
            for x in terms
        ]

    wald = fit.reduced_form.wald(gaps).statistic
    everything = fit.s_test(lambda theta: [theta[name] - value for name, value in b.items()])
    assert everything.statistic == pytest.approx(wald, rel=1e-5)
    assert fit.s_test(f"new.research = {b['new.research']}").statistic < wald
    assert "conf_set('new.research')" in " ".join(fit.summary().split())


@pytest.mark.external
@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
def test_ecuador_with_product_and_process_innovation():
    formulas = {
        "product": "product_innovation ~ uses_patents",
        "process": "process_innovation ~ np.log1p(investment_2014)",
    }
    model = ecuador(formulas, "binary")
    assert model.fit().tests["distance"].df == 13
    fit = model.fit("sequential")
    assert_allclose(np.linalg.norm(fit.influence, axis=0), fit.std_errors, rtol=1e-5)


def test_sampling_weights_do_not_hide_collinearity_in_single_precision():
    large = FEW.eval("a = l + 10\nb = s + 9.5\nratio = a - b")[["a", "b", "ratio"]]
    stored = FEW.join(large.astype("float32"))
    options = {"research": "k ~ a + b + d + funded", "sample_weights": "weight"}
    with pytest.raises(om.IdentificationError, match="'ratio' is a combination of 'a', 'b'"):
        cdm(data=stored, productivity="q ~ a + b + ratio", **options)
    # Across equations it is only another coding, as it is in double precision.
    single, double = (
        cdm("product ~ ratio", data=data, productivity="q ~ ratio + c", **options).fit("onestep")
        for data in (stored, FEW.join(large))
    )
    assert_allclose(single.params, double.params, atol=1e-5)
    assert single.tests["distance"].df == double.tests["distance"].df


def test_a_yes_or_no_under_the_default_kind_gets_a_warning():
    with pytest.warns(om.OptModelsWarning, match="'product' is only ever 0 or 1.*kind='binary'"):
        om.CDM(FEW, **RESEARCH, innovation=BOTH["product"], productivity="q ~ l + c")


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_the_sequential_estimator_needs_no_more_clusters_than_parameters():
    data = FEW.assign(sector=np.arange(len(FEW)) % 12)
    by_row = cdm(data=data).fit("sequential")
    with pytest.warns(om.OptModelsWarning, match="12 clusters for 13 parameters"):
        fit = cdm(data=data, cluster="sector").fit("sequential")
    sums = by_row.influence.groupby(data["sector"]).sum()
    assert_allclose(fit.params, by_row.params, rtol=1e-6)
    assert_allclose(fit.cov, sums.T @ sums, rtol=1e-4, atol=1e-9)
    with pytest.raises(om.IdentificationError, match=r"no efficient weight\. Use wald"):
        fit.lr_test("productivity.process = 0")


def by_industry(data, **options):
    return cdm(
        "product ~ l + customers + C(industry)",
        data=data,
        selection="rd ~ l + s + age + C(industry)",
        productivity="q ~ l + c + C(industry)",
        **options,
    )


def test_each_step_predicts_from_the_variables_of_the_user():
    firms = FEW.assign(industry=np.where(FEW.index % 2, "food", "metal"))
    steps = by_industry(firms).fit().reduced_form
    for name, step in steps.items():
        assert_allclose(step.predict(firms[::2]), step.predict()[::2], err_msg=name)
    chance = steps["research"].predict(firms.drop(columns="customers"), kind="probability")
    assert_allclose(chance, steps["research"].predict(kind="probability"))
    with pytest.warns(om.OptModelsWarning, match="category that the sample lacked"):
        assert steps["innovation"].predict(firms[:2].assign(industry="wood")).isna().all()


@pytest.mark.parametrize(("method", "small"), [("sequential", "wood"), ("twostep", "coal")])
def test_a_draw_drops_separated_rows_as_the_model_does(method, small):
    """The small industry, the base if it is coal, has no research without the row not drawn."""
    rng = np.random.default_rng(np.random.SeedSequence(0).spawn(1)[0])
    taken = np.sort(rng.choice(len(FEW), len(FEW)))
    firms = FEW.assign(industry=np.where(FEW.index % 2, "food", "metal"))
    firms.loc[
        firms.index.difference(taken).intersection(firms.query("rd == 1").index)[0], "industry"
    ] = small
    firms.loc[firms.query("rd == 0").index[:20], "industry"] = small

    fit = by_industry(firms, drop_separated=True).fit(method)
    draw = fit.bootstrap(1).draws.iloc[0].dropna()
    expected = by_industry(firms.iloc[taken], drop_separated=True).fit(method).params
    if small == "coal":
        expected = expected[~expected.index.str.contains("industry|Intercept")]
    assert list(draw.index) == list(expected.index)
    assert_allclose(draw, expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
def test_a_clusters_own_dummy_has_no_draws_in_any_equation():
    fit = by_industry(FEW.assign(industry=FEW.index % 6), cluster="industry").fit("onestep")
    draw = fit.bootstrap(1).draws.iloc[0]
    assert list(draw.isna()) == list(draw.index.str.contains("industry|Intercept"))
