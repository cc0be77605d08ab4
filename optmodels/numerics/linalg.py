"""Rank and square roots, in ways that do not depend on the units of a column."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from optmodels_solvers.arrays import Floats

# A column counts as a combination of others if less than this share of its length is its own.
# That catches a sum stored in single precision, and keeps a year beside its square.
RANK_TOLERANCE = 1e-7


def lengths(matrix: Floats) -> Floats:
    """Return the length of each column, or one for a column of zeros."""
    norms: Floats = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def triangular_root(matrix: Floats) -> Floats:
    """Return a square upper triangle R with ``R'R = matrix'matrix``."""
    gram = matrix.T @ matrix
    scale = np.sqrt(np.diag(gram))
    if scale.all():
        eigenvalues = np.linalg.eigvalsh(gram / np.outer(scale, scale))
        # The cross product is much faster than QR, but loses twice the digits.
        if eigenvalues.min(initial=1.0) > 1e-5:
            return np.linalg.cholesky(gram).T
    root = np.linalg.qr(matrix, mode="r")
    return np.pad(root, ((0, matrix.shape[1] - len(root)), (0, 0)))


def dependent_columns(matrix: Floats, names: Sequence[str]) -> dict[str, list[str]]:
    """Map each column that is a combination of earlier ones to the columns that make it."""
    root = triangular_root(matrix)
    root = root / lengths(root)
    if (np.abs(np.diag(root)) > RANK_TOLERANCE).all():
        return {}
    kept: list[int] = []
    basis = np.empty((len(root), 0))
    dependent = {}
    for j, column in enumerate(root.T):
        own = column - basis @ (basis.T @ column)
        own -= basis @ (basis.T @ own)  # twice, as once leaves rounding errors
        if np.linalg.norm(own) > RANK_TOLERANCE:
            kept.append(j)
            basis = np.column_stack([basis, own / np.linalg.norm(own)])
        else:
            shares = np.linalg.lstsq(root[:, kept], column)[0]
            dependent[names[j]] = [names[kept[at]] for at in np.flatnonzero(np.abs(shares) > 1e-5)]
    return dependent


def null_space(matrix: Floats, scale: Floats) -> Floats:
    """Return columns that span the null space, orthonormal once multiplied by `scale`."""
    scaled = matrix / scale
    basis: Floats = linalg.null_space(scaled / lengths(scaled.T)[:, None], rcond=1e-10)
    # A parameter that is pinned gets exactly no variance.
    basis[np.linalg.norm(basis, axis=1) < 1e-12] = 0.0
    return basis / scale[:, None]


def left_inverse(matrix: Floats) -> Floats:
    """Return the least-squares inverse of a matrix of full column rank, whatever its row sizes."""
    order = np.argsort(-np.abs(matrix).max(axis=1, initial=0.0))
    q, r, pivots = linalg.qr(matrix[order], mode="economic", pivoting=True)
    inverse = np.empty(matrix.shape[::-1])
    inverse[np.ix_(pivots, order)] = linalg.solve_triangular(r, q.T)
    return inverse


def rank_of(restrictions: Floats) -> int:
    """Count the independent rows of a Jacobian."""
    return int(restrictions.shape[1] - null_space(restrictions, lengths(restrictions)).shape[1])


def straightening(root: Floats) -> Floats | None:
    """Return a unit lower triangle B that orthogonalises the nearly collinear columns.

    `root` is the columns' triangular root, and ``columns @ B.T`` the result. None if not needed.
    """
    own_share = np.abs(np.diag(root)) / lengths(root)
    if own_share.min() > 1e-4:
        return None
    residuals = np.diag(root)[:, None] * linalg.solve_triangular(root, np.eye(len(root))).T
    return np.where((own_share < 1e-2)[:, None], residuals, np.eye(len(root)))
