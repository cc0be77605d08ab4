import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from internals import drawn, recentred
from optmodels.cli.main import main
from references import PAPERS, case_data, external

pytestmark = pytest.mark.filterwarnings("ignore:.*several optima:optmodels.OptModelsWarning")

CUTOFFS = np.log([0.1, 0.3, 0.7])
ALPHAS = ["innovation.research", "productivity.innovation"]
PLAIN = {
    "selection": "rd ~ l + s + d",
    "research": "k ~ l + s + d",
    "innovation": "patents ~ l",
    "productivity": "q_patents ~ l + c",
    "offset": "l",
}
SALES = {
    "innovation": "sales_class ~ l",
    "productivity": "q_sales ~ l + c",
    "kind": "interval",
    "cutoffs": CUTOFFS,
    "offset": None,
}


def cdm(data, **changes):
    return om.CDM(data, **PLAIN | changes)


@pytest.fixture(scope="module")
def firms():
    return om.data.simulate("cdm", n=3000, industries=3)


@pytest.fixture(scope="module")
def model(firms):
    return cdm(firms)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit()


def reference_model(case):
    spec = case["spec"]
    roles = zip(PLAIN, ("selection", "intensity", "innovation", "productivity"), strict=False)
    formulas = {}
    for number, (role, key) in enumerate(roles):
        terms = [term for term in spec[f"x{number}"] if not term.startswith("ind")]
        formulas[role] = f"{spec[key]} ~ 0 + {' + '.join(terms)} + C(industry)"
    if "thresholds" in spec:
        formulas |= {"kind": "interval", "cutoffs": np.log(spec["thresholds"])}
    return om.CDM(case_data(case), **formulas, offset=spec.get("offset"))


def our_name(name):
    special = {"alpha_K": ALPHAS[0], "alpha_I": ALPHAS[1], "rho": "research.rho"}
    if name in special:
        return special[name]
    equation, term = name.replace("intensity", "research").replace("dispersion", "alpha").split("_")
    return f"{equation}." + (f"C(industry)[{term[3:]}]" if term.startswith("ind") else term)


@pytest.mark.parametrize("name", ["cdm_patents", "cdm_sales"])
def test_reference_cases(name):
    expected, tolerance = PAPERS[name]["expected"], PAPERS[name]["tolerance"]
    with pytest.warns(om.OptModelsWarning, match="several optima"):
        fit = reference_model(PAPERS[name]).fit()
    reduced, first_stage = fit.reduced_form, expected["reduced_form"]
    for ours, theirs in (
        (fit, expected),
        (fit.first_step, expected["first_step"]),
        (reduced, first_stage),
    ):
        wanted = pd.DataFrame({key: theirs[key] for key in ("params", "std_errors")})
        wanted = wanted.rename(index=our_name)
        assert set(ours.params.index) == set(wanted.index)
        gaps = (ours.params - wanted["params"]).abs() / wanted["std_errors"]
        assert gaps.max() < tolerance["params"]["abs_in_std_errors"]
        errors = ours.std_errors[wanted.index]
        assert_allclose(errors, wanted["std_errors"], rtol=tolerance["std_errors"]["rel"])
    for pair, correlation in first_stage["correlations"].items():
        names = [our_name(name) for name in pair.split(",")]
        found = reduced.cov.loc[tuple(names)] / reduced.std_errors[names].prod()
        assert found == pytest.approx(correlation, abs=1e-4)
    for role, loglik in first_stage["loglik"].items():
        assert reduced[role].loglik == pytest.approx(loglik, abs=1e-4)
    test, wanted = fit.tests["distance"], expected["tests"]["overidentification"]
    assert (test.df, fit.nobs) == (wanted["df"], expected["n"])
    assert [test.statistic, test.pvalue] == pytest.approx([wanted["stat"], wanted["p_value"]], 1e-3)
    assert f"{expected['n_rd']} rows with research" in fit.summary()


