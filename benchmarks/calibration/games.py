"""Calibration designs for entry with public information, and for the games' counterfactuals."""

from contextlib import suppress
from functools import cache, partial

from scipy import special

import optmodels as om

POPULATION = 400_000  # rows, whose sampling error in a true change is far below a sample's


def entry_game(data, information):
    kind = {"type": "type"} if information == "private" else {}
    return om.EntryGame(data.attrs["players"], data, information=information, **kind)


def firms_game(data):
    return om.Game(data, **data.attrs["model"])


def dearer(data):
    return data.assign(cost_a=data["cost_a"] + 0.5)


def less_debt(data):
    return data.assign(debt=data["debt"] - 0.5)


PRIVATE, PUBLIC = (partial(entry_game, information=each) for each in ("private", "public"))


@cache
def true_change(model, change, name, **design):
    """Return the change in each belief in the population, in the order of a counterfactual."""
    data = om.data.simulate(name, POPULATION, seed=10**6, **design)
    old, new = (model(each).equilibrium(data.attrs["truth"]) for each in (data, change(data)))
    return (new - old).mean().to_numpy() if model is PUBLIC else (new - old).to_numpy().ravel()


def record_changes(record, procedure, table, truth, labels):
    """Record the intervals of a counterfactual's first rows."""
    pvalues = 2 * special.ndtr(-abs(table["change"] - truth) / table["std_error"])
    for label, pvalue in zip(labels, pvalues, strict=False):
        record.add(procedure, label, pvalue=pvalue)


def public(record, players):
    """1,000 markets; then a's cost rises by half a standard deviation."""
    design = {"players": players, "information": "public"}
    data = record.simulate("entry", ["a.rivals", "b.rivals", "a.cost_a"], n=1000, **design)
    model, truth = PUBLIC(data), true_change(PUBLIC, dearer, "entry", **design)
    for method in ("ml", "npl", "twostep"):
        with suppress(om.OptModelsError):
            record.wald(method, fit := model.fit(method))
            table = fit.counterfactual(dearer(data))
            record_changes(record, method, table, truth, ["change in a", "change in b"])


def typed(record):
    """The same change in 2,000 markets of four types, and a fall in debt among 2,139 firms."""
    labels = ["first belief", "second belief"]  # of type 1: a and b, or investment and exit
    cases = [(PRIVATE, dearer, "entry", {}), (firms_game, less_debt, "game", {"types": 4})]
    for model, change, name, design in cases:
        data, truth = (
            record.simulate(name, [], **design),
            true_change(model, change, name, **design),
        )
        with suppress(om.OptModelsError):
            table = model(data).fit().counterfactual(change(data), starts=1)
            record_changes(record, name, table, truth, labels)


DESIGNS = {
    "public_two": partial(public, players=2),
    "public_three": partial(public, players=3),
    "counterfactuals": typed,
}
