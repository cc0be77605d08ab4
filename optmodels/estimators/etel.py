"""Exponentially tilted empirical likelihood."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pyomo.core as pyo
from scipy import special

from optmodels.engine.formulation import Preparation
from optmodels.equations.expressions import expm1
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.gel import DualGEL
from optmodels.estimators.tilting import Tilt
from optmodels_solvers.arrays import Floats, PyomoModel
from optmodels_solvers.solve import Solution

if TYPE_CHECKING:
    from optmodels.estimators.moment_methods import MomentModel


class ETEL(DualGEL):
    """The empirical likelihood of the exponentially tilted weights (Schennach 2007).

    ::

        minimise    sum_i exp(v_i + level) - 1 - (v_i + level)  over theta, multipliers and level
        subject to  sum_i exp(v_i) g_ij(theta) = 0              for each moment j
        where       v_i = sum_j multiplier[j] g_ij(theta)

    The best level makes the weights ``p_i = exp(v_i + level)/n`` sum to one, and the objective is
    then ``-sum_i log(n p_i)``.
    """

    def __init__(self, source: MomentModel, start: Floats) -> None:
        super().__init__(source, start, Divergence(0, len(source._sample.units)))
        self.title = "exponentially tilted empirical likelihood"

    def state(self) -> PyomoModel:
        rows, v = self.tilted_rows()
        model = rows.model
        model.level = level = pyo.Var(initialize=0.0)
        model.objective = pyo.Objective(
            expr=rows.total(lambda row: expm1(v[row] + level) - v[row] - level)
        )
        return model

    def _level(self, v: Floats) -> float:
        return float(np.log(self.count) - special.logsumexp(v))

    def start_from(self, model: PyomoModel, tilt: Tilt | None) -> Preparation:
        super().start_from(model, tilt)
        if tilt is None:
            model.level.set_value(0.0)
            return Preparation()
        model.level.set_value(self._level(self.at(model).units @ tilt.multipliers))
        return Preparation([(model.moment, -tilt.multipliers)])

    def criterion(self, model: PyomoModel, solution: Solution) -> float:
        v = self.at(model).units @ self.solved_tilt(model, solution).multipliers
        return -2 * float(np.sum(v + self._level(v)))
