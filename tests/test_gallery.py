"""Each page of the gallery prints what it shows, and agrees with a calculation in NumPy and SciPy.

A check takes only data, draws and results from its page. It states the estimator again, as
equations for each independent unit, whose root and sandwich are found by differences.
"""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from manual import DOCS, run_page
from references import FOLDER

GALLERY = DOCS / "gallery"


def slopes(function, at, step=1e-4):
    """Central differences, along a new last axis."""
    moves = step * np.eye(len(at))
    return np.stack([function(at + h) - function(at - h) for h in moves], axis=-1) / (2 * step)


def root(equations, start):
    """Solve sum_i equations_i(t) = 0 from nearby; return t and each unit's influence on it."""
    at = np.array(start, float)
    inverse = np.linalg.inv(slopes(lambda t: equations(t).sum(axis=0), at))
    for _ in range(2):
        at = at - inverse @ equations(at).sum(axis=0)
    return at, -equations(at) @ inverse.T


def stationary(terms, start):
    """As `root`, for the first-order conditions of sum_i terms_i(t)."""
    return root(lambda t: slopes(terms, t), start)


def through(function, at, influence):
    """The delta method."""
    return function(at), influence @ slopes(function, at).T


def averaged(function, at, influence):
    """The mean over units of function(t), which errs with the units and with t."""
    mean, moved = through(lambda t: function(t).mean(axis=0), at, influence)
    return mean, moved + (function(at) - mean) / len(influence)


def assert_table(table, estimates, influence):
    errors = np.linalg.norm(influence, axis=0)
    assert_allclose((table["estimate"] - estimates) / errors, 0, atol=2e-3)
    assert_allclose(table["std_error"], errors, rtol=2e-3)


def test_every_page_is_listed_and_has_one_check():
    index = (GALLERY / "index.md").read_text()
    for path in set(GALLERY.glob("*.md")) - {GALLERY / "index.md"}:
        assert f"]({path.name})" in index
        assert f"\n{path.stem}\n" in index
        assert sum(name.startswith(f"test_{path.stem}_") for name in globals()) == 1


def test_ordered_probit_has_the_average_effects_of_numpy():
    page = run_page(GALLERY / "ordered_probit.md")
    women, fit = page["women"], page["fit"]
    x, work = women[["educ", "age", "kidslt6"]].to_numpy(), women["work"].to_numpy()

    def chances(t, more=0):
        cuts = np.r_[-np.inf, t[3:], np.inf]
        return np.diff(special.ndtr(cuts - (x @ t[:3] + more * t[2])[:, None]))

    found = stationary(lambda t: np.log(chances(t)[np.arange(len(x)), work]), fit.params)
    assert_table(fit.to_frame(), *found)
    effects = averaged(lambda t: chances(t, 1) - chances(t), *found)
    assert_table(fit.average(page["another_child"]), *effects)


def test_mixed_logit_has_the_simulated_likelihood_of_numpy():
    page = run_page(GALLERY / "mixed_logit.md")
    choices, fit = page["choices"], page["fit"]
    x = choices[["price", "quality", "wait"]].to_numpy().reshape(300, 5, 3, 3)
    taken = x[choices["chosen"].to_numpy().reshape(300, 5, 3) == 1].reshape(300, 5, 1, 3)
    draws = page["draws"].transpose(0, 2, 1)  # person, trait, draw

    def scores(t):
        odds = np.exp((x - taken) @ (t[:3, None] + t[3:, None] * draws)[:, None])
        total = odds.sum(axis=2, keepdims=True)
        history = 1 / total.prod(axis=1)
        by_taste = ((taken - x).swapaxes(2, 3) @ (odds / total)).sum(axis=1)
        posterior = history / history.sum(axis=2, keepdims=True)
        return (np.hstack([by_taste, by_taste * draws]) * posterior).sum(axis=2)

    found = root(scores, fit.params)
    assert_table(fit.to_frame(), *found)
    dislike = through(lambda t: special.ndtr([-t[1] / t[4]]), *found)
    assert_table(fit.delta(page["dislike"]), *dislike)


def test_random_effects_agree_with_integration_on_a_fine_grid():
    page = run_page(GALLERY / "random_effects.md")
    offer, works = (page["panel"][k].to_numpy().reshape(400, 5, 1) for k in ("offer", "works"))
    grid = np.linspace(-6, 6, 49)

    def loglik(t):
        chances = special.ndtr((2 * works - 1) * (t[0] + t[1] * offer + t[2] * grid))
        return np.log(chances.prod(axis=1) @ stats.norm.pdf(grid))

    found = stationary(loglik, page["fit"].params)
    assert_table(page["fit"].to_frame(), *found)
    assert_table(page["lasting"], *through(lambda t: t[2:] ** 2 / (1 + t[2:] ** 2), *found))


