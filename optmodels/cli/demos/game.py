"""An R&D and exit game, with payoffs, beliefs and weights estimated in one program."""

import pandas as pd

import optmodels as om
from optmodels.games.private.result import InvestmentResult
from optmodels.report.summary import number


def run() -> None:
    """Print the demo."""
    firms = om.data.simulate("game", 2139, types=3)
    game = om.Game(firms, **firms.attrs["model"])
    fit = game.fit()
    assert isinstance(fit, InvestmentResult)
    print(f"Data: 2,139 simulated firms of three types, drawn from an equilibrium.\n\n{fit}")

    print("\nThe strategic effects, beside the truth and the estimator with uniform weights")
    names = [name for name in fit.params.index if name.endswith("rate")]
    cells = {"truth": pd.Series(firms.attrs["truth"]).map(number)}
    for label, each in (("EL", fit), ("uniform", game.fit("uniform"))):
        cells[label] = each.params.map(number) + " (" + each.std_errors.map(number) + ")"
    print(pd.DataFrame(cells).loc[names].to_string())

    print("\nThe effects of a firm's own type and of the other types on its payoff from investing")
    effects = fit.effects.xs("invest", level="payoff")
    print(effects[["estimate", "std_error"]].round(3).to_string())

    print(f"\nIs the equilibrium unique?\n{fit.uniqueness()}")

    print("\nCounterfactual: every firm's debt falls by 0.5. `direct` is the change at old beliefs")
    print(fit.counterfactual(firms.assign(debt=firms["debt"] - 0.5)).round(3).to_string())
