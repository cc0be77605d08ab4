"""A user's function, called once and replayed from then on."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyomo.core as pyo

from optmodels.base.errors import SpecificationError
from optmodels.base.types import Returned, RowValues, UserFunction
from optmodels.equations.array_algebra import of_elements
from optmodels.equations.equilibrium import declare_entries
from optmodels.equations.further import Names
from optmodels.equations.labelled import (
    EntryArray,
    EntryArrays,
    LabelAxis,
    LabelledArray,
    RecordedRow,
    Symbols,
    current_row,
)
from optmodels.equations.outside_function import raised_outside
from optmodels.equations.rows import parameter_model
from optmodels.equations.switches import check_switches
from optmodels.equations.symbols import SymbolicArray, bare, read, recording, symbol
from optmodels_solvers import templates
from optmodels_solvers.array_nodes import GroupTotal, array_node
from optmodels_solvers.arrays import Expression, PyomoModel
from optmodels_solvers.recursion import DEEPEST

_FEW = 32  # elements, which are as well compiled one by one
# NumPy meets a symbol with errors of kinds that a user's own mistake may have too.
_NUMPY_ADVICE = {
    "only integers": "For the element at a position that one gives, use om.take(array, position).",
    "setting an array element": "An array of numbers cannot hold one: use a list, or np.stack.",
    "object arrays are not supported": "SciPy's linear algebra cannot take them. State the "
    "solution as the entries of an Equilibrium.",
}


@contextmanager
def explaining_misuse(row: RecordedRow | None = None) -> Iterator[None]:
    """Call a user's function within this block, which explains any misuse of a symbol."""
    token = current_row.set(row)
    try:
        with recording():
            yield
    except templates.NOT_A_NUMBER_ERRORS as error:
        if raised_outside(error):
            raise
        raise SpecificationError(
            f"The function failed ({str(error).strip().splitlines()[0].rstrip('.')}). It receives "
            "symbols, not numbers: use om.exp, om.log and the like in place of math's or SciPy's "
            "functions, and om.where(condition, a, b) in place of if, min, max or a product with "
            "a comparison."
        ) from error
    except (IndexError, ValueError) as error:
        for words, advice in _NUMPY_ADVICE.items():
            if str(error).startswith(words):
                raise SpecificationError(f"The function receives symbols. {advice}") from error
        raise
    finally:
        current_row.reset(token)


def named(returned: Returned, stem: str, *, whole: bool = False) -> dict[str, Expression]:
    """Name what a function returned: a dict keeps its keys, and a list counts from zero.

    An array in a dict gives ``z[0]`` or ``z[0,1]``, and any other counts as a list. With `whole`,
    the elements of a long one stay parts of one expression.
    """
    if isinstance(returned, Mapping | pd.Series):
        pairs = [
            (f"{name}[{','.join(map(str, key))}]" if key else str(name), element)
            for name, value in returned.items()
            for key, element in _elements(value, whole)
        ]
    else:
        several = isinstance(returned, Iterable) and not isinstance(
            returned, SymbolicArray | np.ndarray | pd.DataFrame
        )
        items = returned if several and not templates.is_expression(returned) else [returned]
        elements = (element for item in items for _, element in _elements(item, whole))
        pairs = [(f"{stem}{number}", element) for number, element in enumerate(elements)]
    if not pairs:
        raise SpecificationError("The function returned nothing.")
    repeats = [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]
    if repeats:
        raise SpecificationError(f"The function returned two values named {repeats[0]!r}.")
    return dict(pairs)


def _elements(value: Expression, whole: bool) -> list[tuple[tuple[int, ...], Expression]]:
    if not isinstance(value, SymbolicArray | np.ndarray | pd.Series | pd.DataFrame | list):
        return [((), bare(value))]
    array = read(value)
    long = whole and not array.narrow and array.size > _FEW and array.numbers is None
    elements = array.parts() if long else array.elements
    return list(zip(np.ndindex(array.shape), elements.ravel().tolist(), strict=True))


def of_parameters(
    function: UserFunction, theta: Mapping[str, Expression], stem: str
) -> dict[str, Expression]:
    """Call a function of theta alone, and return its expressions by name."""
    beside = theta.beside if isinstance(theta, Names) else {}
    with explaining_misuse():
        symbols = Symbols({**theta, **beside}, beside, theta)
        returned = named(function(symbols), stem, whole=True)
    check_switches(returned)
    return returned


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
    memo = {} if memo is None else memo
    return templates.rebuild(expression, partial(_restated, theta, row, memo), memo)


def _restated(
    theta: Mapping[str, Expression], row: Any, memo: dict[int, Expression], node: Expression
) -> Expression | None:
    """Return what takes the place of a lookup, a total or a variable; None for anything else."""
    if templates.is_lookup(node):
        source, key = node.args[:2]
        if source.ctype is pyo.Var:
            return row.entry(source.local_name, with_parameters(key, theta, row, memo))
        return row[key]
    if templates.is_array_node(node) and isinstance(node.operation, GroupTotal):
        (summand, group, _), member = node.args, row.member
        own = memo if member is row else memo.setdefault(id(member), {})
        inner = (with_parameters(part, theta, member, own) for part in (summand, group))
        return array_node(node.operation, *inner, row[group.args[1]])
    if not node.is_variable_type():
        return None
    source = node.parent_component()
    if isinstance(source, templates.RowVar):
        return row.entry(source.local_name, node.index())
    return theta[node.index()]


