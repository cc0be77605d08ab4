"""What a user's function computes with: symbols and arrays of them, which refuse to be numbers."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from numbers import Real
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from pyomo.core.expr.numeric_expr import NumericExpression
from scipy import sparse, special

from optmodels.base.errors import SpecificationError, listing
from optmodels.equations import array_algebra as algebra
from optmodels.equations.array_algebra import ArrayExpression, Axes
from optmodels_solvers import templates
from optmodels_solvers.arrays import Expression, Shape, Unrolled

Labels = tuple[pd.Index, ...]  # one for each axis, or none at all

_recording: ContextVar[bool] = ContextVar("recording", default=False)
_MISSING = (
    "The function asks whether a value is missing, but rows that lack a column which it reads are "
    "dropped. Add a 0/1 column that marks them to the data, and fill the gaps with fillna."
)


@contextmanager
def recording() -> Iterator[None]:
    """Within a block, hand out scalars as `Symbol`; elsewhere they are plain Pyomo."""
    token = _recording.set(True)
    try:
        yield
    finally:
        _recording.reset(token)


def _asked_by() -> str:
    """Name the module that calls `__array__`, which is told nothing else of the reason."""
    return str(sys._getframe(2).f_globals.get("__name__"))  # noqa: SLF001


def _not_equal(left: Expression, right: Expression) -> Expression:
    if not (templates.is_expression(left) or templates.is_expression(right)):
        return left != right
    return templates.Unequal((left, right))


_RELATIONS = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": operator.eq,
    "ne": _not_equal,
}


def _operator(
    function: Callable[..., Expression], *, reflected: bool = False
) -> Callable[..., Any]:
    def method(self: _Arithmetic, other: object) -> Expression:
        if isinstance(self, Symbol) and isinstance(other, pd.Series | pd.DataFrame):
            return NotImplemented  # pandas keeps its labels, as it does for a number
        return function(other, self) if reflected else function(self, other)

    return method


def arithmetic(function: Callable[..., Expression], *operands: object) -> Expression:
    """Apply one of Pyomo's operators or functions, to scalars or element by element."""
    if all(type(each) in _SCALARS for each in operands):
        return symbol(function(*map(bare, operands)))
    arrays = _aligned(operands)
    if any(array.truth and not array.shape for array in arrays) and not any(
        a.shape for a in arrays
    ):
        raise TypeError("a comparison was used as a number")
    return wrapped(algebra.elementwise(function, *arrays))


def _compare(relation: Callable[..., Expression], *operands: object) -> Expression:
    left, right = operands
    if isinstance(left, DataSymbol) and isinstance(right, DataSymbol) and left.expr is right.expr:
        raise SpecificationError(_MISSING)  # only NaN differs from itself
    if all(type(each) in _SCALARS for each in operands):
        return symbol(relation(*map(bare, operands)))
    return wrapped(algebra.compare(relation, *_aligned(operands)))


def where(*operands: object) -> Expression:
    """Return ``where(condition, then, otherwise)``."""
    return wrapped(algebra.choice(*_aligned(operands)))


def call(name: str, argument: object) -> Expression:
    """Apply a function of the bridge."""
    return arithmetic(partial(templates.call, name), argument)


def matmul(left: object, right: object) -> Expression:
    """Return ``left @ right``."""
    one, other = labels_of(left), labels_of(right)
    if one and other:
        _require_same_order(one[-1], other[max(len(other) - 2, 0)])
    return wrapped(algebra.matmul(read(left), read(right)))


