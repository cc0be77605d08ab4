"""What R&D does to productivity, in a simulated panel of firms with market power."""

import optmodels as om

data = om.data.simulate("production", n=300, seed=1)
columns = {
    "firm": "firm",
    "time": "year",
    "output": "y",
    "labor": "l",
    "capital": "k",
    "materials": "m",
    "wage": "w",
    "materials_price": "pm",
    "price": "p",
    "demand_shifter": "z",
}
fit = om.Production(data, **columns, rd="rd").fit("2sls")
print(fit.summary())

# Least squares ignores productivity, and an exogenous process ignores what R&D does to it.
exogenous = om.Production(data, **columns).fit("2sls", starts=4)
print(om.production.compare({"controlled": fit, "exogenous": exogenous}).round(3))
print(om.production.knowledge_elasticities(fit).round(3))
print(fit.wald("labor + capital + materials = 1"))

truth = data.set_index(["firm", "year"])["omega"]
print(f"Correlation with true productivity: {fit.productivity['omega'].corr(truth):.3f}")

large = data.groupby("firm")["l"].transform("mean") > 4
print(om.production.levels(fit, by=large.map({False: "small", True: "large"})).round(3).T)
print(om.production.elasticities(fit, trim=(0.075, 0.025), unit_interval=True).round(3))
print(om.production.rates_of_return(fit, investment="investment", trim=0.025).round(3))
print(om.production.uncertainty(fit, large=large, investment="investment").round(3))
