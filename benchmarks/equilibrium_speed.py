"""Nevo's demand by one-step GMM, beside pyblp and at ten times the markets. Needs pyblp."""

import resource
import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyblp
from timing import medians, report

import optmodels as om

EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "cereal_demand.py"))
PRODUCTS, AGENTS = om.data.load("cereal"), om.data.load("cereal_agents")


def ours(copies=1):
    products, agents = (
        pd.concat([f.assign(market=f["market"] + str(k)) for k in range(copies)], ignore_index=True)
        for f in (PRODUCTS, AGENTS)
    )
    weight = EXAMPLE["two_stage_weight"](products)
    fit = EXAMPLE["model"](products, agents).fit("onestep", weight=weight, cov="robust")
    return fit.params["price"]


def theirs():
    pyblp.options.verbose = False
    names = {"market": "market_ids", "share": "shares", "price": "prices"}
    names |= {f"z{k}": f"demand_instruments{k}" for k in range(20)}
    names |= {"v_one": "nodes0", "v_price": "nodes1", "v_sugar": "nodes2"}
    formulas = "1 + prices + sugar + mushy", "1 + prices + sugar"
    problem = pyblp.Problem(
        tuple(map(pyblp.Formulation, formulas)),
        PRODUCTS.rename(columns=names),
        pyblp.Formulation("0 + income"),
        AGENTS.rename(columns=names).assign(weights=1 / 20),
    )
    bfgs = pyblp.Optimization("bfgs", {"gtol": 1e-5})
    fit = problem.solve(np.diag([0.5, 2, -0.05]), [[1], [5], [0]], optimization=bfgs, method="1s")
    return fit.beta[1, 0]


if __name__ == "__main__":
    seconds, prices = medians({"ours": ours, "pyblp": theirs}, repeats=3)
    assert np.isclose(prices["ours"], prices["pyblp"], rtol=1e-4), prices
    report("Nevo, one-step GMM: optmodels / pyblp", seconds["ours"], seconds["pyblp"], at_most=2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    report("Nevo: peak memory / 2 GB", peak, 2, at_most=1, unit="GB")
    large, _ = medians({"large": partial(ours, 10)}, repeats=1)
    report("Nevo: 940 markets / 94", large["large"], seconds["ours"], at_most=13)
