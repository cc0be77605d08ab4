"""What the games' simulators share."""

from collections.abc import Callable

import numpy as np

from optmodels_solvers.arrays import Floats
from optmodels_solvers.errors import ConvergenceError, SpecificationError

# Covariates are normal within a cell, so population rates are integrals that this rule gives.
NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
MASSES = _WEIGHTS / _WEIGHTS.sum()


def require_whole(least: int, most: float = np.inf, **counts: object) -> None:
    """Refuse an option that is not a whole number within limits."""
    for name, count in counts.items():
        if not (isinstance(count, int | np.integer) and least <= count <= most):
            limit = f"from {least} to {most}" if most < np.inf else f"of at least {least}"
            raise SpecificationError(f"{name} must be a whole number {limit}, not {count!r}.")


def fixed_point(response: Callable[[Floats], Floats], shape: tuple[int, ...]) -> Floats:
    """Return beliefs that equal the rates they induce, by damped best responses from one half."""
    beliefs = np.full(shape, 0.5)
    for step in range(5000):
        gap = response(beliefs) - beliefs
        if np.abs(gap).max() < 1e-13:
            return beliefs
        beliefs = beliefs + gap * (0.6 if step < 500 else 0.1)
    raise ConvergenceError("Best responses do not settle at these payoffs. Try weaker effects.")
