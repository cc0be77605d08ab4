"""Starting values: many cheap descents of the concentrated objective.

Nothing found here is reported. The lowest points are solved and certified as Pyomo models.
"""

import sys
from collections.abc import Callable, Sequence

import numpy as np

from optmodels.base.parallel import run_tasks
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import write_values
from optmodels.numerics.descent import End, minpack
from optmodels.numerics.distinct import Distinct
from optmodels.numerics.linalg import lengths
from optmodels.production.panel import LAG
from optmodels.production.rd.equation import IN_DEMAND, PRICE_OF
from optmodels.production.rd.objective import ConcentratedGMM
from optmodels_solvers.arrays import Floats
from optmodels_solvers.bridge.compiler import linearise
from optmodels_solvers.route import Leg, keeping_route, record

_ROUGH, _FINE = 1e-4, 1e-9  # the relative fall in the objective at which a descent stops
_SAME = 0.01  # the distance in x within which two ends are one minimum
_KEPT = 3


class Guesses:
    """Least squares suggests the technology, and the proxy's share in revenue suggests q.

    The log of that share is a constant plus ``log(expit(q))``, which is about ``q / 2``.
    """

    def __init__(self, objective: ConcentratedGMM) -> None:
        self._objective = objective
        equation, row = objective.equation, objective.row
        regressors = [row[name] for name in (*equation.inputs, *equation.time_terms)]
        slopes = _regress(row["output"], regressors)
        self._elasticities, self._time = np.split(slopes, [len(equation.inputs)])
        share = row[equation.proxy + LAG] - row["output" + LAG]
        if equation.proxy in equation.priced:
            share = share + row[PRICE_OF[equation.proxy] + LAG]
        self._dummies = {name: row[name + LAG] for name in equation.price_dummies}
        controls = list(self._dummies.values())[1:]
        q = objective.polynomials
        self._q = 2 * _regress(share, [*q, *controls])[: len(q)]

    def informed(self) -> Floats:
        return self._point(np.clip(self._elasticities, 0.05, 0.8), self._q, 1.0)

    def anywhere(self, rng: np.random.Generator) -> Floats:
        """Draw elasticities of any plausible size, and q widely round its guess."""
        elasticities = rng.dirichlet(np.full(len(self._elasticities), 1.5)) * rng.uniform(0.7, 1.1)
        noise = rng.uniform(0, 0.2) * rng.standard_normal(len(self._q))
        return self._point(elasticities, rng.uniform(0, 2) * self._q + noise, rng.normal(0, 3))

    def near(self, x: Floats, rng: np.random.Generator) -> Floats:
        """Draw a neighbour of a minimum.

        The lowest minimum often has a small basin among others, which differ a little in q and in
        how much of their sum goes to labour and to materials.
        """
        count = len(self._elasticities)
        elasticities = x[:count] + rng.normal(0, 0.035, count)
        if count == 3:
            total = elasticities[0] + elasticities[2]
            elasticities[0] = np.clip(x[0] + rng.uniform(-0.25, 0.25), 0.0, 1.0)
            elasticities[2] = total - elasticities[0]
        noise = rng.uniform(0.04, 0.15) * rng.standard_normal(len(self._q))
        return self._point(elasticities, x[self._objective.demand] + noise, rng.normal(0, 3))

    def _point(self, elasticities: Floats, q: Floats, shape: float) -> Floats:
        equation = self._objective.equation
        guess = dict(zip(equation.inputs, elasticities, strict=True))
        guess |= {IN_DEMAND + name: guess[name] for name in equation.released}
        guess |= dict(zip(equation.time_terms, self._time, strict=True))
        guess |= dict.fromkeys([*self._dummies, *equation.demand_terms], 0.0)
        if self._dummies:
            shock = equation.shock(self._objective.row, guess, LAG)
            guess |= {name: shock @ d / max(d.sum(), 1) for name, d in self._dummies.items()}
        technology = [guess[name] for name in equation.technology]
        return np.concatenate([technology, q, [shape] * len(equation.law.nonlinear)])


def _regress(outcome: Floats, regressors: Sequence[Floats]) -> Floats:
    """Return the slopes of a regression with a constant."""
    design = np.column_stack([np.ones(len(outcome)), *regressors])
    scale = lengths(design)
    slopes: Floats = (np.linalg.lstsq(design / scale, outcome)[0] / scale)[1:]
    return slopes


class Search:
    """Descents of one objective."""

    def __init__(self, objective: ConcentratedGMM) -> None:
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

    def _descend(self, x: Floats, tolerance: float = _ROUGH) -> End:
        if len(self._rules):
            return minpack(self._gap, self._slope, x, tolerance)
        return minpack(self._objective.gap, self._objective.slope, x, tolerance)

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
        with keeping_route():  # workers could not report theirs
            ends = run_tasks(self._descend, points, "Starting points", progress=terminal or None)
            minima = self._refined([first, *ends], usable)
        record(Leg(f"a search by descents from {len(points)} points", None))
        return [self._objective.completed(end.x) for end in minima] or [theta]

    def _refined(self, ends: Sequence[End], usable: Callable[[Floats], bool]) -> list[End]:
        """Refine the lowest ends. Those that keep falling are on their way to infinity."""
        seen: list[Floats] = []
        minima = Distinct[End](lambda a, b: _same(a.x, b.x))
        for rough in sorted(ends, key=lambda end: np.nan_to_num(end.objective, nan=np.inf)):
            heights = [end.objective for end in minima.found]
            if len(heights) >= _KEPT and rough.objective > 1.02 * min(heights):
                break
            if any(_same(rough.x, x) for x in seen):
                continue
            end = self._descend(rough.x, _FINE)
            if end.settled and end not in minima and usable(self._objective.completed(end.x)):
                minima.add(end)
            seen += [rough.x, end.x]
        return sorted(minima.found, key=lambda end: end.objective)[:_KEPT]


def _same(x: Floats, other: Floats) -> bool:
    return bool(np.abs(x - other).max() < _SAME)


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
