"""The units that hold up a conclusion, against fits of the data without them."""

import numpy as np
import pandas as pd
import pytest

import optmodels as om

pytestmark = pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
FORMULA = "lwage ~ educ + exper + city"


@pytest.mark.parametrize(
    ("name", "change", "cluster", "shows"),
    [
        ("city", "sign", None, lambda row: row.estimate < 0),
        ("city", "significance", None, lambda row: row.estimate > 0 and row.pvalue < 0.05),
        ("exper", "significance", None, lambda row: row.pvalue >= 0.05),
        ("city", "sign", "age", lambda row: row.estimate < 0),
    ],
)
def test_the_units_show_the_change_and_one_fewer_do_not(mroz, name, change, cluster, shows):
    def without(units):
        data = mroz[~(mroz[cluster] if cluster else mroz.index).isin(units)]
        return om.LinearIV(FORMULA, data, cluster=cluster).fit("2sls")

    fit = without([])
    found = fit.fragility(name, change, max_share=0.3)
    row = without(found.units).to_frame().loc[name]
    assert found.confirmed
    assert shows(row)
    assert not shows(without(found.units[:-1]).to_frame().loc[name])
    assert (found.refitted, found.pvalue) == pytest.approx((row.estimate, row.pvalue))
    moved = fit.influence.loc[found.units, name].sum()
    assert found.predicted == pytest.approx(fit.params[name] - moved)
    assert list(found.plot().lines[-1].get_xydata()[0]) == [len(found.units), found.refitted]


def test_a_sturdy_sign_is_reported_with_the_largest_set_allowed(mroz):
    found = om.LinearIV(FORMULA, mroz[:100]).fit("2sls").fragility("educ", max_share=0.029)
    assert (len(found.units), found.share, found.confirmed) == (2, 0.02, False)
    assert "not prove" in str(found)


def test_a_failed_refit_confirms_nothing(mroz):
    fit = om.LinearIV("lwage ~ educ", mroz, cluster="city").fit("2sls")
    found = fit.fragility("educ", "significance")  # one cluster is left
    assert not found.confirmed
    assert "failed" in str(found)
    found.plot()


def test_a_pool_drops_the_rows_of_each_of_its_samples(mroz):
    def pooled(data):
        parts = {str(k): part for k, part in data.groupby(data.age > 40)}
        return om.pool({k: om.LinearIV(FORMULA, v).fit("2sls") for k, v in parts.items()})

    found = pooled(mroz).fit().fragility("city")
    rest = mroz.drop(found.units.get_level_values(-1))
    assert found.refitted == pytest.approx(pooled(rest).fit().params["city"])
    assert found.refitted < 0


def test_requests_without_an_answer_are_refused(wage_model):
    fit = wage_model.fit("2sls", constraints="exper = 0.04")
    for arguments, cause in [(["educ", "size"], "size"), (["edu"], "edu"), (["exper"], "held")]:
        with pytest.raises(om.SpecificationError, match=cause):
            fit.fragility(*arguments)
    with pytest.raises(om.SpecificationError, match="max_share"):
        fit.fragility("educ", max_share=10)
    with pytest.raises(om.SpecificationError, match="time series"):
        wage_model.fit("2sls", hac="bartlett").fragility("educ")
    problem = wage_model.formulate("onestep")
    problem.model.moment["motheduc"].deactivate()
    with pytest.raises(om.SpecificationError, match="replayed"):
        problem.solve().fragility("educ")


def simulated():
    rng = np.random.default_rng(1)
    x, e, u = rng.normal(size=(3, 60))
    rows = np.arange(60)
    return pd.DataFrame({"x": x, "y": 0.1 * x + e, "w": u + e, "g": rows // 12, "h": rows % 7})


def two_way(data, formula="y ~ x", **options):
    return om.LinearIV(formula, data, cluster=["g", "h"]).fit("2sls", **options)


def distance_on(first, *names):
    model = om.MinimumDistance(lambda b, pi: [pi[k] - b["x"] for k in names], first, {"x": 0})
    return model.fit("onestep")


def stacked(data):
    fits = {"y": two_way(data, "y ~ 0 + x"), "w": two_way(data.loc[9:], "w ~ 0 + x")}
    return distance_on(om.stack(fits), "y.x", "w.x")


@pytest.mark.parametrize(
    "estimate",
    [
        two_way,
        lambda data: two_way(data, cov="jackknife"),
        lambda data: distance_on(two_way(data), "x"),
        stacked,
    ],
)
def test_under_two_way_clusters_it_drops_rows_and_computes_the_errors_anew(estimate):
    data = simulated()
    found = estimate(data).fragility("x", max_share=0.04)
    row = estimate(data.drop(found.units)).to_frame().loc["x"]
    assert (found.refitted, found.pvalue) == pytest.approx((row.estimate, row.pvalue))


@pytest.mark.parametrize("cov", [None, "jackknife"])
def test_a_cluster_takes_its_own_dummy_with_it(cov):
    data = simulated()
    found = om.LinearIV("y ~ x + C(g)", data, cluster="g").fit("2sls", cov=cov).fragility("x")
    rest = om.LinearIV("y ~ x | g", data[~data.g.isin(found.units)], cluster="g")
    row = rest.fit("2sls", cov=cov).to_frame().loc["x"]
    assert (found.refitted, found.pvalue) == pytest.approx((row.estimate, row.pvalue), rel=1e-4)


def test_the_error_of_published_estimates_is_no_unit_to_drop():
    paper = pd.Series({"shift": 0.0}), pd.DataFrame([[1.0]], ["shift"], ["shift"])

    def mean(row, theta):
        return [row["y"] - theta["paper"]["shift"] - theta["m"]]

    for sign in (1, -1):
        data = simulated().assign(y=lambda data, sign=sign: sign * data.y)
        first = om.Moments(mean, data, {"m": 0}, given={"paper": paper}).fit("onestep")
        found = distance_on(first, "m").fragility("x", max_share=0.02)
        assert found.share == 1 / 60
        assert found.refitted == pytest.approx(data.y.drop(found.units).mean())


def test_minimum_distance_says_why_its_first_stage_has_no_units_to_drop():
    series = om.LinearIV("y ~ x", simulated()).fit("2sls", hac="bartlett")
    for first, cause in [(series, "Dropping rows"), ((series.params, series.cov), "dropped")]:
        with pytest.raises(om.SpecificationError, match=cause):
            distance_on(first, "x").fragility("x")
