"""Names for the kinds of value that the three packages pass around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = Floats | float  # one value a row, or one value for all
Shape: TypeAlias = tuple[int, ...]
Unrolled: TypeAlias = NDArray[Any]  # of numbers, or of scalar expressions

# Pyomo ships no types. These names say what is meant.
Expression: TypeAlias = Any
Component: TypeAlias = Any
PyomoModel: TypeAlias = Any


def joined(parts: list[Any], dtype: type = float) -> Any:
    """Flatten arrays into one, which is empty if there are none."""
    return np.concatenate([np.empty(0, dtype), *parts], axis=None)


def in_rows(value: Any, rows: slice) -> Any:
    """Take rows of something that is either one value a row or one value for all."""
    return value[rows] if np.ndim(value) else value


def as_slice(positions: Ints) -> Ints | slice:
    """Return positions that follow each other as a slice, which takes them without a copy."""
    if len(positions) and (positions[1:] - positions[:-1] == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def crossing(rows: Ints | slice, columns: Ints | slice) -> tuple[Ints | slice, Ints | slice]:
    """Return the index of a matrix's entries in these rows and columns."""
    return (
        (rows, columns)
        if isinstance(rows, slice) or isinstance(columns, slice)
        else (rows[:, None], columns)
    )


def largest(values: Floats) -> float:
    """Return the largest absolute value: zero if there is none, infinite if one is NaN."""
    size = float(np.abs(values).max(initial=0.0))
    return np.inf if np.isnan(size) else size
