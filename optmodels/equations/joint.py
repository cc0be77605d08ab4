"""A density for the outcomes together with moments for the covariates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from optmodels.base.value import Latest, Value
from optmodels.equations.conditions import Conditions
from optmodels.equations.density import Density
from optmodels.equations.rows import Parameters
from optmodels.numerics.linalg import inverse_transpose, triangular_root
from optmodels_solvers.arrays import Expression, Floats

# How seldom a correct model may be told that its scores and moments are correlated.
_FALSE_ALARM = 1e-5
# A ridge on a moment's noise, against the size of its terms and against that noise itself.
_RIDGE_OF_TERMS, _RIDGE = 1e-5, 1e-4


class Shorthands(NamedTuple):
    """Functions of theta that get variables of their own, to keep a program sparse.

    The program's rows find those variables in ``theta``, under the same names. `units` holds about
    the standard error of each.
    """

    of_theta: Callable[[Parameters], dict[str, Expression]]
    units: Floats


class ConstrainedDensity(Value):
    """A `density` and `conditions` in the same parameters, on the same sample.

    Attributes
    ----------
    parameter_blocks : sequence of sequence of str
        Those that all rows share, then those of each group of rows.
    moment_blocks : sequence of sequence of str
        A partition of the moments by the rows that they range over.
    least_noise : float or ndarray
        A small standard deviation for each moment's sum, in case it has none.
    may_read_outcomes : bool
        Whether the moments are a user's, and so could be correlated with the scores.
    blind_scores : bool
        Whether some rows' scores show nothing of their variance, as where all choose alike.
    require_meaning : callable or None
        Raises a `SolveError` for parameters that mean nothing.
    """

    density: Density
    conditions: Conditions
    parameter_blocks: Sequence[Sequence[str]]
    moment_blocks: Sequence[Sequence[str]]
    shorthands: Shorthands | None = None
    least_noise: float | Floats = 0.0
    may_read_outcomes: bool = False
    blind_scores: bool = False
    require_meaning: Callable[[Floats], None] | None = None

    @cached_property
    def at(self) -> Callable[[Floats], JointAt]:
        """Evaluates the scores and the moments."""
        return Latest(partial(JointAt, self.detached()))


def _positions(names: Sequence[str], among: Sequence[str]) -> list[int]:
    place = {name: at for at, name in enumerate(among)}
    return [place[name] for name in names]


class JointAt:
    """Sums at one value of theta: S of the scores' squares, A of ``dpsi``, B of ``psi psi'``.

    With k parameters and m moments psi, S is (k, k), A is (m, k) and B is (m, m).
    """

    def __init__(self, joint: ConstrainedDensity, theta: Floats) -> None:
        self.joint, self.conditions, self.sample = joint, joint.conditions, joint.density.sample
        self.theta = theta.copy()
        self.density, self.moments = joint.density.at(theta), joint.conditions.at(theta)

    @cached_property
    def finite(self) -> bool:
        with np.errstate(all="ignore"):
            size = np.linalg.norm(self.density.scores) + self.density.value
        return bool(np.isfinite(size)) and self.moments.finite

    @property
    def rows(self) -> Floats:
        """Each row's scores, then its moments."""
        return np.hstack([self.density.scores, self.moments.rows])

    def _root(self, rows: Floats) -> Floats:
        """Return a triangular root of ``rows'rows``, where a cell fills only a few columns."""
        parts = []
        for positions in self.sample.cells.values() or [slice(None)]:
            cell = rows[positions]
            used = cell.any(axis=0)
            parts.append(np.zeros((used.sum(), rows.shape[1])))
            parts[-1][:, used] = triangular_root(cell[:, used])
        return triangular_root(np.vstack(parts))

    @cached_property
    def score_root(self) -> Floats:
        """A root of S, in which a sampling weight counts once, as it does in the Hessian."""
        scores, weights = self.density.scores, self.sample.weights
        if weights is not None:
            scores = scores / np.sqrt(np.where(weights > 0, weights, 1.0))[:, None]
        return self._root(scores)

    @cached_property
    def _noise_root(self) -> Floats:
        """A root of B with a ridge. It only sets units, for B can be singular at the estimate."""
        at = self.moments
        root = self._root(at.rows) if not self.sample.clustered else at.root
        terms = np.abs(at.jacobian) @ np.abs(self.theta) / np.sqrt(len(at.rows))
        ridge = (
            _RIDGE_OF_TERMS * terms + _RIDGE * np.linalg.norm(root, axis=0) + self.joint.least_noise
        )
        return triangular_root(np.vstack([root, np.diag(np.where(ridge > 0, ridge, 1.0))]))

    @cached_property
    def whitener(self) -> Floats:
        """M, of shape (m, m), with ``M B M' = I`` but for the ridge."""
        return inverse_transpose(self._noise_root)

    @cached_property
    def slope(self) -> Floats:
        """A root of the information ``S + A' inv(B) A``."""
        return np.vstack([self.score_root, self.whitener @ self.moments.jacobian])

    @property
    def correlated_moments(self) -> list[str]:
        """The moments that are correlated with some score, beyond what chance would give.

        For score a and centred moment b, ``t = sum_i s_ia psi_ib / sqrt(sum_i s_ia**2 psi_ib**2)``
        is about standard normal if they are not. The k m tests share one level, by Bonferroni.
        """
        if not self.joint.may_read_outcomes:
            return []
        scores, moments = self.density.scores, self.moments.rows - self.moments.rows.mean(axis=0)
        errors = np.sqrt((scores**2).T @ moments**2)
        t = np.abs(scores.T @ moments) / np.where(errors > 0, errors, 1.0)
        correlated = t.max(axis=0) > -special.ndtri(_FALSE_ALARM / t.size / 2)
        return list(compress(self.conditions.names, correlated))

    def block_whiteners(self) -> Iterator[tuple[Sequence[str], Floats]]:
        """Yield each block of moments with its whitener."""
        for names in self.joint.moment_blocks:
            columns = self._noise_root[:, _positions(names, self.conditions.names)]
            yield names, inverse_transpose(triangular_root(columns))

    def block_roots(self) -> Iterator[tuple[Sequence[str], Floats]]:
        """Yield each block of parameters with a root of its information.

        For the first block, which all rows share, that is net of the other blocks: the Schur
        complement ``I_11 - I_12 inv(I_22) I_21``, whose root is the last corner of a triangular
        root of I with that block ordered last.
        """
        shared, *others = self.joint.parameter_blocks
        order = [name for block in (*others, shared) for name in block]
        root = triangular_root(self.slope[:, _positions(order, self.conditions.parameters)])
        yield shared, root[-len(shared) :, -len(shared) :]
        for names in others:
            yield names, triangular_root(root[:, _positions(names, order)])
