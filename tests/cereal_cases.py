"""Random-coefficient demand on Nevo's (2000) simulated cereals. A benchmark times it too."""

import numpy as np
import pandas as pd

import optmodels as om

TASTES = ["one", "price", "sugar", "mushy"]
INSTRUMENTS = ["one", "sugar", "mushy", *(f"z{k}" for k in range(20))]
START = {"one": -2.0, "price": -10.0, "sugar": 0.0, "mushy": 0.0}
START |= {"sd_one": 0.5, "sd_price": 2.0, "sd_sugar": -0.05, "income": 1.0, "income_price": 5.0}


def model(products, agents, **design):
    markets = pd.Index(products["market"].unique())
    data = products.assign(one=1.0, m=markets.get_indexer(products["market"]), j=products.index)
    consumers = agents.groupby("market")[["v_one", "v_price", "v_sugar", "income"]]
    people = np.stack([consumers.get_group(market).to_numpy() for market in markets])

    def share(row, theta, x):
        """A product's share, as the mean of its consumers' logit chances, less the true one."""
        spread = [theta[f"sd_{name}"] * row[name] for name in ("one", "price", "sugar")]
        slope = theta["income"] + theta["income_price"] * row["price"]
        odds = om.exp(x["delta"][row["j"]] + om.take(people, row["m"]) @ np.stack([*spread, slope]))
        return (odds / (1 + om.total(odds, by="market"))).mean() - row["share"]

    def moments(row, theta, x):
        quality = x["delta"][row["j"]] - sum(theta[name] * row[name] for name in TASTES)
        return {name: row[name] * quality for name in INSTRUMENTS}

    outside = 1 - data.groupby("market")["share"].transform("sum")
    utilities = om.Equilibrium.by_row({"delta": np.log(data["share"] / outside)}, share, data)
    return om.Moments(moments, data, START, equilibrium=utilities, **design)


def two_stage_weight(products):
    z = products.assign(one=1.0)[INSTRUMENTS].to_numpy()
    return np.linalg.inv(z.T @ z / len(z))
