"""The base of likelihood models: a subclass states the log density of one row."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from optmodels.core.model import Model, with_options
from optmodels.engine.formulation import Formulation, Settings
from optmodels.equations.density import LikelihoodAt
from optmodels.equations.restrictions import Bounds, clipped
from optmodels.equations.rows import Parameters, Row, RowModel
from optmodels.estimators.likelihood import MaximumLikelihood
from optmodels.numerics.arguments import require_choice
from optmodels.numerics.errors import DataError, SpecificationError, warn
from optmodels.sample.sample import Sample, check_finite
from optmodels_solvers.arrays import Expression, Floats
from optmodels_solvers.bridge.row_functions import RowFunctions

NOT_CHI_SQUARE = "With clusters or sample weights the likelihood ratio is not chi-square."


class LikelihoodModel(Model):
    """A model with a log density for each row."""

    _sample: Sample
    _limits: Bounds = MappingProxyType({})  # of the parameter space
    _single_peaked = False  # so that another start cannot mend a failure
    _diagnosed_at_end = False  # if a start would show `_require_maximum` only part of the cause
    _cached_at: LikelihoodAt | None = None

    @abstractmethod
    def _log_density(self, row: Row, theta: Parameters) -> Expression:
        """Return the log density of one row of the cell ``row.cell``, with all its constants."""

    def _require_maximum(self, theta: Floats, held: Floats) -> None:
        """Raise if the model's structure shows, from `theta`, that it has no maximum.

        Only directions ``d`` with ``held @ d = 0`` are open.
        """

    def _notes(self, theta: Floats) -> Sequence[str]:
        """Return remarks on an estimate, for its summary."""
        return ()

    def _warnings(self, theta: Floats) -> Sequence[str]:
        """Return reasons to distrust an estimate."""
        return ()

    @property
    def _plain_rows(self) -> bool:
        """Whether the rows are independent and count alike, so that this is a true likelihood."""
        sample = self._sample
        equal = sample.weights is None or np.ptp(sample.weights) < 1e-12
        return bool(equal) and len(sample.units) == len(sample)

    def _allow_ratio_tests(self, doubts: Sequence[str]) -> None:
        """Refuse a design under which no ratio is chi-square, and warn of doubts from the data."""
        advice = "Use Wald tests and intervals, or the bootstrap."
        if not self._plain_rows:
            raise SpecificationError(f"{NOT_CHI_SQUARE} {advice}")
        for doubt in doubts:
            warn(f"The likelihood ratio is not chi-square here: {doubt}. {advice}")

    def _compiled(self, origin: Floats | None = None, basis: Floats | None = None) -> RowFunctions:
        """Compile the weighted log density, in theta or in t with ``theta = origin + basis t``."""
        rows = RowModel(self._sample, self._names)
        theta = rows.theta
        if origin is not None and basis is not None:
            mixes = (zip(line, theta.values(), strict=False) for line in basis.tolist())
            steps = [sum(share * t for share, t in mix if share) for mix in mixes]
            sums = [start + step for start, step in zip(origin.tolist(), steps, strict=True)]
            theta = Parameters(zip(self._names, sums, strict=True))
        return rows.compile(lambda row: {"": row.weighted(self._log_density(row, theta))}, [""])

    @cached_property
    def _cached_density(self) -> RowFunctions:
        return self._compiled()

    def _at(self, theta: Floats) -> LikelihoodAt:
        at = self._cached_at
        if at is None or not np.array_equal(at.theta, theta):
            at = self._cached_at = LikelihoodAt(self._cached_density, theta)
        return at

    def _within(self, theta: Floats, bounds: Bounds) -> Floats:
        """Move `theta` inside the parameter space and the given bounds."""
        return clipped(clipped(theta, self._names, self._limits), self._names, bounds)

    def _initial(self, settings: Settings) -> Floats:
        """Return the user's starting values or else the model's, within the bounds."""
        theta = self._start() if settings.start is None else settings.start
        if settings.start is not None:
            for name in np.compress(self._within(theta, {}) != theta, self._names).tolist():
                raise SpecificationError(
                    f"start= puts {name!r} outside its limits {self._limits[name]}."
                )
        theta = self._within(theta, settings.restrictions.bounds)
        at = self._at(theta)
        if not at.finite:
            advice = "Check the data there, or choose other starting values."
            steepest = np.abs(at.scores).max(axis=1)
            for values, what in ((at.rows, ""), (steepest, "the derivative of ")):
                what = f"At the starting values, {what}the log density"
                check_finite(values, self._sample.index, what, advice)
            raise DataError(f"At the starting values, the log likelihood overflows. {advice}")
        return theta

    def _methods(self) -> dict[str, Callable[..., Formulation]]:
        return {"ml": self._maximum_likelihood}

    def _maximum_likelihood(self, settings: Settings) -> Formulation:
        return MaximumLikelihood(self, self._initial(settings))

    def _formulation(
        self, method: Any, settings: Settings, options: Mapping[str, Any]
    ) -> Formulation:
        methods = self._methods()
        name = next(iter(methods)) if method is None else str(method).lower()
        require_choice("method", name, methods)
        return with_options(methods[name], options, settings, method=name)
