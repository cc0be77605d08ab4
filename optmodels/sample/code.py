"""The Python code in a term: the columns that it reads, and what it learns from their rows."""

import ast
import builtins
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from optmodels.base.errors import SpecificationError, SpecificationWarning, warn
from optmodels.sample.frames import Derived, plain_values, require_columns
from optmodels.sample.syntax import QUOTED
from optmodels_solvers.arrays import Floats

_BY_ROW = {"lag", "shift", "diff", "pct_change"}
# These must see the rows that the sample mask would remove.
_OBSERVED = {"isna", "notna", "isnull", "notnull", "isnan", "isfinite"}
_BEFORE_THE_MASK = _BY_ROW | _OBSERVED | {"fillna", "nan_to_num", "combine_first"}
_BASES = {"bs", "cc", "cr", "cs", "poly", "hashed"}
_CALENDAR = re.compile(r"year|yr|quarter|qtr|month|week|day|hour", re.IGNORECASE)

# What an evaluation took from its rows: its "summaries", and the constants of its "transforms".
Learnt: TypeAlias = dict[str, dict[Any, Any]]


class Code:
    """An expression in columns.

    Parameters
    ----------
    text : str
    masked : bool, default True
        Whether it is evaluated on the sample's rows, where a lag is a `Derived` column.
    """

    def __init__(self, text: str, *, masked: bool = True) -> None:
        self.text, self.masked = text, masked
        self.aliases: dict[str, str] = {}

    def _alias(self, column: str) -> str:
        known = (alias for alias, name in self.aliases.items() if name == column)
        alias = next(known, f"column{len(self.aliases)}__")
        self.aliases[alias] = column
        return alias

    @cached_property
    def tree(self) -> ast.expr:
        """The syntax, with an alias for each column that is quoted or derived."""

        def quoted(match: re.Match[str]) -> str:
            name = match[1] or (match[0][1:-1] if match[0].startswith("`") else None)
            return match[0] if name is None else f" {self._alias(name)} "

        def derive(node: ast.AST) -> ast.AST:
            if self.masked and self._sees_missing(node):
                text = re.sub(
                    r"column\d+__", lambda m: f"`{self.aliases[m[0]]}`", ast.unparse(node)
                )
                return ast.Name(self._alias(_Unmasked(text)), ast.Load())
            return _with_children(node, truth if _is_logical(node) else derive)

        def truth(node: ast.AST) -> ast.AST:
            """Derive an operand of ``&``, ``|`` or ``~``. Its column holds truth as 0 and 1."""
            if self.masked and self._sees_missing(node) and _called(node) in {None, *_OBSERVED}:
                return ast.Compare(derive(node), [ast.Eq()], [ast.Constant(1)])  # type: ignore[arg-type]
            return derive(node)

        text = re.sub(rf"\bQ\(['\"](.*?)['\"]\)|{QUOTED}", quoted, self.text).strip()
        return derive(ast.parse(text, mode="eval").body)  # type: ignore[return-value]

    def _sees_missing(self, node: ast.AST) -> bool:
        """Tell whether a part of the code must be evaluated before any row is dropped.

        So must a choice that tests each of its columns, as ``np.where(x.isna(), 0, x)`` does.
        """
        if _called(node) in _BEFORE_THE_MASK or _tests_presence(node):
            return True
        if not (_is_logical(node) or _called(node) == "where"):
            return False
        tests = filter(_tests_presence, ast.walk(node))
        tested = {name for test in tests for name in self._read(test)}
        return bool(tested) and tested >= set(self._read(node))

    def _read(self, node: ast.AST) -> Iterator[str]:
        if isinstance(node, ast.Name):
            yield self.aliases.get(node.id, node.id)
        for child in ast.iter_child_nodes(node):
            function = isinstance(node, ast.Call) and child is node.func
            module = isinstance(node, ast.Attribute) and ast.unparse(child) in ("np", "contr")
            if not (module or (function and isinstance(child, ast.Name))):
                yield from self._read(child)

    def _calls(self) -> Iterator[ast.Call]:
        return (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))

    @property
    def names(self) -> list[str]:
        """What it reads as values, in the order of the text."""
        return list(dict.fromkeys(self._read(self.tree)))

    def columns(self, data: pd.DataFrame) -> list[str]:
        """Return the columns that it reads."""
        return [name for name in self.names if isinstance(name, Derived) or name in data.columns]

    @property
    def may_mix_rows(self) -> bool:
        """Whether it calls something that is not known to take the rows one at a time."""
        methods = (call.func for call in self._calls() if isinstance(call.func, ast.Attribute))
        return any(not isinstance(getattr(np, f.attr, None), np.ufunc) for f in methods)

    @property
    def width(self) -> int:
        """The number of columns that it asks of a basis such as ``bs``, near enough."""
        sizes = [1]
        for call in (call for call in self._calls() if _called(call) in _BASES):
            named = [k.value for k in call.keywords if k.arg in ("df", "degree", "levels")]
            for size in (*call.args[1:2], *named):
                if not any(isinstance(node, ast.Name) for node in ast.walk(size)):
                    sizes.append(eval(ast.unparse(size), {}))
        return max(size for size in sizes if isinstance(size, int))

    def evaluate(self, frame: pd.DataFrame, state: Learnt, spec: ModelSpec | None = None) -> Any:
        """Return the values on some rows.

        An empty `state` is filled with all that is learnt from them: the constants of ``center``
        or ``bs``, and every summary of a column, such as ``x.mean()``. A full one supplies these.
        """
        learning, summaries = not state, state.setdefault("summaries", {})
        transforms = state.setdefault("transforms", {})

        def learn(place: int, value: object) -> object:
            few = isinstance(value, np.ndarray | pd.Series) and np.shape(value)[:1] != (len(frame),)
            if few or isinstance(value, Number | np.generic | str | pd.Timestamp):
                summaries[place] = value
            return value

        fresh = Code(self.text, masked=self.masked)  # its tree is rewritten
        places = {node: at for at, node in enumerate(ast.walk(fresh.tree))}
        read = {name: frame[name] for name in fresh.columns(frame) if name in frame.columns}
        scope = read | {alias: read[name] for alias, name in fresh.aliases.items() if name in read}
        columns, functions = (
            set(scope),
            {call.func for call in ast.walk(fresh.tree) if isinstance(call, ast.Call)},
        )
        others: dict[str, object] = {"learn__": learn}

        def rewrite(node: ast.AST) -> ast.AST:
            at = places[node]
            if at in summaries or (node in functions and getattr(node, "id", "") in TRANSFORMS):
                # formulaic keeps a transform's constants under its text, so each call is named.
                name = f"{getattr(node, 'id', 'summary')}_{at}__"
                others[name] = summaries[at] if at in summaries else TRANSFORMS[ast.unparse(node)]
                return ast.Name(name, ast.Load())
            reads = any(getattr(part, "id", None) in columns for part in ast.walk(node))
            summary = isinstance(node, ast.Call | ast.Subscript | ast.Attribute)
            node = _with_children(node, rewrite)
            if learning and reads and summary and node not in functions:
                return ast.Call(ast.Name("learn__", ast.Load()), [ast.Constant(at), node], [])  # type: ignore[list-item]
            return node

        text = ast.unparse(rewrite(fresh.tree))
        # The wrappers of the first evaluation must not show in the keys of the constants.
        keyed = _ByFunction(transforms)
        return stateful_eval(text, {**TRANSFORMS, **scope, **others}, None, keyed, spec)


