"""What a user has changed in a Pyomo model, and what that means for inference."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from itertools import compress
from typing import Literal

import numpy as np
import pandas as pd
import pyomo.core as pyo
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching, structural_rank

from optmodels.base.errors import SpecificationError
from optmodels.equations.restrictions import Restrictions
from optmodels_solvers import templates
from optmodels_solvers.array_nodes import known_degree
from optmodels_solvers.arrays import Component, Expression, Floats, PyomoModel
from optmodels_solvers.bridge.compiler import curvature_of, linearise
from optmodels_solvers.solve import Multipliers, Solution

_PRICED = 1e-4  # a multiplier in scaled units that the certificate's tolerance cannot explain
_MANY = 10  # numbers that an edit shares with the data, and not by chance


@dataclass(frozen=True)
class Binding:
    """What binds at a solution, beyond the estimator's own constraints.

    Attributes
    ----------
    jacobian : ndarray of shape (r, k)
        Of every restriction on theta that binds.
    equalities : ndarray
        The rows of `jacobian` that were stated as equalities.
    inequalities : list of str
        The user's inequalities and bounds that bind.
    boundary : list of str
        Parameters on a bound that the model itself sets.
    invalidating_edits : list of str
        Edits after which the usual covariance and tests do not hold.
    gaps : ndarray of shape (r,)
        How far each restriction of `jacobian` is from its limit.
    curvature : ndarray of shape (k, k), or zero
        What those restrictions add to the Hessian of the minimised objective's Lagrangian.
    """

    jacobian: Floats
    equalities: Floats
    inequalities: list[str]
    boundary: list[str]
    invalidating_edits: list[str]
    shadow_by_label: dict[str, float]
    gaps: Floats = field(default_factory=lambda: np.empty(0))
    curvature: Floats | float = 0.0

    @property
    def shadow_prices(self) -> pd.Series:
        return pd.Series(self.shadow_by_label, dtype=float, name="shadow_price")

    @property
    def invalidated(self) -> str:
        """The reason why the estimator's own formulas do not apply, or nothing."""
        causes = " and ".join(self.invalidating_edits)
        return (
            causes
            and f"Specification and ratio tests are withheld: they do not hold with {causes}."
        )


@dataclass(frozen=True)
class _Hold:
    """One restriction on theta that binds."""

    label: str
    kind: Literal["equality", "inequality", "boundary"]
    gradient: Floats
    gap: float

    @property
    def pinned(self) -> int | None:
        """The parameter that it fixes, if it is an equality in one alone."""
        (involved,) = np.nonzero(self.gradient)
        return int(involved[0]) if self.kind == "equality" and len(involved) == 1 else None


class Statement:
    """A model as its estimator stated it, and the multipliers of its last solve.

    It refers to the model's parts, so it is kept on the model, where it follows a clone.
    """

    ATTRIBUTE = "_statement"
    warm_start: Multipliers | None = None

    @classmethod
    def of(cls, model: PyomoModel) -> Statement:
        statement: Statement = getattr(model, cls.ATTRIBUTE)
        return statement

    def __init__(self, model: PyomoModel) -> None:
        parts = _active(model, pyo.Objective, pyo.Constraint)
        self.parts = [(part, part.expr, part.parent_component().local_name) for part in parts]
        self.components = list(model.component_map((pyo.Var, pyo.Constraint)))
        self.senses = [objective.sense for objective in _active(model, pyo.Objective)]
        self.states = [(variable, _state(variable)) for variable in _scalar_variables(model)]
        setattr(model, self.ATTRIBUTE, self)

    def bodies(self, name: str) -> dict[str, Expression]:
        """Return the left sides of an indexed constraint as it was stated, by index."""
        return {part.index(): stated.args[0] for part, stated, own in self.parts if own == name}


def _active(model: PyomoModel, *kinds: type) -> list[Component]:
    return [part for kind in kinds for part in model.component_data_objects(kind, active=True)]


def _identity(expression: Expression) -> tuple[str, float]:
    """Know a constant by its value: Pyomo wraps it anew in a model that was cloned or pickled."""
    if expression.is_constant():
        return ("value", pyo.value(expression))
    return ("object", id(expression))


def _scalar_variables(model: PyomoModel) -> list[Component]:
    components = model.component_objects(pyo.Var)
    return [v for c in components if not isinstance(c, templates.RowVar) for v in c.values()]


def _state(variable: Component) -> tuple[float | None, float | None, float | None]:
    lower, upper = variable.bounds
    return (lower, upper, variable.value if variable.fixed else None)


