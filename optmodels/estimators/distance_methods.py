"""The base of distance models: a subclass gives its restrictions and their first stage."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyomo.core as pyo

from optmodels.core.estimates import Estimates
from optmodels.core.model import Model, with_options
from optmodels.core.problem import Problem
from optmodels.core.result import Result
from optmodels.distance.stacking import has_ample_units
from optmodels.engine.formulation import Formulation, Settings, without_caches
from optmodels.equations.distance import Evaluator, RestrictionsAt
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.rows import Parameters, parameter_model
from optmodels.equations.weights import Weight
from optmodels.estimators.distance import Distance, OptimalDistance
from optmodels.numerics.arguments import require_choice
from optmodels.numerics.descent import descend
from optmodels.numerics.errors import (
    ConvergenceError,
    DataError,
    SpecificationError,
    listing,
)
from optmodels.numerics.linalg import lengths
from optmodels_solvers.arrays import Expression, Floats

_MAX_UPDATES = 500
_ROUGHLY_SETTLED, _SETTLED = 1e-6, 1e-9  # in standard errors


def record(
    function: Callable[[Any, Any], Any], parameters: Sequence[str], estimates: Sequence[str]
) -> RecordedFunction:
    """Record ``function(beta, pi)``, with pi in the place of a row of data."""
    if not callable(function):
        raise SpecificationError(f"Expected a function of (beta, pi), not {function!r}.")
    return RecordedFunction(
        lambda row, beta: function(beta, Parameters({name: row[name] for name in estimates})),
        parameters,
        "g",
    )


@dataclass
class System:
    """Restrictions ``g(beta, pi) = 0`` with an estimate of pi.

    Attributes
    ----------
    names : list of str
        The restrictions in use.
    notes, warnings : sequence of str
        What every fit is to say about the first stage.
    shift : mapping of str to float
        What is taken off each restriction, to make them hold in a bootstrap's population.
    """

    source: DistanceModel
    function: RecordedFunction
    names: list[str]
    first_stage: Estimates
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    shift: Mapping[str, float] = field(default_factory=dict)

    @property
    def _pi(self) -> dict[str, float]:
        return dict(zip(self.first_stage._names, self.first_stage._theta.tolist(), strict=True))

    def expressions(self, beta: Parameters) -> dict[str, Expression]:
        """State the restrictions in a model's variables, with pi as numbers."""
        try:
            g = self.function(self._pi, beta)
        except (ArithmeticError, ValueError) as error:
            raise DataError(
                f"The restrictions are not defined at the first-stage estimates: {error}."
            ) from None
        return {name: g[name] - self.shift.get(name, 0) for name in self.names}

    @cached_property
    def linear(self) -> bool:
        """Whether the restrictions are linear in beta, so that there is one minimum."""
        model = parameter_model(self.source._names)
        expressions = self.expressions(Parameters(model.theta.items())).values()
        return all(pyo.polynomial_degree(g) in (0, 1) for g in expressions)

    @cached_property
    def _cached_evaluator(self) -> Evaluator:
        pi, cov = self._pi, self.first_stage._cov
        ample = has_ample_units(self.first_stage)
        return Evaluator(self.function, self.names, self.source._names, pi, cov, ample)

    def at(self, theta: Floats) -> RestrictionsAt:
        at = self._cached_evaluator(theta)
        return replace(at, total=at.total - list(self.shift.values())) if self.shift else at

    def require_finite(self, theta: Floats) -> Floats:
        at = self.at(theta)
        finite = np.isfinite(np.column_stack([at.total, at.jacobian, at.sensitivity])).all(axis=1)
        if not at.finite:
            names = np.array(self.names)[~finite] if not finite.all() else self.names
            raise DataError(
                f"At the starting values, the restriction {listing(names)} or its derivative is "
                "not finite. Check the first-stage estimates, or choose other starting values."
            )
        return theta

    def __getstate__(self) -> dict[str, Any]:
        return without_caches(self)


