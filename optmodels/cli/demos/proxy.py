"""The proxy estimators of a production function, side by side on one simulated panel."""

import warnings

import optmodels as om


def run() -> None:
    """Print the demo."""
    data = om.data.simulate("proxy", exit=True)
    columns = data.attrs["columns"]
    roles = {name: columns[name] for name in ("firm", "time", "output", "rd")}
    priced = om.Production(data.assign(p=0.0), **roles, labor="l", capital="k", wage="w", price="p")
    with warnings.catch_warnings(record=True) as cautions:
        warnings.simplefilter("always", om.OptModelsWarning)
        fits = {
            "OP with exit": om.OlleyPakes(data, **columns | {"proxy": "i"}, exit=True).fit(),
            "LP": om.LevinsohnPetrin(data, **columns).fit(),
            "ACF": om.ACF(data, **columns).fit(),
            "Wooldridge": om.Wooldridge(data, **columns).fit(),
            "Production": priced.fit("2sls"),
        }
    print("Data: simulated value added, with elasticities of 0.6 (l) and 0.3 (k), R&D and exit.\n")
    print(om.production.compare(fits).round(3).to_string(na_rep=""))
    print(*(f"\nWarning: {caution.message}" for caution in cautions), sep="\n")
    tests = om.production.turnover(fits["OP with exit"]).round(3)
    print(f"\nProductivity of entrants and exitors, against the other firms\n{tests.to_string()}")
