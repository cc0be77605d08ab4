"""Rank and square roots, in ways that do not depend on the units of a column."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from optmodels.base.errors import IdentificationError, listing
from optmodels.numerics.tolerances import (
    RANK_TOLERANCE,
    ROUNDING,
    ZERO_EIGENVALUE,
    ZERO_SINGULAR_VALUE,
)
from optmodels_solvers.arrays import Flags, Floats
from optmodels_solvers.sparsity import cross_product

# One level of a category, as in C(year)[T.1985] or region[T.north].
_DUMMY = re.compile(r"(?:C\((?P<coded>\w+)[^:]*\)|(?P<plain>\w+))\[T\.(?P<level>[^\]]*)\]")
_WELL_CONDITIONED = 1e-5  # an eigenvalue at which a cross product still has eleven digits
_UNCORRELATED = 1e-13  # the rounding of a correlation that is zero
_BLOCK = 4096  # rows, which then stay in the cache
_MANY = 20  # columns, below which leaving out zeros saves a solver little
_SINGLE = 2.0**-24  # the largest relative error of a number in single precision
_PART = 1e-5  # the least share of a column that is named as a part of another
# Orthogonalising starts where a cross product would lose half its digits, and then takes in every
# column that costs a quarter.
_NEARLY_COLLINEAR, _OVERLAPPING = 1e-4, 1e-2


def lengths(matrix: Floats) -> Floats:
    """Return the length of each column, or one for a column of zeros."""
    norms: Floats = np.sqrt(np.einsum("i...,i...->...", matrix, matrix))
    return np.where(norms > 0, norms, 1.0)


def cholesky_root(gram: Floats) -> Floats | None:
    """Return the root of a cross product, far faster than QR would, unless it has lost digits."""
    scale = np.sqrt(gram.diagonal())
    if not scale.all():
        return None
    least = np.linalg.eigvalsh(gram / scale / scale[:, None]).min(initial=1.0)
    return np.linalg.cholesky(gram).T if least > _WELL_CONDITIONED else None


def triangular_root(matrix: Floats) -> Floats:
    """Return a square upper triangle R with ``R'R = matrix'matrix``."""
    lines = matrix.T
    quick = cholesky_root(cross_product(lines, lines))
    if quick is not None:
        return quick
    root = np.linalg.qr(matrix, mode="r")
    return np.pad(root, ((0, matrix.shape[1] - len(root)), (0, 0)))


def in_blocks(columns: Sequence[Floats], weights: Floats | None) -> Iterator[tuple[slice, Floats]]:
    """Yield columns times the roots of `weights`, as (k, rows), a few rows at a time."""
    for start in range(0, len(columns[0]), _BLOCK):
        rows = slice(start, start + _BLOCK)
        block = np.array([column[rows] for column in columns], dtype=float)
        if weights is not None:
            block *= np.sqrt(weights[rows])
        yield rows, block


def weighted_root(columns: Sequence[Floats], weights: Floats | None) -> Floats:
    """Return the `triangular_root` of columns times the roots of `weights`, as a rule uncopied."""
    gram = np.zeros((len(columns), len(columns)))
    for _, block in in_blocks(columns, weights):
        gram += cross_product(block, block)
    quick = cholesky_root(gram)
    if quick is not None:
        return quick
    lines = np.array(columns, dtype=float)
    return triangular_root((lines if weights is None else lines * np.sqrt(weights)).T)


def evidently_independent(root: Floats) -> bool:
    """Tell from their triangular root that columns have no `dependent_columns`."""
    return bool((np.abs(root.diagonal()) > _NEARLY_COLLINEAR * lengths(root)).all())


def inverse_transpose(triangle: Floats) -> Floats:
    """Return the whitener that goes with an upper triangular root."""
    inverse: Floats = linalg.solve_triangular(triangle, np.eye(len(triangle))).T
    return inverse


def sparse_whitener(root: Floats) -> Floats | None:
    """Return M with ``M root'root M' = I`` and few entries, if most columns are orthogonal.

    Dummies are, and taking them first leaves each of them by itself.
    """
    scale = lengths(root)
    unit = root / scale
    correlations = unit.T @ unit
    correlations[np.abs(correlations) < _UNCORRELATED] = 0.0
    dense = len(root) < _MANY or 2 * np.count_nonzero(correlations) > correlations.size
    if dense or np.linalg.eigvalsh(correlations)[0] < _WELL_CONDITIONED:
        return None
    order = np.argsort(np.count_nonzero(correlations, axis=0), kind="stable")
    upper = np.linalg.cholesky(correlations[np.ix_(order, order)]).T
    return inverse_transpose(upper)[:, np.argsort(order)] / scale


class Precision(NamedTuple):
    """What a column keeps of its rounding once effects or lags are taken off it.

    Attributes
    ----------
    loss : float
        How many times as long it was before. Its rounding errors are as large as they were then.
    single : bool
        Whether it was stored in single precision.
    """

    loss: float = 1.0
    single: bool = False

    @classmethod
    def of(cls, before: Floats, after: Floats) -> "Precision":
        single, left = bool(_single_precision(before[:, None])[0]), np.linalg.norm(after)
        exact = not single and (before == np.round(before)).all()  # as a year and its powers are
        loss = 1.0 if exact or not left else float(np.linalg.norm(before) / left)
        return cls(max(loss, 1.0), single)


def dependent_columns(
    matrix: Floats, names: Sequence[str], precision: Sequence[Precision] = ()
) -> dict[str, list[str]]:
    """Map each column that is a combination of earlier ones to the columns that make it.

    This is Gram-Schmidt from left to right, on the (k, k) triangular root with columns of length
    one. A column is dependent if what the kept ones leave of it is no more than rounding. With
    each column's `precision`, the length that counts as one is that which it had as stored.
    """
    root = triangular_root(matrix)
    loss = np.array([each.loss for each in precision]) if precision else np.ones(len(root))
    root = root / lengths(root) / loss
    least = np.abs(np.diag(root)).min(initial=1.0)
    if least > _NEARLY_COLLINEAR:
        return {}
    single = np.array([p.single for p in precision]) if precision else _single_precision(matrix)
    if least > RANK_TOLERANCE and not single.any():
        return {}
    kept: list[int] = []
    basis = np.empty((len(root), 0))
    dependent = {}
    for j, column in enumerate(root.T):
        own = column - basis @ (basis.T @ column)
        own -= basis @ (basis.T @ own)  # twice, as once leaves rounding errors
        size = np.linalg.norm(own)
        if size < _NEARLY_COLLINEAR:
            shares = np.linalg.lstsq(root[:, kept], column)[0]
            named = np.abs(shares) * loss[j] / loss[kept] > _PART
            parts = [kept[at] for at in np.flatnonzero(named)]
            # A small difference of large columns inherits their rounding.
            inherited = _SINGLE * np.linalg.norm(shares) * single[[j, *parts]].any()
            if size <= max(RANK_TOLERANCE, inherited):
                dependent[names[j]] = [names[at] for at in parts]
                continue
        kept.append(j)
        basis = np.column_stack([basis, own / size])
    return dependent


def _single_precision(matrix: Floats) -> Flags:
    """Mark the columns that were rounded to single precision, as Stata stores them by default."""
    with np.errstate(over="ignore"):
        fits = (matrix.astype(np.float32) == matrix).all(axis=0)
    exact = (matrix == np.round(matrix)) & (np.abs(matrix) < 1 / _SINGLE)
    marks: Flags = fits & ~exact.all(axis=0)
    return marks


def null_space(matrix: Floats, scale: Floats) -> Floats:
    """Return columns that span the null space, orthonormal once multiplied by `scale`."""
    if not len(matrix):
        return np.diag(1 / scale)
    scaled = matrix / scale
    basis: Floats = linalg.null_space(
        scaled / lengths(scaled.T)[:, None], rcond=ZERO_SINGULAR_VALUE
    )
    # A parameter that is pinned gets exactly no variance.
    basis[np.linalg.norm(basis, axis=1) < ROUNDING] = 0.0
    return basis / scale[:, None]


def left_inverse(matrix: Floats) -> Floats:
    """Return the least-squares inverse of a matrix of full column rank, whatever its row sizes.

    That is ``inv(A'A) A' = inv(R) Q'``, of shape (k, m). Taking the largest rows first and pivoting
    the columns keeps the digits of the small rows.
    """
    order = np.argsort(-np.abs(matrix).max(axis=1, initial=0.0))
    q, r, pivots = linalg.qr(matrix[order], mode="economic", pivoting=True)
    inverse = np.empty(matrix.shape[::-1])
    inverse[np.ix_(pivots, order)] = linalg.solve_triangular(r, q.T)
    return inverse


def rank_of(restrictions: Floats) -> int:
    """Count the independent rows of a Jacobian."""
    return int(restrictions.shape[1] - null_space(restrictions, lengths(restrictions)).shape[1])


def orthogonaliser(root: Floats) -> Floats | None:
    """Return a unit lower triangle B that orthogonalises the nearly collinear columns.

    `root` is the columns' triangular root, and ``columns @ B.T`` the result. None if not needed.
    With ``columns = Q R``, row j of ``diag(R) inv(R)'`` makes column j's residual on earlier ones.
    """
    own_share = np.abs(np.diag(root)) / lengths(root)
    if own_share.min() > _NEARLY_COLLINEAR:
        return None
    residuals = np.diag(root)[:, None] * linalg.solve_triangular(root, np.eye(len(root))).T
    return np.where((own_share < _OVERLAPPING)[:, None], residuals, np.eye(len(root)))


def standard_errors(cov: Floats) -> Floats:
    """Return the square roots of a diagonal, which rounding may have pushed just below zero."""
    return np.sqrt(np.maximum(np.diag(cov), 0.0))


def covariance_root(cov: Floats) -> Floats:
    """Return F with ``F'F = cov``, for a covariance that may be singular."""
    scale = standard_errors(cov)
    divisor = np.where(scale > 0, scale, 1.0)
    sizes, directions = np.linalg.eigh(cov / np.outer(divisor, divisor))
    root: Floats = (directions * np.sqrt(np.where(sizes > ZERO_EIGENVALUE, sizes, 0.0))).T * scale
    return root


def describe_dependence(dependent: Mapping[str, list[str]]) -> str:
    """Say which columns are combinations of which."""
    return "; ".join(
        f"{name!r} is a combination of {listing(others)}" if others else f"{name!r} is always zero"
        for name, others in dependent.items()
    )


def require_full_rank(
    matrix: Floats,
    names: Iterable[str],
    what: str = "regressors",
    precision: Sequence[Precision] = (),
) -> None:
    """Refuse collinear columns, naming them."""
    rows, count = matrix.shape
    if rows < count:
        raise IdentificationError(f"There are {count} {what} but only {rows} rows.")
    if dependent := dependent_columns(matrix, list(names), precision):
        raise collinear(what, dependent)


def collinear(what: str, dependent: Mapping[str, list[str]]) -> IdentificationError:
    """Return the error for dependent columns. Of a category, one level may be all that is amiss."""
    advice = "Drop a term."
    involved = (each for name, others in dependent.items() for each in (name, *reversed(others)))
    dummy = next(filter(None, map(_DUMMY.fullmatch, involved)), None)
    if dummy:
        column, level = dummy["coded"] or dummy["plain"], dummy["level"]
        value = level if re.fullmatch(r"-?\d+(\.\d+)?", level) else repr(level)
        advice += (
            f" Or drop one level, by merging it with the base level: data[{column!r}] = "
            f"data[{column!r}].replace({value}, base)."
        )
    return IdentificationError(
        f"The {what} are collinear: {describe_dependence(dependent)}. {advice}"
    )


def least_squares(x: Mapping[str, Floats], y: Floats, weights: Floats | None) -> Floats:
    """Return weighted least-squares coefficients on named columns, for a start."""
    root = weighted_root([*x.values(), y], weights)
    require_full_rank(root[:-1, :-1], x)
    coefficients: Floats = linalg.solve_triangular(root[:-1, :-1], root[:-1, -1])
    return coefficients