@pytest.mark.parametrize("name", ["research.rho", "rho"])
def test_start_reaches_the_lower_maximum(name):
    model = reference_model(PAPERS["cdm_patents"])
    with pytest.warns(om.OptModelsWarning, match="weak"):
        lower = model.fit(start={name: -0.6, "innovation.research": 1}).reduced_form
    assert lower.params["research.rho"] < 0
    assert lower["research"].loglik < model.fit().reduced_form["research"].loglik - 1


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
@pytest.mark.parametrize(("n", "seed"), [(200, 0), (1000, 1), (1000, 5)])
def test_the_research_equations_have_the_maxima_that_heckman_finds(n, seed):
    data = om.data.simulate("cdm", n=n, seed=seed, industries=2)
    ours = cdm(data).fit("onestep").reduced_form["research"].optima
    alone = om.Heckman(PLAIN["research"], data, selection=PLAIN["selection"]).fit().optima
    assert_allclose(ours[["objective", "rho"]], alone[["objective", "rho"]], rtol=1e-5)


@pytest.mark.parametrize(("kind", "extended"), [("count", True), ("interval", False)])
def test_the_simulators_truth_is_recovered(kind, extended):
    data = om.data.simulate("cdm", n=20_000, industries=2, kind=kind, extended=extended)
    fit, truth = om.CDM(data, **data.attrs["model"]).fit(), pd.Series(data.attrs["truth"])
    assert set(fit.params.index) == set(truth.index)
    assert ((fit.params - truth).abs() / fit.std_errors).max() < 3.5
    assert fit.tests["distance"].df == (8 if extended else 2)
    # The paper's Table 1 and Figure 2
    shares = [data["rd"].mean(), (data["patents"] > 0).mean(), (data["sales_class"] > 2).mean()]
    assert_allclose(shares, [0.153, 0.161, 0.17], atol=0.03)
    medians = np.exp(data[["k", "l", "c", "q_patents", "q_sales"]].median())
    assert_allclose(medians, [192, 85, 208, 243, 243], rtol=0.1)


def test_binary_and_continuous_innovation(firms):
    """With one excluded regressor, ALS is the ratio of two reduced-form coefficients."""
    data = firms.assign(new=firms["sales_class"] > 1)
    exact = {"selection": "rd ~ l + s", "research": "k ~ l + s", "offset": None}
    tobit = om.Heckman("k ~ l + s", data, selection="rd ~ l + s").fit()
    for kind, y, alone in (
        ("binary", "new", om.Probit("new ~ l + s", data).fit()),
        ("continuous", "sales_class", om.LinearIV("sales_class ~ l + s", data).fit("2sls")),
    ):
        fit = cdm(data, **exact, innovation=f"{y} ~ l", kind=kind).fit()
        joint = om.stack({"k": tobit, "t": alone})
        ratio = joint.delta(lambda pi: pi["t.s"] / pi["k.outcome.s"]).iloc[0]
        assert_allclose(fit.to_frame().loc[ALPHAS[0]], ratio, rtol=1e-5)
        assert fit.tests["distance"].df == 0


def test_effects_in_an_exactly_identified_model_are_the_reduced_form(firms):
    fit = cdm(firms, selection="rd ~ l + s", research="k ~ l + s").fit()
    effects, reduced = fit.effects(), fit.reduced_form.to_frame()
    for equation, term in (("innovation", "l"), ("innovation", "s"), ("productivity", "s")):
        total = effects.loc[(equation, term, "total")]
        assert_allclose(total, reduced.loc[f"{equation}.{term}"], rtol=1e-6)


def test_direct_and_indirect_effects(fit):
    effects, table = fit.effects(), fit.to_frame()
    assert_allclose(effects.loc[("productivity", "l", "direct")], table.loc["productivity.l"])
    through = fit.delta(lambda theta: theta[ALPHAS[0]] * theta[ALPHAS[1]]).iloc[0]
    assert_allclose(effects.loc[("productivity", "research", "indirect")], through)
    estimates = effects["estimate"].unstack()
    assert_allclose(estimates["direct"] + estimates["indirect"], estimates["total"])
    slope = fit.reduced_form.params["research.s"]
    assert_allclose(estimates.loc[("productivity", "s")][:2], [0, slope * through["estimate"]])


