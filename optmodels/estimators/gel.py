"""Generalised empirical likelihood, as a primal and as a dual program."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyomo.core as pyo

from optmodels.core.problem import Problem
from optmodels.engine.edits import Binding
from optmodels.engine.formulation import Preparation, Settings
from optmodels.equations.restrictions import Restrictions
from optmodels.equations.rows import Row, RowModel, read_values, write_values
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.gel_starts import GEL
from optmodels.estimators.tilting import Tilt
from optmodels.numerics.errors import ConvergenceError, SolveError
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solve import Solution
from optmodels_solvers.solver import Solver
from optmodels_solvers.templates import RowVar

# From this many rows on, iterations on the dual are so much cheaper that it is solved first.
_PRESOLVE_ROWS = 500


class PrimalGEL(GEL):
    """The weights closest to uniform under which the moments hold.

    ::

        minimise    sum_i divergence(n weight[i])       over theta and the n weights
        subject to  sum_i weight[i] = 1
                    sum_i weight[i] g_ij(theta) = 0     for each moment j
                    weight[i] >= 0                      except in CUE

    With clusters there is one weight for each cluster, which all its rows share.
    """

    form = "primal"

    def state(self) -> PyomoModel:
        rows, n = self.stated._row_model(self.title), self.count
        model = rows.model
        model.weight = weight = RowVar(rows.units, lower=None if self.divergence.signed else 0)

        def weighted_moments(row: Row) -> dict[str, Expression]:
            moments = self.stated._weighted_moments(row, rows.theta)
            return {name: row.of_unit(weight) * g for name, g in moments.items()}

        sums = rows.totals(weighted_moments)
        divergence = rows.unit_total(weight, lambda p: self.divergence.primal(n * p))
        model.objective = pyo.Objective(expr=divergence)
        model.simplex = pyo.Constraint(expr=rows.unit_total(weight, lambda p: p) == 1)
        model.moment = pyo.Constraint(model.moments, rule={j: sums[j] == 0 for j in model.moments})
        return model

    def scaling(self, model: PyomoModel) -> Scaling:
        at = self.at(model)
        if not at.finite:
            return Scaling(units=[(model.weight, 1 / self.count)])
        return Scaling(
            units=[(model.weight, 1 / self.count)],
            roots=[(model.theta, at.slope)],
            whiteners=[(model.moment, self.count * at.whitener)],
        )

    def with_divergence(self, start: Floats, divergence: Divergence) -> GEL:
        return PrimalGEL(self.stated, start, divergence)

    def start_from(self, model: PyomoModel, tilt: Tilt | None) -> Preparation:
        if tilt is None:
            write_values(model.weight, np.full(self.count, 1 / self.count))
            return Preparation()
        divergence, scaled = self.divergence, tilt.scaled_weights
        scaled = scaled if divergence.signed else np.maximum(scaled, 1e-12)
        write_values(model.weight, scaled / self.count)
        return Preparation(
            [
                (model.moment, -divergence.normaliser(scaled) * tilt.multipliers),
                ([model.simplex], np.array([divergence.simplex_multiplier(scaled)])),
            ]
        )

    @property
    def has_cheaper_dual(self) -> bool:
        return self.count >= _PRESOLVE_ROWS and self.stated._sample.clusters is None

    def prepare(
        self, model: PyomoModel, restrictions: Restrictions, solver: Solver, *, cold: bool = False
    ) -> Preparation:
        if not cold and self.has_cheaper_dual:
            try:
                return self._start_from_dual(model, read_values(model.theta), restrictions, solver)
            except SolveError:
                pass  # the primal is still to be tried, and its failure is the one to report
        return super().prepare(model, restrictions, solver, cold=cold)

    def fallbacks(self, theta: Floats, restrictions: Restrictions) -> Iterator[Floats]:
        # The dual has been through them all, and here each would cost far more.
        return iter(()) if self.has_cheaper_dual else super().fallbacks(theta, restrictions)

    def _start_from_dual(
        self, model: PyomoModel, theta: Floats, restrictions: Restrictions, solver: Solver
    ) -> Preparation:
        formulation = DualGEL(self.source, theta, self.divergence)
        dual = Problem(formulation, Settings(restrictions))
        optimum = dual._optimise(solver)
        write_values(model.theta, optimum.theta)
        tilt = formulation.solved_tilt(dual.model, optimum.solution)
        return Preparation(self.start_from(model, tilt).multipliers, optimum.report.iterations)

    def solved_tilt(self, model: PyomoModel, solution: Solution) -> Tilt:
        scaled = self.count * read_values(model.weight)
        by_name = np.zeros(len(model.moments))
        kept = [at for at, name in enumerate(model.moments) if name in model.moment]
        by_name[kept] = solution.multipliers(
            [model.moment[model.moments.at(at + 1)] for at in kept]
        )
        with np.errstate(all="ignore"):
            return Tilt(-by_name / self.divergence.normaliser(scaled), scaled)


class DualGEL(GEL):
    """The saddle point of Newey and Smith (2004), with its inner maximum as a constraint.

    ::

        minimise    sum_i rho(v_i)                      over theta and the multipliers
        subject to  sum_i rho'(v_i) g_ij(theta) = 0     for each moment j
        where       v_i = sum_j multiplier[j] g_ij(theta)

    For CUE the objective equals half of ``n gbar' S(theta)^-1 gbar`` wherever the constraints hold.
    """

    form = "dual"

    def state(self) -> PyomoModel:
        rows, v = self.tilted_rows()
        criterion = rows.total(lambda row: self.divergence.rho(v[row]))
        rows.model.objective = pyo.Objective(expr=criterion)
        return rows.model

    def tilted_rows(self) -> tuple[RowModel, dict[Row, Expression]]:
        """Return the model with its multipliers and constraints, and v for a row of each cell."""
        rows = self.source._row_model(self.title)
        model = rows.model
        model.multiplier = pyo.Var(model.moments, initialize=0.0)
        for at in self.source._at(self.start).vanished_moments():
            model.multiplier[model.moments.at(at + 1)].fix()  # it would multiply nothing but zeros
        moments = {row: self.source._weighted_moments(row, rows.theta) for row in rows.cells}
        v = {row: sum(model.multiplier[j] * g for j, g in moments[row].items()) for row in moments}

        def first_order_terms(row: Row) -> dict[str, Expression]:
            weight = self.divergence.weight(v[row])
            return {name: weight * g for name, g in moments[row].items()}

        sums = rows.totals(first_order_terms)
        model.moment = pyo.Constraint(model.moments, rule={j: sums[j] == 0 for j in model.moments})
        return rows, v

    def scaling(self, model: PyomoModel) -> Scaling:
        at = self.at(model)
        if not at.finite:
            return Scaling()
        return Scaling(
            roots=[(model.theta, at.slope), (model.multiplier, np.linalg.inv(at.whitener).T)],
            whiteners=[(model.moment, at.whitener)],
        )

    def with_divergence(self, start: Floats, divergence: Divergence) -> GEL:
        return DualGEL(self.source, start, divergence)

    def start_from(self, model: PyomoModel, tilt: Tilt | None) -> Preparation:
        zeros = np.zeros(len(model.moments))
        multipliers, at = zeros if tilt is None else tilt.multipliers, self.at(model)
        if fixed := [j for j, entry in enumerate(model.multiplier.values()) if entry.fixed]:
            idle = at.whitener[at.rank :]  # moving along these changes no weight
            multipliers = (
                multipliers - np.linalg.lstsq(idle[:, fixed].T, multipliers[fixed])[0] @ idle
            )
        write_values(model.multiplier, multipliers)
        # The constraints restate the objective's own stationarity, so their multipliers are zero.
        return Preparation(None if tilt is None else [(model.moment, zeros)])

    def solved_tilt(self, model: PyomoModel, solution: Solution) -> Tilt:
        at = self.at(model)
        return Tilt.of(at, self.divergence, read_values(model.multiplier)).completed(at)

    def verify(self, model: PyomoModel, solution: Solution, binding: Binding) -> None:
        fixed = sum(entry.fixed for entry in model.multiplier.values())
        if fixed > len(self.at(model).vanished_moments()) and not binding.foreign:
            raise ConvergenceError(
                "A moment is zero in every row at the starting values but not at the solution, "
                "which the dual cannot follow. Use other starting values, or form='primal'.",
                solution.report,
            )
        super().verify(model, solution, binding)
