"""The reference cases, with default settings."""

import json

import pytest
from numpy.testing import assert_allclose

import optmodels as om
from optmodels.api.result import fit_of
from optmodels.production.analysis.levels import ks_pvalues
from optmodels.production.rd.specification_tests import efficient_minimum, restricted_equations
from references import FOLDER, PAPERS, rejected

pytestmark = rejected  # 300 firms are few enough for the default's errors to be too small

NAMES = {"beta_t": "trend", "beta_l": "labor", "beta_k": "capital", "beta_m": "materials"}
NAMES |= {"const": "Intercept"}


@pytest.fixture(params=["perfect", "imperfect"])
def kind(request):
    return request.param


@pytest.fixture
def fit(request, kind):
    return request.getfixturevalue(kind)


@pytest.fixture
def expected(kind):
    return PAPERS[f"dj_{kind}_competition"]["expected"]


def assert_params(got, params, errors):
    for name, value in params.items():
        assert got[NAMES.get(name, name)] == pytest.approx(value, abs=1e-3 * errors[name]), name


def assert_errors(fit, errors):
    assert len(fit.params) == len(errors)
    got = fit.std_errors[[NAMES.get(name, name) for name in errors]]
    assert_allclose(got, list(errors.values()), rtol=1e-3)


def assert_test(statistic, pvalue, expected):
    assert_allclose([statistic, pvalue], [expected["stat"], expected["p_value"]], 1e-4, 1e-3)


def test_estimates(fit, expected):
    counts = fit.nobs, len(fit.weights), len(fit.multipliers)
    assert counts == (expected["n_obs"], expected["n_firms"], expected["n_instruments"])
    assert_params(fit.params, expected["params"], expected["std_errors"])


def test_first_step(fit, expected):
    first = expected["first_step"]
    assert_params(fit.first_step.params, first["params"], first["std_errors"])
    assert_errors(fit.first_step, first["std_errors"])
    objective = fit.first_step.solve_report.objective / expected["n_firms"]
    assert objective == pytest.approx(first["objective"], rel=1e-6)


def test_three_kinds_of_standard_error(fit, expected):
    assert fit.cov_type == "windmeijer"
    assert_errors(fit, expected["std_errors_windmeijer"])
    assert_errors(fit.problem.solve(cov="first_step"), expected["std_errors"])
    assert_errors(fit.problem.solve(cov="robust"), expected["std_errors_updated"])


@pytest.fixture
def influence(kind):
    cases = json.loads((FOLDER / "production_influence.json").read_text())
    return next(case for case in cases if case["id"].startswith(f"dj_{kind}_"))["expected"]


def test_influence_errors_of_both_steps(fit, influence):
    assert_errors(fit.problem.solve(cov="influence"), influence["std_errors"])
    first = fit.first_step.problem.solve(cov="influence")
    assert_errors(first, influence["first_step"]["std_errors"])


@pytest.mark.filterwarnings("error")
def test_two_stage_least_squares(industries, build, kind, expected, influence):
    shifter = "z" if kind == "imperfect" else None
    fit = build(industries[1 if shifter else 2], demand_shifter=shifter).fit("2sls")
    params, errors = influence["first_step"]["params"], influence["first_step"]["std_errors"]
    factor = (expected["n_firms"] / (expected["n_firms"] - len(params))) ** 0.5
    assert_params(fit.params, params, errors)
    assert_errors(fit, {name: factor * error for name, error in errors.items()})
    assert_errors(fit.problem.solve(cov="influence"), errors)


def test_specification_tests(specification_tests, kind, expected):
    table = specification_tests[kind].rename({"overidentification": "J"})
    assert list(table) == ["statistic", "df", "pvalue"]
    assert ("perfect_competition" in table.index) == (kind == "imperfect")
    for name, test in expected["tests"].items():
        assert table.loc[name, "df"] == test["df"]
        assert_test(*table.loc[name, ["statistic", "pvalue"]], test)


def test_restricted_estimates(fit, expected):
    full = efficient_minimum(fit_of(fit), starts=2)
    for name, equation in restricted_equations(full.model.equation).items():
        params = expected["tests"][name]["restricted_params"]
        assert_params(full.with_equation(equation).named, params, expected["std_errors"])


def test_summaries(fit, expected):
    table = om.production.elasticities(fit)
    places = {
        "mean_rd_elasticity": ("rd", "mean"),
        "weighted_rd_elasticity": ("rd", "weighted_mean"),
        "mean_persistence_performers": ("persistence_performers", "mean"),
        "mean_persistence_nonperformers": ("persistence_nonperformers", "mean"),
        "mean_demand_elasticity": ("demand", "mean"),
    }
    for name, value in expected["summaries"].items():
        assert_allclose(table.loc[places[name]], value, 1e-4, 1e-5)


def test_kolmogorov_smirnov(fit, expected):
    row, ks = om.production.levels(fit).loc["all"], expected["kolmogorov_smirnov"]
    assert (row["nonperformers"], row["performers"]) == (ks["n_nonperformers"], ks["n_performers"])
    assert_test(row["ks"], row["ks_pvalue"], ks["two_sided"])
    assert_test(row["dominance"], row["dominance_pvalue"], ks["performers_dominate"])


def test_degrees_of_freedom_of_tables_3_and_4(specification_tests):
    assert specification_tests["imperfect"]["df"].dropna().to_dict() == {
        "overidentification": 42,
        "perfect_competition": 9,
        "lagged_labor": 18,
        "lagged_materials": 1,
        "capital": 19,
        "equal_coefficients": 3,
        "exogeneity": 10,
        "separability": 3,
    }


@pytest.mark.parametrize(
    ("instruments", "trend", "df"),
    [("interacted", "linear", 85), ("interacted", "dummies", 85), ("paper", None, 43)],
)
def test_degrees_of_freedom_of_other_industries(industries, build, instruments, trend, df):
    model = build(industries[1], demand_shifter="z", instruments=instruments, trend=trend)
    assert model.fit(starts=1).tests["J"].df == df


@pytest.mark.parametrize(
    ("two_sided", "equal", "one_sided", "dominates"),
    [
        (2.066, 0.000, 0.327, 0.807),
        (1.341, 0.055, 0.697, 0.379),
        (1.350, 0.052, 0.242, 0.889),
        (0.935, 0.346, 0.935, 0.174),
        (1.564, 0.015, 0.000, 1.000),
        (1.643, 0.009, 0.268, 0.866),
        (0.930, 0.353, 0.709, 0.366),
    ],
)
def test_pvalues_of_table_5(two_sided, equal, one_sided, dominates):
    assert ks_pvalues(two_sided, one_sided) == pytest.approx((equal, dominates), abs=1e-3)
