"""Whether a likelihood has a maximum, or rises for ever as it predicts some rows perfectly.

Each row's density is a function of ``a'theta`` for some vector a. It is *one-sided* if it rises
with that without end, and otherwise has a peak. There is no maximum exactly when some direction d
has ``a'd >= 0`` for the one-sided rows, not all zero, and ``a'd = 0`` for the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from optmodels.core.errors import IdentificationError, listing
from optmodels.core.linalg import lengths, null_space, triangular_root
from optmodels_solvers.arrays import Flags, Floats

# A row predicted worse than this where the solver stopped is not being driven to certainty.
NEARLY_CERTAIN = 1e-4
_ZERO = 1e-9
_POSITIVE = 1e-6


class SeparationError(IdentificationError):
    """Some terms predict some outcomes perfectly, so the likelihood has no maximum.

    Attributes
    ----------
    terms : list of str
        The parameters that run off to infinity.
    rows : pandas.Index
        The labels of the rows that are predicted perfectly.
    """

    terms: list[str]
    rows: pd.Index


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
        settles the matter without a linear program.
    held : ndarray of shape (r, k)
        Only directions with ``held @ d = 0`` are open.
    """
    if not suspects.any():
        return None
    root = triangular_root(vectors.T[:, ~suspects].T)
    scale = np.where(root.any(axis=0), lengths(root), lengths(vectors))
    free = null_space(held, scale)
    _, sizes, directions = np.linalg.svd(root @ free)
    free = free @ directions[sizes < _ZERO].T
    if not free.shape[1]:
        return None
    margins = vectors[suspects] @ free
    moved = np.linalg.norm(margins, axis=1) > _ZERO * np.linalg.norm(
        vectors[suspects] / scale, axis=1
    )
    if not moved.any():
        return None
    margins, sizes, directions = np.linalg.svd(margins[moved], full_matrices=False)
    seen = sizes > _ZERO * sizes[0]
    margins, free = margins[:, seen], free @ directions[seen].T / sizes[seen]
    margins /= lengths(margins.T)[:, None]
    found = _strictly_positive(margins)
    if not found.any():
        return None
    rows = np.zeros(len(vectors), dtype=bool)
    rows[np.flatnonzero(suspects)[moved][found]] = True
    reach = _sparsest(margins, found, free * np.abs(vectors).max(axis=0)[:, None])
    terms = [name for name, size in zip(names, reach, strict=True) if size > 0.02 * reach.max()]
    return rows, [name for name in terms if not name.endswith("Intercept")] or terms


def _minimiser(costs: Floats, matrix: Floats, ceilings: Floats, bounds: Any) -> Floats:
    from scipy.optimize import linprog

    solution = linprog(costs, matrix, ceilings, bounds=bounds)
    return np.zeros(len(costs)) if solution.x is None else np.asarray(solution.x)


def _strictly_positive(margins: Floats) -> Flags:
    """Mark every row that is positive for some d with ``margins @ d >= 0``."""
    found = np.zeros(len(margins), dtype=bool)
    while not found.all():
        # A long enough step in the directions found so far keeps their rows positive.
        rest = margins[~found]
        new = rest @ _minimiser(-rest.sum(axis=0), -rest, np.zeros(len(rest)), (-1, 1)) > _POSITIVE
        if not new.any():
            break
        found[~found] = new
    return found


def _sparsest(margins: Floats, found: Flags, effects: Floats) -> Floats:
    """Return ``|effects @ d|`` for the d that separates the rows found with their least sum."""
    effects = effects / np.abs(effects).max()
    involved = np.abs(effects).max(axis=1) > _ZERO
    part, slack = effects[involved], np.eye(involved.sum())
    matrix = np.block(
        [[-margins, np.zeros((len(margins), len(slack)))], [part, -slack], [-part, -slack]]
    )
    costs = np.append(np.zeros(margins.shape[1]), np.ones(len(slack)))
    ceilings = np.append(-1.0 * found, np.zeros(2 * len(slack)))
    direction = _minimiser(costs, matrix, ceilings, (None, None))[: margins.shape[1]]
    return np.abs(effects @ direction) if direction.any() else 1.0 * involved


def separation_error(outcome: str, terms: list[str], rows: pd.Index) -> SeparationError:
    """Say which terms predict which rows."""
    if all(name.endswith("Intercept") for name in terms):
        advice = "The outcome must vary."
    else:
        advice = (
            "Drop those rows (this error's `rows`), merge their categories with others, or drop "
            "or fix the terms."
        )
    if sum("[T." in name for name in terms) > 1:
        advice += " If these are all the dummies of a category, the rows are its base level."
    error = SeparationError(
        f"Separation: {outcome} is predicted perfectly by {listing(terms)} in {len(rows):,} "
        f"row{'s' * (len(rows) > 1)} ({listing(rows, 4)}), so the likelihood has no maximum. "
        + advice
    )
    error.terms, error.rows = terms, rows
    return error
