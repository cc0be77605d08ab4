"""Separation: a likelihood that rises for ever, as it predicts some rows perfectly.

Each row's density is a function of ``a'theta`` for some vector a. It is *one-sided* if it rises
with that without end, and otherwise has a peak. There is no maximum exactly when some direction d
has ``a'd >= 0`` for the one-sided rows, not all zero, and ``a'd = 0`` for the others.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from optmodels.base.errors import IdentificationError, listing
from optmodels.numerics.cone import positive_rows
from optmodels.numerics.linalg import lengths, null_space, triangular_root, weighted_root
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Flags, Floats, Ints

# A row predicted worse than this where the solver stopped is not being driven to certainty.
NEARLY_CERTAIN = 1e-4
_ZERO = 1e-9  # of a margin or a singular value, with columns of length one
_SPANNED = 1e-6  # a singular value that is clearly none such


class SeparationError(IdentificationError):
    """Some terms predict some outcomes perfectly, so the likelihood has no maximum.

    Attributes
    ----------
    rows : pandas.Index
        The labels of the rows that are predicted perfectly.
    terms : list of str
        The terms or categories that predict them.
    """

    terms: list[str]
    rows: pd.Index
    _positions: Ints


def require_no_separation(
    x: Floats, y: Floats | Flags, names: Sequence[str], outcome: str, sample: Sample, rows: Ints
) -> None:
    """Refuse regressors `x` that separate the 0/1 outcome `y`, which `outcome` describes.

    `rows` places their lines in the sample, where a row that makes several choices has several.
    Those whose sampling weight is zero do not count.
    """
    if sample.weights is not None:
        counted = sample.weights[rows] > 0
        x, y, rows = x[counted], y[counted], rows[counted]
    every, signs = np.ones(len(y), dtype=bool), np.where(y > 0, 1.0, -1.0)
    if abs(signs.sum()) == len(y):
        raise separation_error(outcome, ["Intercept"], sample, rows)
    refuse_separation(x * signs[:, None], every, None, names, outcome, sample, rows)


def span_everything(sample: Sample, names: Sequence[str], rows: Flags) -> bool:
    """Tell whether some rows move in every direction. If they have peaks, none is separated."""
    counted = rows & (sample.row_weights > 0)
    root = weighted_root([sample.columns[name] for name in names], 1.0 * counted)
    return bool(linalg.svdvals(root / lengths(root)).min() > _SPANNED)


def refuse_separation(
    vectors: Floats,
    suspects: Flags,
    held: Floats | None,
    names: Sequence[str],
    outcome: str,
    sample: Sample,
    rows: Ints | None = None,
) -> None:
    """Raise a `SeparationError` for what `separation` finds among the rows that have any weight."""
    rows = np.arange(len(sample)) if rows is None else rows
    if sample.weights is not None:
        counted = sample.weights[rows] > 0
        vectors, suspects, rows = vectors[counted], suspects[counted], rows[counted]
    held = np.empty((0, len(names))) if held is None else held
    if found := separation(vectors, suspects, held, names):
        raise separation_error(outcome, found[1], sample, rows[found[0]])


def separation(
    vectors: Floats, suspects: Flags, held: Floats, names: Sequence[str]
) -> tuple[Flags, list[str]] | None:
    """Return the rows that can be predicted perfectly and the terms that do it, if there are any.

    Parameters
    ----------
    vectors : ndarray of shape (n, k)
        Each row's a.
    suspects : ndarray of shape (n,)
        The one-sided rows that may be separated. As a rule the others span every direction, which
        settles the matter at once.
    held : ndarray of shape (r, k)
        Only directions with ``held @ d = 0`` are open.
    """
    if not suspects.any():
        return None
    basis, scale = _open_directions(vectors, suspects, held)
    if not basis.shape[1]:
        return None
    scaled = vectors[suspects] / scale
    margins = scaled @ basis
    margins[np.abs(margins) <= _ZERO * (np.abs(scaled) @ np.abs(basis))] = 0.0
    found, used = _all_separated(margins, [names[j] for j in np.argmax(basis == 1, axis=0)])
    if not found.any():
        return None
    rows = suspects.copy()
    rows[suspects] = found
    terms = [name for name, line in zip(names, basis[:, used], strict=True) if line.any()]
    terms = [name for name in terms if not name.endswith("Intercept")] or terms
    return rows, _categories(vectors != 0, rows, names) or terms


def _categories(present: Flags, rows: Flags, names: Sequence[str]) -> list[str]:
    """Name the categories that make up `rows`, if any do. A base level has no term of its own."""
    members = {name: column for name, column in zip(names, present.T, strict=True) if "[" in name}
    factors = [name.partition("[T.")[0] if ":" not in name else "" for name in names]
    for factor in sorted(set(factors) - {"", *names}):
        members[f"{factor}[base level]"] = ~present[:, np.equal(factors, factor)].any(axis=1)
    inside = {name: mask for name, mask in members.items() if mask.any() and rows[mask].all()}
    whole = inside and not rows.all() and (np.any(list(inside.values()), axis=0) == rows).all()
    return list(inside) if whole else []


def _open_directions(vectors: Floats, suspects: Flags, held: Floats) -> tuple[Floats, Floats]:
    """Return a sparse basis of the directions that move only suspects, and its columns' scale.

    They are the d with ``held @ d = 0`` and ``vectors[~suspects] @ d = 0``. The basis (k, p) is of
    ``scale * d``, in echelon form, so that each direction involves few terms.
    """
    root = triangular_root(vectors.T[:, ~suspects].T)
    scale = np.where(root.any(axis=0), lengths(root), lengths(vectors))
    free = null_space(held, scale)
    _, sizes, directions = np.linalg.svd(root @ free)
    basis = scale[:, None] * free @ directions[sizes < _ZERO].T
    if basis.shape[1]:
        pivots = np.sort(linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])
        basis = basis @ np.linalg.inv(basis[pivots])
        basis[pivots] = np.eye(len(pivots))
        basis[np.abs(basis) < _ZERO] = 0.0
    return basis, scale


def _all_separated(margins: Floats, names: list[str]) -> tuple[Flags, Flags]:
    """Mark every row that some direction separates, and the columns that it takes.

    `margins` (rows, p) holds ``a'd`` for each open direction d. A column of one sign separates its
    rows by itself; otherwise `positive_rows` seeks a combination c with ``margins @ c >= 0``.
    """
    found, used = np.zeros(len(margins), dtype=bool), np.zeros(len(names), dtype=bool)
    # A long enough step in the directions found so far keeps their rows separated.
    moving = margins.any(axis=1)
    while moving.any():
        rest = margins[moving]
        alone = (rest > 0).any(axis=0) != (rest < 0).any(axis=0)
        if alone.any():
            widest = np.argmax(alone * (rest != 0).sum(axis=0))
            used[widest], found[moving] = True, rest[:, widest] != 0
        elif more := positive_rows(rest, names):
            found[moving], used = more[0], used | np.isin(names, more[1])
        else:
            break
        moving = moving & ~found
    return found, used


def separated_rows(error: SeparationError) -> Ints:
    """Return the positions in the sample of an error's rows, whose labels may repeat."""
    return error._positions  # noqa: SLF001


def separation_error(outcome: str, terms: list[str], sample: Sample, at: Ints) -> SeparationError:
    """Say which terms predict the rows `at` some positions."""
    rows = sample.index[np.unique(at)]
    if all(name.endswith("Intercept") for name in terms):
        advice = "The outcome must vary."
    else:
        advice = (
            "Drop those rows (this error's `rows`), merge their categories with others, or drop "
            "or fix the terms."
        )
    noun = "rows" if len(rows) > 1 else "row"
    error = SeparationError(
        f"Separation: {outcome} is predicted perfectly by {listing(terms)} in {len(rows):,} "
        f"{noun} ({listing(rows, 4)}), so the likelihood has no maximum. " + advice
    )
    vars(error).update(terms=terms, rows=rows, _positions=at)
    return error
