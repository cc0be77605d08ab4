"""A user's function, called once and replayed from then on."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyomo.core as pyo
from pyomo.core.expr import Expr_ifExpression, UnaryFunctionExpression

from optmodels.base.errors import SpecificationError, warn
from optmodels.base.types import Returned, RowValues, UserFunction
from optmodels.equations.rows import Parameters, parameter_model
from optmodels_solvers import templates
from optmodels_solvers.arrays import Expression, PyomoModel
from optmodels_solvers.recursion import DEEPEST


@contextmanager
def explaining_misuse() -> Iterator[None]:
    """Explain the errors that come of treating an expression as a number."""
    try:
        yield
    except templates.NOT_A_NUMBER_ERRORS as error:
        raise SpecificationError(
            f"The function failed ({str(error).strip().splitlines()[0].rstrip('.')}). It receives "
            "symbols, not numbers: use om.exp, om.log and the like in place of NumPy's or math's "
            "functions, and om.where(condition, a, b) in place of if, min, max or a product with "
            "a comparison."
        ) from error


def named(returned: Returned, stem: str) -> dict[str, Expression]:
    """Name what a function returned: a dict keeps its keys, and a list counts from zero."""
    if isinstance(returned, Mapping | pd.Series):
        items = {str(name): value for name, value in returned.items()}
    elif templates.is_expression(returned) or not isinstance(returned, Iterable):
        items = {f"{stem}0": returned}
    else:
        items = {f"{stem}{number}": value for number, value in enumerate(returned)}
    if not items:
        raise SpecificationError("The function returned nothing.")
    return items


def numeric(expressions: Mapping[str, Expression]) -> dict[str, Expression]:
    """Refuse whatever is not a number or an expression with a numeric value."""
    for name, value in expressions.items():
        symbolic = templates.is_expression(value) and value.is_numeric_type()
        if not (symbolic or isinstance(value, Real | np.number)):
            raise SpecificationError(
                f"The function must return numeric expressions, but {name!r} is {value}."
            )
    return dict(expressions)


def _require_shallow(expressions: Iterable[Expression]) -> None:
    """Refuse expressions that Pyomo and the bridge, which both recurse, could not walk."""
    level, depth = [each for each in expressions if templates.is_expression(each)], 0
    while level and depth < DEEPEST:
        depth += 1
        inner = (n.args for n in level if n.is_expression_type() and not templates.is_lookup(n))
        level = list(
            {id(a): a for args in inner for a in args if templates.is_expression(a)}.values()
        )
    if level:
        raise SpecificationError(
            f"An expression is nested more than {DEEPEST:,} deep. Write the recursion as a sum, "
            "or state its steps as the equations of an Equilibrium."
        )


def with_parameters(
    expression: Expression,
    theta: Mapping[str, Expression],
    row: Any = None,
    memo: dict[int, Expression] | None = None,
) -> Expression:
    """Restate an expression in another model's parameters, and perhaps another row."""

    def replace(node: Expression) -> Expression | None:
        if templates.is_lookup(node):
            source, key = node.args[:2]
            if source.ctype is pyo.Var:
                return row.entry(source.local_name, row[key.args[1]])
            return row[key]
        if not node.is_variable_type():
            return None
        source = node.parent_component()
        if isinstance(source, templates.RowVar):
            return row.entry(source.local_name, node.index())
        return theta[node.index()]

    return templates.rebuild(expression, replace, {} if memo is None else memo)


class _RecordingRow:
    """A row that notes which columns are asked for."""

    __iter__ = None  # it does not know the data's columns, so it cannot list them

    def __init__(self, model: PyomoModel, lookups: dict[str, Expression]) -> None:
        self._model = model
        self._index = templates.RowIndex(model.rows)
        self._lookups = lookups

    def __getitem__(self, column: str) -> Expression:
        if column not in self._lookups:
            self._lookups[column] = templates.lookup(self._model.data, column, self._index)
        return self._lookups[column]

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise SpecificationError(f"A row has no {name!r}: read each column as row['name'].")


def _varies(node: Expression) -> bool:
    return templates.is_expression(node) and bool(node.is_potentially_variable())


def _check_switches(name: str, expression: Expression) -> None:
    """Refuse an expression that jumps in the parameters, and warn of one that may."""
    switches = []  # for each one, whether it is certain to jump

    def note(node: Expression) -> Expression | None:
        rounds = isinstance(node, UnaryFunctionExpression) and node.getname() in ("floor", "ceil")
        if isinstance(node, Expr_ifExpression) and _varies(node.args[0]):
            switches.append(not any(map(_varies, node.args[1:])))
        elif rounds and _varies(node):
            switches.append(True)
        return node if templates.is_lookup(node) else None

    templates.rebuild(expression, note, {})
    advice = "Smooth the jump, with om.norm_cdf((a - b) / bandwidth) for instance."
    if any(switches):
        raise SpecificationError(
            f"{name!r} is a step function of the parameters, whose derivatives say nothing of it. "
            + advice
        )
    if switches:
        warn(
            f"{name!r} switches between expressions as the parameters change. That is sound if "
            f"they meet there; if not, the estimate and its standard errors do not hold. {advice}"
        )


class RecordedFunction:
    """The expressions of ``function(row, theta)``, ready to be restated for any model.

    It holds no data and no reference to the function, so it pickles even if that is a lambda.

    Attributes
    ----------
    names : list of str
        The names of the expressions.
    columns : list of str
        The columns that the function reads.
    """

    def __init__(
        self,
        function: UserFunction,
        parameters: Iterable[str],
        stem: str,
        more: Callable[[PyomoModel, RowValues], object] | None = None,
    ) -> None:
        """Record the function. `more` makes a third argument from the model and the row."""
        if not callable(function):
            raise SpecificationError(f"Expected a function of (row, theta), not {function!r}.")
        self._model = model = parameter_model(parameters)
        model.rows = pyo.RangeSet(0, 0)
        model.data = pyo.Param(pyo.Any, within=pyo.Any)
        lookups: dict[str, Expression] = {}
        row = _RecordingRow(model, lookups)
        with explaining_misuse():
            others = [] if more is None else [more(model, row)]
            returned = named(function(row, Parameters(model.theta.items()), *others), stem)
        self.expressions = numeric(returned)
        _require_shallow(returned.values())
        self.names = list(returned)
        self.columns = list(lookups)
        for name, expression in returned.items():
            _check_switches(name, expression)

    def __getstate__(self) -> dict[str, object]:
        return {"_nodes": templates.inside_out(self.expressions.values())} | vars(self)

    def __call__(self, row: RowValues, theta: Mapping[str, Expression]) -> dict[str, Expression]:
        memo: dict[int, Expression] = {}
        return {k: with_parameters(v, theta, row, memo) for k, v in self.expressions.items()}