class _Arithmetic:
    """Python's and NumPy's operators."""

    __slots__ = ()
    __hash__ = None  # type: ignore[assignment]

    __add__ = __iadd__ = _operator(partial(arithmetic, operator.add))
    __sub__ = __isub__ = _operator(partial(arithmetic, operator.sub))
    __mul__ = __imul__ = _operator(partial(arithmetic, operator.mul))
    __truediv__ = __itruediv__ = _operator(partial(arithmetic, operator.truediv))
    __pow__ = __ipow__ = _operator(partial(arithmetic, operator.pow))
    __radd__ = _operator(partial(arithmetic, operator.add), reflected=True)
    __rsub__ = _operator(partial(arithmetic, operator.sub), reflected=True)
    __rmul__ = _operator(partial(arithmetic, operator.mul), reflected=True)
    __rtruediv__ = _operator(partial(arithmetic, operator.truediv), reflected=True)
    __rpow__ = _operator(partial(arithmetic, operator.pow), reflected=True)
    __matmul__, __rmatmul__ = _operator(matmul), _operator(matmul, reflected=True)
    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = (
        _operator(partial(_compare, relation)) for relation in _RELATIONS.values()
    )

    def __neg__(self) -> Expression:
        return arithmetic(operator.neg, self)

    def __pos__(self) -> Self:
        return self

    def __abs__(self) -> Expression:
        return arithmetic(abs, self)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any
    ) -> Expression:
        if ufunc is np.isnan:
            raise SpecificationError(_MISSING)
        if ufunc not in _UFUNCS:
            _refuse(ufunc.__name__)
        if method == "__call__" and not options:
            return _UFUNCS[ufunc](*inputs)
        on_objects = np.frompyfunc(_UFUNCS[ufunc], ufunc.nin, 1)
        return _unrolled(getattr(on_objects, method), ufunc.__name__, inputs, options)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[Any],
        options: dict[str, Any],
    ) -> Expression:
        if (
            function in _OF_A_COLUMN
            and args
            and isinstance(args[0], Symbol)
            and templates.reads_row(args[0].expr)
        ):
            raise TypeError(f"numpy.{function.__name__} was given one row's value, not a column")
        if function is np.nan_to_num:
            raise SpecificationError(_MISSING)
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*args, **options)
        return _unrolled(function, function.__name__, args, options)


class Symbol(_Arithmetic, NumericExpression):  # type: ignore[misc]
    """A scalar `expr`. Pyomo's own functions take it as a named expression."""

    __slots__ = ("expr",)
    PRECEDENCE = None

    def __init__(self, expr: Expression) -> None:
        self.expr = expr

    @property
    def args(self) -> tuple[Expression]:
        return (self.expr,)

    _args_ = args

    def nargs(self) -> int:
        return 1

    def is_named_expression_type(self) -> bool:
        return True

    def __call__(self, exception: bool = True) -> NoReturn:
        raise TypeError("a symbol was asked for its value")

    def _apply_operation(self, values: Sequence[object]) -> NoReturn:
        self()

    def _compute_polynomial_degree(self, degrees: Sequence[int | None]) -> int | None:
        return degrees[0]

    def _to_string(self, values: Sequence[str], *_: object) -> str:
        return f"({values[0]})" if self.expr.is_expression_type() else values[0]

    # NumPy calls these on the elements of its own arrays.

    def exp(self) -> Expression:
        return call("exp", self)

    def log(self) -> Expression:
        return call("log", self)

    def sqrt(self) -> Expression:
        return call("sqrt", self)

    def conjugate(self) -> Self:
        return self


class DataSymbol(Symbol):
    """One without variables. Having a subscript, it is no scalar to pandas, which asks for more."""

    __slots__ = ()
    __iter__ = None

    def is_potentially_variable(self) -> bool:
        return False

    def __getitem__(self, key: object) -> NoReturn:
        raise TypeError("one row's value has no elements")

    def __array__(self, dtype: object = None, copy: object = None) -> Unrolled:
        if _asked_by().startswith("pandas.core.dtypes.missing"):
            raise SpecificationError(_MISSING)
        return templates.as_array(self)


_SCALARS = {Symbol, DataSymbol, int, float, np.float64, np.int64}


def symbol(expression: Expression) -> Expression:
    """Return a scalar as a user's function gets it. A relation is Pyomo's, between symbols."""
    if not (_recording.get() and templates.is_expression(expression)):
        return expression
    if not expression.is_numeric_type():
        return expression.create_node_with_local_data(tuple(map(symbol, expression.args)))
    return (Symbol if expression.is_potentially_variable() else DataSymbol)(expression)


def bare(value: Expression) -> Expression:
    """Return a scalar as plain Pyomo, or as a plain number."""
    if isinstance(value, Symbol):
        return value.expr
    if isinstance(value, np.generic):
        return value.item()
    if _recording.get() and templates.is_expression(value) and value.is_expression_type():
        if templates.is_lookup(value):
            return value
        # Pyomo's own functions, and NumPy's arrays, leave symbols inside.
        return templates.rebuild(value, _inside_symbol, {})
    return value


def _inside_symbol(node: Expression) -> Expression | None:
    return node.expr if isinstance(node, Symbol) else None


