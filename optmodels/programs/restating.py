"""A copy of a user's model in the form that every program has.

- The parameters become ``theta[name]``, and keep their old names as aliases.
- The weights become fixed variables, so that the bridge differentiates in them.
- What concerns the parameters alone becomes `Restrictions`, as if given to ``fit``.
- A weighted sum inside another function becomes a variable with a defining constraint. Without
  that, the Hessian would have an entry for each pair of units.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core import expr as ex
from pyomo.core.expr.numvalue import NumericConstant

from optmodels.base.errors import SpecificationError, listing
from optmodels.equations.constraint_text import Relation
from optmodels.equations.labelled import ParameterVar
from optmodels.equations.restrictions import Restrictions
from optmodels.programs.reading import require_own
from optmodels_solvers import templates
from optmodels_solvers.arrays import Component, Expression, PyomoModel

_LONG = 6  # terms of a weighted sum that is worth a variable
_RESERVED = ("theta", "restriction")  # names that the engine looks for


@dataclass(frozen=True)
class Parts:
    """The parts of a restated model. They are kept on the model, where they follow a clone.

    Attributes
    ----------
    weights : list of variables
    others : dict of str to variable
        The user's variables that are used and no parameters, by the user's names.
    totals : list of (variable, expression)
        The weighted sums, inner ones first.
    replaced : list of components
        The user's weights and parameters. Rules and idle bounds may still hold their entries, and
        Pyomo cannot clone an entry whose component is gone.
    inlined : list of (Expression or mutable Param, content)
        The objective and the constraints hold these contents, and no longer the components.
    """

    weights: list[Component]
    others: dict[str, Component]
    totals: list[tuple[Component, Expression]]
    replaced: list[Component]
    inlined: list[tuple[Component, object]]

    ATTRIBUTE = "_parts"

    @classmethod
    def of(cls, model: PyomoModel) -> "Parts":
        parts: Parts = getattr(model, cls.ATTRIBUTE)
        return parts

    def start_totals(self) -> None:
        """Start each weighted sum's variable at its value."""
        for variable, total in self.totals:
            value = pyo.value(total, exception=False)
            variable.set_value(value if isinstance(value, float | int) else 0.0)

    def require_unchanged(self) -> None:
        """Refuse an edit that would have no effect."""
        if changed := [part.name for part, held in self.inlined if not _holds(part, held)]:
            raise SpecificationError(
                f"{listing(changed)} cannot be changed in a problem, whose objective and "
                "constraints have it written out. Change your own model, and make a new Program."
            )


def _content(part: Component) -> object:
    """Return an Expression's or a Param's; a number where it is one."""
    content = part.expr if part.is_expression_type() else part(exception=False)
    return pyo.value(content) if isinstance(content, NumericConstant) else content


def _holds(part: Component, held: object) -> bool:
    content = _content(part)
    if isinstance(content, float | int) and isinstance(held, float | int):
        return bool(np.array_equal(content, held, equal_nan=True))
    return content is held


