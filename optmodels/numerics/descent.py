"""Starting values for nonlinear moments, by steps that only ever go downhill.

An interior-point solver trades the objective against feasibility, and from a poor start that can
carry it to another basin. It is started from where this ends.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from optmodels.numerics.linalg import lengths
from optmodels_solvers.arrays import Component, Floats

_STEPS = 200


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


def limits(theta: Component) -> tuple[Floats, Floats]:
    """Return the lower and upper limits of an indexed Var; both are the value of a fixed entry."""
    pairs = [(entry.value,) * 2 if entry.fixed else entry.bounds for entry in theta.values()]
    lower, upper = np.array(pairs, dtype=float).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


@np.errstate(all="ignore")
def descend(
    evaluate: Callable[[Floats], Evaluation],
    theta: Floats,
    weight_root: Floats,
    lower: Any,
    upper: Any,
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
    return bool(np.linalg.svd(slope / lengths(slope), compute_uv=False)[-1] < 1e-5)


def _steps(
    evaluate: Callable[[Floats], Evaluation],
    theta: Floats,
    weight_root: Floats,
    lower: Any,
    upper: Any,
    *,
    linear: bool = False,
    cautious: bool = False,
) -> Evaluation:
    """Descend. If `cautious`, no step changes a parameter by more than a third, unless it was 0."""
    at, limited = evaluate(theta), cautious & (theta != 0)
    gap, damping = weight_root @ at.total, 0.0 if linear else 1e-3
    for _ in range(_STEPS):
        theta, slope = at.theta, weight_root @ at.jacobian
        gradient = gap @ slope
        blocked = ((theta <= lower) & (gradient >= 0)) | ((theta >= upper) & (gradient <= 0))
        scale = lengths(slope)
        left, sizes, right = np.linalg.svd(slope / scale * ~blocked, full_matrices=False)
        reachable = np.where(sizes > 1e-12, gap @ left, 0.0)
        if reachable @ reachable <= 1e-8 * (gap @ gap):
            break
        while damping < 1e12:
            step = -(reachable * sizes / (sizes**2 + damping + 1e-300)) @ right / scale
            step /= (3 * np.abs(step / theta))[limited].max(initial=1.0)
            trial = evaluate(np.clip(theta + step, lower, upper))
            if linear:
                return trial
            new_gap = weight_root @ trial.total
            if new_gap @ new_gap < gap @ gap and trial.finite:
                break
            damping = max(damping, 1e-12) * 5
        else:
            break
        # Within a thousandth of a standard error the solver does better.
        noise = np.linalg.norm(trial.units @ weight_root.T) / np.sqrt(len(gap))
        settled = np.linalg.norm(new_gap - gap) < 1e-3 * noise
        at, gap, damping = trial, new_gap, damping / 10
        if settled and damping < 1e-7:
            break
    return at
