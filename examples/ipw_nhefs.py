"""Weight gain after quitting smoking, when 63 of 1,629 people were not weighed again."""

import pandas as pd

import optmodels as om

data = om.data.load("nhefs")
outcome = "wt82_71 ~ qsmk + sex + race + age"
fit = om.IPW(outcome, data, selection="observed ~ qsmk + sex + age + smokeintensity + wt71").fit()
print(f"Data: {data.attrs['credit']}\n\n{fit.summary()}")

print("\nThose who were weighed again are younger, and fewer of them quit. Weighting undoes that.")
print(fit.balance().round(3).to_string())
print(f"\n{fit.overlap().round(3).to_string(na_rep='')}")

print("\nThe coefficient of quitting, in kilograms, three ways")
treated_as_known = data.assign(p=fit.probabilities)
fits = {
    "complete cases": om.IPW(outcome, data, selection="observed").fit(),
    "IPW, p taken as known": om.IPW(outcome, treated_as_known, "observed", probabilities="p").fit(),
    "IPW, p estimated jointly": fit,
}
table = pd.DataFrame({name: each.to_frame().loc["qsmk"] for name, each in fits.items()}).T
print(table[["estimate", "std_error", "lower", "upper"]].round(4).to_string())
