"""Effects, categorical controls and first years in the proxy estimators."""

import json
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import optmodels as om
from optmodels.cli.specs import Spec

pytestmark = pytest.mark.filterwarnings(r"ignore:There are \d+ (roots|minima)")

MODELS = {
    "OP": (om.OlleyPakes, {"exit": True}, {"proxy": "i", "exit": True, "exit_degree": 1}),
    "LP": (om.LevinsohnPetrin, {}, {}),
    "ACF": (om.ACF, {}, {}),
    "Wooldridge": (om.Wooldridge, {}, {}),
    "GNR": (om.GNR, {"gross_output": True}, {}),
}
SMALL = {"degree": 1, "law_degree": 1, "rd": None, "controls": []}
COLUMNS = ["estimate", "std_error"]


def simulated(**design):
    return om.data.simulate("proxy", 300, periods=4, industries=3, **design)


@pytest.fixture(scope="module")
def firms():
    return simulated()


def lp(data, model=om.LevinsohnPetrin, **changes):
    return model(data, **data.attrs["columns"] | SMALL | changes)


def dummies(data):
    return pd.get_dummies(data[["year", "industry"]].astype(str), dtype=float).to_numpy()


def residual(y, *x):
    x = np.column_stack(x)
    return y - x @ np.linalg.lstsq(x, y, rcond=1e-10)[0]


@pytest.mark.parametrize("name", MODELS)
def test_deflators_of_years_and_industries_move_only_the_effects(name):
    model, design, options = MODELS[name]
    data = simulated(**design)
    fit = lp(data, model, **options).fit()
    shift = 0.5 * (data["year"] == 2003) - 0.8 * (data["industry"] == 2)
    prices = {} if name == "GNR" else {x: data[x] + 0.3 * shift for x in "mi"}
    other = lp(data.assign(y=data["y"] + shift, **prices), model, **options).fit()
    assert_allclose(other.averages[COLUMNS], fit.averages[COLUMNS], rtol=1e-4)
    moved = (other.params - fit.params)[["year[2002]", "year[2003]", "industry[2]"]]
    assert_allclose(moved, [0, 0.5, -0.8], atol=1e-5)
    assert_allclose(dummies(data).T @ fit.productivity_all["omega"], 0, atol=1e-6)
    table = fit.averages.loc[["elasticity(l)", "elasticity(k)"]]
    truth = pd.Series(data.attrs["truth"])[table.index]
    assert ((table["estimate"] - truth).abs() < 3.5 * table["std_error"]).all()
    if name != "Wooldridge":  # whose moments are not all zero, so that the two errors differ
        exact = lp(data, model, **options).fit(cov="influence")
        assert_allclose(exact.std_errors["k"], fit.std_errors["k"], rtol=0.01)


def test_levinsohn_petrin_with_effects_is_three_regressions(firms):
    y, labor, k, m = (firms[x].to_numpy() for x in "ylkm")
    d, later = dummies(firms), np.flatnonzero(firms["firm"].duplicated())
    net = residual(labor, k, m, d)
    b_l, e = net @ y / (net @ net), residual(y, labor, k, m, d)

    def squares(b_k):
        omega = residual(y - e - b_l * labor - b_k * k, d)
        return np.sum(residual((omega + e)[later], omega[later - 1], d[later]) ** 2)

    b_k = optimize.minimize_scalar(squares, (0.2, 0.4)).x
    fit = lp(firms).fit()
    assert_allclose(fit.params[["l", "k"]], [b_l, b_k], atol=1e-6)
    parts = fit.productivity_all[["omega", "effect", "e"]].sum(axis=1)
    assert_allclose(parts, y - b_l * labor - b_k * k, atol=1e-5)
    assert fit.wald("year").df == 3
    least = om.production.ols(fit).params[["l", "k"]]
    assert_allclose(least, np.linalg.lstsq(np.c_[labor, k, d], y, rcond=1e-10)[0][:2])


