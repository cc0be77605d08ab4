"""The search for a direction b with ``a_i'b >= 0`` in every row and ``> 0`` in some.

The projection of ``sum a_i`` on the cone of such b is one, and is zero if there is none.
"""

from collections.abc import Sequence

import numpy as np

from optmodels.numerics.linalg import dependent_columns, lengths, triangular_root
from optmodels_solvers.arrays import Flags, Floats, Ints

_EPSILON = 1e-13  # the error of a margin, with well-conditioned columns of length one


def positive_rows(signed: Floats, names: Sequence[str]) -> tuple[Flags, list[str]] | None:
    """Return the rows that such a b makes positive, and terms for it of which none can be spared.

    The intercept is named only if it does so alone.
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
        fewer = _predicted_rows(signed[:, others])
        if fewer is not None:
            kept, rows = others, fewer
    # One direction may leave rows at zero that another predicts, and the two add up.
    while not rows.all():
        more = _predicted_rows(signed[~rows][:, kept])
        if more is None:
            break
        rows[~rows] = more
    blamed = [j for j in kept if j in terms] or kept
    return rows, [names[j] for j in blamed]


def _predicted_rows(signed: Floats) -> Flags | None:
    """Return the rows that are positive in a separating direction, if there is one.

    With the rows A of shape (n, k) and their sum t, the projection of t on the cone ``A b >= 0`` is
    ``b = t + A'u``, where the multipliers u solve the non-negative least squares::

        minimise |t + A'u|   over u >= 0

    The active set of Lawson and Hanson (1974) passes over the rows about once for each column.
    """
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
    rounding = _EPSILON * np.linalg.cond(root / lengths(root))
    # SciPy's nnls returns points that are not optimal when rows repeat with both signs.
    active: Ints = np.empty(0, int)
    multipliers: Floats = np.empty(0)
    direction = target
    seen: set[frozenset[int]] = set()
    while (length := np.linalg.norm(direction)) > 0.5:
        margins = rows @ direction / length
        slack = rounding + 10 * np.abs(margins[active]).max(initial=0.0)
        if margins.min() >= -slack:
            predicted: Flags = margins > slack
            return predicted if predicted.any() else None
        active, multipliers = np.append(active, margins.argmin()), np.append(multipliers, 0.0)
        multipliers, active = _nonnegative(rows, target, active, multipliers)
        free = np.linalg.qr(rows[active].T, mode="complete")[0][:, len(active) :]
        direction = free @ (free.T @ target)
        met = frozenset(active.tolist())
        if met in seen:
            break  # only rounding can lead in a circle, and then nothing is proved
        seen.add(met)
    return None


def _nonnegative(
    rows: Floats, target: Floats, active: Ints, multipliers: Floats
) -> tuple[Floats, Ints]:
    """Move the multipliers to their least squares, dropping each row whose own reaches zero."""
    while True:
        best = np.linalg.lstsq(rows[active].T, -target)[0]
        if not (best < 0).any():
            return best, active
        reach = np.full(len(best), np.inf)
        np.divide(multipliers, multipliers - best, out=reach, where=best < 0)
        multipliers = np.delete(multipliers + reach.min() * (best - multipliers), reach.argmin())
        active = np.delete(active, reach.argmin())
