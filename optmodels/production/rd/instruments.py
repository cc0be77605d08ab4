"""The sets of instruments."""

from collections.abc import Mapping

import numpy as np

from optmodels.numerics.linalg import dependent_columns
from optmodels.production.laws import Columns, label, monomials, product
from optmodels.production.panel import LAG
from optmodels.production.rd.choices import ProductionChoices
from optmodels.production.rd.equation import PRICE_OF, OutputEquation
from optmodels_solvers.arrays import Floats

Factors = tuple[str, ...]

_RD, _PERFORMER = "log_rd_lag", "performer_lag"


def column_of(instrument: str) -> str:
    """Name an instrument's column, which must not hide the variable that it is made from."""
    return f"instrument({instrument})"


def instruments_for(
    choices: ProductionChoices, equation: OutputEquation, columns: Columns, own: Columns
) -> tuple[dict[str, Floats], dict[str, Factors]]:
    """Return the instruments by name, and the variables that each of a standard set is made of."""
    competitive = choices.instruments == "competitive"
    ones = np.ones(len(columns["output"]))
    implied = {"Intercept": ones, **_time_instruments(equation, columns, competitive)}
    if choices.instruments != "own":
        terms = _standard_set(choices, equation, columns)
        return implied | _multiplied(terms, columns), terms
    if not equation.time_terms:
        implied.pop("trend", None)
    implied = {f"{name}'" if name in own else name: values for name, values in implied.items()}
    both = {**own, **implied}
    repeats = dependent_columns(np.column_stack(list(both.values())), list(both))
    return {name: both[name] for name in both if name in own or name not in repeats}, {}


def _time_instruments(
    equation: OutputEquation, columns: Columns, competitive: bool
) -> dict[str, Floats]:
    """Return the trend, or year dummies for year effects or in place of current prices."""
    trend = columns["trend"]
    if equation.price_dummies and competitive:
        return {name + LAG: columns[name + LAG] for name in equation.price_dummies[1:]}
    if equation.time_terms in ([], ["trend"]):
        return {"trend": trend} if np.ptp(trend) else {}
    return {name: columns[name] for name in equation.time_terms}


def _standard_set(
    choices: ProductionChoices, equation: OutputEquation, columns: Columns
) -> dict[str, Factors]:
    """Return the factors of each instrument, other than the constant and time."""
    kind, degree = choices.instruments, choices.degree
    relative = [PRICE_OF[name] for name in equation.priced]
    # Where an input's own price is lacking, its relative price is just minus that of output.
    prices = list(dict.fromkeys(name if name in choices.roles else "price" for name in relative))
    others = [name + LAG for name in equation.variable_inputs if name != equation.proxy]
    groups = [[name + LAG for name in (equation.proxy, "capital", *prices)]]
    if "demand_shifter" in columns and "price" in columns:
        groups.append(["price" + LAG, "demand_shifter" + LAG])
    polynomials = [factors for group in groups for factors in monomials(group, degree)]
    terms = [("capital",), *polynomials]
    if _RD in columns:
        mixed = not columns[_PERFORMER].all()
        terms += ([(_PERFORMER,)] if mixed else []) + monomials([_RD], degree)
        for name in (name for group in groups for name in group):
            terms += [both for both in monomials([_RD, name], degree) if len(set(both)) == 2]
        if kind == "interacted" and mixed:
            terms += [(_PERFORMER, *factors) for factors in polynomials]
    if kind == "competitive":
        terms += [(name,) for name in prices]
    # Last, so that it is the one dropped where exact first-order conditions make it redundant.
    terms += [(name,) for name in others]
    return {label(factors): factors for factors in terms}


def _multiplied(terms: Mapping[str, Factors], columns: Columns) -> dict[str, Floats]:
    """Multiply the factors out, as deviations from their means.

    That spans the same space as raw powers, which are collinear to the last digit if a variable
    is far from zero. Log R&D is centred only in its own powers: elsewhere the span would change.
    """
    used = {name for factors in terms.values() for name in factors}
    centred = {name: columns[name] - columns[name].mean() for name in used}
    alone = centred
    if _RD in used:
        performer, r = columns[_PERFORMER], columns[_RD]
        centred |= {_PERFORMER: performer, _RD: r}
        alone = centred | {_RD: performer * (r - np.average(r, weights=performer))}
    return {
        name: product(alone if len(set(factors)) == 1 else centred, factors)
        for name, factors in terms.items()
    }