class Restatement:
    """Rewrites a `model` in place, given its `params` and its `weights` with their `labels`."""

    def __init__(
        self, model: PyomoModel, params: list[Component], weights: Component, labels: list[object]
    ) -> None:
        self._model, self._params, self._weights = model, params, weights
        self._names = {id(v): v.name for v in model.component_data_objects(pyo.Var)}
        self._memo: dict[int, Expression] = {}
        self._additive: set[int] = set()
        self._used: dict[int, Component] = {}
        self._totals: list[tuple[Component, Expression]] = []
        self._stated: list[Expression] = []  # kept alive, as `_memo` knows them by id
        self._moved: list[Component] = []
        self._theta = ParameterVar([entry.name for entry in params], initialize=0.0)
        self._theta.construct()
        self._held = pyo.Var(labels, initialize=1.0)
        self._held.construct()
        self._held.fix()
        self._new = {id(old): new for old, new in zip(params, self._theta.values(), strict=True)}
        self._new |= {id(weights[label]): self._held[label] for label in labels}
        self._weight_ids = {id(weights[label]) for label in labels}
        self._total = self._added("total", pyo.VarList())
        self._derived = self._added("derived", pyo.ConstraintList())

    def _added(self, name: str, component: Component) -> Component:
        self._model.add_component(unique_component_name(self._model, name), component)
        return component

    def run(self) -> Restrictions:
        """Restate the model, and return the restrictions that were taken out of it."""
        model = self._model
        constraints = list(model.component_data_objects(pyo.Constraint, active=True))
        (objective,) = model.component_data_objects(pyo.Objective, active=True)
        objective.set_value(self._function(objective.expr))
        relations = {c.name: r for c in constraints if (r := self._restate(c)) is not None}
        variables = {id(v): v for v in self._params} | self._used
        limits = {key: self._limits(v) for key, v in variables.items() if key in self._names}
        self._require_used()
        others = {
            name: self._used[key]
            for key, name in self._names.items()
            if key in self._used and key not in self._new
        }
        for variable in others.values():
            variable.bounds = limits[id(variable)]
        # Parts that are not in use may come to be, in an edit.
        for part in model.component_data_objects(pyo.Expression):
            part.set_value(self._rebuilt(part.expr) if part.expr is not None else None)
        for part in model.component_data_objects((pyo.Objective, pyo.Constraint)):
            if not part.active:
                part.set_value(self._rebuilt(part.expr))
        for variable, total in self._totals:
            self._derived.add(total - variable == 0)

        pairs = list(zip(self._theta, self._params, strict=True))
        bounds = {k: limits[id(v)] for k, v in pairs if limits[id(v)] != (None, None)}
        fixed = {name: old.value for name, old in pairs if old.fixed}
        for name, old in pairs:
            self._theta[name].set_value(old.value)
        replaced = self._swap_components()
        mutable = [each for each in model.component_objects(pyo.Param) if each.mutable]
        named = [
            *model.component_data_objects(pyo.Expression),
            *(entry for each in mutable for entry in each.sparse_values()),
        ]
        inlined = [(part, _content(part)) for part in named]
        parts = Parts(list(self._held.values()), others, self._totals, replaced, inlined)
        parts.start_totals()  # natural units are read there, and a total may be a divisor
        setattr(model, Parts.ATTRIBUTE, parts)
        return Restrictions(model, relations, bounds, fixed)

    def _restate(self, constraint: Component) -> Relation | None:
        """Restate a constraint; or remove and return it, if it has only parameters."""
        lower, body, upper = constraint.to_bounded_expression()
        if self._weighted(lower) or self._weighted(upper):
            if constraint.equality:
                constraint.set_value(self._function(body - upper) == 0)
                return None
            gaps = [body - lower] if lower is not None else []
            gaps += [upper - body] if upper is not None else []
            constraint.set_value(self._function(gaps[0]) >= 0)
            for gap in gaps[1:]:
                self._derived.add(self._function(gap) >= 0)
            return None
        sides, restated = (constraint.lb, constraint.ub), self._function(body)
        variables = list(ex.identify_variables(restated))
        if variables and all(each.parent_component() is self._theta for each in variables):
            constraint.deactivate()
            self._moved.append(constraint)
            return sides[0], restated, sides[1]
        constraint.set_value(
            (restated, sides[0]) if constraint.equality else (sides[0], restated, sides[1])
        )
        return None

    def _limits(self, variable: Component) -> tuple[float | None, float | None]:
        """Give a variable a start, and return its bounds, but for any that becomes a constraint."""
        if not (variable.is_continuous() or variable.fixed):
            raise SpecificationError(f"{variable.name} is discrete; variables must be continuous.")
        if variable.value is None:
            if variable.fixed:
                raise SpecificationError(f"{variable.name} is fixed, but has no value.")
            variable.set_value(float(np.clip(0.0, variable.lb, variable.ub)), True)
        lower, upper = variable.bounds
        domain = variable.domain.bounds()
        if self._weighted(variable.lower):
            self._derived.add(self._function(variable - variable.lower) >= 0)
            lower = domain[0]
        if self._weighted(variable.upper):
            self._derived.add(self._function(variable.upper - variable) >= 0)
            upper = domain[1]
        return lower, upper

    def _require_used(self) -> None:
        if self._weight_ids.isdisjoint(self._used):
            raise SpecificationError(
                f"The weights {self._weights.name} stand nowhere in the objective, the constraints "
                "or the bounds. Multiply each unit's terms by its weight."
            )
        unused = [v.name for v in self._params if id(v) not in self._used and not v.fixed]
        if unused:
            raise SpecificationError(f"{listing(unused)} of params= stands nowhere in the program.")

    def _weighted(self, node: Expression) -> bool:
        if not templates.is_expression(node):
            return False
        if node.is_expression_type():
            return any(map(self._weighted, node.args))
        return id(node) in self._weight_ids

    def _constant(self, node: Expression) -> bool:
        varies = templates.is_expression(node) and node.is_potentially_variable()
        return not (varies or self._weighted(node))

    def _function(self, expression: Expression) -> Expression:
        """Restate a whole objective or constraint, whose outermost sums need no variables."""
        pending = [expression]
        while pending:
            node = pending.pop()
            if not (templates.is_expression(node) and node.is_expression_type()):
                continue
            self._additive.add(id(node))
            if (
                isinstance(node, ex.SumExpression | ex.NegationExpression)
                or node.is_named_expression_type()
            ):
                pending += node.args
            elif isinstance(node, ex.ProductExpression | ex.DivisionExpression):
                left, right = node.args
                if self._constant(right):
                    pending.append(left)
                elif isinstance(node, ex.ProductExpression) and self._constant(left):
                    pending.append(right)
        return self._rebuilt(expression)

    def _rebuilt(self, expression: Expression) -> Expression:
        self._stated.append(expression)
        return templates.rebuild(expression, self._replacement, self._memo)

    def _replacement(self, node: Expression) -> Expression | None:
        if not templates.is_expression(node):
            return None
        if node.is_variable_type() or id(node) in self._weight_ids:
            require_own(self._model, node)
            self._used[id(node)] = node
            return self._new.get(id(node), node)
        if not node.is_expression_type():
            return pyo.value(node)
        inner = isinstance(node, ex.SumExpression) and id(node) not in self._additive
        if inner and node.nargs() >= _LONG and self._weighted(node):
            total = pyo.quicksum([self._rebuilt(term) for term in node.args])
            self._totals.append((self._total.add(), total))
            return self._totals[-1][0]
        return None

    def _swap_components(self) -> list[Component]:
        """Put in theta and the weights, under the user's names too. Return what they replace."""
        model = self._model
        for constraint in self._moved:
            component = constraint.parent_component()
            if component.is_indexed() and len(component) > 1:
                del component[constraint.index()]
            else:
                component.parent_block().del_component(component)
        aliases = []
        declared = {id(v.parent_component()): v.parent_component() for v in self._params}
        for old in declared.values():
            block, name = old.parent_block(), old.local_name
            entries = {key: self._new.get(id(entry), entry) for key, entry in old.items()}
            aliases.append(
                (block, name, pyo.Reference(entries) if old.is_indexed() else entries[None])
            )
            block.del_component(old)
            if any(id(entry) not in self._new for entry in old.values()):
                block.add_component(unique_component_name(block, f"{name}_others"), old)
        aliases.append((self._weights.parent_block(), self._weights.local_name, self._held))
        self._weights.parent_block().del_component(self._weights)
        for block, name, alias in aliases:
            setattr(block, f"{name}_" if block is model and name in _RESERVED else name, alias)
        for name in _RESERVED:
            component = model.component(name)
            if component is not None:
                model.del_component(component)
                self._added(f"{name}_", component)
        model.theta = self._theta
        for component in (self._total, self._derived):
            if not len(component):
                model.del_component(component)
        return [self._weights, *declared.values()]