def test_iterated_fit_is_free_of_units_and_of_the_coding_of_categories(firms):
    usual = om.CDM(firms, **firms.attrs["model"]).fit("iterated")
    data = firms.assign(s=firms["s"] * 1e8, c=firms["c"] * 1e-6, name=firms["industry"].map(chr))
    other = om.CDM(
        data,
        selection="rd ~ l + s + d + C(industry)",
        research="k ~ I(l + d) + s + d + C(industry)",
        innovation="patents ~ 0 + l + C(industry)",
        productivity="q_patents ~ l + c + C(name, contr.sum)",
        offset="l",
    ).fit("iterated")
    names = [*ALPHAS, "innovation.l", "productivity.l"]
    assert_allclose(other.to_frame().loc[names], usual.to_frame().loc[names], rtol=1e-5, atol=1e-9)
    assert other.params["productivity.c"] == pytest.approx(usual.params["productivity.c"] * 1e6)
    assert other.tests["distance"].statistic == pytest.approx(usual.tests["distance"].statistic)


def test_weights_and_clusters_agree_with_repeated_rows(firms):
    data = firms.assign(times=1 + firms["firm"] % 3)
    weighted = cdm(data, **SALES, sample_weights="times").fit()
    repeated = cdm(data.loc[data.index.repeat(data["times"])], **SALES, cluster="firm").fit()
    assert_allclose(weighted.to_frame(), repeated.to_frame(), rtol=1e-5, atol=1e-9)


def test_one_mask_keeps_firms_without_research(firms):
    data = firms.assign(stock=np.exp(firms["k"]).fillna(0), group=firms["firm"].astype(float))
    lost = [data.index[data["rd"] == 0][0], *data.index[data["rd"] == 1][:2]]
    for row, column in zip(lost, ("c", "stock", "group"), strict=True):
        data.loc[row, column] = np.nan
    before = data.copy()
    fit = cdm(data, research="np.log(stock) ~ l + s + d", cluster="group").fit()
    assert "3 dropped for missing values" in fit.summary()
    assert [each.nobs for each in (fit, *fit.reduced_form.values())] == [len(data) - 3] * 4
    assert_allclose(fit.to_frame(), cdm(firms.drop(lost)).fit().to_frame(), rtol=1e-5, atol=1e-9)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"innovation": "patents ~ l + s + d"}, om.IdentificationError, "'innovation.research'"),
        (
            {"productivity": "q_patents ~ l + I(s + d) + I(s - d) + c"},
            om.IdentificationError,
            "'productivity.innovation'.*exclusion restriction.*'s', 'd'",
        ),
        ({"innovation": "patents ~ l + k"}, om.SpecificationError, "'k' is endogenous"),
        ({"productivity": "q_patents ~ np.log1p(patents)"}, om.SpecificationError, "endogenous"),
        ({"innovation": "patents ~ l + l:rd"}, om.SpecificationError, "'rd' is endogenous"),
        ({"innovation": "patents ~ research"}, om.SpecificationError, "is implied"),
        ({"innovation": "patents ~ l + I(2 * l)"}, om.IdentificationError, "innovation equation"),
        ({"productivity": "q_patents ~ np.log(d)"}, om.DataError, "np.log.d.* not finite"),
        ({"selection": "industry ~ l"}, om.DataError, "'industry'"),
        (
            {"selection": "I(administrators > -1) ~ s", "research": "engineers ~ s"},
            om.IdentificationError,
            "Every firm",
        ),
        ({"kind": "counts"}, om.SpecificationError, "Did you mean 'count'"),
        ({"kind": "binary"}, om.SpecificationError, "offset= applies"),
        ({"kind": "binary", "offset": None}, om.DataError, "innovation equation.*'patents'"),
        (SALES | {"cutoffs": None}, om.SpecificationError, "needs cutoffs="),
        (SALES | {"cutoffs": [0.0]}, om.SpecificationError, "Two classes"),
        (SALES | {"cutoffs": CUTOFFS[:2]}, om.DataError, "class from 1 to 3, but it is 4"),
        ({"cluster": "industry"}, om.IdentificationError, "too few clusters"),
    ],
)
def test_bad_models_are_refused_by_name(firms, changes, error, message):
    with pytest.raises(error, match=message):
        cdm(firms, **changes).fit()


