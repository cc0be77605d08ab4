"""The base of moment models: a subclass states the moments of one row, and gets every method."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from optmodels.core.model import with_options
from optmodels.core.problem import Problem
from optmodels.core.result import Result
from optmodels.engine.formulation import Formulation, Settings
from optmodels.equations.conditions import MomentConditions
from optmodels.equations.weights import Weight
from optmodels.estimators.divergence import CressieRead, Divergence
from optmodels.estimators.efficient_gmm import EfficientGMM, iterate
from optmodels.estimators.etel import ETEL
from optmodels.estimators.gel import DualGEL, PrimalGEL
from optmodels.estimators.gmm import GMM
from optmodels.estimators.recombined import AdjustedEL, SmoothedGEL
from optmodels.moments.result import MomentResult
from optmodels.numerics.arguments import require_choice
from optmodels.numerics.descent import descend
from optmodels.numerics.errors import (
    SpecificationError,
    suggestion,
)
from optmodels.sample.dependence import Kernel, read_kernel
from optmodels_solvers.arrays import Floats

_POWERS = {"el": -1.0, "hellinger": -0.5, "et": 0.0, "cue": 1.0}


class MomentModel(MomentConditions):
    """Moment conditions with their estimators: GEL in all its kinds, and GMM in all its steps."""

    _default_method = "el"
    _result_type: type[Result] = MomentResult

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
        theta = self._clipped_start(settings)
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
        require_choice("form", form, ("primal", "dual"))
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
