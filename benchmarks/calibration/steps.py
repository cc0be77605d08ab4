"""The calibration study's designs for a control function, and for simulated moments."""

import numpy as np
import pandas as pd
from scipy import stats

import optmodels as om
from benchmarks.calibration.papers import attempt

PROBIT = {"const": 0.2, "x": 0.5, "control": -1.5}
FIRST_SLOPE = 0.5
SAVING = {"saving": 0.2, "rho": 0.6, "sigma": 0.3}
FACTS = ["wealth", "wealth_sq", "income_sq", "income_lag"]


def index(row, theta):
    first = theta["first"]
    residual = row["x"] - first["Intercept"] - first["z"] * row["z"]
    return theta["const"] + theta["x"] * row["x"] + theta["control"] * residual


def density(row, theta):
    return om.norm_logcdf((2 * row["y"] - 1) * index(row, theta))


def effect(row, theta):
    return {"average effect": theta["x"] * om.norm_pdf(index(row, theta))}


def control_function(record):
    """A probit on 500 rows, in which x shares its first-stage error with the outcome."""
    z, v, e = np.random.default_rng(record.seed).standard_normal((3, 500))
    x = FIRST_SLOPE * z + v
    y = PROBIT["const"] + PROBIT["x"] * x + PROBIT["control"] * v + e > 0
    data = pd.DataFrame({"y": 1.0 * y, "x": x, "z": z})
    # The index is normal, so the mean of the density at it is another normal density.
    variance = (PROBIT["x"] * FIRST_SLOPE) ** 2 + (PROBIT["x"] + PROBIT["control"]) ** 2
    true_effect = PROBIT["x"] * stats.norm.pdf(PROBIT["const"], scale=np.sqrt(1 + variance))

    first = om.LinearIV("x ~ z", data).fit("2sls")
    steps = {"given=": first, "first step taken as known": (first.params, 0 * first.cov)}
    for procedure, step in steps.items():
        with attempt():
            model = om.Likelihood(density, data, dict.fromkeys(PROBIT, 0), given={"first": step})
            fit = model.fit()
            record.truth = {"x": PROBIT["x"], "control": PROBIT["control"]}
            record.wald(procedure, fit)
            for name, line in fit.average(effect).iterrows():
                t = (line["estimate"] - true_effect) / line["std_error"]
                record.add(procedure, name, pvalue=2 * stats.norm.sf(abs(t)))


def savers(saving, rho, sigma, shocks):
    """Return each saver's facts after as many periods as there are rows of shocks."""
    income, wealth = 0.0, 0.0
    for shock in shocks:
        last, income = income, rho * income + sigma * shock
        wealth = 0.9 * wealth + saving * np.exp(income)
    return np.array([np.log(wealth), np.log(wealth) ** 2, income**2, income * last])


def simulated_moments(record):
    """Four moments of 1,000 savers, matched to those of twice as many simulated ones."""
    own, shocks = np.hsplit(np.random.default_rng(record.seed).standard_normal((10, 3000)), [1000])
    data = pd.DataFrame(savers(**SAVING, shocks=own).T, columns=FACTS)
    record.truth = SAVING

    def facts(saving, rho, sigma):
        return savers(saving, rho, sigma, shocks).mean(axis=1)

    def gaps(beta, pi):
        simulated = om.external(facts)(*(beta[name] for name in SAVING))
        return {name: pi[name] - simulated[at] for at, name in enumerate(FACTS)}

    means = data.mean(), data.cov(ddof=0) / len(data)
    start = {"saving": 0.25, "rho": 0.5, "sigma": 0.4}
    for procedure, simulations in {"simulations=2": 2, "without simulations=": None}.items():
        with attempt():
            fit = om.MinimumDistance(gaps, means, start, simulations=simulations).fit()
            record.wald(procedure, fit, ["distance"])


DESIGNS = {"control_function": control_function, "simulated_moments": simulated_moments}
