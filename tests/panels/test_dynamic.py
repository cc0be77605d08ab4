"""Difference and system GMM."""

import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from dynamic_cases import CASES, assert_some, cases, checked, data_of
from optmodels.api.model import specification_of
from optmodels.cli.main import main
from references import rejected

FORMULA = "y ~ L(y, 1) + x"


@pytest.fixture
def firms():
    return om.data.simulate("dynamic", 150, periods=5)


def model(data, formula=FORMULA, **options):
    return om.DynamicPanel(formula, data, **{"unit": "unit", "time": "year"} | options)


def assert_alike(fit, other):
    assert_allclose(fit.params, other.params, rtol=1e-7)
    assert_allclose(fit.std_errors, other.std_errors, rtol=1e-7)
    for name, test in other.tests.items():
        assert fit.tests[name].statistic == pytest.approx(test.statistic, rel=1e-6)


@rejected
@pytest.mark.parametrize("case", cases("dynamic panel"))
def test_reference_values(case):
    biased = case["id"] == "dynamic_system_onestep"
    with pytest.warns(om.OptModelsWarning, match="One-step") if biased else nullcontext():
        fit, also = checked(case), case["also"]
    assert len(fit.multipliers) == also["moments"]
    if "units" in also:
        assert len(fit.weights) == also["units"]
    if "time_effects" in also:
        assert_some(fit.params, also["time_effects"])


@pytest.mark.parametrize("method", ["cue", "el"])
def test_errors_for_many_weak_moments(method):
    case = CASES[f"dynamic_difference_predetermined_{method}"]
    formula, gmm = "n ~ L(n,1) + L(n,2) + w + L(w,1) + k", {"n": (2, None), "w": (1, 3)}
    panel = model(data_of(case), formula, unit="firm", gmm=gmm, time_effects=True)
    assert_some(panel.fit(method, cov="many_weak").std_errors, case["also"]["std_errors_many_weak"])


def test_cue_with_many_instruments_warns_of_its_usual_errors():
    with pytest.warns(om.OptModelsWarning, match="may be too small.*cov='many_weak'"):
        model(om.data.simulate("dynamic", 80)).fit("cue")


def test_the_default_is_two_steps_with_windmeijers_errors_and_the_outcomes_lags(firms):
    explicit = model(firms, gmm={"y": (2, None)}).fit("twostep", cov="windmeijer")
    assert_alike(model(firms).fit(), explicit)
    assert "AR(2) test" in str(explicit.summary())
    assert "AR(2) p-value" in str(om.table([explicit]))


def test_one_collapsed_lag_is_anderson_and_hsiao(firms):
    by_unit = firms.groupby("unit")
    wide = firms.assign(dy=by_unit.y.diff(), dx=by_unit.x.diff(), y2=by_unit.y.shift(2))
    wide["dy1"] = wide.groupby("unit").dy.shift()
    iv = om.LinearIV("dy ~ 0 + dx + [dy1 ~ y2]", wide, cluster="unit").fit("2sls")
    fit = model(firms, "y ~ x + L(y)", gmm={"y": (2, 2)}, collapse=True).fit()
    assert fit.nobs == iv.nobs
    assert_allclose(fit.to_frame(), iv.to_frame(), rtol=1e-7, atol=1e-12)


