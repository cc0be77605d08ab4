"""The form that GMM and minimum distance give to ``g' W g``: the sum of squares of ``whitened``.

With ``L L' = inv(W)``, the constraints are ``g = L whitened``. A `spread` is a root of the
covariance of ``inv(L) g``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from optmodels.equations.weights import Weight
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.scaling import Scaling

_UNIT_RANGE = 1e3


def mixtures(whitened: Any, weight: Weight) -> dict[str, Expression]:
    """Return ``L whitened``, by the names that index that variable."""
    variables = list(whitened.values())
    return {
        name: pyo.quicksum(share * e for share, e in zip(line, variables, strict=True) if share)
        for name, line in zip(whitened, weight.inverse_root.tolist(), strict=True)
    }


def squares_scaling(
    model: PyomoModel, rows: Any, weight: Weight, jacobian: Floats, spread: Floats, count: int = 1
) -> Scaling:
    """Scale the program whose constraints `rows` hold g over `count`."""
    # The unit is the smallest standard deviation, unless rounding errors in the largest would
    # drown it.
    deviations = np.linalg.svd(spread, compute_uv=False)
    unit = max(deviations[-1], deviations[0] / _UNIT_RANGE) or 1.0
    return Scaling(
        units=[(model.whitened, unit / count)],
        roots=[(model.theta, weight.root @ jacobian / unit)],
        whiteners=[(rows, weight.root * count / unit)],
        objective=count / (2 * unit**2),
    )


def unit_is_coarse(spread: Floats) -> bool:
    """Tell whether the certificate's unit is far larger than some standard deviation."""
    deviations = np.linalg.svd(spread, compute_uv=False)
    return bool(deviations[0] > 10 * _UNIT_RANGE * deviations[-1])
