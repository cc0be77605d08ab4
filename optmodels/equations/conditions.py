"""The moments of one row, evaluated on the sample and checked."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyomo.core as pyo

from optmodels.core.model import Model
from optmodels.core.result import Result
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.rows import Parameters, Row, RowModel
from optmodels.equations.weights import Weight
from optmodels.numerics.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
    warn,
)
from optmodels.sample.dependence import Kernel
from optmodels.sample.formulas import describe_dependence
from optmodels.sample.sample import Sample, check_finite
from optmodels_solvers.arrays import Expression, Floats, Ints
from optmodels_solvers.bridge.row_functions import RowFunctions


class MomentConditions(Model):
    """A model ``E g(row, theta) = 0``."""

    _sample: Sample
    _moment_names: list[str]
    _dropped_moments: Sequence[str] = ()
    # B, if the Pyomo model holds B g in place of the moments g that the user knows
    _moment_mix: Floats | None = None
    _linear = False  # in theta, so that GMM has one minimum
    _kernel: Kernel | None = None  # between the rows of a time series
    _centre: Mapping[str, float] | None = None  # taken off the moments, in a recentred bootstrap
    _cached_at: MomentsAt | None = None

    @abstractmethod
    def _moments(self, row: Row, theta: Parameters) -> Mapping[str, Expression]:
        """Return one row's moments by name. Those that are zero on its cell may be left out."""

    def _notes(self, theta: Floats) -> Sequence[str]:
        """Return remarks on an estimate, for its summary."""
        return ()

    def _warnings(self, theta: Floats) -> Sequence[str]:
        """Return reasons to distrust an estimate."""
        return ()

    def _classical_offer(self, *, exact_only: bool) -> dict[str, str]:
        """Offer the classical covariance, in a model that has one."""
        return {}

    def _classical_root(self, at: MomentsAt, free: Floats) -> Floats:
        """Return a root of the moments' covariance under homoskedasticity."""
        raise SpecificationError("This model has no classical covariance.")

    def _weighted_moments(self, row: Row, theta: Parameters) -> dict[str, Expression]:
        moments = self._moments(row, theta)
        if self._centre is not None:
            moments = {name: moments.get(name, 0) - mean for name, mean in self._centre.items()}
        return {name: row.weighted(moments[name]) for name in self._moment_names if name in moments}

    def _recentred(self, fit: Result) -> Self:
        """Return the model whose moments have a mean of exactly zero at the estimate."""
        twin, means = copy.copy(self), self._at(fit._theta).total / len(self._sample)
        twin._centre = dict(zip(self._moment_names, means.tolist(), strict=True))
        return twin

    def _resampled(self, draw: Callable[[int], Ints]) -> Self:
        if self._kernel is not None:
            raise SpecificationError(
                "Drawing single rows would undo the dependence that hac= or smooth= allows for. "
                "To draw blocks, give the model a cluster= that numbers them instead."
            )
        return super()._resampled(draw)

    def _row_model(self, title: str = "moments") -> RowModel:
        rows = RowModel(self._sample, self._names, title)
        rows.model.moments = pyo.Set(initialize=self._moment_names, dimen=1)
        return rows

    @cached_property
    def _cached_functions(self) -> RowFunctions:
        rows = RowModel(self._sample, self._names)
        return rows.compile(lambda row: self._weighted_moments(row, rows.theta), self._moment_names)

    def _at(self, theta: Floats) -> MomentsAt:
        at = self._cached_at
        if at is None or not np.array_equal(at.theta, theta):
            at = self._cached_at = MomentsAt(
                self._cached_functions, self._sample, theta, kernel=self._kernel
            )
        return at

    def _drop_moments(self, dependent: Mapping[str, list[str]], kind: str) -> None:
        """Leave out moments that repeat others, and refuse a model left with too few."""
        self._dropped_moments = [*self._dropped_moments, *dependent]
        self._moment_names = [name for name in self._moment_names if name not in dependent]
        for cache in ("_cached_functions", "_cached_at"):
            vars(self).pop(cache, None)
        account = describe_dependence(dependent)
        if len(self._moment_names) < len(self._names):
            raise IdentificationError(
                f"There are {len(self._names)} parameters but only {len(self._moment_names)} "
                + (f"independent {kind}s ({account})" if dependent else f"{kind}s")
                + f". Add {kind}s, or drop parameters."
            )
        if dependent:
            warn(f"A redundant {kind} is dropped: {account}.")

    def _require_finite(self, theta: Floats) -> None:
        at = self._at(theta)
        if at.finite:
            return
        advice = "Check the data there, or choose other starting values."
        for name, values in zip(self._moment_names, at.rows.T, strict=True):
            what = f"At the starting values, the moment {name!r}"
            check_finite(values, self._sample.index, what, advice)
        for name, pick in zip(self._moment_names, np.eye(len(at.total)), strict=True):
            slopes = self._cached_functions.gradients(theta, pick).sum(axis=1)
            what = f"At the starting values, the derivative of the moment {name!r}"
            check_finite(slopes, self._sample.index, what, advice)
        raise DataError(f"At the starting values, the moments overflow. {advice}")

    def _require_invertible(self, at: MomentsAt) -> None:
        if error := at.singularity(self._moment_names):
            raise error

    def _efficient_weight(self, theta: Floats) -> Weight:
        at = self._at(theta)
        self._require_invertible(at)
        return Weight.inverse_of(np.linalg.inv(at.whitener).T / np.sqrt(len(at.units)))

    def _given_weight(self, given: Any, argument: str) -> Weight:
        weight = Weight.read(given, self._moment_names, argument, self._dropped_moments)
        return weight if self._moment_mix is None else weight.mixed(self._moment_mix)

    def _default_weight(self, theta: Floats) -> Weight:
        """Return a first-step weight that is free of units: the moments' inverse variances."""
        rows = self._at(theta).rows
        deviations, levels = rows.std(axis=0), np.abs(rows).max(axis=0)
        usable = deviations > 1e-10 * levels
        return Weight.inverse_of(np.diag(np.where(usable, deviations, np.where(levels, levels, 1))))
