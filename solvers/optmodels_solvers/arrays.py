"""Names for the kinds of value that the three packages pass around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]

# Pyomo ships no types. These names say what is meant.
Expression: TypeAlias = Any
Component: TypeAlias = Any
PyomoModel: TypeAlias = Any


def joined(parts: list[Any], dtype: type = float) -> Any:
    """Flatten arrays into one, which is empty if there are none."""
    return np.concatenate([np.empty(0, dtype), *(np.ravel(part) for part in parts)])


def largest(values: Floats) -> float:
    """Return the largest absolute value: zero if there is none, infinite if one is NaN."""
    size = float(np.abs(values).max(initial=0.0))
    return np.inf if np.isnan(size) else size
