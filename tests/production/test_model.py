import io
import pickle
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import optmodels as om
from internals import model_of, recentred
from optmodels.api.model import specification_of
from optmodels.api.result import fit_of
from references import external, rejected

pytestmark = rejected  # in small panels the default's errors are too small, and it says so
INPUTS = ["labor", "capital", "materials"]


@pytest.mark.parametrize(
    ("design", "changes"),
    [
        ({"competition": "imperfect"}, {}),
        ({"value_added": True}, {}),
        ({"proxy": "materials"}, {"trend": "dummies"}),
        ({"controlled": False}, {"degree": 4}),
    ],
    ids=["imperfect", "value added", "materials", "exogenous"],
)
def test_the_simulated_truth_is_recovered(design, changes):
    data = om.data.simulate("production", 1500, **{"competition": "perfect"} | design)
    fit = om.Production(data, **data.attrs["columns"] | changes).fit(starts=1)
    errors = ((fit.params - pd.Series(data.attrs["truth"])) / fit.std_errors).dropna()
    assert len(errors) >= 8
    assert errors.abs().max() < 3.5
    assert fit.tests["J"].pvalue > 0.001
    assert fit.productivity["omega"].corr(data.set_index(["firm", "year"])["omega"]) > 0.95


def test_simulated_firms_meet_their_first_order_condition():
    data = om.data.simulate("production", 1000)
    eta = 1 + np.exp(data.eval("0.6 * p + 0.5 * z - 0.1 * z**2"))
    shock = data.eval("y + p - l - w") + np.log(0.2 * (1 - 1 / eta))
    assert shock.mean() == pytest.approx(0, abs=0.005)
    assert shock.std() == pytest.approx(np.hypot(0.08, 0.6 * 0.05), rel=0.05)


def test_year_dummies_stand_in_for_prices():
    data = om.data.simulate("production", 1500, competition="perfect")
    # A common deflator that the user never sees.
    inflation = 0.3 * np.sin(data["year"])
    nominal = data.assign(w=data.eval("w - p") + inflation, pm=data.eval("pm - p") + inflation)
    fit = om.Production(nominal, **data.attrs["columns"] | {"price": None}).fit(starts=2)
    errors = (fit.params - pd.Series(data.attrs["truth"])) / fit.std_errors
    assert errors[INPUTS].abs().max() < 3.5
    dummies = fit.params.filter(like="price_").to_numpy()
    assert np.ptp(dummies + 0.3 * np.sin(np.arange(1990, 1999))) < 0.03
    gap = (fit.productivity["omega"] - data.set_index(["firm", "year"])["omega"]).dropna()
    assert np.ptp(gap.groupby("year").mean()) < 0.03  # in the last year too, which has no dummy


def test_prices_may_share_a_column(panel, build):
    with pytest.warns(om.OptModelsWarning, match="redundant instrument"):
        columns = specification_of(build(panel, materials_price="w")).sample.columns
    assert_allclose(columns["materials_price"], columns["wage"])


def test_gross_output_without_input_prices_always_warns(panel, build):
    model = build(panel, wage=None, materials_price=None, price=None, rd=None)
    with pytest.warns(om.OptModelsWarning) as caught:
        model.fit(starts=2)
    assert "does not identify their two elasticities" in str(caught[0].message)


@pytest.mark.parametrize(
    ("changes", "advice"), [({}, "GNR"), ({"materials": None, "materials_price": None}, "ACF")]
)
def test_prices_that_vary_only_by_year_identify_no_more(panel, build, changes, advice):
    yearly = panel.groupby("year")[["w", "pm", "p"]].transform("mean")
    with pytest.warns(om.OptModelsWarning) as caught:
        build(panel.assign(**yearly), degree=1, **changes).fit(starts=1)
    said = [str(each.message) for each in caught if "differ across firms" in str(each.message)]
    assert f"om.{advice}" in said[0]
    with pytest.raises(om.IdentificationError, match=f"differ across firms.*om.{advice}"):
        build(panel.assign(**yearly), trend="dummies", degree=1, **changes)


