"""Array expressions against the same function run on NumPy's numbers, and its differences."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

import optmodels as om
from optmodels.api.model import specification_of
from optmodels_solvers.bridge.tensors import chunks
from optmodels_solvers.program import FlatProgram

ROWS, MANY = 14, 70
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(ROWS, 3)), columns=["x", "y", "z"]).assign(
    big=RNG.permutation(np.arange(ROWS) % 3),
    small=RNG.integers(2, size=ROWS),
    i=RNG.integers(3, size=ROWS),
    far=RNG.integers(MANY, size=ROWS),
)
DRAWS, NODES = RNG.normal(size=(3, 7, 2)), RNG.normal(size=7)
DENSE = RNG.dirichlet(np.ones(MANY), MANY)
BANDED = sparse.diags_array([0.3, 0.7], offsets=[0, 2], shape=(MANY, MANY)).tocsr()
XY = ["x", "y"]
START = {"s": 0.4, "b": [0.3, -0.2], "B": RNG.normal(size=(3, 2)), "v": RNG.normal(size=MANY)}

# Each takes a row, theta, and the sum and the logsumexp within groups.
CASES = {
    "draws": lambda r, t, *_: om.expit((t["b"] + t["s"] * om.take(DRAWS, r["i"])) @ r[XY]).mean(),
    "nodes": lambda r, t, *_: om.logsumexp(r["x"] * np.sin(t["s"] * NODES + t["b"][0])),
    "rows of a block": lambda r, t, *_: (
        om.logsumexp(t["B"] @ r[XY]) * (om.take(t["B"], r["i"]) ** 2).sum()
    ),
    "picked element": lambda r, t, *_: (
        om.log(
            om.take(np.concatenate([[0.5], om.exp(t["B"] @ r[XY] + NODES[:3]), [1]])[1:4], r["i"])
        )
        ** 2
    ),
    "two keys": lambda r, t, *_: om.exp(om.take(t["B"] * t["s"], r["i"], r["small"])),
    "shapes": lambda r, t, *_: (
        (
            np.stack([om.exp(t["s"] * DRAWS), DRAWS * r["x"] * t["b"]], 2)
            .reshape(6, 14)
            .T[::-2, None, 1:]
            ** 2
        )
        .sum(0)[0, [0, 2, 2]]
        .sum()
    ),
    "matrices": lambda r, t, *_: (
        np.tanh((t["s"] * DRAWS) @ (t["B"].T * r["y"]) @ NODES[:3]).sum()
        + (NODES @ om.exp(t["s"] * DRAWS[0] * r["z"]) @ t["b"])
    ),
    "branch not taken": lambda r, t, *_: om.where(
        NODES + r["x"] > 0, om.log(t["s"] * (NODES + r["x"])) * t["b"][0], t["s"] ** 2
    ).sum(),
    "powers": lambda r, t, *_: (
        (
            (2 + NODES**2) ** t["s"]
            + (t["s"] + 0 * NODES) ** np.arange(7) / (3 + t["b"][1] * NODES)
        ).sum()
        * r["x"]
    ),
    "one-hot": lambda r, t, *_: ((r["i"] == np.arange(7)) @ om.exp(t["s"] * NODES)) ** 2,
    "sparse states": lambda r, t, *_: om.log_expit(
        om.take(BANDED @ om.exp(t["v"] * t["s"]), r["far"]) * r["x"]
    ),
    "dense states": lambda r, t, *_: om.log_expit(
        om.take(DENSE @ np.sin(t["v"] * t["s"]), r["far"]) * r["x"] - om.logsumexp(DENSE @ t["v"])
    ),
    "a state's transitions": lambda r, t, *_: (
        (om.take(BANDED, r["far"]) @ om.exp(t["v"])) ** 2
        + om.logsumexp(om.take(BANDED, r["far"]) * t["v"])
    ),
    "totals": lambda r, t, total, _: (
        om.exp(r[XY] @ t["b"]) / (1 + total(lambda r: om.exp(r[XY] @ t["b"]), "big"))
    ),
    "nested totals": lambda r, t, total, lse: (
        r["x"]
        * om.logsumexp(
            total(
                lambda r: r["y"] * lse(lambda r: t["s"] * NODES * r["z"], ["big", "small"]), "big"
            )
            * t["b"][0]
        )
    ),
    "choices": lambda r, t, total, lse: (
        om.logsumexp(
            total(
                lambda r: (
                    r["small"]
                    * (
                        t["s"] * NODES * r["x"]
                        - lse(lambda r: t["s"] * NODES * r["x"], ["big", "small"])
                    )
                ),
                "big",
            )
        )
        * r["y"]
    ),
    "effects within groups": lambda r, t, total, lse: (
        om.log(
            (
                om.exp(om.take(t["v"], r["far"]))
                / total(lambda r: om.exp(om.take(t["v"], r["far"]) + t["s"] * NODES), "big")
            ).mean()
        )
        * total(lambda r: 1, "big")
        + lse(lambda r: om.take(t["v"], r["big"]) * r["x"], "big") ** 2
    ),
}


def in_numpy(case, theta):
    """Each row's value, by a loop over rows and groups."""
    t = {"s": theta[0], "b": theta[1:3], "B": theta[3:9].reshape(3, 2), "v": theta[9:]}
    columns, current = {name: DATA[name].to_numpy() for name in DATA}, []

    class Row(int):
        def __getitem__(self, name):
            at = int(self)
            return (
                np.array([columns[k][at] for k in name])
                if isinstance(name, list)
                else columns[name][at]
            )

    def at(function, row):
        current.append(row)
        value = function(Row(row))
        current.pop()
        return value

    def members(function, by):
        same = [columns[k] == columns[k][current[-1]] for k in np.atleast_1d(by)]
        return [at(function, row) for row in np.flatnonzero(np.all(same, axis=0))]

    def total(function, by):
        return np.sum(members(function, by), axis=0)

    def lse(function, by):
        return np.log(np.sum(np.exp(members(function, by)), axis=0))

    with np.errstate(all="ignore"):
        return np.array([at(lambda r: case(r, t, total, lse), row) for row in range(ROWS)])