def _variables_in(expression: Expression) -> dict[int, Component]:
    """Return an expression's variables by id. One that a row sum reads is there as a whole."""
    found, seen, pending = {}, set(), [expression]
    while pending:
        node = pending.pop()
        if not templates.is_expression(node) or id(node) in seen:
            continue
        seen.add(id(node))
        if templates.is_lookup(node):
            found[id(node.args[0])] = node.args[0]
        elif templates.is_row_sum(node):
            pending.append(templates.split_sum(node)[0])
        elif node.is_expression_type():
            pending += node.args
        elif node.is_variable_type():
            found[id(node)] = node
    return found


def _unweighted_leaves(expression: Expression) -> list[Expression]:
    """Return the variables and numbers outside any row sum, once for each use.

    There are none if the program's own weights stand among them, as those say whose a term is.
    """
    leaves, seen, pending = [], set(), [expression]
    while pending:
        node = pending.pop()
        if not templates.is_expression(node):
            leaves.append(node)
        elif node.is_variable_type():
            if isinstance(node.parent_component(), templates.RowVar):
                return []
            leaves.append(node)
        elif node.is_expression_type() and not templates.is_row_sum(node) and id(node) not in seen:
            seen.add(id(node))
            pending += node.args
    return leaves


def _from_data(model: PyomoModel, leaves: list[Expression]) -> bool:
    """Tell whether many numbers are values of the data. Round ones may be so by chance."""
    numbers = np.unique(np.abs([leaf for leaf in leaves if isinstance(leaf, float)]))
    numbers = numbers[numbers != numbers.round(2)]
    found = np.zeros(len(numbers), dtype=bool)
    for table in model.component_objects(pyo.Param):
        if isinstance(table, templates.DataTable):
            for column in table.arrays.columns.values():
                found |= np.isin(numbers, np.abs(column))
    return bool(found.sum() >= _MANY)


def _incidence(reads: list[set[int]], variables: list[int]) -> sparse.csr_array:
    """Mark, in a row for each expression, which of the variables it reads."""
    place = {key: at for at, key in enumerate(variables)}
    pairs = [(row, place[key]) for row, keys in enumerate(reads) for key in keys if key in place]
    positions = np.array(pairs, dtype=int).reshape(-1, 2).T
    return sparse.csr_array((np.ones(len(pairs)), positions), (len(reads), len(variables)))


def _defines(constraints: list[Component], reads: list[set[int]], variables: list[int]) -> bool:
    """Tell whether equalities can each be met by a variable of its own, with none left over."""
    if not all(c.equality for c in constraints) or len(constraints) != len(variables):
        return False
    return bool(structural_rank(_incidence(reads, variables)) == len(variables))


def _gap(value: float, *limits: float | None) -> float:
    return min(abs(value - limit) for limit in limits if limit is not None)


def _is_restriction(part: Component) -> bool:
    """Tell one that ``constraints=`` gave."""
    return bool(part.parent_component().local_name == "restriction" and part.index())


def _label(constraint: Component) -> str:
    return str(constraint.index() if _is_restriction(constraint) else constraint.name)


