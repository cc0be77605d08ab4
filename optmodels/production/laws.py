"""Laws of motion: expected productivity g, given last year's productivity h and log R&D r.

``value`` takes Pyomo rows or arrays. ``on`` serves the search for starting values.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Literal, NamedTuple

import numpy as np

from optmodels.base.errors import IdentificationError
from optmodels.base.types import RowValues
from optmodels.equations.expressions import exp
from optmodels_solvers.arrays import Expression, Floats

Columns = Mapping[str, Floats]
Values = Mapping[str, Expression]  # the parameters, as variables or as numbers
Group = Literal["all", "performers", "nonperformers"]
SURVIVAL = "survival_lag"  # p: last year's probability of surviving, about its mean


def monomials(variables: Sequence[str], degree: int) -> list[tuple[str, ...]]:
    """Return the factors of each monomial of degree 1 to `degree`, the lowest degree first."""
    return [
        factors
        for order in range(1, degree + 1)
        for factors in combinations_with_replacement(variables, order)
    ]


def product(row: RowValues, factors: Iterable[str], suffix: str = "") -> Expression:
    """Multiply some columns of a row, or of a mapping of arrays."""
    return math.prod(row[name + suffix] for name in factors)


def label(factors: Iterable[str]) -> str:
    """Name a monomial, as in ``a^2*b``."""
    return "*".join(
        f"{name}^{power}" if power > 1 else name for name, power in Counter(factors).items()
    )


class Term(NamedTuple):
    """The monomial ``h^a r^b p^c`` on the rows of one group, or the column of a `control`."""

    group: Group
    a: int
    b: int = 0
    c: int = 0
    control: str = ""

    def data_factor(self, row: RowValues, dr: int = 0) -> Expression:
        """Return all of the term but its powers of h and p, differentiated `dr` times in r."""
        if self.group == "all":
            return row[self.control] if self.control and not dr else float(dr == 0)
        if self.group == "nonperformers":
            return (1 - row["performer_lag"]) * float(dr == 0)
        if self.b <= dr:
            return row["performer_lag"] * math.perm(self.b, dr)
        return row["performer_lag"] * math.perm(self.b, dr) * row["log_rd_lag"] ** (self.b - dr)


@dataclass(frozen=True)
class Sieve:
    """A polynomial with one parameter for each term, added to h itself in a `random_walk`."""

    terms: Mapping[str, Term]
    random_walk: bool = False

    @classmethod
    def exogenous(cls, degree: int, states: str = "h") -> Sieve:
        """Return ``g(h)``, the same for all firms. With exit the `states` are ``"hp"``."""
        return cls(_terms("g_", "all", states, degree))

    @classmethod
    def controlled(cls, degree: int, states: str = "h", *, nonperformers: bool) -> Sieve:
        """Return ``g0(h)`` for non-performers and ``performer + g1(h, r)`` for performers."""
        g0 = _terms("g0_", "nonperformers", states, degree)
        g1 = _terms("g1_", "performers", states + "r", degree)
        return cls({"performer": Term("performers", 0), **g0, **g1} if nonperformers else g1)

    @classmethod
    def for_rows(cls, row: Columns, degree: int, states: str = "h") -> Sieve:
        """Return the law that suits the R&D of these rows, if there are enough of each kind."""
        if "rd" not in row:
            return cls.exogenous(degree, states)
        performer = row["performer_lag"]
        law = cls.controlled(degree, states, nonperformers=not performer.all())
        counts = {"performers": performer.sum(), "nonperformers": (1 - performer).sum()}
        for group, count in counts.items():
            needed = 1 + sum(t.group == group and t.a + t.b + t.c > 0 for t in law.terms.values())
            if needed > 1 and count <= needed:
                spending = "with" if group == "performers" else "without"
                raise IdentificationError(
                    f"Only {count:.0f} rows follow a year {spending} R&D, too few for the {needed} "
                    "coefficients of their law of motion. Lower degree= (law_degree= in a proxy "
                    "estimator), or leave out rd= for an exogenous process."
                )
        return law

    def separable(self) -> Sieve:
        """Return this law without the products of h and r."""
        return Sieve({name: term for name, term in self.terms.items() if not (term.a and term.b)})

    @property
    def linear(self) -> list[str]:
        """The parameters in which g is linear."""
        return list(self.terms)

    @property
    def nonlinear(self) -> list[str]:
        return []

    @property
    def degree(self) -> int:
        return max(self.random_walk, *(term.a for term in self.terms.values()))

    def value(
        self, h: Expression, row: RowValues, theta: Values, dh: int = 0, dr: int = 0
    ) -> Expression:
        """Return g, or its derivative of order `dh` in h and `dr` in r.

        Horner's rule leaves the solver one linear index for each power of h and p.
        """
        total: Expression = 0
        for power in range(self.degree, dh - 1, -1):
            terms = {name: term for name, term in self.terms.items() if term.a == power}
            index: Expression = float(self.random_walk and power == 1)
            for c in sorted({term.c for term in terms.values()}):
                part = sum(theta[k] * t.data_factor(row, dr) for k, t in terms.items() if t.c == c)
                index = index + (part * row[SURVIVAL] ** c if c else part)
            total = total * h + math.perm(power, dh) * index
        return total

    def on(self, row: Columns) -> SieveOnRows:
        return SieveOnRows(self, row)

    def basis(self, h: Expression, row: RowValues) -> dict[str, Expression]:
        """Return what each parameter multiplies."""
        return {
            name: term.data_factor(row)
            * (h**term.a if term.a else 1)
            * (row[SURVIVAL] ** term.c if term.c else 1)
            for name, term in self.terms.items()
        }


def _terms(prefix: str, group: Group, letters: str, degree: int) -> dict[str, Term]:
    return {
        prefix + "".join(factors): Term(
            group, factors.count("h"), factors.count("r"), factors.count("p")
        )
        for factors in monomials(letters, degree)
    }


class SieveOnRows:
    """A sieve with its data factors at hand, for the many evaluations of a search."""

    def __init__(self, sieve: Sieve, row: Columns) -> None:
        self._exponents = np.array([term.a for term in sieve.terms.values()])
        ones = np.ones(len(row["output"]))
        self._factors = np.array([ones * factor for factor in sieve.basis(1.0, row).values()])
        self._powers = np.ones((sieve.degree + 1, self._factors.shape[1]))

    def split(self, h: Floats, nonlinear: Floats) -> tuple[Floats | float, Floats]:
        """Return the part of g that has no linear parameter, and what those multiply."""
        for a in range(1, len(self._powers)):
            np.multiply(self._powers[a - 1], h, out=self._powers[a])
        return 0.0, self._factors * self._powers[self._exponents]

    def tangents(self) -> Floats:
        """Return the derivative in h of each term, at the last split."""
        lower = self._powers[self._exponents - 1]
        tangents: Floats = self._exponents[:, None] * self._factors * lower
        return tangents

    def slopes(self, linear: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives of g in h and in the nonlinear parameters, at the last split."""
        orders = np.arange(1, len(self._powers))[:, None]
        by_power = ((self._exponents == orders) * orders * linear) @ self._factors
        return np.einsum("an,an->n", by_power, self._powers[:-1]), self._powers[:0]


