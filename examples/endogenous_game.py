"""A game with an endogenous covariate, after Aradillas-Lopez (2003, section 3.9.3).

A firm invests or not, given its cash and its belief about the share of firms of its own size that
do. Cash is endogenous: its shock v moves the payoff too, and a windfall is the instrument. The data
are simulated.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import optmodels as om

SIZES = ["small", "medium", "large"]
TRUTH = {"const": -1.5, "rivals": 1.5, "cash": 1.0, "control": -0.8}
START = {"const": -1, "rivals": 1, "cash": 1, "control": 0} | dict.fromkeys(SIZES, 0.5)
NODES, MASSES = np.polynomial.hermite_e.hermegauss(7)


def simulate(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    size, (windfall, v) = rng.integers(0, 3, n), rng.standard_normal((2, n))
    cash = -0.5 + windfall + size + v
    own = TRUTH["const"] + TRUTH["cash"] * cash + TRUTH["control"] * v
    beliefs = np.full(3, 0.5)
    for _ in range(100):  # a contraction, as the slope of expit is at most a quarter
        chance = expit(own + TRUTH["rivals"] * beliefs[size])
        beliefs = np.bincount(size, chance) / np.bincount(size)
    firms = pd.DataFrame({"cash": cash, "windfall": windfall, "size": size})
    firms[SIZES] = np.eye(3)[size]
    return firms.assign(invest=1.0 * (rng.random(n) < chance))


def usual_cash(row, pi):
    return pi["Intercept"] + pi["windfall"] * row["windfall"] + pi["size"] * row["size"]


def payoff(row, theta, cash, v):
    belief = sum(theta[size] * row[size] for size in SIZES)
    return theta["const"] + theta["rivals"] * belief + theta["cash"] * cash + theta["control"] * v


def choice(row, theta, v):
    return om.log_expit((2 * row["invest"] - 1) * payoff(row, theta, row["cash"], v))


def right_beliefs(row, theta, chance):
    return {size: row[size] * (theta[size] - chance) for size in SIZES}


def in_one_step(firms):
    """The paper's way: v is normal, and the weights are the distribution of what is exogenous."""

    def density(row, theta):
        v = row["cash"] - usual_cash(row, theta)
        return choice(row, theta, v) - om.log(theta["sd"]) - (v / theta["sd"]) ** 2 / 2

    def beliefs(row, theta):
        v = theta["sd"] * NODES
        chances = om.expit(payoff(row, theta, usual_cash(row, theta) + v, v))
        return right_beliefs(row, theta, chances @ MASSES / MASSES.sum())

    cash = {"Intercept": 0, "windfall": 0, "size": 0, "sd": 1}
    return om.Likelihood(density, firms, START | cash, moments=beliefs)


def in_two_steps(firms):
    """A control function: v is a regression's residual, and needs no distribution."""

    def residual(row, theta):
        return row["cash"] - usual_cash(row, theta["first"])

    def density(row, theta):
        return choice(row, theta, residual(row, theta))

    def beliefs(row, theta):
        chance = om.expit(payoff(row, theta, row["cash"], residual(row, theta)))
        return right_beliefs(row, theta, chance)

    first = om.LinearIV("cash ~ windfall + size", firms).fit("2sls")
    return om.Likelihood(density, firms, START, moments=beliefs, given={"first": first})


if __name__ == "__main__":
    firms = simulate()
    fits = {"one step": in_one_step(firms).fit(), "two steps": in_two_steps(firms).fit()}
    print(om.table(fits, params=list(TRUTH)), f"The truth is {TRUTH}.", sep="\n")
