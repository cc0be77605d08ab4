"""The inverse of the information, accurate where regressors are nearly collinear."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from optmodels.core.errors import IdentificationError, listing
from optmodels.core.linalg import lengths, null_space
from optmodels.inference.sandwich import inverse_information
from optmodels.likelihood.evaluation import LikelihoodAt
from optmodels_solvers.arrays import Floats

if TYPE_CHECKING:
    from optmodels.likelihood.model import LikelihoodModel

# Eigenvalues of an information with a unit diagonal.
WEAK = 1e-8
_FLAT = 1e-17


def spectrum(at: LikelihoodAt, binding: Floats) -> tuple[Floats, Floats]:
    """Return the scaled information's eigenvalues in the open directions, and those directions."""
    free = null_space(binding, lengths(at.root))
    sizes, directions = np.linalg.eigh(free.T @ at.information @ free)
    return sizes, free @ directions


def likelihood_bread(model: LikelihoodModel, at: LikelihoodAt, binding: Floats) -> Floats:
    """Invert the information in the directions that `binding` leaves open."""
    sizes, directions = spectrum(at, binding)
    weak = sizes < WEAK
    if not weak.any():
        return inverse_information(at.information, binding, model._names)
    # A Hessian loses twice the digits that its columns do, as with a year and its square. So it is
    # taken again, with the columns combined before they are multiplied.
    along = LikelihoodAt(model._compiled(at.theta, directions), np.zeros(len(at.theta)))
    information = along.information[: len(sizes), : len(sizes)]
    curvatures, variances = np.diag(information), np.diag(along.outer_product)[: len(sizes)]
    # On a curved ridge the curvature is only as small as the gradient, but every score vanishes.
    flat = weak & ((curvatures < _FLAT) | (variances < 1e-6 * at.dispersion * curvatures))
    if flat.any():
        shares = np.abs(directions[:, flat] * lengths(at.root)[:, None]).max(axis=1)
        names = [name for name, share in zip(model._names, shares, strict=True) if share > 1e-3]
        raise IdentificationError(
            f"The data do not determine {listing(names)}: the likelihood is flat there. Drop or "
            "fix a parameter, or add information on it."
        )
    labels = [model._names[j] for j in np.abs(directions.T * lengths(at.root)).argmax(axis=1)]
    inverse = inverse_information(information, np.empty((0, len(sizes))), labels)
    return directions @ inverse @ directions.T
