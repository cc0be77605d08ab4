"""Blocks of parameters and NumPy's algebra in users' functions."""

import operator
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, special

import optmodels as om
from array_cases import EXPECTED, assert_expected, assert_same, random_tastes, table
from references import rejected

WOMEN = om.data.load("mroz").query("inlf == 1").assign(one=1.0)
OWN, FAMILY = ["one", "exper"], ["motheduc", "fatheduc", "huseduc"]
ONES = pd.Series(1.0, OWN)


def wages(data=WOMEN, **options):
    def moments(row, theta):
        error = row["wage"] / np.exp(theta["b"] @ row[OWN] + theta["educ"] * row["educ"]) - 1
        return {"own": error * row[OWN], "family": error * row[FAMILY]}

    return om.Moments(moments, data, {"b": pd.Series(0.0, OWN), "educ": 0.1}, **options)


def scalar_wages(**options):
    def moments(row, theta):
        mean = om.exp(theta["b0"] + theta["b1"] * row["exper"] + theta["educ"] * row["educ"])
        return [(row["wage"] / mean - 1) * row[z] for z in OWN + FAMILY]

    return om.Moments(moments, WOMEN, {"b0": 0, "b1": 0, "educ": 0.1}, **options)


@pytest.fixture(scope="module")
def ratings():
    def density(row, theta):
        index = row[["age", "income", "urban"]] @ theta["b"]
        chances = np.diff(np.concatenate([[0], om.norm_cdf(theta["cut"] - index), [1]]))
        return np.log(om.take(chances, row["rating"]))

    start = {"b": np.zeros(3), "cut": {"low": -1, "middle": 0, "high": 1}}
    return om.Likelihood(density, table("ratings"), start)


def test_an_ordered_probit_names_its_blocks_and_their_elements(ratings):
    fit = ratings.fit(start={"b": 0.1, "cut[high]": 2})
    case = assert_expected(fit, "ordered_probit")
    assert fit.wald("b").statistic == pytest.approx(case["wald_b"], rel=2e-3)
    assert fit.wald("b[0] = b[2]").statistic == pytest.approx(case["wald_equal"], rel=5e-3)
    widths = fit.delta(lambda theta: {"width": np.diff(theta["cut"])})
    assert list(widths.index) == ["width[0]", "width[1]"]
    assert_allclose(widths.iloc[:, :2], case["widths"][:2], rtol=1e-3)


def test_a_block_is_constrained_as_text_as_a_function_and_by_an_edit(ratings):
    by_text = ratings.fit(constraints=["b[0] = b[1]", "b[1] = b[2]"])
    assert np.ptp(by_text.params.iloc[:3]) < 1e-7
    assert_same(ratings.fit(constraints=lambda t: t["b"][1:] == t["b"][:-1]), by_text)
    problem = ratings.formulate()
    b = problem.model.theta["b"]
    problem.model.spread = pyo.ConstraintList()
    for weights in ([1, -1, 0], [0, 1, -1]):
        problem.model.spread.add(b @ np.array(weights) == 0)
    assert_same(problem.solve(), by_text)


def test_a_product_with_a_long_constant_array_can_be_profiled_and_tested():
    fit = om.Likelihood(lambda row, t: -((row["lwage"] - t["m"]) ** 2) / 2, WOMEN, {"m": 0}).fit()
    shares = np.linspace(0, 2, 30)
    whole = fit.conf_int(method="profile", params=lambda t: (shares * t["m"]).mean())
    assert_allclose(whole, fit.conf_int(method="profile"), rtol=1e-6)
    test = fit.lr_test(lambda t: (shares * t["m"]).mean() == 1)
    assert test.statistic == pytest.approx(fit.lr_test("m = 1").statistic)


def test_array_moments_match_a_separate_empirical_likelihood():
    fit = wages().fit("el")
    case = assert_expected(fit, "wages")
    assert list(fit.multipliers.index[1:3]) == ["own[1]", "family[0]"]
    assert fit.tests["LR"].statistic == pytest.approx(case["LR"], abs=1e-4)


@rejected
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("twostep", {}),
        ("cue", {"cov": "influence"}),
        ("et", {}),
        ("ael", {}),
        ("el", {"form": "dual"}),
    ],
)
def test_arrays_give_what_scalars_do_under_every_method(method, options):
    assert_same(wages().fit(method, **options), scalar_wages().fit(method, **options))


def test_arrays_give_the_profile_and_the_draws_that_scalars_do():
    fits = wages().fit("twostep"), scalar_wages().fit("twostep")
    assert_allclose(*(f.conf_int(method="profile", params="educ") for f in fits), rtol=1e-5)
    assert_allclose(*(f.bootstrap(5, seed=1).draws for f in fits), rtol=1e-5, atol=1e-7)


