"""Starting, checking and reading a GEL program, whichever its form."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from optmodels.core.problem import Optimum, Problem
from optmodels.engine.edits import Binding, Edits
from optmodels.engine.formulation import Inference, Preparation, Settings
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import read_values, write_values
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.gmm import GMM
from optmodels.estimators.moment_starts import MomentFormulation
from optmodels.estimators.other_basins import rival_starts
from optmodels.estimators.tilting import Tilt, descend_tilted, find_tilt, inside_hull
from optmodels.numerics.descent import limits
from optmodels.numerics.errors import (
    ConvergenceError,
    ConvexHullError,
    InfeasibleError,
    SolveError,
    SpecificationError,
)
from optmodels.numerics.linalg import rank_of
from optmodels.numerics.sandwich import moment_bread, sandwich
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.solve import Solution
from optmodels_solvers.solver import Solver

if TYPE_CHECKING:
    from optmodels.estimators.moment_methods import MomentModel

_WILD = 10.0  # the part of J at a start that a step in theta would remove
_PATIENCE_OUTSIDE = 100  # iterations, from a start outside the convex hull
_OUTSIDE_HULL = (
    "No positive weights make the moments zero: zero is not inside the convex hull of the moments "
    "{where}. The data reject the model or its constraints; 'ael', 'cue' and 'twostep' need "
    "no hull."
)


class GEL(MomentFormulation):
    """The base of the primal and the dual program."""

    form: str

    def __init__(self, source: MomentModel, start: Floats, divergence: Divergence) -> None:
        super().__init__(source, start)
        self.divergence = divergence
        self.title = f"{divergence.title} ({self.form})"
        self.covariances = {
            "robust": "efficient sandwich, inv(G' inv(S) G)/n",
            "implied": "efficient sandwich, with the primal weights inside G and S",
            **source._classical_offer(exact_only=True),
        }

    @abstractmethod
    def with_divergence(self, start: Floats, divergence: Divergence) -> GEL:
        """Return plain GEL of the same form, on the same units."""

    @abstractmethod
    def start_from(self, model: PyomoModel, tilt: Tilt | None) -> Preparation:
        """Set the variables other than theta from a tilt, or to uniform weights without one."""

    @abstractmethod
    def solved_tilt(self, model: PyomoModel, solution: Solution) -> Tilt:
        """Read the multipliers and the weights of a solution."""

    def _restricted_gmm(self, theta: Floats, restrictions: Restrictions) -> Optimum:
        """Solve the small program that finds the best start among the restricted parameters."""
        gmm = GMM(self.source, theta, self.source._efficient_weight(theta), "GMM for a start")
        return Problem(gmm, Settings(restrictions))._optimise(Solver())

    def prepare(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver, *, cold: bool = False
    ) -> Preparation:
        if cold:
            return self.start_from(model, None)
        if not self.at(model).finite:
            raise ConvergenceError("The moments are not finite at this starting point.")
        tilt = None
        if not restrictions.relations or restrictions.hold_in(model):
            tilt = self._tilt_nearby(model, restrictions)
        if tilt is None and restrictions:
            optimum = self._restricted_gmm(read_values(model.theta), restrictions)
            write_values(model.theta, optimum.theta)
            tilt = self._tilt_nearby(model, restrictions)
            # With linear moments, a corner where inequalities bind is the closest point there is.
            binding = optimum.binding
            holding = binding.jacobian if self.source._linear else binding.equalities
            pinned = rank_of(holding) == len(optimum.theta)
            if tilt is None and pinned and self._outside_hull(optimum.theta):
                raise ConvexHullError(_OUTSIDE_HULL.format(where="at the constrained parameters"))
        preparation = self.start_from(model, tilt)
        return replace(preparation, patience=_PATIENCE_OUTSIDE) if tilt is None else preparation

    def _tilt_nearby(self, model: PyomoModel, restrictions: Restrictions) -> Tilt | None:
        """Find weights that balance the moments, and move theta downhill unless it is tied."""
        if restrictions.relations:
            return find_tilt(self.at(model), self.divergence)
        start = self._out_of_the_wild(read_values(model.theta), restrictions)
        theta, tilt = descend_tilted(self.stated._at, start, self.divergence, limits(model.theta))
        write_values(model.theta, theta)
        return tilt

    def _out_of_the_wild(self, theta: Floats, restrictions: Restrictions) -> Floats:
        """Replace a start that fits very badly by the GMM estimate downhill from it.

        Far from the estimate the criterion has spurious optima, where a few rows hold the weight.
        """
        if restrictions or self.source._linear:
            return theta
        at = self.source._at(theta)
        explained = np.linalg.qr(at.slope)[0].T @ (at.whitener @ at.total)
        if explained @ explained <= _WILD:
            return theta
        return min(self.source._preliminary(theta), theta, key=self._height)

    def _height(self, theta: Floats) -> float:
        at = self.stated._at(theta)
        tilt = find_tilt(at, self.divergence)
        return np.inf if tilt is None else tilt.height(at, self.divergence)

    def _outside_hull(self, theta: Floats) -> bool:
        return not (self.divergence.signed or inside_hull(self.stated._at(theta)))

    def default_starts(self, theta: Floats, seed: int) -> Sequence[Floats]:
        if not self.source._linear:  # far from its start, a nonlinear model may mean nothing
            return [theta]
        return [theta, *rival_starts(self.stated._at, theta, self.divergence)]

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        for point in self._other_starts(theta, restrictions):
            if not self._outside_hull(point):
                yield point

    def _other_starts(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        # ET has no barrier at the edge of the hull and CUE no hull, so they reach more.
        for power in (p for p in (0, 1) if p > self.divergence.power):
            easier = self.with_divergence(theta, Divergence(power, self.count))
            try:
                problem = Problem(easier, Settings(restrictions))
                yield problem._optimise(Solver(), fall_back=False).theta
            except SolveError:
                continue
        for point in super().fallbacks(theta, restrictions):
            with suppress(SolveError):
                yield self._restricted_gmm(point, restrictions).theta if restrictions else point

    def verify(self, model: PyomoModel, solution: Solution, binding: Binding) -> None:
        if binding.foreign:
            return
        at, solved = self.at(model), self.solved_tilt(model, solution)
        implied = Tilt.of(at, self.divergence, solved.multipliers).scaled_weights
        agree = np.allclose(solved.scaled_weights, implied, rtol=1e-3, atol=1e-3)
        if not (agree and solved.balances(at, self.divergence, 1e-5)):
            raise InfeasibleError(
                "The solver's weights are not valid: they gather on the edge of the convex hull of "
                "the moments. Try other starting values, or 'cue', which needs no hull.",
                solution.report,
            )

    def explain(self, error: SolveError, theta: Floats, edits: Edits) -> Exception:
        if isinstance(error, ConvexHullError) or error.cut_short:
            return error
        if edits.restrictions:
            theta = self._restricted_gmm(theta, edits.restrictions).theta
        if self.source._at(theta).finite and self._outside_hull(theta):
            message = _OUTSIDE_HULL.format(where="at any parameters that the solver found")
            return ConvexHullError(message, error.report, error.last_iterate)
        return error

    def criterion(self, model: PyomoModel, solution: Solution) -> float:
        return 2 * self.solved_tilt(model, solution).height(self.at(model), self.divergence)

    def infer(self, model: PyomoModel, solution: Solution, binding: Binding, cov: str) -> Inference:
        source, at, tilt = self.source, self.at(model), self.solved_tilt(model, solution)
        source._require_invertible(at)
        free = at.free_directions(binding.jacobian, source._names)
        df = len(at.total) - free.shape[1]
        statistics = {
            "LR": self.criterion(model, solution),
            "LM": float(np.sum((at.root @ tilt.multipliers) ** 2)),
            "J": at.j_statistic,
        }
        bread = moment_bread(at.jacobian, at.whitener, free)
        if cov == "implied":
            covariance = self._implied_covariance(model, tilt, free)
        else:
            filling = source._classical_root(at, free) if cov == "classical" else at.root
            covariance = sandwich(bread, filling)
        return Inference(
            cov=covariance,
            bread=bread,
            tests={k: HypothesisTest.chi_square(value, df) for k, value in statistics.items()},
            weights=self.by_unit(tilt.scaled_weights / self.count),
            multipliers=self.by_moment(tilt.multipliers),
            notes=source._notes(at.theta),
            warnings=[*source._warnings(at.theta), *self._runaway(at.theta, binding)],
        )

    def _runaway(self, theta: Floats, binding: Binding) -> list[str]:
        """Warn if CUE has lowered its criterion by inflating the moments' variance."""
        if not self.divergence.signed or len(binding.jacobian):
            return []
        at, start = self.source._at(theta), self.source._at(self.start)
        inflation = np.linalg.norm(start.whitener[: start.rank] @ at.root.T, 2) ** 2
        if inflation < 100 or start.j_statistic > len(start.units) / 2:
            return []
        return [
            f"The estimate has run off to where the moments' variance is {inflation:.0f} times "
            "that at the start, which can make this criterion small however poor the fit. The "
            "model may be weakly identified or misspecified; compare 'el' and 'twostep'."
        ]

    def _implied_covariance(self, model: PyomoModel, tilt: Tilt, free: Floats) -> Floats:
        if (negative := int((tilt.scaled_weights < 0).sum())) > 0:
            raise SpecificationError(
                f"cov='implied' needs positive weights, but {negative} are negative. Use 'robust'."
            )
        at = self.at(model).reweighted(tilt.scaled_weights)
        return sandwich(moment_bread(at.jacobian, at.whitener, free), at.root)
