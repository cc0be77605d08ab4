"""Linear regression, with or without instruments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from optmodels.engine.formulation import Formulation, Settings
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.expressions import linear_index
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.rows import Parameters, Row
from optmodels.equations.weights import Weight
from optmodels.estimators.gmm import GMM
from optmodels.estimators.moment_methods import MomentModel
from optmodels.moments.first_stage import (
    first_stage_notes,
    first_stage_table,
    weak_instrument_warnings,
)
from optmodels.moments.result import MomentResult
from optmodels.numerics.errors import IdentificationError, SpecificationError
from optmodels.numerics.linalg import (
    dependent_columns,
    left_inverse,
    straightening,
    triangular_root,
)
from optmodels.numerics.sandwich import identified_directions
from optmodels.sample.formulas import Equation, describe_dependence, require_full_rank
from optmodels.sample.sample import Sample, as_frame, select_rows
from optmodels_solvers.arrays import Expression, Floats


class LinearIVResult(MomentResult):
    """A fit of `LinearIV`."""

    _source: LinearIV

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the excluded instruments for each endogenous regressor.

        The columns are ``partial_r2``, the homoskedastic ``F``, the ``robust_F`` (Wald's statistic
        over its degrees of freedom) and the ``effective_F`` of Montiel Olea and Pflueger. With
        several such regressors each is conditional on the others, as in Sanderson and Windmeijer.
        """
        return self._source._cached_first_stage.copy()