def test_treatment_effects_equal_their_textbook_formulas():
    page = run_page(GALLERY / "treatment_effects.md")
    people = page["people"]
    traits = people[["sex", "race", "age", "smokeintensity", "wt71"]].to_numpy()
    x = np.column_stack([np.ones(len(people)), stats.zscore(traits)])
    d, y = people["qsmk"].to_numpy(), people["wt82_71"].to_numpy()

    def logit(g):
        return (d - special.expit(x @ g))[:, None] * x

    def balance(g):  # the first-order conditions of the greatest entropy
        return (d - (1 - d) * np.exp(x @ g))[:, None] * x

    def effect(odds, regress):
        def equations(t):
            g, b, (treated, others) = t[:6], t[6:12], t[12:]
            u, weights = y - regress * x @ b, (1 - d) * np.exp(x @ g)
            regression = ((1 - d) * (y - x @ b))[:, None] * x
            return np.column_stack([odds(g), regression, d * (u - treated), weights * (u - others)])

        start = optimize.fsolve(lambda t: equations(t).mean(axis=0), np.zeros(14))
        return through(lambda t: t[12:13] - t[13:], *root(equations, start))

    assert_table(page["effects"].loc[["weighting"]], *effect(logit, regress=0))
    assert_table(page["effects"].loc[["entropy balancing"]], *effect(balance, regress=0))
    assert_table(page["effects"].loc[["doubly robust"]], *effect(logit, regress=1))
    assert_allclose(page["gaps"]["entropy balancing"], 0, atol=1e-6)


def test_euler_equation_minimises_the_continuously_updated_criterion():
    page = run_page(GALLERY / "euler_equation.md")
    years, fit = page["years"], page["fit"]
    growth, returns = years[["growth"]].to_numpy(), years[["bonds", "stocks"]].to_numpy()
    z = years[["one", "last_growth", "last_stocks"]].to_numpy()

    def moments(t):
        u = t[0] * growth ** -t[1] * returns - 1
        return np.hstack([u[:, :1] * z, u[:, 1:] * z])

    def criterion(t):
        g = moments(t)
        return g.sum(axis=0) @ np.linalg.solve(g.T @ g, g.sum(axis=0))

    best = optimize.minimize(criterion, [0.97, 2], method="Nelder-Mead", options={"xatol": 1e-7})
    g, slope = moments(best.x), slopes(moments, best.x).sum(axis=0)
    weighted = np.linalg.solve(g.T @ g, slope)
    found = best.x, g @ weighted @ np.linalg.inv(slope.T @ weighted)
    assert_table(page["tastes"], *through(lambda t: np.r_[100 / t[0] - 100, t[1]], *found))
    assert fit.tests["J"].pvalue == pytest.approx(stats.chi2.sf(best.fun, 4), rel=1e-5)


def test_control_function_has_the_sandwich_of_both_steps():
    page = run_page(GALLERY / "control_function.md")
    women, fit = page["women"], page["fit"]
    z = women[["Intercept", "educ", "exper", "age", "kidslt6", "huseduc"]].to_numpy()
    income, sign = women["nwifeinc"].to_numpy(), 2 * women["inlf"].to_numpy() - 1

    def regressors(t):
        return np.column_stack([z[:, :5], income, income - z @ t[7:]])

    def equations(t):
        x = regressors(t)
        index = sign * (x @ t[:7])
        score = sign * stats.norm.pdf(index) / special.ndtr(index)
        return np.hstack([score[:, None] * x, x[:, -1:] * z])

    def slope(t):
        return 100 * t[5] * stats.norm.pdf(regressors(t) @ t[:7])[:, None]

    at, influence = root(equations, np.r_[fit.params, np.linalg.lstsq(z, income, rcond=None)[0]])
    assert_table(fit.to_frame(), at[:7], influence[:, :7])
    assert_table(fit.average(page["slope"]), *averaged(slope, at, influence))