@dataclass(frozen=True)
class KnowledgeCapital:
    """``g = h + D (performer + gamma exp(r - h / epsilon))``, with D the performers' dummy.

    The parameter is ``1 / epsilon``, and h and r are measured from typical values. Both only
    rescale gamma, and keep it a number that a solver can hold.
    """

    typical_h: float
    typical_r: float
    nonperformers: bool

    @property
    def linear(self) -> list[str]:
        return ["performer", "gamma"] if self.nonperformers else ["gamma"]

    @property
    def nonlinear(self) -> list[str]:
        return ["inverse_epsilon"]

    def investment_rate(
        self, h: Expression, row: RowValues, inverse_epsilon: Expression
    ) -> Expression:
        performer = row["performer_lag"]
        exponent = row["log_rd_lag"] - self.typical_r - inverse_epsilon * (h - self.typical_h)
        return performer * exp(performer * exponent)

    def value(self, h: Expression, row: RowValues, theta: Values) -> Expression:
        shift = theta["performer"] * row["performer_lag"] if self.nonperformers else 0
        return h + shift + theta["gamma"] * self.investment_rate(h, row, theta["inverse_epsilon"])

    def on(self, row: Columns) -> KnowledgeCapitalOnRows:
        return KnowledgeCapitalOnRows(self, row)


class KnowledgeCapitalOnRows:
    """The counterpart of `SieveOnRows`."""

    def __init__(self, law: KnowledgeCapital, row: Columns) -> None:
        self._law, self._row = law, row

    def split(self, h: Floats, nonlinear: Floats) -> tuple[Floats | float, Floats]:
        self._h, self._inverse_epsilon = h, nonlinear[0]
        self._rate = self._law.investment_rate(h, self._row, nonlinear[0])
        own = [self._row["performer_lag"]] if self._law.nonperformers else []
        return h, np.array([*own, self._rate])

    def slopes(self, linear: Floats) -> tuple[Floats, Floats]:
        added = linear[-1] * self._rate
        return 1 - self._inverse_epsilon * added, (added * (self._law.typical_h - self._h))[None]
