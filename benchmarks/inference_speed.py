"""The cost of one profile interval at 10,000 rows, in default fits."""

from scipy import stats
from timing import medians, report

import optmodels as om

data = om.data.simulate("iv", 10_000)
model = om.LinearIV(data.attrs["formula"], data)
fit = model.fit()

seconds, answers = medians(
    {"fit": model.fit, "profile": lambda: fit.conf_int(method="profile", params="d")}
)
for end in answers["profile"].loc["d"]:
    statistic = fit.lr_test(f"d = {end}").statistic
    assert abs(statistic - stats.chi2.ppf(0.95, 1)) < 1e-6, statistic
report(
    "EL profile interval / default fit, 10,000 rows", seconds["profile"], seconds["fit"], at_most=10
)