def _in_place(function: Callable[..., Expression]) -> Callable[..., Any]:
    def method(self: SymbolicArray, other: object) -> Expression:
        result = function(self, other)
        if self.view or self.labels or result.shape != self.shape:
            return result
        self.array = result.array  # as in NumPy, every name for it sees the change
        return self

    return method


class SymbolicArray(_Arithmetic):
    """An array of symbols, which acts as NumPy's do. A `view` is a part of another."""

    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves the operators to this
    dtype = np.dtype(object)

    def __init__(self, array: ArrayExpression, labels: Labels = (), *, view: bool = False) -> None:
        self.array, self.labels, self.view = array, labels, view

    @property
    def shape(self) -> Shape:
        return self.array.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return self.array.size

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<array of shape {self.shape}: {self.array.expression}>"

    def __bool__(self) -> NoReturn:
        raise TypeError("an array of symbols was asked for a truth value")

    def is_numeric_type(self) -> bool:
        """Tell Pyomo's operators to leave the operation to this class."""
        return False

    def __iter__(self) -> Iterator[Expression]:
        return (self._part((at,)) for at in range(len(self)))

    def __getitem__(self, key: object) -> Expression:
        parts = key if isinstance(key, tuple) else (key,)
        if any(map(is_symbolic, parts)):
            raise SpecificationError(
                "Only a block of parameters or entries has labels to look up. For the position "
                "that a column gives, use om.take(array, row['column'])."
            )
        return self._part(
            [
                np.array(p)
                if isinstance(p, list | range | pd.Series | pd.Index | np.ndarray)
                else p
                for p in parts
            ]
        )

    def _part(self, key: Sequence[Any]) -> Expression:
        part = algebra.subscript(self.array, tuple(key))
        return SymbolicArray(part, view=True) if part.shape else symbol(part.expression)

    def __setitem__(self, key: Any, value: object) -> None:
        if self.view or self.labels:
            raise SpecificationError(
                "This array is a part of another, so assign to a .copy() of it."
            )
        elements = self.array.elements.copy()
        elements[key] = read(value).elements[()]
        self.array = algebra.of_elements(elements)

    __iadd__, __isub__, __imul__, __itruediv__ = map(
        _in_place, (operator.add, operator.sub, operator.mul, operator.truediv)
    )

    def __and__(self, other: object) -> Expression:
        return where(self, other, 0.0) != 0

    def __or__(self, other: object) -> Expression:
        return where(self, 1.0, other) != 0

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> Expression:
        return self == 0

    def copy(self) -> SymbolicArray:
        return SymbolicArray(self.array)

    def sum(self, axis: Axes = None, *, keepdims: bool = False) -> Expression:
        return _sum(self, axis, keepdims=keepdims)

    def mean(self, axis: Axes = None, *, keepdims: bool = False) -> Expression:
        return _mean(self, axis, keepdims=keepdims)

    def dot(self, other: object) -> Expression:
        return _dot(self, other)

    def reshape(self, *shape: Any) -> Expression:
        return wrapped(
            algebra.reshape(self.array, shape[0] if len(shape) == 1 else shape), view=True
        )

    def ravel(self) -> Expression:
        return self.reshape(-1)

    def transpose(self, *axes: Any) -> Expression:
        order = axes[0] if len(axes) == 1 and not isinstance(axes[0], int) else axes or None
        return wrapped(algebra.transpose(self.array, order), view=True)

    @property
    def T(self) -> Expression:
        return self.transpose()

    def __getattr__(self, name: str) -> Expression:
        """Offer NumPy's other methods, element by element."""
        if name.startswith("_") or name in _IN_PLACE or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array of symbols has no attribute {name!r}")
        if not callable(getattr(np.ndarray, name)):
            return getattr(_objects(self), name)
        return lambda *args, **options: _unrolled(
            getattr(np.ndarray, name), name, (self, *args), options
        )

    def __array__(self, dtype: object = None, copy: object = None) -> Unrolled:
        module = _asked_by()
        if module.startswith(
            "scipy.sparse"
        ):  # which leaves `matrix @ self` to an array without axes
            return np.empty((), object)
        if module.startswith("pandas.core.dtypes.missing"):
            raise SpecificationError(_MISSING)
        if module == "pandas.core.frame" and self.labels:
            raise SpecificationError(
                "A DataFrame would take this array by position, whatever its labels. Put its "
                "columns in the array's order, and write frame.to_numpy() @ array."
            )
        objects: Unrolled = _objects(self)
        return objects