class _ByFunction(dict[str, object]):
    """The transforms' states, by the name of the function in a call's text."""

    def __init__(self, states: dict[str, object]) -> None:
        self.states = states

    def __contains__(self, call: object) -> bool:
        return True

    def __getitem__(self, call: str) -> object:
        return self.states.setdefault(call.partition("(")[0], {})


def has_learnt(state: Learnt) -> bool:
    """Tell whether an evaluation took any constant from its rows."""
    return bool(state["summaries"]) or any(state["transforms"].values())


class Materialiser(PandasMaterializer):  # type: ignore[misc]
    """formulaic's maker of matrices, with a state of its own for each factor."""

    INTERFACE_EXPLICIT_OVERRIDES = False  # or its metaclass asks for a decorator of its own

    def _evaluate(self, expr: str, metadata: object, spec: ModelSpec) -> tuple[object, set[str]]:
        state = spec.transform_state.setdefault(expr, {})
        return Code(expr).evaluate(self.data, state, spec), set()

    def _combine_columns(
        self, cols: list[tuple[str, Floats]], spec: ModelSpec, drop_rows: list[int]
    ) -> object:
        if cols and spec.output == "numpy":  # column by column in memory, as they are read
            return np.stack([values for _, values in cols]).T
        return super()._combine_columns(cols, spec, drop_rows)


