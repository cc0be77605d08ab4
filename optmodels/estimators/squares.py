"""The form that GMM and minimum distance give to ``g' W g``: the sum of squares of ``whitened``.

With ``L L' = inv(W)``, the constraints are ``g = L whitened``. A `noise_root` is a root of the
covariance of ``inv(L) g``.
"""

from collections.abc import Mapping

import numpy as np
import pyomo.core as pyo

from optmodels.base.errors import ConvergenceError
from optmodels.engine.formulation import Adjoint, Solved, Variance
from optmodels.engine.hypothesis import HypothesisTest
from optmodels.equations.distance import RestrictionsAt
from optmodels.equations.moments_at import MomentsAt
from optmodels.equations.rows import read_values
from optmodels.equations.weights import Weight
from optmodels.numerics.linalg import left_inverse
from optmodels.numerics.sandwich import moment_bread, sandwich
from optmodels.numerics.tolerances import SAME_POINT
from optmodels_solvers.arrays import Component, Expression, Floats, PyomoModel, largest
from optmodels_solvers.scaling import Scaling
from optmodels_solvers.templates import linear_sum

_UNIT_RANGE = 1e3  # of standard deviations that one unit can serve within the solver's tolerance


def state_squares(
    model: PyomoModel, gaps: Mapping[str, Expression], weight: Weight, count: int = 1
) -> dict[str, Expression]:
    """Add the objective to a model that has ``whitened``; return the constraints on the `gaps`."""
    variables = list(model.whitened.values())
    model.objective = pyo.Objective(expr=count * sum(e**2 for e in variables))
    mixes = (linear_sum(line, variables) for line in -weight.inverse_root)
    return {j: gaps[j] + mix == 0 for j, mix in zip(model.whitened, mixes, strict=True)}


def unit_of(noise_root: Floats) -> float:
    """Return the smallest standard deviation, unless rounding in the largest would drown it."""
    deviations = np.linalg.svd(noise_root, compute_uv=False)
    return float(max(deviations[-1], deviations[0] / _UNIT_RANGE)) or 1.0


def squares_scaling(
    model: PyomoModel,
    rows: Component,
    weight: Weight,
    jacobian: Floats,
    noise_root: Floats,
    count: int = 1,
) -> Scaling:
    """Scale the program whose constraints `rows` hold g over `count`."""
    unit = unit_of(noise_root)
    return Scaling(
        units=[(model.whitened, unit / count)],
        roots=[(model.theta, weight.root @ jacobian / unit)],
        whiteners=[(rows, weight.root * count / unit)],
        objective=count / (2 * unit**2),
    )


def unit_is_coarse(noise_root: Floats) -> bool:
    """Tell whether the certificate's unit is far larger than some standard deviation."""
    deviations = np.linalg.svd(noise_root, compute_uv=False)
    return bool(deviations[0] > 10 * _UNIT_RANGE * deviations[-1])


def require_settled(solved: Solved, step: float, errors: Floats, kind: str, advice: str) -> None:
    """Refuse a point, certified in coarse units, that is no minimum in standard errors.

    Parameters
    ----------
    step : float
        The length of the Gauss-Newton step that is left, in standard errors.
    errors : ndarray of shape (r,)
        The standard errors of the restrictions that bind.
    """
    if max(step, largest(solved.binding.gaps / errors)) > SAME_POINT:
        raise ConvergenceError(
            f"Under this weight the {kind} differ too much in size for the solver to find their "
            f"minimum. Rescale the largest columns, or {advice}.",
            solved.report,
        )


def weight_adjoint(
    solved: Solved, adjoint: Adjoint, rows: Component, weight: Weight
) -> tuple[Floats, Floats]:
    """Return A and v such that a change dO in ``inv(W)`` moves the conditions by ``v' dO A``.

    At the optimum the constraints `rows` say ``g = inv(W) v``.
    """
    whitened = solved.model.whitened
    return -adjoint.of_constraints(rows, whitened), weight.root.T @ read_values(whitened)


def weighted_variance(
    jacobian: Floats, weight_root: Floats, free: Floats, noise: Floats
) -> Variance:
    """Return the sandwich of a minimised ``g' W g``, given a root of the covariance of g."""
    bread = moment_bread(jacobian, weight_root, free)
    return Variance(sandwich(bread, noise), bread)


def one_step_test(
    at: MomentsAt | RestrictionsAt, free: Floats, singularity: Exception | None
) -> HypothesisTest:
    """Test g = 0 at an estimate that is not efficient, by what one efficient step would leave.

    With M whitening g, and ``A = M G free`` for the (k, f) directions that are `free`::

        statistic = |(I - A pinv(A)) M g|^2,    on m - f degrees of freedom
    """
    df = len(at.total) - free.shape[1]
    if not df:
        return HypothesisTest.chi_square(0.0, 0)
    if singularity is not None:
        return HypothesisTest.withheld(str(singularity))
    return HypothesisTest.chi_square(
        remaining_distance(at.slope @ free, at.whitener @ at.total), df
    )


def remaining_distance(slope: Floats, gap: Floats) -> float:
    """Return what one efficient step leaves of the square of a whitened `gap`."""
    left = gap - slope @ (left_inverse(slope) @ gap)
    return float(left @ left)
