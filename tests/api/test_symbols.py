"""A symbol is never read as a number, a truth value or a missing value."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import optmodels as om

X = np.random.default_rng(0).uniform(0.5, 2, 30)
DATA = pd.DataFrame({"x": X, "k": np.arange(30) % 3, "gaps": np.where(X > 1, X, np.nan)})


def mean_of(term):
    def moments(row, theta):
        return [term(row, theta) - theta["a"]]

    return om.Moments(moments, DATA, {"a": 1.0}).fit("onestep").params["a"]


@pytest.mark.parametrize(
    "term",
    [
        lambda row, theta: row["x"] * pyo.value(theta["a"]),
        lambda row, theta: pyo.value(row["x"] > 1),
        lambda row, theta: math.exp(row["x"]),
        lambda row, theta: row["x"] if row["k"] != 1 else 0.0,
        lambda row, theta: row["x"] if theta["a"] != 0 else 0.0,
        lambda row, theta: row["x"] if row["k"] + 1 != row["x"] else 0.0,
        lambda row, theta: row["x"] if row["k"] in (1, 2) else 0.0,
        lambda row, theta: {0: 1.0, 1: 2.0}.get(row["k"], 0.0),
    ],
)
def test_a_symbol_gives_no_number_and_no_truth_value(term):
    with pytest.raises(om.SpecificationError, match="receives symbols"):
        mean_of(term)


@pytest.mark.parametrize(
    "filled",
    [
        lambda value: om.where(pd.isna(value), 0, value),
        lambda value: om.where(np.isnan(value), 0, value),
        lambda value: om.where(value != value, 0, value),
        lambda value: om.where(value == value, value, 0),
        np.nan_to_num,
    ],
)
def test_asking_for_a_missing_value_is_refused_as_such_rows_are_dropped(filled):
    with pytest.raises(om.SpecificationError, match="whether a value is missing"):
        mean_of(lambda row, theta: filled(row["gaps"]))


def test_an_inequation_chooses_within_where():
    found = mean_of(lambda row, theta: om.where(row["k"] != 1, row["x"], 0))
    assert found == pytest.approx(np.mean(X * (DATA.k != 1)))


def test_an_inequation_is_no_constraint():
    with pytest.raises(om.SpecificationError, match="not !="):
        om.LinearIV("x ~ k", DATA).fit(constraints=lambda theta: theta["k"] != 0)


def test_numpys_complaints_of_a_symbol_come_with_a_remedy():
    def assigned(row, theta):
        values = np.zeros(2)
        values[0] = row["x"]
        return values.sum()

    with pytest.raises(om.SpecificationError, match="receives symbols"):
        mean_of(assigned)
    with pytest.raises(om.SpecificationError, match="om.take"):
        mean_of(lambda row, theta: np.arange(3.0)[row["k"]])
    with pytest.raises(IndexError, match="out of bounds"):
        mean_of(lambda row, theta: np.arange(3.0)[3])


@pytest.mark.parametrize("place", ["constraint", "definition", "objective"])
def test_a_step_in_an_edit_is_refused(place):
    problem = om.LinearIV("x ~ k", DATA).formulate("2sls")
    m = problem.model
    share = sum(om.where(m.theta["Intercept"] > x, 1, 0) for x in X) / len(X)
    if place == "constraint":
        m.tie = pyo.Constraint(expr=m.theta["k"] == share)
    elif place == "definition":
        m.share = pyo.Var()
        m.tie = pyo.Constraint(expr=m.share == share)
    else:
        m.objective.expr += share
    with pytest.raises(om.SpecificationError, match="step function"):
        problem.solve()
