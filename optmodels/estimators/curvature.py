"""The curvature at a stationary point: whether it is a peak, and its accurate inverse."""

import math

import numpy as np

from optmodels.base.errors import ConvergenceError, IdentificationError, listing
from optmodels.equations.density import Density, LikelihoodAt
from optmodels.numerics.linalg import lengths, null_space
from optmodels.numerics.sandwich import inverse_information
from optmodels.numerics.tolerances import INVOLVED, ROUNDING
from optmodels_solvers.arrays import Floats

# Eigenvalues of an information with a unit diagonal at which half the digits are lost, and all.
_WEAK, _FLAT = 1e-8, 1e-17
_NO_SCORE = 1e-6  # the scores' variance against the curvature, which the two should share
_PROBE = 0.01  # in standard errors
_SLIGHT = 100  # the scores' variance against a curvature that may be that of an inflection


def _spectrum(
    at: LikelihoodAt, binding: Floats, hessian_term: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Return the scaled information's eigenvalues in the open directions, and those directions."""
    free = null_space(binding, lengths(at.root))
    sizes, directions = np.linalg.eigh(free.T @ (at.information + hessian_term) @ free)
    return sizes, free @ directions


def _moved(density: Density, steps: Floats) -> str:
    """Name the parameters that some scaled steps, given as columns, change."""
    shares = np.abs(steps / lengths(steps)).max(axis=1)
    return listing(
        name
        for name, share in zip(density.parameters, shares, strict=True)
        if share > 10 * INVOLVED
    )


def require_peak(density: Density, at: LikelihoodAt, binding: Floats) -> None:
    """Refuse a plateau on which the gradient has faded but the likelihood rises."""
    sizes, directions = _spectrum(at, binding)
    units = directions[:, sizes > _WEAK] / np.sqrt(sizes[sizes > _WEAK])
    slope = at.gradient @ units
    fall = _PROBE**2 * at.dispersion / 2  # what a peak of this curvature loses over the step
    if not slope.any() or fall < ROUNDING * np.abs(at.rows).sum():
        return
    step = math.sqrt(2 * fall) * units @ slope / np.linalg.norm(slope)
    if at.value - LikelihoodAt(density.functions, at.theta + step).value < fall / 100:
        raise IdentificationError(
            "The likelihood has no maximum here: it keeps rising, ever more slowly, with a change "
            f"in {_moved(density, (step * lengths(at.root))[:, None])}. A term may predict the "
            "outcome perfectly (separation); drop it, or bound or fix its parameter."
        )


@np.errstate(all="ignore")
def require_no_inflection(density: Density, at: LikelihoodAt, binding: Floats) -> None:
    """Refuse a point where the curvature vanishes with the gradient, and one side is higher.

    The certificate cannot tell, as its units are taken from that very curvature.
    """
    sizes, directions = _spectrum(at, binding)
    units = directions[:, sizes > _WEAK] / np.sqrt(sizes[sizes > _WEAK])
    ratios, mixes = np.linalg.eigh(units.T @ at.outer_product @ units)
    if not ratios.max(initial=0.0) > _SLIGHT:
        return
    error = units @ mixes[:, -1] * math.sqrt(ratios[-1])  # a step of one robust standard error
    rounding = ROUNDING * np.abs(at.rows).sum()
    for step in (sign * _PROBE**power * error for power in (1, 2, 3, 4) for sign in (1, -1)):
        point = at.theta + step
        rise = LikelihoodAt(density.functions, point).value - at.value
        allowed = np.array_equal(density.within(point), point)
        if allowed and rise > 2 * abs(at.gradient @ step) + rounding:
            raise ConvergenceError(
                "The solver stopped at a point of inflection: the likelihood is level there, but "
                f"rises with a change in {_moved(density, (step * lengths(at.root))[:, None])}. "
                "Try other starting values."
            )


def likelihood_bread(
    density: Density, at: LikelihoodAt, binding: Floats, hessian_term: Floats | float
) -> Floats:
    """Invert the information in the directions that `binding` leaves open.

    Curved restrictions add their `hessian_term` to it, as they would if they were substituted.
    """
    sizes, directions = _spectrum(at, binding, hessian_term)
    weak = sizes < _WEAK
    if not weak.any():
        return inverse_information(at.information + hessian_term, binding, density.parameters)
    # A Hessian loses twice the digits that its columns do, as with a year and its square. So it is
    # taken again, with the columns combined before they are multiplied.
    along = LikelihoodAt(density.compiled(at.theta, directions), np.zeros(len(at.theta)))
    information = along.information[: len(sizes), : len(sizes)]
    information = information + directions.T @ np.dot(hessian_term, directions)
    curvatures, variances = np.diag(information), np.diag(along.outer_product)[: len(sizes)]
    # On a curved ridge the curvature is only as small as the gradient, but every score vanishes.
    flat = weak & ((curvatures < _FLAT) | (variances < _NO_SCORE * at.dispersion * curvatures))
    if flat.any():
        names = _moved(density, directions[:, flat] * lengths(at.root)[:, None])
        raise IdentificationError(
            f"The data do not determine {names}: the likelihood is flat there. Drop or "
            "fix a parameter, or add information on it."
        )
    labels = [density.parameters[j] for j in np.abs(directions.T * lengths(at.root)).argmax(axis=1)]
    inverse = inverse_information(information, np.empty((0, len(sizes))), labels)
    return directions @ inverse @ directions.T
