"""Firm size and R&D in a simulated survey that loses more than half of its firms."""

import optmodels as om
from optmodels.ipw import IPW, IPWResult


def run() -> None:
    """Print the demo."""
    data = om.data.simulate("ipw")
    design = data.attrs
    table = IPW.sensitivity(
        design["outcome"],
        data,
        stages=["responded", "observed"],
        attributes=design["attributes"],
        baseline=design["baseline"],
        wald="product.size2 = process.size2",
    )
    fit = table.fits["cue", "D"]
    assert isinstance(fit, IPWResult)
    print(f"Data: simulated from model D, calibrated to Inkmann (2005).\n\n{fit.summary()}")
    print(f"\nOverlap of the fitted probabilities\n{fit.overlap().round(3).to_string(na_rep='')}")
    print(f"\nBalance of the attributes\n{fit.balance().loc['observed'].round(3).to_string()}")
    truth = design["truth"]
    print(
        "\nFour assumptions on selection. Wald tests that the two size elasticities are equal;\n"
        f"in truth they are {truth['product.size2']} and {truth['process.size2']}.\n{table}"
    )
