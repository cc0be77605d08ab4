"""Markets, clusters, weights and the entry game, against a nested NumPy implementation."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, ndtr

import optmodels as om
from references import external


def entry_rows(data, theta, cdf=expit):
    """Return each market's log density and moments, for the simulator's two players."""
    density, moments = 0, {}
    for own, rival in ("ab", "ba"):
        b = {k: theta.get(k, theta.get(f"{own}.{k}")) for k in ("rivals", "Intercept", "demand")}
        belief = data.type.map(lambda t, rival=rival: theta[f"belief.{rival}[{t}]"])
        cost = theta[f"{own}.cost_{own}"] * data[f"cost_{own}"]
        p = cdf(b["Intercept"] + b["rivals"] * belief + b["demand"] * data.demand + cost)
        density += np.log(np.where(data[own], p, 1 - p))
        for t in data.type.unique():
            moments[f"belief.{own}[{t}]"] = (data.type == t) * (theta[f"belief.{own}[{t}]"] - p)
    return density, pd.DataFrame(moments)


def game_rows(data, theta):
    """The same for two markets of two types, with the known mean 0.8 of eps in market 2."""
    d = {k: column.to_numpy() for k, column in data.items()}
    density, moments = np.zeros(len(data)), {"mean.eps[2]": (d["market"] == 2) * (d["eps"] - 0.8)}
    for m in (1, 2):
        eta, here = theta[f"share[{m}, 2]"], d["market"] == m
        r, e = ([theta[f"belief.{k}[{m}, {t}]"] for t in (1, 2)] for k in ("invest", "exit"))
        moments[f"share[{m}, 2]"] = here * (eta - (d["type"] == 2))
        for t in (1, 2):
            invest = theta["invest.type_rate"] * r[t - 1]
            invest += theta["invest.overall_rate"] * np.dot([1 - eta, eta], r)
            stay = theta["stay.type_exit_rate"] * e[t - 1]
            stay += theta["stay.overall_exit_rate"] * np.dot([1 - eta, eta], e)
            fr = expit(invest + sum(theta[f"invest.{x}"] * d[x] for x in ("size", "eps", "q")))
            fs = expit(stay + sum(theta[f"stay.{x}"] * d[x] for x in ("size", "eps", "debt")))
            both = fs * fr / (1 - theta["sigma"] * (1 - fs) * (1 - fr))
            cell = here & (d["type"] == t)
            chance = np.select([d["stay"] == 0, d["invest"] == 1], [1 - fs, both], fs - both)
            density += cell * np.log(chance)
            moments[f"belief.invest[{m}, {t}]"] = cell * (r[t - 1] - both / fs)
            moments[f"belief.exit[{m}, {t}]"] = cell * (e[t - 1] - (1 - fs))
    return density, pd.DataFrame(moments)


class Nested:
    """A fit's first-order conditions, rebuilt from a function of theta by central differences."""

    def __init__(self, fit, rows, weights=1.0, clusters=None):
        theta, names, n = fit.params, fit.multipliers.index, fit.nobs
        self.w = w = np.broadcast_to(weights / np.mean(weights), n)
        self.members = np.arange(n) if clusters is None else np.asarray(clusters)

        def stacked(point):
            density, moments = rows(point.to_dict())
            return np.column_stack([density, moments[names]]) * w[:, None]

        steps = 1e-5 * np.eye(len(theta))
        slopes = np.array([(stacked(theta + h) - stacked(theta - h)) / 2e-5 for h in steps])
        self.loglik, self.psi = stacked(theta)[:, 0].sum(), stacked(theta)[:, 1:]
        self.scaled = fit.weights.to_numpy() * len(fit.weights)
        self.scores = slopes[:, :, 0].T
        self.a = np.einsum("i,kij->jk", self.scaled[self.members], slopes[:, :, 1:])
        self.s = self.scores.T @ (self.scores / w[:, None])
        units = self.by_unit(self.psi)
        self.b = units.T @ (units * self.scaled[:, None])
        self.multipliers = fit.multipliers.to_numpy()
        assert fit.loglik == pytest.approx(self.loglik)
        assert_allclose(self.scaled @ units, 0, atol=1e-7)
        assert_allclose(self.scores.sum(axis=0) + self.multipliers @ self.a, 0, atol=1e-5)

    def by_unit(self, rows):
        return pd.DataFrame(rows).groupby(self.members).sum().to_numpy()

    def efficient(self):
        assert_allclose(self.scaled * (1 - self.by_unit(self.psi) @ self.multipliers), 1, atol=1e-7)
        return np.linalg.inv(self.s + self.a.T @ np.linalg.solve(self.b, self.a))


