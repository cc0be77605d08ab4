"""When to replace a bus engine: a Bellman equation as the constraints of a likelihood."""

from typing import Any

import pandas as pd

import optmodels as om

_STATES, _DISCOUNT, _STEPS = range(90), 0.9999, (0.39, 0.595, 0.015)


def _advantage(theta: Any, value: Any, state: Any) -> Any:
    """Return the gain from keeping an engine over replacing it."""
    return theta["RC"] - 0.001 * theta["c"] * state + _DISCOUNT * (value[state] - value[0])


def _bellman(x: Any, theta: Any) -> list[Any]:
    value = x["value"]
    anew = _DISCOUNT * value[0] - theta["RC"]
    best = [anew - om.log_expit(-_advantage(theta, value, state)) for state in _STATES]
    return [value[s] - sum(p * best[min(s + j, 89)] for j, p in enumerate(_STEPS)) for s in _STATES]


def _density(row: Any, theta: Any, x: Any) -> Any:
    return om.log_expit((1 - 2 * row["replace"]) * _advantage(theta, x["value"], row["state"]))


def run() -> None:
    """Print the demo."""
    data = om.data.simulate("buses")
    values = om.Equilibrium({"value": pd.Series(0.0, index=_STATES)}, _bellman)
    fit = om.Likelihood(_density, data, {"RC": 5, "c": 1}, equilibrium=values).fit()
    truth = data.attrs["truth"]
    print(f"Data: 60 simulated buses, with RC = {truth['RC']:g} and c = {truth['c']:g}\n")
    print(fit.summary())
    print(f"\nThe program has {len(_STATES)} more variables, and as many constraints:")
    print(f"  {str(fit.problem.model.equilibrium['h0'].expr)[:90]} ...")
    print("\nA profile interval, each point of which is an equilibrium")
    print(fit.conf_int(method="profile", params="RC").round(3).to_string())
    print("\nThe chance of a new engine, by mileage state")
    value = fit.equilibrium["value"]
    for state in (0, 30, 60, 89):
        print(f"  {state:>2}  {om.expit(-_advantage(fit.params, value, state)):.4f}")
