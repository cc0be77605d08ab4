"""Inputs that break other packages."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from references import MROZ_IV, rejected

ONE_TO_FIVE = pd.DataFrame({"x": [1, 2, 3, 4, 5]})


@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize("method", ["el", "et", "hellinger"])
@pytest.mark.parametrize("mean", [6, 5])
def test_outside_the_convex_hull(method, form, mean):
    model = om.LinearIV("x ~ 1", ONE_TO_FIVE)
    test = model.fit(method, form=form).lr_test(f"Intercept = {mean}")
    assert (test.statistic, test.pvalue) == (math.inf, 0)
    assert "convex hull" in test.note
    for relation in ("=", ">="):
        with pytest.raises(om.InfeasibleError, match="convex hull"):
            model.fit(method, form=form, constraints=f"Intercept {relation} {mean}")


@pytest.mark.parametrize("form", ["primal", "dual"])
def test_just_inside_the_hull(form):
    fit = om.LinearIV("x ~ 1", pd.DataFrame({"x": [0, 0, 0, 1, 1]})).fit(form=form)
    binomial = 2 * (2 * math.log(0.4 / 0.9999) + 3 * math.log(0.6 / 0.0001))
    assert fit.lr_test("Intercept = 0.9999").statistic == pytest.approx(binomial)


@pytest.mark.parametrize("form", ["primal", "dual"])
def test_no_parameter_is_feasible(form):
    model = om.Moments(
        lambda row, t: [row["x"] - t["m"], row["x"] ** 2 - t["m"] + 5], ONE_TO_FIVE, params={"m": 3}
    )
    with pytest.raises(om.InfeasibleError, match="convex hull"):
        model.fit("el", form=form)


def test_one_iteration_is_not_an_estimate(wage_model):
    with pytest.raises(om.ConvergenceError, match="Maximum_Iterations") as caught:
        wage_model.fit("et", solver=om.solvers.Solver("ipopt", max_iter=1))
    assert list(caught.value.last_iterate.index) == ["Intercept", "exper", "expersq", "educ"]
    assert caught.value.report.iterations == 1


@pytest.mark.parametrize("method", ["el", "twostep"])
def test_a_redundant_instrument(mroz, wage_model, method):
    data = mroz.assign(parents=mroz.motheduc + mroz.fatheduc)
    with pytest.warns(
        om.OptModelsWarning, match="'parents' is a combination of 'motheduc', 'fatheduc'"
    ):
        model = om.LinearIV(MROZ_IV.replace("]", " + parents]"), data)
    assert model.fit(method).tests["J"].df == 2
    assert_allclose(model.fit(method).params, wage_model.fit(method).params)


@rejected
def test_a_redundant_moment(mroz):
    def moments(row, theta):
        u = row["wage"] - theta["m"]
        return {"a": u, "b": u * row["educ"], "c": u * (2 - row["educ"])}

    with pytest.warns(om.OptModelsWarning, match="'c' is a combination of 'a', 'b'"):
        assert om.Moments(moments, mroz, params={"m": 0}).fit().tests["J"].df == 1


@pytest.mark.parametrize("method", ["el", "cue", "twostep", "iterated"])
def test_too_few_clusters(mroz, method):
    with pytest.raises(om.IdentificationError, match="6 moments but only 4 clusters"):
        om.LinearIV(MROZ_IV, mroz.assign(g=mroz.age % 4), cluster="g").fit(method)


def test_not_identified(mroz):
    with pytest.raises(
        om.IdentificationError, match="'town' is a combination of 'Intercept', 'city'"
    ):
        om.LinearIV("lwage ~ city + town", mroz.assign(town=1 - mroz.city))
    with pytest.raises(om.IdentificationError, match="3 parameters but only 2 instruments"):
        om.LinearIV("lwage ~ [educ + exper ~ motheduc]", mroz)
    with pytest.raises(om.IdentificationError, match="6 moments but only 3 rows"):
        om.LinearIV(MROZ_IV, mroz.head(3))


@pytest.mark.parametrize("method", ["el", "twostep"])
def test_parameters_that_enter_only_as_a_sum(mroz, method):
    def moments(row, theta):
        u = row["lwage"] - theta["a"] - theta["b"] - theta["c"] * row["educ"]
        return [u, *(u * row[z] for z in ("educ", "motheduc", "fatheduc"))]

    with pytest.raises(om.IdentificationError, match="determine 'a', 'b':"):
        om.Moments(moments, mroz, params={"a": 0, "b": 0, "c": 0}).fit(method)


@pytest.mark.parametrize("method", ["el", "et", "cue", "2sls", "twostep", "iterated"])
def test_a_dummy_for_one_row_takes_that_row_out(mroz, method):
    data = mroz.assign(only=np.arange(428) == 9)
    fit = om.LinearIV(MROZ_IV.replace("exper +", "only + exper +"), data).fit(method)
    rest = om.LinearIV(MROZ_IV, data[~data.only]).fit(method)
    assert_allclose(fit.params.drop("only"), rest.params, rtol=1e-6)
    assert_allclose(fit.std_errors.drop("only"), rest.std_errors, rtol=1e-6)
    assert fit.tests["J"].statistic == pytest.approx(rest.tests["J"].statistic)


@pytest.mark.parametrize("method", ["el", "2sls"])
def test_a_perfect_fit(mroz, method):
    fit = om.LinearIV("y ~ wage", mroz.assign(y=0.3 + 2 * mroz.wage)).fit(method)
    assert_allclose(fit.params, [0.3, 2])
    assert_allclose(fit.std_errors, 0, atol=1e-12)


def test_not_finite(mroz):
    with pytest.raises(om.DataError, match=r"'np.log\(exper\)' is not finite in rows 12, "):
        om.LinearIV("lwage ~ np.log(exper)", mroz)
    model = om.Moments(
        lambda row, t: {"root": (row["x"] - t["a"]) ** 0.5 - 1}, ONE_TO_FIVE, params={"a": 1.5}
    )
    with pytest.raises(om.DataError, match="moment 'root' is not finite in row 0"):
        model.fit()


def test_one_mask_for_missing_values(mroz):
    data = mroz.rename(columns={"exper": "scale"}).astype({"scale": "Int64", "age": "string"})
    data.loc[3, "scale"], data.loc[7, "age"], data.loc[9, "faminc"] = None, None, np.nan
    untouched = data.copy()
    fit = om.LinearIV("lwage ~ scale + [educ ~ motheduc]", data, cluster="age").fit()
    clean = om.LinearIV("lwage ~ exper + [educ ~ motheduc]", mroz.drop([3, 7]), cluster="age").fit()
    assert_allclose(fit.params, clean.params)
    assert "426 in 31 clusters of age; 2 dropped" in fit.summary()
    pd.testing.assert_frame_equal(data, untouched)


def test_a_stray_word_is_no_set_of_dummies(mroz):
    data = mroz.astype({"educ": object})
    data.loc[5, "educ"] = "twelve"
    with pytest.raises(om.DataError, match="row 5 holds 'twelve'"):
        om.LinearIV("lwage ~ educ", data)


@pytest.mark.parametrize(
    "function",
    [
        lambda row, t: [math.exp(t["a"]) - row["x"]],
        lambda row, t: [np.arctan2(row["x"], 1) - t["a"]],
        lambda row, t: [math.log(row["x"]) - t["a"]],
        lambda row, t: [t["a"] if row["x"] > 2 else 0],
        lambda row, t: [t["a"] if row["x"] else 0],
        lambda row, t: [max(row["x"], t["a"])],
        lambda row, t: [(row["x"] > 2) * t["a"]],
    ],
)
def test_treating_a_symbol_as_a_number(function):
    with pytest.raises(om.SpecificationError, match=r"om\.where"):
        om.Moments(function, ONE_TO_FIVE, params={"a": 0})


def test_the_function_is_called_once(mroz):
    calls = []

    def moments(row, theta):
        calls.append(1)
        return [
            om.where(row["city"] == 1, row["wage"] - theta["m"], 0),
            row["lwage"] - om.log(theta["m"]) + 0.2,
        ]

    model = om.Moments(moments, mroz, params={"m": 1})
    model.fit("twostep").lr_test("m = 4")
    model.fit()
    assert calls == [1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "two-step"}, "Did you mean 'twostep'"),
        ({"method": "el", "weight": "identity"}, "no option 'weight'"),
        ({"method": "el", "cov": "windmeijer"}, "does not apply"),
        ({"method": "el", "form": "both"}, "'primal', 'dual'"),
        ({"method": "onestep", "weight": -np.eye(6)}, "positive definite"),
        ({"method": "twostep", "first_step": {"educ": 0}}, "lacks a value"),
        ({"start": {"edu": 0}}, "Did you mean 'educ'"),
    ],
)
def test_wrong_arguments(wage_model, arguments, cause):
    with pytest.raises(om.SpecificationError, match=cause):
        wage_model.fit(**arguments)


@pytest.mark.parametrize("method", ["el", "twostep"])
def test_several_optima(mroz, method):
    def moments(row, theta):
        a = theta["a"]
        return [row["lwage"] - a**2, (row["educ"] - 12.66) / 10 + 0.01 * (a - 1)]

    model = om.Moments(moments, mroz, params={"a": -1})
    assert model.fit(method).params["a"] < 0
    with pytest.warns(om.OptModelsWarning, match="several optima"):
        fit, again = (model.fit(method, starts=12) for _ in range(2))
    assert np.sign(fit.optima["a"]).tolist() == [1, -1]
    assert fit.optima["starts"].sum() == 12
    assert fit.params["a"] == again.params["a"] == pytest.approx(fit.optima["a"][0])


def euler_model(start):
    """Simulated growth and returns, which the last return predicts against the model."""
    rng = np.random.default_rng(0)
    news, noise = rng.normal(size=(2, 81))
    growth, gross = (
        1.02 + 0.01 * (noise + np.roll(noise, 1)),
        1.01 + 0.02 * (news + np.roll(news, 1)),
    )
    data = pd.DataFrame({"g": growth[1:], "r": gross[1:], "g0": growth[:-1], "r0": gross[:-1]})

    def euler(row, theta):
        u = theta["beta"] * row["g"] ** -theta["gamma"] * row["r"] - 1
        return [u, u * row["g0"], u * row["r0"]]

    return om.Moments(euler, data, dict(zip(["beta", "gamma"], start, strict=True)))


@pytest.mark.parametrize("start", [(0, 0), (0, 1)])
def test_a_start_at_which_a_moment_is_constant_does_not_blunt_j(start):
    far, near = (euler_model(s).fit("twostep", cov="robust") for s in (start, (1, 1)))
    assert near.tests["J"].pvalue < 0.01
    assert far.tests["J"].statistic == pytest.approx(near.tests["J"].statistic, rel=0.02)


def test_a_first_step_that_blunts_j_is_warned_of():
    with pytest.warns(om.OptModelsWarning, match="first step, which fitted poorly"):
        euler_model((1, 1)).fit("twostep", first_step={"beta": 10, "gamma": 1}, cov="robust")


def test_a_start_outside_the_hull_is_not_blamed_on_the_data():
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    model = om.LinearIV("y ~ x", pd.DataFrame({"x": x, "y": 20 + 0.5 * x + noise}))
    with pytest.raises(om.ConvergenceError, match="At a GMM estimate some do"):
        model.fit("el", form="dual", presolve=False)


@pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
def test_el_reaches_the_hull_from_starts_outside_it():
    rng = np.random.default_rng(141)
    z, w, e = rng.normal(size=(3, 12))
    x = 0.5 * z + e
    y = np.exp(0.3 * x + 0.6 * e + 0.3 * rng.normal(size=12)) + w

    def moments(row, theta):
        u = row["y"] - om.exp(theta["a"] + theta["b"] * row["x"])
        return [u, u * row["z"], u * row["w"], u * row["z"] ** 2]

    model = om.Moments(moments, pd.DataFrame({"z": z, "w": w, "x": x, "y": y}), {"a": 0, "b": 1})
    fit = model.fit("el", start={"a": 0, "b": 1}, constraints="a + b = 0.6")
    u = y - np.exp(fit.params["a"] + fit.params["b"] * x)
    assert fit.weights.min() > 0
    assert_allclose([z**0, z, w, z**2] @ (fit.weights.to_numpy() * u), 0, atol=1e-6)
