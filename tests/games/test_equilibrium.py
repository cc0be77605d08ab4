"""The equilibrium tools, against fixed points found by other means."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, root
from scipy.special import expit

import optmodels as om
from optmodels.games.private.uniqueness import smallest_minor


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


def test_the_search_goes_on_until_the_indices_sum_to_one(duel, monkeypatch):
    data = pd.DataFrame(np.eye(6, 3), columns=list("abc"))
    trio = om.EntryGame({p: f"{p} ~ 1" for p in "abc"}, data, common=["Intercept", "rivals"])
    payoffs = {"Intercept": 6, "rivals": -6}
    ends = (
        root(lambda p: p - expit(6 - 6 * (p.sum() - p)), start)
        for start in product(np.linspace(0.05, 0.95, 7), repeat=3)
    )
    expected = np.unique([end.x.round(5) for end in ends if end.success], axis=0)
    found = trio.equilibria(payoffs, starts=2)
    assert len(expected) == 13
    assert_allclose(found[list("abc")], expected, atol=1e-5)
    assert not found["stable"].all()
    monkeypatch.setattr("optmodels.games.private.equilibrium._FURTHER", 0)
    with pytest.warns(om.OptModelsWarning, match="may have missed equilibria"):
        duel.equilibria({"Intercept": 4, "rivals": -8}, starts=1)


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
    players = {"a": "a ~ scale(demand) + cost_a", "b": "b ~ I(demand - demand.mean()) + cost_b"}
    richer = markets.assign(demand=markets.demand + 1)
    plain, scaled = (entry(players=each).fit() for each in (markets.attrs["players"], players))
    tables = [fit.counterfactual(richer, starts=1) for fit in (plain, scaled)]
    pd.testing.assert_frame_equal(*tables)


def test_a_counterfactual_refuses_what_the_fit_cannot_code(entry, markets):
    data = markets.assign(side=np.where(markets.index % 2, "north", "south"), area=2.0)
    players = {"a": "a ~ demand + C(side)", "b": "b ~ 0 + demand + log(area)"}
    fit = entry(data, players).fit()
    with pytest.raises(om.DataError, match="category that the sample lacked.*side = South"):
        fit.counterfactual(data.assign(side="South"))
    with pytest.raises(om.DataError, match="not finite.*area = -1"):
        fit.counterfactual(data.assign(area=-1))


@pytest.mark.parametrize("method", ["el", "uniform"])
def test_a_counterfactual_has_the_errors_of_the_fits_own_kind(game, firms, method):
    """The sandwich's algebra and the derivative of the solved program are separate routes."""
    data = firms.assign(group=firms.index // 3, w=1 + firms.index % 4)
    model = game(data, cluster="group", sample_weights="w")
    fits = model.fit(method, cov="sandwich"), model.fit(method, cov="influence", small_sample=True)
    change = {"data": data.assign(q=data.q + 1), "payoffs": {"stay.debt": 0}, "starts": 1}
    usual, influence = (fit.counterfactual(**change)["std_error"] for fit in fits)
    factor = np.sqrt(500 / 499 * 1499 / (1500 - len(fits[0].params)))
    assert_allclose(influence, factor * usual, rtol=1e-3)


def test_payoffs_given_at_their_estimates_keep_their_errors(entry_fit):
    alone = entry_fit.counterfactual(payoffs={"a.rivals": 0}, starts=1)
    among = entry_fit.counterfactual(payoffs={**entry_fit.params, "a.rivals": 0}, starts=1)
    pd.testing.assert_frame_equal(alone, among)
    assert_allclose(entry_fit.counterfactual(starts=1)["std_error"], 0, atol=1e-7)


def test_counterfactual_errors_after_an_edit_of_the_weights(entry, markets, entry_fit):
    problem = entry().formulate()
    problem.model.weight.setub(entry_fit.weights.quantile(0.99))
    fit = problem.solve()
    # Without covariates and rivals, a's belief becomes one half for certain.
    nothing = {name: 0 for name in fit.params.index if name.startswith("a.")}
    errors = fit.counterfactual(payoffs=nothing, starts=1)["std_error"]
    assert fit.cov_type == "influence"
    assert_allclose(errors[::2], fit.beliefs["std_error"][::2])
    with pytest.warns(om.OptModelsWarning, match="withheld"):
        fit = problem.solve(cov="robust")
    assert fit.counterfactual(payoffs=nothing, starts=1)["std_error"].isna().all()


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
