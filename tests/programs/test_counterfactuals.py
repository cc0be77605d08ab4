"""Equilibria solved alone and at other parameters, and means over a fit's rows."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import optmodels as om

NUMBERS = ["estimate", "std_error"]
TAX = np.array([1.0, 1.5])


def clearing(x, theta):
    return theta["size"] * (x["price"] * TAX) ** -theta["elasticity"] - x["price"]


def price(size, elasticity, tax):
    """The closed form of `clearing`."""
    return (size * tax**-elasticity) ** (1 / (1 + elasticity))


def price_moments(row, theta, x):
    u = row["price"] - x["price"][row["taxed"]]
    return [u, u * row["taxed"]]


MARKET = om.Equilibrium({"price": [1.0, 1.0]}, clearing)


@pytest.fixture(scope="module")
def women():
    return om.data.load("mroz")


@pytest.fixture(scope="module")
def markets():
    taxed = np.arange(200) % 2
    noise = np.random.default_rng(0).normal(0, 0.2, 200)
    return pd.DataFrame({"taxed": taxed, "price": price(5, 1.5, TAX[taxed]) + noise})


@pytest.fixture(scope="module")
def fit(markets):
    params = {"size": 4, "elasticity": 1}
    return om.Moments(price_moments, markets, params, equilibrium=MARKET).fit("onestep")


def test_numbers_give_the_entries_as_series():
    for theta in (
        {"size": 5, "elasticity": 2, "unread": "text"},
        pd.Series({"size": 5, "elasticity": 2}),
    ):
        assert_allclose(MARKET.solve(theta)["price"], price(5, 2, TAX), rtol=1e-10)


def test_a_counterfactual_has_the_errors_of_its_closed_form(fit):
    def solved(theta, x):
        return MARKET.solve(theta | {"size": 2 * theta["size"]})["price"] - x["price"]

    def closed(theta):
        size, elasticity = theta["size"], theta["elasticity"]
        return [price(2 * size, elasticity, t) - price(size, elasticity, t) for t in TAX.tolist()]

    assert_allclose(fit.delta(solved), fit.delta(closed), rtol=1e-7)
    assert_allclose(
        fit.average(lambda row, theta: MARKET.solve(theta)["price"][row["taxed"]]),
        fit.average(
            lambda row, theta: price(theta["size"], theta["elasticity"], 1 + row["taxed"] / 2)
        ),
        rtol=1e-7,
    )


def test_a_second_argument_with_a_default_is_not_the_entries(fit):
    doubled = fit.delta(lambda theta, factor=2: factor * theta["size"])
    assert_allclose(doubled["estimate"], 2 * fit.params["size"])


def test_one_solution_feeds_another_that_is_stated_by_row(fit):
    table = pd.DataFrame({"market": [0, 0, 1], "firm": ["a", "b", "a"], "share": [0.2, 0.8, 1.0]})
    labels = pd.MultiIndex.from_frame(table[["market", "firm"]])

    def equation(row, theta, x):
        own = x["sales"][row["market"], row["firm"]]
        return own + om.total(own, by="market") - row["share"] * theta["price"][row["market"]]

    sales = om.Equilibrium.by_row({"sales": pd.Series(0.0, labels)}, equation, table)

    def chained(theta, x):
        return sales.solve(theta | {"price": x["price"]})["sales"][0, "b"]

    expected = fit.delta(lambda theta, x: (0.8 - 1 / 3) * x["price"][0])
    assert_allclose(fit.delta(chained), expected, rtol=1e-8)


def test_blocks_and_their_elements_can_be_replaced(markets):
    squares = om.Equilibrium({"price": [1.0, 1.0]}, lambda x, theta: x["price"] ** 2 - theta["b"])
    fit = om.Moments(price_moments, markets, {"b": [1.0, 1.0]}, equilibrium=squares).fit("onestep")
    assert_allclose(squares.solve(fit.params)["price"], fit.equilibrium["price"])
    assert_allclose(squares.solve({"b": [4, 9]})["price"], [2, 3])
    doubled = fit.delta(lambda theta, x: 2 * x["price"])
    for changed in (
        lambda theta: theta | {"b": 4 * theta["b"]},
        lambda theta: {**theta, "b": 4 * theta["b"]},
        lambda theta: theta | {"b[0]": 4 * theta["b"][0], "b[1]": 4 * theta["b"][1]},
    ):
        found = fit.delta(lambda theta, changed=changed: squares.solve(changed(theta))["price"])
        assert_allclose(found, doubled, rtol=1e-8)


def test_the_fits_equilibrium_is_followed_and_never_jumps():
    """x^3 - 3x = a has three roots for |a| < 2, and the lowest ends at a = 2."""
    cubic = om.Equilibrium({"x": [-2.0]}, lambda x, t: x["x"] ** 3 - 3 * x["x"] - t["a"])
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(-1.9, 0.1, 50)})
    model = om.Moments(lambda r, t, x: [r["y"] - x["x"][0]], data, {"a": -1}, equilibrium=cubic)
    fit = model.fit("onestep")

    def at(a, **options):
        return fit.delta(lambda t: cubic.solve(t | {"a": a}, **options)["x"])["estimate"].item()

    assert at(1.999) == pytest.approx(np.roots([1, 0, -3, -1.999]).min(), rel=1e-8)
    for beyond in (2.001, 3, 50):
        with pytest.raises(om.ConvergenceError, match="equilibrium ends"):
            at(beyond)
    assert at(3, start={"x": [2.0]}) == pytest.approx(
        optimize.brentq(lambda x: x**3 - 3 * x - 3, 1, 3)
    )


def test_counterfactuals_allow_for_an_earlier_step(markets):
    def given_elasticity(x, theta):
        return clearing(x, {"size": theta["size"], "elasticity": theta["study"]["e"]})

    market = om.Equilibrium({"price": [1.0, 1.0]}, given_elasticity)
    study = pd.Series({"e": 1.5}), pd.DataFrame([[0.04]], ["e"], ["e"])
    model = om.Moments(
        price_moments, markets, {"size": 4}, equilibrium=market, given={"study": study}
    )
    fit = model.fit("onestep")

    def solved(theta, x):
        return [
            x["price"][1],
            market.solve(theta | {"study": {"e": 2 * theta["study"]["e"]}})["price"][1],
        ]

    closed = fit.delta(lambda t: [price(t["size"], k * t["study"]["e"], 1.5) for k in (1, 2)])
    assert_allclose(fit.delta(solved), closed, rtol=1e-7)
    assert_allclose(fit.average(lambda row, theta, x: solved(theta, x)), closed, rtol=1e-7)


def test_what_cannot_be_solved_is_refused(fit, markets):
    with pytest.raises(om.SpecificationError, match="'elasticity'"):
        MARKET.solve({"size": 5})
    with pytest.raises(om.ConvergenceError, match="no solution"):
        om.Equilibrium({"x": [0.3]}, lambda x, t: x["x"] ** 2 + t["a"]).solve({"a": 1})
    with pytest.raises(om.IdentificationError, match="singular"):
        om.Equilibrium({"x": [0, 0]}, lambda x, t: [x["x"].sum() - t["a"]] * 2).solve({"a": 1})
    with pytest.raises(om.SpecificationError, match="start= names 'prices'"):
        MARKET.solve(fit.params, start={"prices": [1, 1]})
    with pytest.raises(om.SpecificationError, match="'size' depends on a row"):
        fit.average(lambda row, theta: MARKET.solve(theta | {"size": row["price"]})["price"][0])
    with pytest.raises(om.SpecificationError, match="only within delta or average"):
        om.Moments(lambda row, theta: MARKET.solve(theta)["price"], markets, fit.params)


@pytest.mark.parametrize("value", [9.0, np.array([9.0, 8.0])], ids=["scalar", "array"])
def test_a_misspelt_policy_gets_one_warning(fit, value):
    def effect(theta, x):
        return MARKET.solve(theta | {"Size": value})["price"] - x["price"]

    for call in (fit.delta, lambda f: fit.average(lambda row, theta, x: f(theta, x))):
        with pytest.warns(om.SpecificationWarning, match="'Size'.*Did you mean 'size'") as caught:
            call(effect)
        assert len(caught) == 1


def test_the_json_result_has_the_equilibrium(fit):
    stored = json.loads(json.dumps(fit.to_dict(), allow_nan=False))["equilibrium"]
    assert stored == {"price": {str(k): v for k, v in fit.equilibrium["price"].items()}}


def test_a_minimum_distance_equilibrium_equals_its_closed_form():
    names = ["p0", "p1", "sum"]
    first = pd.Series([1.9, 1.5, 3.5], names), pd.DataFrame(0.01 * np.eye(3), names, names)

    def gaps(beta, pi, x):
        p = x["price"]
        return [pi["p0"] - p[0], pi["p1"] / p[1] - 1, pi["sum"] / (p[0] + p[1]) - 1]

    def closed(beta, pi):
        return gaps(beta, pi, {"price": [price(*beta.values(), tax) for tax in TAX.tolist()]})

    params = {"size": 4, "elasticity": 1}
    fit = om.MinimumDistance(gaps, first, params, equilibrium=MARKET).fit(cov="influence")
    expected = om.MinimumDistance(closed, first, params).fit(cov="influence")
    assert_allclose(fit.to_frame()[NUMBERS], expected.to_frame()[NUMBERS], rtol=1e-6)
    assert fit.s_test("size = 5").statistic == pytest.approx(expected.s_test("size = 5").statistic)
    assert_allclose(fit.equilibrium["price"], price(*fit.params, TAX))
    with pytest.raises(om.SpecificationError, match="no rows"):
        fit.average(lambda row, theta: theta["size"])


# Averages


def chance(row, theta):
    return om.expit(theta["Intercept"] + theta["educ"] * row["educ"])


def mean_of(data, column, **design):
    return om.LinearIV(f"{column} ~ 1", data, **design).fit("2sls").to_frame()[NUMBERS]


@pytest.mark.parametrize(
    "design", [{}, {"cluster": "age", "sample_weights": "huseduc"}, {"cluster": ["age", "exper"]}]
)
def test_a_logits_mean_prediction_has_the_error_of_the_share(women, design):
    fit = om.Logit("inlf ~ educ", women, **design).fit()
    assert_allclose(fit.average(chance)[NUMBERS], mean_of(women, "inlf", **design), rtol=1e-6)


def test_an_average_ignores_the_weights_of_el_and_the_kind_of_covariance(women):
    model = om.LinearIV("lwage ~ [educ ~ motheduc + fatheduc]", women)
    mean = model.fit("el").average(lambda row, theta: row["age"])
    assert_allclose(mean[NUMBERS], mean_of(women.dropna(subset="lwage"), "age"))
    fit = model.fit("2sls", cov="classical")
    error = fit.average(lambda row, theta: theta["educ"])["std_error"]
    assert_allclose(error, np.linalg.norm(fit.influence["educ"]))


def test_groups_are_averaged_apart_and_rows_without_one_are_skipped(women):
    data = women.assign(kind=women["city"].map({0: "country", 1: "town"})).set_axis(
        [0] * len(women)
    )
    data.iloc[:5, -1], data.iloc[5, -1] = None, "alone"
    fit = om.Logit("inlf ~ educ", data).fit()
    with pytest.warns(om.InferenceWarning, match="'alone'"):
        table = fit.average(lambda row, theta: {"age": row["age"]}, by="kind")
    assert list(table.index) == [(kind, "age") for kind in ("alone", "country", "town")]
    ages = data.groupby("kind")["age"]
    assert_allclose(table["estimate"], ages.mean())
    assert_allclose(table["std_error"], [np.nan, *ages.sem(ddof=0)[1:]])


def test_with_units_the_mean_is_over_their_rows(women):
    def density(row, theta):
        return om.total(om.log_expit((2 * row["inlf"] - 1) * theta["a"]), by="age")

    def values(row, theta):
        size = om.total(1, by="age")
        return [
            om.expit(theta["a"]),
            row["educ"],
            om.total(row["educ"], by="age") / size + 0 * row["city"],
        ]

    table = om.Likelihood(density, women, {"a": 0}, unit="age").fit().average(values)
    expected = [mean_of(women, name, cluster="age") for name in ("inlf", "educ", "educ")]
    assert_allclose(table[NUMBERS], pd.concat(expected), rtol=1e-6)


def test_an_average_reads_the_data_as_they_were(women):
    data = women.assign(other=[lambda: 0] * len(women))
    fit = om.Logit("inlf ~ educ", data).fit()
    data.loc[:, "age"] = 0
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(
            each.average(lambda row, theta: row["age"])["estimate"], women["age"].mean()
        )


def test_what_cannot_be_averaged_is_refused(women):
    fit = om.Logit("inlf ~ educ", women).fit()
    with pytest.raises(om.DataError, match="'lwage' is missing"):
        fit.average(lambda row, theta: row["lwage"])
    with pytest.raises(om.DataError, match="not finite in rows"):
        fit.average(lambda row, theta: om.log(row["hours"]))
    with pytest.raises(om.SpecificationError, match="step function"):
        fit.average(lambda row, theta: om.where(chance(row, theta) > 0.5, 1, 0))
    with pytest.raises(om.SpecificationError, match="one independent unit"):
        fit.average(lambda row, theta: row["educ"] / om.total(row["educ"], by="city"))
    with pytest.raises(om.SpecificationError, match="no Equilibrium"):
        fit.average(lambda row, theta, x: row["educ"])
