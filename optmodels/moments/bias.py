"""The bias of order 1/n of GEL and efficient GMM (Newey and Smith 2004, section 4).

In sums over units, with ``V = inv(G' inv(S) G)``, ``H = V G' inv(S)`` and
``P = inv(S) - inv(S) G H``, its parts are::

    from the moments' curvature     H (sum_i G_i H g_i - a),  a_j = trace(V d2 g_j)/2
    from estimating G               -V sum_i G_i' P g_i
    from estimating S               H sum_i g_i g_i' P g_i
    from the first step             H sum_j dS/dtheta_j P sum_i g_i psi_ij

where psi_i is unit i's part in the first step's error. GMM has all four. GEL has the first, and
``(1 + power)/2`` times the third, so that EL has only the first.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from optmodels.estimators.efficient_gmm import EfficientGMM
from optmodels.estimators.etel import ETEL
from optmodels.estimators.gel_starts import GEL
from optmodels.numerics.errors import SpecificationError
from optmodels.numerics.linalg import left_inverse
from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.moments.result import MomentResult


def analytic_bias(fit: MomentResult) -> Floats:
    """Return the estimated bias of each parameter."""
    _require_formula(fit)
    formulation, at = fit._formulation, fit._source._at(fit._theta)
    inverse = left_inverse(at.slope)
    v, h = inverse @ inverse.T, inverse @ at.whitener
    p = at.whitener.T @ (at.whitener - at.slope @ h)
    pulls, leftovers = at.units @ h.T, at.units @ p
    functions = fit._source._cached_functions

    own = sum(at.weighted_jacobian(column)[:, j] for j, column in enumerate(pulls.T))
    curvature = np.array([np.sum(v * functions.hessian(at.theta, line)) / 2 for line in h])
    bias: Floats = h @ own - curvature
    from_covariance = np.sum(at.units * leftovers, axis=1) @ pulls
    if isinstance(formulation, GEL):
        power = -1 if isinstance(formulation, ETEL) else formulation.divergence.power
        bias += (1 + power) / 2 * from_covariance
        return bias
    bias += from_covariance
    bias -= v @ sum(at.weighted_jacobian(column)[j] for j, column in enumerate(leftovers.T))
    if (first := fit.first_step) is not None:
        errors = fit._source._sample.by_unit(first._influence())
        for j, direction in enumerate(errors.T @ leftovers):
            bias += h @ at.covariance_slope(direction)[:, j]
    return bias


def _require_formula(fit: MomentResult) -> None:
    source, formulation = fit._source, fit._formulation
    exact = len(source._moment_names) == len(source._names)
    if fit._withheld or len(fit._binding.jacobian):
        case = "a fit whose constraints or edits bind"
    elif source._kernel is not None:
        case = "time series"
    elif not (exact or isinstance(formulation, GEL | EfficientGMM)):
        case = f"{formulation.title}, whose weight is not efficient"
    else:
        return
    raise SpecificationError(f"Newey and Smith's formulas for the bias do not cover {case}.")
