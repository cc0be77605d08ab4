"""The analyses, against the paper's formulas written with pandas."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import optmodels as om
from optmodels import production


def omega(rows, b, lag=""):
    c = {name: rows[name + lag].to_numpy() for name in ("l", "k", "w", "pm", "p")}
    h = -b["trend"] * (rows["year"].to_numpy() - 1989 - bool(lag)) - b["capital"] * c["k"]
    h = h + (1 - b["labor"] - b["materials"]) * c["l"] + c["w"] - c["p"]
    return h + b["materials"] * (c["pm"] - c["w"])


def g1(b, h, r):
    terms = [name[3:] for name in b if name.startswith("g1_")]
    return b["performer"] + sum(b["g1_" + x] * h ** x.count("h") * r ** x.count("r") for x in terms)


def g0(b, h):
    return b["g0_h"] * h + b["g0_hh"] * h**2 + b["g0_hhh"] * h**3


@pytest.fixture(scope="module")
def rows(lagged, perfect):
    """The rows used, with productivity computed from the estimates, and values two years back."""
    b, d = dict(perfect.params), lagged["rd_1"] > 0
    rows = lagged.assign(omega=omega(lagged, b), h=omega(lagged, b, "_1"), d=d)
    rows["r"] = np.log(rows["rd_1"].where(d))
    rows["raw_g"] = g1(b, rows["h"], rows["r"]).where(d, g0(b, rows["h"]))
    rows["g"] = rows["raw_g"] + (rows["omega"] - rows["raw_g"]).mean()
    rows["xi"] = rows["omega"] - rows["g"]
    earlier = rows.groupby("firm")[["g", "y_1", "rd_1"]].shift()
    return rows.assign(g_1=earlier["g"], y_2=earlier["y_1"], rd_2=earlier["rd_1"])


def yearly_mean(rows, values, weights):
    return (
        (values * weights).groupby(rows["year"]).sum() / weights.groupby(rows["year"]).sum()
    ).mean()


def test_productivity(perfect, rows):
    table, b = perfect.productivity, perfect.params
    assert list(table.index) == list(zip(rows["firm"], rows["year"], strict=True))
    assert table.index.names == ["firm", "year"]
    assert_allclose(
        table[["omega", "g", "xi", "omega_lag"]], rows[["omega", "g", "xi", "h"]], 0, 1e-12
    )
    inputs = rows[["l", "k", "m"]].to_numpy() @ b[["labor", "capital", "materials"]]
    v = rows["y"] - b["Intercept"] - b["trend"] * (rows["year"] - 1989) - inputs - rows["raw_g"]
    assert_allclose(table["xi"] + table["e"], v, atol=1e-12)
    ratios = production.variance_ratios(perfect)["ratio"]
    assert_allclose(ratios[["e", "xi"]], table[["e", "xi"]].var() / table["omega"].var())


def test_levels_by_size(perfect, rows, panel):
    large = panel.groupby("firm")["k"].transform("first") > 5.3
    table = production.levels(perfect, by=large)
    small = rows[rows["firm"].isin(panel.loc[~large, "firm"])]
    without, with_rd = small.loc[~small["d"], "g"], small.loc[small["d"], "g"]
    t, f = (
        stats.ttest_ind(without, with_rd, equal_var=False).statistic,
        without.var() / with_rd.var(),
    )
    pvalues = (
        stats.t.sf(t, min(len(without), len(with_rd)) - 1),
        stats.f.sf(f, len(without) - 1, len(with_rd) - 1),
    )
    assert_allclose(table.loc[False, ["t", "F", "t_pvalue", "F_pvalue"]], [t, f, *pvalues])
    assert table.loc[False, "difference"] == pytest.approx(with_rd.mean() - without.mean())
    assert table.loc[True, "nonperformers"] < 20
    assert np.isnan(table.loc[True, "ks_pvalue"])


def test_growth(perfect, rows):
    table, rows = production.growth(perfect), rows.dropna(subset="g_1")
    change, size = perfect.params["trend"] + rows["g"] - rows["g_1"], np.exp(rows["y_2"])
    total = yearly_mean(rows, change, size)
    assert table.loc["all", "mean"] == pytest.approx(change.groupby(rows["firm"]).mean().mean())
    assert table.loc["all", "weighted_mean"] == pytest.approx(total)
    expected = [
        yearly_mean(rows, change, size * rows["d"]),
        yearly_mean(rows, change * rows["d"], size) / total,
    ]
    assert_allclose(table.loc["performers", ["weighted_mean", "contribution"]], expected)
    trimmed = production.growth(perfect, trim=0.025)
    assert trimmed.loc["all", "rows"] == len(stats.trimboth(change, 0.025))


def test_survey_weights_act_as_repeated_firms(perfect, rows, panel):
    weight = 1 + 13 * (panel["firm"] % 3 == 0)
    repeated = rows.loc[rows.index.repeat(1 + 13 * (rows["firm"] % 3 == 0))]
    ratio = production.variance_ratios(perfect, weights=weight).loc["xi", "ratio"]
    assert ratio == pytest.approx(repeated["xi"].var() / repeated["omega"].var())
    difference = production.levels(perfect, weights=weight).loc["all", "difference"]
    assert difference == pytest.approx(repeated.groupby("d")["g"].mean().diff().iloc[1])
    slope = (
        g0(dict(perfect.params), repeated.loc[~repeated["d"], "h"].to_numpy() + 1e-30j).imag * 1e30
    )
    slope = slope[(slope >= 0) & (slope <= 1)]
    row = production.elasticities(perfect, weights=weight, unit_interval=True).iloc[2]
    quartiles = np.quantile(slope, [0.25, 0.5, 0.75], method="inverted_cdf")
    assert_allclose(row[["mean", "q1", "median", "q3"]], [slope.mean(), *quartiles])


def test_derivatives_and_their_errors(perfect, rows):
    performers, table = rows[rows["d"]], production.derivatives(perfect)
    r, level = performers["r"].to_numpy(), performers["rd_1"].to_numpy()

    def curvatures(b):
        h = omega(performers, b, "_1")
        by_r = b["g1_r"] + b["g1_hr"] * h + b["g1_hhr"] * h**2 + 3 * b["g1_rrr"] * r**2
        by_r = by_r + 2 * r * (b["g1_rr"] + b["g1_hrr"] * h)
        by_rr = 2 * b["g1_rr"] + 2 * b["g1_hrr"] * h + 6 * b["g1_rrr"] * r
        by_hr = b["g1_hr"] + 2 * b["g1_hhr"] * h + 2 * b["g1_hrr"] * r
        return np.array([by_r, by_hr / level, (by_rr - by_r) / level**2])

    b = dict(perfect.params)
    slopes = np.array([curvatures(b | {name: b[name] + 1e-30j}).imag * 1e30 for name in b])
    errors = np.sqrt(np.einsum("aji,ab,bji->ji", slopes, perfect.cov, slopes))
    names = ["rd_elasticity", "complementarity", "returns_to_rd"]
    assert table.loc[~rows["d"].to_numpy(), names].isna().all(axis=None)
    assert_allclose(table[names].dropna().T, curvatures(b), rtol=1e-7)
    assert_allclose(table[[name + "_std_error" for name in names]].dropna().T, errors, rtol=1e-7)
    t = (curvatures(b) / errors)[1:]
    shares = np.array([(t > 1.644854).mean(axis=1), (t < -1.644854).mean(axis=1)]).T
    assert shares.any()
    assert_allclose(production.complementarities(perfect, level=0.9), shares)


def test_rates_of_return(perfect, rows, panel):
    b, by_firm = dict(perfect.params), panel["firm"]
    added = (np.exp(panel["y"]) - np.exp(panel.eval("m + pm - p"))).groupby(by_firm).mean()
    leverage = rows["firm"].map(added / panel["rd"].where(panel["rd"] > 0).groupby(by_firm).mean())
    low = np.quantile(rows["r"].dropna(), 0.05, method="inverted_cdf")
    without = (g0(b, rows["h"]) + g1(b, rows["h"], low)) / 2
    weights = (rows["rd_2"] * rows["d"]).fillna(0)
    gross = yearly_mean(rows, leverage * (b["trend"] + rows["raw_g"] - without), weights)
    net = yearly_mean(rows, leverage * (b["trend"] + rows["g"] - rows["h"]), weights)
    stock = by_firm.map(np.exp(panel["k"]).groupby(by_firm).mean())
    physical = yearly_mean(panel, b["capital"] * by_firm.map(added) / stock, stock) - 0.1
    expected = [[gross, gross - net, net, net / physical], [physical + 0.1, 0.1, physical, 1]]
    assert_allclose(production.rates_of_return(perfect), expected)


def test_uncertainty(perfect, rows, panel):
    median = np.quantile(rows.loc[rows["d"], "rd_1"], 0.5, method="inverted_cdf")
    groups = pd.cut(rows["rd_1"], [-1, 0, median, np.inf], labels=False)
    y = np.log(rows["xi"] ** 2 / rows.groupby(groups)["omega"].transform("var", ddof=0))
    x = np.column_stack([np.ones(len(y)), rows["d"], rows["l"] > 4, rows["z_1"] > 0])
    table = production.uncertainty(perfect, large=panel["l"] > 4, investment="z")
    assert list(table.index) == ["Intercept", "rd", "large", "investment"]
    assert_allclose(table["estimate"], np.linalg.lstsq(x, y)[0])


def test_transitions_and_their_steady_state(perfect, panel):
    level = pd.Series(omega(panel, perfect.params), panel.index).groupby(panel["year"])
    place = 1 + (5 * (level.rank().astype(int) - 1)) // level.transform("size")
    following = place.groupby(panel["firm"]).shift(-1).fillna(6)[panel["year"] < 1999]
    moves = pd.crosstab(place, following, normalize="index").to_numpy()
    entered = ~panel["firm"].duplicated() & (panel["year"] > 1990)
    entry = place[entered].value_counts(normalize=True).sort_index().to_numpy()
    assert_allclose(production.transitions(perfect), np.vstack([moves, [*entry, 0]]))
    stock = entry @ np.linalg.inv(np.eye(5) - moves[:, :5])
    table = production.steady_state(perfect).drop("all")
    assert_allclose(table["steady_state"], stock / stock.sum())
    assert_allclose(table["duration"], 1 / (1 - np.diag(moves)))
    performers = production.steady_state(perfect, group="performers").drop("all")
    ever = panel.groupby("firm")["rd"].transform("max") > 0
    assert_allclose(performers["actual"], place[ever].value_counts(normalize=True).sort_index())
    assert not production.transitions(perfect, exit=0 * panel["y"])["exit"].any()


def test_ols(perfect, panel):
    x = np.column_stack([np.ones(len(panel)), panel[["l", "k", "m"]], panel["year"] - 1989])
    assert_allclose(production.ols(perfect).params, np.linalg.lstsq(x, panel["y"])[0])


def test_knowledge_capital_in_levels(panel, build):
    panel = panel.drop(panel.index[5::17]).assign(age=lambda d: d["year"] - 1985)
    stocks = []
    for _, firm in panel.groupby("firm"):
        spending, stock = firm.set_index("year")["rd"], 0.0
        for year in range(1985, 2000):
            stocks += [stock] * (year in spending.index)
            stock = 0.85 * stock + spending.get(year, spending.mean())
    d, t = np.array(stocks) > 0, panel["year"] - 1989
    per_material = panel[["y", "l", "k"]].sub(panel["m"], axis=0)
    x = np.column_stack(
        [per_material[["l", "k"]], np.log(np.where(d, stocks, 1)), t, d, d * t, t**0]
    )
    fit = production.knowledge_capital(build(panel), age="age")
    expected = np.linalg.lstsq(x, per_material["y"])[0][:3]
    assert_allclose(fit.params[["labor", "capital", "knowledge"]], expected)


def test_knowledge_capital_in_differences(perfect, panel, rows):
    added = np.exp(panel["y"]) / 2
    fit = production.knowledge_capital(
        perfect, "differences", value_added=added, constant_returns=False
    )
    changes = rows[["y", "l", "k"]].to_numpy() - rows[["y_1", "l_1", "k_1"]].to_numpy()
    intensity = 2 * rows["rd_1"] / np.exp(rows["y_1"])
    x = np.column_stack([np.ones(len(rows)), changes[:, 1:], intensity, rows["d"]])
    assert_allclose(fit.params, np.linalg.lstsq(x, changes[:, 0])[0])


def test_an_exogenous_fit_and_the_plots(perfect, panel, build):
    exogenous = build(panel, rd=None).fit(starts=2)
    assert list(production.elasticities(exogenous).index) == ["persistence"]
    assert list(production.derivatives(exogenous)) == ["persistence", "persistence_std_error"]
    assert production.levels(exogenous, rd="rd").loc["all", "performers"] == 188
    with pytest.raises(om.SpecificationError, match="no rd="):
        production.levels(exogenous)
    density, distribution = perfect.plot.levels(exogenous=exogenous)
    assert len(density.lines) == len(distribution.lines) == 3
    for line in density.lines:
        assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.02)
    h, g = perfect.plot.law_of_motion().lines[3].get_data()
    assert np.ptp(g - g0(perfect.params, h)) < 1e-12
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: production.growth(fit, trim=0.5), "share to cut"),
        (lambda fit: production.growth(fit, weights="p"), "negative"),
        (lambda fit: production.growth(fit, weights=pd.Series([1.0])), "no value in rows"),
        (lambda fit: production.levels(fit, by="size"), "no column 'size'"),
        (lambda fit: production.levels(fit.params), "Expected the result"),
        (lambda fit: production.transitions(fit, bins=1.5), "at least 2"),
        (lambda fit: production.rates_of_return(fit, negligible=5), "between 0 and 1"),
        (lambda fit: production.knowledge_capital(fit, value_added="p"), "not positive"),
    ],
)
def test_bad_options(perfect, call, message):
    with pytest.raises(om.OptModelsError, match=message):
        call(perfect)
