"""A linear index ``x'b``: its columns in the sample, and its values on other rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic import ModelMatrix
from formulaic.errors import DataMismatchWarning

from optmodels.base.errors import DataError, DataWarning, SpecificationError, listing, warn
from optmodels.base.types import RowValues
from optmodels.sample.formulas import Design, Terms
from optmodels.sample.frames import numeric_column, require_columns, with_derived
from optmodels.sample.mask import select_rows
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Expression, Flags, Floats
from optmodels_solvers.filters import filtering


@dataclass(frozen=True)
class LinearIndex:
    """The regressors of one equation. A column and its coefficient share a name.

    Attributes
    ----------
    names : list of str
    variables : list of str
        The columns of the user's data that it reads.
    coding : Design
        Without its columns.
    absorbed : bool
        Whether effects stand in for the intercept, which is coded first and then left out.
    """

    terms: Terms
    names: list[str]
    variables: list[str]
    coding: Design
    absorbed: bool = False

    @classmethod
    def code(
        cls, terms: Terms, frame: pd.DataFrame, prefix: str = "", *, absorbed: bool = False
    ) -> tuple[LinearIndex, dict[str, Floats]]:
        """Return the index, and its columns on the rows to estimate from."""
        design = terms.design(frame)
        terms.warn_of_numbers_in_text(frame)
        if not design.names:
            raise SpecificationError("The formula has no regressor, not even an intercept.")
        columns = [(prefix + name, values) for name, values in design.columns.items()][absorbed:]
        if not columns:
            raise SpecificationError("The formula has no regressor beside its absorbed effects.")
        names, coding = [name for name, _ in columns], replace(design, columns={})
        return cls(terms, names, terms.variables(frame), coding, absorbed), dict(columns)

    def __call__(self, row: RowValues, theta: Mapping[str, Expression]) -> Expression:
        return sum(theta[name] * row[name] for name in self.names)

    def predict(
        self, params: Mapping[str, float], sample: Sample, data: pd.DataFrame | None
    ) -> Floats:
        """Return the index on the rows of `data`, or else on those of the sample."""
        if data is None:
            return np.asarray(self(sample.columns, params))
        return np.asarray(self(self.columns_to_predict(data), params))

    def columns_to_predict(self, data: pd.DataFrame) -> dict[str, Floats]:
        """Return `recode` of a user's rows, and warn of complete ones that it cannot code."""
        if self.terms.coder is not None:
            data = self.terms.coder(data)
        data = with_derived(data, self.variables, again=True)
        columns = self.recode(data)
        lacking = np.isnan(list(columns.values())).any(axis=0)
        undefined = lacking & data[self.variables].notna().all(axis=1).to_numpy()
        if undefined.any():
            warn(
                f"There is no prediction for rows {listing(data.index[undefined])}: each is in a "
                "category that the sample lacked, or has a term that is not finite.",
                DataWarning,
            )
        return columns

    def recode(self, data: pd.DataFrame) -> dict[str, Floats]:
        """Return the columns on any rows, NaN in those where they are not defined."""
        data = with_derived(data, self.variables, again=True)
        require_columns(data, self.variables)
        usable = data[self.variables].notna().all(axis=1).to_numpy() & ~self._new_levels(data)
        matrix = np.full((len(data), len(self.names)), np.nan)
        if usable.any():
            coded = self._matrix(select_rows(data[usable], self.variables)[0])
            matrix[usable] = np.asarray(coded)[:, int(self.absorbed) :]
        matrix[~np.isfinite(matrix).all(axis=1)] = np.nan
        return dict(zip(self.names, matrix.T, strict=True))

    def _new_levels(self, data: pd.DataFrame) -> Flags:
        """Mark the rows in a category that the sample lacked, which would pass for the base one."""
        new = np.zeros(len(data), dtype=bool)
        spec = self.coding.spec
        for factor, state in () if spec is None else spec.factor_contrasts.items():
            wrapped = re.fullmatch(r"C\(\s*`?(.*?)`?\s*(,.*)?\)", factor.expr)
            name = wrapped[1] if wrapped else factor.expr
            if name in self.variables:
                new |= ~data[name].isin(state.levels).to_numpy(dtype=bool)
        return new

    def _matrix(self, frame: pd.DataFrame) -> ModelMatrix:
        spec = self.coding.spec
        if spec is None:
            return np.transpose(list(self.terms.design(frame, self.coding).columns.values()))
        for name in self.variables:
            state = spec.encoder_state.get(name)
            if state and state[0].value == "numerical":
                frame[name] = numeric_column(frame, name)
            elif state and state[0].value == "categorical":  # or numbers would fill each dummy
                frame[name] = frame[name].astype("category")
        with filtering("error", DataMismatchWarning):
            try:
                return self.terms.materialise(frame, self.coding)
            except (DataMismatchWarning, SpecificationError) as error:
                cause = str(error).split(". ")[0]
                raise DataError(f"Cannot code these rows as the sample was: {cause}.") from None