def test_a_firms_own_output_price_does_not_tell_labour_from_materials(panel, build):
    with pytest.warns(om.OptModelsWarning) as caught:
        build(panel.assign(w=0.0, pm=0.0), degree=2, rd=None).fit(starts=1)
    assert any("does not identify their two" in str(each.message) for each in caught)


def test_without_presolve_the_solver_does_all_the_work(panel, build, perfect):
    fit = build(panel).fit("2sls", presolve=False)
    assert all(leg.startswith("ipopt") for leg in fit.solve_report.route)
    assert_allclose(fit.params[INPUTS], perfect.first_step.params[INPUTS], atol=1e-6)


def test_an_edit_and_the_same_constraint_agree(panel, build):
    model = build(panel)
    passed, problem = model.fit("2sls", constraints="labor = 0.3"), model.formulate("2sls")
    problem.model.held = pyo.Constraint(expr=problem.model.theta["labor"] == 0.3)
    assert_allclose(
        problem.solve().to_frame().iloc[:, :2], passed.to_frame().iloc[:, :2], atol=1e-5
    )


def test_a_spurious_solution_warns(panel, build):
    model = build(panel, instruments="paper", rd=None)
    with pytest.warns(om.OptModelsWarning) as caught:
        model.fit(start={"labor": 1, "capital": 0, "materials": 0}, bounds={"labor": (0.95, 2)})
    assert any("spurious" in str(each.message) for each in caught)


@pytest.mark.external
def test_spanish_firms():
    data = external("public/spain_firms.csv")
    names = ("output", "employment", "capital", "intermediates", "wage")
    roles = dict(zip(("output", *INPUTS, "wage"), (f"log_{x}" for x in names), strict=True))
    with pytest.warns(om.OptModelsWarning, match="labor .* is not between 0 and 1.*average wage"):
        fit = om.Production(data, firm="firm", time="year", **roles).fit()
    assert fit.params[["capital", "materials"]].between(0, 1).all()
    assert fit.nobs == 738 * 7


@pytest.mark.external
def test_colombian_plants():
    data = external("public/colombia_plants.csv")
    added = np.exp(data["log_output"]) - np.exp(data["log_intermediates"])
    data["va"] = np.log(added.where(added > 0))
    roles = {"output": "va", "labor": "log_labour", "capital": "log_capital"}
    with pytest.warns(om.OptModelsWarning, match="changes in the common wage"):
        fit = om.Production(data, firm="plant", time="year", **roles).fit()
    assert fit.params[["labor", "capital"]].between(0, 1).all()
    assert fit.specification_tests(starts=2).loc["equal_coefficients", "df"] == 1


@pytest.mark.parametrize("method", ["cue", "el"])
def test_other_methods(method):
    data = om.data.simulate("production", 600, competition="perfect", controlled=False)
    model = om.Production(data, **data.attrs["columns"], degree=2)
    fit, twostep = model.fit(method), model.fit(starts=2)
    assert len(fit.weights) == 600
    assert ((fit.params - twostep.params).abs() < twostep.std_errors).all()
    assert fit.productivity["omega"].corr(twostep.productivity["omega"]) > 0.99
    table = fit.specification_tests(starts=1)
    assert table.loc["overidentification", "statistic"] == pytest.approx(
        fit.tests["J"].statistic, rel=0.05
    )


def test_distinct_minima_are_listed_and_reachable(imperfect):
    optima = imperfect.optima
    assert len(optima) > 1
    assert optima["objective"].is_monotonic_increasing
    other = optima.iloc[1].drop(["objective", "starts"])
    refit = model_of(imperfect).fit(first_step=imperfect.first_step.params, start=other)
    assert refit.tests["J"].statistic == pytest.approx(optima["objective"].iloc[1])


def test_the_search_respects_constraints(imperfect):
    # The reference value of the separability test, added to that of J.
    separable = ["g1_hr = 0", "g1_hhr = 0", "g1_hrr = 0"]
    first = imperfect.first_step.params
    fit = model_of(imperfect).fit(first_step=first, constraints=separable, starts=4)
    assert fit.tests["J"].statistic == pytest.approx(41.33753226 + 6.784090138)


