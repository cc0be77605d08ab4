"""What the proxy estimators share: invariances, restrictions, analyses and bad input."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from optmodels.api.model import specification_of
from optmodels.api.result import fit_of
from references import external

pytestmark = pytest.mark.filterwarnings(r"ignore:There are \d+ (roots|minima)")

MODELS = {
    "OP": (om.OlleyPakes, {"exit": True}, {"proxy": "i", "exit": True}),
    "LP": (om.LevinsohnPetrin, {}, {}),
    "ACF": (om.ACF, {}, {}),
    "Wooldridge": (om.Wooldridge, {}, {}),
    "GNR": (om.GNR, {"gross_output": True}, {}),
}
COLUMNS = ["estimate", "std_error"]


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    model, design, options = MODELS[request.param]
    data = om.data.simulate("proxy", **design)

    def build(rows=data, **changes):
        return model(rows, **data.attrs["columns"] | options | changes)

    return data, build, build().fit()


@pytest.fixture(scope="module")
def firms():
    return om.data.simulate("proxy", 200)


def lp(data, model=om.LevinsohnPetrin, **changes):
    columns = {"firm": "firm", "time": "year", "output": "y", "free": ["l"], "state": ["k"]}
    return model(data, **columns | {"proxy": "m"} | changes)


def test_the_simulated_truth_is_recovered(case):
    data, _, fit = case
    table = fit.averages.filter(like="elasticity(", axis=0)
    errors = (table["estimate"] - pd.Series(data.attrs["truth"])).dropna() / table["std_error"]
    assert len(errors) >= 2
    assert errors.abs().max() < 3.5
    assert fit.productivity["omega"].corr(data.set_index(["firm", "year"])["omega"]) > 0.9


def test_a_copy_of_a_program_without_an_objective_is_not_taken_for_an_edit():
    data = om.data.simulate("proxy", 100, gross_output=True)
    fit = om.GNR(data, **data.attrs["columns"], degree=1, law_degree=1).fit()
    again = fit.problem.solve()
    assert again.cov_type == fit.cov_type
    assert again.to_dict()["notes"] == fit.to_dict()["notes"]
    restored = pickle.loads(pickle.dumps(fit))
    expected = fit.lr_test("l = 0.3").statistic
    assert restored.lr_test("l = 0.3").statistic == pytest.approx(expected)


def test_units_and_the_order_of_rows_do_not_matter(case):
    data, build, fit = case
    other = data.eval("y = y + 14\nk = k + 12\nl = l + 4\nm = m + 13\ni = i + 11\nrd = rd * 1e6")
    again = build(other.sample(frac=1, random_state=0)).fit()
    assert_allclose(again.averages[COLUMNS], fit.averages[COLUMNS], rtol=1e-4)


def test_the_solver_alone_reaches_the_estimate(case):
    _, build, fit = case
    plain = build().fit(presolve=False)
    assert plain.solve_report.iterations > 1
    assert_allclose(plain.averages[COLUMNS], fit.averages[COLUMNS], rtol=1e-4)


def test_the_sandwich_is_the_influence_of_each_firm(case):
    _, _, fit = case
    # Only Wooldridge's is overidentified, where the two differ by a term of smaller order.
    tolerance = 0.1 if fit.tests else 1e-6
    assert_allclose(
        np.linalg.norm(fit.influence.iloc[:, :2], axis=0), fit.std_errors[:2], tolerance
    )


def test_every_analysis_takes_the_fit(case):
    data, _, fit = case
    table, analyses = fit.productivity, om.production
    assert_allclose(table["omega"], table["g"] + table["xi"])
    slopes = analyses.derivatives(fit)[["persistence", "rd_elasticity"]].mean()
    assert_allclose(slopes, fit.averages["estimate"][slopes.index])
    assert analyses.elasticities(fit).loc["rd", "mean"] == pytest.approx(slopes["rd_elasticity"])
    assert analyses.levels(fit).loc["all", "difference"] > 0
    assert_allclose(analyses.transitions(fit).sum(axis=1), 1)
    added = np.exp(data["y"])
    returns = analyses.rates_of_return(fit, capital="k", value_added=added)
    each = [analyses.growth, analyses.uncertainty, analyses.variance_ratios, analyses.steady_state]
    each += [analyses.complementarities, analyses.decomposition, analyses.knowledge_elasticities]
    for result in (returns, *(analysis(fit) for analysis in each)):
        assert np.isfinite(result.to_numpy(float)).all()


def test_productivity_is_what_inputs_and_the_shock_leave_of_output(firms):
    fit = lp(firms).fit()
    rows = firms.set_index(["firm", "year"]).loc[fit.productivity.index]
    inputs = rows[["l", "k"]] @ fit.params[["l", "k"]]
    assert_allclose(inputs + fit.productivity[["omega", "e"]].sum(axis=1), rows["y"])


def test_a_restriction_on_capital_leaves_the_first_stage_alone(firms):
    model = lp(firms)
    passed, problem = model.fit(constraints="l + k = 0.9"), model.formulate()
    theta = problem.model.theta
    problem.model.scale = pyo.Constraint(expr=theta["l"] + theta["k"] == 0.9)
    edited = problem.solve(cov="influence")
    assert passed.params["l"] == pytest.approx(model.fit().params["l"])
    assert_allclose(edited.params, passed.params, atol=1e-7)
    assert_allclose(edited.std_errors, passed.std_errors, rtol=1e-5)


def test_acf_returns_a_root_or_nothing(firms):
    model = lp(firms, om.ACF)
    with pytest.raises(om.SpecificationError, match=r"no room for an equality.*twostep"):
        model.fit(constraints="l + k = 0.9")
    with pytest.raises(om.InfeasibleError, match="must hold exactly"):
        model.fit(bounds={"l": (0.0, 0.05), "k": (0.0, 0.05)})


def test_the_warning_says_how_a_root_was_chosen(firms):
    with pytest.warns(om.OptModelsWarning, match="2 roots.*as the only one"):
        lp(firms, om.ACF).fit()
    # This lowers labour's elasticity by 0.2 in both roots, and raises that of capital.
    with pytest.warns(om.OptModelsWarning, match="roots.*rule of thumb"):
        fit = lp(firms.eval("y = y - 0.2 * l + 0.2 * k"), om.ACF).fit()
    assert fit.optima[["l", "k"]][:2].stack().between(0, 0.9).all()


def test_an_error_that_depends_on_the_estimate_is_flagged():
    """In this sample the Wald interval misses the truth, and the ratio test does not reject it."""
    data = om.data.simulate("proxy", seed=11)
    model = om.ACF(data, **data.attrs["columns"], instruments="lags")
    with pytest.warns(om.OptModelsWarning, match="'l' may be too short.*0.0451 at the.*profile"):
        fit = model.fit(start=[0.6, 0.3])
    assert fit.wald("l = 0.6").pvalue < 0.05 < fit.lr_test("l = 0.6").pvalue


def test_the_errors_that_are_checked_are_those_of_the_averages(firms):
    fit = fit_of(lp(firms, om.Wooldridge).fit())
    slopes = fit.step.influence_check.checked_quantities(fit)
    assert slopes.idxmax(axis=1).to_dict() == {
        "elasticity(l)": "l",
        "elasticity(k)": "k",
        "persistence": "g_h",
    }


@pytest.mark.parametrize("model", [om.ACF, om.Wooldridge])
def test_a_column_named_like_a_lag_is_an_instrument_of_its_own(firms, model):
    counts = [
        len(specification_of(lp(firms.assign(**{x: firms.index % 7}), model, state=["k", x])).names)
        for x in ("l_lag", "other")
    ]
    assert counts[0] == counts[1]


def test_the_lag_of_age_is_no_further_instrument(firms):
    data = firms.assign(age=firms["year"] - 2000 + firms["firm"] % 30)
    names = specification_of(lp(data, om.ACF, state=["k", "age"], instruments="lags")).names
    assert names[-4:] == ["xi.lag(l)", "xi.k", "xi.age", "xi.lag(k)"]


def test_roots_at_infinity_are_set_aside(firms):
    """Age rises by one a year, so with an endless coefficient it is a law of motion by itself."""
    data = firms.assign(age=firms["year"] - 2000 + firms["firm"] % 30)
    roots = specification_of(lp(data, om.ACF, state=["k", "age"], rd="rd")).solutions
    assert np.abs(roots)[:, :3].max() < 100


@pytest.mark.filterwarnings("ignore:.*is not between 0 and 1")
def test_a_lone_root_near_one_is_called_spurious():
    data = om.data.simulate("proxy", 300)
    with pytest.warns(om.OptModelsWarning, match="'l' is 0.9.*spurious root"):
        om.ACF(data, **data.attrs["columns"]).fit(start=[1, 0])


@pytest.mark.external
def test_a_start_at_a_minimum_that_is_no_root_ends_at_the_root():
    columns = {"output": "log_value_added", "free": ["log_skilled", "log_unskilled"]}
    columns |= {"state": ["log_capital"], "proxy": "log_proxy", "degree": 2}
    model = lp(external("public/chile_firms.csv"), om.ACF, **columns)
    assert_allclose(model.fit(start=[2.036, -1.505, 0.382]).params[:3], [0.646, 0.644, 0.251], 2e-3)


@pytest.mark.external
def test_an_admissible_minimum_that_the_data_reject_is_not_preferred_in_silence():
    columns = {"output": "log_value_added", "free": ["log_skilled", "log_unskilled"]}
    columns |= {"state": ["log_capital"], "proxy": "log_proxy", "instruments": "lags"}
    with pytest.warns(om.OptModelsWarning, match="Another has a lower objective"):
        fit = lp(external("public/chile_firms.csv"), om.ACF, **columns).fit()
    assert fit.tests["J"].pvalue < 0.001


def test_the_bootstrap_repeats_every_stage(firms):
    fit = lp(firms, degree=1, law_degree=1).fit()
    assert_allclose(fit.bootstrap(30).std_errors[["l", "k"]], fit.std_errors[["l", "k"]], rtol=0.35)


def test_few_clusters_and_a_dummy_input_leave_the_estimate_computable(firms):
    data = firms.assign(region=firms["firm"] % 12)
    with pytest.warns(om.OptModelsWarning, match="12 clusters"):
        few = lp(data, cluster="region").fit()
    assert_allclose(few.params, lp(data).fit().params, atol=1e-7)
    assert "phi.export*export" not in lp(data, state=["k", "export"]).formulate().model.theta


def test_zero_investment_is_dropped_but_is_no_exit():
    data = om.data.simulate("proxy", 300, exit=True)
    zero = (data["year"] == 2004) & (data["firm"] % 3 == 0)
    with pytest.warns(om.OptModelsWarning, match=f"log of zero in {zero.sum()} rows"):
        fit = lp(data.assign(i=data["i"].mask(zero, -np.inf)), om.OlleyPakes, proxy="i").fit()
    assert_allclose(fit.params, lp(data[~zero], om.OlleyPakes, proxy="i").fit().params)
    assert "after a gap" in " ".join(fit.summary().split())
    last = data.groupby("firm")["year"].transform("max")
    exits = ((data["year"] == last) & (last < 2008) & ~zero).sum()
    assert om.production.turnover(fit).loc["exitors", "firms"] == exits


def test_rows_that_only_pad_the_panel_hide_no_exit():
    data = om.data.simulate("proxy", 200, exit=True)
    every = pd.MultiIndex.from_product([data["firm"].unique(), range(2001, 2009)])
    padded = data.set_index(["firm", "year"]).reindex(every).reset_index(names=["firm", "year"])
    options = {"proxy": "i", "exit": True, "degree": 1, "law_degree": 1, "rd": "rd"}
    plain, fit = (lp(x, om.OlleyPakes, **options).fit() for x in (data, padded.fillna({"rd": 0})))
    assert_allclose(fit.params, plain.params)
    assert_allclose(om.production.transitions(fit), om.production.transitions(plain))


def test_a_survey_that_ends_is_not_taken_for_exit_in_silence(firms):
    stray = pd.concat([firms, firms[-1:].assign(year=2009)])
    with pytest.warns(om.OptModelsWarning, match="199 of the 200 firms of 2008 are never seen"):
        lp(stray, om.OlleyPakes, proxy="i", exit=True)


def test_what_gnr_is_sensitive_to():
    data = om.data.simulate("proxy", 100, gross_output=True)
    columns = data.attrs["columns"] | {"law_degree": 1}
    with pytest.warns(om.OptModelsWarning, match="depends on the unit of 'm'"):
        om.GNR(data, **columns, degree=3)
    data.loc[5, "log_share"] -= 6
    with pytest.warns(om.OptModelsWarning, match="share in row 5 is so small"):
        om.GNR(data, **columns, degree=1).fit()


@pytest.mark.parametrize(
    ("column", "changes", "message"),
    [
        ("k = exp(k + 3)", {}, "'k' looks like levels"),
        ("y = exp(y)", {}, "'y' looks like levels"),
        ("i = i * (i > 0.5)", {"proxy": "i"}, "has its lowest value, -?0"),
        ("i = i.where(i > 0)", {"proxy": "i", "model": om.OlleyPakes}, "zero or negative"),
        ("y = y", {"free": ["l", "m"], "model": om.ACF}, "also an input.*GNR"),
    ],
)
def test_doubtful_input_warns(firms, column, changes, message):
    with pytest.warns(om.OptModelsWarning, match=message):
        lp(firms.eval(column, engine="python"), **changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"free": ["l", "m"]}, "both free= and proxy=.*GNR"),
        ({"state": ["l"]}, "both free= and state="),
        ({"state": []}, "at least one"),
        ({"free": ["tied"]}, "'tied' does not vary given"),
        ({"controls": ["one"]}, "law of motion are collinear: 'one'"),
        ({"time": "one"}, "more than one row"),
        ({"rd": "export"}, "dummy for R&D as controls="),
        ({"law_degree": 0}, "law_degree= must be"),
        ({"model": om.Wooldridge, "law_degree": 0, "rd": "rd"}, "no place for rd="),
        ({"model": om.OlleyPakes, "exit": True}, "No firm leaves"),
        ({"model": om.OlleyPakes, "exit": "export"}, "True or False"),
    ],
)
def test_bad_input_is_named(firms, changes, message):
    with pytest.raises(om.OptModelsError, match=message):
        lp(firms.assign(one=1, tied=firms["k"] * firms["m"]), **changes)


def test_markups(firms):
    fit = lp(firms).fit()
    with pytest.warns(om.OptModelsWarning, match="If output is revenue"):
        markups = om.production.markups(fit, input="l", share="log_share")
    assert markups.mean() == pytest.approx(1.25, abs=3 * markups.attrs["std_error"])
    with pytest.raises(om.DataError, match="must be the log"):
        om.production.markups(fit, input="l", share=np.exp(firms["log_share"]))
    with pytest.raises(om.SpecificationError, match="free input 'k'"):
        om.production.markups(fit, input="k", share="log_share")
    gross = om.data.simulate("proxy", 200, gross_output=True)
    with pytest.raises(om.SpecificationError, match="by construction"):
        om.production.markups(om.GNR(gross, **gross.attrs["columns"]).fit(), input="m", share="m")


def test_one_table_of_all_estimators(firms):
    columns = {"firm": "firm", "time": "year", "output": "y", "labor": "l", "capital": "k"}
    ours = om.Production(firms.assign(p=0.0), **columns, wage="w", price="p", rd="rd", degree=1)
    fits = {"LP": lp(firms).fit(), "DJ": ours.fit("2sls", starts=2)}
    table = om.production.compare(fits)
    x = firms[["l", "k"]].assign(one=1)
    assert_allclose(table["OLS"][:, "estimate"][:2], np.linalg.lstsq(x, firms["y"])[0][:2])
    assert_allclose(table["DJ"]["l"], fits["DJ"].to_frame().loc["labor", COLUMNS].astype(float))
    scale = fits["LP"].delta(lambda b: b["l"] + b["k"])[COLUMNS].iloc[0]
    assert_allclose(table["LP"]["returns_to_scale"], scale)
    assert table.loc["rd_elasticity", "estimate"].notna().tolist() == [False, False, True]
