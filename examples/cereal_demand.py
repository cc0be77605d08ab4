"""Random-coefficient demand on Nevo's (2000) simulated cereals, by GMM and empirical likelihood."""

import numpy as np

import optmodels as om

TASTES = ["one", "price", "sugar", "mushy"]
INSTRUMENTS = ["one", "sugar", "mushy", *(f"z{k}" for k in range(20))]
START = {"one": -2.0, "price": -10.0, "sugar": 0.0, "mushy": 0.0}
START |= {"sd_one": 0.5, "sd_price": 2.0, "sd_sugar": -0.05, "income": 1.0, "income_price": 5.0}


def model(products, agents, **design):
    def shares(x, theta):
        """Each product's share, as the mean of its consumers' logit chances, less the true one."""
        gaps, consumers = [], agents.groupby("market")
        for market, offered in products.groupby("market"):
            goods, chances = list(offered.itertuples()), []
            for i in consumers.get_group(market).itertuples():
                level = theta["sd_one"] * i.v_one + theta["income"] * i.income
                price = theta["sd_price"] * i.v_price + theta["income_price"] * i.income
                sugar = theta["sd_sugar"] * i.v_sugar
                utilities = [
                    x["delta"][j.Index] + level + price * j.price + sugar * j.sugar for j in goods
                ]
                odds = [om.exp(u) for u in utilities]
                total = 1 + sum(odds)
                chances.append([each / total for each in odds])
            for j, own in zip(goods, zip(*chances, strict=True), strict=True):
                gaps.append(sum(own) / len(own) - j.share)
        return gaps

    def moments(row, theta, x):
        quality = x["delta"][row["entry"]] - sum(theta[name] * row[name] for name in TASTES)
        return {name: row[name] * quality for name in INSTRUMENTS}

    outside = 1 - products.groupby("market")["share"].transform("sum")
    utilities = om.Equilibrium({"delta": np.log(products["share"] / outside)}, shares)
    data = products.assign(one=1.0, entry=products.index)
    return om.Moments(moments, data, START, equilibrium=utilities, **design)


def two_stage_weight(products):
    z = products.assign(one=1.0)[INSTRUMENTS].to_numpy()
    return np.linalg.inv(z.T @ z / len(z))


if __name__ == "__main__":
    products = om.data.load("cereal")
    demand = model(products, om.data.load("cereal_agents"))
    # The data reject the moments, so the errors are those that hold even then.
    gmm = demand.fit("onestep", weight=two_stage_weight(products), cov="influence")
    print(om.table({"GMM": gmm, "EL": demand.fit("el", start=gmm.params, cov="influence")}))