class DistanceModel(Model):
    """A model ``g(beta, pi) = 0``, where pi has been estimated already."""

    _dropped_restrictions: Sequence[str] = ()
    _shift: Mapping[str, float] | None = None

    @abstractmethod
    def _system(self, settings: Settings, options: dict[str, Any]) -> System:
        """Return the restrictions with their first stage, taking its own `options` out."""

    def _first_stage_influence(self, first_stage: Estimates) -> Floats:
        """Return each row's share in the error of pi."""
        raise SpecificationError("A minimum distance fit has no rows of its own.")

    def _recentred(self, fit: Result) -> Self:
        """Return the model whose restrictions hold exactly at `fit`."""
        assert isinstance(fit._formulation, Distance)
        system, twin = fit._formulation.system, copy.copy(self)
        twin._shift = dict(zip(system.names, system.at(fit._theta).total.tolist(), strict=True))
        return twin

    def _formulation(
        self, method: Any, settings: Settings, options: Mapping[str, Any]
    ) -> Formulation:
        methods: dict[str, Callable[..., Formulation]] = {
            "onestep": self._onestep,
            "twostep": self._twostep,
            "iterated": self._iterated,
        }
        name = "twostep" if method is None else str(method).lower()
        require_choice("method", name, methods)
        options = dict(options)
        system = self._system(settings, options)
        if self._shift is not None:
            system = replace(system, source=self, shift=self._shift)
        return with_options(methods[name], options, system, settings, method=name)

    def _weighted(self, system: System, settings: Settings, given: Any, argument: str) -> Distance:
        weight = Weight.read(given, system.names, argument, self._dropped_restrictions)
        theta = self._clipped_start(settings)
        return Distance(system, system.require_finite(theta), weight, "one-step minimum distance")

    def _first_estimate(
        self, system: System, settings: Settings, first_step: Any
    ) -> tuple[Floats, Result | None]:
        if isinstance(first_step, pd.Series | Mapping):
            theta = self._values(first_step, "first_step", complete=True)
            return system.require_finite(theta), None
        given = "identity" if first_step is None else first_step
        formulation = self._weighted(system, settings, given, "first_step")
        first = Problem(formulation, replace(settings, cov=None, small_sample=False))._estimate()
        return first._theta, first

    def _onestep(self, system: System, settings: Settings, *, weight: Any = "identity") -> Distance:
        return self._weighted(system, settings, weight, "weight")

    def _twostep(self, system: System, settings: Settings, *, first_step: Any = None) -> Distance:
        theta, first = self._first_estimate(system, settings, first_step)
        step = OptimalDistance(system, theta, "two-step minimum distance", first)
        if first is None and settings.start is not None:
            step.start = settings.start
        return step

    def _iterated(self, system: System, settings: Settings, *, first_step: Any = None) -> Distance:
        theta, _ = self._first_estimate(system, settings, first_step)
        # Updates by Newton steps are quick, and give the start for those by the solver.
        rough, relaxation, previous = not settings.restrictions, 1.0, np.zeros(len(theta))
        for updates in range(1, _MAX_UPDATES + 1):
            title = f"iterated minimum distance ({updates} updates)"
            step, noise = OptimalDistance(system, theta, title, None), _ROUGHLY_SETTLED
            root = step.weight.root
            if rough:
                new = descend(system.at, theta, root, -np.inf, np.inf, linear=system.linear)
            else:
                optimum = Problem(step, replace(settings, cov=None))._optimise(settings.solver)
                new, noise = optimum.theta, max(_SETTLED, 10 * optimum.report.stationarity)
            slope = root @ system.at(theta).jacobian
            change = slope @ (new - theta)
            if np.linalg.norm(change) <= noise:
                if not rough:
                    return OptimalDistance(system, new, title, None)
                rough = False
            elif change @ (slope @ previous) < -0.8 * np.sum((slope @ previous) ** 2):
                relaxation /= 2  # the estimate swings back and forth
            previous = new - theta
            theta = theta + relaxation * previous
        worst = np.argmax(np.abs(previous) * lengths(slope))
        raise ConvergenceError(
            f"The weight has not settled after {_MAX_UPDATES} updates, and the estimates still "
            f"move ({self._names[worst]!r} is at {theta[worst]:.4g}). They can drift without end "
            "if the restrictions are false, or identify little. Use 'twostep'.",
            None,
            pd.Series(theta, self._names, name="estimate"),
        )
