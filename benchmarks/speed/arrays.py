"""Users' models with arrays, beside the program written for each. Needs xlogit and pyblp."""

import runpy
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse, special, stats
from scipy.sparse.linalg import splu

import optmodels as om
from benchmarks.timing import medians, peak_gigabytes, report

CEREAL = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "cereal_cases.py"))
TRAITS = ["price", "quality", "wait"]
DISCOUNT, STEPS = 0.9999, (0.39, 0.595, 0.015)


def compare(work, ours, peer, at_most):
    """Time two functions that return estimates and their errors, which must agree."""
    seconds, found = medians({"ours": ours, "peer": peer}, 3)
    (params, errors), (expected, expected_errors) = found["ours"], found["peer"]
    assert (np.abs(params - expected) < 0.01 * expected_errors).all(), found
    assert np.allclose(errors, expected_errors, rtol=0.01), found
    report(work, seconds["ours"], seconds["peer"], at_most=at_most)
    return seconds["ours"]


def tenfold(work, larger, seconds):
    started = time.process_time()
    larger()
    report(work, time.process_time() - started, seconds, at_most=13)


def fit_tastes(data, count=200):
    persons = data["person"].nunique()
    halton = stats.qmc.Halton(3, scramble=False).random(100 + persons * count)
    draws = stats.norm.ppf(halton[100:]).reshape(persons, count, 3)  # xlogit's

    def density(row, theta):
        v = (theta["mean"] + theta["sd"] * om.take(draws, row["person"])) @ row[TRAITS]
        history = om.total(row["chosen"] * (v - om.logsumexp(v, by="task")), by="person")
        return om.logsumexp(history) - np.log(count)

    model = om.Likelihood(density, data, {"mean": [0] * 3, "sd": [0.5] * 3}, unit="person")
    fit = model.fit(cov="hessian", bounds={"sd": (0, None)})
    return fit.params.to_numpy(), fit.std_errors.to_numpy()


def by_xlogit(data):
    import xlogit

    keys = {"alts": data["option"], "ids": data["task"], "panels": data["person"]}
    options = {"n_draws": 200, "init_coeff": np.r_[0, 0, 0, 0.5, 0.5, 0.5], "num_hess": True}
    model, normal = xlogit.MixedLogit(), dict.fromkeys(TRAITS, "n")
    model.fit(data[TRAITS], data["chosen"], TRAITS, randvars=normal, verbose=0, **keys, **options)
    return model.coeff_, model.stderr


def demand(products, agents):
    weight = CEREAL["two_stage_weight"](products)
    fit = CEREAL["model"](products, agents).fit("onestep", weight=weight, cov="robust")
    return fit.params.to_numpy(), fit.std_errors.to_numpy()


def by_pyblp(products, agents):
    import pyblp

    pyblp.options.verbose = False
    names = {"market": "market_ids", "share": "shares", "price": "prices"}
    names |= {f"z{k}": f"demand_instruments{k}" for k in range(20)}
    names |= {"v_one": "nodes0", "v_price": "nodes1", "v_sugar": "nodes2"}
    formulas = "1 + prices + sugar + mushy", "1 + prices + sugar"
    problem = pyblp.Problem(
        tuple(map(pyblp.Formulation, formulas)),
        products.rename(columns=names),
        pyblp.Formulation("0 + income"),
        agents.rename(columns=names).assign(weights=1 / 20),
    )
    bfgs = pyblp.Optimization("bfgs", {"gtol": 1e-5})
    fit = problem.solve(np.diag([0.5, 2, -0.05]), [[1], [5], [0]], optimization=bfgs, method="1s")
    return (
        np.r_[fit.beta[:, 0], np.diag(fit.sigma), fit.pi[:2, 0]],
        np.r_[fit.beta_se[:, 0], np.diag(fit.sigma_se), fit.pi_se[:2, 0]],
    )


