"""The one sandwich. Every estimate's error is, to first order, a bread times a sum over units.

Restrictions that bind confine that error to their null space, so each bread is formed there.
"""

from collections.abc import Sequence

import numpy as np

from optmodels.base.errors import IdentificationError, listing
from optmodels.numerics.linalg import left_inverse, lengths, null_space
from optmodels.numerics.tolerances import INVOLVED, ZERO_EIGENVALUE
from optmodels_solvers.arrays import Floats

_FLAT_JACOBIAN = 1e-9  # a singular value, with columns of length one


def not_identified(directions: Floats, names: Sequence[str]) -> IdentificationError:
    """Return the error that names the parameters in some flat directions of length one."""
    involved = np.linalg.norm(directions, axis=1) > INVOLVED
    chosen = [name for name, flag in zip(names, involved, strict=True) if flag]
    return IdentificationError(
        f"The data do not determine {listing(chosen)}: "
        + ("some change in these together" if len(chosen) > 1 else "a change in it")
        + " leaves the fit as it is. Drop or fix a parameter, or add information on it."
    )


def identified_directions(slope: Floats, binding: Floats, names: Sequence[str]) -> Floats:
    """Return a basis of the directions that restrictions leave free, if all are identified.

    Parameters
    ----------
    slope : ndarray of shape (m, k)
        The Jacobian of the whitened moments.
    binding : ndarray of shape (r, k)
        The Jacobian of the restrictions that bind.
    """
    scale = lengths(slope)
    free = null_space(binding, scale)
    if (np.linalg.svd(slope @ free, compute_uv=False) >= _FLAT_JACOBIAN).sum() == free.shape[1]:
        return free
    _, sizes, directions = np.linalg.svd(slope @ free)
    flat = np.pad(sizes, (0, len(directions) - len(sizes))) < _FLAT_JACOBIAN
    if flat.any():
        raise not_identified(scale[:, None] * free @ directions[flat].T, names)
    return free


def moment_bread(jacobian: Floats, weight_root: Floats, free: Floats) -> Floats:
    """Return ``-(G'WG)^-1 G'W`` within the `free` directions, given a root of W.

    With G of shape (m, k), ``W = C'C`` and the (k, f) basis N, it is ``-N (C G N)^+ C``: (k, m).
    """
    return -free @ left_inverse(weight_root @ jacobian @ free) @ weight_root


def inverse_information(information: Floats, binding: Floats, names: Sequence[str]) -> Floats:
    """Invert a minimised objective's Hessian in the directions that `binding` leaves free.

    With N a basis for the null space of `binding` (r, k), that is ``N inv(N'HN) N'``: (k, k).
    """
    scale = np.sqrt(np.abs(np.diag(information)))
    scale = np.where(scale > 0, scale, 1.0)
    free = null_space(binding, scale)
    sizes, directions = np.linalg.eigh(free.T @ information @ free)
    flat = sizes < ZERO_EIGENVALUE
    if flat.any():
        raise not_identified(scale[:, None] * free @ directions[:, flat], names)
    root = free @ directions / np.sqrt(sizes)
    inverse: Floats = root @ root.T
    return inverse


def sandwich(bread: Floats, filling: Floats) -> Floats:
    """Return ``bread (filling'filling) bread'``.

    The rows of `filling` are the units' contributions, or any other root of their covariance.
    """
    influence = filling @ bread.T
    return influence.T @ influence