_IN_PLACE = ("fill", "put", "sort", "partition", "resize", "flat")


def wrapped(array: ArrayExpression, *, view: bool = False) -> Expression:
    """Return an array as a user's function gets it."""
    return SymbolicArray(array, view=view) if array.shape else symbol(array.expression)


def is_symbolic(value: object) -> bool:
    """Tell whether something is or holds an expression."""
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.to_numpy()
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(is_symbolic, value.flat))
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, SymbolicArray) or templates.is_expression(value)


def read(value: Any) -> ArrayExpression:
    """Read an operand: a symbol, a number, or an array or a list of either."""
    if isinstance(value, SymbolicArray):
        return value.array
    if templates.is_expression(value) or isinstance(value, Real | np.bool_):
        value = bare(value)
        return algebra.of_scalar(float(value) if isinstance(value, bool) else value)
    if sparse.issparse(value):
        return algebra.of_numbers(value)
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.to_numpy()
    if not is_symbolic(value):
        try:
            numbers = np.asarray(value)
            if numbers.dtype.kind in "USMm" or value is None:
                raise ValueError
            numbers = numbers.astype(float, copy=False)
        except (TypeError, ValueError):
            raise SpecificationError(f"Expected numbers or symbols, not {value!r:.60}.") from None
        return algebra.of_numbers(numbers)
    if isinstance(value, np.ndarray):
        scalars = np.fromiter((read(each).expression for each in value.flat), object, value.size)
        if any(isinstance(each, SymbolicArray | np.ndarray) for each in value.flat):
            raise SpecificationError("The elements of an array must be scalars. Use np.stack.")
        return algebra.of_elements(scalars.reshape(value.shape))
    items = list(map(read, value))
    if any(item.shape for item in items):
        return algebra.join(items, 0, stack=True)
    return algebra.of_elements(np.fromiter((item.expression for item in items), object, len(items)))


def labels_of(value: object) -> Labels:
    """Return those of a block, of several columns, or of a constant from pandas."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return tuple(value.axes)
    return value.labels if isinstance(value, SymbolicArray) else ()


def _require_same_order(one: pd.Index, other: pd.Index) -> None:
    first, second = (list(map(str, labels)) for labels in (one, other))
    if first != second and sorted(first) == sorted(second):
        raise SpecificationError(
            f"Arrays meet by position, but these have the same labels in another order: "
            f"{listing(one, 6)} against {listing(other, 6)}. Put them in one order."
        )


def _aligned(operands: Sequence[object]) -> list[ArrayExpression]:
    labelled = [labels for labels in map(labels_of, operands) if labels]
    for labels in labelled[1:]:
        for pair in zip(reversed(labelled[0]), reversed(labels), strict=False):
            _require_same_order(*pair)
    return list(map(read, operands))


def _objects(value: Any) -> Any:
    """Put NumPy's arrays of symbols in the place of ours."""
    if isinstance(value, SymbolicArray):
        return templates.elementwise(symbol, [value.array.elements])
    if isinstance(value, Symbol):
        return templates.as_array(value)
    return type(value)(map(_objects, value)) if type(value) in (list, tuple) else value


def _refuse(name: str) -> NoReturn:
    raise SpecificationError(
        f"NumPy's or SciPy's {name} does not work on symbols. Use arithmetic, om.where, om.take, "
        "om.logsumexp, and om.exp and its kin."
    )


def _unrolled(
    function: Callable[..., Any], name: str, args: Sequence[Any], options: dict[str, Any]
) -> Expression:
    """Let NumPy do the rest element by element, as far as it can for any objects."""
    if any(isinstance(each, SymbolicArray) for each in options.get("out") or ()):
        _refuse(f"{name} with out=")
    try:
        result = function(*_objects(list(args)), **{k: _objects(v) for k, v in options.items()})
    except templates.NOT_A_NUMBER_ERRORS:
        _refuse(name)
    if isinstance(result, np.ndarray) and "out" not in options and is_symbolic(result):
        return wrapped(read(result))
    return result


def _sum(a: object, axis: Axes = None, *, keepdims: bool = False) -> Expression:
    return wrapped(algebra.reduce(read(a), axis, keepdims=keepdims))


