"""The minimum distance program for a given weight."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyomo.core as pyo

from optmodels.engine.edits import Binding
from optmodels.engine.formulation import RANDOM_FALLBACKS, Formulation, Inference, Preparation
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.engine.wald import standard_errors
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import Parameters, parameter_model, read_values, write_values
from optmodels.equations.weights import Weight
from optmodels.estimators.squares import mixtures, squares_scaling, unit_is_coarse
from optmodels.numerics.descent import descend, limits
from optmodels.numerics.errors import ConvergenceError, IdentificationError, SolveError, listing
from optmodels.numerics.linalg import lengths
from optmodels.numerics.sandwich import moment_bread, sandwich
from optmodels_solvers.scaling import Scaling

if TYPE_CHECKING:
    from optmodels.core.result import Result
    from optmodels.engine.edits import Edits
    from optmodels.equations.distance import RestrictionsAt
    from optmodels.estimators.distance_methods import DistanceModel, System
    from optmodels_solvers.arrays import Floats, PyomoModel
    from optmodels_solvers.solve import Solution
    from optmodels_solvers.solver import Solver

_AGREEMENT = (0.5, 1.5)  # the range for the ratio of two standard errors that should be equal


class Distance(Formulation):
    """The minimum of ``g' W g``. With ``L L' = inv(W)`` and pi at its estimate:

    ::

        minimise    sum_k whitened[k]^2                         over theta and whitened
        subject to  g_j(theta, pi) = sum_k L[j, k] whitened[k]  for each restriction j

    If g is linear in theta, this is a quadratic program.
    """  # noqa: D400

    source: DistanceModel

    def __init__(self, system: System, start: Floats, weight: Weight, title: str) -> None:
        self.source, self.system = system.source, system
        self.start, self.weight, self.title = start, weight, title
        self.covariances = {
            "robust": "sandwich of the first stage's, with the weight that was used"
        }

    def state(self) -> PyomoModel:
        model = parameter_model(self.source._names, self.title)
        model.restrictions = pyo.Set(initialize=self.system.names, dimen=1)
        model.whitened = pyo.Var(model.restrictions, initialize=0.0)
        g = self.system.expressions(Parameters(model.theta.items()))
        mixes = mixtures(model.whitened, self.weight)
        model.objective = pyo.Objective(expr=sum(e**2 for e in model.whitened.values()))
        model.distance = pyo.Constraint(
            model.restrictions, rule={j: g[j] - mixes[j] == 0 for j in g}
        )
        return model

    def at(self, model: PyomoModel) -> RestrictionsAt:
        return self.system.at(read_values(model.theta))

    def scaling(self, model: PyomoModel) -> Scaling:
        at = self.at(model)
        if not at.finite:
            return Scaling()
        spread = at.units @ self.weight.root.T
        return squares_scaling(model, model.distance, self.weight, at.jacobian, spread)

    def prepare(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver, *, cold: bool = False
    ) -> Preparation:
        at = self.at(model)
        if not at.finite:
            if cold:
                return Preparation()
            raise ConvergenceError("The restrictions are not finite at this starting point.")
        if not (cold or restrictions.relations):
            linear = self.system.linear and not restrictions
            lower, upper = limits(model.theta)
            start = descend(self.system.at, at.theta, self.weight.root, lower, upper, linear=linear)
            write_values(model.theta, start)
        write_values(model.whitened, self.weight.root @ self.at(model).total)
        return Preparation()

    def spread(self, theta: Floats) -> Floats:
        return np.maximum(np.abs(theta), 1 / lengths(self.system.at(theta).standardised))

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        if not self.system.linear:
            points = self.draw_starts(theta, RANDOM_FALLBACKS, np.random.default_rng(0))
            yield from ((theta + point) / 2 for point in points)

    def verify(self, model: PyomoModel, solution: Solution, binding: Binding) -> None:
        at = self.at(model)
        # A start such as a = b = 0 in a*b is stationary without being a minimum.
        try:
            free = at.free_directions(binding.jacobian, self.source._names)
        except IdentificationError as error:
            raise _FlatError(str(error), solution.report) from None
        if binding.foreign or not unit_is_coarse(at.units @ self.weight.root.T):
            return
        # The certificate's units were far larger than some standard errors, so measure in those.
        step = at.standardised @ moment_bread(at.jacobian, self.weight.root, free) @ at.total
        gaps = binding.gaps / lengths((binding.jacobian / lengths(at.standardised)).T)
        if np.abs(np.append(step, gaps)).max() > 1e-4:
            raise ConvergenceError(
                "Under this weight the restrictions differ too much in size for the solver to find "
                "their minimum. Rescale the largest columns, or give weight= or first_step= a "
                "weight that is free of units.",
                solution.report,
            )

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        return IdentificationError(str(error)) if isinstance(error, _FlatError) else error

    def criterion(self, model: PyomoModel, solution: Solution) -> float:
        return solution.report.objective

    def for_ratio_tests(self, theta: Floats) -> Formulation:
        return OptimalDistance(self.system, theta, self.title, None)

    def contributions(self, theta: Floats) -> Floats:
        sensitivity = self.system.at(self.psi_point(theta, "robust")).sensitivity
        return self.source._first_stage_influence(self.system.first_stage) @ sensitivity.T

    def psi_point(self, theta: Floats, cov: str) -> Floats:
        """Return the parameters at which a kind of covariance takes Psi."""
        return theta

    def infer(self, model: PyomoModel, solution: Solution, binding: Binding, cov: str) -> Inference:
        at = self.at(model)
        free = at.free_directions(binding.jacobian, self.source._names)
        bread, filling = self.sandwich_parts(at, free, cov)
        covariance = sandwich(bread, filling)
        return Inference(
            cov=covariance,
            bread=bread,
            tests={"distance": self.test(at, free, solution.report.objective)},
            first_step=self.first_step(),
            notes=self.system.notes,
            warnings=[*self.system.warnings, *self.cautions(at, free, covariance)],
        )

    def cautions(self, at: RestrictionsAt, free: Floats, covariance: Floats) -> Iterator[str]:
        """Yield reasons to distrust the covariance."""
        if at.exact:
            yield (
                f"The restrictions {listing(at.exact)} have no sampling error apart from that of "
                "the others, as when a category has very few rows or clusters, or terms such as a "
                "year and its square need centring. The standard errors of the parameters in "
                "them may be too small."
            )

    def first_step(self) -> Result | None:
        return None

    def sandwich_parts(self, at: RestrictionsAt, free: Floats, cov: str) -> tuple[Floats, Floats]:
        """Return the bread, and a root of the covariance of the restrictions."""
        return moment_bread(at.jacobian, self.weight.root, free), at.units

    def test(self, at: RestrictionsAt, free: Floats, objective: float) -> HypothesisTest:
        """Test the restrictions by the distance that one step with the optimal weight leaves."""
        df = len(at.total) - free.shape[1]
        if not df:
            return HypothesisTest.chi_square(0.0, 0)
        if at.singularity is not None:
            return HypothesisTest.withheld(str(at.singularity))
        root = at.efficient_weight.root
        left = root @ (at.total + at.jacobian @ moment_bread(at.jacobian, root, free) @ at.total)
        return HypothesisTest.chi_square(float(left @ left), df)


class OptimalDistance(Distance):
    """The same program with ``W = inv(Psi)``, the inverse covariance of g at an earlier estimate.

    Parameters
    ----------
    earlier : ndarray
        That estimate, which is also the start.
    first : Result or None
        The fit that gave it, if there was one.
    """

    def __init__(self, system: System, earlier: Floats, title: str, first: Result | None) -> None:
        super().__init__(system, earlier, system.at(earlier).efficient_weight, title)
        self.earlier, self.first = earlier, first
        self.covariances = {
            "robust": "inv(G' inv(Psi) G), with the Psi that gave the weight",
            "updated": "inv(G' inv(Psi) G), with Psi formed again at the estimate",
        }

    def for_ratio_tests(self, theta: Floats) -> Formulation:
        return self

    def first_step(self) -> Result | None:
        return self.first

    def psi_point(self, theta: Floats, cov: str) -> Floats:
        return theta if cov == "updated" else self.earlier

    def sandwich_parts(self, at: RestrictionsAt, free: Floats, cov: str) -> tuple[Floats, Floats]:
        weighted = self.system.at(self.psi_point(at.theta, cov))
        return moment_bread(at.jacobian, weighted.efficient_weight.root, free), weighted.units

    def cautions(self, at: RestrictionsAt, free: Floats, covariance: Floats) -> Iterator[str]:
        yield from super().cautions(at, free, covariance)
        if at.singularity is not None:
            return
        errors = standard_errors(covariance)
        updated = standard_errors(sandwich(*self.sandwich_parts(at, free, "updated")))
        both = (errors > 0) & (updated > 0)
        ratios = np.divide(updated, errors, out=np.ones(len(errors)), where=both)
        worst = ratios.argmax() if ratios.max() > _AGREEMENT[1] else ratios.argmin()
        if not _AGREEMENT[0] <= ratios[worst] <= _AGREEMENT[1]:
            yield (
                "The first step is far from the second: with cov='updated', the standard error of "
                f"{self.source._names[worst]!r} is {ratios[worst]:.2g} times as large. "
                "Prefer that covariance, or the method 'iterated'."
            )

    def test(self, at: RestrictionsAt, free: Floats, objective: float) -> HypothesisTest:
        return HypothesisTest.chi_square(objective, len(at.total) - free.shape[1])


class _FlatError(ConvergenceError):
    """The distance does not change in some direction at the point where the solver stopped."""
