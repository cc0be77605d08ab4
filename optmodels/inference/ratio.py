"""The ratio statistic: under one null, and along a path of them."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo

from optmodels.base.errors import (
    ConvergenceError,
    ConvexHullError,
    SolveError,
    SpecificationError,
    listing,
)
from optmodels.base.types import Constraints, SolverChoice
from optmodels.engine.edits import Edits, Statement
from optmodels.engine.estimates import critical_value
from optmodels.engine.estimation import criterion_factor
from optmodels.engine.fit import Fit
from optmodels.engine.formulation import Solved
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.instance import Instance
from optmodels.engine.newton import allows_newton, by_newton
from optmodels.equations.recording import with_parameters
from optmodels.equations.restrictions import Restrictions, Targets
from optmodels.equations.rows import parameter_model, read_values, write_values
from optmodels.numerics.linalg import rank_of, standard_errors
from optmodels.numerics.tolerances import SAME_CRITERION
from optmodels_solvers.array_nodes import known_degree
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solve import solve
from optmodels_solvers.solver import Solver

_LARGE_CRITERION = 1000  # beyond this, rounding in the criterion grows with it
_DOUBTED = 0.9  # a rejection at this level is checked for a local optimum
_ANCHOR = 1e-6  # the weight on staying near the start, against a unit gain from reaching the target


def ratio_problem(fit: Fit, *, repeated: bool = False) -> tuple[Instance, Floats, float]:
    """Return a solved program to add restrictions to, with its parameters and its criterion."""
    estimator = fit.step.for_ratio_tests(fit, repeated)
    if estimator is fit.step.estimator:
        return fit.instance.clone(), fit.theta, fit.criterion
    refusal = "The edits to this problem cannot be carried to an efficient weight."
    instance = Instance(estimator, fit.restrictions(refusal))
    optimum = instance.optimise(fit.settings.solver)
    return instance, optimum.theta, optimum.criterion


def rise_to(restricted: Solved, unrestricted: float, instance: Instance) -> float:
    """Return the rise in the criterion, which must not fall under a restriction."""
    rise = restricted.criterion - unrestricted
    if rise < -SAME_CRITERION * max(1.0, abs(unrestricted) / _LARGE_CRITERION):
        raise ConvergenceError(
            f"The fit is only a local optimum: the criterion is {-rise:.4g} lower under the "
            "constraints. Fit again with start= set to this error's last_iterate, or with starts=.",
            restricted.report,
            instance.named(restricted.theta),
        )
    return max(rise, 0.0)


def _lowest(instance: Instance, found: Solved, solver: Solver) -> Solved:
    """Return `found`, or a lower optimum of the same restricted program in another valley."""
    for start in instance.estimator.starts.lower_valleys(found):
        with suppress(SolveError):
            other = instance.optimise(solver, start, fall_back=False)
            if other.criterion < found.criterion - SAME_CRITERION and not other.flat:
                return other
    return found


def ratio_test(
    fit: Fit,
    constraints: Constraints | Restrictions,
    solver: SolverChoice | None = None,
    alternative: str = "two-sided",
) -> HypothesisTest:
    """Test equality constraints; see `Result.lr_test`."""
    if not (null := fit.estimates.null(constraints, "A ratio test")):
        return HypothesisTest.withheld(fit.estimates.no_ratio)
    instance, theta, unrestricted = ratio_problem(fit)
    gaps, _ = null.restrictions.linearised(theta, "A ratio test")
    null.restrictions.impose(instance.model)
    try:
        restricted = instance.optimise(fit.solver(solver), theta)
    except ConvexHullError as error:
        return HypothesisTest.chi_square(np.inf, null.df, str(error)).one_sided(alternative, gaps)
    if restricted.criterion - unrestricted > critical_value(_DOUBTED, null.df):
        restricted = _lowest(instance, restricted, fit.solver(solver))
    if edits := restricted.binding.invalidating_edits:
        return HypothesisTest.withheld(f"Under the null, {edits[0]} binds.")
    rise = rise_to(restricted, unrestricted, instance) / criterion_factor(fit)
    return HypothesisTest.chi_square(rise, null.df).one_sided(alternative, gaps)


def rough_covariance(fit: Fit) -> Floats:
    """Return a covariance to size steps by, which is positive even for a parameter on a bound."""
    cov = np.nan_to_num(fit.estimates.cov) if fit.moves else fit.estimates.cov
    if (
        not (fit.estimates.binding.inequalities or fit.estimates.binding.boundary)
        and np.diag(cov).all()
    ):
        return cov
    guess = fit.formulation.parameter_scale(fit.theta) ** 2 / (fit.nobs or 1)
    widened: Floats = cov + np.diag(np.where(np.diag(cov) > 0, np.diag(cov) / 100, guess))
    return widened


class _Start(NamedTuple):
    """A solution at some values of the targets, and what puts the model back there."""

    values: Floats
    theta: Floats
    restore: Callable[[], None]


class RatioPath:
    """Solves a copy of a fit's problem under ``targets = values``, each time from a near solution.

    Parameters
    ----------
    trusted : float
        Only solutions whose statistic is below this serve as starts. One far above it may lie in
        another basin, and following that back would give too short an interval.

    Attributes
    ----------
    centre : ndarray
        The targets at the estimate, where the statistic is zero.
    cov : ndarray
        Roughly their covariance.
    pinned : bool
        Whether the fit's equality constraints leave the targets less than full freedom.
    failure : SolveError or None
        Why the latest statistic that is NaN is so.
    """

    def __init__(
        self, fit: Fit, targets: Targets, solver: SolverChoice | None, trusted: float
    ) -> None:
        self.labels = targets.labels
        self._targets, self._trusted = targets, trusted
        self._solver, self._factor = fit.solver(solver), criterion_factor(fit)
        self._instance, theta, self._minimum = ratio_problem(fit, repeated=True)
        self.centre, jacobian = targets.at_estimate(theta)
        if not jacobian.any(axis=1).all():
            raise SpecificationError(
                f"{listing(self.labels)} must vary with the parameters at the estimate."
            )
        equalities = fit.estimates.binding.equalities
        freedom = rank_of(np.vstack([equalities, jacobian])) - rank_of(equalities)
        self.pinned = freedom < len(jacobian)
        rough = rough_covariance(fit)
        self.cov: Floats = jacobian @ rough @ jacobian.T
        self._units = standard_errors(rough)
        self.failure: SolveError | None = None

        model = self._instance.model
        edits = Edits(model)
        self._restrictions, self._bodies = edits.restrictions, self._stated_in(model)
        self._starts = [_Start(self.centre, theta, self._instance.snapshot())]
        self._held = pyo.Constraint(pyo.Any)
        model.add_component("(profile)", self._held)
        limited = self._restrictions or any(v.bounds != (None, None) for v in model.theta.values())
        linear = all(known_degree(body) == 1 for body in self._bodies)
        self._near_edges = limited and linear
        unedited = edits.replayable and not (self._restrictions or edits.added_variables)
        usual = solver is None and allows_newton(fit.step, fit.settings)
        self._by_newton = linear and unedited and usual and not self.pinned
        self._jacobian, self._shifts = jacobian, rough @ jacobian.T

    def _stated_in(self, model: PyomoModel) -> list[Expression]:
        return [with_parameters(each, model.theta) for each in self._targets.expressions]

    def _nearest(self, values: Floats) -> _Start:
        scale = standard_errors(self.cov)
        return min(self._starts, key=lambda seen: np.linalg.norm((values - seen.values) / scale))

    def _descend(self, values: Floats) -> Solved | None:
        """Take Newton's steps from the nearest solution, moved as the covariance predicts."""
        if not self._by_newton:
            return None
        near = self._nearest(values)
        theta = near.theta + self._shifts @ np.linalg.solve(self.cov, values - near.values)
        return by_newton(self._instance.estimator, theta, self._jacobian)

    def _stand_at(self, theta: Floats) -> None:
        write_values(self._instance.model.theta, theta)
        Statement.of(self._instance.model).warm_start = None

    def statistic(self, values: Floats) -> float:
        """Return the rise in the criterion: infinite outside the hull, NaN if the solve fails."""
        if descended := self._descend(values):
            return self._rise(values, descended, partial(self._stand_at, descended.theta))
        self._nearest(values).restore()
        for at, (body, value) in enumerate(zip(self._bodies, values.tolist(), strict=True)):
            self._held[at] = body == value
        try:
            optimum = self._instance.optimise(self._solver)
        except ConvexHullError:
            return math.inf
        except SolveError as error:
            if error.cut_short:
                raise
            self.failure = error
            return math.nan
        if edits := optimum.binding.invalidating_edits:
            raise SpecificationError(
                f"There is no profile of {listing(self.labels)}: away from the estimate, "
                f"{edits[0]} binds, and the ratio is no longer chi-square."
            )
        return self._rise(values, optimum, self._instance.snapshot())

    def _rise(self, values: Floats, optimum: Solved, restore: Callable[[], None]) -> float:
        rise = rise_to(optimum, self._minimum, self._instance) / self._factor
        if rise <= self._trusted:
            self._starts.append(_Start(values, optimum.theta, restore))
        return rise

    def room(self, direction: Floats, wanted: float) -> float:
        """Return how far, up to `wanted`, the parameter space reaches in `direction`."""
        # The range of a nonlinear target is costly to find, so that waits until a solve has failed.
        if not self._near_edges and self.failure is None:
            return wanted
        self._nearest(self.centre + wanted * direction).restore()
        source = self._instance.model.theta
        model, start = parameter_model(source), read_values(source)
        self._restrictions.impose(model)
        for name, entry in source.items():
            model.theta[name].bounds = entry.bounds
            if entry.fixed:
                model.theta[name].fix(entry.value)
        write_values(model.theta, start)
        model.share = pyo.Var(bounds=(None, 1), initialize=0.0)
        model.held = pyo.Constraint(pyo.Any)
        for at, body in enumerate(self._stated_in(model)):
            model.held[at] = body == self.centre[at] + wanted * direction[at] * model.share
        units = wanted * np.where(self._units > 0, self._units, 1.0)
        # A faint cost of leaving the start settles the parameters that have no part in the targets.
        moves = zip(model.theta.values(), start.tolist(), units.tolist(), strict=True)
        distance = sum(((entry - origin) / unit) ** 2 for entry, origin, unit in moves)
        model.objective = pyo.Objective(expr=_ANCHOR * distance - model.share)
        try:
            solve(model, Solver(), scaling=lambda: Scaling(units=[(model.theta, units)]))
        except SolveError:
            return wanted  # the solve of the estimator itself will then say more
        return wanted if model.share.value > 1 - _ANCHOR else wanted * max(model.share.value, 0.0)

    def other_optimum_within(self, fit: Fit, critical: float) -> bool:
        """Tell whether another of the fit's optima is too good for the ratio test to reject."""
        self._held.clear()
        if fit.optima is None:
            return False
        for theta in fit.optima.to_numpy(float)[1:4, 2:]:
            try:
                optimum = self._instance.optimise(self._solver, theta, fall_back=False)
            except SolveError:
                continue
            if SAME_CRITERION < optimum.criterion - self._minimum < critical * self._factor:
                return True
        return False
