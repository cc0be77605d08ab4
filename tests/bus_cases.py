"""Rust's (1987) bus engines as an MPEC. On his group 4, ``model`` gives his Table IX."""

import pandas as pd

import optmodels as om

BETA, STATES = 0.9999, range(90)


def chances(theta):
    return [theta["p0"], theta["p1"], 1 - theta["p0"] - theta["p1"]]


def keep(theta, x, state):
    return -0.001 * theta["c"] * state + BETA * x["EV"][state]


def advantage(theta, x, state):  # of keeping the engine over replacing it
    return keep(theta, x, state) - keep(theta, x, 0) + theta["RC"]


def bellman(x, theta):
    # log(exp(keep) + exp(replace)), written so that values near -1,300 do not underflow
    best = [keep(theta, x, s) - om.log_expit(advantage(theta, x, s)) for s in STATES]
    moves = list(enumerate(chances(theta)))
    return [x["EV"][s] - sum(p * best[min(s + j, 89)] for j, p in moves) for s in STATES]


def density(row, theta, x):
    p0, p1, p2 = map(om.log, chances(theta))
    step = om.where(row["step"] == 0, p0, om.where(row["step"] == 1, p1, p2))
    return step + om.log_expit((1 - 2 * row["replace"]) * advantage(theta, x, row["state"]))


def model(buses):
    values = om.Equilibrium({"EV": pd.Series(0.0, index=STATES)}, bellman)
    start = {"RC": 5.0, "c": 1.0, "p0": 0.3, "p1": 0.6}
    return om.Likelihood(density, buses, start, equilibrium=values)
