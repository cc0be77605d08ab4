"""What Olley and Pakes's probit leaves of the bias from exit, in one large simulated panel.

    python benchmarks/exit_bias.py [FIRMS]

A firm closes when its productivity falls below a floor, which is lower with more capital. The same
firms are thinned out in two ways: by the capital that last year's investment planned, and by the
capital that they turn out to have. The probit sees only the first.
"""

import sys
import warnings

import numpy as np

import optmodels as om


def survivors(data, capital):
    closes = (data["omega"] < -0.25 - 0.25 * (capital - 3.5)) & data["firm"].duplicated()
    return data[~closes.groupby(data["firm"]).cummax()]


def main(firms=50_000):
    warnings.simplefilter("ignore", om.OptModelsWarning)
    data = om.data.simulate("proxy", firms)
    columns, truth = data.attrs["columns"] | {"proxy": "i"}, data.attrs["truth"]
    planned = np.log(0.85 * np.exp(data["k"]) + np.exp(data["i"])).groupby(data["firm"]).shift()
    for title, capital in {"planned": planned, "actual": data["k"]}.items():
        for exit in (False, True):
            model = om.OlleyPakes(survivors(data, capital), **columns, exit=exit)
            fit = model.fit(start=[truth["l"], truth["k"]])
            bias, error = fit.params["k"] - truth["k"], fit.std_errors["k"]
            print(f"exit by {title} capital, exit={exit}: k is off by {bias:.4f} ({error:.4f})")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
