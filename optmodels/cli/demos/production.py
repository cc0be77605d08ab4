"""R&D and productivity in a simulated panel of manufacturing firms."""

import warnings

import pandas as pd

import optmodels as om
from optmodels import production
from optmodels.production.rd.result import ProductionResult


def run() -> None:
    """Print the demo."""
    data = om.data.simulate("production", competition="perfect")
    model = production.Production(data, **data.attrs["columns"])
    fit = model.fit("2sls")
    assert isinstance(fit, ProductionResult)
    print(f"Data: simulated from Doraszelski and Jaumandreu's (2007) model.\n\n{fit.summary()}")

    estimates = {"OLS": production.ols(model).params, "2SLS": fit.params}
    elasticities = pd.DataFrame({"truth": data.attrs["truth"], **estimates})
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", om.OptModelsWarning)
        tests = fit.specification_tests()
    levels = production.levels(fit)[["difference", "t", "ks", "ks_pvalue", "dominance_pvalue"]]
    tables = {
        "Elasticities of output": elasticities.loc[["labor", "capital", "materials"]],
        "Specification tests": tests,
        "Expected productivity of performers of R&D, against the others": levels,
        "The elasticity to R&D, and persistence": production.elasticities(fit),
        "Expected growth in productivity": production.growth(fit, trim=0.025),
        "Sources of growth in output": production.decomposition(fit),
        "Rates of return": production.rates_of_return(fit, investment="investment", trim=0.025),
        "Moves between quintiles of productivity": production.transitions(fit),
    }
    for title, table in tables.items():
        print(f"\n{title}\n{table.round(3).to_string(na_rep='')}")
        if table is tests:
            print(*(caution.message for caution in cautions), sep="\n")