def test_a_table_of_parameters_is_read_by_labels_that_columns_give():
    cells = WOMEN.assign(kids=np.where(WOMEN["kidslt6"] > 0, "some", "none"))
    start = {"mean": pd.DataFrame(0.0, ["some", "none"], [1, 0])}

    def density(row, theta):
        return -((row["lwage"] - theta["mean"][row["kids"], row["city"]]) ** 2) / 2

    fit = om.Likelihood(density, cells, start).fit()
    means = cells.groupby(["kids", "city"])["lwage"].mean()
    expected = {f"mean[{kids},{city}]": mean for (kids, city), mean in means.items()}
    assert fit.params.to_dict() == pytest.approx(expected)


def test_minimum_distance_takes_a_matrix_of_restrictions():
    rng = np.random.default_rng(0)
    design, values, variances = rng.normal(size=(5, 2)), rng.normal(size=5), rng.uniform(1, 2, 5)
    names = [f"pi[{j}]" for j in range(5)]
    first = pd.Series(values, names), pd.DataFrame(np.diag(variances), names, names)
    model = om.MinimumDistance(lambda t, pi: pi["pi"] - design @ t["b"], first, {"b": [0, 0]})
    covariance = np.linalg.inv(design.T / variances @ design)
    fit = model.fit()
    assert_allclose(fit.params, covariance @ (design.T / variances) @ values, rtol=1e-6)
    assert_allclose(fit.cov, covariance, rtol=1e-6)


def test_a_dynamic_choice_in_matrix_form_matches_a_nested_fixed_point():
    miles = np.arange(90)
    moves = sparse.csr_array(
        (
            np.repeat([0.39, 0.595, 0.015], 90),
            (np.tile(miles, 3), np.minimum(np.r_[miles, miles + 1, miles + 2], 89)),
        )
    )

    def options(theta, x):
        keep = 0.9999 * x["EV"] - theta["c"] * miles / 1000
        return np.stack([keep, np.ones(90) * (keep[0] - theta["RC"])], axis=1)

    def density(row, theta, x):
        here = om.take(options(theta, x), row["state"])
        return om.take(here, row["replace"]) - om.logsumexp(here)

    values = om.Equilibrium(
        {"EV": np.zeros(90)}, lambda x, t: moves @ om.logsumexp(options(t, x), axis=1) - x["EV"]
    )
    fit = om.Likelihood(density, table("buses"), {"RC": 5, "c": 1}, equilibrium=values).fit()
    assert_expected(fit, "buses")
    assert_allclose(fit.equilibrium["EV"], EXPECTED["buses"]["EV"], rtol=1e-3)


def solved(equations):
    """Return the entries, labelled 2, 0, 1, where the parameter is a mean of 3."""
    values = om.Equilibrium({"V": pd.Series(0.0, [2, 0, 1])}, equations)
    data = pd.DataFrame({"y": [1.0, 2.0, 6.0]})
    model = om.Moments(lambda row, t, x: [row["y"] - t["a"]], data, {"a": 1}, equilibrium=values)
    return model.fit("onestep").equilibrium["V"].to_dict()


def test_a_matrix_multiplies_the_entries_and_not_their_labels():
    matrix = np.array([[2.0, 1, 0], [0, 1, 0], [1, 0, 4]])
    expected = dict(zip([2, 0, 1], np.linalg.solve(matrix, [3, 3, 3]), strict=True))
    for each in (matrix, sparse.csr_array(matrix)):
        assert solved(lambda x, t, m=each: m @ x["V"] - t["a"]) == pytest.approx(expected)


def test_iterating_over_entries_gives_labels_and_warns():
    with pytest.warns(om.OptModelsWarning, match=r"keys\(\)"):
        entries = solved(lambda x, t: [x["V"][s] - s * t["a"] for s in x["V"]])
    assert entries == pytest.approx({0: 0, 1: 3, 2: 6}, abs=1e-7)


def test_the_printed_program_does_not_grow_with_the_draws():
    few, many = (random_tastes(table("purchases"), n).formulate().model for n in (40, 400))
    lengths = [len(str(next(m.component_data_objects(pyo.Objective)).expr)) for m in (few, many)]
    assert lengths[1] < lengths[0] + 20 < 1000


def test_the_expanded_program_has_the_likelihood_of_numpy(tmp_path):
    purchases, draws = om.data.simulate("choices", 4, tasks=2), np.linspace(-1, 1, 20)

    def density(row, theta):
        utility = (theta["b"] + theta["s"] * draws) * row["price"]
        chance = row["chosen"] * (utility - om.logsumexp(utility, by="task"))
        return om.logsumexp(om.total(chance, by="person"))

    problem = om.Likelihood(density, purchases, {"b": -0.5, "s": 0.7}, unit="person").formulate()
    utility = np.outer(purchases["price"], -0.5 + 0.7 * draws).reshape(4, -1, 3, 20)
    chosen = purchases["chosen"].to_numpy().reshape(4, -1, 3, 1)
    histories = (chosen * special.log_softmax(utility, axis=2)).sum(axis=(1, 2))
    (objective,) = problem.expand().component_data_objects(pyo.Objective, active=True)
    expected = special.logsumexp(histories, axis=1)
    assert abs(pyo.value(objective)) == pytest.approx(abs(expected.sum()))
    problem.write(tmp_path / "tastes.nl")
    assert (tmp_path / "tastes.nl").stat().st_size > 20 * len(purchases)