class _RecordingRow:
    """A row that notes which columns, labels and groups are asked for."""

    __iter__ = None  # it does not know the data's columns, so it cannot list them

    def __init__(self, model: PyomoModel, recorded: "RecordedFunction") -> None:
        self._model, self._recorded = model, recorded
        self._index = templates.RowIndex(model.rows)
        self._lookups: dict[str, Expression] = {}

    def _lookup(self, column: str) -> Expression:
        if column not in self._lookups:
            self._lookups[column] = templates.lookup(self._model.data, column, self._index)
        return self._lookups[column]

    def __getitem__(self, column: str | Sequence[str]) -> Expression:
        if isinstance(column, list | pd.Index | np.ndarray):
            names = [name.item() if isinstance(name, np.generic) else name for name in column]
            elements = np.fromiter((bare(self[name]) for name in names), object, len(names))
            axis = LabelAxis("the row", pd.Index(names, dtype=object), by_text=False)
            return LabelledArray(of_elements(elements), [axis])
        if not isinstance(column, str | int):
            raise SpecificationError(
                f"A row takes the name of a column, or a list of names; got {column!r}."
            )
        if column not in self._lookups:
            self._recorded.columns.append(column)
        return symbol(self._lookup(column))

    def position(self, axis: LabelAxis, parts: Sequence[Expression]) -> Expression:
        column = f"(position in {axis.name} of {', '.join(map(str, parts))})"
        known = self._recorded.labels
        # Another axis of the block, or another constant, may print alike.
        while column in known and not (
            known[column][0].labels.equals(axis.labels) and templates.alike(known[column][1], parts)
        ):
            column += "'"
        known[column] = axis, parts
        return self._lookup(column)

    def group(self, by: Sequence[str]) -> Expression:
        column = f"(group by {by!r})"
        self._recorded.groups[column] = by
        return self._lookup(column)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise SpecificationError(f"A row has no {name!r}: read each column as row['name'].")


def entry_arrays(model: PyomoModel, entries: Mapping[str, pd.Series | pd.DataFrame]) -> EntryArrays:
    """Add the entries to a model, and return them as a function's x."""
    pairs = zip(entries.items(), declare_entries(model, entries), strict=True)
    return EntryArrays(
        {name: EntryArray(variable, tuple(start.axes)) for (name, start), variable in pairs}
    )


class RecordedFunction:
    """The expressions of ``function(row, theta)``, ready to be restated for any model.

    It holds no data and no reference to the function, so it pickles even if that is a lambda.

    Attributes
    ----------
    names : list of str
        The names of the expressions.
    shape : tuple of int or None
        That of what the function returned, if it is an array.
    columns : list of str
        The user's columns that the function reads.
    labels : dict of str to (LabelAxis, parts)
        The columns of positions that it needs as well, each with the label to look up.
    groups : dict of str to list of str
        The columns of groups' codes that it needs, each with the user's columns that make them.
    """

    def __init__(
        self,
        function: UserFunction,
        parameters: Iterable[str],
        stem: str,
        entries: Mapping[str, pd.Series | pd.DataFrame] | None = None,
        *,
        has_rows: bool = True,
        given: Collection[str] = (),
    ) -> None:
        """Record the function, which takes any `entries` of an equilibrium as a third argument.

        The estimates that are `given` by earlier steps count as parameters when it is replayed.
        """
        if not callable(function):
            raise SpecificationError(f"Expected a function of (row, theta), not {function!r}.")
        self._model = model = parameter_model([*parameters, *given])
        model.rows = pyo.RangeSet(0, 0)
        model.data = pyo.Param(pyo.Any, within=pyo.Any)
        self.columns: list[str] = []
        self.labels: dict[str, tuple[LabelAxis, Sequence[Expression]]] = {}
        self.groups: dict[str, Sequence[str]] = {}
        row = _RecordingRow(model, self)
        with explaining_misuse(row if has_rows else None):
            others = [] if entries is None else [entry_arrays(model, entries)]
            theta = Symbols(dict(model.theta.items()), given)
            value = function(row, theta, *others)
            returned = named(value, stem)
        self.shape = value.shape if isinstance(value, SymbolicArray | np.ndarray) else None
        self.expressions = numeric(returned)
        _require_shallow(returned.values())
        self.names = list(returned)
        check_switches(returned)

    def __getstate__(self) -> dict[str, object]:
        return {"_nodes": templates.inside_out(self.expressions.values())} | vars(self)

    def __call__(self, row: RowValues, theta: Mapping[str, Expression]) -> dict[str, Expression]:
        memo: dict[int, Expression] = {}
        return {k: with_parameters(v, theta, row, memo) for k, v in self.expressions.items()}
