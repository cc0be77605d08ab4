"""Probit and NB2 on 100,000 simulated rows against statsmodels, from DataFrame to robust errors."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from timing import medians, report

import optmodels as om

ROWS, REGRESSORS = 100_000, 10


def simulated(seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(ROWS, REGRESSORS)) + 0.5 * rng.normal(size=(ROWS, 1))
    index = 0.3 + x @ np.linspace(-0.3, 0.4, REGRESSORS)
    data = pd.DataFrame(x).add_prefix("x")
    terms = " + ".join(data.columns)
    data["choice"] = (index + rng.normal(size=ROWS) > 0).astype(int)
    data["count"] = rng.poisson(np.exp(index) * rng.gamma(1 / 0.8, 0.8, ROWS))
    return data, terms


def compare(label, formula, data, ours, theirs):
    def peer():
        fit = theirs(formula, data).fit(disp=False, cov_type="HC0", maxiter=200)
        return fit.params, fit.bse

    def own():
        fit = ours(formula, data).fit()
        return fit.params, fit.std_errors

    seconds, answers = medians({"own": own, "peer": peer})
    # statsmodels stops NB2's BFGS at a looser tolerance than ours.
    np.testing.assert_allclose(answers["own"][0], answers["peer"][0], atol=1e-4)
    np.testing.assert_allclose(answers["own"][1], answers["peer"][1], rtol=1e-3)
    work = f"{label}, {ROWS:,} rows: optmodels / statsmodels"
    report(work, seconds["own"], seconds["peer"], at_most=1)


if __name__ == "__main__":
    data, terms = simulated()
    compare("Probit", f"choice ~ {terms}", data, om.Probit, smf.probit)
    compare("NB2", f"count ~ {terms}", data, om.NegativeBinomial, smf.negativebinomial)