def assert_errors(fit, cov):
    assert_allclose(fit.std_errors, np.sqrt(np.diag(cov)), rtol=1e-5)


def assert_recovers(fit, truth):
    truth = pd.Series(truth)[fit.params.index]
    gap = (fit.params - truth).to_numpy()
    wald = om.HypothesisTest.chi_square(gap @ np.linalg.solve(fit.cov, gap), len(gap))
    assert wald.pvalue > 0.001
    assert fit.tests["LR"].pvalue > 0.001


def test_markets_share_payoffs_and_a_mean_may_be_known_in_one():
    data = om.data.simulate("game", 3000, markets=2)
    fit = om.Game(data, **data.attrs["model"], known_means={"eps": {2: 0.8}}).fit()
    assert_errors(fit, Nested(fit, lambda theta: game_rows(data, theta)).efficient())
    assert fit.tests["LR"].df == fit.tests["LM"].df == 5
    assert fit.beliefs.index.names == ["market", "type", "belief"]
    assert fit.beliefs.loc[(2, 1, "exit"), "estimate"] == fit.params["belief.exit[2, 1]"]


def test_markets_identify_an_intercept_and_the_simulated_truth_is_recovered():
    data = om.data.simulate("game", 9000, markets=3, types=3, sigma=-0.5)
    model = {k: v.replace("0 + ", "") for k, v in data.attrs["model"].items()}
    with pytest.warns(om.OptModelsWarning, match="behind .stay.overall_exit_rate. vary"):
        fit = om.Game(data, **model).fit()
    assert_recovers(fit, data.attrs["truth"] | {"stay.Intercept": 0, "invest.Intercept": 0})
    assert fit.tests["LR"].df == 2 * (9 - 3)
    assert "belief.exit[1, 1]" in fit.summary()


@pytest.mark.parametrize(("players", "link"), [(2, "probit"), (3, "logit")])
def test_entry_recovers_the_simulated_truth(players, link):
    data = om.data.simulate("entry", 12000, players=players, link=link)
    fit = om.EntryGame(data.attrs["players"], data, type="type", link=link).fit()
    assert_recovers(fit, data.attrs["truth"])
    assert fit.std_errors["a.rivals"] < 0.3


def test_probit_entry_with_common_terms(entry, markets):
    fit = entry(link="probit", common=["rivals", "demand"]).fit()
    assert [*fit.params.index[:4]] == ["rivals", "a.Intercept", "demand", "a.cost_a"]
    assert_errors(fit, Nested(fit, lambda theta: entry_rows(markets, theta, ndtr)).efficient())
    tied = entry(link="probit").fit(constraints=["a.rivals = b.rivals", "a.demand = b.demand"])
    assert tied.params["b.rivals"] == pytest.approx(fit.params["rivals"])
    assert tied.std_errors["b.rivals"] == pytest.approx(fit.std_errors["rivals"])
    assert tied.tests["LR"].df == fit.tests["LR"].df + 1


def test_entry_without_types_is_two_logits(entry, markets):
    players = {p: f"{p} ~ 0 + demand + cost_{p}" for p in "ab"}
    with pytest.warns(om.OptModelsWarning, match="'b.rivals' cannot be told from an intercept"):
        fit = entry(players=players, type=None).fit()
    logit = om.Logit("a ~ demand + cost_a", markets).fit().params
    assert fit.params["a.rivals"] == pytest.approx(logit["Intercept"] / markets.b.mean())
    assert fit.params["a.demand"] == pytest.approx(logit["demand"])
    assert_allclose(fit.weights, 1 / len(markets))


def test_uniform_weights(entry, markets, entry_fit):
    fit = entry().fit("uniform")
    at = Nested(fit, lambda theta: entry_rows(markets, theta))
    k, m = at.a.T.shape
    bread = np.linalg.inv(np.block([[at.s, at.a.T], [at.a, np.zeros((m, m))]]))[:k]
    assert_errors(fit, bread[:, :k] @ at.s @ bread[:, :k].T + bread[:, k:] @ at.b @ bread[:, k:].T)
    assert (at.scaled == 1).all()
    assert fit.loglik < entry_fit.solve_report.objective < entry_fit.loglik
    assert np.isnan(fit.tests["LR"].pvalue)
    assert fit.tests["LM"].statistic == pytest.approx(entry_fit.tests["LR"].statistic, rel=0.1)
    ratios = [each.lr_test("a.rivals = 0").statistic for each in (fit, entry_fit)]
    assert ratios[0] == pytest.approx(ratios[1])


