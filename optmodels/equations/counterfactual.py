"""Equilibria within a function of an estimate, as ``delta`` and ``average`` take one.

Those need only values and first derivatives at the estimate. So entries x that solve
``h(x, z) = 0`` at inputs ``z(theta)`` stand in the function as their tangent::

    x + (dx/dz) (dz/dtheta) (theta - estimate),        dx/dz = -inv(h_x) h_z
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np

from optmodels.base.errors import (
    SpecificationError,
    SpecificationWarning,
    listing,
    suggestion,
    warn,
)
from optmodels.base.types import Returned, UserFunction
from optmodels.equations import array_algebra as algebra
from optmodels.equations.branch import follow_branch
from optmodels.equations.equilibrium import EquilibriumSystem, Labelled, SolvedEquilibrium
from optmodels.equations.inputs import Inputs
from optmodels.equations.labelled import EntryArrays, EntryMapping, Symbols
from optmodels.equations.outside import OutsideCalls
from optmodels.equations.symbols import bare, is_symbolic
from optmodels_solvers.arrays import Component, Floats
from optmodels_solvers.bridge.compiler import linearise

Blocks = Mapping[str, Labelled]
_WHERE = "At the parameters given to solve"


class FittedEquilibrium(NamedTuple):
    """A fit's `system` in its parameters and given estimates, with their `values` and its `x`."""

    system: EquilibriumSystem
    values: Floats
    x: Floats


class _Estimate(NamedTuple):
    """The `variables` that a function is being called with, which stand at their `values`."""

    variables: list[Component]
    values: Mapping[str, float]
    own: FittedEquilibrium | None

    def tangent(self, entries: Blocks, x: Floats, slopes: Floats) -> EntryArrays:
        """Return entries as a function's x, given their (p, k) slopes in the variables."""
        if not np.isfinite(slopes).all():
            raise SpecificationError("The equilibrium has no finite derivative at the estimate.")
        steps = np.fromiter((v - v.value for v in self.variables), object, len(self.variables))
        arrays, used = EntryArrays(), 0
        for name, block in entries.items():
            own, used = slice(used, used + block.size), used + block.size
            change = algebra.matmul(algebra.of_numbers(slopes[own]), algebra.of_elements(steps))
            whole = algebra.of_numbers(x[own]).expression + change.expression
            array = algebra.reshape(algebra.ArrayExpression((block.size,), whole), block.shape)
            arrays[name] = EntryMapping(name, array, tuple(block.axes))
        return arrays

    def own_entries(self) -> EntryArrays:
        if self.own is None:
            raise SpecificationError(
                "The function asks for x, but the model has no Equilibrium. Leave x out."
            )
        system, values, x = self.own
        # The variables begin with the system's, and any others do not move it.
        slopes = system.at(values, x).moved(np.eye(len(values), len(self.variables)))
        return self.tangent(system.entries, x, slopes)


_estimate: ContextVar[_Estimate | None] = ContextVar("estimate", default=None)


def at_estimate(
    function: UserFunction,
    values: Mapping[str, float],
    own: FittedEquilibrium | None = None,
    given: Collection[str] = (),
) -> UserFunction:
    """Return a function whose last argument is theta, for one that may take x after it.

    Within it, equilibria can be solved and outside code called, at the estimate's `values`.
    Those that are `given` by earlier steps can be read, but are not listed, as in the model.
    """

    def called(*arguments: Symbols) -> Returned:
        scalars = arguments[-1].scalars
        if not arguments[-1].keys().isdisjoint(given):
            arguments = *arguments[:-1], Symbols(scalars, given)
        variables = [bare(scalars[name]) for name in values]
        for variable, value in zip(variables, values.values(), strict=True):
            variable.set_value(value, skip_validation=True)
        estimate, point = _Estimate(variables, values, own), np.array([*values.values()])
        x = [estimate.own_entries()] if _needs_more(function, len(arguments)) else []
        outside, token = OutsideCalls(list(values), point), _estimate.set(estimate)
        try:
            with outside.recording():
                returned = function(*arguments, *x)
        finally:
            _estimate.reset(token)
        outside.require_smooth(point)
        return returned

    return called


def _needs_more(function: UserFunction, count: int) -> bool:
    """Tell whether a function cannot do without one argument more than `count`."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # some compiled functions have none
        return False
    required = [
        each
        for each in signature.parameters.values()
        if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
    ]
    return len(required) > count


def solve_entries(
    declared: Blocks,
    state: Callable[[Blocks, Inputs], EquilibriumSystem],
    theta: object,
    start: Blocks | None,
) -> dict[str, Labelled] | EntryArrays:
    """See `Equilibrium.solve`. `state` compiles its equations, with some starting values."""
    estimate = _estimate.get()
    inputs = Inputs(theta, [] if estimate is None else list(estimate.values))
    elements = list(inputs.scalars.values())
    if estimate is None:
        if is_symbolic(elements):
            raise SpecificationError(
                "solve takes symbols only within delta or average. To tie entries to a model's "
                "parameters, give the model equilibrium=."
            )
        target, slopes = np.array(elements, float), None
    else:
        target, slopes = linearise(elements, estimate.variables)
    if not np.isfinite(target).all():
        bad = np.array(list(inputs.scalars))[~np.isfinite(target)]
        raise SpecificationError(f"solve was given no finite value of {listing(bad)}.")

    own = None if estimate is None or start is not None else estimate.own
    if own is not None and own.system.entries is declared:
        start = own.system.labelled(own.x)
    else:
        own = None
    outside = OutsideCalls(list(inputs.scalars), target)
    with outside.recording():
        system = outside.equilibrium = state(declared if start is None else start, inputs)
    if estimate is not None:
        _warn_of_unread(inputs.unread(system.parameters_read()), estimate.values)
    if estimate is not None and own is not None:
        pairs = zip(inputs.scalars, target.tolist(), strict=True)
        fitted = np.array([estimate.values.get(name, value) for name, value in pairs])
        found = follow_branch(system, _fitted_point(system, fitted, own.x), target)
    else:
        system.require_solved(target, _WHERE)
        found = system.at(target)
    outside.require_smooth(target)

    if (
        estimate is None
        or slopes is None
        or not (isinstance(theta, Symbols) or is_symbolic(elements))
    ):
        return system.labelled(found.x)
    return estimate.tangent(declared, found.x, found.moved(slopes))


def _warn_of_unread(unread: list[str], parameters: Collection[str]) -> None:
    """A misspelt key would give a policy no effect, with a standard error of zero."""
    added = [key for key in unread if key not in parameters]
    if added:
        known = dict.fromkeys(name.partition("[")[0] for name in parameters)
        warn(
            f"solve was given {listing(added)}, which is no parameter of the fit and in no term of "
            f"the equations. {suggestion(added[0], known)}",
            SpecificationWarning,
        )


def _fitted_point(system: EquilibriumSystem, theta: Floats, x: Floats) -> SolvedEquilibrium:
    found = system.at(theta, x)
    if not found.is_near(x):
        raise SpecificationError(
            "The fit's entries do not solve these equations at the estimate, so there is nothing "
            "to follow: they read a key that the fit lacks, or have changed since. Give start=."
        )
    return found