class LinearIV(MomentModel):
    """The linear model ``E z (y - x'theta) = 0``.

    The methods are ``"el"`` (the default), ``"et"``, ``"cue"``, ``"hellinger"``, `CressieRead`,
    ``"etel"``, ``"ael"``, ``"2sls"``, ``"onestep"``, ``"twostep"`` and ``"iterated"``.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + [x2 ~ z1 + z2]"``. Without a bracket it is least squares, and ``"y ~ 1"`` is a
        mean. An instrument that is a combination of earlier ones is dropped with a warning.
    data : pandas.DataFrame
        Rows with a missing value are dropped, and counted in the summary.
    cluster : str, optional
        The column whose values mark independent groups of rows.
    sample_weights : str, optional
        A column of sampling weights, which multiply each row's moments.

    Examples
    --------
    >>> import optmodels as om
    >>> model = om.LinearIV("lwage ~ exper + [educ ~ motheduc + fatheduc]", om.data.load("mroz"))
    >>> model.fit("el").nobs
    428
    """

    _linear = True
    _result_type = LinearIVResult

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        cluster: str | None = None,
        sample_weights: str | None = None,
    ) -> None:
        equation, data = Equation.parse(formula, instruments=True), as_frame(data)
        frame, sample = select_rows(
            data, equation.variables(data), cluster=cluster, sample_weights=sample_weights
        )
        self._description = formula
        self._outcome, outcome = equation.response(frame)
        x, z = equation.regressors.design(frame), equation.instruments.design(frame)
        if not x.names:
            raise SpecificationError(f"{formula!r} has no regressor.")
        if self._outcome in x.columns:
            raise SpecificationError(f"{self._outcome!r} stands on both sides of the formula.")
        self._names, self._moment_names = x.names, z.names
        self._sample = sample.with_columns({self._outcome: outcome, **z.columns, **x.columns})
        if len(sample) < len(z.names):
            raise IdentificationError(
                f"There are {len(z.names)} moments but only {len(sample)} rows."
            )
        require_full_rank(self._weighted(x.names), x.names)
        self._drop_moments(dependent_columns(self._weighted(z.names), z.names), "instrument")
        self._use_instruments(self._moment_names)

    def _use_instruments(self, names: list[str]) -> None:
        """Orthogonalise nearly collinear instruments, such as a year and its square.

        The moments say the same, and ``Z'X`` keeps the digits that it would lose twice over.
        """
        self._instruments = list(names)
        self._instrument_root = triangular_root(self._weighted(names))
        self._moment_mix = mix = straightening(self._instrument_root)
        if mix is not None:
            mixed = mix @ self._sample.matrix(names).T
            for at in np.flatnonzero(np.tril(mix, -1).any(axis=1)):
                self._instruments[at] += " (orthogonalised)"
                self._sample = self._sample.with_columns({self._instruments[at]: mixed[at]})
            self._instrument_root = triangular_root(self._weighted(self._instruments))

    def _with_sample(self, sample: Sample) -> Self:
        twin = super()._with_sample(sample)
        instruments = twin._weighted(twin._instruments)
        if dependent := dependent_columns(instruments, twin._moment_names):
            raise IdentificationError(f"In these rows, {describe_dependence(dependent)}.")
        twin._instrument_root = triangular_root(instruments)
        return twin

    @cached_property
    def _cached_first_stage(self) -> pd.DataFrame:
        return first_stage_table(self._sample, self._names, self._moment_names, self._kernel)

    def _notes(self, theta: Floats) -> Sequence[str]:
        return list(first_stage_notes(self._cached_first_stage))

    def _warnings(self, theta: Floats) -> Sequence[str]:
        return list(weak_instrument_warnings(self._cached_first_stage))

    def _moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        residual = row[self._outcome] - linear_index(row, theta, self._names)
        pairs = zip(self._moment_names, self._instruments, strict=True)
        return {name: row[z] * residual for name, z in pairs}

    def _weighted(self, names: list[str], power: float = 0.5) -> Floats:
        return self._sample.weighted(self._sample.matrix(names), power)

    def _default_weight(self, theta: Floats | None = None) -> Weight:
        """Return the weight of two-stage least squares."""
        return Weight.inverse_of(self._instrument_root / np.sqrt(len(self._sample.units)))

    def _start(self) -> Floats:
        root = self._default_weight().root
        cross = root @ (
            self._weighted(self._instruments, 1).T
            @ self._sample.matrix([*self._names, self._outcome])
        )
        identified_directions(cross[:, :-1], np.empty((0, len(self._names))), self._names)
        return left_inverse(cross[:, :-1]) @ cross[:, -1]

    def _methods(self) -> dict[str, Callable[..., Formulation]]:
        return {"2sls": self._first_step, **super()._methods()}

    def _first_step(self, settings: Settings) -> Formulation:
        title = "least squares" if self._moment_names == self._names else "two-stage least squares"
        return TwoStageLeastSquares(self, self._initial(settings), self._default_weight(), title)

    def _classical_offer(self, *, exact_only: bool) -> dict[str, str]:
        exact = len(self._moment_names) == len(self._names)
        independent = self._sample.clusters is None and self._kernel is None
        offered = independent and (exact or not exact_only)
        return {"classical": "homoskedastic, with the variance u'u/(n-k)"} if offered else {}

    def _classical_root(self, at: MomentsAt, free: Floats) -> Floats:
        columns = self._weighted([self._outcome, *self._names])
        residuals = columns[:, 0] - columns[:, 1:] @ at.theta
        if len(residuals) <= free.shape[1]:
            raise IdentificationError("There are no more rows than parameters.")
        variance = residuals @ residuals / (len(residuals) - free.shape[1])
        root: Floats = np.sqrt(variance) * triangular_root(self._weighted(self._instruments, 1))
        return root


class TwoStageLeastSquares(GMM):
    """GMM with the weight ``inv(Z'Z/n)``, which under homoskedasticity has Sargan's test too."""

    def tests(self, at: MomentsAt, free: Floats, objective: float) -> dict[str, HypothesisTest]:
        tests, sample = super().tests(at, free, objective), self.source._sample
        df = len(at.total) - free.shape[1]
        if df and "classical" in self.covariances and sample.weights is None and at.rank:
            root = self.source._classical_root(at, free)
            quadratic = np.sum(np.linalg.solve(root.T, at.total) ** 2)
            statistic = quadratic * len(sample) / (len(sample) - free.shape[1])
            tests["Sargan"] = HypothesisTest.chi_square(statistic, df)
        return tests