def test_clusters_and_sample_weights(entry, markets):
    rng = np.random.default_rng(0)
    data = markets.assign(group=np.arange(len(markets)) % 300, w=rng.uniform(1, 4, len(markets)))
    fit = entry(data, cluster="group", sample_weights="w").fit()
    at = Nested(fit, lambda theta: entry_rows(data, theta), data.w.to_numpy(), data.group)
    influence = at.by_unit(at.scores - at.psi @ np.linalg.solve(at.b, at.a)) @ at.efficient()
    assert_errors(fit, influence.T @ influence)
    assert len(fit.weights) == 300
    assert "not chi-square" in fit.tests["LR"].note
    assert fit.tests["LM"].df == 4
    with pytest.raises(om.SpecificationError, match="not chi-square"):
        fit.lr_test("a.rivals = 0")
    assert_allclose(fit.counterfactual(starts=1)["change"], 0, atol=1e-8)


def test_trivial_clusters_and_weights_change_nothing(game, firms, game_fit):
    fit = game(firms.assign(id=firms.index, w=7.0), cluster="id", sample_weights="w").fit()
    pd.testing.assert_frame_equal(fit.to_frame(), game_fit.to_frame())
    assert fit.tests["LR"].statistic == pytest.approx(game_fit.tests["LR"].statistic)


def test_covariates_that_are_constant_within_types(entry, markets):
    # Then every row's moments are zero, the weights cannot move, and B is singular.
    fit = entry(players={"a": "a ~ 1", "b": "b ~ 1"}).fit()
    assert_allclose(fit.weights, 1 / len(markets))
    for t in range(1, 5):
        payoff = fit.params["a.Intercept"] + fit.params["a.rivals"] * fit.params[f"belief.b[{t}]"]
        assert fit.params[f"belief.a[{t}]"] == pytest.approx(expit(payoff))
    uniform = entry(players={"a": "a ~ 1", "b": "b ~ 1"}).fit("uniform", start=fit.params)
    assert_allclose(fit.std_errors, uniform.std_errors, rtol=1e-6)


def test_with_constant_covariates_a_type_may_have_one_market():
    states = np.array([*product((-1.5, 0, 1.5), repeat=2), (2.0, 1.0)])
    kind = np.repeat(np.arange(10), [100] * 9 + [1])

    def chances(theta):
        p = np.full(states.shape, 0.5)
        for _ in range(60):
            p = expit(theta[0] * p[:, ::-1] + theta[1] + theta[2:] * states)
        return p[kind]

    y = np.random.default_rng(0).random((len(kind), 2)) < chances(np.array([-1.5, 0.7, 1, 1]))
    nested = minimize(lambda t: -np.log(np.abs(~y - chances(t))).sum(), [-1, 0, 1, 1])
    data = pd.DataFrame(np.c_[y, states[kind], kind], columns=["a", "b", "u", "v", "state"])
    options = {"type": "state", "common": ["rivals", "Intercept"]}
    with pytest.warns(om.OptModelsWarning, match="in every row of type 9"):
        fit = om.EntryGame({"a": "a ~ u", "b": "b ~ v"}, data, **options).fit()
    assert_allclose(fit.params[:4], nested.x, atol=1e-4)
    with pytest.raises(om.IdentificationError, match="type 9, but it has only 1 rows"):
        om.EntryGame({"a": "a ~ u", "b": "b ~ v"}, data.assign(v=data.index), **options)


@pytest.mark.parametrize("method", ["el", "uniform"])
def test_the_solver_alone_reaches_the_estimate(game, entry, method):
    for model in (game(), entry()):
        alone = model.fit(method, presolve=False)
        assert len(alone.solve_report.route) == 1
        assert_allclose(alone.params, model.fit(method).params, atol=1e-6)


@settings(max_examples=3)
@given(st.sampled_from([1e8, 1e-6, -3e4]), st.integers(0, 99), st.permutations("xyz"))
def test_units_order_and_labels_are_immaterial(game, firms, game_fit, factor, seed, labels):
    data = firms.assign(debt=firms.debt * factor, q=firms.q / factor)
    data = data.assign(type=np.array(labels)[firms.type - 1]).sample(frac=1, random_state=seed)
    fit = game(data).fit()
    assert fit.params["stay.debt"] * factor == pytest.approx(game_fit.params["stay.debt"])
    assert_allclose(fit.tvalues.abs()[:10], game_fit.tvalues.abs()[:10], rtol=1e-6)
    assert_allclose(fit.weights.sort_index(), game_fit.weights, rtol=1e-7)
    assert fit.tests["LM"].statistic == pytest.approx(game_fit.tests["LM"].statistic)


