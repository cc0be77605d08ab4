"""CDM beside statsmodels' probit, NB2 and OLS; and how the time to fit a game grows."""

import warnings
from functools import partial

import pandas as pd

import optmodels as om
from benchmarks.timing import medians, report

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


def games():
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


def cdm():
    import statsmodels.api as sm

    data = om.data.simulate("cdm", n=6145, industries=18)
    dummies = pd.get_dummies(data["industry"], dtype=float).rename(columns="C(industry)[{}]".format)
    # statsmodels is handed its matrices ready made; CDM starts from the formulas.
    z2 = pd.concat([data[["l", "s", "d"]], dummies], axis=1)
    z3 = z2.assign(c=data["c"])

    def ours():
        return om.CDM(data, **data.attrs["model"]).fit()

    def theirs(converged=True):
        sm.Probit(data["rd"], z2).fit(disp=0)
        options = {}
        if converged:
            # With its defaults, statsmodels' NB2 stops far from the maximum on these data. This
            # is the quickest way found to reach it.
            poisson = sm.GLM(data["patents"], z2, sm.families.Poisson(), offset=data["l"]).fit()
            options = {"method": "newton", "start_params": [*poisson.params, 1.0]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            count = sm.NegativeBinomial(data["patents"], z2, offset=data["l"]).fit(
                disp=0, **options
            )
        return {"innovation": count, "productivity": sm.OLS(data["q_patents"], z3).fit()}

    runs = {"ours": ours, "converged": theirs, "defaults": lambda: theirs(converged=False)}
    seconds, answers = medians(runs, repeats=7)
    for equation, peer in answers["converged"].items():
        fit = answers["ours"].reduced_form[equation]
        assert ((fit.params - peer.params) / fit.std_errors).abs().max(skipna=False) < 1e-4, (
            equation
        )
    for name in ("converged", "defaults"):
        work = f"CDM / statsmodels' probit + NB2 + OLS ({name})"
        report(work, seconds["ours"], seconds[name], at_most=10)


JOBS = cdm, games
