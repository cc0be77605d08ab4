"""Steps that only ever go downhill. They give starting values, and never an estimate.

An interior-point solver trades the objective against feasibility, and from a poor start that can
carry it to another basin. It is started from where these end.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from optmodels.numerics.linalg import lengths
from optmodels.numerics.tolerances import OVERFLOW, ROUNDING
from optmodels_solvers.arrays import Flags, Floats
from optmodels_solvers.route import Leg, record

_STEPS = 200
_PLATEAU = 1e-5  # a singular value of the Jacobian, with columns of length one
_NOTHING_LEFT = 1e-8  # the share of the criterion that a full step could still remove
_CLOSE = 1e-3  # in standard errors: from here the solver does better
# Marquardt's damping: at first, once steps are Gauss-Newton's, and once they have no length left.
_DAMPED, _UNDAMPED, _STALLED = 1e-3, 1e-7, 1e12
_FIRST_STEP = 0.02  # of the start's length: short first steps stay in its basin


class Evaluation(Protocol):
    """Moments at one point: their total, its Jacobian, and a root of its covariance as `units`."""

    @property
    def theta(self) -> Floats: ...
    @property
    def total(self) -> Floats: ...
    @property
    def jacobian(self) -> Floats: ...
    @property
    def units(self) -> Floats: ...
    @property
    def finite(self) -> bool: ...


@np.errstate(all="ignore")
def descend(
    evaluate: Callable[[Floats], Evaluation],
    theta: Floats,
    weight_root: Floats,
    lower: Floats | float,
    upper: Floats | float,
    *,
    linear: bool,
) -> Floats:
    """Lower ``|weight_root @ moments|`` by Levenberg-Marquardt steps; one step if linear."""
    end = _steps(evaluate, theta, weight_root, lower, upper, linear=linear)
    if linear or not _on_plateau(end, weight_root):
        return end.theta
    # A long step can jump a pole, as a shape parameter has, and then run off to infinity.
    again = _steps(evaluate, theta, weight_root, lower, upper, cautious=True)
    return end.theta if _on_plateau(again, weight_root) else again.theta


def _on_plateau(at: Evaluation, weight_root: Floats) -> bool:
    slope = weight_root @ at.jacobian
    return bool(np.linalg.svd(slope / lengths(slope), compute_uv=False)[-1] < _PLATEAU)


def _steps(
    evaluate: Callable[[Floats], Evaluation],
    theta: Floats,
    weight_root: Floats,
    lower: Floats | float,
    upper: Floats | float,
    *,
    linear: bool = False,
    cautious: bool = False,
) -> Evaluation:
    """Take Levenberg-Marquardt steps on the gap ``r = weight_root @ moments``, of shape (m,).

    With ``U diag(s) V'`` the SVD of r's Jacobian (m, k), in columns scaled to length one::

        step = -V diag(s / (s^2 + damping)) U'r

    The damping rises until a step lowers ``|r|``, and falls after it. A parameter that pushes
    against its bound has its column zeroed. If `cautious`, no step changes a parameter by more than
    a third, unless it was 0.
    """
    at, limited = evaluate(theta), cautious & (theta != 0)
    gap, damping = weight_root @ at.total, 0.0 if linear else _DAMPED
    for count in range(_STEPS):  # noqa: B007
        theta, slope = at.theta, weight_root @ at.jacobian
        gradient = gap @ slope
        blocked = ((theta <= lower) & (gradient >= 0)) | ((theta >= upper) & (gradient <= 0))
        scale = lengths(slope)
        left, sizes, right = np.linalg.svd(slope / scale * ~blocked, full_matrices=False)
        reachable = np.where(sizes > ROUNDING, gap @ left, 0.0)
        if reachable @ reachable <= _NOTHING_LEFT * (gap @ gap):
            break
        while damping < _STALLED:
            shrunk = reachable * sizes / (sizes**2 + damping + np.finfo(float).tiny)
            step = -shrunk @ right / scale
            step /= (3 * np.abs(step / theta))[limited].max(initial=1.0)
            trial = evaluate(np.clip(theta + step, lower, upper))
            if linear:
                record(Leg("a linear least-squares step", None))
                return trial
            new_gap = weight_root @ trial.total
            if new_gap @ new_gap < gap @ gap and trial.finite:
                break
            damping = max(damping, ROUNDING) * 5
        else:
            break
        noise = np.linalg.norm(trial.units @ weight_root.T) / np.sqrt(len(gap))
        settled = np.linalg.norm(new_gap - gap) < _CLOSE * noise
        at, gap, damping = trial, new_gap, damping / 10
        if settled and damping < _UNDAMPED:
            break
    record(Leg("Levenberg-Marquardt descent", count))
    return at


@np.errstate(all="ignore")
def trust_region(
    evaluate: Callable[[Floats], Evaluation], theta: Floats, weight_root: Floats, steps: Floats
) -> Floats:
    """Lower ``|weight_root @ moments|`` in a trust region whose unit is the columns of `steps`.

    With R the (m, m) root, g the moments' total, G its (m, k) Jacobian and `steps` (k, k)::

        minimise |R g(theta + steps p)|^2    over p, from zero,    with the slope R G steps
    """
    from scipy import optimize

    def gap(position: Floats) -> Floats:
        trial = evaluate(theta + steps @ position)
        return weight_root @ trial.total if trial.finite else np.full(len(weight_root), np.inf)

    def slope(position: Floats) -> Floats:
        return weight_root @ evaluate(theta + steps @ position).jacobian @ steps

    end = optimize.least_squares(gap, np.zeros(len(theta)), slope, max_nfev=_STEPS)
    record(Leg("trust-region descent", end.njev))
    position: Floats = end.x
    return theta + steps @ position


class End(NamedTuple):
    """Where a descent stopped, and whether it stopped by itself."""

    x: Floats
    objective: float
    settled: bool


@np.errstate(all="ignore")
def minpack(
    gap: Callable[[Floats], Floats], slope: Callable[[Floats], Floats], x: Floats, fall: float
) -> End:
    """Lower ``|gap|`` until its relative `fall` is small, with the least overhead for each step."""
    from scipy import optimize

    x, _, _, _, status = optimize.leastsq(
        gap, x, Dfun=slope, full_output=True, ftol=fall, maxfev=150, factor=_FIRST_STEP
    )
    record(Leg("Levenberg-Marquardt descent", None))
    value = float(np.sum(gap(x) ** 2))
    return End(x, value, status != 5 and value < OVERFLOW)


_NEWTON_STEPS, _NEWTON_HALVINGS = 12, 4
_AT_TOP = 5e-19  # in log likelihood: 1e-9 standard errors
_LEVEL = 1e-13  # a relative loss of height that is only the rounding of a sum
_BFGS_STEPS = 100
_NEAR_ENOUGH = 1e-2  # the square of a distance in standard errors
_ARMIJO = 1e-4  # the usual share of the promised fall that a step must deliver


class Height(Protocol):
    """A log likelihood at one point."""

    @property
    def theta(self) -> Floats: ...
    @property
    def value(self) -> float: ...
    @property
    def finite(self) -> bool: ...
    def newton_step(self, held: Flags) -> tuple[Floats, float]: ...


def ascend(
    evaluate: Callable[[Floats], Height],
    theta: Floats,
    held: Flags,
    within: Callable[[Floats], Floats],
    *,
    close: float = _AT_TOP,
    patience: int = 1,
) -> Floats:
    """Climb from `theta`, and stop wherever that gets hard: limits and ridges are the solver's.

    The `held` parameters stay. It is done when less than `close` is left to gain.
    `patience` multiplies the number of steps, and of halvings of each.
    """
    at, count, gains = evaluate(theta), 0, []
    for _ in range(patience * _NEWTON_STEPS):
        if not at.finite:
            break
        step, gain = at.newton_step(held)
        gains.append(gain)
        if gain < close:
            break
        for halvings in range(patience * _NEWTON_HALVINGS):
            point = at.theta + step / 2**halvings
            if np.array_equal(within(point), point):
                trial = evaluate(point)
                if trial.finite and trial.value > at.value - _LEVEL * abs(at.value):
                    break
        else:
            break
        at, count = trial, count + 1
    record(Leg("Newton's method", count, tuple((2 * abs(gain)) ** 0.5 for gain in gains)))
    return at.theta


class Slope(NamedTuple):
    """A criterion at one point, with whatever else its evaluation found."""

    theta: Floats
    height: float
    gradient: Floats
    found: Any


def bfgs(
    evaluate: Callable[[Floats], Slope | None], at: Slope, basis: Floats, limits: Sequence[Floats]
) -> Slope:
    """Descend until the minimum is near. The columns of `basis` are steps of a standard error.

    In that basis the inverse Hessian H starts as the identity. After a step s that changes the
    gradient by y, with ``s'y > 0``::

        H = (I - s y' / s'y) H (I - y s' / s'y) + s s' / s'y
    """
    slope, inverse, count = at.gradient @ basis, np.eye(basis.shape[1]), 0
    for _ in range(_BFGS_STEPS):
        step = -inverse @ slope
        if not -slope @ step > _NEAR_ENOUGH:
            break
        for _ in range(20):
            trial = evaluate(np.clip(at.theta + basis @ step, limits[0], limits[1]))
            if trial is not None and trial.height < at.height + _ARMIJO * slope @ step:
                break
            step /= 3
        else:
            break
        change = trial.gradient @ basis - slope
        curvature = step @ change
        if curvature > 0:
            mix = np.eye(len(step)) - np.outer(step, change) / curvature
            inverse = mix @ inverse @ mix.T + np.outer(step, step) / curvature
        at, slope, count = trial, slope + change, count + 1
    record(Leg("Newton's method on the multipliers, with BFGS on the parameters", count))
    return at
