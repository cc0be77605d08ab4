"""Derivatives in the moments and in fixed values, against differences of refits."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

import optmodels as om

pytestmark = pytest.mark.filterwarnings("ignore::optmodels.OptModelsWarning")
STEP = 1e-4
DESIGN = {"cluster": "age", "sample_weights": "faminc"}


def slope(estimate, step=STEP):
    return (estimate(step) - estimate(-step)) / (2 * step)


def wages(data, shift=0.0, **design):
    def moments(row, theta):
        u = row["wage"] / 4 - om.exp(theta["a"] + theta["b"] * (row["educ"] - 12))
        return {"one": u, "city": u * row["city"] + shift, "mother": u * (row["motheduc"] - 9)}

    return om.Moments(moments, data, {"a": 0, "b": 0}, **design)


@pytest.mark.parametrize(
    ("method", "options", "design"),
    [
        ("onestep", {}, DESIGN),
        ("et", {"form": "primal"}, DESIGN),
        ("hellinger", {"form": "dual"}, DESIGN),
        ("etel", {}, {}),
        ("ael", {}, {}),
        ("el", {"smooth": "truncated", "bandwidth": 1}, {}),
        ("cue", {"hac": "bartlett", "bandwidth": 3}, {"sample_weights": "faminc"}),
        ("cue", {"centred": True}, DESIGN),
    ],
)
def test_a_constant_in_a_moment_moves_the_estimate_as_a_refit_does(mroz, method, options, design):
    def fit(shift):
        return wages(mroz, shift, **design).fit(method, **options)

    expected = slope(lambda shift: fit(shift).params)
    assert_allclose(fit(0.0).sensitivity()["moment", "city"], expected, rtol=1e-3)


@pytest.mark.parametrize("method", ["el", "uniform"])
def test_a_likelihood_responds_to_the_moment_that_ties_it(method):
    def density(row, theta):
        return om.log_expit((2 * row["inlf"] - 1) * (theta["a"] + theta["b"] * row["kidslt6"]))

    def fit(shift):
        def rate(row, theta):
            return {"rate": om.expit(theta["a"] + theta["b"] * row["kidslt6"]) - 0.52 + shift}

        data, start = om.data.load("mroz"), {"a": 0.1, "b": -0.5}
        return om.Likelihood(density, data, start, rate, **DESIGN).fit(method)

    expected = slope(lambda shift: fit(shift).params)
    assert_allclose(fit(0.0).sensitivity()["moment", "rate"], expected, rtol=1e-3)


def test_two_stage_least_squares_has_the_formula_in_the_users_own_instruments(mroz):
    data = mroz.assign(born=1975.0 - mroz.age, square=(1975.0 - mroz.age) ** 2, Intercept=1.0)
    fit = om.LinearIV("lwage ~ [educ ~ born + square + motheduc]", data).fit("2sls")
    found = fit.sensitivity()["moment"]
    basis, root = np.linalg.qr(data[list(found)])
    expected = len(data) * np.linalg.pinv(basis.T @ data[list(found.index)]) @ np.linalg.inv(root.T)
    assert_allclose(found, expected, rtol=1e-5)


def test_a_distance_of_two_estimates_from_one_has_their_weights(mroz):
    first = om.LinearIV("educ ~ motheduc + fatheduc", mroz).fit("2sls")
    names = ["motheduc", "fatheduc"]
    fit = om.MinimumDistance(
        lambda b, pi: {k: pi[k] - b["b"] for k in names}, first, {"b": 0}
    ).fit()
    shares = np.linalg.inv(first.cov.loc[names, names]).sum(axis=0)
    assert_allclose(fit.sensitivity().loc["b", "moment"], shares / shares.sum(), rtol=1e-6)


def fix(model, change):
    model.theta["b"].fix(0.05 + change)


def bound(model, change):
    model.theta["b"].setlb(0.2 + change)


def curve(model, change):
    model.b = pyo.Constraint(expr=model.theta["a"] ** 2 + model.theta["b"] >= 0.2 + change)


def one_weight(model, change):
    model.b = pyo.Constraint(expr=100 * model.weight[3] == 1 + change)


@pytest.mark.parametrize("edit", [fix, bound, curve, one_weight])
def test_a_fixed_value_moves_the_estimate_as_a_refit_does(mroz, edit):
    def fit(change):
        problem = wages(mroz).formulate("el", form="primal")
        edit(problem.model, change)
        return problem.solve()

    found = fit(0.0)
    assert list(found.sensitivity()["fixed"]) == list(found.shadow_prices.index)
    expected = slope(lambda change: fit(change).params, 1e-3)
    assert_allclose(found.sensitivity()["fixed", "b"], expected, rtol=2e-3, atol=1e-6)


def test_a_dropped_moment_and_slack_limits_have_zeros(mroz):
    problem = wages(mroz).formulate("onestep", constraints="a <= 5", bounds={"b": (-5, None)})
    problem.model.moment["city"].deactivate()
    found = problem.solve().sensitivity()
    assert found["fixed"].shape == (2, 2)
    assert not found["fixed"].to_numpy().any()
    assert list(found["moment"].any()) == [True, False, True]


def test_a_moment_may_get_another_right_side_but_not_another_body(mroz):
    problem = wages(mroz).formulate("onestep")
    row = problem.model.moment["city"]
    row.set_value(row.body == -0.01)
    expected = wages(mroz, 0.01).fit("onestep").sensitivity()
    assert_allclose(problem.solve().sensitivity(), expected, rtol=1e-5)
    row.set_value(2 * row.body == 0)
    with pytest.raises(om.SpecificationError, match="rewritten"):
        problem.solve().sensitivity()


def test_what_has_no_sensitivity_is_refused(wage_model):
    with pytest.raises(om.SpecificationError, match="LIML"):
        wage_model.fit("fuller").sensitivity()
    with pytest.raises(om.SpecificationError, match="no moments"):
        om.Logit("inlf ~ educ", om.data.load("mroz")).fit().sensitivity()
    with pytest.raises(om.SpecificationError, match="no derivative"):
        wage_model.fit("2sls", constraints=["educ = 0", "2 * educ = 0"]).sensitivity()


def test_the_bar_of_a_mean_is_its_standard_error(mroz):
    ax = om.LinearIV("lwage ~ 1", mroz).fit("2sls").plot.sensitivity("Intercept")
    (bar,) = ax.patches
    assert bar.get_width() == pytest.approx(mroz.lwage.std(ddof=0) / len(mroz) ** 0.5)
