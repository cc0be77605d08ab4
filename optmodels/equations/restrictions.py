"""Restrictions on the parameters alone, and other functions of them, apart from any program."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.core as pyo

from optmodels.base.errors import SpecificationError, listing
from optmodels.base.types import Constraints, Formulas, Quantities, UserFunction
from optmodels.equations.blocks import by_element, with_elements
from optmodels.equations.constraint_text import (
    Relation,
    parse_constraint,
    parse_functions,
    spelled_out,
)
from optmodels.equations.further import NO_FURTHER, Further, Names
from optmodels.equations.recording import numeric, of_parameters, with_parameters
from optmodels.equations.rows import Parameters, parameter_model, read_values, write_values
from optmodels_solvers.arrays import Expression, Floats, PyomoModel
from optmodels_solvers.bridge.compiler import linearise
from optmodels_solvers.templates import Unequal, is_expression

Bounds = Mapping[str, tuple[float | None, float | None]]

_HOLDS = 1e-8  # a relation's gap, against the size of its terms, that a solver would leave


@dataclass(frozen=True)
class Restrictions:
    """Constraints, bounds and fixed values of the parameters. False if there are none.

    Attributes
    ----------
    owner : pyomo.ConcreteModel
        The model in whose ``theta`` the relations are written.
    relations : mapping of str to (lower, body, upper)
    """

    owner: PyomoModel = None
    relations: Mapping[str, Relation] = field(default_factory=dict)
    bounds: Bounds = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def parse(
        cls,
        constraints: Constraints | Restrictions,
        names: Iterable[str],
        bounds: Bounds | None = None,
        further: Further = NO_FURTHER,
    ) -> Restrictions:
        """Read what ``constraints=`` accepts: text, a function of theta, or a list of those."""
        if isinstance(constraints, Restrictions):
            return constraints
        if constraints is None and bounds is None:
            return cls()
        owner = parameter_model(names)
        theta = Names(owner.theta, further)
        relations: dict[str, Relation] = {}
        for item in _listed(constraints):
            if isinstance(item, str):
                relations |= parse_constraint(item, theta)
            elif callable(item):
                for label, expression in of_parameters(item, theta, "constraint").items():
                    relations[_unused(label, relations)] = _relation(label, expression)
            else:
                raise SpecificationError(
                    f"A constraint is text such as 'a = 1' or a function of theta, not {item!r}."
                )
        limits = _read_bounds({} if bounds is None else bounds, Parameters(theta))
        return cls(owner, relations, limits)

    @classmethod
    def of_null(
        cls,
        constraints: Constraints | Restrictions,
        names: Sequence[str],
        further: Further = NO_FURTHER,
    ) -> Restrictions:
        """Read what a test accepts: those, and terms whose coefficients are all to be zero."""
        if isinstance(constraints, Restrictions) or constraints is None:
            return cls.parse(constraints, names)
        known = list(dict.fromkeys([*names, *further.names, *further.keys]))
        items = [each for item in _listed(constraints) for each in spelled_out(item, known)]
        return cls.parse(items, names, further=further)

    def __bool__(self) -> bool:
        return bool(self.relations or self.bounds or self.fixed)

    def impose(self, model: PyomoModel) -> None:
        """Add the restrictions to a model, the relations as ``model.restriction[label]``."""
        theta = Parameters(model.theta.items())
        if self.relations and model.component("restriction") is None:
            model.restriction = pyo.Constraint(pyo.Any)
        for label, (lower, body, upper) in self.relations.items():
            body = with_parameters(body, theta)
            relation = body == lower if lower == upper else (lower, body, upper)
            model.restriction[_unused(label, model.restriction)] = relation
        for name, (lower, upper) in self.bounds.items():
            old_lower, old_upper = theta[name].bounds
            theta[name].setlb(max((b for b in (lower, old_lower) if b is not None), default=None))
            theta[name].setub(min((b for b in (upper, old_upper) if b is not None), default=None))
        for name, value in self.fixed.items():
            theta[name].fix(value, skip_validation=True)

    def hold_in(self, model: PyomoModel) -> bool:
        """Tell whether the relations hold, near enough, at a model's values."""
        theta = Parameters(model.theta.items())
        lower, bodies, upper = zip(*self.relations.values(), strict=True)
        values, jacobian = linearise([with_parameters(body, theta) for body in bodies], model.theta)
        slack = _HOLDS * np.abs(jacobian) @ np.abs(read_values(model.theta))
        below, above = np.array(lower, float) - slack, np.array(upper, float) + slack
        return not (np.isnan(values) | (values < below) | (values > above)).any()

    def linearised(self, theta: Floats, test: str) -> tuple[Floats, Floats]:
        """Return the gaps of the relations at `theta` and their Jacobian, for a test of them."""
        if not self.relations:
            raise SpecificationError(f"{test} needs at least one constraint.")
        for label, (lower, _, upper) in self.relations.items():
            if lower != upper:
                raise SpecificationError(
                    f"{test} takes equalities only: under {label!r} it would not be chi-square."
                )
        write_values(self.owner.theta, theta)
        gaps = [body - lower for lower, body, _ in self.relations.values()]
        return linearise(gaps, self.owner.theta)


