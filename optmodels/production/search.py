"""Starting values: many cheap descents of the concentrated objective.

Nothing found here is reported. The lowest points are solved and certified as Pyomo models.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import write_values
from optmodels.numerics.parallel import run_tasks
from optmodels.production.guesses import Guesses
from optmodels.production.objective import Concentrated
from optmodels_solvers.arrays import Floats
from optmodels_solvers.bridge.compiler import linearise

_MAX_EVALUATIONS = 150
_ROUGH, _FINE = 1e-4, 1e-9  # the relative fall in the objective at which a descent stops
_SAME = 0.01  # the distance in x within which two ends are one minimum
_KEPT = 3


class End(NamedTuple):
    """Where a descent stopped, and whether it stopped by itself."""

    x: Floats
    objective: float
    settled: bool


class Search:
    """Descents of one objective."""

    def __init__(self, objective: Concentrated) -> None:
        self._objective = objective
        self._rules, self._limits = np.empty((0, objective.size)), np.empty((2, 0))

    def restrict(self, restrictions: Restrictions, theta: Floats) -> None:
        """Penalise breaches of the restrictions, as linearised at `theta`.

        Inequalities on the linear parameters are left to the solver.
        """
        objective, size = self._objective, self._objective.size
        rules, limits = _linearised(restrictions, objective.equation.names, theta)
        to_x = np.array([objective.reduced(unit) for unit in np.eye(size)]).T
        rules[:, :size] = rules[:, :size] @ np.linalg.inv(to_x)
        # To break a rule by a hundredth costs as much as the moments do at theta.
        stiffness = 100 * np.linalg.norm(objective.gap(objective.reduced(theta)))
        scale = stiffness / np.linalg.norm(rules, axis=1)
        rules, limits = rules * scale[:, None], limits * scale
        equal, on_linear = limits[0] == limits[1], rules[:, size:].any(axis=1)
        # The linear parameters can be far smaller than the others, so their rules are stiffer.
        firmness = np.where(on_linear, 100.0, 1.0)[equal]
        objective.hold(rules[equal] * firmness[:, None], limits[0, equal] * firmness)
        kept = ~equal & ~on_linear
        self._rules, self._limits = rules[kept, :size], limits[:, kept]

    def _excess(self, x: Floats) -> Floats:
        values = self._rules @ x
        excess: Floats = values - np.clip(values, *self._limits)
        return excess

    def _gap(self, x: Floats) -> Floats:
        return np.concatenate([self._objective.gap(x), self._excess(x)])

    def _slope(self, x: Floats) -> Floats:
        active = self._excess(x) != 0
        return np.vstack([self._objective.slope(x), self._rules * active[:, None]])

    @np.errstate(all="ignore")
    def _descend(self, x: Floats, tolerance: float = _ROUGH) -> End:
        from scipy.optimize import leastsq

        free = not len(self._rules)
        gap = self._objective.gap if free else self._gap
        x, _, _, _, status = leastsq(
            gap,
            x,
            Dfun=self._objective.slope if free else self._slope,
            full_output=True,
            ftol=tolerance,
            maxfev=_MAX_EVALUATIONS,
            factor=0.02,  # short first steps stay in the basin of the start
        )
        value = float(np.sum(gap(x) ** 2))
        return End(x, value, status != 5 and value < 1e150)

    def downhill(self, theta: Floats) -> Floats:
        """Return the minimum below `theta`, or `theta` if the objective overflows there."""
        end = self._objective.completed(self._descend(self._objective.reduced(theta), _FINE).x)
        return end if np.isfinite(end).all() else theta

    def lowest(
        self, theta: Floats, count: int, rng: np.random.Generator, usable: Callable[[Floats], bool]
    ) -> list[Floats]:
        """Return the lowest distinct minima that descents from `theta` and elsewhere reach.

        Each of the `count` random starts brings some neighbours of the minimum below `theta`.
        """
        guesses, first = Guesses(self._objective), self._descend(self._objective.reduced(theta))
        neighbours = 2 if len(self._objective.polynomials) else 1
        points = []
        for _ in range(count):
            points += [guesses.anywhere(rng)]
            points += [guesses.near(first.x, rng) for _ in range(neighbours)]
        terminal = sys.stderr is not None and sys.stderr.isatty()
        ends = run_tasks(self._descend, points, "Starting points", progress=terminal or None)
        minima = self._distinct([first, *ends], usable)
        return [self._objective.completed(end.x) for end in minima] or [theta]

    def _distinct(self, ends: Sequence[End], usable: Callable[[Floats], bool]) -> list[End]:
        """Refine the lowest ends. Those that keep falling are on their way to infinity."""
        seen: list[Floats] = []
        minima: list[End] = []
        for rough in sorted(ends, key=lambda end: np.nan_to_num(end.objective, nan=np.inf)):
            if len(minima) >= _KEPT and rough.objective > 1.02 * minima[0].objective:
                break
            if any(np.abs(rough.x - x).max() < _SAME for x in seen):
                continue
            end = self._descend(rough.x, _FINE)
            new = all(np.abs(end.x - other.x).max() > _SAME for other in minima)
            if new and end.settled and usable(self._objective.completed(end.x)):
                minima = sorted([*minima, end], key=lambda end: end.objective)
            seen += [rough.x, end.x]
        return minima[:_KEPT]


def _linearised(
    restrictions: Restrictions, names: list[str], theta: Floats
) -> tuple[Floats, Floats]:
    """Return the rules and their limits in ``limits[0] <= rules @ theta <= limits[1]``."""
    single = {**restrictions.bounds, **{k: (v, v) for k, v in restrictions.fixed.items()}}
    rules = np.eye(len(names))[[names.index(name) for name in single]]
    pairs = [*single.values(), *((lo, up) for lo, _, up in restrictions.relations.values())]
    limits = np.array(pairs, dtype=float).reshape(-1, 2).T
    if restrictions.relations:
        write_values(restrictions.owner.theta, theta)
        bodies = [body for _, body, _ in restrictions.relations.values()]
        values, jacobian = linearise(bodies, restrictions.owner.theta)
        limits[:, len(single) :] -= values - jacobian @ theta
        rules = np.vstack([rules, jacobian])
    usable = np.isfinite(rules).all(axis=1) & rules.any(axis=1)
    return rules[usable], np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)[:, usable]