@pytest.fixture(scope="module")
def means():
    columns = ["educ", "exper", "age", "wage"]
    return om.Moments(lambda r, t: r[columns] - t["B"].ravel(), WOMEN, {"B": np.eye(2)}).fit()


@pytest.mark.parametrize(
    "statements",
    [
        "np.fill_diagonal(v, 0)",
        "np.put(v, 1, B[1, 1])",
        "np.add.at(v, ([0, 0], [1, 1]), 1)",
        "np.multiply(v, B, out=v)",
        "np.asarray(v)[0] = 1",
        "np.array(v)[0] = 1",
        "v.flat[::3] = B[0, 1]",
        "v[0][1] = 3",
        "v.T.ravel()[1] = 3",
        "v.ravel()[1] = 3",
        "np.swapaxes(v, 0, 1)[0] = 3",
        "v.fill(B[0, 1])",
        "v = np.concatenate([v[0], [B[0, 1]]], dtype=object)",
        "v = om.log(pd.DataFrame(np.eye(2)) * B[0, 0] + B[0, 1]).to_numpy()",
        "v = (B[0, 0] * pd.DataFrame(np.eye(2))).map(om.expit).to_numpy()",
        "w = v; w **= 2",
        "w = v; w @= B",
        "w = +v; w += 1",
        "w = v[[0]]; w += 1",
        "w = v[:, 0]; w += 1",
        "w = v.T[0]; v *= B; v = w",
        "w = v[0]; v[0, 0] = 5; v = w",
        "for w in v: w /= w.sum()",
        "v = B.ravel('F') + B.reshape(4, order='F') + np.reshape(B, 4, order='F')",
        "v = np.concatenate([B, B], dtype=object).sum(0, dtype=object)",
        "v = np.log2(B).clip(3, 5) + np.outer(B[0], B[1])",
        "v = B[0][[False, True]] + B[pd.Series([True, False])]",
        "v = B[0][np.array([[0, 1], [1, 0]])] + B[None, :, 1]",
        "v = om.take(B, *np.tril_indices(2)) + om.take(B, *np.ix_([1], [0, 1, 1]))",
        "v = (B[0, 0] * M * M)[0, 1]",
    ],
)
@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_arrays_are_changed_and_read_as_numpy_does_it(means, statements):
    def result(block):
        names = {"np": np, "pd": pd, "om": om, "B": block, "v": block * 1}
        exec(statements, names | {"M": np.array([[1, 2], [3, 4]]).view(np.matrix)}, names)
        return names["v"]

    expected = np.array(result(means.params.to_numpy().reshape(2, 2)), float).ravel()
    assert_allclose(means.delta(lambda t: result(t["B"]))["estimate"], expected)


def test_two_lists_of_numbers_are_no_key_of_a_block(means):
    with pytest.raises(om.SpecificationError, match="pairs or a table"):
        means.delta(lambda t: t["B"][np.tril_indices(2)])


def test_a_column_of_truth_values_finds_its_labels():
    def moments(row, theta):
        return (row["educ"] - theta["m"][row["town"]]) * np.array([1, row["town"]])

    data = WOMEN.assign(town=WOMEN["city"] == 1)
    fit = om.Moments(moments, data, {"m": pd.Series(0.0, [True, False])}).fit()
    assert_allclose(fit.params, data.groupby("town")["educ"].mean()[::-1])


def test_a_pair_of_bounds_for_each_element_is_not_taken_for_the_lower_and_the_upper():
    with pytest.raises(om.SpecificationError, match="a pair for each element"):
        wages().fit(bounds={"b": [(0, 1), (0, 1)]})


def test_a_block_too_large_for_a_covariance_is_refused_at_once():
    with pytest.raises(om.SpecificationError, match="10,000,000,000 parameters"):
        om.Likelihood(lambda r, t: 0, WOMEN, {"B": np.broadcast_to(0.0, (10**5, 10**5))})