def test_no_interaction_is_a_pair_of_logits(entry_fit, markets):
    test = entry_fit.lr_test(["a.rivals = 0", "b.rivals = 0"])
    logits = sum(om.Logit(f"{p} ~ demand + cost_{p}", markets).fit().loglik for p in "ab")
    assert test.statistic == pytest.approx(2 * (entry_fit.solve_report.objective - logits))


def test_a_poor_start_reaches_the_estimate(game, game_fit):
    start = {name: 0.5 if "[" in name else 0.0 for name in game_fit.params.index}
    fit = game().fit(start=start | {"share[2]": 0.2, "share[3]": 0.2})
    assert_allclose(fit.params, game_fit.params, atol=1e-6)
    assert len(game().fit(starts=3).optima) == 1


def test_effects_that_run_off_are_no_estimate(game, game_fit):
    problem = game().formulate()
    for name, variable in problem.model.theta.items():
        variable.set_value(0.2 if "share" in name else 0.5 if "[" in name else 0.0)
    assert_allclose(problem.solve().params, game_fit.params, atol=1e-6)


def test_the_problem_is_one_program_that_can_be_edited(game, game_fit):
    problem = game().formulate()
    model = problem.model
    assert (len(model.weight), len(model.moment)) == (1500, 8)
    model.cap = pyo.Constraint(expr=model.theta["belief.exit[1]"] <= 0.3)
    assert game_fit.params["belief.exit[1]"] > 0.3
    assert problem.solve().params["belief.exit[1]"] == pytest.approx(0.3)
    model.weight.setub(1.0001 / 1500)
    with pytest.warns(om.OptModelsWarning, match="withheld"):
        assert problem.solve(cov="robust").std_errors.isna().all()


def test_further_inference_survives_pickling(entry_fit):
    fit = pickle.loads(pickle.dumps(entry_fit))
    assert fit.summary() == entry_fit.summary()
    lower, upper = fit.conf_int(method="profile", params="a.demand").iloc[0]
    assert fit.lr_test(f"a.demand = {upper}").pvalue == pytest.approx(0.05, abs=1e-4)
    assert lower == pytest.approx(fit.conf_int().loc["a.demand", "lower"], abs=0.01)
    assert_allclose(fit.counterfactual(starts=1)["change"], 0, atol=1e-8)
    errors = fit.bootstrap(10, n_jobs=1).std_errors
    assert np.median(errors / fit.std_errors) == pytest.approx(1, abs=0.3)


def test_the_plot_shows_every_weight_by_type(game_fit, firms):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = game_fit.plot.weights_by_type()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "3"]
    shown = ax.collections[1].get_offsets()[:, 1]
    assert_allclose(shown, 1500 * game_fit.weights[firms.type == 2])
    pyplot.close(ax.figure)


def assert_in_equilibrium(fit, data, players, kind):
    shares = data.groupby(kind, observed=True)[players].mean().to_numpy().ravel()
    assert_allclose(fit.beliefs["estimate"], shares, atol=0.05)
    assert_allclose(fit.counterfactual(starts=1)["change"], 0, atol=1e-8)
    assert fit.tests["LR"].pvalue > 0.05
    assert np.isfinite(fit.std_errors).all()


@pytest.mark.external
def test_hardware_stores():
    data = external("public/hardware_entry.csv")
    chains = ["home_depot", "lowes"]
    data = data.assign(size=pd.qcut(data.population, 5), **{c: data[c] > 0 for c in chains})
    players = {
        c: f"{c} ~ log(population) + log(income_per_capita) + log(1 + {c}_km)" for c in chains
    }
    assert_in_equilibrium(om.EntryGame(players, data, type="size").fit(), data, chains, "size")


@pytest.mark.external
def test_club_stores():
    data, chains = external("public/club_store_entry.csv"), ["sams", "costco", "bjs"]
    last = data.query("year == 2021")
    players = {c: f"{c} ~ size_class" for c in chains}
    fit = om.EntryGame(players, last, type="size_class", common="rivals").fit()
    assert_in_equilibrium(fit, last, chains, "size_class")
    assert fit.conf_int().loc["rivals", "upper"] < 0
    # In 2010 one chain has no store in the smallest counties, and few stores open or close.
    players = {c: f"{c} ~ {c}_lag" for c in chains}
    with pytest.warns(om.OptModelsWarning, match="'bjs' is 0 in every row of type 1"):
        fit = om.EntryGame(players, data.query("year == 2010"), type="size_class").fit()
    assert "Separation" in fit.tests["LR"].note
