"""What a reader of an estimate should be told."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from optmodels.base.errors import IdentificationWarning, OptModelsWarning, SpecificationWarning
from optmodels.production.rd.moments import ProductionMoments
from optmodels_solvers.arrays import Floats

_NEAR_ONE = 0.9
_FIRMS_PER_INSTRUMENT = 20
_SAME_PRICE = 1e-5  # a spread in logs that storage in single precision can leave


def few_firms(model: ProductionMoments) -> str:
    """Say if there are too few firms per instrument for large-sample theory, or say nothing."""
    column, count = min(model.sample.cluster_counts.items(), key=lambda way: way[1])
    instruments = len(model.names)
    if count >= _FIRMS_PER_INSTRUMENT * instruments:
        return ""
    return (
        f"There are fewer than {_FIRMS_PER_INSTRUMENT} firms per instrument: {count:,} "
        f"clusters of {column} for {instruments} instruments."
    )


def notes(model: ProductionMoments) -> Iterator[str]:
    """Yield remarks for the summary."""
    panel, equation = model.panel, model.equation
    yield f"{(panel.previous < 0).sum():,} rows have no previous year, and serve only as lags."
    if shortage := few_firms(model):
        yield (
            f"{shortage} The Wald intervals of two-step GMM are then too narrow, and those of CUE "
            "and EL more so. Those of fit('2sls') are not, nor is the symmetric interval of "
            "bootstrap(method='recentred')."
        )
    if equation.price_dummies:
        yield "Year dummies (price_...) stand in for the wages or prices that the data lack."
    if equation.demand_terms:
        yield (
            "The elasticity of demand is normalised to 2 where price and shifter are 0: its "
            "variation is estimated, but not its level."
        )


def lacking_prices(model: ProductionMoments) -> Iterator[str]:
    """Say if the prices in the data cannot identify the model, and which estimator suits them."""
    equation, columns = model.equation, model.panel.columns
    wage = columns.get("wage", np.zeros(len(model.panel.years)))
    if model.materials and not _varies_by_firm(model, wage - columns.get("materials_price", 0.0)):
        yield (
            "With gross output and no input prices that differ across firms, the first-order "
            "conditions make the ratio of materials to labour the same for all firms in a year, so "
            "the model does not identify their two elasticities, however plausible the estimates. "
            "Give each firm's own wage= or materials_price=. Without them use om.GNR, which needs "
            "the share of materials in revenue, or om.ACF on value added."
        )
    elif not (model.materials or equation.demand_terms or _varies_by_firm(model, wage)):
        yield (
            "Without wages or prices that differ across firms, only productivity and capital move "
            "labour within a year. The model then identifies capital / (1 - labor), but the labour "
            "elasticity itself "
            + (
                "not at all, since the year dummies absorb the changes in the common wage. "
                if model.choices.trend == "dummies"
                else "only from changes in the common wage from year to year. "
            )
            + "Give each firm's own wage=. Without it use om.ACF, which needs a proxy such as "
            "materials."
        )


def warnings(model: ProductionMoments, theta: Mapping[str, float]) -> Iterator[OptModelsWarning]:
    """Yield reasons to distrust an estimate."""
    yield from map(IdentificationWarning, lacking_prices(model))
    if model.equation.demand_terms and model.choices.instruments == "competitive":
        yield SpecificationWarning(
            "The 'competitive' instruments include current prices relative to the firm's own, "
            "which respond to its productivity under imperfect competition. Use 'paper'."
        )
    yield from _implausible(model, theta)


def _varies_by_firm(model: ProductionMoments, price: Floats) -> bool:
    by_year = pd.Series(price).groupby(model.panel.years)
    return bool((by_year.max() - by_year.min()).max() > _SAME_PRICE)


def _implausible(
    model: ProductionMoments, theta: Mapping[str, float]
) -> Iterator[OptModelsWarning]:
    equation = model.equation
    variable = equation.variable_inputs
    outside = [name for name in equation.inputs if not 0 < theta[name] < 1]
    near_one = [name for name in variable if theta[name] > _NEAR_ONE]
    total = sum(theta[name] for name in variable)
    if outside:
        values = " and ".join(f"{name} ({theta[name]:.3f})" for name in outside)
        yield SpecificationWarning(
            f"The elasticity of {values} is not between 0 and 1. Either the instruments are "
            "too weak to tell the inputs apart, or these firms do not behave as the model "
            "says. It reads differences in wages as differences in the price of the same "
            "labour, and needs a proxy that adjusts freely within the year: an average wage "
            "that reflects skill, or a head count with firing costs, breaks that. See "
            "specification_tests(), and try other instruments=, proxy= or bounds=, or an "
            f"estimator that needs no prices: om.{'GNR' if model.materials else 'ACF'}."
        )
    if near_one:
        yield IdentificationWarning(
            f"The elasticity of {near_one[0]} is {theta[near_one[0]]:.3f}. The model has "
            "spurious solutions near 1, where the equation only restates that input's "
            "first-order condition. Current input prices as instruments ('competitive') rule "
            "them out under perfect competition; `optima` lists the other minima, and start= "
            "reaches them."
        )
    elif total >= 1 and not equation.demand_terms:
        yield SpecificationWarning(
            f"The elasticities of labour and materials sum to {total:.3f}. At 1 or more a firm "
            "that takes prices as given has no best scale, so the inverse demand does not hold."
        )