def test_cells_are_the_same_model_however_they_are_spelled(firms):
    cells = lp(firms.astype({"year": float}), effects="year:industry").fit()
    crossed = lp(firms, effects=["year", "industry", "year:industry"]).fit()
    assert_allclose(cells.averages[COLUMNS], crossed.averages[COLUMNS], rtol=1e-5)
    assert "year[2001]:industry[2]" in cells.params
    assert "year[2001]:industry[2]" not in crossed.params
    assert [fit.wald("year:industry").df for fit in (cells, crossed)] == [11, 6]


def test_a_level_without_exits_leaves_the_probit():
    data = simulated(exit=True)
    stays = data.groupby("firm")["year"].transform("max") == 2004
    fit = lp(data[stays | (data["industry"] != 2)], om.OlleyPakes, **MODELS["OP"][2]).fit()
    assert list(fit.params.filter(like="survival.industry").index) == ["survival.industry[3]"]
    # With p = 1 in all its rows, g is a line in last year's productivity there.
    rows = data.set_index(["firm", "year"])[["industry"]].join(fit.productivity, how="inner")
    rows = rows.xs(2003, level="year")
    gaps = (rows["g"] - fit.params["g_h"] * rows["omega_lag"]).groupby(rows["industry"]).std()
    assert gaps[2] < 1e-10 < gaps[1]


@pytest.mark.parametrize("model", [om.LevinsohnPetrin, om.Wooldridge])
def test_a_level_with_one_row_changes_nothing_else_and_draws_may_lack_it(firms, model):
    data = pd.concat([firms, firms[:1].assign(firm=0, industry=9)], ignore_index=True)
    data.attrs = firms.attrs
    fit, without = lp(data, model).fit(), lp(firms, model).fit()
    assert_allclose(fit.to_frame().loc["k", COLUMNS], without.to_frame().loc["k", COLUMNS], 1e-4)
    assert "there is one firm" in " ".join(fit.summary().split())
    draws = fit.bootstrap(4, seed=0, method="pairs").draws
    assert draws["industry[2]"].notna().sum() == 4
    assert draws["industry[9]"].isna().any()


def test_a_draw_without_the_base_level_has_no_effects_to_compare(firms):
    data = pd.concat([firms, firms[:1].assign(firm=0, industry=0)], ignore_index=True)
    data.attrs = firms.attrs
    draws = lp(data).fit().bootstrap(4, seed=0, method="pairs").draws
    lacking = draws["industry[3]"].isna()
    assert lacking.any()
    assert draws.loc[lacking, ["Intercept", "industry[1]"]].isna().all(axis=None)
    assert draws[["k", "year[2002]"]].notna().all(axis=None)


def test_the_analyses_count_the_effects_as_time(firms):
    fit = lp(firms, rd="rd").fit()
    every = fit.productivity_all
    change = every["effect"].groupby("firm").diff()[every["xi"].groupby("firm").shift().notna()]
    assert om.production.decomposition(fit).loc["time", "mean"] == pytest.approx(change.mean())
    assert "rd_intensity" in om.production.knowledge_capital(fit, "differences").params


def test_a_spec_file_takes_effects_and_unit(firms, tmp_path):
    firms.to_csv(tmp_path / "firms.csv", index=False)
    keys = firms.attrs["columns"] | SMALL | {"model": "LevinsohnPetrin", "data": "firms.csv"}
    keys["unit"] = keys.pop("firm")
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items() if value]
    (tmp_path / "spec.toml").write_text("\n".join(lines))
    fit = Spec.load(str(tmp_path / "spec.toml")).fit()
    assert_allclose(fit.params, lp(firms).fit().params, atol=1e-8)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"effects": ["firm"]}, om.SpecificationError, "'firm' has two firms"),
        ({"effects": ["year:sector"]}, om.DataError, "no column 'sector'"),
        ({"controls": ["industry"]}, om.SpecificationError, "'industry' is given in both"),
        ({"controls": ["effect"]}, om.IdentificationError, "absorb 'effect'"),
        ({"state": ["k", "effect"]}, om.IdentificationError, "absorb 'effect'"),
        ({"controls": ["same"]}, om.IdentificationError, "'same' is 'a' in every row"),
        ({"unit": "firm"}, om.SpecificationError, "firm= or as unit="),
        ({"firm": None}, om.SpecificationError, "firm= or as unit="),
    ],
)
def test_bad_effects_and_controls_are_named(firms, changes, error, message):
    with pytest.raises(error, match=message):
        lp(firms.assign(same="a"), **changes)