class Edits:
    """The differences between a model and its `Statement`.

    Attributes
    ----------
    restrictions : Restrictions
        Those that concern theta alone, and so can be replayed in another model.
    added_variables : list
        The user's own variables that the program uses.
    definitions : list
        The constraints that only give those their values, and so restrict nothing.
    defined_by_theta : bool
        Whether there are definitions, in the parameters alone.
    new_objective : bool
    """

    def __init__(self, model: PyomoModel) -> None:
        statement = Statement.of(model)
        if deleted := [name for name in statement.components if model.component(name) is None]:
            raise SpecificationError(
                f"The estimator's own {deleted[0]!r} was deleted. Deactivate it instead."
            )
        self.model = model
        self._theta = theta = model.theta
        present = {id(part): part for part in _active(model, pyo.Objective, pyo.Constraint)}
        self._rewritten = [
            f"a change to {name}"
            for part, expression, name in statement.parts
            if id(part) not in present or _identity(part.expr) != _identity(expression)
        ]
        objectives = _active(model, pyo.Objective)
        if [objective.sense for objective in objectives] != statement.senses:
            self._rewritten.append("a change to the objective")
        kept = {_identity(expression) for _, expression, _ in statement.parts}
        self.new_objective = any(_identity(objective.expr) not in kept for objective in objectives)
        stated = {id(part) for part, _, _ in statement.parts}
        added = [c for c in _active(model, pyo.Constraint) if id(c) not in stated]
        self._stated = {id(variable): state for variable, state in statement.states}
        self._written = [p for p in present.values() if _identity(p.expr) not in kept]
        self._sort(model, added, self._written)
        changed = [v for v, state in statement.states if _state(v) != state]
        for component in model.component_objects(pyo.Var):
            if isinstance(component, templates.RowVar):
                usual = (component.floor, None, None)
                changed += [v for v in component.touched().values() if _state(v) != usual]
        changed += [v for v in self.added_variables if _state(v) != (None, None, None)]
        own = [variable for variable in changed if variable.parent_component() is theta]
        self._other_variables = [v for v in changed if v.parent_component() is not theta]
        self.restrictions = Restrictions(
            model,
            {_label(c): c.to_bounded_expression(evaluate_bounds=True) for c in self._on_theta},
            {v.index(): v.bounds for v in own if not v.fixed},
            {v.index(): v.value for v in own if v.fixed},
        )

    def _sort(self, model: PyomoModel, added: list[Component], changed: list[Component]) -> None:
        """Tell the added constraints on theta from definitions and from the others."""
        reads = {id(part): _variables_in(part.expr) for part in (*added, *changed)}
        parameters = {id(variable) for variable in self._theta.values()}
        theirs = (v for v in _scalar_variables(model) if id(v) not in self._stated and not v.fixed)
        used = set().union(*reads.values())
        self.added_variables = [variable for variable in theirs if id(variable) in used]
        own = {id(variable) for variable in self.added_variables}
        self._on_theta = [c for c in added if reads[id(c)].keys() <= parameters]
        others = [c for c in added if not reads[id(c)].keys() <= parameters]
        defining = [c for c in others if c.equality and reads[id(c)].keys() & own]
        keys = [set(reads[id(c)]) for c in defining]
        self.definitions = defining if defining and _defines(defining, keys, list(own)) else []
        self.defined_by_theta = bool(self.definitions) and set().union(*keys) <= parameters | own
        defined = {id(constraint) for constraint in self.definitions}
        self._on_others = [c for c in others if id(c) not in defined]

    def writes_out(self, count: int) -> bool:
        """Tell whether a new objective is written out over the numbers of `count` rows, or of some.

        It then has a parameter in a term for every row, or in many terms with the data's own
        numbers. Those terms may stand in constraints on the user's variables, such as residuals.
        """
        if not self.new_objective:
            return False
        leaves = [leaf for part in self._criterion() for leaf in _unweighted_leaves(part.expr)]
        uses = Counter(id(leaf) for leaf in leaves if templates.is_expression(leaf))
        terms = max(uses[id(variable)] for variable in self._theta.values())
        # A quadratic penalty has each parameter twice for each of the others.
        if terms < 2 * len(self._theta) + 3:
            return False
        return terms >= count or _from_data(self.model, leaves)

    def _criterion(self) -> list[Component]:
        """Return the objective, and the constraints that the user's variables lead to from it."""
        own = {id(variable) for variable in self.added_variables}
        parts = [*_active(self.model, pyo.Objective), *self.definitions, *self._on_others]
        uses = _incidence([_variables_in(part.expr).keys() & own for part in parts], list(own))
        _, group = connected_components(sparse.block_array([[None, uses], [uses.T, None]]))
        return list(compress(parts, group == group[0]))

    @property
    def written(self) -> dict[str, Expression]:
        """The expressions that were added or rewritten, by the names of their components."""
        return {part.name: part.expr for part in self._written if not _is_restriction(part)}

    @property
    def limiting_definitions(self) -> list[str]:
        """Name definitions that may confine theta, as ``theta == exp(v)`` does.

        None can if each is linear in a variable of its own.
        """
        own, linear = {id(variable) for variable in self.added_variables}, []
        if not self.defined_by_theta:
            return []
        for constraint in self.definitions:
            used = [v for key, v in _variables_in(constraint.body).items() if key in own]
            curvatures = np.diag(curvature_of([constraint.body], np.ones(1), used))
            linear.append({id(variable) for variable in compress(used, curvatures == 0)})
        matches = maximum_bipartite_matching(_incidence(linear, list(own)), "column")
        return [_label(constraint) for constraint in compress(self.definitions, matches < 0)]

    @property
    def replayable(self) -> bool:
        """Whether `restrictions` is all that was changed, apart from definitions."""
        return not (self._rewritten or self._on_others or self._other_variables)

    @property
    def priced(self) -> dict[str, Component]:
        """The constraints and the parameters that have shadow prices, by their labels there."""
        added = self._on_theta + self._on_others + self.definitions
        edited = {k: v for k, v in self._theta.items() if _state(v) != self._stated[id(v)]}
        return {_label(constraint): constraint for constraint in added} | edited

    def binding(self, solution: Solution) -> Binding:
        """Sort out what binds at a solution."""
        added = self._on_theta + self._on_others + self.definitions
        shadow = dict(zip(map(_label, added), 0.0 - solution.multipliers(added), strict=True))
        priced = self._priced_definitions(solution)
        holds = self._binding_constraints(solution)
        causes = self._invalidating(solution)
        if priced and not causes:
            causes = list(
                dict.fromkeys(f"the constraint {c.parent_component().name}" for c in priced)
            )
            holds += self._edges(priced, solution)
        pins = {hold.pinned: hold for hold in holds if hold.pinned is not None}
        held, costs = solution.held(self._theta), solution.reduced_costs(self._theta)
        for at, (name, variable) in enumerate(self._theta.items()):
            edited = _state(variable) != self._stated[id(variable)]
            if edited:
                shadow[name] = costs[at]
            if held[at] and at in pins and not edited:
                # An equality holds it on the model's own limit, and the solver splits the price.
                shadow[pins[at].label] += costs[at] / pins[at].gradient[at]
            elif held[at]:
                holds.append(self._held_variable(variable, np.eye(len(held))[at], costs[at]))
        jacobian = np.reshape([hold.gradient for hold in holds], (len(holds), len(held)))
        return Binding(
            jacobian,
            jacobian[np.array([hold.kind == "equality" for hold in holds], dtype=bool)],
            [hold.label for hold in holds if hold.kind == "inequality"],
            [hold.label for hold in holds if hold.kind == "boundary"],
            causes,
            shadow,
            np.array([hold.gap for hold in holds]),
            self._curvature(solution),
        )

    def _priced_definitions(self, solution: Solution) -> list[Component]:
        """Return those that restrict after all, as ``theta == root**2`` does at a root of zero."""
        if not self.definitions or solution.kkt is None:
            return []
        nlp = solution.kkt.nlp
        prices = np.zeros(len(solution.combination))
        prices[nlp.constraint_axis.raw] = nlp.scaled_multipliers(solution.combination[1:])
        rows = solution.program.rows(self.definitions) + 1
        return list(compress(self.definitions, np.abs(prices[rows]) > _PRICED))

    def _edges(self, priced: list[Component], solution: Solution) -> list[_Hold]:
        """Return the inequality on theta that each chain of such definitions amounts to."""
        if not self.defined_by_theta:
            return []
        reads = [_variables_in(c.body) for c in priced]
        uses = np.array([[id(v) in keys for v in self.added_variables] for keys in reads])
        count, chain = connected_components(uses @ uses.T)
        _, slopes = linearise([c.body for c in priced], self._theta)
        forces = solution.multipliers(priced)[:, None] * slopes
        return [
            _Hold(
                _label(priced[np.argmax(members)]), "inequality", forces[members].sum(axis=0), 0.0
            )
            for members in (chain == number for number in range(count))
        ]

    def _curvature(self, solution: Solution) -> Floats | float:
        curved = [c for c in self._on_theta if known_degree(c.body) not in (0, 1)]
        if not (multipliers := solution.multipliers(curved)).any():
            return 0.0
        return curvature_of(
            list(compress((c.body for c in curved), multipliers)),
            multipliers[multipliers != 0],
            self._theta,
        )

    def _binding_constraints(self, solution: Solution) -> list[_Hold]:
        bound = list(compress(self._on_theta, solution.binding(self._on_theta)))
        if not bound:
            return []
        values, jacobian = linearise([constraint.body for constraint in bound], self._theta)
        return [
            _Hold(_label(c), "equality" if c.lb == c.ub else "inequality", row, _gap(v, c.lb, c.ub))
            for c, v, row in zip(bound, values, jacobian, strict=True)
        ]

    def _held_variable(self, variable: Component, gradient: Floats, cost: float) -> _Hold:
        name, side = variable.index(), 0 if cost > 0 else 1
        if variable.fixed or variable.lb == variable.ub:
            return _Hold(name, "equality", gradient, 0.0)
        limit, gap = variable.bounds[side], _gap(variable.value, *variable.bounds)
        if limit == self._stated[id(variable)][side]:
            return _Hold(name, "boundary", gradient, gap)
        return _Hold(f"{name} {('>=', '<=')[side]} {limit:g}", "inequality", gradient, gap)

    def _invalidating(self, solution: Solution) -> list[str]:
        constraints = zip(self._on_others, solution.binding(self._on_others), strict=True)
        variables = zip(self._other_variables, solution.held(self._other_variables), strict=True)
        causes = [
            *self._rewritten,
            *(f"the constraint {c.parent_component().name}" for c, binds in constraints if binds),
            *(f"a bound on {v.parent_component().name}" for v, held in variables if held),
        ]
        return list(dict.fromkeys(causes))
