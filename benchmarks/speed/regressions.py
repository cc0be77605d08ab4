"""Everyday fits from a formula, with robust errors, and the reading of a file."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import optmodels as om
from benchmarks.timing import figures, medians, report, versus

TERMS = " + ".join(f"x{j}" for j in range(10))
IV = "y ~ 1 + x + [d ~ z0 + z1 + z2]"


def outcomes(rows):
    """Return ten regressors with a `level`, a `choice` and a `count`."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 10))).add_prefix("x")
    index = data.to_numpy() @ np.linspace(-0.3, 0.3, 10)
    level = index + rng.logistic(size=rows)
    count = rng.poisson(np.exp(index) * rng.gamma(2, 0.5, rows))
    return data.assign(level=level, choice=1.0 * (level > 0), count=count)


def design(data):
    return np.column_stack([np.ones(len(data)), data.filter(regex="^x")])


def endogenous(rng, rows=1000):
    data = pd.DataFrame(rng.normal(size=(rows, 4)), columns=["x", "z0", "z1", "z2"])
    error, noise = rng.normal(size=(2, rows))
    data["d"] = (data["z0"] + data["z1"] + data["z2"] + error) / 2 + noise
    return data.assign(y=1 + data["x"] + data["d"] + error)


def beside_statsmodels(name, outcome, rows, at_most):
    """Time one model. From a million rows the peer is handed arrays, which it takes far faster."""
    import statsmodels.api as sm

    data, formula, linear = outcomes(rows), f"{outcome} ~ {TERMS}", name == "OLS"

    def ours():
        model = om.LinearIV if linear else getattr(om, name)
        return figures(model(formula, data).fit("2sls" if linear else None))

    def peer():
        kind = getattr(sm, name)
        large = rows >= 1_000_000
        model = (
            kind(data[outcome].to_numpy(), design(data))
            if large
            else kind.from_formula(formula, data)
        )
        fit = model.fit(cov_type="HC0", **({} if linear else {"method": "newton", "disp": 0}))
        return np.r_[fit.params, fit.bse]

    repeats = 25 if rows <= 1000 else 3
    versus(f"{name}, {rows:,} rows / statsmodels", ours, peer, at_most=at_most, repeats=repeats)


def small_fits():
    from linearmodels.iv import IV2SLS

    for name, outcome in {"OLS": "level", "Logit": "choice", "Poisson": "count"}.items():
        beside_statsmodels(name, outcome, 1000, 1)
    data = endogenous(np.random.default_rng(0))
    runs = (
        lambda: figures(om.LinearIV(IV, data).fit("2sls")),
        lambda: figures(IV2SLS.from_formula(IV, data).fit()),
    )
    versus("2SLS, 1,000 rows / linearmodels", *runs, at_most=1, repeats=25)


def large_fits():
    beside_statsmodels("Probit", "choice", 100_000, 1)
    beside_statsmodels("NegativeBinomial", "count", 100_000, 1)
    beside_statsmodels("Poisson", "count", 1_000_000, 1.3)


def files():
    numbers, rng = om.data.simulate("iv", 500_000), np.random.default_rng(0)
    mixed = numbers.iloc[:, :4].round(4)
    mixed["firm"], mixed["year"] = np.divmod(np.arange(len(mixed)), 10)
    mixed["region"] = rng.choice(["north", "south", "east", "west"], len(mixed))
    mixed["exports"] = np.where(rng.random(len(mixed)) < 0.1, np.nan, rng.random(len(mixed)) < 0.5)
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in {"12 columns of floats": numbers, "a panel with text": mixed}.items():
            frame.to_csv(path := Path(folder, "data.csv"), index=False)
            runs = {read: lambda r=read, p=path: r(p) for read in (om.read_table, pd.read_csv)}
            seconds, answers = medians(runs)
            pd.testing.assert_frame_equal(*answers.values())
            report(f"500,000 rows, {name}: read_table / pandas", *seconds.values(), at_most=3)


JOBS = small_fits, large_fits, files
