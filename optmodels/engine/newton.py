"""Inner solves, which may end in Newton's method on a program's compiled rows.

A draw, a jackknife's refit and a point of a profile each begin near their optimum, and stating,
scaling and handing over the program would be most of their cost. Whatever is not plainly a regular
minimum is left to the solver, which also names the cause of a failure.
"""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optmodels.base.errors import OptModelsError
from optmodels.engine.edits import Binding
from optmodels.engine.fit import Settings, Step
from optmodels.engine.formulation import Estimator, Solved
from optmodels.engine.instance import Instance
from optmodels.numerics.linalg import lengths, null_space
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.certificate import Certificate
from optmodels_solvers.report import SolveReport
from optmodels_solvers.route import Leg, record
from optmodels_solvers.solve import Solution
from optmodels_solvers.solver import Solver

_STEPS = 10
_ARRIVED = 1e-8  # in standard errors, as the solver's tolerance is
_LEVEL = 1e-13  # a relative rise that is only the rounding of a sum
_FORETOLD = 0.25  # how far a step's fall may be from the expansion's, as a share of that
_SHORT = 0.01  # in standard errors: a step whose fall may be lost in rounding
_REGULAR = 0.01  # a curvature from which the solver's certificate would look for no inflection
_DISTINCT = 1e-4  # a singular value of the units' root, with columns of length one


class Expansion(NamedTuple):
    """A minimised criterion at one point, to second order in theta.

    Attributes
    ----------
    objective, criterion : float
        As in `Solved`.
    units : callable
        Returns the root for theta and the factor of `value` that the program's `Scaling` has.
    """

    value: float
    gradient: Floats
    hessian: Floats
    objective: float
    criterion: float
    units: Callable[[], tuple[Floats, float]]


class Expands(ABC):
    """The starts of a program whose other variables, if any, are explicit functions of theta."""

    @property
    def single_peaked(self) -> bool:
        """Whether any start leads to the one optimum."""
        return False

    @abstractmethod
    def expansion(self, theta: Floats) -> Expansion | None:
        """Return it, or None outside the limits or where it is not finite."""


def is_unsteered(solver: Solver) -> bool:
    """Tell the default solver, which the user neither steers nor watches."""
    return solver.name == "ipopt" and not (solver.options or solver.log)


class Deferred(Instance):
    """An instance that stands at `theta`, and is stated only if somebody reads its model."""

    def __init__(self, estimator: Estimator, theta: Floats) -> None:
        self.estimator, self.presolve, self.for_start = estimator, True, False
        self._theta = theta

    @cached_property
    def model(self) -> PyomoModel:
        return Instance(self.estimator._replace(start=self._theta)).model


class Descended(Solved):
    """A point that Newton's method has reached, and that passes the certificate."""

    def __init__(
        self, instance: Deferred, theta: Floats, held: Floats, at: Expansion, report: SolveReport
    ) -> None:
        binding = Binding(held, held, [], [], [], {}, np.zeros(len(held)))
        vars(self).update(binding=binding, theta=theta, criterion=at.criterion)
        self.instance, self._report = instance, report

    @property
    def report(self) -> SolveReport:
        return self._report

    @cached_property
    def model(self) -> PyomoModel:
        return self.instance.model

    @cached_property
    def solution(self) -> Solution:
        return self.instance.resume().solution


def allows_newton(step: Step, settings: Settings) -> bool:
    """Tell whether a step's inner solves may go without the solver. Outside code's never do."""
    unchosen = is_unsteered(settings.solver) and not settings.solver_chosen
    return unchosen and settings.presolve and not step.specification.outside


def inner_solve(step: Step, settings: Settings) -> Descended | None:
    """Solve one of many fits, if its settings leave that to Newton's method and it succeeds."""
    estimator, starts = step.estimator, step.estimator.starts
    plain = not settings.restrictions and settings.starts is None
    if not (settings.inner and plain and allows_newton(step, settings)):
        return None
    if not (isinstance(starts, Expands) and (settings.start is not None or starts.single_peaked)):
        return None
    return by_newton(estimator, estimator.start, np.empty((0, len(estimator.start))))


@np.errstate(all="ignore")
def by_newton(estimator: Estimator, theta: Floats, held: Floats) -> Descended | None:
    """Minimise from `theta`, in the directions d with ``held @ d = 0``; None if that is in doubt.

    Every step must be a full one, downhill, and from a convex point. Near an inflection such a step
    is long, and can end in another basin than the solver's. So where there may be several, the
    criterion must also fall by about what the expansion foretold, ``-slope'step / 2``.
    """
    starts, started = estimator.starts, time.perf_counter()
    if not isinstance(starts, Expands) or estimator.formulation.equilibrium is not None:
        return None
    at = starts.expansion(theta)
    if at is None:
        return None
    free = null_space(held, np.sqrt(np.abs(np.diag(at.hessian))) + np.finfo(float).tiny)
    factor, left = at.units()[1], np.inf
    for count in range(_STEPS):  # noqa: B007
        slope, curvature = at.gradient @ free, free.T @ at.hessian @ free
        try:
            np.linalg.cholesky(curvature)
            step = -np.linalg.solve(curvature, slope)
        except np.linalg.LinAlgError:
            return None
        before, left = left, np.sqrt(abs(factor * slope @ step))
        if not _ARRIVED < left < before:  # rounding may stop it sooner
            break
        theta = theta + free @ step
        trial = starts.expansion(theta)
        if trial is None or trial.value > at.value + _LEVEL * abs(at.value):
            return None
        share = (at.value - trial.value) / (-slope @ step / 2)
        if not starts.single_peaked and left > _SHORT and abs(share - 1) > _FORETOLD:
            return None
        at = trial
    certificate = _certified(at, free)
    if certificate is None:
        return None
    seconds = time.perf_counter() - started
    report = SolveReport(
        "Newton's method", "", "converged", count, seconds, at.objective, certificate
    )
    solved = Descended(Deferred(estimator, theta), theta, held, at, report)
    try:
        estimator.guard.verify(solved)
    except OptModelsError:
        return None
    record(Leg("Newton's method", count))
    return solved


def _certified(at: Expansion, free: Floats) -> Certificate | None:
    """Return the certificate of a regular minimum, in the units that the solver's would have.

    With F the root of those units, and B a basis of the `free` directions for which ``F B`` is
    orthonormal, stationarity is ``|B'gradient|`` and curvature the least eigenvalue of ``B'H B``.
    """
    root, factor = at.units()
    scale = lengths(root @ free)
    if not (np.isfinite(root).all() and free.size and len(root) >= free.shape[1]):
        return None
    _, sizes, directions = np.linalg.svd(root @ free / scale, full_matrices=False)
    if sizes[-1] < _DISTINCT:
        return None
    basis = free / scale @ directions.T / sizes
    stationarity = factor * float(np.linalg.norm(at.gradient @ basis))
    curvature = factor * float(np.linalg.eigvalsh(basis.T @ at.hessian @ basis)[0])
    certificate = Certificate(0.0, stationarity, 0.0, curvature)
    return certificate if certificate.passed and curvature > _REGULAR else None
