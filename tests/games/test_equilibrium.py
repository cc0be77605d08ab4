"""The equilibrium tools, against fixed points found by other means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import optmodels as om
from optmodels.games.uniqueness import smallest_minor


@pytest.fixture(scope="module")
def duel():
    """Two players without covariates: each enters with expit(intercept + rivals * belief)."""
    data = pd.DataFrame({"a": [0, 1] * 5, "b": [0, 0, 1, 1, 1] * 2})
    return om.EntryGame({"a": "a ~ 1", "b": "b ~ 1"}, data, common=["Intercept", "rivals"])


def test_a_fierce_duel_has_three_equilibria(duel):
    found = duel.equilibria({"Intercept": 4, "rivals": -8}, starts=15)
    low = brentq(lambda p: p - expit(4 - 8 * (1 - p)), 0, 0.4)
    assert_allclose(found[["a", "b"]], [[low, 1 - low], [0.5, 0.5], [1 - low, low]], atol=1e-8)
    assert found["stable"].tolist() == [True, False, True]
    start = {"belief.a[all]": 0.9, "belief.b[all]": 0.1}
    chosen = duel.equilibrium({"Intercept": 4, "rivals": -8, **start})
    assert_allclose(chosen, [[1 - low, low]], atol=1e-8)


@pytest.mark.parametrize(("rivals", "rank"), [(-2, 2), (-4, 1), (-8, 2)])
def test_rank_and_gale_nikaido(duel, rivals, rank):
    # The determinant is 1 - rivals^2 f_a f_b, and each density f is at most 1/4, at beliefs of 1/2.
    check = duel.uniqueness({"Intercept": -rivals / 2, "rivals": rivals}, points=30)
    assert (check.rank, check.beliefs, check.full_rank) == (rank, 2, rank == 2)
    assert check.smallest_minor == pytest.approx(1 - rivals**2 / 16, abs=1e-9)
    assert check.gale_nikaido == (rivals == -2)
    assert ("evidence, not proof" in str(check)) == check.gale_nikaido


def test_a_minor_of_any_order_counts():
    matrix = np.array([[1.0, 2.0, 1.0], [1.0, 1.0, -3.0], [0.0, 3.0, 1.0]])
    assert np.linalg.det(matrix) > 0
    assert smallest_minor(matrix[None]) == pytest.approx(-1)


def best_responses(firms, theta, weights, rounds):
    """Iterate from theta's beliefs. Return the rates of investment and exit by type."""
    member = (firms.type.to_numpy() == np.arange(1, 4)[:, None]) * weights
    r, e = (np.array([theta[f"belief.{k}[{t}]"] for t in "123"]) for k in ("invest", "exit"))
    shares, own = member.sum(axis=1) / weights.sum(), firms.type - 1
    for _ in range(rounds):
        fr = theta["invest.type_rate"] * r[own] + theta["invest.overall_rate"] * (shares @ r)
        fs = theta["stay.type_exit_rate"] * e[own] + theta["stay.overall_exit_rate"] * (shares @ e)
        fr = expit(fr + sum(theta[f"invest.{x}"] * firms[x] for x in ("size", "eps", "q")))
        fs = expit(fs + sum(theta[f"stay.{x}"] * firms[x] for x in ("size", "eps", "debt")))
        rates = fr / (1 - 0.5 * (1 - fs) * (1 - fr)), 1 - fs
        r, e = (member @ rate.to_numpy() / member.sum(axis=1) for rate in rates)
    return np.column_stack([r, e])


def test_beliefs_at_any_payoffs(game, firms):
    truth = {k: value for k, value in firms.attrs["truth"].items() if k != "sigma"}
    payoffs = {k: value for k, value in truth.items() if "[" not in k}
    expected = best_responses(firms, truth, np.ones(len(firms)), 40)
    assert_allclose(game().equilibrium(payoffs), expected, atol=1e-8)


def test_the_estimate_is_the_only_equilibrium_found(game_fit):
    found = game_fit.equilibria(starts=5)
    assert_allclose(found[["invest", "exit"]].to_numpy().ravel(), game_fit.beliefs["estimate"])
    check = game_fit.uniqueness(points=20)
    assert (check.rank, check.gale_nikaido) == (6, True)


def test_a_counterfactual_solves_the_equilibrium_again(game_fit, firms):
    data, payoffs = firms.assign(debt=firms.debt - 0.5), {"invest.overall_rate": -1.0}
    table = game_fit.counterfactual(data[::-1], payoffs=payoffs, starts=2)
    theta, weights = game_fit.params.to_dict() | payoffs, game_fit.weights.to_numpy()
    assert_allclose(table["counterfactual"], best_responses(data, theta, weights, 40).ravel())
    direct = best_responses(data, theta, weights, 1).ravel() - table["baseline"]
    assert_allclose(table["direct"], direct)
    assert_allclose(table["baseline"] + table["change"], table["counterfactual"])


def test_a_counterfactual_codes_terms_as_the_fit_did(entry, markets):
    players = {"a": "a ~ scale(demand) + cost_a", "b": "b ~ demand + cost_b"}
    richer = markets.assign(demand=markets.demand + 1)
    plain, scaled = (entry(players=each).fit() for each in (markets.attrs["players"], players))
    tables = [fit.counterfactual(richer, starts=1) for fit in (plain, scaled)]
    pd.testing.assert_frame_equal(*tables)


def test_a_counterfactual_warns_of_several_equilibria(entry_fit):
    fierce = {"a.rivals": -12, "b.rivals": -12, "a.Intercept": 6, "b.Intercept": 6}
    with pytest.warns(om.OptModelsWarning, match="several equilibria"):
        entry_fit.counterfactual(payoffs=fierce, starts=4)


def test_bad_requests(game, game_fit, firms):
    for changed, message in [
        (firms[:100], "rows that the fit used"),
        (firms.assign(q=firms.q.mask(firms.index == 7)), "missing values in rows 7"),
        (firms.assign(type=4 - firms.type), "cannot change 'type'"),
        (firms.drop(columns="q"), "no column 'q'"),
    ]:
        with pytest.raises(om.OptModelsError, match=message):
            game_fit.counterfactual(changed)
    with pytest.raises(om.SpecificationError, match="Did you mean 'stay.debt'"):
        game_fit.counterfactual(payoffs={"stay.dept": 0})
    with pytest.raises(om.SpecificationError, match="move with the payoffs"):
        game_fit.counterfactual(payoffs={"share[2]": 0.1})
    with pytest.raises(om.SpecificationError, match="lack a value for 'invest.type_rate'"):
        game().equilibrium({"stay.debt": 0})
    with pytest.raises(om.SpecificationError, match="between -1.0 and 1.0"):
        game(sigma=None).equilibrium(firms.attrs["truth"] | {"sigma": 2})
    with pytest.raises(om.SpecificationError, match="whole number, at least 1"):
        game_fit.equilibria(starts=0)
