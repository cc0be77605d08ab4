"""Polynomials in a row's columns, for Pyomo rows and for arrays."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from optmodels.base.types import RowValues
from optmodels.numerics.linalg import dependent_columns
from optmodels.production.laws import Columns, Values, monomials, product
from optmodels_solvers.arrays import Expression, Floats

Factors = tuple[str, ...]


@dataclass(frozen=True)
class Polynomial:
    """The columns that each parameter multiplies; none for a constant."""

    terms: Mapping[str, Factors]

    @classmethod
    def complete(
        cls, variables: Mapping[str, str], degree: int, prefix: str = "", *, constant: bool = False
    ) -> Polynomial:
        """Return all monomials up to a degree in `variables`, which maps names to columns."""
        terms = {
            prefix + "*".join(names): tuple(variables[name] for name in names)
            for names in monomials(list(variables), degree)
        }
        return cls({prefix + "1": (), **terms} if constant else terms)

    @classmethod
    def linear(cls, columns: Iterable[str], prefix: str = "") -> Polynomial:
        """Return a term for each column, named after it."""
        return cls({prefix + name: (name,) for name in columns})

    def without(self, names: Container[str]) -> Polynomial:
        return Polynomial({name: x for name, x in self.terms.items() if name not in names})

    def __or__(self, other: Polynomial) -> Polynomial:
        return Polynomial({**self.terms, **other.terms})

    def basis(self, row: RowValues, lag: str = "") -> dict[str, Expression]:
        return {name: product(row, factors, lag) for name, factors in self.terms.items()}

    def value(self, row: RowValues, theta: Values, lag: str = "") -> Expression:
        return sum(theta[name] * term for name, term in self.basis(row, lag).items())

    def slope(self, column: str, row: RowValues, theta: Values) -> Expression:
        """Return the derivative in a column."""
        return sum(
            theta[name] * product(row, factors[:at] + factors[at + 1 :])
            for name, factors in self.terms.items()
            for at, factor in enumerate(factors)
            if factor == column
        )

    def matrix(self, row: Columns, lag: str = "") -> Floats:
        ones = np.ones(len(row["output"]))
        return np.column_stack([ones * term for term in self.basis(row, lag).values()])

    def redundant(self, row: Columns) -> dict[str, list[str]]:
        """Map the terms that add nothing to earlier ones to those that make them."""
        return dependent_columns(self.matrix(row), list(self.terms))

    def independent(self, row: Columns) -> Polynomial:
        """Leave out the `redundant` terms, such as a dummy's powers."""
        return self.without(self.redundant(row))


CONSTANT = Polynomial({"Intercept": ()})