def test_a_fit_with_arrays_is_pickled_with_its_program(ratings):
    fit = ratings.fit()
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.lr_test("b[0] = 0").statistic == pytest.approx(fit.lr_test("b[0] = 0").statistic)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (lambda r, t: t["b"] @ r[FAMILY], r"\(2,\) and \(3,\)"),
        (lambda r, t: (t["b"] + np.ones(3)).sum(), r"\(2,\).*\(3,\)"),
        (lambda r, t: t["b"] @ r[OWN[::-1]], "another order"),
        (lambda r, t: t["b"][-1], "no entry with the label -1"),
        (lambda r, t: (2 * t["b"])[r["city"]], "om.take"),
        (lambda r, t: t["b"] * r["educ"], r"one expression.*shape \(2,\)"),
        (lambda r, t: linalg.solve_triangular(np.eye(2), t["b"]), "linear algebra"),
        (lambda r, t: t["b"] @ np.ma.masked_array([1, 2], [0, 1]), "Expected numbers"),
        (lambda r, t: t["b"] @ np.array([1j, 2]), "Expected numbers"),
        (lambda r, t: t["b"] * np.eye(2).view(np.matrix), "matrix product"),
        (lambda r, t: t["b"][:0].mean(), "empty"),
        (lambda r, t: om.logsumexp(t["b"][:0]), "empty"),
        (lambda r, t: np.put(t["b"], 0, 1), r"\.copy\(\)"),
        (lambda r, t: np.add.at(t["b"][:1], [0], 1), r"\.copy\(\)"),
        (lambda r, t: operator.iadd(np.zeros(2), t["b"]), r"a = a \+ b"),
        (lambda r, t: np.tile(t["b"], 10**10), "too large"),
        (lambda r, t: np.kron(t["b"][:1] * np.ones(10**5), np.ones(10**5)), "too large"),
        (lambda r, t: np.outer(t["b"][:1] * np.ones(10**5), np.ones(10**5)), "limit"),
        (lambda r, t: om.logsumexp([t["b"][:1] * np.ones((10**6, 1)), np.ones(10**6)]), "limit"),
        (
            lambda r, t: (ONES * (r["educ"] * np.ones(2)) * ONES[::-1]).sum() * t["b"].sum(),
            "another order",
        ),
        (lambda r, t: t["b"] @ np.array([1, np.nan]), "not finite"),
        (lambda r, t: special.erfcx(t["b"]).sum(), "erfcx"),
        (lambda r, t: t["b"].sum() * np.mean(r["educ"]), "column"),
        (lambda r, t: (t["b"].sum() * np.ones((10**5, 1)) * np.ones(10**5)).sum(), "limit"),
    ],
)
def test_a_mistake_is_named_with_its_shapes_or_labels(index, message):
    with pytest.raises(om.SpecificationError, match=message):
        om.Likelihood(index, WOMEN, {"b": pd.Series(0.0, OWN)}).fit()


@pytest.mark.parametrize("position", [-1, 0.5, 3])
def test_a_position_outside_an_array_is_refused_by_its_column(position):
    data = pd.DataFrame({"y": [1.0, 2.0, 4.0], "kind": [0, 1, position]})
    with pytest.raises(om.DataError, match="kind"):
        om.Moments(
            lambda r, t: [r["y"] - om.take([1, 2, 3], r["kind"]) * t["a"]], data, {"a": 0}
        ).fit()


def test_names_that_clash_with_a_block_are_refused():
    with pytest.raises(om.SpecificationError, match="clash"):
        om.Moments(lambda r, t: t["b"], WOMEN, {"b": [0, 0], "b[1]": 0})


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (lambda r, t: pyo.value(t["a"]) * r["educ"], "value"),
        (lambda r, t: t["a"] * (0 if pd.isna(r["educ"]) else 1), "missing"),
        (lambda r, t: t["a"] * om.where(np.isnan(r["educ"]), 0, 1), "missing"),
    ],
)
def test_a_symbol_is_not_taken_for_a_number(index, message):
    with pytest.raises(om.SpecificationError, match=message):
        om.Moments(lambda r, t: [r["lwage"] - index(r, t)], WOMEN, {"a": 1})


def test_a_step_in_the_parameters_is_refused_wherever_it_stands(ratings):
    with pytest.raises(om.SpecificationError, match="step"):
        solved(lambda x, t: x["V"] - om.where(t["a"] > np.arange(3), 1, 0))
    with pytest.raises(om.SpecificationError, match="step"):
        ratings.fit().delta(lambda t: om.where(t["b"][0] > 0, 1, 0))
    with pytest.raises(om.SpecificationError, match="step"):
        ratings.fit(constraints=lambda t: pyo.floor(t["b"][0]) == 1)


def test_a_step_in_the_data_alone_is_a_moment_like_any_other():
    def moments(row, theta):
        return [om.where(row["educ"] > 12, 1, 0) - theta["share"]]

    fit = om.Moments(moments, WOMEN, {"share": 0.5}).fit("onestep")
    assert fit.params["share"] == pytest.approx((WOMEN["educ"] > 12).mean())