def test_an_outside_instrument_goes_in_a_bracket(firms):
    firms["z"] = firms.x + np.random.default_rng(0).standard_normal(len(firms))
    changes = firms.groupby("unit")[["y", "x", "z"]].diff().assign(unit=firms.unit)
    iv = om.LinearIV("y ~ 0 + [x ~ z]", changes, cluster="unit").fit("2sls")
    fit = model(firms, "y ~ [x ~ z]", gmm={}).fit()
    assert_allclose(fit.to_frame(), iv.to_frame(), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("system", [False, True])
def test_order_labels_and_units_do_not_matter_and_a_gap_is_a_missing_row(firms, system):
    rng, options = np.random.default_rng(1), {"system": system, "time_effects": True}
    lost = rng.random(len(firms)) < 0.05
    blank = firms.assign(y=firms.y.mask(lost), x=firms.x.mask(lost))
    fit = model(blank, **options).fit()
    other = firms[~lost].sample(frac=1, random_state=0)
    other = other.assign(unit="firm " + other.unit.astype(str), year=other.year - 2004.0)
    assert_alike(model(other, **options).fit(), fit)
    scaled = model(blank.assign(x=1e6 * blank.x, y=1e-3 * blank.y), **options).fit()
    assert_allclose(scaled.tvalues, fit.tvalues, rtol=1e-6)


def test_terms_within_and_round_a_lag(firms):
    firms["size"], firms["group"] = np.exp(firms.y), np.where(firms.x > 0, "high", "low")
    firms["y1"] = firms.groupby("unit").y.shift()
    firms["was low"] = firms.groupby("unit").x.shift().le(0).mask(firms.y1.isna()).astype(float)
    plain = model(firms, "y ~ L(y, 1) + L(y, 1):x + `was low`").fit()
    for formula in (
        "np.log(size) ~ L(np.log(size)) + L(np.log(size), 1):x + L(group)",
        "np.log(size) ~ np.log(L(size, 1)) + I(np.log(L(size)) * x) + C(L(group, 1))",
    ):
        fit = model(firms, formula).fit()
        assert_allclose(np.sort(fit.params), np.sort(plain.params), rtol=1e-7)


def test_a_lag_of_the_outcome_never_instruments_itself(firms):
    fit = model(firms, gmm={"x": (0, 1)}, collapse=True).fit()
    assert list(fit.multipliers.index) == ["L(x, 0)", "L(x, 1)"]


def test_the_influence_of_a_unit_is_what_repeating_it_does(firms):
    copies = pd.concat([firms.assign(unit=firms.unit + 1000 * k) for k in range(100)])
    one = firms[firms.unit == 7]
    more = model(pd.concat([copies, one.assign(unit=-1)])).fit().params
    fewer = model(copies[copies.unit != 7]).fit().params
    assert_allclose(model(firms).fit().influence.loc[7], 50 * (more - fewer), rtol=1e-3)


@pytest.mark.parametrize("method", ["pairs", "recentred"])
def test_the_bootstrap_draws_units_even_if_a_period_has_few(firms, method):
    thin = firms[(firms.year < 2005) | (firms.unit < 4)]
    fit = model(thin).fit("onestep")
    boot = fit.bootstrap(12, method=method, seed=0)
    assert len(boot.failures) == 0
    assert set(boot.tests) <= {"J"}
    assert_allclose(boot.std_errors, fit.std_errors, rtol=0.6)


@rejected
def test_a_constraint_is_the_same_as_moving_its_term(firms):
    fit = model(firms, gmm={"y": (2, None), "x": (0, 0)}).fit(constraints="x = 0")
    assert_allclose(
        fit.to_frame().iloc[:1],
        model(firms, "y ~ L(y, 1)", gmm={"y": (2, None), "x": (0, 0)}).fit().to_frame(),
        rtol=1e-6,
    )


@pytest.mark.filterwarnings("ignore:There are .* clusters of")
def test_more_instruments_than_units():
    crowded = model(om.data.simulate("dynamic", 20, periods=10))
    with pytest.warns(om.OptModelsWarning, match="37 instruments but only 20 units.*collapse"):
        fit = crowded.fit()
    assert fit.to_dict()["method"] == "one-step GMM"
    assert np.isnan(fit.tests["J"].pvalue)
    for method in ("twostep", "cue"):
        with pytest.raises(om.IdentificationError, match="only 'onestep' applies"):
            crowded.fit(method)


def test_three_periods_have_no_test_of_serial_correlation(firms):
    tests = model(firms[firms.year < 2004]).fit().tests
    assert "too few periods" in tests["AR(1)"].note
    assert np.isnan(tests["AR(2)"].pvalue)


def test_a_period_with_fewer_units_than_lags_loses_instruments(firms):
    with pytest.warns(om.OptModelsWarning, match=r"L\(y, 4\)\[2005\]"):
        thin = model(firms[(firms.year < 2005) | (firms.unit < 2)])
    assert thin.fit("onestep").tests["J"].df == 4


def test_a_lag_of_an_endogenous_regressor_is_not_quietly_exogenous(firms):
    with pytest.warns(om.OptModelsWarning, match=r"'L\(x, 1\)' is taken as strictly exogenous"):
        model(firms.eval("z = x**3"), "y ~ L(y, 1) + L(x, 1) + [x ~ z]")


def test_a_system_with_many_instruments_warns():
    firms = om.data.simulate("dynamic", 140)
    with pytest.warns(om.OptModelsWarning, match="23 instruments for 140 units. So many bias"):
        model(firms, system=True).fit()
    model(firms, system=True, collapse=True).fit()


def test_a_system_estimates_what_never_changes(firms):
    firms["old"] = firms.unit % 2
    with pytest.raises(om.IdentificationError, match="'old' never changes.*system=True"):
        model(firms, FORMULA + " + old")
    assert abs(model(firms, FORMULA + " + old", system=True).fit().tvalues["old"]) < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gmm": {"y": (1, None)}}, "must begin at 2"),
        ({"gmm": {"np.exp(y)": (1, None)}}, "must begin at 2"),
        ({"gmm": {"L(y, 1)": (0, None)}}, "must begin at 1"),
        ({"gmm": {"y": (3, 2)}}, "first and a last lag"),
        ({"gmm": {"y": 2}}, "first and a last lag"),
        ({"gmm": {"y": (2.5, None)}}, "first and a last lag"),
        ({"gmm": ["y"]}, "must map variables"),
        ({"gmm": {"yy": (2, None)}}, "no column 'yy'"),
        ({"gmm": {"y": (9, None)}}, "missing or zero"),
        ({"gmm": {}}, r"2 parameters but only 1 instrument"),
        ({"system": "no"}, "True or False"),
        ({"time": "unit"}, "both unit= and time="),
        ({"unit": "firm"}, "no column 'firm'"),
        ({"formula": "y ~ lag(y)"}, "goes by row"),
        ({"formula": "y ~ L(y, 1:2)"}, "one term for each lag"),
        ({"formula": "y ~ L(y, -1)"}, "one term for each lag"),
        ({"formula": "y ~ L(y, 1"}, "not closed"),
        ({"formula": "y ~ L(q, 1)"}, "no column 'q'"),
        ({"formula": "y ~ L(y, 0) + x"}, "one term for each lag"),
        ({"formula": "y ~ L(y, 4)"}, "two consecutive periods"),
        ({"formula": "y ~ 1"}, "no regressor"),
        ({"formula": "y ~ L(y) + year", "time_effects": True}, "'year' is a combination"),
    ],
)
def test_bad_arguments(firms, options, message):
    with pytest.raises(om.OptModelsError, match=message):
        model(firms, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: pd.concat([d, d[6:7]]), "unit 1 has more than one row for year 2002"),
        (lambda d: d.assign(year=5 * d.year), "steps of one"),
        (lambda d: d.assign(year=d.year / 4), "whole numbers"),
        (lambda d: d.assign(year=pd.to_datetime(d.year.astype(str))), "holds dates"),
        (lambda d: d.assign(y=d.y.mask(d.index == 0, np.inf)), "not finite"),
        (lambda d: d[d.unit == 0], "one value"),
    ],
)
def test_bad_data(firms, change, message):
    with pytest.raises(om.DataError, match=message):
        model(change(firms))


