"""Research, innovation and productivity by asymptotic least squares, beside the usual methods."""

import warnings

import pandas as pd

import optmodels as om
from optmodels.distance.cdm.result import CDMResult
from optmodels.report.summary import estimate_lines


def run() -> None:
    """Print the demo."""
    data = om.data.simulate("cdm")
    model = om.CDM(data, **data.attrs["model"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", om.OptModelsWarning)  # the summary shows them
        fit, comparison = model.fit("iterated"), model.compare()
    assert isinstance(fit, CDMResult)
    print("Data: simulated from Table 2 of Crépon, Duguet and Mairesse (1998).")
    print("l employees, s market share, d number of activities, c capital per employee: all logs.")
    print(f"\n{fit.summary()}")

    print("\nThe two elasticities, and the values that made the data")
    names = ["innovation.research", "productivity.innovation"]
    truth = pd.Series(data.attrs["truth"])[names]
    print(fit.conf_int(params=names).assign(estimate=fit.params, truth=truth).round(3).to_string())

    print("\nEffects on productivity")
    effects = pd.DataFrame(fit.effects().xs("productivity")).loc[["research", "l", "s", "d"]]
    effects = effects[effects["std_error"] > 0]
    print("\n".join(estimate_lines(effects.set_axis(effects.index.map(", ".join)))))

    print(f"\nWhat ignoring selection and simultaneity does\n\n{comparison}")
