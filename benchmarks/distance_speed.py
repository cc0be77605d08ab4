"""The whole CDM model at the paper's size, against statsmodels' probit, NB2 and OLS."""

import warnings

import pandas as pd
import statsmodels.api as sm
from timing import medians, report

import optmodels as om

data = om.data.simulate("cdm", n=6145, industries=18)
dummies = pd.get_dummies(data["industry"], dtype=float).rename(columns="C(industry)[{}]".format)
# statsmodels is handed its matrices ready made; CDM starts from the formulas.
z2 = pd.concat([data[["l", "s", "d"]], dummies], axis=1)
z3 = z2.assign(c=data["c"])


def ours():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", om.OptModelsWarning)  # of the tobit's lower maximum
        return om.CDM(data, **data.attrs["model"]).fit()


def theirs(converged=True):
    sm.Probit(data["rd"], z2).fit(disp=0)
    options = {}
    if converged:
        # With its defaults, statsmodels' NB2 stops far from the maximum on these data. This is the
        # quickest way found to reach it.
        poisson = sm.GLM(data["patents"], z2, sm.families.Poisson(), offset=data["l"]).fit()
        options = {"method": "newton", "start_params": [*poisson.params, 1.0]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        count = sm.NegativeBinomial(data["patents"], z2, offset=data["l"]).fit(disp=0, **options)
    return {"innovation": count, "productivity": sm.OLS(data["q_patents"], z3).fit()}


runs = {"ours": ours, "converged": theirs, "defaults": lambda: theirs(converged=False)}
seconds, answers = medians(runs, repeats=7)
for equation, peer in answers["converged"].items():
    fit = answers["ours"].reduced_form[equation]
    assert ((fit.params - peer.params) / fit.std_errors).abs().max(skipna=False) < 1e-4, equation
for name in ("converged", "defaults"):
    work = f"CDM / statsmodels' probit + NB2 + OLS ({name})"
    report(work, seconds["ours"], seconds[name], at_most=10)
