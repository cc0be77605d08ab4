"""A start for GMM that stays near the consistent estimate from which it sets out.

Scores vanish as probabilities go to one. So a weight that neglects them, as the identity does,
gives a criterion with several minima and with valleys to infinity, into which long steps fall.
"""

from collections.abc import Callable

import numpy as np

from optmodels.equations.moments_at import MomentsAt
from optmodels.numerics.linalg import RANK_TOLERANCE, lengths, triangular_root
from optmodels_solvers.arrays import Floats


@np.errstate(all="ignore")
def cautious_descent(
    evaluate: Callable[[Floats], MomentsAt], theta: Floats, weight_root: Floats
) -> Floats:
    """Lower ``|weight_root @ moments|`` in a trust region that is measured in standard errors."""
    from scipy.optimize import least_squares

    at = evaluate(theta)
    information = triangular_root(at.slope)
    size = np.linalg.norm(weight_root @ at.root.T)
    if not size or (np.abs(np.diag(information)) < RANK_TOLERANCE * lengths(information)).any():
        return theta
    steps, root = np.linalg.inv(information), weight_root / size

    def gap(position: Floats) -> Floats:
        trial = evaluate(theta + steps @ position)
        return root @ trial.total if trial.finite else np.full(len(root), np.inf)

    def slope(position: Floats) -> Floats:
        return root @ evaluate(theta + steps @ position).jacobian @ steps

    position: Floats = least_squares(gap, np.zeros(len(theta)), slope, max_nfev=200).x
    return theta + steps @ position
