"""The units that hold up a conclusion, against fits of the data without them."""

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