def test_a_weak_exclusion_gets_a_warning(firms):
    data = firms.assign(noise=np.random.default_rng(0).normal(size=len(firms)))
    model = cdm(data, research="k ~ l + s + noise", innovation="patents ~ l + s")
    with pytest.warns(om.OptModelsWarning, match="by 'noise', with F = .* weak"):
        fit = model.fit("onestep")
    assert f"F = {fit.reduced_form.tvalues['research.noise'] ** 2:.1f}" in " ".join(
        fit.summary().split()
    )


def test_separated_industries_are_refused_or_dropped(firms):
    data, arguments = firms.copy(), firms.attrs["model"]
    data.loc[data.index[data["rd"] == 0][:5], "industry"] = 8
    no_patents = data.query("patents == 0 and industry < 8").groupby("rd").head(3).index
    data.loc[no_patents, "industry"] = 9
    with pytest.raises(om.IdentificationError, match=r"industry\)\[8\].*drop_separated=True"):
        om.CDM(data, **arguments).fit()
    fit = om.CDM(data, **arguments, drop_separated=True).fit()
    assert "11 rows are dropped" in fit.summary()
    assert_allclose(fit.params, om.CDM(data.query("industry < 8"), **arguments).fit().params)


def test_a_first_step_far_from_the_second_gets_a_warning(model, fit):
    with pytest.warns(om.OptModelsWarning, match="far from the second"):
        far = model.fit(first_step=fit.params * 0)
    updated = model.fit(first_step=fit.params * 0, cov="updated")
    assert f"{(updated.std_errors / far.std_errors).max():.2g} times" in " ".join(
        far.summary().split()
    )


def test_counts_with_no_overdispersion_get_poissons_reduced_form(firms):
    data = firms.assign(few=2 + (firms["sales_class"] > 1))
    with pytest.warns(om.OptModelsWarning, match=r"\['innovation'\].*'alpha' is on the boundary"):
        fit = cdm(data, innovation="few ~ l", offset=None).fit("iterated")
    poisson = om.Poisson("few ~ l + s + d", data).fit().to_frame()
    assert_allclose(fit.reduced_form.to_frame().loc["innovation." + poisson.index], poisson, 1e-4)
    assert np.isnan(fit.reduced_form.std_errors["innovation.alpha"])
    assert fit.to_frame().notna().all(axis=None)


def test_constraints_and_an_unfinished_first_stage(model, fit):
    unit = model.fit(constraints="innovation.research = 1")
    assert unit.params[ALPHAS[0]] == pytest.approx(1)
    assert unit.tests["distance"].df == 3
    assert unit.effects().loc[("innovation", "research", "total"), "std_error"] == 0
    null = "innovation.research = 1"
    assert fit.lr_test(null).statistic == pytest.approx(fit.wald(null).statistic)
    with pytest.raises(om.ConvergenceError, match="In the research equations"):
        model.fit(solver=om.solvers.Solver("ipopt", max_iter=1, tol=1e-30, acceptable_tol=1e-30))


def test_results_pickle_and_print(fit):
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.effects(), fit.effects())
    saved = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert saved["reduced_form"]["innovation"]["loglik"] == fit.reduced_form["innovation"].loglik
    row = next(line for line in fit.summary().splitlines() if line.startswith("l "))
    slopes = pd.concat([fit.reduced_form.params[["selection.l", "research.l"]], fit.params])
    assert_allclose(np.float64(row.split()[1:]), slopes.filter(regex=r"\.l$"), atol=5e-5)