def test_bus_engines_and_their_subsidy_agree_with_a_nested_fixed_point():
    page = run_page(GALLERY / "bus_engines.md")
    state, replace, step = page["buses"][["state", "replace", "step"]].to_numpy().T
    states, same = np.arange(90), np.eye(90)

    def replacing(t):
        chances = [t[2], t[3], 1 - t[2] - t[3]]
        moves = sum(p * same[np.minimum(states + j, 89)] for j, p in enumerate(chances))
        value = np.zeros(90)  # less that of a new engine, whose place holds the gain a month
        for _ in range(12):  # Newton's method
            keep = -0.001 * t[1] * states + 0.9999 * np.r_[0, value[1:]]
            renew = special.expit(-t[0] - keep)
            slope = same - 0.9999 * moves * (1 - renew)
            slope[:, 0] = 1
            gap = np.r_[0, value[1:]] + value[0] - moves @ np.logaddexp(keep, -t[0])
            value = value - np.linalg.solve(slope, gap)
        return renew

    def equations(t):
        by_state = slopes(lambda costs: special.logit(replacing(np.r_[costs, t[2:]])), t[:2])
        scores = (replace - replacing(t)[state])[:, None] * by_state[state]
        return np.hstack([scores, np.eye(3)[step, :2] - t[2:]])

    at, influence = root(equations, np.r_[page["fit"].params, np.bincount(step)[:2] / len(step)])
    assert_table(page["fit"].to_frame(), at[:2], influence[:, :2])
    for name, share in {"full price": 1, "30% off": 0.7}.items():
        curve = through(lambda t, s=share: 100 * replacing(t * [s, 1, 1, 1]), at, influence)
        assert_table(page["curves"][name], *curve)


def test_cereal_demand_agrees_with_an_inversion_of_the_shares():
    page = run_page(GALLERY / "cereal_demand.md")
    products, people, fit = page["products"], page["people"], page["fit"]
    x = products[["one", "price", "sugar", "mushy"]].to_numpy().reshape(94, 24, 4)
    z = products[page["instruments"]].to_numpy().reshape(94, 24, -1)
    z = np.linalg.qr(z.reshape(2256, -1))[0].reshape(z.shape)  # so that 2SLS's weight is I
    share = products["share"].to_numpy().reshape(94, 24, 1)

    @cache
    def inverted(*spread):
        """Return the mean utilities, and each consumer's chances."""
        tastes = people[:, :, :3] * spread[:3] + people[:, :, 3:] * [*spread[3:], 0]
        own, mean = np.exp(x[:, :, :3] @ tastes.swapaxes(1, 2)), share
        for _ in range(500):
            fitted = mean * (own @ (1 / (1 + mean.swapaxes(1, 2) @ own)).swapaxes(1, 2)) / 20
            mean = mean * share / fitted
            if np.abs(fitted / share - 1).max() < 1e-14:
                break
        return np.log(mean[:, :, 0]), mean * own / (1 + mean.swapaxes(1, 2) @ own)

    def moments(t):
        return ((inverted(*t[4:9])[0] - x @ t[:4])[:, None] @ z)[:, 0]

    def equations(t):  # G'a = 0, where a is the sum of the moments
        by_market = t[9:] @ slopes(moments, t[:9])
        return np.hstack([by_market, moments(t) - t[9:] @ (z.swapaxes(1, 2) @ z).mean(axis=0)])

    def elasticity(t):
        buys = inverted(*t[4:9])[1]
        slope = (t[1] + t[5] * people[:, :, 1] + t[8] * people[:, :, 3])[:, None]
        by_product = (slope * buys * (1 - buys)).mean(axis=2) * x[:, :, 1] / share[:, :, 0]
        return by_product.mean(axis=1, keepdims=True)

    stored = json.loads((FOLDER / "arrays" / "expected.json").read_text())["cereal"]["params"]
    at, influence = root(equations, np.r_[stored, moments(np.array(stored)).sum(axis=0)])
    assert_table(fit.to_frame(), stored, influence[:, :9])
    assert_table(fit.average(page["elasticity"]), *averaged(elasticity, at, influence))


def test_entry_game_and_its_subsidy_agree_with_iterated_best_replies():
    page = run_page(GALLERY / "entry_game.md")
    state, active = page["markets"][["state", "active"]].to_numpy().T
    drift = np.where(np.eye(5), 0.8, 0.05)
    demand, was_in = np.arange(5)[:, None, None], np.arange(2)[:, None]

    def chances(t):
        """The axes are demand, the firm's own last action and its rival's."""
        value, chance = np.zeros((5, 2, 2)), np.full((5, 2, 2), 0.5)
        for _ in range(150):
            rival = chance.swapaxes(1, 2)
            ahead = 0.9 * (drift @ value.reshape(5, 4)).T.reshape(2, 2, 5, 1, 1)
            out, stay = (1 - rival) * ahead[:, 0] + rival * ahead[:, 1]
            stay = stay + t[0] + t[1] * demand - t[2] * rival - t[3] * (1 - was_in)
            value, chance = np.logaddexp(out, stay), special.expit(stay - out)
        return chance

    def loglik(t):
        return np.log(np.abs(1 - active - chances(t).ravel()[state]))

    def subsidy(t):
        change = chances(t * [1, 1, 1, 0.5]) - chances(t)
        return np.r_[change[:, 0, 0], change[:, 1, 1]]

    found = stationary(loglik, page["fit"].params)
    assert_table(page["fit"].to_frame(), *found)
    assert_table(page["changes"], *through(subsidy, *found))


