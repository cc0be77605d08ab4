"""Restrictions ``g(beta, pi)`` at a first-stage estimate, with their derivatives and covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from optmodels.equations.recording import RecordedFunction
from optmodels.equations.rows import parameter_model
from optmodels.equations.weights import Weight
from optmodels.numerics.errors import IdentificationError, listing
from optmodels.numerics.linalg import dependent_columns, lengths, triangular_root
from optmodels.numerics.sandwich import identified_directions
from optmodels_solvers.arrays import Floats
from optmodels_solvers.bridge.compiler import Compiler

# Eigenvalues of a correlation matrix below this are rounding errors.
_NOISE = 1e-13
# A restriction is exact if less than this share of its sampling error is its own.
_EXACT = 1e-5


def covariance_root(cov: Floats) -> Floats:
    """Return F with ``F'F = cov``, for a covariance that may be singular."""
    scale = np.sqrt(np.maximum(np.diag(cov), 0.0))
    divisor = np.where(scale > 0, scale, 1.0)
    sizes, directions = np.linalg.eigh(cov / np.outer(divisor, divisor))
    root: Floats = (directions * np.sqrt(np.where(sizes > _NOISE, sizes, 0.0))).T * scale
    return root


@dataclass(frozen=True)
class RestrictionsAt:
    """The restrictions at one value of beta. The members are named as those of `MomentsAt`.

    Attributes
    ----------
    total : ndarray of shape (m,)
        g.
    jacobian : ndarray of shape (m, k)
        Its derivative in beta.
    sensitivity : ndarray of shape (m, p)
        D, its derivative in pi.
    units : ndarray of shape (p, m)
        A root of its covariance ``Psi = D Omega D'``.
    ample : bool
        Whether the first stage is known to have more independent units than estimates.
    """

    names: Sequence[str]
    theta: Floats
    total: Floats
    jacobian: Floats
    sensitivity: Floats
    units: Floats
    ample: bool

    @property
    def finite(self) -> bool:
        parts = self.total, self.jacobian, self.units
        return all((np.abs(part) < 1e150).all() for part in parts)

    @property
    def standardised(self) -> Floats:
        """The Jacobian, with each restriction in units of its standard error."""
        return self.jacobian / lengths(self.units)[:, None]

    def free_directions(self, binding: Floats, parameters: Sequence[str]) -> Floats:
        """Return the directions in which beta may move, refusing any that is not identified."""
        return identified_directions(self.standardised, binding, parameters)

    @cached_property
    def exact(self) -> list[str]:
        """The restrictions that have no sampling error apart from that of the others."""
        root = triangular_root(self.units / lengths(self.units))
        if (np.abs(np.diag(root)) > _EXACT).all():
            return []
        _, sizes, combinations = np.linalg.svd(root)
        shares = np.linalg.norm(combinations[sizes <= _EXACT], axis=0)
        return [name for name, share in zip(self.names, shares, strict=True) if share > 0.1]

    @cached_property
    def _invertible_root(self) -> Floats:
        """A root of ``Psi + G C G'`` for a small C, which gives the same estimate as Psi (Rao).

        It can be inverted also where exact restrictions pin parameters, as those of an industry
        with two firms do.
        """
        if not (self.exact and self.ample):
            return self.units
        return np.vstack([self.units, _EXACT * (self.jacobian / lengths(self.standardised)).T])

    @cached_property
    def singularity(self) -> IdentificationError | None:
        """The error to raise where Psi must be inverted, if it cannot be."""
        if not dependent_columns(self._invertible_root, self.names):
            return None
        return IdentificationError(
            f"The covariance of the restrictions cannot be inverted: {listing(self.exact)} can "
            "have no sampling error apart from that of the others. The first stage may have too "
            "few clusters, or parameters held by constraints. Drop those restrictions, move any "
            "that is exact to constraints=, or use the method 'onestep'."
        )

    @cached_property
    def efficient_weight(self) -> Weight:
        """The inverse of Psi."""
        if self.singularity is not None:
            raise self.singularity
        return Weight.inverse_of(self._invertible_root)


class Evaluator:
    """A recorded ``g``, compiled with both beta and pi as variables."""

    def __init__(
        self,
        function: RecordedFunction,
        names: Sequence[str],
        parameters: Sequence[str],
        pi: Mapping[str, float],
        cov: Floats,
        ample: bool,
    ) -> None:
        self._names, self._k, self._ample = names, len(parameters), ample
        self._pi, self._root = np.array(list(pi.values())), covariance_root(cov)
        self._model = parameter_model(map(str, range(self._k + len(pi))))
        variables: list[Any] = list(self._model.theta.values())
        expressions = function(
            dict(zip(pi, variables[self._k :], strict=True)),
            dict(zip(parameters, variables[: self._k], strict=True)),
        )
        compiler = Compiler()
        compiler.variables.numbers(self._model.theta)
        self._compiled = compiler.compile([expressions[name] for name in names])

    @np.errstate(all="ignore")
    def __call__(self, theta: Floats) -> RestrictionsAt:
        point, compiled = np.append(theta, self._pi), self._compiled
        derivative = np.zeros((compiled.size, len(point)))
        np.add.at(derivative, compiled.jacobian_entries, compiled.jacobian(point))
        in_beta, in_pi = np.hsplit(derivative, [self._k])
        total, units = compiled.values(point), self._root @ in_pi.T
        return RestrictionsAt(self._names, theta.copy(), total, in_beta, in_pi, units, self._ample)
