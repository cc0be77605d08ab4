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


def theirs():
    sm.Probit(data["rd"], z2).fit(disp=0, cov_type="HC0")
    count = sm.NegativeBinomial(data["patents"], z2, offset=data["l"])
    return {
        # The default of 35 iterations stops short of the maximum.
        "innovation": count.fit(disp=0, maxiter=500, cov_type="HC0"),
        "productivity": sm.OLS(data["q_patents"], z3).fit(cov_type="HC0"),
    }


seconds, answers = medians({"ours": ours, "theirs": theirs}, repeats=7)
for equation, peer in answers["theirs"].items():
    fit = answers["ours"].reduced_form[equation]
    assert ((fit.params - peer.params) / fit.std_errors).abs().max(skipna=False) < 0.02, equation
work = "CDM, 6,145 firms / statsmodels' probit + NB2 + OLS"
report(work, seconds["ours"], seconds["theirs"], at_most=10)
