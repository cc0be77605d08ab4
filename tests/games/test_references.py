"""The paper's game against values from a separate implementation, and against its Table 1."""

import re
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import optmodels as om
from references import PAPERS, case_data

CASES = [name for name in PAPERS if name.startswith("game")]
every_case = pytest.mark.parametrize("name", CASES)
NAMES = {
    "alpha1": "invest.type_rate",
    "alpha2": "invest.overall_rate",
    "gamma1": "stay.type_exit_rate",
    "gamma2": "stay.overall_exit_rate",
    r"pi_rd_(\d)": r"belief.invest[\1]",
    r"pi_exit_(\d)": r"belief.exit[\1]",
    r"^eta_(\d)": r"share[\1]",
    r"zeta_(\d)": r"Intercept[\1]",
    "^rd_": "invest.",
    "^stay_": "stay.",
}


def ours(values):
    for pattern, name in NAMES.items():
        values = {re.sub(pattern, name, key): value for key, value in values.items()}
    return values


@cache
def model(name):
    spec, data = PAPERS[name]["spec"], case_data(PAPERS[name])
    data = data.assign(stays=data[spec["action"]] < 3, invests=data[spec["action"]] == 1)
    return om.Game(
        data,
        stay="stays ~ 0 + " + " + ".join(spec["x_stay"]),
        invest="invests ~ 0 + " + " + ".join(spec["x_rd"]),
        type=spec["type"],
        sigma=None if spec["sigma"] == "free" else spec["sigma"],
        known_means=spec["known_means"],
    )


@cache
def fitted(name):
    return model(name).fit()


def assert_close(series, expected, **tolerance):
    expected = ours(expected)
    assert set(series.index) == set(expected)
    assert_allclose(series[list(expected)], list(expected.values()), **tolerance)


@every_case
def test_estimates_weights_and_tests(name):
    fit, expected = fitted(name), PAPERS[name]["expected"]
    assert fit.nobs == expected["n"]
    assert_close(fit.params, expected["params"], atol=1e-7)
    assert_close(fit.std_errors, expected["std_errors"], rtol=1e-6)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    scaled = fit.weights.to_numpy() * fit.nobs
    assert np.log(scaled).sum() == pytest.approx(expected["sum_log_np"], abs=1e-7)
    assert_allclose(scaled[:5], expected["scaled_weights"]["first_five"], atol=1e-7)
    assert_allclose(-fit.multipliers, expected["multipliers"], atol=1e-7)
    ratio = expected["tests"]["R"]
    assert fit.tests["LR"].df == fit.tests["LM"].df == ratio["df"]
    assert fit.tests["LR"].statistic == pytest.approx(ratio["stat"], abs=1e-6)
    assert fit.tests["LM"].statistic == pytest.approx(ratio["stat"], rel=0.02)
    assert ("Exactly identified" in fit.summary()) == (ratio["df"] == 0)


@every_case
def test_hessian_covariance_and_unconstrained_fit(name):
    expected = PAPERS[name]["expected"]
    errors = fitted(name).problem.solve(cov="hessian").std_errors
    assert_close(errors, expected["std_errors_hessian"], rtol=1e-6)
    free = model(name).fit_unconstrained()
    assert_close(free.params, expected["unconstrained"]["params"], atol=1e-7)
    assert free.loglik == pytest.approx(expected["unconstrained"]["loglik"], abs=1e-5)


@every_case
def test_overall_rates_and_effects(name):
    fit, expected = fitted(name), PAPERS[name]["expected"]["derived"]
    rows = {"pi_rd": fit.overall_rates.loc["invest"], "pi_exit": fit.overall_rates.loc["exit"]}
    for (kind, payoff, effect), row in fit.effects.iterrows():
        letter = "alpha" if payoff == "invest" else "gamma"
        rows[f"{effect}_{letter}_{'small' if kind == 1 else 'large'}"] = row
    for key, value in expected["params"].items():
        assert rows[key]["estimate"] == pytest.approx(value, abs=1e-7)
        assert rows[key]["std_error"] == pytest.approx(expected["std_errors"][key], rel=1e-6)
    beliefs = PAPERS[name]["expected"]["std_errors"]
    assert fit.beliefs.loc[(2, "exit"), "std_error"] == pytest.approx(beliefs["pi_exit_2"])


@pytest.mark.parametrize(
    ("name", "solver"), [*((name, "uno") for name in CASES), ("game_four_types", "pounce")]
)
def test_another_solver_agrees(name, solver):
    if solver not in om.solvers.available():
        pytest.skip(f"{solver} is not installed")
    # An exactly identified game would otherwise start at its estimate.
    start = {"stay.eps": 0.45, "invest.eps": 0.6}
    fit = model(name).fit(solver=solver, start=start)
    assert fit.solve_report.iterations > 1
    assert_close(fit.params, PAPERS[name]["expected"]["params"], atol=1e-6)


def test_the_profile_of_sigma_is_flat_in_lr_but_not_in_the_likelihood():
    expected = PAPERS["game_two_types_sigma_free"]["expected"]["sigma_profile"]
    profile = model("game_two_types_sigma_free").profile_sigma([row["sigma"] for row in expected])
    assert_allclose(profile["loglik"], [row["loglik"] for row in expected], atol=1e-5)
    assert_allclose(profile["objective"], profile["loglik"])
    assert (profile["LR"] == 0).all()


def test_ratio_test_of_sigma_matches_the_profile():
    expected = PAPERS["game_two_types_sigma_free"]["expected"]
    test = fitted("game_two_types_sigma_free").lr_test("sigma = 0")
    rise = 2 * (expected["loglik"] - expected["sigma_profile"][2]["loglik"])
    assert test.statistic == pytest.approx(rise, abs=1e-5)


@pytest.mark.parametrize(
    ("tildes", "small", "large"),
    [
        ((4.4974, -4.4539), (2.4630, -2.4195), (2.0778, -2.0343)),
        ((32.8797, -4.0045), (31.0506, -2.1754), (30.7043, -1.8291)),
    ],
)
def test_table_1_for_1997(tildes, small, large):
    eta = 0.5432  # rounded in Table 2, which moves the effects by up to 4.5 * 0.00005
    assert om.games.type_effects(*tildes, 1 - eta) == pytest.approx(small, abs=3e-4)
    assert om.games.type_effects(*tildes, eta) == pytest.approx(large, abs=3e-4)


def test_a_weak_game_is_not_left_on_the_false_peak_next_to_its_start():
    data = case_data(PAPERS["game_four_types"])[900:1200]
    data = data.assign(year=data.firm % 3, stay=data.action4 < 3, invest=data.action4 == 1)
    game = om.Game(data, "stay ~ size + eps + debt", "invest ~ size + eps", "type4", 0, "year")
    with pytest.warns(om.OptModelsWarning, match="weakly identified|several optima|every row"):
        best, nearest = game.fit(), game.fit(starts=1)
    assert best.solve_report.objective > nearest.solve_report.objective + 0.1
    assert best.optima["objective"].iloc[1] == pytest.approx(nearest.solve_report.objective)