def _mean(a: object, axis: Axes = None, *, keepdims: bool = False) -> Expression:
    array = read(a)
    total = algebra.reduce(array, axis, keepdims=keepdims)
    return wrapped(total) / (array.size // total.size)


def _dot(a: object, b: object) -> Expression:
    dimensions = len(read(a).shape), len(read(b).shape)
    if 0 in dimensions:
        return arithmetic(operator.mul, a, b)
    return matmul(a, b) if dimensions[1] <= 2 else _unrolled(np.dot, "dot", (a, b), {})


def _join(arrays: Sequence[object], axis: int | None = 0, *, stack: bool = False) -> Expression:
    parts = list(map(read, arrays))
    if axis is None:
        parts, axis = [algebra.reshape(part, -1) for part in parts], 0
    return wrapped(algebra.join(parts, axis, stack=stack))


def _extreme(relation: Callable[..., Expression], a: object, b: object) -> Expression:
    left, right = _aligned((a, b))
    return wrapped(algebra.choice(algebra.compare(relation, left, right), left, right))


def logsumexp(items: object, axis: Axes = None) -> Expression:
    """Reduce an array, or a list whose items are first broadcast and stacked."""
    if not isinstance(items, list | tuple):
        return wrapped(algebra.reduce(read(items), axis, log=True))
    arrays = _aligned(items)
    shape = algebra.common_shape(arrays)
    stacked = algebra.join([algebra.broadcast(array, shape) for array in arrays], 0, stack=True)
    return wrapped(algebra.reduce(stacked, axis, log=True))


_NAMED = {
    **{
        getattr(np, name): name
        for name in ("exp", "expm1", "log", "log1p", "log10", "sqrt", "floor", "ceil")
    },
    **{getattr(np, name): name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        getattr(np, f"arc{name}"): f"a{name}"
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **{special.expit: "expit", special.log_expit: "log_expit", special.gammaln: "gammaln"},
    **{special.ndtr: "norm_cdf", special.log_ndtr: "norm_logcdf"},
}
_OPERATORS: dict[np.ufunc, Callable[..., Expression]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.absolute: abs,
    np.fabs: abs,
}
_COMPARISONS = np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal
_UFUNCS: dict[np.ufunc, Callable[..., Expression]] = {
    **{ufunc: partial(call, name) for ufunc, name in _NAMED.items()},
    **{ufunc: partial(arithmetic, function) for ufunc, function in _OPERATORS.items()},
    **{
        ufunc: partial(_compare, each)
        for ufunc, each in zip(_COMPARISONS, _RELATIONS.values(), strict=True)
    },
    np.square: lambda a: a**2,
    np.reciprocal: lambda a: 1 / a,
    np.matmul: matmul,
    np.maximum: partial(_extreme, operator.ge),
    np.minimum: partial(_extreme, operator.le),
    np.logaddexp: lambda a, b: logsumexp([a, b], 0),
    np.bitwise_and: lambda a, b: where(a, b, 0.0) != 0,
    np.bitwise_or: lambda a, b: where(a, 1.0, b) != 0,
}
_FUNCTIONS: dict[Callable[..., object], Callable[..., Expression]] = {
    np.shape: lambda a: read(a).shape,
    np.ndim: lambda a: len(read(a).shape),
    np.sum: _sum,
    np.mean: _mean,
    np.dot: _dot,
    np.where: where,
    np.concatenate: _join,
    np.stack: partial(_join, stack=True),
    np.append: lambda arr, values, axis=None: _join([arr, values], axis),
    np.reshape: lambda a, shape: wrapped(algebra.reshape(read(a), shape), view=True),
    np.transpose: lambda a, axes=None: wrapped(algebra.transpose(read(a), axes), view=True),
}
# Given one row's value, these would quietly take it for the whole column.
_OF_A_COLUMN = {
    getattr(np, name)
    for name in (
        "sum",
        "mean",
        "average",
        "std",
        "var",
        "median",
        "max",
        "min",
        "amax",
        "amin",
        "prod",
        "cumsum",
        "cumprod",
        "quantile",
        "percentile",
        "nansum",
        "nanmean",
        "nanstd",
        "nanmax",
        "nanmin",
        "ptp",
        "sort",
        "roll",
        "diff",
        "unique",
        "size",
        "argmax",
        "argmin",
    )
}
