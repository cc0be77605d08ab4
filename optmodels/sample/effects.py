"""Absorbed effects: the groups of some rows, and least squares on their dummies D."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from optmodels.base.errors import ConvergenceError, DataError, DataWarning, listing, warn
from optmodels.base.value import Value
from optmodels.numerics.linalg import lengths
from optmodels.numerics.tolerances import RANK_TOLERANCE, ROUNDING
from optmodels_solvers.arrays import Flags, Floats, Ints, joined

# What conjugate gradients leave of the normal equations, against the column's length, is ROUNDING
# by their own recursion. Recomputed, it may have drifted to this.
_SOLVED = 1e-9
_STEPS_A_LEVEL = 20  # exact arithmetic would need one
_LEAST_DIAGONAL = 1e-4  # of the preconditioner: a level that the largest effect spans has none
_EXACT_RANK = 4000  # levels beside the largest effect's, up to which a dense factorisation is quick
_PIVOT = 1e-9  # of dummies of length one: the square of what a redundant one has of its own
_DETERMINED = 1e-6  # how far a sum of effects may move with an arbitrary normalisation of size one


def renumbered(codes: Ints) -> tuple[Ints, Ints]:
    """Number from zero the groups that occur, and return their old numbers too."""
    occurs = np.bincount(codes) > 0
    return (np.cumsum(occurs) - 1)[codes], np.flatnonzero(occurs)


def representatives(codes: Ints) -> Ints:
    """Return the position of one row of each group."""
    rows = np.empty(codes.max() + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


class CrossTable:
    """A sparse block of ``D'WD``, whose pattern is found once for any weights.

    Each of the `pairs` gives every row's line and column in it.
    """

    def __init__(self, pairs: list[tuple[Ints, Ints]], shape: tuple[int, int]) -> None:
        keys = joined([lines * shape[1] + columns for lines, columns in pairs], np.intp)
        distinct, self._entries = np.unique(keys, return_inverse=True)
        self._lines, self._columns = np.divmod(distinct, max(shape[1], 1))
        self._starts = np.searchsorted(self._lines, np.arange(shape[0] + 1))
        self._shape, self._pairs = shape, len(pairs)

    def of(self, weights: Floats, down: Floats, across: Floats) -> sparse.csr_array:
        """Return the block, with its lines and its columns divided by these lengths."""
        totals = np.bincount(self._entries, np.tile(weights, self._pairs))
        values = totals / down[self._lines] / across[self._columns]
        return sparse.csr_array((values, self._columns, self._starts), self._shape)


class Effects(Value):
    """Some partitions of the rows. A vector of effects has the levels of each in turn.

    Attributes
    ----------
    codes : list of ndarray
        Each row's level of each effect, numbered from zero.
    levels : list of pandas.DataFrame
        Each level's values of the columns that define the effect.
    removed : mapping of str to ndarray
        The effects that were taken out of each of the sample's columns. A draw of clusters, from
        which nothing is predicted, forgets them.
    singletons, zeros : int
        The rows that were dropped for being alone in a group, and for being zeros that the effects
        predict perfectly.
    """

    codes: list[Ints]
    levels: list[pd.DataFrame]
    removed: Mapping[str, Floats] = field(default_factory=dict)
    singletons: int = 0
    zeros: int = 0

    @classmethod
    def of(cls, frame: pd.DataFrame, terms: Sequence[Sequence[str]]) -> Effects:
        """Group complete rows by each term, which is one column or an interaction of several."""
        codes = []
        for term in terms:
            groups = _categories(frame[term[0]])
            for name in term[1:]:
                groups = pd.factorize(groups * len(frame) + _categories(frame[name]))[0]
            codes.append(groups)
        pairs = zip(terms, map(representatives, codes), strict=True)
        return cls(codes=codes, levels=[frame[list(term)].iloc[rows] for term, rows in pairs])

    @property
    def names(self) -> list[str]:
        return [":".join(each.columns) for each in self.levels]

    @property
    def sizes(self) -> list[int]:
        return [len(each) for each in self.levels]

    @cached_property
    def positions(self) -> list[Ints]:
        """Each row's places in a vector of effects."""
        starts = np.cumsum([0, *self.sizes[:-1]])
        return [codes + start for codes, start in zip(self.codes, starts, strict=True)]

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """D, a sparse matrix."""
        places, count = np.column_stack(self.positions).ravel(), len(self.codes)
        entries = np.ones(len(places)), places, np.arange(0, len(places) + 1, count)
        return sparse.csr_array(entries, (len(places) // count, sum(self.sizes)))

    @cached_property
    def in_largest(self) -> Flags:
        """Marks the levels of the effect that has most."""
        marks: Flags = np.repeat(np.arange(len(self.codes)) == np.argmax(self.sizes), self.sizes)
        return marks

    @cached_property
    def cross_tables(self) -> tuple[CrossTable, CrossTable]:
        """That of the largest effect by the rest, and the upper triangle of the rest's own."""
        largest, among_rest = int(np.argmax(self.sizes)), np.cumsum(~self.in_largest) - 1
        others = [among_rest[each] for at, each in enumerate(self.positions) if at != largest]
        first, rest = self.sizes[largest], sum(self.sizes) - self.sizes[largest]
        return (
            CrossTable([(self.codes[largest], each) for each in others], (first, rest)),
            CrossTable(list(combinations(others, 2)), (rest, rest)),
        )

    def take(self, rows: Ints | Flags) -> Effects:
        """Return the effects of some rows."""
        codes, kept = zip(*(renumbered(each[rows]) for each in self.codes), strict=True)
        levels = [each.iloc[at] for each, at in zip(self.levels, kept, strict=True)]
        return replace(self, codes=list(codes), levels=levels, removed=self._removed_from(kept))

    def _removed_from(self, levels: Sequence[Ints]) -> dict[str, Floats]:
        """Return `removed` for some levels of each effect."""
        starts = np.cumsum([0, *self.sizes[:-1]])
        places = np.concatenate([at + start for at, start in zip(levels, starts, strict=True)])
        return {name: effects[places] for name, effects in self.removed.items()}

    @cached_property
    def rank(self) -> int:
        """The rank of D. For three or more effects that are very large, a bound from above."""
        largest, *others = np.argsort(self.sizes)[::-1]
        if len(others) > 1 and sum(self.sizes) - self.sizes[largest] <= _EXACT_RANK:
            return max(self.sizes) + Projection(self).rank_of_rest()
        earlier, rank = [largest], self.sizes[largest]
        for at in others:
            # Each set of levels that rows connect has one dummy too many.
            rank += self.sizes[at] - max(self.components(at, other)[0] for other in earlier)
            earlier.append(at)
        return int(rank)

    def components(self, one: int, other: int, one_way: Flags | None = None) -> tuple[int, Flags]:
        """Count the sets of two effects' levels that rows connect, and mark rows between two sets.

        The `one_way` rows lead only from `other` to `one`, and a set is connected in both ways.
        """
        size = self.sizes[one] + self.sizes[other]
        edges = ends = np.array([self.codes[other] + self.sizes[one], self.codes[one]])
        if one_way is not None:
            edges = np.hstack([ends, ends[::-1, ~one_way]])
        graph = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), (size, size))
        count, sets = connected_components(graph, one_way is not None, "strong")
        return count, sets[ends[0]] != sets[ends[1]]

    def _within(self, clusters: Ints) -> list[int]:
        """Return the effects whose every group lies in one cluster."""
        owners = (clusters[representatives(codes)][codes] for codes in self.codes)
        return [at for at, owner in enumerate(owners) if (owner == clusters).all()]

    def drawn(self, rows: Ints, clusters: Ints, copies: Ints) -> Effects:
        """Return the effects of drawn clusters: each of the `copies` has groups of its own."""
        taken = self.take(rows)
        codes, levels = list(taken.codes), list(taken.levels)
        for at in self._within(clusters):
            codes[at] = pd.factorize(codes[at] * len(rows) + copies)[0]
            levels[at] = levels[at].iloc[taken.codes[at][representatives(codes[at])]]
        return replace(taken, codes=codes, levels=levels, removed={})

    def rank_across(self, partitions: Sequence[Ints]) -> int:
        """Return the rank, with the effects that lie within clusters counted as one intercept."""
        nested = sorted({at for clusters in partitions for at in self._within(clusters)})
        if not nested:
            return self.rank
        codes, levels = [self.codes[at] for at in nested], [self.levels[at] for at in nested]
        return self.rank - Effects(codes=codes, levels=levels).rank + 1

    def predict(self, effects: Floats, data: pd.DataFrame) -> Floats:
        """Return the sum of the effects of other rows; NaN where the sample does not tell it.

        The effects are known only up to a v with ``D v = 0``. A row's sum is determined if it does
        not move with v, and one random v shows that with probability one.
        """
        draw = np.random.default_rng(0).standard_normal(len(effects))
        arbitrary = draw - Projection(self).fit((self.dummies @ draw)[:, None])[:, 0]
        parts = np.split(np.column_stack([effects, arbitrary]), np.cumsum(self.sizes)[:-1])
        total, complete = np.zeros((len(data), 2)), np.ones(len(data), dtype=bool)
        for levels, part in zip(self.levels, parts, strict=True):
            keys = data[levels.columns]
            known, asked = (pd.MultiIndex.from_frame(k.astype(object)) for k in (levels, keys))
            total += np.vstack([part, [np.nan, np.nan]])[known.get_indexer(asked)]
            complete &= keys.notna().all(axis=1).to_numpy()
        determined = np.abs(total[:, 1]) < _DETERMINED
        lacking = complete & ~determined
        if lacking.any():
            warn(
                f"There is no prediction for rows {listing(data.index[lacking])}: each is in a "
                "group that the sample lacked, or in groups that its rows do not connect.",
                DataWarning,
            )
        return np.where(determined, total[:, 0], np.nan)