class _Unmasked(Derived):
    """A part of a term that is computed on all the data, as a lag must be."""

    __slots__ = ()

    def compute(self, data: pd.DataFrame, *, again: bool = False) -> pd.Series:
        code = Code(str(self), masked=False)
        state: Learnt = {}
        names = [name for name in code.names if name in data or not hasattr(builtins, name)]
        require_columns(data, names)
        frame = pd.DataFrame({name: plain_values(data[name]) for name in names})
        try:
            with np.errstate(all="ignore"):
                values = pd.Series(code.evaluate(frame, state)).set_axis(data.index)
        except (TypeError, ValueError, AttributeError, NameError, NotImplementedError) as error:
            raise SpecificationError(f"Cannot evaluate {str(self)!r}: {error}") from None
        if again and has_learnt(state):
            warn_afresh(str(self))
        takes_row_above = _called(code.tree) in _BY_ROW and "groupby" not in self
        key = _panel_key(data) if takes_row_above else None
        if key:
            warn(
                f"{str(self)!r} takes the row above, but the data look like a panel by {key}, "
                "where that row may be another unit's. Make the lag a column, with "
                "data.groupby(unit)[name].shift().",
                SpecificationWarning,
            )
        return values


def warn_afresh(term: str) -> None:
    """Say that a term cannot be coded on other rows as it was on the sample's."""
    warn(
        f"{term!r} depends on the other rows of its column, so on these rows it does not mean "
        "what it meant in the sample. Make it a column of the data.",
        SpecificationWarning,
    )


def _panel_key(data: pd.DataFrame) -> str | None:
    """Name two columns that number the rows as units and periods would."""
    if isinstance(data.index, pd.MultiIndex):
        data = data.index.to_frame(index=False)
    elif data.index.dtype.kind == "M" or isinstance(data.index, pd.PeriodIndex):
        return None if data.index.is_unique else "their repeated dates"
    counts = data.loc[:, ~data.columns.duplicated()].nunique()
    counts = counts[(counts > 1) & (counts <= len(data) / 2)]
    for at, (first, many) in enumerate(counts.items()):
        for second, few in counts.iloc[:at].items():
            dates = _CALENDAR.search(str(first)) and _CALENDAR.search(str(second))
            # By chance, rows would repeat a pair long before they filled a fifth of the grid.
            filled = len(data) <= many * few <= 5 * len(data)
            if filled and not dates and not data.duplicated([first, second]).any():
                return f"{second!r} and {first!r}"
    return None


def _is_logical(node: ast.AST) -> bool:
    return isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)


def _tests_presence(node: ast.AST) -> bool:
    """Tell a test of being observed, which ``x == x`` is too."""
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
        sides = (node.left, *node.comparators)
        return isinstance(node.left, ast.Name) and len({ast.dump(side) for side in sides}) == 1
    return _called(node) in _OBSERVED


def _called(node: ast.AST) -> str | None:
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "attr", None) or getattr(function, "id", None)


def _with_children(node: ast.AST, change: Callable[[ast.AST], ast.AST]) -> ast.AST:
    for name, child in ast.iter_fields(node):
        if isinstance(child, list):
            child[:] = [change(each) if isinstance(each, ast.AST) else each for each in child]
        elif isinstance(child, ast.expr):
            setattr(node, name, change(child))
    return node