def test_both_versions_stack(firms, fit):
    joint = om.stack({"patents": fit, "sales": cdm(firms, **SALES).fit()})
    assert_allclose(joint.cov.iloc[:7, :7], fit.cov, rtol=1e-7)
    assert joint.cov.loc["patents.innovation.research", "sales.innovation.research"] > 0


def test_a_bootstrap_draw_repeats_every_step(firms, fit):
    rows = np.sort(np.random.default_rng(0).integers(len(firms), size=len(firms)))
    draw = drawn(fit, rows).fit()
    assert_allclose(draw.to_frame(), cdm(firms.iloc[rows]).fit().to_frame(), rtol=1e-6)
    true = recentred(fit).fit()
    assert_allclose(true.params, fit.params, rtol=1e-7)
    assert true.tests["distance"].statistic == pytest.approx(0, abs=1e-10)
    assert (fit.bootstrap(3, method="recentred").std_errors > 0).all()


@pytest.mark.filterwarnings("ignore:The (instruments of|first step is):optmodels.OptModelsWarning")
def test_comparison_for_patents(firms, model, fit):
    with pytest.warns(om.OptModelsWarning):
        comparison = model.compare()
    assert "2SLS: The instruments of 'research' are weak" in comparison.summary()
    table = comparison.to_frame().set_index(["equation", "sample", "estimator", "term"])
    assert len(comparison.fits) == 2 + 10 + 6 + 6  # the rows of Tables 4, 5, 7 and 8
    assert not comparison.failures

    def check(key, term, alone, name):
        wanted = alone.to_frame().loc[name]
        assert_allclose(table.loc[(*key, term), wanted.index], wanted, rtol=1e-5, atol=1e-12)

    def linear(formula, rows):
        return om.LinearIV(formula, rows).fit("2sls")

    data = firms.assign(centred=(firms["k"] - firms["k"].mean()).fillna(0))
    performers, both = data.query("rd == 1"), data.query("rd == 1 and patents > 0")
    check(("research", "all", "ML"), "s", fit.reduced_form, "research.s")
    check(("research", "research > 0", "OLS"), "s", linear("k ~ l + s + d", performers), "s")
    count = om.NegativeBinomial("patents ~ centred + rd + l", data, offset="l").fit()
    check(("innovation", "all", "PML"), "has_research", count, "rd")
    check(("innovation", "all", "ALS first step"), "research", fit.first_step, ALPHAS[0])
    two_stage = linear("I(np.log(patents) - l) ~ l + [k ~ s + d]", both)
    check(("innovation", "both > 0", "2SLS"), "research", two_stage, "k")
    two_stage = linear("q_patents ~ l + c + [centred + rd ~ s + d]", data)
    check(("productivity on research", "all", "2SLS"), "research", two_stage, "centred")

    def table_7(beta, pi):
        return [
            pi[f"productivity.{x}"] - beta["k"] * pi.get(f"research.{x}", 0) - beta.get(x, 0)
            for x in ("Intercept", "l", "s", "d", "c")
        ]

    start = dict.fromkeys(("k", "Intercept", "l", "c"), 0)
    direct = om.MinimumDistance(table_7, fit.reduced_form, start).fit()
    check(("productivity on research", "all", "ALS second step"), "research", direct, "k")
    assert f"both > 0 ({len(both)} rows)" in comparison.summary()


def test_comparison_for_classes_records_what_cannot_be_estimated(firms):
    centers = np.log([0.05, 0.2, 0.5, 0.85])
    model = cdm(firms, **SALES, selection="rd ~ l + s", research="k ~ l + s")
    with pytest.warns(om.OptModelsWarning, match="no estimate for .*, all, 2SLS"):
        comparison = model.compare(centers=centers)
    # One instrument cannot serve both research and its dummy.
    assert {key[0] for key in comparison.failures} == {"innovation", "productivity on research"}
    data = firms.assign(t=centers[firms["sales_class"] - 1])
    alone = om.LinearIV("q_sales ~ t + l + c", data).fit("2sls")
    ours = comparison.fits["productivity on innovation", "all", "OLS"]
    assert ours.params["innovation"] == pytest.approx(alone.params["t"])