def test_a_spec_file_writes_none_as_text(firms, tmp_path, capsys):
    firms.to_csv(tmp_path / "firms.csv", index=False)
    (spec := tmp_path / "spec.toml").write_text(
        f'model = "DynamicPanel"\ndata = "firms.csv"\nformula = "{FORMULA}"\nunit = "unit"\n'
        'time = "year"\nsystem = true\ngmm = { y = [2, "None"], x = [1, 2] }\n'
    )
    main(["run", str(spec)])
    fit = model(firms, system=True, gmm={"y": (2, None), "x": (1, 2)}).fit()
    assert str(fit.tests["AR(2)"]) in capsys.readouterr().out


@pytest.mark.parametrize(
    ("made", "term", "options"),
    [
        (lambda lag: lag("y", 1), "L(y, 1)", {}),
        (lambda lag: lag("y", 1).fillna(0).astype("float32"), "L(y, 1)", {}),
        (lambda lag: np.exp(lag("y", 2) / 4), "np.exp(L(y, 2) / 4)", {}),
        (lambda lag: lag("y", 1) - lag("y", 2), "I(L(y, 1) - L(y, 2))", {}),
        (lambda lag: lag("x", 1), "L(x, 1)", {"gmm": {"y": (2, 3), "x": (2, 3)}}),
    ],
)
@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
def test_a_lag_that_was_made_as_a_column_does_not_instrument_itself(firms, made, term, options):
    firms["before"] = made(lambda name, k: firms.groupby("unit")[name].shift(k))
    # A column of the same rows, so that both fits have the same equations.
    firms["w"] = firms["x"].where(firms["year"] > 2001) ** 2
    fit, expected = (model(firms, f"y ~ {t} + w", **options).fit() for t in ("before", term))
    assert_allclose(fit.to_frame(), expected.to_frame(), rtol=1e-4)
    assert "'before' is taken as lag" in fit.summary()


