"""What the models with linear indices share: reading a formula, and prediction."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from optmodels.core.result import Result
from optmodels.estimators.likelihood_methods import LikelihoodModel
from optmodels.numerics.arguments import require_choice
from optmodels.numerics.errors import SpecificationError, listing, warn
from optmodels.sample.formulas import Equation, require_full_rank
from optmodels.sample.index import LinearIndex
from optmodels.sample.sample import Sample, as_frame, select_rows
from optmodels_solvers.arrays import Flags, Floats

Predictions = Mapping[str, Callable[[], Floats]]


class RegressionResult(Result):
    """A `Result` that can predict."""

    _source: Any

    def predict(self, data: Any = None, kind: str = "mean") -> pd.Series:
        """Return predictions for the rows of the sample, or for other rows.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            By default the rows used. It needs no outcome.
        kind : str, default "mean"
            ``"mean"`` is the expected outcome, a probability if that is binary. ``"linear"`` is
            ``x'b`` plus any offset. Each model lists its other kinds.

        Returns
        -------
        pandas.Series
            NaN for a row that lacks a regressor. A row in a category that the sample lacked, or
            with a term that is not finite, is NaN too, and new data get a warning for it.
        """
        data = None if data is None else as_frame(data)
        kinds = self._source._predictions(self.params.to_dict(), data)
        require_choice("kind", kind, kinds)
        index = (self._source._sample if data is None else data).index
        with np.errstate(over="ignore", invalid="ignore"):
            return pd.Series(kinds[kind](), index, name=kind)


class Regression(LikelihoodModel):
    """A likelihood in the index `_index`, whose coefficients are the first parameters."""

    _result_type = RegressionResult
    _index: LinearIndex
    _outcome: str

    @abstractmethod
    def _predictions(self, params: Mapping[str, float], data: pd.DataFrame | None) -> Predictions:
        """Return the kinds of prediction for the rows of `data`, or else of the sample."""

    def _read(
        self, formula: str, data: Any, *others: str | None, **design: str | None
    ) -> pd.DataFrame:
        """Take the sample of ``outcome ~ terms``, and return its rows with the `others` columns."""
        equation, data = Equation.parse(formula), as_frame(data)
        needed = [*equation.variables(data), *(name for name in others if name is not None)]
        frame, sample = select_rows(
            data, needed, cluster=design["cluster"], sample_weights=design["sample_weights"]
        )
        self._description = formula
        self._outcome, outcome = equation.response(frame)
        self._index = LinearIndex(equation.regressors)
        self._adopt(sample, self._index.code(frame), {self._outcome: outcome})
        return frame

    def _adopt(self, sample: Sample, x: dict[str, Floats], outcomes: dict[str, Floats]) -> None:
        """Set the sample and the names of the parameters, and refuse collinear regressors."""
        for name in x.keys() & outcomes.keys():
            raise SpecificationError(f"{name!r} is both an outcome and a regressor.")
        for name in x.keys() & self._limits.keys():
            raise SpecificationError(
                f"{name!r} is the name of a parameter of this model. Rename the column."
            )
        self._names = [*x, *self._limits]
        self._sample = sample.with_columns(outcomes | x)
        require_full_rank(sample.weighted(self._regressors(), 0.5), x)

    def _regressors(self) -> Floats:
        return self._sample.matrix(self._index.names)

    def _counted(self) -> Flags | slice:
        """Select the rows that have any weight."""
        return slice(None) if self._sample.weights is None else self._sample.weights > 0

    def _linear(
        self, index: LinearIndex, params: Mapping[str, float], data: pd.DataFrame | None
    ) -> Floats:
        if data is None:
            return index.value(self._sample.columns, params)
        values = index.value(index.recode(data), params)
        undefined = np.isnan(values) & data[index.variables].notna().all(axis=1).to_numpy()
        if undefined.any():
            warn(
                f"There is no prediction for rows {listing(data.index[undefined])}: each is in a "
                "category that the sample lacked, or has a term that is not finite."
            )
        return values
