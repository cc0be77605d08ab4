"""Married women's wages: least squares, Heckman's two steps and full maximum likelihood."""

import optmodels as om

mroz = om.data.load("mroz")
wage = "lwage ~ educ + exper + expersq"
works = "inlf ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"

heckman = om.Heckman(wage, mroz, selection=works)
full = heckman.fit()
print(full.summary())
print("No selection:", full.lr_test("rho = 0"))

returns = {
    "least squares": om.LinearIV(wage, mroz).fit("2sls").to_frame().loc["educ"],
    "two steps": heckman.fit("twostep").to_frame().loc["outcome.educ"],
    "maximum likelihood": full.to_frame().loc["outcome.educ"],
}
for method, row in returns.items():
    print(f"Return to a year of school, {method}: {row['estimate']:.4f} ({row['std_error']:.4f})")
