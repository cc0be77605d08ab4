"""Production functions: their time, how that grows, and how often the lowest minimum is found."""

import os
import time
import timeit
from functools import partial

import numpy as np
import pandas as pd

import optmodels as om
from benchmarks.timing import medians, report

THOROUGH_STARTS = 150


def fit(data, **options):
    return om.Production(data, **data.attrs["columns"]).fit(**options)


def production():
    panels = {n: om.data.simulate("production", n) for n in (300, 3000)}
    seconds, fits = medians({n: lambda data=data: fit(data) for n, data in panels.items()}, 3)
    for n, result in fits.items():
        for name in ("labor", "capital", "materials"):
            error = result.params[name] - panels[n].attrs["truth"][name]
            assert abs(error) < 4 * result.std_errors[name], (n, name)
    report("Production, 300 firms, all starts / 30 seconds", seconds[300], 30, at_most=1)
    report("Production, 3,000 firms / 300 firms", seconds[3000], seconds[300], at_most=12)


def proxies():
    """Time each proxy estimator with its errors, in CPU seconds."""
    folder = os.environ.get("OPTMODELS_EXTERNAL_DATA")

    def seconds(model, data, columns):
        def run():
            return model(data, **columns).fit().averages

        return min(timeit.repeat(run, timer=time.process_time, number=1, repeat=3))

    chile = {"firm": "firm", "time": "year", "output": "log_value_added", "proxy": "log_proxy"}
    chile |= {"free": ["log_skilled", "log_unskilled"], "state": ["log_capital"]}
    colombia = {"firm": "plant", "time": "year", "output": "log_output", "share": "log_share"}
    colombia |= {"fixed": ["log_labour", "log_capital"], "flexible": "log_intermediates"}
    for model in (om.OlleyPakes, om.LevinsohnPetrin, om.ACF, om.Wooldridge, om.GNR):
        name, gross, exit = model.__name__, model is om.GNR, model is om.OlleyPakes
        if folder:
            real = pd.read_csv(
                f"{folder}/public/{'colombia_plants' if gross else 'chile_firms'}.csv"
            )
            own = {"proxy": "log_investment", "exit": True} if exit else {}
            taken = seconds(model, real, colombia if gross else chile | own)
            report(f"{name}, real panel / 2 seconds", taken, 2, at_most=1)
        own = {"proxy": "i", "exit": True} if exit else {}
        panels = (om.data.simulate("proxy", n, gross_output=gross, exit=exit) for n in (5000, 500))
        times = [seconds(model, data, data.attrs["columns"] | own) for data in panels]
        report(f"{name}, 5,000 firms / 500 firms", *times, at_most=13)


def proxy_effects(firms=1000):
    """Time ten years and 20 industries against the same fit without effects, in CPU seconds."""

    def run(model, data, **options):
        return model(data, **data.attrs["columns"] | options).fit().averages

    for model in (om.OlleyPakes, om.LevinsohnPetrin, om.ACF, om.Wooldridge, om.GNR):
        gross, exit = model is om.GNR, model is om.OlleyPakes
        own = {"proxy": "i", "exit": True} if exit else {}
        # Each is fitted to a panel for which it is right, so that neither search is a hard one.
        design = {"periods": 10, "gross_output": gross, "exit": exit}
        panels = {k: om.data.simulate("proxy", firms, **design, industries=k) for k in (20, 0)}
        runs = {k: partial(run, model, data, **own) for k, data in panels.items()}
        seconds, _ = medians(runs, 3)
        report(f"{model.__name__}, with effects / without", seconds[20], seconds[0], at_most=3)


def production_minima(first_seed=3000, panels=60):
    """Count the panels in which a larger search, with other draws, is lower in neither step."""
    reached = 0
    for seed in range(first_seed, first_seed + panels):
        data = om.data.simulate("production", seed=seed)
        default, thorough = fit(data), fit(data, starts=THOROUGH_STARTS, seed=1)
        # Second steps can be compared only if they share the first, and so the weight.
        steps = [(default.first_step, thorough.first_step), (default, thorough)]
        ratios = [a.solve_report.objective / b.solve_report.objective for a, b in steps]
        lowest = ratios[0] < 1 - 1e-6 or max(ratios) < 1 + 1e-6
        reached += lowest
        print(f"seed {seed}: default / thorough = {ratios[0]:.5f}, {ratios[1]:.5f}", flush=True)
    verdict = "met" if reached >= 0.95 * panels else "MISSED"
    print(f"The lowest minimum was reached in {reached} of {panels} panels (19 in 20: {verdict})")


def survivors(data, capital):
    closes = (data["omega"] < -0.25 - 0.25 * (capital - 3.5)) & data["firm"].duplicated()
    return data[~closes.groupby(data["firm"]).cummax()]


def exit_bias(firms=50_000):
    """Print what Olley and Pakes's probit leaves of the bias from exit.

    A firm closes when its productivity falls below a floor, which is lower with more capital. The
    same firms are thinned out by the capital that last year's investment planned, and by the
    capital that they turn out to have. The probit sees only the first.
    """
    data = om.data.simulate("proxy", firms)
    columns, truth = data.attrs["columns"] | {"proxy": "i"}, data.attrs["truth"]
    planned = np.log(0.85 * np.exp(data["k"]) + np.exp(data["i"])).groupby(data["firm"]).shift()
    for title, capital in {"planned": planned, "actual": data["k"]}.items():
        for exit in (False, True):
            model = om.OlleyPakes(survivors(data, capital), **columns, exit=exit)
            fit = model.fit(start=[truth["l"], truth["k"]])
            bias, error = fit.params["k"] - truth["k"], fit.std_errors["k"]
            print(f"exit by {title} capital, exit={exit}: k is off by {bias:.4f} ({error:.4f})")


JOBS = production, proxies, proxy_effects, production_minima, exit_bias