def test_a_row_without_a_level_is_dropped(firms):
    lacking = firms.index % 17 == 0
    fit = lp(firms.assign(industry=firms["industry"].mask(lacking))).fit()
    pd.testing.assert_series_equal(fit.params, lp(firms[~lacking]).fit().params)


def test_a_categorical_control_is_its_dummies(firms):
    codes = np.array(["07", "20", "35"])[(firms["firm"] // 3 + firms["export"].astype(int)) % 3]
    by_hand = firms.assign(b=1.0 * (codes == "20"), c=1.0 * (codes == "35"))
    expected = lp(by_hand, controls=["b", "c"]).fit()
    codes[-1] = "99"  # in a last row, which is no lag
    for column in (codes, pd.Categorical(codes, ["00", "07", "20", "35", "99"])):
        fit = lp(firms.assign(owner=column), controls="owner").fit()
        assert_allclose(fit.params[["k", "owner[20]", "owner[35]"]], expected.params[[*"kbc"]])
        assert fit.wald("owner").df == 2
    binary = firms.assign(export=pd.Categorical(firms["export"], [1, 0]))
    plain, fit = (lp(data, controls="export").fit() for data in (firms, binary))
    pd.testing.assert_series_equal(fit.params, plain.params)
    with pytest.warns(om.DataWarning, match="'w' holds text that looks like numbers"):
        lp(firms.assign(w=firms["w"].round(1).astype(str)), controls="w")


def test_productivity_in_first_years(firms):
    columns = {"unit": "firm", "time": "year", "output": "y", "labor": "l", "capital": "k"}
    data = om.data.simulate("proxy", 200).assign(p=0.0)
    priced = om.Production(data, **columns, wage="w", price="p", degree=1, trend=None)
    for rows, fit in ((firms, lp(firms, effects=[]).fit()), (data, priced.fit("2sls", starts=2))):
        every, first = fit.productivity_all, ~rows["firm"].duplicated().to_numpy()
        pd.testing.assert_frame_equal(every[~first], fit.productivity)
        assert every.loc[first, ["g", "xi", "omega_lag"]].isna().all(axis=None)
        inputs = rows[["l", "k"]] @ fit.averages["estimate"].to_numpy()[:2]
        assert np.ptp((every["omega"] + every["e"]).to_numpy() + inputs - rows["y"]) < 1e-9


def test_markups_from_a_share_of_revenue_warn(firms):
    fit, share = lp(firms).fit(), firms["log_share"]
    for given, count in ((share, 0), (share - np.log(2.5), 1)):
        with pytest.warns(om.OptModelsWarning) as said:
            om.production.markups(fit, input="l", share=given)
        assert sum("value added" in str(each.message) for each in said) == count


def test_a_table_of_estimators_says_what_sample_each_used(firms):
    fits = {"LP": lp(firms).fit(), "W": lp(firms, om.Wooldridge, effects=[]).fit()}
    compared = om.production.compare(fits)
    table = pd.read_csv(StringIO(om.table(compared, "csv")), index_col=0)
    later = firms["firm"].duplicated()
    estimates = table.filter(like="estimate")
    assert list(estimates) == ["OLS estimate", "LP estimate", "W estimate"]
    assert list(estimates.loc["Observations"].astype(int)) == [len(firms), len(firms), later.sum()]
    assert list(estimates.loc["With a previous year"][1:].astype(int)) == [later.sum()] * 2
    assert list(estimates.loc["Effects"]) == ["year, industry", "year, industry", "none"]
    assert float(table.loc["k", "LP std_error"]) == pytest.approx(fits["LP"].std_errors["k"])
    scale = fits["LP"].params[["l", "k"]].sum()
    assert float(table.loc["returns_to_scale", "LP estimate"]) == pytest.approx(scale)
    assert "OLS" not in om.table(compared[["LP"]].round(3), style="journal")
