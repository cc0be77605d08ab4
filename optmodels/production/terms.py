"""From the user's choices to the terms of the equation, with the columns that they need."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from optmodels.numerics.errors import DataError, IdentificationError, listing, warn
from optmodels.numerics.limits import require_size
from optmodels.numerics.linalg import dependent_columns
from optmodels.production.choices import Choices
from optmodels.production.equation import PRICE_OF, Equation
from optmodels.production.laws import Columns, Sieve
from optmodels.production.reading import LAG, Panel
from optmodels.production.sieve import monomials, product

_LETTERS = {"price": "p", "demand_shifter": "z"}


def specify(panel: Panel, choices: Choices) -> tuple[Equation, Panel]:
    """Return the equation, and the panel with its trend and dummies."""
    trend, degree = choices.trend, choices.degree
    inputs: list[str] = [
        name for name in ("labor", "capital", "materials") if name in panel.observed
    ]
    variable = [name for name in inputs if name in PRICE_OF]
    all_prices = panel.observed >= {"price", *(PRICE_OF[name] for name in variable)}
    # The largest group of instruments is the monomials in the proxy, capital and input prices.
    count = math.comb(degree + 2 + len(variable), degree)
    require_size(len(panel.keys), count, "instruments or more", "Lower degree=.")
    years, rows = panel.years, np.flatnonzero(panel.previous >= 0)
    current = np.unique(years[rows])
    if trend == "linear" and len(current) == 1:
        raise IdentificationError(
            f"Only rows of {current[0]} have a previous year, so there is no trend to estimate. "
            "Use trend=None."
        )
    # A year that is only ever a lag shares the next one's effect, as in the paper.
    merged = np.where(np.isin(years, current), years, years + 1)
    time = {"trend": years - years.min() + 1}
    time |= {f"year_{year}": merged == year for year in current[1:] if trend == "dummies"}
    prices = {f"price_{year}": years == year for year in current - 1 if not all_prices}
    added = {name: values.astype(float) for name, values in (time | prices).items()}
    panel = replace(panel, columns={**panel.columns, **added})
    columns = panel.with_lags(rows)
    equation = Equation(
        inputs=inputs,
        proxy=choices.proxy,
        priced=[name for name in variable if PRICE_OF[name] in columns],
        time_terms=["trend"] if trend == "linear" else list(time)[1:],
        price_dummies=list(prices),
        demand_terms=_demand_terms(columns, degree) if choices.imperfect else {},
        law=_law(columns, degree),
    )
    return equation, panel


def _demand_terms(columns: Columns, degree: int) -> dict[str, tuple[str, ...]]:
    """Return the monomials of q. A shifter with few values has fewer distinct powers."""
    terms = {
        "q_" + "".join(_LETTERS[name] for name in factors): factors
        for factors in monomials(list(_LETTERS), degree)
    }
    centred = {name: columns[name + LAG] - columns[name + LAG].mean() for name in _LETTERS}
    for name, values in centred.items():
        if not np.ptp(values):
            raise DataError(
                f"The column given as {name}= never varies, so it cannot move the elasticity of "
                "demand. Use competition='perfect'."
            )
        if abs(columns[name + LAG].mean()) > np.abs(values).max() + 2 * values.std():
            warn(
                f"The column given as {name}= lies far from 0, where the elasticity of demand is "
                "normalised to 2. That leaves its level in these data all but unidentified. "
                "Subtract a typical value from the column, and from a price index's log its base."
            )
    design = [np.ones(len(columns["output"])), *(product(centred, x) for x in terms.values())]
    if dependent := dependent_columns(np.column_stack(design), ["Intercept", *terms]):
        warn(f"The terms {listing(dependent)} repeat lower powers of price and shifter: dropped.")
    return {name: factors for name, factors in terms.items() if name not in dependent}


def _law(columns: Columns, degree: int) -> Sieve:
    if "rd" not in columns:
        return Sieve.exogenous(degree)
    performer = columns["performer" + LAG]
    law = Sieve.controlled(degree, nonperformers=not performer.all())
    for group, count in (("performers", performer.sum()), ("nonperformers", (1 - performer).sum())):
        needed = 1 + sum(term.group == group and term[1:] != (0, 0) for term in law.terms.values())
        if needed > 1 and count <= needed:
            spending = "with" if group == "performers" else "without"
            raise IdentificationError(
                f"Only {count:.0f} rows follow a year {spending} R&D, too few for the {needed} "
                "coefficients of their law of motion. Lower degree=, or leave out rd= for an "
                "exogenous process."
            )
    return law
