"""The optimality conditions, checked apart from what any solver says."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import lsqr

from optmodels_solvers.arrays import Flags, Floats, largest
from optmodels_solvers.scaling import ScaledProgram

# In scaled units, where a parameter's unit is about one standard error.
TOLERANCE = 1e-6
COMPLEMENTARITY_TOLERANCE = 1e-8
# Closer to its bound than this, a variable is judged by complementarity. The two tests meet there.
_NEAR = COMPLEMENTARITY_TOLERANCE / TOLERANCE
_EXACT = 1e-15  # least squares runs to the last digit, so that only the point can fail the test


@dataclass(frozen=True)
class Certificate:
    """The residuals of the Karush-Kuhn-Tucker conditions, in scaled units.

    Attributes
    ----------
    feasibility : float
        The largest violation of a constraint or bound.
    stationarity : float
        The length of the Lagrangian's gradient in the variables that no bound holds.
    complementarity : float
        The largest product of a multiplier and the distance to the limit that it presses on, each
        capped at one. A multiplier of the wrong sign presses on a far limit, and so shows here.
    curvature : float
        The Lagrangian's least curvature in the directions that the active constraints leave open:
        about one at a regular optimum, and negative at a saddle or a maximum. Infinite if none is
        open, and NaN if the first-order conditions already fail.
    """

    feasibility: float
    stationarity: float
    complementarity: float
    curvature: float = np.nan

    @property
    def feasible(self) -> bool:
        return self.feasibility <= TOLERANCE

    @property
    def worst(self) -> float:
        return max(self.feasibility, self.stationarity, self.complementarity)

    @property
    def passed(self) -> bool:
        return (
            self.feasible
            and self.stationarity <= TOLERANCE
            and self.complementarity <= COMPLEMENTARITY_TOLERANCE
            and not self.curvature < 0
        )

    def __str__(self) -> str:
        return (
            f"feasibility {self.feasibility:.0e}, stationarity {self.stationarity:.0e}, "
            f"complementarity {self.complementarity:.0e}"
            + (f", curvature {self.curvature:.2g}" if np.isfinite(self.curvature) else "")
        )


def _room(values: Floats, lower: Floats, upper: Floats, push: Floats) -> Floats:
    """Return the distance to the limit in the direction of `push`."""
    return np.maximum(np.where(push > 0, upper - values, values - lower), 0.0)


def violations(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return how far each value lies outside its limits."""
    with np.errstate(invalid="ignore"):
        return np.maximum(np.maximum(lower - values, values - upper), 0.0)


def binding(values: Floats, lower: Floats, upper: Floats, push: Floats) -> Flags:
    """Mark the equalities, and the limits that a multiplier presses on."""
    pressed = _room(values, lower, upper, push) < np.minimum(np.abs(push), _NEAR)
    marks: Flags = (lower == upper) | pressed
    return marks


def certify(nlp: ScaledProgram, s: Floats, y: Floats) -> Certificate:
    """Measure the optimality conditions at a point and its constraint multipliers."""
    return nlp.kept("certificate", s, y.tobytes(), lambda: _measured(nlp, s, y))


@np.errstate(all="ignore")
def _measured(nlp: ScaledProgram, s: Floats, y: Floats) -> Certificate:
    if not np.isfinite(nlp.objective(s)):
        return Certificate(np.inf, np.inf, np.inf)
    values, gradient = nlp.constraints(s), nlp.lagrangian_gradient(s, y)
    room = _room(s, nlp.floor, nlp.ceiling, -gradient)
    near = room < _NEAR
    slack = _room(values, nlp.lower, nlp.upper, y)
    inequality = nlp.lower < nlp.upper
    return Certificate(
        feasibility=max(
            largest(violations(values, nlp.lower, nlp.upper)),
            largest(violations(s, nlp.floor, nlp.ceiling)),
        ),
        stationarity=largest(np.array(np.linalg.norm(gradient[~near]))),
        complementarity=max(
            largest((np.minimum(np.abs(gradient), 1) * room)[near]),
            largest((np.minimum(np.abs(y), 1) * np.minimum(slack, 1))[inequality]),
        ),
    )


def fitted_multipliers(nlp: ScaledProgram, s: Floats) -> Floats:
    """Find the multipliers that best satisfy stationarity, for a solver that gives none.

    They minimise ``|gradient + J'y|``, over the active constraints and the variables off bounds.
    """
    values = nlp.constraints(s)
    active = np.minimum(values - nlp.lower, nlp.upper - values) <= TOLERANCE
    inside = np.minimum(s - nlp.floor, nlp.ceiling - s) > TOLERANCE
    jacobian, gradient = nlp.jacobian_matrix(s)[active][:, inside], nlp.gradient(s)[inside]
    y = np.zeros(len(values))
    if min(jacobian.shape) and np.isfinite(jacobian.data).all() and np.isfinite(gradient).all():
        steps = 10 * int(active.sum()) + 100
        y[active] = lsqr(jacobian.T, -gradient, atol=_EXACT, btol=_EXACT, iter_lim=steps)[0]
    return y
