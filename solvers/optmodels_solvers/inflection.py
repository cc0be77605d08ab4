"""Tells a minimum from a point of inflection, where the curvature is too slight to do so."""

import numpy as np
from scipy.sparse.linalg import lsqr

from optmodels_solvers.arrays import Floats, largest
from optmodels_solvers.certificate import TOLERANCE, binding, violations
from optmodels_solvers.kkt import KKT
from optmodels_solvers.scaling import ScaledProgram

# In scaled units. Within the certificate's tolerance of an inflection, the curvature is about the
# root of that tolerance.
_SLIGHT = 1e-2
STEP = 0.1
_CORRECTIONS = 6
_RESTORED = 1e-9
_ROUNDING = 1e-12  # of the objective, as a share of it


@np.errstate(all="ignore")
def lower_neighbour(kkt: KKT, y: Floats) -> tuple[Floats, float] | None:
    """Return a feasible point that is a short step away and lower, and by how much; or None."""
    if not 0 <= kkt.curvature < _SLIGHT:
        return None
    nlp, direction = kkt.nlp, kkt.flattest()
    height, values = nlp.objective(nlp.start), nlp.constraints(nlp.start)
    explained = 2 * TOLERANCE * STEP + _ROUNDING * abs(height)  # by the slope that is left
    for sign in (1, -1):
        point = _restored(nlp, y, nlp.start + sign * STEP * direction / np.linalg.norm(direction))
        if point is not None:
            fall = height - nlp.objective(point) - y @ (nlp.constraints(point) - values)
            if explained < fall < np.inf:
                return point, float(fall)
    return None


def _restored(nlp: ScaledProgram, y: Floats, point: Floats) -> Floats | None:
    """Return to the active constraints by least steps, ``-pinv(J) gaps``; None if that fails."""
    s, values = nlp.start, nlp.constraints(nlp.start)
    active = binding(values, nlp.lower, nlp.upper, y)
    free = ~binding(s, nlp.floor, nlp.ceiling, -nlp.lagrangian_gradient(s, y))
    for _ in range(_CORRECTIONS):
        reached = nlp.constraints(point)
        gaps = (reached - values)[active]
        if violations(point, nlp.floor, nlp.ceiling).any() or not np.isfinite(gaps).all():
            return None
        if largest(gaps) <= _RESTORED:
            feasible = largest(violations(reached, nlp.lower, nlp.upper)) <= TOLERANCE
            return point if feasible else None
        point[free] -= lsqr(nlp.jacobian_matrix(point)[active][:, free], gaps)[0]
    return None
