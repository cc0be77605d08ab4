"""Three games of incomplete information, on simulated data."""

import optmodels as om

# Firms of three public types choose to stay or exit, and then whether to invest, in two markets.
firms = om.data.simulate("game", 4000, types=3, markets=2)
game = om.Game(
    firms,
    stay="stay ~ 0 + size + eps + debt",
    invest="invest ~ 0 + size + eps + q",
    type="type",
    market="market",
    known_means={"eps": firms.attrs["means"]["eps"]},
)
fit = game.fit()
print(fit.summary())
print(fit.effects.loc[1].round(3))  # own-type and other-type effects in market 1
print("No interaction in R&D:", fit.lr_test(["invest.type_rate = 0", "invest.overall_rate = 0"]))

# What if debt were lower? Beliefs adjust, so the change differs from its direct part.
print(fit.counterfactual(firms.assign(debt=firms["debt"] - 0.5)).round(3))

# Two chains choose whether to enter each market. They share the effects of demand and of a rival.
markets = om.data.simulate("entry")
players = {"a": "a ~ demand + cost_a", "b": "b ~ demand + cost_b"}
entry = om.EntryGame(players, markets, type="type", common=["demand", "rivals"]).fit()
print(entry.summary())
print(entry.uniqueness())
print(entry.counterfactual(payoffs={"rivals": 0}).round(3))

# If the chains see each other's costs, every market has an equilibrium of its own.
markets = om.data.simulate("entry", information="public")
public = om.EntryGame(players, markets, common=["demand", "rivals"], information="public").fit()
print(public.summary())
print(public.predict().head().round(3))
print(public.counterfactual(markets.assign(cost_a=markets["cost_a"] + 0.5)).round(3))
