"""The return to education by empirical likelihood, beside 2SLS and GMM."""

import pandas as pd

import optmodels as om
from optmodels.report.summary import number


def run() -> None:
    """Print the demo."""
    data = om.data.load("mroz")
    model = om.LinearIV("lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]", data)
    fits = {"2SLS": model.fit("2sls"), "GMM": model.fit("twostep"), "EL": model.fit("el")}
    fit = fits["EL"]
    assert fit.weights is not None
    assert fit.multipliers is not None
    print(f"Data: {data.attrs['credit']}\n\n{fit.summary()}")

    print("\nThree estimators, with robust standard errors")
    cells = {
        name: each.params.map(number) + " (" + each.std_errors.map(number) + ")"
        for name, each in fits.items()
    }
    print(pd.DataFrame(cells).to_string())

    print("\nEL's multipliers: how hard each moment pulls on the weights")
    print(fit.multipliers.map(number).to_string())

    print("\nThe rows that EL reweights most (n*p is 1 in a plain average)")
    scaled = fit.weights * len(fit.weights)
    rows = (scaled - 1).abs().nlargest(5).index
    shown = data.loc[rows, ["wage", "educ", "exper", "motheduc", "fatheduc"]]
    print(shown.assign(**{"n*p": scaled[rows]}).round(3).to_string())
