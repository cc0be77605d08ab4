"""Natural units for a program of unknown form, read off its derivatives in the weights.

With H the Hessian of the objective and J the Jacobian of the constraints::

    dispersion  = mean over j of sum_i H[j, w_i]^2 / H[j, j]    scores' variance over curvature
    noise_r^2   = sum_i J[r, w_i]^2                             a constraint's sampling variance
    1/unit_j^2  = H[j, j] / dispersion + sum_r (J[r, j] / noise_r)^2

A unit is then about a standard error, whatever those of the data. A variable that this leaves
without one takes it from those with which it shares constraints. Where the objective has no
weight in it, H is that of the Lagrangian, with the constraints that define its sums.
"""

from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from optmodels.programs.restating import Parts
from optmodels_solvers.arrays import Component, Flags, Floats, PyomoModel
from optmodels_solvers.bridge.compiler import Compiler

_EPSILON = 1e-15  # the relative error of a few operations
_STEPS = 3  # from variables with units, by way of constraints, to those without
_LOCAL = 5  # variables, besides the parameters, in an equation that belongs to one unit


def moving_variables(model: PyomoModel) -> list[Component]:
    """Return the parameters of a restated model, and then its other variables."""
    parts = Parts.of(model)
    return [*model.theta.values(), *parts.others.values(), *(v for v, _ in parts.totals)]


class Units(NamedTuple):
    """A step for each of `moving_variables`, and the objective's; zero if that has none."""

    sizes: Floats
    dispersion: float


class Derivatives:
    """Those of a restated model, compiled once for all its copies.

    Attributes
    ----------
    separable : ndarray of bool
        The `moving_variables` that no unit's own equation ties down, as it does a residual.
    """

    def __init__(self, model: PyomoModel) -> None:
        compiler = Compiler()
        self._moving = compiler.variables.numbers(moving_variables(model))
        self._weights = compiler.variables.numbers(Parts.of(model).weights)
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        (objective,) = model.component_data_objects(pyo.Objective, active=True)
        self._function = compiler.compile([objective.expr, *(c.body for c in constraints)])
        self._start = compiler.variables.read().values

        rows, columns = self._function.jacobian_entries
        shape = self._function.size, len(self._start)
        reads = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
        others = (reads[1:][:, self._moving[len(model.theta) :]] > 0).astype(int)
        local = np.array([c.equality for c in constraints], bool) & (others.sum(axis=1) < _LOCAL)
        self.separable: Flags = np.append(np.zeros(len(model.theta), bool), local @ others == 0)

    def _curvature(self, x: Floats, multipliers: Floats) -> tuple[Floats, float]:
        """Return the diagonal of the Lagrangian's Hessian and its dispersion, or else zero."""
        values = self._function.hessian(x, np.append(1.0, multipliers))
        half = sparse.csr_array((values, self._function.hessian_entries()), (len(x), len(x)))
        hessian = half + half.T
        curvature = np.abs(hessian.diagonal()[self._moving])
        scores = hessian[self._moving][:, self._weights].power(2).sum(axis=1)
        ratios = (scores * _inverse(curvature))[(curvature > 0) & (scores > 0)]
        # In a perfect fit the scores are rounding errors in terms of this size.
        rounding = _EPSILON * curvature @ x[self._moving] ** 2
        return curvature, max(ratios.mean(), rounding) if ratios.size else 0.0

    def _prices(self, jacobian: sparse.csr_array, weighted: Flags) -> Floats:
        """Return the multiplier of each `weighted` constraint, as if it alone set its sum."""
        gradient = jacobian[[0]][:, self._moving].toarray()[0]
        slopes = jacobian[1:][:, self._moving]
        prices: Floats = -(slopes @ gradient) * _inverse(slopes.power(2) @ (gradient != 0))
        return prices * weighted

    @np.errstate(all="ignore")
    def units(self, values: Floats) -> Units:
        """Return the units where the first of `moving_variables` have these values."""
        function, x = self._function, self._start.copy()
        x[self._moving[: len(values)]] = values
        at = x[self._moving]
        slopes = function.jacobian(x), function.jacobian_entries
        jacobian = sparse.csr_array(slopes, (function.size, len(x)))
        squares = jacobian[1:].power(2)
        in_moving, noise = squares[:, self._moving], squares[:, self._weights].sum(axis=1)
        precision = _inverse(noise) @ in_moving

        curvature, dispersion = self._curvature(x, np.zeros(len(noise)))
        if not dispersion:  # the objective reads the weights by way of sums that constraints define
            costs = (curvature * _inverse(precision))[(curvature > 0) & (precision > 0)]
            curvature, through = self._curvature(x, self._prices(jacobian, noise > 0))
            dispersion = costs.min() if costs.size else through
        precision += curvature * _inverse(np.array(dispersion))
        for _ in range(_STEPS):
            inherited = _inverse(in_moving @ _inverse(precision)) @ in_moving
            precision = np.where(precision > 0, precision, inherited)
        sizes = np.sqrt(_inverse(precision))
        sizes = np.where(sizes > 0, sizes, np.maximum(np.abs(at), 1.0))
        return Units(sizes, float(dispersion) if np.isfinite(dispersion) else 0.0)


def _inverse(values: Floats) -> Floats:
    """Return the reciprocals of what is positive and finite, and zero for the rest."""
    return np.where((values > 0) & np.isfinite(values), 1 / values, 0.0)