def model_of(case):
    def density(row, theta):
        return 0 * row["x"] + case(
            row,
            theta,
            lambda f, by: om.total(f(row), by),
            lambda f, by: om.logsumexp(f(row), by=by),
        )

    return om.Likelihood(density, DATA, START, cluster="big")


@pytest.mark.parametrize("elements", [1, 2**18], ids=["many chunks", "one"])
@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_are_numpys(name, elements, monkeypatch):
    monkeypatch.setattr(chunks, "_ELEMENTS", elements)
    specification = specification_of(model_of(CASES[name]))
    theta, h = specification.start(), 1e-4
    at, step = specification.density.at(theta), np.random.default_rng(1).normal(size=len(theta))
    below, rows, above = (in_numpy(CASES[name], theta + k * h * step) for k in (-1, 0, 1))
    assert_allclose(at.rows, rows, rtol=1e-12, atol=1e-12)
    assert_allclose(at.scores @ step, (above - below) / (2 * h), rtol=1e-5, atol=1e-5)
    assert_allclose(at.gradient, at.scores.sum(axis=0), rtol=1e-10, atol=1e-10)
    curvature = (above - 2 * rows + below).sum() / h**2
    assert -step @ at.information @ step == pytest.approx(curvature, rel=1e-4, abs=1e-3)
    ahead, behind = (specification.density.at(theta + k * h * step).gradient for k in (1, -1))
    assert_allclose(-at.information @ step, (ahead - behind) / (2 * h), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_the_program_and_its_scalar_copy_are_the_same_function(name):
    model = model_of(CASES[name])
    problem, theta = model.formulate(), specification_of(model).start()
    expected = in_numpy(CASES[name], theta).sum()
    with np.errstate(all="ignore"):
        assert pyo.value(problem.model.objective) == pytest.approx(expected)
    assert pyo.value(problem.expand().objective) == pytest.approx(expected)

    program = FlatProgram(problem.model)
    function, x = program.functions, program.start
    assert_allclose(function.values(x), [expected, *[0] * len(function.lifted)], atol=1e-9)
    rng = np.random.default_rng(2)
    y, step = rng.normal(size=function.size), 1e-5 * rng.normal(size=len(x))
    change = y @ (function.values(x + step) - function.values(x - step)) / 2
    assert function.gradient(x, y) @ step == pytest.approx(change, rel=1e-6)
    half = sparse.coo_array((function.hessian(x, y), function.hessian_entries()), (len(x),) * 2)
    change = (function.gradient(x + step, y) - function.gradient(x - step, y)) / 2
    assert_allclose((half + half.T) @ step, change, rtol=1e-5, atol=1e-10)


def test_rows_that_read_dense_states_have_no_derivatives_of_rows_by_states():
    function = FlatProgram(model_of(CASES["dense states"]).formulate().model).functions
    assert len(function.lifted) == MANY + 1
    ((_, sums),) = function.row_sums
    assert sum(rows.size for rows, _ in sums.hessian_entries) < 5 * ROWS


def test_logsumexp_and_take_work_on_numbers():
    assert_allclose(om.logsumexp([NODES, 1.0], axis=0), special.logsumexp([NODES, NODES**0], 0))
    assert_allclose(om.take(BANDED, 3), BANDED.toarray()[3])
    with pytest.raises(om.DataError, match="-1"):
        om.take(NODES, -1)