class Engines:
    """Rust's model with many states, and 20,000 simulated decisions."""

    def __init__(self, size):
        self.wear, self.start = 0.09 * np.arange(size) / size, np.array([3, 90 / size])
        self.identity = sparse.eye_array(size, format="csr")
        ahead = np.minimum(np.arange(size) + np.arange(3)[:, None], size - 1)
        self.moves = sum(p * self.identity[to] for p, to in zip(STEPS, ahead, strict=True))
        rng = np.random.default_rng(0)
        self.state, self.value = rng.integers(size, size=20_000), np.zeros(size)
        advantage, _ = self.advantage([5, 600 / size])
        self.sign = np.where(rng.logistic(size=20_000) > advantage[self.state], -1, 1)

    def advantage(self, theta):
        """Solve Bellman's equation by Newton's method; return keep - renew, and its derivative."""
        to_new = self.identity[np.zeros(len(self.wear), int)]
        while True:
            keep = DISCOUNT * self.value - theta[1] * self.wear
            renew = keep[0] - theta[0]
            kept = special.expit(keep - renew)
            choice = sparse.diags_array(kept) + sparse.diags_array(1 - kept) @ to_new
            factor = splu((self.identity - DISCOUNT * self.moves @ choice).tocsc())
            gap = self.moves @ np.logaddexp(keep, renew) - self.value
            self.value = self.value + factor.solve(gap)
            if np.abs(gap).max() < 1e-10:
                break
        response = factor.solve(self.moves @ np.column_stack([kept - 1, -kept * self.wear]))
        direct = np.column_stack([np.ones_like(kept), -self.wear])
        return keep - renew, direct + DISCOUNT * (response - response[0])

    def scores(self, theta):
        advantage, slope = self.advantage(theta)
        residual = self.sign * special.expit(-self.sign * advantage[self.state])
        return residual[:, None] * slope[self.state]

    def nested(self):
        theta, self.value = self.start, np.zeros_like(self.value)
        while True:
            scores = self.scores(theta)
            step = np.linalg.solve(scores.T @ scores, scores.sum(axis=0))
            theta = theta + step
            if np.abs(step).max() < 1e-7:
                break
        slopes = [self.scores(theta + h) - self.scores(theta - h) for h in np.eye(2) / 10_000]
        bread = np.linalg.inv(5_000 * np.sum(slopes, axis=1))
        return theta, np.sqrt(np.diag(bread @ scores.T @ scores @ bread.T))

    def mpec(self):
        def options(theta, x):
            keep = DISCOUNT * x["EV"] - theta["c"] * self.wear
            return keep, keep[0] - theta["RC"]

        def bellman(x, theta):
            return x["EV"] - self.moves @ om.logsumexp(options(theta, x), axis=0)

        def density(row, theta, x):
            keep, renew = options(theta, x)
            return om.log_expit(row["sign"] * (om.take(keep, row["state"]) - renew))

        data = pd.DataFrame({"state": self.state, "sign": self.sign})
        values = om.Equilibrium({"EV": np.zeros(len(self.wear))}, bellman)
        start = {"RC": self.start[0], "c": self.start[1]}
        fit = om.Likelihood(density, data, start, equilibrium=values).fit()
        return fit.params.to_numpy(), fit.std_errors.to_numpy()


def mixed_logit():
    choices = om.data.simulate("choices", 1000)
    fit_tastes(choices)
    report("mixed logit: peak memory / 1 GB", peak_gigabytes(), 1, at_most=1, unit="GB")
    runs = partial(fit_tastes, choices), partial(by_xlogit, choices)
    seconds = compare("mixed logit, 1,000 persons, 200 draws / xlogit", *runs, 0.7)
    tenfold("2,000 draws / 200", partial(fit_tastes, choices, 2000), seconds)
    many = om.data.simulate("choices", 10_000)
    tenfold("10,000 persons / 1,000", partial(fit_tastes, many), seconds)


def cereal_demand():
    tables = om.data.load("cereal"), om.data.load("cereal_agents")
    runs = partial(demand, *tables), partial(by_pyblp, *tables)
    seconds = compare("Nevo's demand, one-step GMM / pyblp", *runs, 0.6)
    copies = [
        pd.concat([f.assign(market=f["market"] + str(k)) for k in range(10)], ignore_index=True)
        for f in tables
    ]
    tenfold("940 markets / 94", partial(demand, *copies), seconds)


def bus_engines():
    engines = Engines(1000)
    compare("Rust's model, 1,000 states / nested fixed point", engines.mpec, engines.nested, 2.5)


JOBS = mixed_logit, cereal_demand, bus_engines
