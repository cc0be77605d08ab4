"""How the time to fit a game grows with its rows and its markets. There is no peer to time."""

from functools import partial

from timing import medians, report

import optmodels as om

FIRMS = 2139


def assert_near_truth(result, data):
    truth = data.attrs["truth"]
    errors = [(result.params[k] - value) / result.std_errors[k] for k, value in truth.items()]
    assert max(map(abs, errors)) < 4.5, "the estimate misses the simulated truth"


def fit_game(data):
    assert_near_truth(om.Game(data, **data.attrs["model"]).fit(), data)


def fit_public(data):
    model = om.EntryGame(data.attrs["players"], data, information="public")
    assert_near_truth(model.fit(), data)


def compare(work, fit, simulate, small, large, at_most=15):
    """Ten times the rows may by default take half as much again as ten times as long."""
    designs = {"small": small, "large": large}
    runs = {name: partial(fit, simulate(**design)) for name, design in designs.items()}
    seconds, _ = medians(runs, repeats=3)
    report(work, seconds["large"], seconds["small"], at_most=at_most)


if __name__ == "__main__":
    firms = partial(om.data.simulate, "game", types=4)
    compare("Game, 4 types: 21,390 firms / 2,139", fit_game, firms, {"n": FIRMS}, {"n": 10 * FIRMS})
    compare(
        "Game, 4 types, 2,139 firms a market: 20 markets / 2",
        fit_game,
        firms,
        {"n": 2 * FIRMS, "markets": 2},
        {"n": 20 * FIRMS, "markets": 20},
    )
    compare(
        "Public entry by ML, 3 players: 20,000 markets / 2,000",
        fit_public,
        partial(om.data.simulate, "entry", players=3, information="public"),
        {"n": 2000},
        {"n": 20_000},
        at_most=13,
    )
