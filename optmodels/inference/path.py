"""The ratio statistic as a function of the values at which some targets are held."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.core as pyo

from optmodels.engine.wald import standard_errors
from optmodels.equations.recording import with_parameters
from optmodels.equations.rows import parameter_model, read_values, write_values
from optmodels.equations.targets import Targets
from optmodels.inference.ratio import chosen_solver, ratio_problem, rise_to
from optmodels.inference.snapshot import Snapshot
from optmodels.numerics.errors import ConvexHullError, SolveError, SpecificationError, listing
from optmodels.numerics.linalg import rank_of
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solve import solve
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.core.result import Result


def rough_covariance(fit: Result) -> Floats:
    """Return a covariance to size steps by, which is positive even for a parameter on a bound."""
    cov = fit._cov
    if not (fit._binding.inequalities or fit._binding.boundary) and np.diag(cov).all():
        return cov
    guess = fit._formulation.spread(fit._theta) ** 2 / (fit.nobs or 1)
    widened: Floats = cov + np.diag(np.where(np.diag(cov) > 0, 1e-2 * np.diag(cov), guess))
    return widened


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

    def __init__(self, fit: Result, targets: Targets, solver: Any, trusted: float) -> None:
        self.labels = targets.labels
        self._targets, self._trusted = targets, trusted
        self._solver = chosen_solver(fit, solver)
        self._problem, theta, self._minimum = ratio_problem(fit, fit._profiled())
        self.centre, jacobian = targets.at_estimate(theta)
        if not jacobian.any(axis=1).all():
            raise SpecificationError(
                f"{listing(self.labels)} must vary with the parameters at the estimate."
            )
        equalities = fit._binding.equalities
        freedom = rank_of(np.vstack([equalities, jacobian])) - rank_of(equalities)
        self.pinned = freedom < len(jacobian)
        rough = rough_covariance(fit)
        self.cov: Floats = jacobian @ rough @ jacobian.T
        self._units = standard_errors(rough)
        self.failure: SolveError | None = None

        model = self._problem.model
        self._restrictions = self._problem._edits().restrictions
        self._bodies = self._stated_in(model)
        self._starts = [(self.centre, Snapshot(model))]
        self._held = pyo.Constraint(pyo.Any)
        model.add_component("(profile)", self._held)
        limited = self._restrictions or any(v.bounds != (None, None) for v in model.theta.values())
        self._near_edges = limited and all(b.polynomial_degree() == 1 for b in self._bodies)

    def _stated_in(self, model: PyomoModel) -> list[Any]:
        return [with_parameters(each, model.theta) for each in self._targets.expressions]

    def _start_near(self, values: Floats) -> None:
        scale = standard_errors(self.cov)
        distances = [np.linalg.norm((values - seen) / scale) for seen, _ in self._starts]
        self._starts[int(np.argmin(distances))][1].restore()

    def statistic(self, values: Floats) -> float:
        """Return the rise in the criterion: infinite outside the hull, NaN if the solve fails."""
        self._start_near(values)
        for at, (body, value) in enumerate(zip(self._bodies, values.tolist(), strict=True)):
            self._held[at] = body == value
        try:
            optimum = self._problem._optimise(self._solver)
        except ConvexHullError:
            return math.inf
        except SolveError as error:
            if error.cut_short:
                raise
            self.failure = error
            return math.nan
        if optimum.binding.foreign:
            raise SpecificationError(
                f"There is no profile of {listing(self.labels)}: away from the estimate, "
                f"{optimum.binding.foreign[0]} binds, and the ratio is no longer chi-square."
            )
        rise = rise_to(optimum, self._minimum, self._problem)
        if rise <= self._trusted:
            self._starts.append((values, Snapshot(self._problem.model)))
        return rise

    def room(self, direction: Floats, wanted: float) -> float:
        """Return how far, up to `wanted`, the parameter space reaches in `direction`."""
        # The range of a nonlinear target is costly to find, so that waits until a solve has failed.
        if not self._near_edges and self.failure is None:
            return wanted
        self._start_near(self.centre + wanted * direction)
        source = self._problem.model.theta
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
        # A faint pull towards the start settles the parameters that have no part in the targets.
        moves = zip(model.theta.values(), start.tolist(), units.tolist(), strict=True)
        pull = sum(((entry - origin) / unit) ** 2 for entry, origin, unit in moves)
        model.objective = pyo.Objective(expr=1e-6 * pull - model.share)
        try:
            solve(model, Solver(), scaling=lambda: Scaling(units=[(model.theta, units)]))
        except SolveError:
            return wanted  # the solve of the estimator itself will then say more
        return wanted if model.share.value > 1 - 1e-6 else wanted * max(model.share.value, 0.0)

    def rival_within(self, fit: Result, critical: float) -> bool:
        """Tell whether another of the fit's optima is too good for the ratio test to reject."""
        rivals: Any = [] if fit._optima is None else fit._optima.to_numpy(float)[1:4, 2:]
        self._held.clear()
        for theta in rivals:
            try:
                optimum = self._problem._optimise(self._solver, theta, fall_back=False)
            except SolveError:
                continue
            if 1e-6 < optimum.criterion - self._minimum < critical:
                return True
        return False
