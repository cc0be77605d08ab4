"""The user's table as a DataFrame, and its columns as checked arrays."""

from __future__ import annotations

from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionDtype

from optmodels.base.errors import DataError, listing, suggestion
from optmodels_solvers.arrays import Floats


class Derived(str):
    """The name of a column that is made from all the data before any row is dropped."""

    __slots__ = ()

    def compute(self, data: pd.DataFrame, *, again: bool = False) -> pd.Series:
        """Return its values; `again` if these are other rows than the model's own."""
        raise NotImplementedError


def with_derived(data: pd.DataFrame, names: Iterable[str], *, again: bool = False) -> pd.DataFrame:
    """Return the data with those of the columns that are `Derived`, and not yet there."""
    lacking = {n: n for n in names if isinstance(n, Derived) and n not in data.columns}
    made = {str(name): name.compute(data, again=again).array for name in lacking}
    return data.assign(**made) if made else data


def as_frame(data: object) -> pd.DataFrame:
    """Return `own_frame`, with the named levels of its index as columns too.

    A panel often has its keys there. A column of the same name comes first.
    """
    frame = own_frame(data)
    names = list(frame.index.names)
    keys = [n for n in names if isinstance(n, str) and names.count(n) == 1 and n not in frame]
    if not keys:
        return frame
    levels = pd.DataFrame({key: frame.index.get_level_values(key) for key in keys})
    return pd.concat([frame, levels.set_axis(frame.index)], axis=1)


def own_frame(data: object) -> pd.DataFrame:
    """Return the user's data as a DataFrame, which must not be changed."""
    if isinstance(data, pd.DataFrame):
        # pandas would make a deep copy of the attrs for every column taken.
        return pd.DataFrame(data, copy=False) if data.attrs else data
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        # Polars' own conversion would need pyarrow.
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    raise DataError(f"data must be a pandas or Polars DataFrame, not {type(data).__name__}.")


def _from_polars(column: Any) -> np.ndarray | pd.Categorical:
    kind = type(column.dtype).__name__
    if kind in ("Enum", "Categorical"):
        order = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Categorical(column.to_numpy(), order)
    values: np.ndarray = (column.cast(float) if kind == "Decimal" else column).to_numpy()
    return values


def require_columns(data: pd.DataFrame, names: Iterable[str]) -> None:
    """Refuse a name that is not exactly one column."""
    for name in names:
        if not isinstance(name, str | int):
            raise DataError(f"Expected the name of a column, not a {type(name).__name__}.")
        if name not in data.columns:
            raise DataError(f"The data have no column {name!r}. {suggestion(name, data.columns)}")
        if not isinstance(data.columns.get_loc(name), int):
            raise DataError(f"The data have more than one column named {name!r}.")


def dtypes_of(frame: pd.DataFrame) -> dict[str, np.dtype | ExtensionDtype]:
    """Return the type of every column, for about what it costs to take one column."""
    return dict(zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True))


def plain_values(column: pd.Series) -> Any:
    """Turn nullable, Arrow and object columns into the NumPy or categorical array they mean."""
    if column.dtype == np.float64:  # the common case, which needs none of the questions below
        return column.to_numpy(copy=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().array
    if _holds_exact_numbers(column):
        return column.to_numpy(object, na_value=np.nan).astype(float)
    if column.dtype == object:
        with np.errstate(invalid="ignore"):  # pandas 2 tries to make an integer of inf
            column = column.convert_dtypes()
    if pd.api.types.is_complex_dtype(column):
        raise DataError(f"Column {column.name!r} holds complex numbers.")
    if isinstance(column.dtype, pd.StringDtype | pd.ArrowDtype) and column.dtype.kind in "OU":
        # formulaic knows text only in the type that pandas gives it by default.
        usual = str(column.dtype) == "str"
        return column.array if usual else column.to_numpy(object, na_value=np.nan)
    if not pd.api.types.is_numeric_dtype(column):
        return column.array
    if pd.api.types.is_integer_dtype(column) and not column.hasnans:
        return column.to_numpy(dtype=np.int64, copy=True)
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def _holds_exact_numbers(column: pd.Series) -> bool:
    """Tell a column of decimals or fractions, perhaps among other numbers, as databases give."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.dtype.type is Decimal
    mixed = ("decimal", "mixed", "mixed-integer")
    if column.dtype != object or pd.api.types.infer_dtype(column) not in mixed:
        return False
    return all(isinstance(value, Decimal | Real) for value in column.dropna())


def check_finite(values: Floats, index: pd.Index, what: str, advice: str = "") -> None:
    """Refuse values that are infinite or NaN, naming the rows."""
    bad = ~np.isfinite(values)
    if bad.any():
        rows = "row" if bad.sum() == 1 else "rows"
        raise DataError(f"{what} is not finite in {rows} {listing(index[bad])}. {advice}".strip())


def numeric_column(frame: pd.DataFrame, name: str, *, allow_missing: bool = False) -> Floats:
    """Return a column of a selected frame as finite numbers."""
    column = frame[name]
    if column.dtype != np.float64 and not pd.api.types.is_numeric_dtype(column):
        text = pd.to_numeric(column.astype(object), errors="coerce").isna() & column.notna()
        if text.any():
            raise DataError(
                f"Column {name!r} must hold numbers, but row {frame.index[text][0]} holds "
                f"{column[text].iloc[0]!r}."
            )
        column = pd.to_numeric(column.astype(object))
    plain = column.dtype == np.float64
    values: Floats = column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan)
    checked = np.where(np.isnan(values), 0.0, values) if allow_missing else values
    check_finite(checked, frame.index, f"Column {name!r}")
    return values
