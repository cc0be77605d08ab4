"""Firms whose research or innovation the regressors of a CDM model predict perfectly.

Real data have them as a rule: a small industry in which no firm patents, or all do research.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from optmodels.numerics.linalg import dependent_columns
from optmodels.sample.sample import Sample
from optmodels.sample.separation import SeparationError, separation, separation_error
from optmodels_solvers.arrays import Flags, Floats

if TYPE_CHECKING:
    from optmodels.distance.cdm.reading import Equations


def separated(equations: Equations, sample: Sample) -> tuple[Flags, SeparationError] | None:
    """Return such rows in the first equation that has any, with the error that describes them."""
    counted = sample.row_weights > 0
    for role, terms, sides in _one_sided(equations, sample):
        repeated = dependent_columns(sample.matrix(terms)[counted], terms)
        names = [name for name in terms if name not in repeated]
        vectors = sample.matrix(names) * np.where(sides < 0, -1.0, 1.0)[:, None]
        held = np.empty((0, len(names)))
        if found := separation(vectors[counted], sides[counted] != 0, held, names):
            rows = counted.copy()
            rows[counted] = found[0]
            outcome = f"{equations.outcomes[role]!r} (the {role} equation)"
            return rows, separation_error(outcome, found[1], sample.index[rows])
    return None


def _one_sided(equations: Equations, sample: Sample) -> Iterator[tuple[str, list[str], Floats]]:
    """Yield the side on which each row's likelihood rises for ever in its index; 0 for neither."""
    x, columns = equations.regressors, sample.columns
    yield "selection", x["selection"], 2 * columns[equations.outcomes["selection"]] - 1
    y, z = columns[equations.outcomes["innovation"]], [*x["research"], *x["innovation"]]
    sides = {
        "count": -1.0 * (y == 0),
        "binary": 2 * y - 1,
        "interval": 1.0 * (y == len(equations.cutoffs) + 1) - (y == 1),
    }
    if equations.kind in sides:
        yield "innovation", list(dict.fromkeys(z)), sides[equations.kind]
