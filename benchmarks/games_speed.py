"""How the time to fit a game grows with its rows and its markets. There is no peer to time."""

from functools import partial

from timing import medians, report

import optmodels as om

FIRMS = 2139


def fit(data):
    result = om.Game(data, **data.attrs["model"]).fit()
    truth = data.attrs["truth"]
    errors = [(result.params[k] - value) / result.std_errors[k] for k, value in truth.items()]
    assert max(map(abs, errors)) < 4.5, "the estimate misses the simulated truth"


def compare(work, small, large):
    runs = {
        name: partial(fit, om.data.simulate("game", types=4, **design))
        for name, design in (("small", small), ("large", large))
    }
    seconds, _ = medians(runs, repeats=3)
    # Ten times the rows, with half as much again to spare.
    report(work, seconds["large"], seconds["small"], at_most=15)


if __name__ == "__main__":
    compare("Game, 4 types: 21,390 firms / 2,139", {"n": FIRMS}, {"n": 10 * FIRMS})
    compare(
        "Game, 4 types, 2,139 firms a market: 20 markets / 2",
        {"n": 2 * FIRMS, "markets": 2},
        {"n": 20 * FIRMS, "markets": 20},
    )
