"""Production functions: their time, how that grows, and how often the lowest minimum is found.

python benchmarks/production_speed.py proxies [FOLDER with chile_firms.csv and colombia_plants.csv]
python benchmarks/production_speed.py effects
python benchmarks/production_speed.py speed
python benchmarks/production_speed.py minima [FIRST_SEED [PANELS]]
"""

import sys
import time
import timeit
import warnings
from functools import partial

import pandas as pd
from timing import medians, report

import optmodels as om

THOROUGH_STARTS = 150


def fit(data, **options):
    return om.Production(data, **data.attrs["columns"]).fit(**options)


def speed():
    panels = {n: om.data.simulate("production", n) for n in (300, 3000)}
    seconds, fits = medians({n: lambda data=data: fit(data) for n, data in panels.items()}, 3)
    for n, result in fits.items():
        for name in ("labor", "capital", "materials"):
            error = result.params[name] - panels[n].attrs["truth"][name]
            assert abs(error) < 4 * result.std_errors[name], (n, name)
    report("Production, 300 firms, all starts / 30 seconds", seconds[300], 30, at_most=1)
    report("Production, 3,000 firms / 300 firms", seconds[3000], seconds[300], at_most=12)


def proxies(folder=None):
    """Time each proxy estimator with its errors, in CPU seconds."""
    warnings.simplefilter("ignore", om.OptModelsWarning)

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
            real = pd.read_csv(f"{folder}/{'colombia_plants' if gross else 'chile_firms'}.csv")
            own = {"proxy": "log_investment", "exit": True} if exit else {}
            taken = seconds(model, real, colombia if gross else chile | own)
            report(f"{name}, real panel / 2 seconds", taken, 2, at_most=1)
        own = {"proxy": "i", "exit": True} if exit else {}
        panels = (om.data.simulate("proxy", n, gross_output=gross, exit=exit) for n in (5000, 500))
        times = [seconds(model, data, data.attrs["columns"] | own) for data in panels]
        report(f"{name}, 5,000 firms / 500 firms", *times, at_most=13)


def effects(firms=1000):
    """Time ten years and 20 industries against the same fit without effects, in CPU seconds."""
    warnings.simplefilter("ignore", om.OptModelsWarning)

    def run(model, data, **options):
        return model(data, **data.attrs["columns"] | options).fit().averages

    for model in (om.OlleyPakes, om.LevinsohnPetrin, om.ACF, om.Wooldridge, om.GNR):
        gross, exit = model is om.GNR, model is om.OlleyPakes
        own = {"proxy": "i", "exit": True} if exit else {}
        # Each is fitted to a panel for which it is right, so that neither search is a hard one.
        design = {"periods": 10, "gross_output": gross, "exit": exit}
        panels = {k: om.data.simulate("proxy", firms, **design, industries=k) for k in (20, 0)}
        runs = {k: partial(run, model, data, **own) for k, data in panels.items()}
        seconds, _ = medians(runs, 3, time.process_time)
        report(f"{model.__name__}, with effects / without", seconds[20], seconds[0], at_most=3)


def minima(first_seed=1000, panels=20):
    """Count the panels in which a larger search, with other draws, is lower in neither step."""
    warnings.simplefilter("ignore", om.OptModelsWarning)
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


if __name__ == "__main__":
    part, *arguments = sys.argv[1:] or ["speed"]
    if part == "proxies":
        proxies(*arguments)
    else:
        {"speed": speed, "effects": effects, "minima": minima}[part](*map(int, arguments))
