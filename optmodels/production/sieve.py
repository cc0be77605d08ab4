"""Complete sets of polynomials."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import Any


def monomials(variables: Sequence[str], degree: int) -> list[tuple[str, ...]]:
    """Return the factors of each monomial of degree 1 to `degree`, the lowest degree first."""
    return [
        factors
        for order in range(1, degree + 1)
        for factors in combinations_with_replacement(variables, order)
    ]


def product(row: Any, factors: Iterable[str], suffix: str = "") -> Any:
    """Multiply some columns of a row, or of a mapping of arrays."""
    return math.prod(row[name + suffix] for name in factors)


def label(factors: Iterable[str]) -> str:
    """Name a monomial, as in ``a^2*b``."""
    return "*".join(name + f"^{power}" * (power > 1) for name, power in Counter(factors).items())
