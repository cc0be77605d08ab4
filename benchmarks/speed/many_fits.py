"""Bootstraps, profiles and Monte Carlos, beside the loop that one would write by hand."""

import numpy as np
from scipy import optimize, stats

import optmodels as om
from benchmarks.speed.regressions import IV, TERMS, design, endogenous, outcomes
from benchmarks.timing import medians, report, versus

CRITICAL = stats.chi2.ppf(0.95, 1)


def generators(count):
    """Return those of the library's draws, with the seed 0."""
    return [np.random.default_rng(each) for each in np.random.SeedSequence(0).spawn(count)]


def bootstrap():
    from statsmodels.api import Logit

    data = outcomes(1000)
    fit = om.Logit(f"choice ~ {TERMS}", data).fit()
    y, x, start = data["choice"].to_numpy(), design(data), fit.params.to_numpy()

    def loop():
        drawn = [rng.choice(len(y), len(y)) for rng in generators(200)]
        return [Logit(y[at], x[at]).fit(start, disp=0, cov_type="HC0").params for at in drawn]

    work = "200 bootstrap draws of a logit / statsmodels"
    versus(work, lambda: fit.bootstrap(200, seed=0).draws, loop, at_most=2.5, repeats=3)


def profile():
    from statsmodels.api import Logit

    data = outcomes(10_000)
    fit = om.Logit(f"choice ~ {TERMS}", data).fit(cov="hessian")
    y, x = data["choice"].to_numpy(), design(data)
    top, error = Logit(y, x).fit(disp=0), fit.std_errors["x9"]

    def gap(slope):
        rest = Logit(y, x[:, :-1], offset=slope * x[:, -1]).fit(top.params[:-1], disp=0)
        return np.sqrt(2 * (top.llf - rest.llf)) - np.sqrt(CRITICAL)

    def roots():
        brackets = top.params[-1] + error * np.array([[-3, -1], [1, 3]])
        return [[optimize.brentq(gap, *bracket, xtol=1e-7) for bracket in brackets]]

    work = "a logit's profile interval, 10,000 rows / statsmodels"
    versus(work, lambda: fit.conf_int(method="profile", params="x9"), roots, at_most=1.2)


def el_profile():
    data = om.data.simulate("iv", 10_000)
    model = om.LinearIV(data.attrs["formula"], data)
    fit = model.fit()
    runs = {"profile": lambda: fit.conf_int(method="profile", params="d"), "fit": model.fit}
    seconds, answers = medians(runs)
    for end in answers["profile"].loc["d"]:
        assert abs(fit.lr_test(f"d = {end}").statistic - CRITICAL) < 1e-6
    report("EL's profile interval / a fit, 10,000 rows", *seconds.values(), at_most=10)


def monte_carlo():
    from linearmodels.iv import IV2SLS

    def study():
        estimators = {"2sls": lambda data: om.LinearIV(IV, data).fit("2sls")}
        table = om.monte_carlo(endogenous, estimators, 200, truth={"d": 1.0})
        return table[["bias", "std_error"]].iloc[0]

    def by_hand(data):
        exogenous = data[["x"]].assign(one=1.0)
        fit = IV2SLS(data["y"], exogenous, data["d"], data[["z0", "z1", "z2"]]).fit()
        return fit.params["d"] - 1, fit.std_errors["d"]

    def loop():
        return np.mean([by_hand(endogenous(rng)) for rng in generators(200)], axis=0)

    versus("200 samples of 2SLS / linearmodels", study, loop, at_most=1.3, repeats=2)


JOBS = bootstrap, profile, el_profile, monte_carlo
