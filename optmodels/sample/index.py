"""A linear index ``x'b``: its columns in the sample, and its values on other rows."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from scipy import linalg

from optmodels.equations.expressions import linear_index
from optmodels.equations.rows import Parameters, Row
from optmodels.numerics.errors import DataError, SpecificationError, listing
from optmodels.numerics.linalg import triangular_root
from optmodels.sample.formulas import Terms, require_full_rank
from optmodels.sample.sample import numeric_column, require_columns, select_rows
from optmodels_solvers.arrays import Expression, Flags, Floats


class LinearIndex:
    """The regressors of one equation. A column and its coefficient share a name.

    Attributes
    ----------
    names : list of str
    variables : list of str
        The columns of the user's data that it reads.
    """

    def __init__(self, terms: Terms, prefix: str = "") -> None:
        self._terms = terms
        self._prefix = prefix

    def code(self, frame: pd.DataFrame) -> dict[str, Floats]:
        """Return the columns on the rows to estimate from, and remember how they were coded."""
        design = self._terms.design(frame)
        if not design.names:
            raise SpecificationError("The formula has no regressor, not even an intercept.")
        self.names = [self._prefix + name for name in design.names]
        self.variables = self._terms.variables(frame)
        self._coding = replace(design, columns={})
        return dict(zip(self.names, design.columns.values(), strict=True))

    def __call__(self, row: Row, theta: Parameters) -> Expression:
        return linear_index(row, theta, self.names)

    def value(self, columns: Mapping[str, Floats], params: Mapping[str, float]) -> Floats:
        """Return the index on rows that are already coded."""
        return np.asarray(sum(params[name] * columns[name] for name in self.names))

    def recode(self, data: pd.DataFrame) -> dict[str, Floats]:
        """Return the columns on any rows, NaN in those where they are not defined."""
        require_columns(data, self.variables)
        usable = data[self.variables].notna().all(axis=1).to_numpy() & ~self._new_levels(data)
        matrix = np.full((len(data), len(self.names)), np.nan)
        if usable.any():
            matrix[usable] = self._matrix(select_rows(data[usable], self.variables)[0])
        matrix[~np.isfinite(matrix).all(axis=1)] = np.nan
        return dict(zip(self.names, matrix.T, strict=True))

    def _new_levels(self, data: pd.DataFrame) -> Flags:
        """Mark the rows in a category that the sample lacked, which would pass for the base one."""
        new = np.zeros(len(data), dtype=bool)
        spec = self._coding.spec
        for factor, state in () if spec is None else spec.factor_contrasts.items():
            wrapped = re.fullmatch(r"C\(\s*`?(.*?)`?\s*(,.*)?\)", factor.expr)
            name = wrapped[1] if wrapped else factor.expr
            if name in self.variables:
                new |= ~data[name].isin(state.levels).to_numpy(dtype=bool)
        return new

    def _matrix(self, frame: pd.DataFrame) -> Any:
        spec = self._coding.spec
        if spec is None:
            return np.transpose(list(self._terms.design(frame, self._coding).columns.values()))
        for name in self.variables:
            state = spec.encoder_state.get(name)
            if state and state[0].value == "numerical":
                frame[name] = numeric_column(frame, name)
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return self._terms.materialise(frame, self._coding)
            except (DataMismatchWarning, SpecificationError) as error:
                cause = str(error).split(". ")[0]
                raise DataError(f"Cannot code these rows as the sample was: {cause}.") from None


def least_squares(x: Floats, y: Floats, weights: Floats | None, names: list[str]) -> Floats:
    """Return weighted least-squares coefficients, for a start."""
    both = np.vstack([x.T, y])
    root = triangular_root((both if weights is None else both * np.sqrt(weights)).T)
    require_full_rank(root[:-1, :-1], names)
    coefficients: Floats = linalg.solve_triangular(root[:-1, :-1], root[:-1, -1])
    return coefficients


def require_binary(values: Floats, name: str, index: pd.Index) -> None:
    """Refuse an outcome that is not all zeros and ones."""
    if (other := (values != 0) & (values != 1)).any():
        raise DataError(
            f"{name!r} must be 0 or 1, but is not in rows {listing(index[other], 4)}: the first "
            f"holds {values[other][0]:g}. Recode it, or write the outcome as I({name} > 0)."
        )
