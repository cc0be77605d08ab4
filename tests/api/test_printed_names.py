"""Whatever a summary prints can be typed back."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om

PARTS = ["estimate", "std_error"]


def in_table(fit, names):
    table = pd.read_csv(StringIO(om.table([fit], "csv", params=names)), index_col=0)
    return table.loc[names].astype(float)


def assert_typed_back(fit, printed):
    names = list(printed.index)
    assert_allclose(fit.delta([f"0 + {name}" for name in names])[PARTS], printed[PARTS], 1e-6)
    assert_allclose(fit.delta(lambda theta: [theta[k] for k in names])[PARTS], printed[PARTS], 1e-6)
    assert_allclose(fit.conf_int(params=names), printed[["lower", "upper"]], 1e-6)
    assert_allclose(in_table(fit, names), printed[PARTS], 1e-6)
    for name, t in printed["t"].items():
        assert fit.wald(f"{name} = 0").statistic == pytest.approx(t**2, rel=1e-5)
        assert fit.wald(name).statistic == pytest.approx(t**2, rel=1e-5)


def test_the_terms_of_a_formula_need_no_backticks():
    data = om.data.load("mroz").dropna(subset="lwage")
    fit = om.LinearIV("lwage ~ np.log(educ) + I(exper**2) + C(city)*age", data).fit("2sls")
    assert_typed_back(fit, fit.to_frame())
    assert_typed_back(fit, fit.to_frame().loc[["I(exper ** 2)"]].set_axis(["I(exper**2)"]))


def test_a_lag_is_typed_as_it_stood_in_the_formula():
    data = om.data.simulate("dynamic", 200)
    fit = om.DynamicPanel("y ~ L(y,1) + x", data, unit="unit", time="year", collapse=True).fit()
    assert_typed_back(fit, fit.to_frame().loc[["L(y, 1)"] * 2].set_axis(["L(y,1)", "L(y)"]))
    long_run = fit.params["x"] / (1 - fit.params["L(y, 1)"])
    assert fit.delta("x / (1 - L(y,1))")["estimate"].item() == pytest.approx(long_run)


@pytest.fixture(scope="module")
def firms():
    return om.data.simulate("proxy", 150)


def proxy(data, **options):
    keys = {"output": "y", "free": "l", "state": "k", "proxy": "m", "firm": "firm", "time": "year"}
    return om.LevinsohnPetrin(data, **keys | options)


@pytest.fixture(scope="module")
def fit(firms):
    return proxy(firms).fit()


def test_averages_are_read_beside_the_parameters_but_not_among_them(fit):
    assert_typed_back(fit, fit.averages)
    assert list(fit.delta(lambda theta: dict(theta)).index) == list(fit.params.index)
    assert list(fit.conf_int().index) == list(fit.params.index)


def test_a_wald_region_of_averages_lies_where_their_test_begins_to_reject(fit):
    names = ["persistence", "returns_to_scale"]
    a, b = fit.conf_region(names, method="wald").boundary.iloc[3]
    assert fit.wald(f"persistence = {a}, returns_to_scale = {b}").pvalue == pytest.approx(0.05)
    with pytest.raises(om.SpecificationError, match="wald"):
        fit.conf_region(names)


def test_a_bootstrap_is_never_tabulated_with_the_fits_own_errors(firms):
    fit = proxy(firms.rename(columns={"k": "persistence"}), state="persistence", degree=2).fit()
    boot = fit.bootstrap(3, warm=True)
    shown = in_table(boot, ["persistence"]).iloc[0, 1]
    assert shown == pytest.approx(boot.draws["persistence"].std())
    with pytest.raises(om.SpecificationError, match="returns_to_scale"):
        om.table([boot], params=["returns_to_scale"])


def test_a_stack_is_never_tabulated_with_a_fits_own_errors(fit):
    with pytest.raises(om.SpecificationError, match="returns_to_scale"):
        om.table([om.stack({"a": fit})], params=["returns_to_scale"], by_equation=True)


def test_an_average_that_repeats_parameters_adds_no_degree_of_freedom(fit):
    joint = fit.wald("elasticity( l ) = 0.6, k = 0.4, returns_to_scale = 1")
    own = fit.wald("l = 0.6, k = 0.4")
    assert (joint.df, joint.statistic) == (2, pytest.approx(own.statistic))


def test_the_sum_of_elasticities_that_vary_by_row_adds_no_degree_of_freedom():
    data = om.data.simulate("proxy", 150, gross_output=True)
    fit = om.GNR(data, **data.attrs["columns"], law_degree=1).fit()
    each = "elasticity(l) = 0.2, elasticity(k) = 0.2, elasticity(m) = 0.5"
    joint = fit.wald(f"{each}, returns_to_scale = 0.9")
    assert (joint.df, joint.statistic) == (3, pytest.approx(fit.wald(each).statistic))


def test_an_average_that_a_constraint_pins_has_no_error_and_nothing_to_test(firms):
    fit = proxy(firms).fit(constraints="l + k = 1")
    assert_allclose(fit.delta("returns_to_scale")[PARTS].iloc[0], [1, 0], atol=1e-8)
    assert fit.averages.loc["returns_to_scale", "std_error"] == 0
    with pytest.raises(om.SpecificationError, match="already pins"):
        fit.wald("elasticity(l) + elasticity(k) = 1")


def test_the_model_is_not_solved_under_a_restriction_on_an_average(firms, fit):
    for call in (
        lambda: fit.lr_test("persistence = 0.7"),
        lambda: fit.conf_int(method="profile", params="elasticity(l)"),
        lambda: proxy(firms).fit(constraints=lambda theta: theta["returns_to_scale"] == 1),
    ):
        with pytest.raises(om.SpecificationError, match="wald"):
            call()


def test_a_name_that_is_both_means_the_parameter_and_offers_the_other(firms):
    fit = proxy(firms.rename(columns={"k": "persistence"}), state="persistence").fit()
    with pytest.warns(om.SpecificationWarning, match="averages.persistence") as seen:
        twice = fit.delta("persistence + persistence")["estimate"].item()
    assert (len(seen), twice) == (1, pytest.approx(2 * fit.params["persistence"]))
    average = fit.averages.loc[["persistence"]]
    assert_typed_back(fit, average.set_axis(["averages.persistence"]))


def test_a_product_of_parameters_stays_one_with_a_warning():
    data = om.data.load("mroz").dropna(subset="lwage").rename(columns={"age": "educ*exper"})
    fit = om.LinearIV("lwage ~ educ + exper + `educ*exper`", data).fit("2sls")
    with pytest.warns(om.SpecificationWarning, match=r"`educ\*exper`"):
        test = fit.wald("educ*exper = 0")
    assert test.statistic == fit.wald(lambda theta: theta["educ"] * theta["exper"]).statistic


@pytest.mark.filterwarnings("ignore::optmodels.IdentificationWarning")
@pytest.mark.parametrize("method", ["iterated", "sequential"])
def test_cdm_reads_its_research_equations(method):
    data = om.data.simulate("cdm", 800, industries=1)
    data["new"] = 1.0 * (data["patents"] > 0)
    formulas = ["rd ~ l + s + d", "k ~ l + s + d", "new ~ l", "q_patents ~ l + c"]
    fit = om.CDM(data, *formulas, kind="binary").fit(method)
    assert_typed_back(fit, fit.reduced_form.to_frame().loc[["research.rho", "selection.s"]])
    indirect = fit.effects().loc[("innovation", "s", "indirect"), PARTS]
    assert_allclose(fit.delta("innovation.research * research.s")[PARTS].iloc[0], indirect, 1e-6)


def test_observations_never_mix_rows_and_units():
    data = om.data.simulate("ipw_panel", 300)
    weighted = om.IPW.from_panel("y ~ x", data, "unit", time="wave", selection="y + x")
    fits = [om.LinearIV("y ~ x", data).fit("2sls"), weighted.fit("twostep")]
    table = pd.read_csv(StringIO(om.table(fits, "csv")), index_col=0).iloc[:, ::2]
    assert_allclose(table.loc["Observations"].astype(float), [len(data), np.nan])
    assert_allclose(table.loc["Units"].astype(float), [np.nan, 300])


@pytest.mark.parametrize("keys", [{"selection": "y"}, {"time": "wave"}])
def test_a_panel_needs_its_waves_and_its_selection(keys):
    with pytest.raises(TypeError, match="wave= or as time=|needs selection="):
        om.IPW.from_panel("y ~ x", None, "unit", **keys)
