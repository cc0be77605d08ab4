"""The CDM model on simulated firms: from research to innovation, and on to productivity."""

import numpy as np

import optmodels as om

firms = om.data.simulate("cdm", extended=True)

# Market share s and diversification d move research, and reach the other equations only through it.
drivers = "0 + l + C(industry) + C(demand) + C(technology)"
research = {"selection": f"rd ~ {drivers} + s + d", "research": f"k ~ {drivers} + s + d"}
factors = "0 + l + c + engineers + administrators + C(industry)"

patents = om.CDM(
    firms,
    **research,
    innovation=f"patents ~ {drivers}",
    productivity=f"q_patents ~ {factors}",
    offset="l",
).fit("iterated")
print(patents.summary())

sales = om.CDM(
    firms,
    **research,
    innovation=f"sales_class ~ {drivers}",
    productivity=f"q_sales ~ {factors}",
    kind="interval",
    cutoffs=np.log([0.1, 0.3, 0.7]),
).fit("iterated")
elasticities = ["innovation.research", "productivity.innovation"]
print(om.table({"patents": patents, "innovative sales": sales}, params=elasticities))

print("\nA strong technology push on patents, directly and by way of research")
print(patents.effects().loc[("innovation", "C(technology)[T.3]")].round(3))

print("\nAre patents proportional to research?", patents.wald("innovation.research = 1"))
both = om.stack({"patents": patents, "sales": sales})
same = both.wald("patents.productivity.innovation = sales.productivity.innovation")
print("Do the two measures have the same effect on productivity?", same)
