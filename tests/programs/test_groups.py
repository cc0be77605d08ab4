"""Sums within groups of rows, and likelihoods whose units have several rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import optmodels as om
from array_cases import COSTS, assert_expected, assert_same, mode_choice, random_tastes, table

TRIPS = table("trips")


def test_a_conditional_logit_counts_its_units():
    fit = mode_choice(TRIPS).fit()
    case = assert_expected(fit, "conditional_logit")
    assert fit.lr_test("b[time] = -0.5").statistic == pytest.approx(case["lr"], abs=1e-3)
    assert list(fit.influence.index) == sorted(set(TRIPS["trip"]))
    assert_allclose(fit.influence.iloc[:5], case["influence"], rtol=2e-3, atol=1e-6)
    assert_expected(mode_choice(TRIPS).fit(cov="hessian"), "statsmodels_conditional_logit")


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_and_the_level_of_a_group_are_immaterial(seed):
    level = np.random.default_rng(seed).normal(0, 3000, TRIPS["trip"].max() + 1)
    trips = TRIPS.assign(
        time=TRIPS["time"] + level[TRIPS["trip"]], trip="t" + TRIPS["trip"].map(str)
    )
    assert_expected(mode_choice(trips.sample(frac=1, random_state=seed)).fit(), "conditional_logit")


def test_fragility_says_that_it_drops_units():
    trips = TRIPS[TRIPS["trip"].isin(TRIPS["trip"].unique()[:40])]
    assert "of 40 units" in repr(mode_choice(trips).fit().fragility("b[time]"))


def test_the_summary_counts_units_and_rows_apart():
    trips = TRIPS[TRIPS["trip"].isin(TRIPS["trip"].unique()[:40])]
    assert f"Units        40; {len(trips)} rows\n" in str(mode_choice(trips).fit().summary())


def test_weights_and_clusters_act_on_whole_units():
    fit = mode_choice(TRIPS, sample_weights="weight", cluster="town").fit()
    assert_expected(fit, "weighted_logit")


def test_a_missing_value_takes_its_group_with_it():
    trips = TRIPS.assign(fare=TRIPS["fare"].mask(TRIPS.index % 37 == 0))
    with pytest.warns(om.OptModelsWarning, match="'trip'.*dropna"):
        assert_expected(mode_choice(trips).fit(), "incomplete_logit")


def test_a_panel_mixed_logit_matches_numpy_with_and_without_first_steps(monkeypatch):
    model, bounds = random_tastes(table("purchases")), {"sd": (0, None)}
    assert_expected(model.fit(bounds=bounds), "mixed_logit")
    monkeypatch.setattr("optmodels.equations.density._MANY_ELEMENTS", 1)
    fit = model.fit(bounds=bounds)
    assert_expected(fit, "mixed_logit")
    assert "BHHH" in str(fit.solve_report.route)


def test_quadrature_integrates_out_a_random_effect():
    nodes, weights = np.polynomial.hermite.hermgauss(16)

    def density(row, theta):
        effect = theta["a"] + np.sqrt(2) * np.exp(theta["log_sd"]) * nodes
        signed = (2 * row["works"] - 1) * (theta["b"] @ row[["x1", "x2"]] + effect)
        history = om.total(om.norm_logcdf(signed), by="person")
        return om.logsumexp(history + np.log(weights / np.sqrt(np.pi)))

    model = om.Likelihood(density, table("work"), {"a": 0, "b": [0, 0], "log_sd": 0}, unit="person")
    assert_expected(model.fit(), "random_effects_probit")


def within_moments(row, theta):
    error = row["chosen"] - theta["b"] * row["fare"]
    return row[COSTS] * (error - om.total(error, by="trip") / om.total(1, by="trip"))


def demeaned_moments(row, theta):
    return row[COSTS] * (row["y"] - theta["b"] * row["x"])


@pytest.mark.parametrize("method", ["twostep", "el"])
@pytest.mark.filterwarnings("ignore::optmodels.InferenceWarning")  # the moments are not valid
def test_totals_in_moments_equal_columns_made_beforehand_in_every_draw(method):
    trips = TRIPS[TRIPS["town"] % 2 == 0].assign(time=lambda t: t["fare"] ** 2)
    within = trips[["chosen", "fare"]] - trips.groupby("trip")[["chosen", "fare"]].transform("mean")
    trips = trips.assign(y=within["chosen"], x=within["fare"])
    fits = [
        om.Moments(moments, trips, {"b": 0}, cluster="trip").fit(method)
        for moments in (within_moments, demeaned_moments)
    ]
    assert_same(*fits)
    assert_allclose(*(fit.bootstrap(4, seed=0).draws for fit in fits), rtol=1e-5)


def test_a_unit_drawn_twice_is_two_units():
    # With two options, a conditional logit is a logit of the differences.
    pairs = TRIPS[TRIPS.groupby("trip")["trip"].transform("size") == 2].sort_values("trip")
    first, second = (pairs.iloc[k::2].set_index("trip") for k in (0, 1))
    logit = om.Logit("chosen ~ 0 + fare + time", first.assign(**(first[COSTS] - second[COSTS])))
    draws = [model.fit().bootstrap(4, seed=0).draws for model in (mode_choice(pairs), logit)]
    assert_allclose(*draws, rtol=1e-5)


def test_equations_by_row_invert_market_shares():
    rng = np.random.default_rng(0)
    goods = pd.DataFrame({"market": np.repeat(list("abcdefgh"), 3), "good": np.tile([1, 2, 3], 8)})
    goods = goods.assign(x=rng.normal(size=24), share=rng.uniform(0.05, 0.25, 24))
    tastes = np.linspace(-1, 1, 15)

    def share(row, theta, x):
        odds = np.exp(x["mean"][row["market"], row["good"]] + tastes * row["x"])
        return np.mean(odds / (1 + om.total(odds, by="market"))) - row["share"]

    def gaps(mean):
        odds = np.exp(mean[:, None] + np.outer(goods["x"], tastes)).reshape(8, 3, 15)
        return (odds / (1 + odds.sum(1, keepdims=True))).mean(2).ravel() - goods["share"]

    def moments(row, theta, x):
        return [x["mean"][row["market"], row["good"]] - theta["level"]]

    start = pd.Series(0.0, pd.MultiIndex.from_frame(goods[["market", "good"]]))
    means = om.Equilibrium.by_row({"mean": start}, share, goods.sample(frac=1, random_state=0))
    fit = om.Moments(moments, goods, {"level": 0}, equilibrium=means).fit("onestep")
    expected = optimize.fsolve(gaps, np.zeros(24), xtol=1e-12)
    assert_allclose(fit.equilibrium["mean"], expected, rtol=1e-6)
    assert fit.params["level"] == pytest.approx(expected.mean())
    gappy = om.Equilibrium.by_row({"mean": start}, share, goods.assign(x=goods["x"].shift()))
    with pytest.raises(om.DataError, match="'x'"):
        om.Moments(moments, goods, {"level": 0}, equilibrium=gappy)


def log_chance(row, theta):
    return theta["b"] * row["fare"] - om.logsumexp(theta["b"] * row["fare"], by="trip")


def of_trip(row, theta):
    return om.total(row["chosen"] * log_chance(row, theta), by="trip")


@pytest.mark.parametrize(
    ("density", "options", "message"),
    [
        (log_chance, {}, "'trip'.*unit=.*cluster="),
        (log_chance, {"unit": "trip"}, "'fare' differs"),
        (of_trip, {"cluster": "trip"}, "once for each of its rows"),
        (of_trip, {"unit": "town"}, "'trip' differs"),
        (of_trip, {"unit": "trip", "cluster": "chosen"}, "within one"),
        (lambda r, t: om.logsumexp(t["b"] * np.ones(2), 0, by="trip"), {}, "axis"),
    ],
)
def test_groups_that_would_be_counted_wrongly_are_refused(density, options, message):
    with pytest.raises(om.SpecificationError, match=message):
        om.Likelihood(density, TRIPS, {"b": 0}, **options).fit()


def test_a_group_needs_its_label_and_one_weight():
    with pytest.raises(om.DataError, match="'trip'.*missing"):
        mode_choice(TRIPS.assign(trip=TRIPS["trip"].shift()))
    with pytest.raises(om.DataError, match="same in all rows"):
        mode_choice(TRIPS.assign(weight=TRIPS.index + 1.0), sample_weights="weight")
