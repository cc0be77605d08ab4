"""Maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
import pyomo.core as pyo

from optmodels.engine.edits import Binding, Edits
from optmodels.engine.formulation import RANDOM_FALLBACKS, Formulation, Inference, Preparation
from optmodels.equations.density import LikelihoodAt
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import RowModel, read_values, write_values
from optmodels.estimators.curvature import likelihood_bread, require_peak
from optmodels.likelihood.ascent import ascend
from optmodels.numerics.errors import ConvergenceError, IdentificationError, SolveError
from optmodels.numerics.linalg import lengths, triangular_root
from optmodels.numerics.sandwich import sandwich
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.bridge.compiler import linearise
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solve import Solution
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.estimators.likelihood_methods import LikelihoodModel

_OVERDISPERSED = 2.0
_ARRIVED = 5e-9  # in log likelihood: 1e-4 standard errors
_MANY_ROWS = 20_000  # from here on a pass over the rows costs more than the solver does


class MaximumLikelihood(Formulation):
    """The maximum of a log likelihood, with sampling weights w of mean one:

    ::

        maximise    sum_i w_i log f(row_i; theta)     over theta
        subject to  the limits of the parameter space
    """  # noqa: D400

    source: LikelihoodModel
    title = "maximum likelihood"
    covariances = MappingProxyType(
        {
            "robust": "sandwich of the Hessian and the scores",
            "hessian": "inverse of the observed information",
        }
    )

    def __init__(self, source: LikelihoodModel, start: Floats) -> None:
        self.source = source
        self.start = start

    def state(self) -> PyomoModel:
        source = self.source
        rows = RowModel(source._sample, source._names, self.title)
        for name, limits in source._limits.items():
            rows.theta[name].bounds = limits
        loglik = rows.total(lambda row: row.weighted(source._log_density(row, rows.theta)))
        rows.model.objective = pyo.Objective(expr=loglik, sense=pyo.maximize)
        return rows.model

    def at(self, model: PyomoModel) -> LikelihoodAt:
        return self.source._at(read_values(model.theta))

    def scaling(self, model: PyomoModel) -> Scaling:
        at = self.at(model)
        if not at.finite:
            return Scaling()
        root = at.root / math.sqrt(at.dispersion)
        return Scaling(roots=[(model.theta, root)], objective=1 / at.dispersion)

    def spread(self, theta: Floats) -> Floats:
        return math.sqrt(len(self.source._sample)) / lengths(self.source._at(theta).root)

    def draw_starts(self, theta: Floats, count: int, rng: np.random.Generator) -> Sequence[Floats]:
        reach = np.sqrt(len(self.source._sample) / len(theta)) * self.source._at(theta).inverse_root
        points = theta + rng.standard_normal((count, len(theta))) @ reach.T
        for name, (lower, upper) in self.source._limits.items():
            at = self.source._names.index(name)
            if lower is not None and upper is not None:
                points[:, at] = rng.uniform(lower, upper, count)
        # The density may not exist on a limit, so a point goes at most most of the way to one.
        inside = [self.source._within(point, {}) for point in points]
        return [
            np.where(a == b, a, 0.9 * b + 0.1 * theta) for a, b in zip(points, inside, strict=True)
        ]

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        own = self.source._within(self.source._start(), restrictions.bounds)
        if not np.array_equal(own, theta):
            yield own
        if not self.source._single_peaked and self.source._at(own).finite:
            yield from self.draw_starts(own, RANDOM_FALLBACKS, np.random.default_rng(0))

    def prepare(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver, *, cold: bool = False
    ) -> Preparation:
        if cold:
            return Preparation()
        if not self.at(model).finite:
            raise ConvergenceError("The log likelihood is not finite at this starting point.")
        if restrictions:
            return Preparation()
        theta = read_values(model.theta)
        if len(self.source._sample) >= _MANY_ROWS:
            theta = ascend(self.source, theta, np.zeros(len(theta), dtype=bool))
            write_values(model.theta, theta)
        # From a cold start the barrier would first push an optimum away from the limits.
        at = self.source._at(theta)
        ahead = np.nextafter(theta, np.copysign(np.inf, at.gradient))
        _, gain = at.newton_step(held=self.source._within(ahead, {}) != ahead)
        return Preparation([] if gain < _ARRIVED else None)

    def check(self, theta: Floats, edits: Edits) -> None:
        if not self.source._diagnosed_at_end:
            self._diagnose(theta, edits)

    def _diagnose(self, theta: Floats, edits: Edits) -> None:
        if not edits.replayable:
            return
        restrictions, names = edits.restrictions, self.source._names
        held = np.eye(len(names))[np.isin(names, [*restrictions.bounds, *restrictions.fixed])]
        if bodies := [body for _, body, _ in restrictions.relations.values()]:
            slopes = linearise(bodies, restrictions.owner.theta)[1]
            held = np.vstack([held, np.eye(len(names))[(slopes != 0).any(axis=0)]])
        self.source._require_maximum(theta, held)

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        last = None if error.last_iterate is None else np.asarray(error.last_iterate)
        if last is not None and np.isfinite(last).all():
            try:
                self._diagnose(last, edits)
            except IdentificationError as cause:
                return cause
        return error

    def verify(self, model: PyomoModel, solution: Solution, binding: Binding) -> None:
        if binding.foreign:
            return
        for name in binding.boundary:
            # An interior-point solver stops a hair short of the limit.
            variable = model.theta[name]
            limits = [limit for limit in variable.bounds if limit is not None]
            variable.set_value(min(limits, key=lambda limit: abs(limit - variable.value)))
        held = self._reached(model, binding) if binding.inequalities else binding.jacobian
        at = self.at(model)
        self.source._require_maximum(at.theta, held)
        if not at.finite:
            raise ConvergenceError("The log likelihood is not finite on the boundary reached.")
        require_peak(self.source, at, held)

    def _reached(self, model: PyomoModel, binding: Binding) -> Floats:
        """Return the Jacobian of the restrictions at their limits, in the units of the start.

        On a plateau the standard errors are so large that even a distant limit seems to bind.
        """
        theta = read_values(model.theta)
        relations = [(v.lb, v, v.ub) for v in model.theta.values()]
        relations += Edits(model, model._statement).restrictions.relations.values()
        values, slopes = linearise([body for _, body, _ in relations], model.theta)
        limits = np.array([(lower, upper) for lower, _, upper in relations], dtype=float)
        units = np.abs(slopes) @ (np.abs(theta) + self.spread(self.start))
        reached = (np.abs(limits - values[:, None]) <= 1e-4 * units[:, None]).any(axis=1)
        return np.vstack([binding.equalities, slopes[reached]])

    def criterion(self, model: PyomoModel, solution: Solution) -> float:
        return -2 * solution.report.objective

    def for_ratio_tests(self, theta: Floats) -> Formulation:
        dispersion = self.source._at(theta).dispersion
        doubt = f"the scores vary {dispersion:.3g} times as much as the density implies"
        self.source._allow_ratio_tests([doubt] if dispersion > _OVERDISPERSED else [])
        return self

    def contributions(self, theta: Floats) -> Floats:
        return self.source._at(theta).scores

    def infer(self, model: PyomoModel, solution: Solution, binding: Binding, cov: str) -> Inference:
        source, sample, at = self.source, self.source._sample, self.at(model)
        bread = likelihood_bread(source, at, binding.jacobian)
        filling = triangular_root(sample.by_unit(at.scores))
        notes, warnings = list(source._notes(at.theta)), list(source._warnings(at.theta))
        count, free = len(sample.units), len(at.theta) - len(binding.jacobian)
        if cov == "robust" and count <= free:
            warnings.append(
                f"With {count} {sample.unit_name} for {free} parameters the covariance is "
                "singular, and its standard errors are not to be trusted."
            )
        if cov == "hessian" and not source._plain_rows:
            notes.append("This covariance allows for neither clusters nor sample weights.")
        return Inference(
            cov=bread if cov == "hessian" else sandwich(bread, filling),
            bread=bread,
            loglik=at.value,
            notes=notes,
            warnings=warnings,
        )