def test_the_same_fit_twice_with_progress_on_a_terminal(panel, build, perfect, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    before = panel.copy()
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert build(panel).fit().params.equals(perfect.params)
    assert "Starting points" in sys.stderr.getvalue()
    assert panel.equals(before)


@settings(max_examples=3, phases=[Phase.generate])
@given(st.lists(st.floats(-14, 18), min_size=4, max_size=4), st.integers(0, 99))
def test_units_order_and_labels_do_not_matter(industries, build, perfect, shifts, seed):
    data = industries[2].sample(frac=1, random_state=seed).set_index(np.zeros(1588))
    data[["y", "l", "k", "w"]] += shifts
    fit = build(data.assign(firm="f" + data["firm"].astype(str))).fit(starts=2)
    assert_allclose(fit.params[INPUTS], perfect.params[INPUTS], rtol=1e-5)
    assert fit.tests["J"].statistic == pytest.approx(perfect.tests["J"].statistic, rel=1e-5)


def test_windmeijer_errors_do_not_drift_with_the_units(panel, build, perfect):
    # The usual formula would give 1.6 and 2.3 times the error of labour, and none for capital.
    fits = [
        build(panel.assign(**(panel[["y", "k", "m"]] + shift), w=panel["w"] + wage)).fit(starts=2)
        for shift, wage in ((10, 3), (14, 10))
    ]
    assert_allclose(fits[0].std_errors[INPUTS], fits[1].std_errors[INPUTS], rtol=1e-4)
    assert_allclose(fits[0].std_errors[INPUTS], perfect.std_errors[INPUTS], rtol=0.15)


def test_sample_weights_act_as_repeated_rows(panel, build):
    panel["weight"] = 1 + panel["firm"] % 2
    twins = panel.query("weight == 2").assign(firm=lambda d: -d["firm"])
    repeated = pd.concat([panel, twins]).assign(family=lambda d: d["firm"].abs())
    weighted = build(panel, sample_weights="weight", degree=2).fit(starts=2)
    fit = build(repeated, cluster="family", degree=2).fit(starts=2)
    assert_allclose(weighted.params, fit.params, rtol=1e-5)
    assert_allclose(weighted.std_errors, fit.std_errors, rtol=1e-5)


def test_no_lag_crosses_a_gap_or_a_missing_value(panel, build, perfect):
    inner = panel.index[(panel["firm"].shift(1) == panel["firm"].shift(-1))][0]
    gap = build(panel.drop(inner), degree=2).fit(starts=1)
    panel.loc[inner, "k"] = np.nan
    missing = build(panel, degree=2).fit(starts=1)
    assert gap.nobs == missing.nobs == perfect.nobs - 2
    assert gap.params.equals(missing.params)
    assert "1 dropped for missing values" in missing.summary()


def test_all_firms_may_perform(panel, build):
    fit = build(panel.query("rd > 0"), degree=2).fit(starts=2)
    assert not {"performer", "g0_h"} & set(fit.params.index)
    assert om.production.elasticities(fit).loc["persistence_nonperformers", "rows"] == 0
    assert np.isfinite(om.production.rates_of_return(fit)).all(axis=None)


def test_results_pickle(perfect):
    copy = pickle.loads(pickle.dumps(perfect))
    assert copy.summary() == perfect.summary()
    assert copy.productivity.equals(perfect.productivity)


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
def test_the_search_respects_an_edit_as_it_does_a_constraint():
    data = om.data.simulate("production", 120, seed=1)
    model = om.Production(data, **data.attrs["columns"])
    stated = model.fit("onestep", constraints="capital = 0.25", starts=12)
    problem = model.formulate("onestep", starts=12)
    problem.model.theta["capital"].fix(0.25)
    assert problem.solve().solve_report.objective == pytest.approx(stated.solve_report.objective)


def test_the_search_minimises_the_recentred_objective(perfect):
    model = recentred(perfect)
    fit = model.fit(first_step=perfect.params, starts=2)
    assert fit.tests["J"].statistic == pytest.approx(0, abs=1e-8)
    search, weight = specification_of(model), fit_of(fit).formulation.weight
    assert_allclose(search.descend(perfect.params.to_numpy(), weight), perfect.params, 1e-6)


def changed(column, value):
    return lambda data: data.assign(
        **{column: data[column].astype(object).mask(data.index == data.index[3], value)}
    )


@pytest.mark.parametrize(
    ("edit", "changes", "error", "message"),
    [
        (lambda d: pd.concat([d, d.iloc[:1]]), {}, om.DataError, "firm 1001 has more than one row"),
        (changed("k", -np.inf), {}, om.DataError, "'k' is not finite in row 1588"),
        (changed("k", "n/a"), {}, om.DataError, "'k' must hold numbers"),
        (changed("rd", -1.0), {}, om.DataError, "in levels, not logs"),
        (changed("year", 1990.5), {}, om.DataError, "whole numbers"),
        (lambda d: d.assign(year=pd.to_datetime(d["year"].astype(str))), {}, om.DataError, "dates"),
        (lambda d: d.assign(year=5 * d["year"]), {}, om.DataError, "consecutive"),
        (lambda d: d.assign(rd=0), {}, om.IdentificationError, "0 rows follow a year with R&D"),
        (lambda d: d.assign(m=2 * d["l"]), {}, om.IdentificationError, "'materials'"),
        (lambda d: d.query("year < 1992"), {}, om.IdentificationError, "trend=None"),
        (lambda d: d.query("firm < 1041"), {}, om.IdentificationError, "only 40 clusters"),
        (lambda d: d.assign(z=1), {"demand_shifter": "z"}, om.DataError, "never varies"),
        (None, {"instruments": ["k", "w"]}, om.IdentificationError, "only 4 instruments"),
        (None, {"capital": "kk"}, om.DataError, "no column 'kk'"),
        (None, {"capital": "l"}, om.SpecificationError, "both labor= and capital="),
        (None, {"price": "l"}, om.SpecificationError, "both labor= and price="),
        (None, {"materials_price": "m"}, om.SpecificationError, "materials= and materials_price="),
        (None, {"price": "year"}, om.SpecificationError, "both time= and price="),
        (None, {"competition": "imperfect"}, om.SpecificationError, "demand_shifter="),
        (None, {"materials": None}, om.SpecificationError, "materials="),
        (None, {"instruments": "interacted", "rd": None}, om.SpecificationError, "rd="),
        (None, {"instruments": "all"}, om.SpecificationError, "'paper'"),
        (None, {"trend": "quadratic"}, om.SpecificationError, "'dummies'"),
        (None, {"degree": 0}, om.SpecificationError, "at least 1"),
        (None, {"degree": 50}, om.SpecificationError, "Lower degree="),
    ],
)
def test_bad_input(panel, build, edit, changes, error, message):
    with pytest.raises(error, match=message):
        build(panel if edit is None else edit(panel), **changes).fit(starts=1)


@pytest.mark.parametrize(
    ("columns", "changes", "message"),
    [
        ({"z": "z > 0"}, {"demand_shifter": "z"}, "'q_zz'.* repeat lower powers"),
        ({"p": "p + 4.6"}, {"demand_shifter": "z"}, "price= lies far from 0"),
        ({"m": "l + w - pm"}, {}, "redundant instrument is dropped: 'materials_lag'"),
    ],
)
def test_doubtful_input_warns(panel, build, columns, changes, message):
    data = panel.assign(**{name: panel.eval(text) for name, text in columns.items()})
    with pytest.warns(om.OptModelsWarning) as caught:
        build(data, **changes)
    assert pd.Series([str(each.message) for each in caught]).str.contains(message).any()


def test_none_is_offered_as_none(panel, build):
    with pytest.raises(om.SpecificationError, match="'dummies', None"):
        build(panel, trend="quadratic")