def test_trends_and_rare_events_are_not_taken_for_lags(firms):
    firms["y"] += 100 * firms["year"]
    firms["event"] = 1 * (firms.groupby("unit")["y"].shift().rank(ascending=False) == 1)
    fit = model(firms, "y ~ L(y, 1) + year + event", collapse=True).fit("onestep")
    assert "strictly exogenous: 'year', 'event'" in fit.summary()


@pytest.mark.parametrize(
    ("bracket", "options", "fault"),
    [
        ("[x ~ L(x, 1)]", {}, "reads 'x' at lag 1"),
        ("[x ~ z + L(y - x, 1)]", {}, "at lag 1"),
        ("[x ~ before]", {}, "'before' reads 'x' at lag 1"),
        ("[x ~ z]", {"gmm": {"y": (2, 3), "z": (1, 2)}}, "reads 'z' at lag 0"),
        ("[x ~ z + L(y, 2)]", {"system": True, "gmm": {"y": (3, 3)}}, "holds the unit's effect"),
        ("[x ~ L(x, 2)]", {}, None),
        ("[x ~ L(z, 1)]", {}, None),
        ("[x ~ L(x, 1)]", {"gmm": {"y": (2, 3), "x": (1, 1)}, "collapse": True}, None),
    ],
)
def test_too_recent_a_lag_in_the_bracket_warns(firms, bracket, options, fault):
    firms["before"] = firms.groupby("unit")["x"].shift()
    firms["z"] = firms["x"] + np.random.default_rng(0).normal(size=len(firms))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(firms, f"y ~ L(y, 1) + {bracket}", **options)
    assert [fault in str(each.message) for each in caught] == ([True] if fault else [])