def _listed(constraints: Constraints) -> Sequence[Any]:
    """Return the items of ``constraints=``, not yet checked."""
    if constraints is None:
        return []
    return constraints if isinstance(constraints, list | tuple) else [constraints]


def clipped(theta: Floats, names: Sequence[str], bounds: Bounds) -> Floats:
    """Return a copy of `theta`, moved inside the bounds."""
    theta = theta.copy()
    for name, (lower, upper) in bounds.items():
        at = names.index(name)
        theta[at] = np.clip(theta[at], lower, upper)
    return theta


def _read_bounds(bounds: Bounds, theta: Parameters) -> Bounds:
    for name, given in bounds.items() if isinstance(bounds, Mapping) else ():
        # For a block of two, SciPy's list of pairs would pass for the lower and the upper bounds.
        if isinstance(given, list) and any(isinstance(side, tuple) for side in given):
            raise SpecificationError(
                f"bounds[{name!r}] must be (lower, upper), each one value or an array, and not a "
                "list with a pair for each element."
            )
    try:
        lowers = {name: lower for name, (lower, _) in bounds.items()}
        uppers = {name: upper for name, (_, upper) in bounds.items()}
        sides = [by_element(side, list(theta), "bounds") for side in (lowers, uppers)]
        read = {
            name: tuple(None if each.get(name) is None else float(each[name]) for each in sides)
            for name in sides[0] | sides[1]
        }
        valid = all(limit == limit for pair in read.values() for limit in pair)
    except (AttributeError, TypeError, ValueError):
        valid = False
    if not valid:
        raise SpecificationError("bounds= must be {name: (lower, upper)}, with numbers or None.")
    for name, pair in read.items():
        theta[name].bounds = pair
    return {name: theta[name].bounds for name in read}


def _unused(label: str, taken: Container[str]) -> str:
    while label in taken:
        label += "'"
    return label


def _relation(label: str, expression: Expression) -> Relation:
    """Read a relation, or an expression that is to be zero."""
    if not is_expression(expression) or not expression.is_potentially_variable():
        raise SpecificationError(f"The constraint {label!r} has no parameter in it: {expression}.")
    if expression.is_numeric_type():
        return 0.0, expression, 0.0
    if isinstance(expression, Unequal):  # which Pyomo would read as <=
        raise SpecificationError(f"The constraint {expression} must use ==, <= or >=, not !=.")
    holder = pyo.Constraint(expr=expression)
    try:
        holder.construct()
        lower, body, upper = holder.to_bounded_expression(evaluate_bounds=True)
    except ValueError:
        raise SpecificationError(
            f"The constraint {expression} must use ==, <= or >=, once."
        ) from None
    return lower, body, upper


@dataclass(frozen=True)
class Targets:
    """Labelled expressions in the ``theta`` of `owner`."""

    owner: PyomoModel
    labels: list[str]
    expressions: list[Expression]

    def linearised(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the values and their Jacobian."""
        write_values(self.owner.theta, theta)
        return linearise(self.expressions, self.owner.theta)

    def at_estimate(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the values and their Jacobian, which must be finite."""
        values, jacobian = self.linearised(theta)
        bad = ~(np.isfinite(values) & np.isfinite(jacobian).all(axis=1))
        if bad.any():
            raise SpecificationError(
                f"{listing(np.array(self.labels)[bad])} or its derivative is not finite at the "
                "estimate."
            )
        return values, jacobian

    def each(self) -> list[Targets]:
        """Return the targets one by one."""
        pairs = zip(self.labels, self.expressions, strict=True)
        return [Targets(self.owner, [label], [expression]) for label, expression in pairs]


def read_targets(
    names: Sequence[str], params: Quantities, further: Further = NO_FURTHER
) -> Targets:
    """Read ``params=``: None for all, a name, a list of names, or a function of theta."""
    owner = parameter_model(names)
    theta = Names(owner.theta, further)
    if callable(params):
        returned = numeric(of_parameters(params, theta, "f"))
        return Targets(owner, list(returned), list(returned.values()))
    if params is None:
        return Targets(owner, list(theta), list(theta.values()))
    if isinstance(params, Iterable) and not isinstance(params, str):
        labels = list(params)
    else:
        labels = [params]
    labels = [theta.printed(label) for label in with_elements(labels, names)]
    return Targets(owner, labels, [theta[label] for label in labels])


def read_functions(
    names: Sequence[str], function: Formulas | UserFunction, further: Further = NO_FURTHER
) -> Targets:
    """Read what ``delta`` takes: text, a list or dict of texts, or a function of theta."""
    if callable(function):
        return read_targets(names, function, further)
    owner = parameter_model(names)
    expressions = parse_functions(function, Names(owner.theta, further))
    return Targets(owner, list(expressions), list(expressions.values()))
