"""Generalised empirical likelihood, as a primal and as a dual program."""

from collections.abc import Hashable
from functools import cache

import numpy as np
import pyomo.core as pyo
from scipy import special

from optmodels.engine.formulation import Solved
from optmodels.equations.conditions import Conditions
from optmodels.equations.expressions import expm1
from optmodels.equations.rows import Row, RowModel, read_values, write_values
from optmodels.estimators.moment_program import GEL, BiasTerms
from optmodels.estimators.tilting import Tilt, moment_multipliers
from optmodels.numerics.linalg import sparse_whitener
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.solve import Multipliers
from optmodels_solvers.templates import RowVar

_INTERIOR = 1e-12  # the least scaled weight to start from, as a barrier needs them all positive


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

    def pattern(self) -> Hashable | None:
        plain = self.combined_rows is self.conditions
        return (type(self), self.divergence.power, self.conditions.functions) if plain else None

    def state(self) -> PyomoModel:
        rows, n = self.combined_rows.row_model(self.title), self.count
        model = rows.model
        model.weight = weight = RowVar(rows.units, lower=None if self.divergence.signed else 0)

        def weighted_moments(row: Row) -> dict[str, Expression]:
            moments = self.combined_rows.weighted(row, rows.theta)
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
        # Among many dummies, this keeps most of the weights out of most of the constraints.
        whitener = sparse_whitener(at.root) if at.rank == len(at.total) else None
        whitener = at.whitener if whitener is None else whitener
        return Scaling(
            units=[(model.weight, 1 / self.count)],
            roots=[(model.theta, at.slope)],
            whiteners=[(model.moment, self.count * whitener)],
            separable=[model.weight],
        )

    def restated(self, conditions: Conditions, near: Floats) -> GEL:
        return PrimalGEL(conditions, self.divergence.power)

    def write_tilt(self, model: PyomoModel, tilt: Tilt | None) -> Multipliers | None:
        if tilt is None:
            write_values(model.weight, np.full(self.count, 1 / self.count))
            return None
        divergence, scaled = self.divergence, tilt.scaled_weights
        scaled = scaled if divergence.signed else np.maximum(scaled, _INTERIOR)
        write_values(model.weight, scaled / self.count)
        return [
            (model.moment, -divergence.normaliser(scaled) * tilt.multipliers),
            ([model.simplex], np.array([divergence.simplex_multiplier(scaled)])),
        ]

    @np.errstate(all="ignore")
    def read_tilt(self, solved: Solved) -> Tilt:
        scaled = self.count * read_values(solved.model.weight)
        return Tilt(-moment_multipliers(solved) / self.divergence.normaliser(scaled), scaled)


