"""Newton's method on the saddle point of GEL, so that the solver starts where it will end.

Each of the solver's own iterations factorises a matrix with a row for every weight.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from optmodels.equations.conditions import Conditions
from optmodels.equations.moments_at import MomentsAt
from optmodels.estimators.divergence import Divergence
from optmodels.estimators.tilting import Tilt
from optmodels.numerics.linalg import lengths, triangular_root
from optmodels_solvers.arrays import Floats, largest
from optmodels_solvers.route import Leg, record
from optmodels_solvers.sparsity import cross_product

_STEPS, _UNSTEADY = 20, 4  # in all, and at first, when the residual may still rise
_NEAR_EDGE = 0.5
# Residuals in standard errors: inside the solver's tolerance, and where rounding may end progress.
_SETTLED, _ROUNDED = 2e-10, 1e-6
# The share of the residual that a step may leave, if the old Hessian is to serve again.
_FAST = 0.02
_REACH = 2.0  # in standard errors; farther off there may be another optimum


class SaddlePoint(NamedTuple):
    """Parameters with their tilt, and the number of steps to them."""

    theta: Floats
    tilt: Tilt
    steps: int


class Curvatures(NamedTuple):
    """Minus the second derivatives of ``sum_i rho(v_i)``, in the multipliers and in theta."""

    multipliers: Floats
    cross: Floats
    theta: Floats

    @classmethod
    def of(cls, at: MomentsAt, divergence: Divergence, multipliers: Floats) -> "Curvatures":
        v, units, gradients = at.units @ multipliers, at.units.T, at.gradients(multipliers).T
        weights, curvatures = divergence.weight(v), divergence.curvature(v)
        return cls(
            cross_product(units, units, curvatures),
            cross_product(units, gradients, curvatures) + at.weighted_jacobian(weights),
            cross_product(gradients, gradients, curvatures)
            + at.weighted_hessian(multipliers, weights),
        )


def _stepper(
    own: Floats, cross: Floats, theta: Floats
) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
    """Factorise `Curvatures`. It fails unless they have a maximum inside and a minimum outside."""
    inner = np.linalg.inv(np.linalg.cholesky(own))
    slope = inner @ cross
    outer = np.linalg.inv(np.linalg.cholesky(slope.T @ slope - theta))

    def step(gap: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        move = (outer @ (gradient - (inner @ gap) @ slope)) @ outer
        return -(inner @ gap + slope @ move) @ inner, move

    return step


@np.errstate(all="ignore")
def settle(
    conditions: Conditions,
    theta: Floats,
    divergence: Divergence,
    limits: tuple[Floats, Floats],
    tilt: Tilt | None = None,
) -> SaddlePoint | None:
    """Return the saddle point next to `theta`, or None unless full steps lead straight to one.

    With ``v_i = g_i(theta)' multipliers`` and ``w_i = rho'(v_i)``, the conditions of Newey and
    Smith's (2004) saddle point are::

        gap      = sum_i w_i g_i = 0                    (m,)
        gradient = sum_i w_i G_i' multipliers = 0       (k,)

    With the `Curvatures` A (m, m), C (m, k) and B (k, k), Newton's step is::

        d theta       = inv(C' inv(A) C - B) (gradient - C' inv(A) gap)
        d multipliers = -inv(A) (gap + C d theta)

    The moments are whitened, and theta is in standard errors, so one tolerance serves any data. A
    parameter that sits on a limit stays there.
    """
    functions, sample, point = conditions.functions, conditions.sample, theta
    at, inside = conditions.at(theta), (limits[0] < theta) & (theta < limits[1])
    if not at.finite or at.rank < len(at.total) or inside.sum() > at.rank:
        return None
    multipliers = np.zeros(at.rank) if tilt is None else tilt.multipliers
    whitener, moved, residuals = at.whitener, np.zeros(inside.sum()), [np.inf]
    with suppress(np.linalg.LinAlgError):
        # In these units the curvatures at uniform weights are known, and need no pass over rows.
        slope, basis = at.slope[:, inside], np.zeros((len(theta), len(moved)))
        scale = lengths(slope)
        basis[inside] = np.linalg.inv(triangular_root(slope / scale)) / scale[:, None]
        step = _stepper(np.eye(at.rank), at.slope @ basis, np.zeros((len(moved),) * 2))
        for count in range(_STEPS):
            v = sample.by_unit(functions.combined(point, multipliers)[:, None])[:, 0]
            # A step may overshoot the edge, and the first, which is CUE's, goes too near it.
            first = count == 1 and tilt is None
            reach = v.max() / divergence.edge
            if reach > (_NEAR_EDGE if first else 1):
                v, multipliers = v / (1 + reach), multipliers / (1 + reach)
            weights = divergence.weight(v)
            by_row = sample.by_row(weights)
            gap = whitener @ functions.total(point, by_row)
            gradient = functions.gradient(point, multipliers, by_row) @ basis
            residual, last = max(largest(gap), largest(gradient)), residuals[-1]
            if residual == np.inf:
                break
            residuals.append(residual)
            if residual < _SETTLED or last / 2 < residual < _ROUNDED:
                record(Leg("Newton's method on the dual", count, tuple(residuals[1:])))
                return SaddlePoint(point, Tilt(multipliers, weights / weights.mean()), count)
            if count > _UNSTEADY and residual > last:
                break
            if residual > _FAST * last or (tilt is not None and not count):
                own, cross, in_theta = Curvatures.of(conditions.at(point), divergence, multipliers)
                own, cross = whitener @ own @ whitener.T, whitener @ cross @ basis
                step = _stepper(own, cross, basis.T @ in_theta @ basis)
            change, move = step(gap, gradient)
            multipliers, moved = multipliers + change @ whitener, moved + move
            point = theta + basis @ moved
            if not np.linalg.norm(moved) < _REACH or (np.clip(point, *limits) != point).any():
                break
    return None
