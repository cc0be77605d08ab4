"""Restrictions ``g(beta, pi)`` at a first-stage estimate, with their derivatives and covariance."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from optmodels.base.errors import DataError, IdentificationError, SpecificationError, listing
from optmodels.base.types import UserFunction
from optmodels.base.value import Value
from optmodels.equations.equilibrium import EquilibriumSystem, Labelled
from optmodels.equations.labelled import Symbols
from optmodels.equations.recording import RecordedFunction
from optmodels.equations.rows import Parameters, parameter_model
from optmodels.equations.weights import Weight
from optmodels.numerics.linalg import covariance_root, dependent_columns, lengths, triangular_root
from optmodels.numerics.sandwich import identified_directions
from optmodels.numerics.tolerances import OVERFLOW
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.bridge.compiler import Compiler, VectorFunction, dense_hessian
from optmodels_solvers.templates import is_expression, lookup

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


class _FirstStage(dict[str, Expression]):
    """pi in the place of a row, with the entries of a `model`."""

    def __init__(self, pi: Mapping[str, Expression], model: PyomoModel) -> None:
        super().__init__(pi)
        self._model = model

    def entry(self, name: str, position: Expression) -> Expression:
        variable = self._model.component(name)
        return lookup(variable, position) if is_expression(position) else variable[position]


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
    equilibrium : EquilibriumSystem or None
        Whose entries g reads. Its derivatives in beta are total.
    """

    parameters: list[str]
    names: list[str]
    function: RecordedFunction
    pi: Mapping[str, float]
    cov: Floats
    more_units_than_estimates: bool
    centre: Mapping[str, float] | None = None
    held: Sequence[str] = ()
    equilibrium: EquilibriumSystem | None = None

    def new_model(self, title: str) -> PyomoModel:
        """Return a model with ``theta``, ``restrictions`` and any equilibrium."""
        model = parameter_model(self.parameters, title)
        model.restrictions = pyo.Set(initialize=self.names, dimen=1)
        if self.equilibrium is not None:
            self.equilibrium.state(model)
        return model

    def expressions(
        self, model: PyomoModel, errors: Mapping[str, Expression] | None = None
    ) -> dict[str, Expression]:
        """State the restrictions in a model's variables, with pi as numbers plus any `errors`."""
        pi = {**self.pi, **{name: self.pi[name] + e for name, e in (errors or {}).items()}}
        try:
            g = self.function(_FirstStage(pi, model), Parameters(model.theta.items()))
        except (ArithmeticError, ValueError) as error:
            raise DataError(
                f"The restrictions are not defined at the first-stage estimates: {error}."
            ) from None
        return {name: g[name] - (self.centre or {}).get(name, 0) for name in self.names}

    @cached_property
    def linear(self) -> bool:
        """Whether the restrictions are known to be linear in beta, so that there is one minimum."""
        # Pyomo cannot tell the degree of a product with a constant array.
        if self.equilibrium is not None or self._compiled[1].reads_arrays:
            return False
        expressions = self.expressions(parameter_model(self.parameters)).values()
        return all(pyo.polynomial_degree(g) in (0, 1) for g in expressions)

    @cached_property
    def root(self) -> Floats:
        """A root of the covariance of pi."""
        return covariance_root(self.cov)

    @cached_property
    def _compiled(self) -> tuple[PyomoModel, VectorFunction]:
        """A model with beta, pi and any entries as variables, and g in those."""
        k = len(self.parameters)
        model, compiler = parameter_model(map(str, range(k + len(self.pi)))), Compiler()
        variables = list(model.theta.values())
        for each in [model.theta] if self.equilibrium is None else self.equilibrium.declare(model):
            compiler.variables.numbers(each)
        g = self.function(
            _FirstStage(dict(zip(self.pi, variables[k:], strict=True)), model),
            dict(zip(self.parameters, variables[:k], strict=True)),
        )
        return model, compiler.compile([g[name] for name in self.names])

    def _linearised(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the point (beta, pi, x), and the partial derivatives of g there."""
        x = np.empty(0) if self.equilibrium is None else self.equilibrium.at(theta).x
        compiled, point = self._compiled[1], np.concatenate([theta, list(self.pi.values()), x])
        derivative = np.zeros((compiled.size, len(point)))
        np.add.at(derivative, compiled.jacobian_entries, compiled.jacobian(point))
        return point, derivative

    @np.errstate(all="ignore")
    def at(self, theta: Floats) -> RestrictionsAt:
        """Evaluate g, ``dg/dbeta`` and ``D = dg/dpi``.

        By the delta method g has the covariance ``Psi = D Omega D'``. With ``R'R = Omega``, the
        covariance of pi, ``R D'`` is a root of it.
        """
        point, derivative = self._linearised(theta)
        in_beta, in_pi, in_x = np.hsplit(derivative, [len(theta), len(theta) + len(self.pi)])
        if self.equilibrium is not None:
            in_beta = in_beta + in_x @ self.equilibrium.at(theta).response
        total = self._compiled[1].values(point) - (
            list(self.centre.values()) if self.centre else 0.0
        )
        units = self.root @ in_pi.T
        return RestrictionsAt(
            self.names, theta.copy(), total, in_beta, in_pi, units, self.more_units_than_estimates
        )

    def curvature(self, theta: Floats, combination: Floats) -> Floats:
        """Return the Hessian of ``combination @ g`` in beta and then pi.

        With an equilibrium it is total, by the chain rule of `TotalFunctions`.
        """
        compiled, (point, derivative) = self._compiled[1], self._linearised(theta)
        if self.equilibrium is None:
            return dense_hessian(compiled, point, combination)
        found, k, own = self.equilibrium.at(theta), len(theta), len(theta) + len(self.pi)
        moves = np.eye(len(point), own)
        moves[own:, :k] = found.response
        entries = compiled.hessian(point, combination), compiled.hessian_entries()
        half = moves.T @ (sparse.coo_array(entries, (len(point),) * 2) @ moves)
        hessian: Floats = half + half.T
        hessian[:k, :k] += found.hessian_term(combination @ derivative[:, own:])
        return hessian

    def efficient_weight(self, theta: Floats) -> Weight:
        return self.at(theta).efficient_weight

    def require_finite(self, theta: Floats) -> Floats:
        """Return a start, or name the restrictions that are not finite there."""
        if self.equilibrium is not None:
            self.equilibrium.require_solved(theta, "At the starting values")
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
    function: UserFunction,
    parameters: Sequence[str],
    estimates: Sequence[str],
    entries: Mapping[str, Labelled] | None = None,
) -> RecordedFunction:
    """Record ``function(beta, pi)``, with pi in the place of a row, and x for any `entries`."""
    if not callable(function):
        raise SpecificationError(f"Expected a function of (beta, pi), not {function!r}.")
    if entries is not None:
        try:
            inspect.signature(function).bind("beta", "pi", "x")
        except TypeError:
            raise SpecificationError(
                "With equilibrium=, the function takes three arguments: (beta, pi, x)."
            ) from None
    return RecordedFunction(
        lambda row, beta, *x: function(beta, Symbols({name: row[name] for name in estimates}), *x),
        parameters,
        "g",
        entries,
        has_rows=False,
    )