class DualGEL(GEL):
    """The saddle point of Newey and Smith (2004), with its inner maximum as a constraint.

    ::

        minimise    sum_i rho(v_i)                      over theta and the multipliers
        subject to  sum_i rho'(v_i) g_ij(theta) = 0     for each moment j
        where       v_i = sum_j multiplier[j] g_ij(theta)

    For CUE the objective equals half of ``n gbar' S(theta)^-1 gbar`` wherever the constraints hold.
    With clusters, i is a cluster and g its rows' sum; each row bears an equal share of its rho.
    A moment that is zero in every row `near` the solution has its multiplier fixed.

    For a negative power, rho continues as a parabola beyond the point where one unit would hold all
    the weight. No solution lies there, and every solver is spared the logarithm's domain.
    """

    form = "dual"

    def __init__(self, conditions: Conditions, power: float, near: Floats) -> None:
        super().__init__(conditions, power)
        self.near = near

    def pattern(self) -> Hashable:
        vanished = self.conditions.at(self.near).vanished_moments()
        return type(self), self.divergence.power, self.conditions.functions, *vanished

    def state(self) -> PyomoModel:
        rows, v = self.tilted_rows()
        sizes = rows.within_units(lambda row: 1)
        criterion = rows.total(lambda row: self.divergence.rho(v[row]) / sizes[row])
        rows.model.objective = pyo.Objective(expr=criterion)
        return rows.model

    def tilted_rows(self) -> tuple[RowModel, dict[Row, Expression]]:
        """Return the model with its multipliers and constraints, and v for a row of each cell."""
        rows = self.conditions.row_model(self.title)
        model = rows.model
        model.multiplier = pyo.Var(model.moments, initialize=0.0)
        for at in self.conditions.at(self.near).vanished_moments():
            model.multiplier[model.moments.at(at + 1)].fix()  # it would multiply nothing but zeros
        moments = cache(lambda row: self.conditions.weighted(row, rows.theta))
        v = rows.within_units(
            lambda row: sum(model.multiplier[j] * g for j, g in moments(row).items())
        )

        def first_order_terms(row: Row) -> dict[str, Expression]:
            weight = self.divergence.weight(v[row])
            return {name: weight * g for name, g in moments(row).items()}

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

    def restated(self, conditions: Conditions, near: Floats) -> GEL:
        return DualGEL(conditions, self.divergence.power, near)

    def write_tilt(self, model: PyomoModel, tilt: Tilt | None) -> Multipliers | None:
        zeros = np.zeros(len(model.moments))
        multipliers, at = zeros if tilt is None else tilt.multipliers, self.at(model)
        if fixed := [j for j, entry in enumerate(model.multiplier.values()) if entry.fixed]:
            idle = at.whitener[at.rank :]  # moving along these changes no weight
            multipliers = (
                multipliers - np.linalg.lstsq(idle[:, fixed].T, multipliers[fixed])[0] @ idle
            )
        write_values(model.multiplier, multipliers)
        # The constraints restate the objective's own stationarity, so their multipliers are zero.
        return None if tilt is None else [(model.moment, zeros)]

    def read_tilt(self, solved: Solved) -> Tilt:
        at = self.at(solved.model)
        return Tilt.of(at, self.divergence, read_values(solved.model.multiplier)).completed(at)


class ETEL(DualGEL):
    """The empirical likelihood of the exponentially tilted weights (Schennach 2007).

    ::

        minimise    sum_i exp(v_i + level) - 1 - (v_i + level)  over theta, multipliers and level
        subject to  sum_i exp(v_i) g_ij(theta) = 0              for each moment j
        where       v_i = sum_j multiplier[j] g_ij(theta)

    The best level makes the weights ``p_i = exp(v_i + level)/n`` sum to one, and the objective is
    then ``-sum_i log(n p_i)``.
    """

    is_saddle = False

    def __init__(self, conditions: Conditions, near: Floats) -> None:
        super().__init__(conditions, 0, near)
        self.title = "exponentially tilted empirical likelihood"

    def restated(self, conditions: Conditions, near: Floats) -> GEL:
        return ETEL(conditions, near)

    def state(self) -> PyomoModel:
        rows, v = self.tilted_rows()
        model = rows.model
        model.level = level = pyo.Var(initialize=0.0)
        model.objective = pyo.Objective(
            expr=rows.total(lambda row: expm1(v[row] + level) - v[row] - level)
        )
        return model

    def bias_terms(self) -> BiasTerms:
        return BiasTerms(0.0, from_jacobian=False)  # those of EL

    def _level(self, v: Floats) -> float:
        return float(np.log(self.count) - special.logsumexp(v))

    def write_tilt(self, model: PyomoModel, tilt: Tilt | None) -> Multipliers | None:
        super().write_tilt(model, tilt)
        if tilt is None:
            model.level.set_value(0.0)
            return None
        model.level.set_value(self._level(self.at(model).units @ tilt.multipliers))
        return [(model.moment, -tilt.multipliers)]

    def criterion(self, solved: Solved) -> float:
        v = self.at(solved.model).units @ self.read_tilt(solved).multipliers
        return -2 * float(np.sum(v + self._level(v)))
