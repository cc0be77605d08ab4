"""The steps that GMM and minimum distance share: one, two, or until the weight settles."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from optmodels.base.errors import ConvergenceError
from optmodels.base.types import WeightChoice
from optmodels.engine.estimation import estimate
from optmodels.engine.fit import Fit, Settings, Specification, Step
from optmodels.engine.formulation import Estimator
from optmodels.engine.instance import optimise
from optmodels.equations.conditions import Conditions
from optmodels.equations.distance import DistanceConditions
from optmodels.equations.weights import Weight
from optmodels.numerics.descent import descend
from optmodels.numerics.linalg import lengths
from optmodels_solvers.arrays import Floats

MAX_UPDATES = 500
_ROUGHLY_SETTLED, _SETTLED = 1e-6, 1e-9  # in standard errors, by descents and by the solver
_SWING = -0.8  # the share of the last change that the next one undoes, in an estimate that cycles

FirstStep = (
    WeightChoice | Mapping[str, float] | pd.Series | None
)  # a weight, or the estimate itself


class WeightedSpecification(Specification):
    """A model whose estimate minimises ``g' W g``.

    Attributes
    ----------
    names : list of str
        The entries of g in use.
    dropped : sequence of str
        Those left out as redundant, which a user's weight may still name.
    centre : mapping of str to float, or None
        What is taken off each, in a recentred bootstrap.
    """

    names: list[str]
    dropped: Sequence[str] = ()
    centre: Mapping[str, float] | None = None
    family: ClassVar[str]  # in titles
    damped: ClassVar[bool] = False  # if so, updates begin as descents, and are cut if they swing

    @cached_property
    @abstractmethod
    def conditions(self) -> Conditions | DistanceConditions: ...

    @abstractmethod
    def weighted(self, start: Floats, weight: Weight, title: str) -> Estimator:
        """Return the estimator for a weight that is not efficient."""

    @abstractmethod
    def efficient(
        self, start: Floats, earlier: Floats, title: str, first: Fit | None, *, local: bool = False
    ) -> Estimator:
        """Return that for the efficient weight at `earlier`; if `local`, with no other starts."""

    @abstractmethod
    def never_settles(self, updates: int, moving: str) -> str:
        """Say why the iteration has not ended, given how the parameter that moves most does so."""

    @abstractmethod
    def step(self, estimator: Estimator) -> Step:
        """Give an estimator the inference that the model's methods have as a rule."""

    def inefficient_step(self, estimator: Estimator) -> Step:
        """Do so for one whose criterion is not chi-square: a second step gives its ratios."""
        return replace(self.step(estimator), for_ratio_tests=self._efficient_at_estimate)

    def _efficient_at_estimate(self, fit: Fit, repeated: bool) -> Estimator:
        return self.second_step(fit.theta)

    def initial(self, settings: Settings) -> Floats:
        return self.conditions.require_finite(super().initial(settings))

    def given_weight(self, given: WeightChoice, argument: str) -> Weight:
        return Weight.read(given, self.names, argument, self.dropped)

    def first_step(self, settings: Settings) -> Step:
        """Return the default first step, which has the same parameters."""
        return self.onestep(settings)

    def first_estimate(self, settings: Settings, given: FirstStep) -> tuple[Floats, Fit | None]:
        """Read ``first_step=``, and solve the step unless its estimate is given."""
        if isinstance(given, pd.Series | Mapping):
            theta = self.read_values(given, "first_step", complete=True)
            return self.conditions.require_finite(theta), None
        step = (
            self.first_step(settings)
            if given is None
            else self._given(settings, given, "first_step")
        )
        first = estimate(step, replace(settings, cov=None, small_sample=False))
        return first.theta, first

    def _given(self, settings: Settings, given: WeightChoice, argument: str) -> Step:
        weight = self.given_weight(given, argument)
        title = f"one-step {self.family}"
        return self.inefficient_step(self.weighted(self.initial(settings), weight, title))

    def second_step(self, theta: Floats) -> Estimator:
        """Return the efficient estimator whose weight and start are both at `theta`."""
        return self.efficient(theta, theta, f"two-step {self.family}", None)

    def onestep(self, settings: Settings, *, weight: WeightChoice = "identity") -> Step:
        return self._given(settings, weight, "weight")

    def twostep(self, settings: Settings, *, first_step: FirstStep = None) -> Step:
        theta, first = self.first_estimate(settings, first_step)
        start = settings.start if first is None and settings.start is not None else theta
        estimator = self.efficient(start, theta, f"two-step {self.family}", first)
        return replace(self.step(estimator), first=first)

    def iterated(self, settings: Settings, *, first_step: FirstStep = None) -> Step:
        conditions, theta = self.conditions, self.first_estimate(settings, first_step)[0]
        rough, relaxation = self.damped and settings.presolve and not settings.restrictions, 1.0
        previous, report, path = np.zeros(len(theta)), None, [theta]
        for updates in range(1, MAX_UPDATES + 1):
            title, slope = f"iterated {self.family} ({updates} updates)", conditions.at(theta).slope
            if rough:
                root, linear = conditions.efficient_weight(theta).root, conditions.linear
                new = descend(conditions.at, theta, root, -np.inf, np.inf, linear=linear)
                noise = _ROUGHLY_SETTLED
            else:
                step = self.efficient(theta, theta, "an update of the weight", None, local=True)
                optimum = optimise(
                    step,
                    settings.restrictions,
                    settings.solver,
                    presolve=settings.presolve,
                    for_start=True,
                )
                new, report = optimum.theta, optimum.report
                # A step shorter than the certificate's residual is the solver's noise.
                noise = max(_SETTLED, 10 * report.stationarity)
            change, last = slope @ (new - theta), slope @ previous
            if np.linalg.norm(change) <= noise:
                if not rough:
                    settled = self.efficient(new, new, title, None, local=True)
                    return replace(self.step(settled), iterated=settings)
                rough = False
            elif self.damped and change @ last < _SWING * (last @ last):
                relaxation /= 2
            previous = new - theta
            theta = theta + relaxation * previous if self.damped else new
            path.append(theta)
        worst = int(np.argmax(np.abs(previous) * lengths(slope)))
        moving = f"{self.parameters[worst]!r} {_course(np.array(path)[:, worst])}"
        last_iterate = pd.Series(theta, self.parameters, name="estimate")
        raise ConvergenceError(self.never_settles(MAX_UPDATES, moving), report, last_iterate)


def _course(values: Floats) -> str:
    """Describe the values that a parameter has taken, update by update."""
    late = values[len(values) // 2 :]
    if abs(np.sign(np.diff(late)).sum()) < len(late) - 1:
        return f"goes back and forth between {late.min():.4g} and {late.max():.4g}"
    return f"moves the same way at each one, and has gone from {values[0]:.4g} to {values[-1]:.4g}"
