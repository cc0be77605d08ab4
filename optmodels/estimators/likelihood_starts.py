"""Starts and guards of maximum likelihood."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.random import Generator

from optmodels.base.errors import ConvergenceError, IdentificationError, SolveError
from optmodels.engine.edits import Binding, Edits
from optmodels.engine.formulation import Estimator, Guard, Preparation, Solved, Starts
from optmodels.engine.newton import Expands, Expansion, is_unsteered
from optmodels.equations.density import Density
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import read_values, write_values
from optmodels.estimators.curvature import require_no_inflection, require_peak
from optmodels.estimators.likelihood import MaximumLikelihood, natural_units
from optmodels.numerics.descent import ascend
from optmodels.numerics.linalg import lengths
from optmodels.numerics.tolerances import SAME_POINT
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.bridge.compiler import linearise
from optmodels_solvers.route import Leg, record
from optmodels_solvers.solver import Solver

_ARRIVED = 5e-9  # in log likelihood: 1e-4 standard errors
_MANY_ROWS = 20_000  # from here on a pass over the rows costs more than the solver does
_BHHH_STEPS, _HALVINGS = 20, 4
_WITHIN_REACH = 1.0  # of Newton's method: the square of a distance in standard errors

# Raises if a model's structure shows, from theta, that it has no maximum in the directions d with
# ``held @ d = 0``.
RequireMaximum = Callable[[Floats, Floats], None]


@dataclass(eq=False)
class LikelihoodStarts(Starts, Expands):
    """Falls back on the model's `own` start, and on random ones unless it is `single_peaked`."""

    program: MaximumLikelihood
    own: Callable[[], Floats]
    single_peaked: bool = field(default=False, kw_only=True)

    @property
    def density(self) -> Density:
        return self.program.density

    def expansion(self, theta: Floats) -> Expansion | None:
        at = self.density.at(theta)
        if not (np.array_equal(self.density.within(theta), theta) and at.finite):
            return None
        units = partial(natural_units, at)
        return Expansion(-at.value, -at.gradient, at.information, at.value, -2 * at.value, units)

    def random(
        self, theta: Floats, restrictions: Restrictions, count: int, rng: Generator
    ) -> Sequence[Floats]:
        density = self.density
        reach = np.sqrt(len(density.sample) / len(theta)) * density.at(theta).inverse_root
        points = theta + rng.standard_normal((count, len(theta))) @ reach.T
        for name, (lower, upper) in density.limits.items():
            if lower is not None and upper is not None:
                points[:, density.parameters.index(name)] = rng.uniform(lower, upper, count)
        # The density may not exist on a limit, so a point goes at most most of the way to one.
        pairs = ((point, density.within(point)) for point in points)
        return [np.where(a == b, a, 0.9 * b + 0.1 * theta) for a, b in pairs]

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        own = self.density.within(self.own(), restrictions.bounds)
        if not np.array_equal(own, theta):
            yield own
        if not self.single_peaked and self.density.at(own).finite:
            yield from super().fallbacks(own, restrictions)

    def improve(self, model: PyomoModel, restrictions: Restrictions, solver: Solver) -> Preparation:
        density, theta = self.density, read_values(model.theta)
        if not density.can_start(theta):
            raise ConvergenceError("The log likelihood is not finite at this starting point.")
        costly = density.costly
        if restrictions.relations or restrictions.fixed or (restrictions and not costly):
            return Preparation()
        within = partial(density.within, bounds=restrictions.bounds)
        # Newton's steps cost less than the solver's, and with one peak they end at the same place.
        sure = self.single_peaked and is_unsteered(solver)
        if costly or sure or len(density.sample) >= _MANY_ROWS:
            if costly:
                theta = _bhhh(density, theta, within)
            theta = ascend(density.at, theta, np.zeros(len(theta), dtype=bool), within)
            write_values(model.theta, theta)
        # From a cold start the barrier would first push an optimum away from the limits.
        at = density.at(theta)
        ahead = np.nextafter(theta, np.copysign(np.inf, at.gradient))
        _, gain = at.newton_step(held=within(ahead) != ahead)
        return Preparation([] if gain < _ARRIVED else None)


