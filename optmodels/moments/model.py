"""The base of moment models: a subclass states the moments of one row, and gets every method."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyomo.core as pyo

from optmodels.core.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
    suggestion,
    warn,
)
from optmodels.core.formulas import describe_dependence
from optmodels.core.formulation import Formulation, Settings
from optmodels.core.model import Model, with_options
from optmodels.core.problem import Problem
from optmodels.core.result import Result
from optmodels.core.rows import Parameters, Row, RowModel
from optmodels.core.sample import Sample, check_finite
from optmodels.moments.descent import descend
from optmodels.moments.divergence import CressieRead, Divergence
from optmodels.moments.efficient import EfficientGMM, iterate
from optmodels.moments.etel import ETEL
from optmodels.moments.evaluation import MomentsAt
from optmodels.moments.gel import DualGEL, PrimalGEL
from optmodels.moments.gmm import GMM
from optmodels.moments.recombined import AdjustedEL, SmoothedGEL
from optmodels.moments.result import MomentResult
from optmodels.moments.time_series import Kernel, read_kernel
from optmodels.moments.weights import Weight
from optmodels_solvers.arrays import Expression, Floats, Ints
from optmodels_solvers.bridge.row_functions import RowFunctions

_POWERS = {"el": -1.0, "hellinger": -0.5, "et": 0.0, "cue": 1.0}


class MomentModel(Model):
    """A model ``E g(row, theta) = 0``."""

    _sample: Sample
    _moment_names: list[str]
    _dropped_moments: Sequence[str] = ()
    # B, if the Pyomo model holds B g in place of the moments g that the user knows
    _moment_mix: Floats | None = None
    _default_method = "el"
    _result_type: type[Result] = MomentResult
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

    def _descend(
        self, theta: Floats, weight: Weight, lower: Any = -np.inf, upper: Any = np.inf
    ) -> Floats:
        """Return a start near the GMM minimum that lies downhill from `theta`."""
        return descend(self._at, theta, weight.root, lower, upper, linear=self._linear)

    def _preliminary(self, theta: Floats) -> Floats:
        """Return a start near the two-step estimate."""
        theta = self._descend(theta, self._default_weight(theta))
        at = self._at(theta)
        invertible = at.singularity(self._moment_names) is None
        return self._descend(theta, self._efficient_weight(theta)) if invertible else theta

    def _initial(self, settings: Settings) -> Floats:
        """Return the user's starting values or else the model's, within the bounds."""
        theta = (self._start() if settings.start is None else settings.start).copy()
        for name, (lower, upper) in settings.restrictions.bounds.items():
            at = self._names.index(name)
            theta[at] = np.clip(theta[at], lower, upper)
        self._require_finite(theta)
        return theta

    def _methods(self) -> dict[str, Callable[..., Formulation]]:
        return {
            "etel": self._etel,
            "ael": self._adjusted,
            "onestep": self._onestep,
            "twostep": self._twostep,
            "iterated": self._iterated,
        }

    def _formulation(
        self, method: Any, settings: Settings, options: Mapping[str, Any]
    ) -> Formulation:
        method = self._default_method if method is None else method
        name = method.lower() if isinstance(method, str) else None
        if isinstance(method, CressieRead) or name in _POWERS:
            power = method.power if name is None else _POWERS[name]
            return with_options(self._gel, options, settings, power, method=method)
        methods = self._methods()
        if name is None or name not in methods:
            raise SpecificationError(
                f"Unknown method {method!r}. {suggestion(method, [*_POWERS, *methods])}"
            )
        if name in ("etel", "ael"):
            return with_options(methods[name], options, settings, method=method)
        rest = dict(options)
        hac, bandwidth = rest.pop("hac", None), rest.pop("bandwidth", None)
        if "smooth" in rest:
            raise SpecificationError(f"smooth= is for GEL. For a time series, {name!r} takes hac=.")
        if hac is None and bandwidth is None:
            return with_options(methods[name], rest, settings, method=method)
        series = self._as_series(self._read_kernel("hac", hac, bandwidth, settings))
        return with_options(series._methods()[name], rest, settings, method=method)

    def _read_kernel(self, argument: str, name: Any, bandwidth: Any, settings: Settings) -> Kernel:
        if self._sample.clusters is not None:
            raise SpecificationError(
                f"{argument}= is for one time series, and this model has clusters, which allow for "
                "any dependence within them already."
            )
        theta = self._initial(settings)
        if bandwidth is None:
            theta = self._descend(theta, self._default_weight(theta))
        return read_kernel(argument, name, bandwidth, self._at(theta).rows)

    def _as_series(self, kernel: Kernel) -> Self:
        twin = copy.copy(self)
        twin._kernel = kernel
        return twin

    def _gel(
        self,
        settings: Settings,
        power: float,
        *,
        form: str = "primal",
        smooth: str | None = None,
        bandwidth: float | None = None,
    ) -> Formulation:
        if form not in ("primal", "dual"):
            raise SpecificationError(f"form= must be 'primal' or 'dual', not {form!r}.")
        if form == "dual" and self._sample.clusters is not None:
            raise SpecificationError("The dual form cannot have clusters. Use form='primal'.")
        if smooth is None and bandwidth is None:
            formulation = PrimalGEL if form == "primal" else DualGEL
            divergence = Divergence(power, len(self._sample.units))
            return formulation(self, self._checked_gel_start(settings), divergence)
        if form == "dual":
            raise SpecificationError("Smoothed GEL has no dual form. Use form='primal'.")
        kernel = self._read_kernel("smooth", smooth, bandwidth, settings)
        series = self._as_series(kernel.induced())
        return SmoothedGEL(series, series._checked_gel_start(settings), power, kernel)

    def _etel(self, settings: Settings) -> Formulation:
        if self._sample.clusters is not None:
            raise SpecificationError("ETEL cannot have clusters. Use 'el' or 'et'.")
        return ETEL(self, self._checked_gel_start(settings))

    def _adjusted(self, settings: Settings) -> Formulation:
        return AdjustedEL(self, self._checked_gel_start(settings))

    def _checked_gel_start(self, settings: Settings) -> Floats:
        start = self._gel_start(settings)
        self._require_invertible(self._at(start))
        return start

    def _gel_start(self, settings: Settings) -> Floats:
        theta = self._initial(settings)
        if settings.start is not None:
            return theta
        if self._linear or not settings.restrictions:
            return self._preliminary(theta)
        # Unrestricted descent could end at a root that the restrictions are there to rule out.
        helper = Settings(settings.restrictions)
        return Problem(self._first_step(helper), helper)._optimise(helper.solver).theta

    def _gmm(self, theta: Floats, weight: Weight, title: str) -> Formulation:
        """Return GMM for a weight that is not efficient."""
        return GMM(self, theta, weight, title)

    def _onestep(self, settings: Settings, *, weight: Any = "identity") -> Formulation:
        given = self._given_weight(weight, "weight")
        return self._gmm(self._initial(settings), given, "one-step GMM")

    def _first_step(self, settings: Settings) -> Formulation:
        """Return the default first step, a formulation with the same parameters."""
        theta = self._initial(settings)
        return self._gmm(theta, self._default_weight(theta), "one-step GMM")

    def _second_step(self, theta: Floats, weight: Weight, first: Result | None) -> Formulation:
        return EfficientGMM(self, theta, weight, "two-step GMM", first)

    def _first_estimate(self, settings: Settings, first_step: Any) -> tuple[Floats, Result | None]:
        if isinstance(first_step, pd.Series | Mapping):
            theta = self._values(first_step, "first_step", complete=True)
            self._require_finite(theta)
            return theta, None
        if first_step is None:
            formulation = self._first_step(settings)
        else:
            weight = self._given_weight(first_step, "first_step")
            formulation = self._gmm(self._initial(settings), weight, "one-step GMM")
        first = Problem(formulation, replace(settings, cov=None, small_sample=False))._estimate()
        return first._theta, first

    def _twostep(self, settings: Settings, *, first_step: Any = None) -> Formulation:
        theta, first = self._first_estimate(settings, first_step)
        start = settings.start if first is None and settings.start is not None else theta
        return self._second_step(start, self._efficient_weight(theta), first)

    def _iterated(self, settings: Settings, *, first_step: Any = None) -> Formulation:
        return iterate(self, self._first_estimate(settings, first_step)[0], settings)
