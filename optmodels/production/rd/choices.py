"""From the user's choices to the terms of the equation, with the columns that they need."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from optmodels.base.arguments import require_choice, require_count
from optmodels.base.errors import (
    DataError,
    IdentificationError,
    IdentificationWarning,
    SpecificationError,
    SpecificationWarning,
    listing,
    warn,
)
from optmodels.base.limits import require_size
from optmodels.numerics.linalg import dependent_columns
from optmodels.production.laws import Columns, Sieve, monomials, product
from optmodels.production.panel import LAG, FirmYears
from optmodels.production.rd.equation import PRICE_OF, OutputEquation

_SETS = ("paper", "interacted", "competitive")
_LETTERS = {"price": "p", "demand_shifter": "z"}


@dataclass(frozen=True)
class ProductionChoices:
    """The arguments of `Production`, with the defaults filled in.

    Attributes
    ----------
    roles : mapping of str to str
        The column for each variable that the model uses.
    instruments : str
        The name of a set, or ``"own"`` for the columns in `own_instruments`.
    """

    roles: Mapping[str, str]
    trend: str | None
    imperfect: bool
    degree: int
    proxy: str
    instruments: str
    own_instruments: Sequence[str]

    @classmethod
    def read(
        cls,
        columns: Mapping[str, str | None],
        trend: str | None,
        competition: str | None,
        degree: int,
        instruments: str | Iterable[str] | None,
        proxy: str,
    ) -> ProductionChoices:
        roles = {role: name for role, name in columns.items() if name is not None}
        trend = None if isinstance(trend, str) and trend == "none" else trend
        require_choice("trend", trend, ("linear", "dummies", None))
        require_choice("competition", competition, ("imperfect", "perfect", None))
        require_choice("proxy", proxy, ("labor", "materials"))
        require_count("degree", degree)
        imperfect = competition == "imperfect" or (not competition and "demand_shifter" in roles)
        own: list[str] = []
        if instruments is None:
            instruments = "paper" if imperfect else "competitive"
        elif isinstance(instruments, Iterable) and not isinstance(instruments, str):
            instruments, own = "own", list(instruments)
        elif instruments not in _SETS:
            raise SpecificationError(
                f"instruments= must be one of {listing(_SETS)}, or a list of columns; "
                f"got {instruments!r}."
            )
        needs = {
            "A production function": ("output", "labor", "capital"),
            "Imperfect competition": ("price", "demand_shifter") if imperfect else (),
            "proxy='materials'": ("materials",) if (proxy == "materials") else (),
            "materials_price=": ("materials",) if ("materials_price" in roles) else (),
            "instruments='interacted'": ("rd",) if (instruments == "interacted") else (),
        }
        for what, needed in needs.items():
            if lacking := [f"{role}=" for role in needed if role not in roles]:
                raise SpecificationError(f"{what} needs a column for {' and '.join(lacking)}.")
        if not imperfect and instruments in ("competitive", "own"):
            roles.pop("demand_shifter", None)
        return cls(roles, trend, imperfect, int(degree), proxy, instruments, own)

    def describe(self) -> str:
        inputs = [
            self.roles[role] for role in ("labor", "capital", "materials") if role in self.roles
        ]
        return (
            f"{self.roles['output']} on {', '.join(map(str, inputs))}; "
            f"{'controlled' if 'rd' in self.roles else 'exogenous'} productivity of degree "
            f"{self.degree}, from the demand for {self.proxy}; "
            f"{'imperfect' if self.imperfect else 'perfect'} competition; "
            f"{self.instruments} instruments"
        )


def specify(panel: FirmYears, choices: ProductionChoices) -> tuple[OutputEquation, FirmYears]:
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
    price_dummies = {f"price_{year}": years == year for year in current - 1 if not all_prices}
    added = {name: values.astype(float) for name, values in (time | price_dummies).items()}
    panel = replace(panel, columns={**panel.columns, **added})
    columns = panel.with_lags(rows)
    equation = OutputEquation(
        inputs=inputs,
        proxy=choices.proxy,
        priced=[name for name in variable if PRICE_OF[name] in columns],
        time_terms=["trend"] if trend == "linear" else list(time)[1:],
        price_dummies=list(price_dummies),
        demand_terms=_demand_terms(columns, degree) if choices.imperfect else {},
        law=Sieve.for_rows(columns, degree),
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
                "Subtract a typical value from the column, and from a price index's log its base.",
                IdentificationWarning,
            )
    design = [np.ones(len(columns["output"])), *(product(centred, x) for x in terms.values())]
    if dependent := dependent_columns(np.column_stack(design), ["Intercept", *terms]):
        warn(
            f"The terms {listing(dependent)} repeat lower powers of price and shifter: dropped.",
            SpecificationWarning,
        )
    return {name: factors for name, factors in terms.items() if name not in dependent}
