"""The bias of order 1/n of linear GMM whose weight is ``inv(A)``, for A a sum over units.

With unit i's moments g_i, their Jacobian G_i and its part A_i, let ``V = inv(G' inv(A) G)``,
``H = V G' inv(A)`` and ``P = inv(A) - inv(A) G H``. The bias (Newey and Smith 2004, section 4) is::

    sum_i  H G_i H g_i  -  V G_i' P g_i  +  H A_i P g_i
"""

from collections.abc import Sequence

from scipy import sparse

from optmodels.equations.conditions import Conditions
from optmodels.numerics.linalg import inverse_transpose, left_inverse
from optmodels_solvers.arrays import Floats


def onestep_bias(
    conditions: Conditions, theta: Floats, loadings: Sequence[sparse.csr_array], root: Floats
) -> Floats:
    """Return the bias of each parameter.

    A is the sum of the cross products of the `loadings`, each (rows, m), and `root` is its root.
    """
    at, whitener = conditions.at(theta), inverse_transpose(root)
    slope = whitener @ at.jacobian
    inverse = left_inverse(slope)
    v, h = inverse @ inverse.T, inverse @ whitener
    shares, leftovers = at.units @ h.T, at.units @ whitener.T @ (whitener - slope @ h)
    own = sum(at.weighted_jacobian(column)[:, j] for j, column in enumerate(shares.T))
    from_jacobian = sum(at.weighted_jacobian(column)[j] for j, column in enumerate(leftovers.T))
    by_row = conditions.sample.by_row(leftovers)
    from_weight = sum((part * by_row).sum(axis=1) @ part for part in loadings)
    bias: Floats = h @ (own + from_weight) - v @ from_jacobian
    return bias