def _categories(column: pd.Series) -> Ints:
    codes, values = pd.factorize(column)
    if values.dtype.kind == "f" and 2 * len(values) > len(codes) and (values % 1 != 0).any():
        raise DataError(
            f"Column {column.name!r} holds measurements, but after '|' each value marks a group. "
            "Put it among the regressors: slopes that vary by group cannot be absorbed."
        )
    return np.asarray(codes, dtype=np.intp)


class Projection:
    """Weighted least squares on the dummies.

    The largest effect is swept out exactly. Conjugate gradients solve for the rest, whose normal
    equations are singular but consistent, so no level has to be left out.

    Scale the dummies to length one under the weights W, and split them into D1 (n, l1) of the
    largest effect and D2 (n, l2) of the rest. Then ``D1'W D1 = I``. With ``C = D2'W D1`` (l2, l1)
    and ``A = D2'W D2 = I + U + U'`` (l2, l2), the normal equations ``D'WD a = b`` are::

        (A - C C') a2 = b2 - C b1
        a1 = b1 - C'a2
    """

    def __init__(self, effects: Effects, weights: Floats | None = None) -> None:
        self.effects, dummies = effects, effects.dummies
        self.weights = np.ones(dummies.shape[0]) if weights is None else weights
        self._first, self._rest = effects.in_largest, ~effects.in_largest
        self._lengths = np.sqrt(self.weights @ dummies)
        first, rest = self._lengths[self._first], self._lengths[self._rest]
        by_largest, own = effects.cross_tables
        self._cross_t = by_largest.of(self.weights, first, rest)
        self._upper = own.of(self.weights, rest, rest)
        self._cross, self._lower = self._cross_t.T, self._upper.T

    def _swept(self, rest: Floats) -> Floats:
        """Multiply by ``A - C C'``."""
        own = rest + self._upper @ rest + self._lower @ rest
        product: Floats = own - self._cross @ (self._cross_t @ rest)
        return product

    @cached_property
    def _preconditioner(self) -> sparse.sparray:
        cross = self._cross_t
        diagonal = 1 - np.bincount(cross.indices, cross.data**2, cross.shape[1])
        return sparse.diags_array(1 / np.maximum(diagonal, _LEAST_DIAGONAL))

    def rank_of_rest(self) -> int:
        """Return the rank of the other dummies, once the largest effect is swept out."""
        swept = (self._upper + self._lower - self._cross @ self._cross_t).toarray()
        swept[np.diag_indices_from(swept)] += 1
        spanned = swept.diagonal().max() <= _PIVOT  # LAPACK takes the first pivot untested
        return 0 if spanned else int(linalg.lapack.dpstrf(swept, tol=_PIVOT)[2])

    def solve(self, weighted: Floats, size: float) -> Floats:
        """Return effects a with ``D'WD a = D'W y``, given ``weighted = W y`` (n,).

        They hold up to the rounding of a vector of length `size`.
        """
        effects = (weighted @ self.effects.dummies) / self._lengths
        count = int(self._rest.sum())
        if count and size:
            target = effects[self._rest] - self._cross @ effects[self._first]
            rest, steps = cg(
                LinearOperator((count, count), self._swept, dtype=float),
                target,
                rtol=0.0,
                atol=ROUNDING * size,
                maxiter=_STEPS_A_LEVEL * (count + 10),
                M=self._preconditioner,
            )
            if not np.linalg.norm(self._swept(rest) - target) <= _SOLVED * size:
                raise ConvergenceError(
                    f"The effects {listing(self.effects.names)} could not be told apart in "
                    f"{steps:,} steps: too few rows, or rows of too little weight, connect their "
                    "groups. Absorb fewer effects, or keep a well connected set of groups."
                )
            effects[self._first] -= self._cross_t @ rest
            effects[self._rest] = rest
        solution: Floats = effects / self._lengths
        return solution

    def fit(self, columns: Floats, slack: float = 1.0) -> Floats:
        """Return the effects in each column of a matrix, up to `slack` times rounding."""
        codes = self.effects.codes[int(np.argmax(self.effects.sizes))]
        fitted = np.zeros((columns.shape[1], len(self._first)))
        for effects, column in zip(fitted, columns.T, strict=True):
            # The tolerance is then against what varies within groups, however large the levels.
            means = np.bincount(codes, self.weights * column) / self._lengths[self._first] ** 2
            within = column - means[codes]
            weighted = self.weights * within
            effects += self.solve(weighted, slack * np.sqrt(weighted @ within))
            effects[self._first] += means
        return fitted.T

    def regress(
        self, x: Floats, weighted: Floats, size: float, slack: float = 1.0
    ) -> tuple[Floats, Floats]:
        """Regress y on x (n, k) and the dummies; `weighted` and `size` are as in `solve`.

        By Frisch-Waugh-Lovell, with R (levels, k) the effects in x and ``u = x - D R``, the slopes
        are ``b = (u'W u)^-1 u'W y`` and the effects ``solve(W y) - R b``. `slack` is that of R.
        """
        effects = self.solve(weighted, size)
        if not x.shape[1]:
            return np.empty(0), effects
        removed = self.fit(x, slack)
        within = np.subtract(x, self.effects.dummies @ removed, order="F")  # quick by column
        scale = lengths(within * np.sqrt(self.weights)[:, None])
        within /= scale
        slopes = np.linalg.lstsq((within.T * self.weights) @ within, weighted @ within)[0] / scale
        return slopes, effects - removed @ slopes


def spanned(effects: Effects, column: Floats) -> bool:
    """Tell whether the dummies leave nothing of a column but its rounding."""
    rest = column - effects.dummies @ Projection(effects).fit(column[:, None])[:, 0]
    return bool(np.linalg.norm(rest) <= RANK_TOLERANCE * np.linalg.norm(column))