@np.errstate(all="ignore")
def _bhhh(density: Density, theta: Floats, within: Callable[[Floats], Floats]) -> Floats:
    """Climb by regressing ones on the scores, until the top is a standard error away.

    Far from its top a simulated likelihood is seldom concave, and Newton's steps then overshoot.
    These need no second derivatives either.
    """
    at, count = density.at(theta), 0
    while count < _BHHH_STEPS:
        scale = lengths(at.scores)
        step = np.linalg.lstsq(at.scores / scale, np.ones(len(at.scores)))[0] / scale
        if at.scores.sum(axis=0) @ step < _WITHIN_REACH:
            break
        height = at.value
        points = (at.theta + step / 2**halvings for halvings in range(_HALVINGS))
        trials = (density.at(point) for point in points if np.array_equal(within(point), point))
        # The scores bring the value with them.
        higher = next((t for t in trials if np.isfinite(t.scores).all() and t.value > height), None)
        if higher is None:
            break
        at, count = higher, count + 1
    record(Leg("BHHH steps", count))
    return at.theta


@dataclass(eq=False)
class LikelihoodGuard(Guard):
    """Refuses a stationary point that is no peak, and names the cause where the model can.

    Attributes
    ----------
    at_end : bool
        Whether a start would show `require_maximum` only a part of the cause.
    """

    program: MaximumLikelihood
    start: Floats
    require_maximum: RequireMaximum | None = None
    at_end: bool = False

    @property
    def density(self) -> Density:
        return self.program.density

    def check(self, theta: Floats, edits: Edits) -> None:
        if not self.at_end:
            self._diagnose(theta, edits)

    def _diagnose(self, theta: Floats, edits: Edits) -> None:
        if not (self.require_maximum and edits.replayable):
            return
        restrictions, names = edits.restrictions, self.density.parameters
        held = np.eye(len(names))[np.isin(names, [*restrictions.bounds, *restrictions.fixed])]
        if bodies := [body for _, body, _ in restrictions.relations.values()]:
            slopes = linearise(bodies, restrictions.owner.theta)[1]
            held = np.vstack([held, np.eye(len(names))[(slopes != 0).any(axis=0)]])
        self.require_maximum(theta, held)

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        last = None if error.last_iterate is None else np.asarray(error.last_iterate)
        if last is not None and np.isfinite(last).all():
            try:
                self._diagnose(last, edits)
            except IdentificationError as cause:
                return cause
        return error

    def verify(self, solved: Solved) -> None:
        theta, binding = solved.theta, solved.binding
        if binding.invalidating_edits:
            return
        for name in binding.boundary:
            # An interior-point solver stops a hair short of the limit.
            variable = solved.model.theta[name]
            limits = [limit for limit in variable.bounds if limit is not None]
            variable.set_value(min(limits, key=lambda limit: abs(limit - variable.value)))
            theta = read_values(solved.model.theta)
        held = self._reached(solved.model, binding) if binding.inequalities else binding.jacobian
        at = self.density.at(theta)
        if self.require_maximum:
            self.require_maximum(at.theta, held)
        if not at.finite:
            raise ConvergenceError("The log likelihood is not finite on the boundary reached.")
        require_peak(self.density, at, held)
        if not np.any(binding.curvature):  # or a straight step would leave the restrictions
            require_no_inflection(self.density, at, held)

    def _reached(self, model: PyomoModel, binding: Binding) -> Floats:
        """Return the Jacobian of the restrictions at their limits, in the units of the start.

        On a plateau the standard errors are so large that even a distant limit seems to bind.
        """
        relations = [(v.lb, v, v.ub) for v in model.theta.values()]
        relations += Edits(model).restrictions.relations.values()
        values, slopes = linearise([body for _, body, _ in relations], model.theta)
        limits = np.array([(lower, upper) for lower, _, upper in relations], dtype=float)
        scale = self.program.parameter_scale(self.start)
        units = np.abs(slopes) @ (np.abs(read_values(model.theta)) + scale)
        reached = (np.abs(limits - values[:, None]) <= SAME_POINT * units[:, None]).any(axis=1)
        return np.vstack([binding.equalities, slopes[reached]])


def likelihood_estimator(density: Density, start: Floats, *, guarded: bool = True) -> Estimator:
    """Return maximum likelihood for a density of which nothing more is known."""
    program = MaximumLikelihood(density)
    guard = LikelihoodGuard(program, start) if guarded else Guard(program)
    return Estimator(program, start, LikelihoodStarts(program, start.copy), guard)