def test_endogenous_game_is_the_saddle_point_of_its_dual_both_ways():
    page = run_page(GALLERY / "endogenous_game.md")
    firms = page["firms"]
    size, cash, invest = (firms[k].to_numpy() for k in ("size", "cash", "invest"))
    z = firms[["Intercept", "windfall", "size"]].to_numpy()
    nodes, masses = special.roots_hermitenorm(7)

    # t has four payoffs, three beliefs and their multipliers, then cash's equation.
    def payoff(t, v):
        return t[0] + t[1] * t[4:7][size] + t[2] * (z @ t[10:13] + v) + t[3] * v

    def dual(t, chance):
        choice = special.log_expit((2 * invest - 1) * payoff(t, cash - z @ t[10:13]))
        return choice - np.log1p(t[7:10][size] * (t[4:7][size] - chance))

    def two_steps(t):
        v = cash - z @ t[10:]

        def terms(own):
            both = np.r_[own, t[10:]]
            return dual(both, special.expit(payoff(both, v)))

        return np.hstack([slopes(terms, t[:10]), v[:, None] * z])

    def one_step(t):
        chance = masses @ special.expit(payoff(t, t[13] * nodes[:, None])) / masses.sum()
        return dual(t, chance) - np.log(t[13]) - ((cash - z @ t[10:13]) / t[13]) ** 2 / 2

    one, two = page["one_step"], page["two_steps"]
    start = np.r_[two.params, np.zeros(3), np.linalg.lstsq(z, cash, rcond=None)[0]]
    at, influence = root(two_steps, root(two_steps, start)[0])
    assert_table(two.to_frame(), at[:7], influence[:, :7])
    at, influence = stationary(one_step, stationary(one_step, np.r_[at, 1])[0])
    reported = np.r_[:7, 10:14]
    assert_table(one.to_frame(), at[reported], influence[:, reported])

    truth = pd.Series({"const": -1.5, "peers": 1.5, "cash": 1.0, "control": -0.8})
    for fit in (one, two):
        assert ((fit.params - truth)[truth.index].abs() < 3 * fit.std_errors[truth.index]).all()
    # The shock is normal, so both ways estimate the same with about the same precision.
    assert_allclose(one.std_errors[truth.index], two.std_errors[truth.index], rtol=0.1)


def test_simulated_moments_are_weighted_least_squares_with_the_simulations_noise():
    page = run_page(GALLERY / "simulated_moments.md")
    facts, fit = page["sample"].to_numpy(), page["fit"]
    centred = (facts - facts.mean(axis=0)) / len(facts) * np.sqrt(1 + 1 / 10)
    whiten = np.linalg.inv(np.linalg.cholesky(centred.T @ centred))

    def gaps(t):
        return whiten @ (facts.mean(axis=0) - page["simulate"](*t))

    best = optimize.least_squares(gaps, [0.3, 0.7, 0.3], "3-point", xtol=1e-12, ftol=1e-12)
    assert_table(fit.to_frame(), best.x, centred @ (np.linalg.pinv(best.jac) @ whiten).T)
    assert fit.tests["distance"].pvalue == pytest.approx(stats.chi2.sf(2 * best.cost, 1), rel=1e-4)


def test_fund_style_is_a_regression_on_returns_less_that_of_oil():
    page = run_page(GALLERY / "fund_style.md")
    returns, fund = page["returns"].to_numpy(), page["fund"].to_numpy()
    x = np.column_stack([np.ones(120), returns[:, :3] - returns[:, 3:]])
    found = root(lambda t: (fund - returns[:, 3] - x @ t)[:, None] * x, np.zeros(4))
    estimates, influence = through(lambda t: np.r_[t, 1 - t[1:].sum()], *found)
    assert (estimates[1:] > 0).all()  # so no bound binds
    assert_table(page["fit"].to_frame(), estimates, influence)


def test_bounds_are_differences_in_means_at_the_best_corner():
    page = run_page(GALLERY / "bounds.md")
    quits, gained, lost = page["people"][["qsmk", "gained", "lost"]].to_numpy().T
    groups = np.eye(2)[quits]
    corners = {"": [(0, 0), (0, 1), (1, 0), (1, 1)]}
    corners[", if alike"] = [(0, 0), (0, 0.2), (0.2, 0), (0.8, 1), (1, 0.8), (1, 1)]

    def difference(unseen):
        filled = gained + lost * (groups @ unseen)
        return through(np.diff, *root(lambda t: groups * (filled[:, None] - t), np.zeros(2)))

    for case, points in corners.items():
        least, *_, most = sorted(map(difference, points), key=lambda found: found[0][0])
        assert_table(page["bounds"][f"least{case}"], *least)
        assert_table(page["bounds"][f"most{case}"], *most)
