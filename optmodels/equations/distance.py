"""Restrictions ``g(beta, pi)`` at a first-stage estimate, with their derivatives and covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.core as pyo

from optmodels.base.errors import DataError, IdentificationError, SpecificationError, listing
from optmodels.base.types import UserFunction
from optmodels.base.value import Value
from optmodels.equations.labelled import Symbols
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.rows import Parameters, parameter_model
from optmodels.equations.weights import Weight
from optmodels.numerics.linalg import covariance_root, dependent_columns, lengths, triangular_root
from optmodels.numerics.sandwich import identified_directions
from optmodels.numerics.tolerances import OVERFLOW
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.bridge.compiler import Compiler, VectorFunction, dense_hessian

# A restriction is exact if less than this share of its sampling error is its own.
_EXACT = 1e-5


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
    more_units_than_estimates : bool
        Whether the first stage is known to have more independent units than estimates.
    """

    names: Sequence[str]
    theta: Floats
    total: Floats
    jacobian: Floats
    sensitivity: Floats
    units: Floats
    more_units_than_estimates: bool

    @property
    def finite(self) -> bool:
        parts = self.total, self.jacobian, self.units
        return all((np.abs(part) < OVERFLOW).all() for part in parts)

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
        if not (self.exact and self.more_units_than_estimates):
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

    @property
    def distance(self) -> float:
        """``g' inv(Psi) g``; infinite where that is not defined."""
        if not self.finite or self.singularity is not None:
            return np.inf
        return float(np.sum((self.efficient_weight.root @ self.total) ** 2))

    @property
    def whitener(self) -> Floats:
        """M with ``M Psi M' = I``."""
        return self.efficient_weight.root

    @property
    def slope(self) -> Floats:
        """A square root of the information on beta."""
        return self.efficient_weight.root @ self.jacobian


class DistanceConditions(Value):
    """Restrictions ``g(beta, pi) = 0`` with an estimate of pi.

    Attributes
    ----------
    names : list of str
        The restrictions in use.
    cov : ndarray
        Of `pi`.
    more_units_than_estimates : bool
        As in `RestrictionsAt`.
    centre : mapping of str to float, or None
        What is taken off each restriction, to make them hold in a bootstrap's population.
    held : sequence of str
        The entries of `pi` that a user's bound or inequality holds, of which the model warns.
    """

    parameters: list[str]
    names: list[str]
    function: RecordedFunction
    pi: Mapping[str, float]
    cov: Floats
    more_units_than_estimates: bool
    centre: Mapping[str, float] | None = None
    held: Sequence[str] = ()

    def expressions(
        self, beta: Parameters, errors: Mapping[str, Expression] | None = None
    ) -> dict[str, Expression]:
        """State the restrictions in a model's variables, with pi as numbers plus any `errors`."""
        pi = {**self.pi, **{name: self.pi[name] + e for name, e in (errors or {}).items()}}
        try:
            g = self.function(pi, beta)
        except (ArithmeticError, ValueError) as error:
            raise DataError(
                f"The restrictions are not defined at the first-stage estimates: {error}."
            ) from None
        return {name: g[name] - (self.centre or {}).get(name, 0) for name in self.names}

    @cached_property
    def linear(self) -> bool:
        """Whether the restrictions are linear in beta, so that there is one minimum."""
        model = parameter_model(self.parameters)
        expressions = self.expressions(Parameters(model.theta.items())).values()
        return all(pyo.polynomial_degree(g) in (0, 1) for g in expressions)

    @cached_property
    def root(self) -> Floats:
        """A root of the covariance of pi."""
        return covariance_root(self.cov)

    @cached_property
    def _compiled(self) -> tuple[PyomoModel, VectorFunction]:
        """A model with both beta and pi as variables, and g in those."""
        k = len(self.parameters)
        model, compiler = parameter_model(map(str, range(k + len(self.pi)))), Compiler()
        variables = list(model.theta.values())
        g = self.function(
            dict(zip(self.pi, variables[k:], strict=True)),
            dict(zip(self.parameters, variables[:k], strict=True)),
        )
        compiler.variables.numbers(model.theta)
        return model, compiler.compile([g[name] for name in self.names])

    @np.errstate(all="ignore")
    def at(self, theta: Floats) -> RestrictionsAt:
        """Evaluate g, ``dg/dbeta`` and ``D = dg/dpi``.

        By the delta method g has the covariance ``Psi = D Omega D'``. With ``R'R = Omega``, the
        covariance of pi, ``R D'`` is a root of it.
        """
        compiled, point = self._compiled[1], np.append(theta, list(self.pi.values()))
        derivative = np.zeros((compiled.size, len(point)))
        np.add.at(derivative, compiled.jacobian_entries, compiled.jacobian(point))
        in_beta, in_pi = np.hsplit(derivative, [len(theta)])
        total = compiled.values(point) - (list(self.centre.values()) if self.centre else 0.0)
        units = self.root @ in_pi.T
        return RestrictionsAt(
            self.names, theta.copy(), total, in_beta, in_pi, units, self.more_units_than_estimates
        )

    def curvature(self, theta: Floats, combination: Floats) -> Floats:
        """Return the Hessian of ``combination @ g`` in beta and then pi."""
        return dense_hessian(
            self._compiled[1], np.append(theta, list(self.pi.values())), combination
        )

    def efficient_weight(self, theta: Floats) -> Weight:
        return self.at(theta).efficient_weight

    def require_finite(self, theta: Floats) -> Floats:
        """Return a start, or name the restrictions that are not finite there."""
        at = self.at(theta)
        finite = np.isfinite(np.column_stack([at.total, at.jacobian, at.sensitivity])).all(axis=1)
        if not at.finite:
            names = np.array(self.names)[~finite] if not finite.all() else self.names
            raise DataError(
                f"At the starting values, the restriction {listing(names)} or its derivative is "
                "not finite. Check the first-stage estimates, or choose other starting values."
            )
        return theta


def record_restrictions(
    function: UserFunction, parameters: Sequence[str], estimates: Sequence[str]
) -> RecordedFunction:
    """Record ``function(beta, pi)``, with pi in the place of a row of data."""
    if not callable(function):
        raise SpecificationError(f"Expected a function of (beta, pi), not {function!r}.")
    return RecordedFunction(
        lambda row, beta: function(beta, Symbols({name: row[name] for name in estimates})),
        parameters,
        "g",
        has_rows=False,
    )