def test_a_sum_in_single_precision_is_collinear_in_differences_too(firms):
    noise = np.random.default_rng(0).normal(size=(2, len(firms)))
    firms["a"], firms["b"] = np.float32([[7], [11]] + 0.03 * noise)
    firms["c"] = firms["a"] + firms["b"]
    with pytest.raises(om.IdentificationError, match="'c' is a combination of 'a', 'b'"):
        model(firms, "y ~ L(y, 1) + a + b + c")
    with pytest.warns(om.OptModelsWarning, match=r"'D\(c\)' is a combination"):
        model(firms, "y ~ L(y, 1) + [x ~ a + b + c]")
    with pytest.warns(om.OptModelsWarning, match=r"'L\(c, 1\)' is a combination"):
        model(firms, gmm=dict.fromkeys("abc", (1, 1)), collapse=True)


@pytest.mark.parametrize("system", [False, True])
@pytest.mark.parametrize("thin", ["year > 2006", "year < 2004"])
def test_periods_that_share_a_few_units_leave_one_step_and_a_remedy(thin, system):
    firms = om.data.simulate("dynamic", 400, periods=9).query(f"unit < 10 or not ({thin})")
    with pytest.warns(om.OptModelsWarning, match="too few units.*collapse=True"):
        fit = model(firms, system=system).fit()
    assert fit.to_dict()["method"] == "one-step GMM"
    with pytest.raises(om.IdentificationError, match="too few units.*collapse=True"):
        model(firms, system=system).fit("twostep")
    assert model(firms, system=system, collapse=True).fit().tests["J"].df > 0


def test_one_step_system_gmm_warns_where_its_bias_matters():
    firms = om.data.simulate("dynamic", 300)
    with pytest.warns(om.OptModelsWarning, match="One-step system GMM biases 'L\\(y, 1\\)'"):
        model(firms, system=True).fit("onestep")
    model(firms, system=True).fit()
    model(om.data.simulate("dynamic", 1000), system=True, collapse=True).fit("onestep")


def test_the_estimated_bias_of_one_step_is_the_jackknifes():
    n = 20_000
    firms = om.data.simulate("dynamic", n, periods=4, persistence=0.3)
    y = firms["y"].to_numpy().reshape(-1, 4)
    # Two differences and three levels, as sums of the errors of the last three periods.
    m = np.array([[-1, 1, 0], [0, -1, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
    z = np.zeros((n, 5, 5))
    z[:, 0, 0], z[:, 1, 1], z[:, 1, 2] = y[:, 0], y[:, 0], y[:, 1]
    z[:, 3, 3], z[:, 4, 4] = np.diff(y)[:, :2].T
    loadings = m.T @ z
    parts = [
        np.einsum("itj,it->ij", loadings, y[:, :-1]),
        np.einsum("itj,it->ij", loadings, y[:, 1:]),
        loadings.transpose(0, 2, 1) @ loadings,
    ]

    def slope(zx, zy, a):
        weighted = np.linalg.solve(a, zx[..., None])[..., 0]
        return (weighted * zy).sum(axis=-1) / (weighted * zx).sum(axis=-1)

    whole = slope(*(part.sum(axis=0) for part in parts))
    fewer = slope(*(part.sum(axis=0) - part for part in parts))
    own = specification_of(model(firms, "y ~ 0 + L(y, 1)", system=True))
    theta = own.start()
    assert theta[0] == pytest.approx(whole)
    bias = own.onestep_bias(theta)
    assert bias[0] == pytest.approx((n - 1) * (fewer.mean() - whole), rel=0.1)


def test_a_lag_of_a_computed_outcome_is_recognised_though_a_dropped_row_has_none(firms):
    firms["staff"] = np.random.default_rng(0).uniform(1, 9, len(firms))
    firms["sales"] = np.exp(firms["y"]) * firms["staff"]
    firms["before"] = firms.groupby("unit")["y"].shift()
    firms.loc[0, "sales"] = 0
    fit = model(firms, "np.log(sales / staff) ~ before + x", gmm={"y": (2, None)}).fit()
    assert "'before' is taken as lag 1 of 'sales', 'staff'" in fit.summary()
    assert_allclose(fit.params, model(firms).fit().params)
