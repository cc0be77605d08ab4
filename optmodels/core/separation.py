"""Separation: regressors that predict a 0/1 outcome perfectly, so that no finite estimate exists.

With ``a_i = x_i`` where the outcome is one and ``-x_i`` where it is zero, the data are separated,
completely or quasi-completely, if some b has ``a_i'b >= 0`` in every row and ``> 0`` in one. The
projection of ``sum a_i`` on that cone of b is such a direction, and is zero if there is none.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optmodels.core.errors import IdentificationError, listing
from optmodels.core.linalg import dependent_columns, lengths, triangular_root
from optmodels_solvers.arrays import Flags, Floats


@dataclass(frozen=True)
class Separation:
    """Terms of which none can be spared, and the rows that they predict perfectly."""

    terms: list[str]
    rows: Flags


def require_no_separation(
    x: Floats, y: Floats | Flags, names: Sequence[str], outcome: str, weights: Floats | None = None
) -> None:
    """Refuse regressors `x` that separate the 0/1 outcome `y`, naming them.

    Rows whose sampling weight is zero do not count.
    """
    if weights is not None and not weights.all():
        x, y = x[weights > 0], y[weights > 0]
    ones = y > 0
    if ones.all() or not ones.any():
        raise IdentificationError(
            f"{outcome!r} is {int(ones.any())} in every row (complete separation), so its "
            "equation has no finite estimate. It needs rows of both kinds."
        )
    found = find_separation(x * np.where(ones, 1.0, -1.0)[:, None], names)
    if found is None:
        return
    several = len(found.terms) > 1
    raise IdentificationError(
        f"{'A combination of ' if several else ''}{listing(found.terms)} predicts {outcome!r} "
        f"perfectly in {found.rows.sum()} of {len(y)} rows "
        f"({'complete' if found.rows.all() else 'quasi-complete'} separation), so no finite "
        f"estimate exists. Drop {'one of these terms' if several else 'the term'}, merge rare "
        "categories, or leave out those rows."
    )


def find_separation(signed: Floats, names: Sequence[str]) -> Separation | None:
    """Look for b with ``signed @ b >= 0`` and not all zero. Give a row both signs to hold it at 0.

    The intercept is named only if it separates alone.
    """
    # Overlap among a few rows of full rank proves it for all, and usually settles the matter.
    few = signed[:: max(1, len(signed) // (100 * len(names) + 100))]
    if not dependent_columns(few, names) and _predicted_rows(few) is None:
        return None
    rows = _predicted_rows(signed)
    if rows is None:
        return None
    kept = list(range(len(names)))
    terms = [j for j in kept if not names[j].endswith("Intercept")]
    for j in reversed(terms):
        others = [other for other in kept if other != j]
        if (fewer := _predicted_rows(signed[:, others])) is not None:
            kept, rows = others, fewer
    # One direction may leave rows at zero that another predicts, and the two add up.
    while not rows.all() and (more := _predicted_rows(signed[~rows][:, kept])) is not None:
        rows[~rows] = more
    return Separation([names[j] for j in [j for j in kept if j in terms] or kept], rows)


def _predicted_rows(signed: Floats) -> Flags | None:
    """Return the rows that are positive in a separating direction, if there is one."""
    if not signed.any():
        return None
    root = triangular_root(signed)
    labels = [str(j) for j in range(len(root))]
    if dependent := dependent_columns(root, labels):
        return _predicted_rows(signed[:, [label not in dependent for label in labels]])
    # In orthonormal columns the projection is either zero or at least one long, whatever the units.
    whitener = np.linalg.inv(root)
    rows = signed @ whitener
    target = rows.sum(axis=0)
    rows /= lengths(rows.T)[:, None]
    rounding = 1e-13 * np.linalg.cond(root / lengths(root))
    # Lawson and Hanson's active set, which passes over the rows about once for each column.
    # SciPy's nnls returns points that are not optimal when rows repeat with both signs.
    active, multipliers, direction = np.empty(0, int), np.empty(0), target
    seen: set[frozenset[int]] = set()
    while (length := np.linalg.norm(direction)) > 0.5:
        margins = rows @ direction / length
        slack = rounding + 10 * np.abs(margins[active]).max(initial=0.0)
        if margins.min() >= -slack:
            predicted: Flags = margins > slack
            return predicted if predicted.any() else None
        active, multipliers = np.append(active, margins.argmin()), np.append(multipliers, 0.0)
        while ((best := np.linalg.lstsq(rows[active].T, -target)[0]) < 0).any():
            reach = np.full(len(best), np.inf)
            np.divide(multipliers, multipliers - best, out=reach, where=best < 0)
            multipliers = np.delete(
                multipliers + reach.min() * (best - multipliers), reach.argmin()
            )
            active = np.delete(active, reach.argmin())
        multipliers = best
        free = np.linalg.qr(rows[active].T, mode="complete")[0][:, len(active) :]
        direction = free @ (free.T @ target)
        if (met := frozenset(active.tolist())) in seen:
            break  # only rounding can lead in a circle, and then nothing is proved
        seen.add(met)
    return None