def test_demo(capsys):
    assert main(["demo", "cdm"]) == 0
    printed = capsys.readouterr().out
    assert "simulated" in printed
    assert "ALS second step" in printed


def check_real_fit(model, rows):
    """There are no expected values: check the last step against its closed form."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", om.OptModelsWarning)
        fit = model.fit()
    assert fit.nobs == rows
    reduced, first = fit.reduced_form, fit.first_step.params
    pi = reduced.params.drop(["innovation.alpha", "innovation.sigma"], errors="ignore")
    names = pi.index[pi.index.str.match("innovation|productivity")]
    h = pd.DataFrame(1.0 * np.equal.outer(names, first.index), names, first.index)
    d = pd.DataFrame(1.0 * np.equal.outer(names, pi.index), names, pi.index)
    for alpha in ALPHAS:
        equation, latent = alpha.split(".")
        for name in names[names.str.startswith(equation)]:
            if (source := name.replace(equation, latent, 1)) in pi:
                h.loc[name, alpha], d.loc[name, source] = pi[source], -first[alpha]
    weight = np.linalg.inv(d @ reduced.cov.loc[pi.index, pi.index] @ d.T)
    cov = np.linalg.inv(h.to_numpy().T @ weight @ h)
    closed = cov @ h.to_numpy().T @ weight @ pi[names]
    assert ((fit.params - closed).abs() / fit.std_errors).max() < 1e-5
    assert_allclose(fit.std_errors, np.sqrt(np.diag(cov)), rtol=1e-5)


@pytest.mark.external
def test_us_patents():
    data = external("public/us_patents_rd.csv")
    data = data.assign(l=np.log(data["employment"]), sic=data["industry"] // 100)
    x = "l + competition + institutions + C(sic) + C(year)"
    model = om.CDM(
        data,
        selection=f"I(rd_stock > 0) ~ {x}",
        research=f"np.log(rd_stock / employment) ~ {x}",
        innovation="patents ~ l + C(sic) + C(year)",
        productivity="np.log(sales / employment) ~ l + np.log(capital) + C(sic) + C(year)",
        offset="l",
        cluster="firm",
        drop_separated=True,
    )
    groups = data.assign(rd=data["rd_stock"] > 0).groupby("sic")
    usable = (groups["rd"].transform("nunique") == 2) & (groups["patents"].transform("max") > 0)
    check_real_fit(model, usable.sum())


@pytest.mark.external
def test_ecuador_innovation():
    data = external("public/ecuador_innovation.csv").query("sales_2014 > 0 and employees_2014 > 0")
    share = pd.cut(data["innovative_sales_pct"], [-1, 10, 30, 70, 100], labels=[1, 2, 3, 4])
    x = "np.log(employees_2014) + sector"
    z = f"{x} + I(exports_2014 > 0) + group + foreign_pct + cooperates + start_year"
    model = om.CDM(
        data.assign(share=share),
        selection=f"I(rd_2014 > 0) ~ {z}",
        research=f"np.log(rd_2014 / employees_2014) ~ {z}",
        innovation=f"share ~ {x}",
        productivity=f"np.log(sales_2014 / employees_2014) ~ {x} + np.log1p(investment_2014)",
        kind="interval",
        cutoffs=CUTOFFS,
        sample_weights="weight",
    )
    check_real_fit(model, data["cooperates"].count())


def test_an_outcome_may_be_a_ratio_to_a_regressor(firms, model):
    totals = firms.assign(output=firms["q_patents"] + firms["l"])
    ratio = cdm(totals, productivity="I(output - l) ~ l + c").fit()
    assert_allclose(ratio.params, model.fit().params, rtol=1e-7)
