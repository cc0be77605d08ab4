"""What a user's function computes with: symbols and arrays of them, which refuse to be numbers."""

from __future__ import annotations

import inspect
import math
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from numbers import Real
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from pyomo.core.expr.numeric_expr import NumericExpression
from scipy import sparse

from optmodels.base.errors import SpecificationError, listing
from optmodels.equations import array_algebra as algebra
from optmodels.equations.array_algebra import ArrayExpression, Axes
from optmodels.equations.array_memory import ArrayMemory, Move
from optmodels.equations.numpy_names import COMPARISONS, ELEMENTARY, GROWING, OF_A_COLUMN, OPERATORS
from optmodels_solvers import templates
from optmodels_solvers.arrays import Expression, Shape, Unrolled

Labels = tuple[pd.Index, ...]  # one for each axis, or none at all

_recording: ContextVar[bool] = ContextVar("recording", default=False)
_MISSING = (
    "The function asks whether a value is missing, but rows that lack a column which it reads are "
    "dropped. Add a 0/1 column that marks them to the data, and fill the gaps with fillna."
)
_FIXED = "A block, or a part of one, cannot be changed in place. Change a .copy() of it."


@contextmanager
def recording() -> Iterator[None]:
    """Within a block, hand out scalars as `Symbol`; elsewhere they are plain Pyomo."""
    token = _recording.set(True)
    try:
        yield
    finally:
        _recording.reset(token)


def _asked_by() -> str:
    """Name the module that calls a special method, which is told nothing else of the reason."""
    return str(sys._getframe(2).f_globals.get("__name__"))  # noqa: SLF001


def _for_module(result: Expression, module: str) -> Expression:
    """Give pandas an array of NumPy's, the only kind that it can keep inside a DataFrame."""
    inside = isinstance(result, SymbolicArray) and module.startswith("pandas.")
    return np.array(result) if inside else result


def _not_equal(left: Expression, right: Expression) -> Expression:
    if not (templates.is_expression(left) or templates.is_expression(right)):
        return left != right
    return templates.Unequal((left, right))


_RELATIONS = operator.lt, operator.le, operator.gt, operator.ge, operator.eq, _not_equal


def _operator(
    function: Callable[..., Expression], *, reflected: bool = False
) -> Callable[..., Any]:
    def method(self: _Arithmetic, other: object) -> Expression:
        if isinstance(self, Symbol) and isinstance(other, pd.Series | pd.DataFrame):
            return NotImplemented  # pandas keeps its labels, as it does for a number
        result = function(other, self) if reflected else function(self, other)
        of_numpy = isinstance(self, Symbol) and isinstance(other, np.ndarray)
        return _for_module(result, _asked_by()) if of_numpy else result

    return method


def arithmetic(function: Callable[..., Expression], *operands: object) -> Expression:
    """Apply one of Pyomo's operators or functions, to scalars or element by element."""
    if all(type(each) in _SCALARS for each in operands):
        return symbol(function(*map(bare, operands)))
    arrays = _aligned(operands)
    scalar = not any(array.shape for array in arrays)
    if scalar and any(array.truth for array in arrays):
        raise TypeError("a comparison was used as a number")
    result = algebra.elementwise(function, *arrays)
    if scalar:
        return symbol(result.expression)
    if any(isinstance(each, np.matrix) for each in operands):
        if any(isinstance(each, SymbolicArray) for each in operands):
            raise SpecificationError(
                "For an np.matrix, * is the matrix product. Convert it with np.asarray, and write "
                "@ for that product or * for the one element by element."
            )
        return _symbols(result).view(np.matrix)
    return SymbolicArray(result, _labels_from_pandas(operands, result.shape))


def _labels_from_pandas(operands: Sequence[object], shape: Shape) -> Labels:
    """Return the labels that pandas would keep and align by, so that their order is checked."""
    if any(isinstance(each, SymbolicArray) and each.labels and each.fixed for each in operands):
        return ()
    return next((each for each in map(labels_of, operands) if tuple(map(len, each)) == shape), ())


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
        require_same_order(one[-1], other[max(len(other) - 2, 0)])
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
        _operator(partial(_compare, relation)) for relation in _RELATIONS
    )

    def __neg__(self) -> Expression:
        return arithmetic(operator.neg, self)

    def __pos__(self) -> Expression:
        return self.copy() if isinstance(self, SymbolicArray) else self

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
            result = _UFUNCS[ufunc](*inputs)
            return _for_module(result, _asked_by()) if isinstance(self, Symbol) else result
        if method == "outer":
            algebra.require_unrollable([read(each).size for each in inputs])
        on_objects = np.frompyfunc(_UFUNCS[ufunc], ufunc.nin, 1)
        return _unrolled(getattr(on_objects, method), ufunc.__name__, inputs, options)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[Any],
        options: dict[str, Any],
    ) -> Expression:
        first = args[0] if args else None
        if (
            function in OF_A_COLUMN
            and isinstance(first, Symbol)
            and templates.reads_row(first.expr)
        ):
            raise TypeError(f"numpy.{function.__name__} was given one row's value, not a column")
        if function is np.nan_to_num:
            raise SpecificationError(_MISSING)
        if function in _FUNCTIONS and _accepts(_FUNCTIONS[function], len(args), *options):
            return _FUNCTIONS[function](*args, **options)
        if function in GROWING and _accepts(GROWING[function], len(args), *options):
            algebra.require_unrollable(GROWING[function](*args, **options))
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

    def getname(self, *args: object, **options: object) -> str:
        return str(self.expr.getname(*args, **options))

    @property
    def name(self) -> str:
        return str(self.expr.name)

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
        if self.fixed or result.shape != self.shape:
            return result
        self.memory.replace(result.array)  # as in NumPy, every name for it sees the change
        return self

    return method


class SymbolicArray(_Arithmetic):
    """An array of symbols, which acts as NumPy's do. One that is `fixed` cannot be changed."""

    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves the operators to this
    dtype = np.dtype(object)

    def __init__(self, array: ArrayExpression, labels: Labels = (), *, fixed: bool = False) -> None:
        self.memory, self.labels = ArrayMemory(array, _symbols, read, fixed=fixed), labels
        self.shape = array.shape

    @property
    def array(self) -> ArrayExpression:
        return self.memory.array

    @property
    def fixed(self) -> bool:
        return self.memory.fixed

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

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
        if any(isinstance(each, np.ndarray) for each in key):
            return wrapped(part)  # a copy, as in NumPy
        return self._view(part, operator.itemgetter(tuple(key)))

    def _view(self, part: ArrayExpression, move: Move) -> Expression:
        view = wrapped(part)
        if part.shape:
            view.memory = self.memory.view(part, move)
        return view

    def __setitem__(self, key: Any, value: object) -> None:
        if self.fixed:
            raise SpecificationError(_FIXED)
        self.memory.objects()[key] = _symbols(read(value))[()]

    __iadd__, __isub__, __imul__, __itruediv__, __ipow__, __imatmul__ = map(
        _in_place,
        (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow, matmul),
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

    __copy__ = copy

    def __deepcopy__(self, memo: object) -> SymbolicArray:
        return self.copy()

    def sum(self, *args: object, **options: object) -> Expression:
        return self.__array_function__(np.sum, (), (self, *args), options)

    def mean(self, *args: object, **options: object) -> Expression:
        return self.__array_function__(np.mean, (), (self, *args), options)

    def clip(self, min: object = None, max: object = None) -> Expression:
        return _clip(self, min, max)

    def dot(self, other: object) -> Expression:
        return _dot(self, other)

    def reshape(self, *shape: Any, order: str = "C") -> Expression:
        if order != "C":
            return _unrolled(np.ndarray.reshape, "reshape", (self, *shape), {"order": order})
        part = algebra.reshape(self.array, shape[0] if len(shape) == 1 else shape)
        return self._view(part, lambda objects: objects.reshape(part.shape))

    def ravel(self, order: str = "C") -> Expression:
        return self.reshape(-1) if order == "C" else _unrolled(np.ravel, "ravel", (self, order), {})

    def transpose(self, *axes: Any) -> Expression:
        order = axes[0] if len(axes) == 1 and not isinstance(axes[0], int) else axes or None
        part = algebra.transpose(self.array, order)
        return self._view(part, lambda objects: objects.transpose(order))

    @property
    def T(self) -> Expression:
        return self.transpose()

    def __getattr__(self, name: str) -> Expression:
        """Offer NumPy's other methods, element by element."""
        if name.startswith("_") or name == "resize" or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array of symbols has no attribute {name!r}")
        if not callable(getattr(np.ndarray, name)):
            return getattr(_objects(self), name)
        return lambda *args, **options: _unrolled(
            getattr(np.ndarray, name), name, (self, *args), options
        )

    def __array__(self, dtype: object = None, copy: object = None) -> Unrolled:
        module = _asked_by()
        if module.startswith("scipy.sparse"):
            return np.empty((), object)  # SciPy leaves `matrix @ self` to an array without axes
        if module.startswith("pandas.core.dtypes.missing"):
            raise SpecificationError(_MISSING)
        if module == "pandas.core.frame" and self.labels:
            raise SpecificationError(
                "A DataFrame would take this array by position, whatever its labels. Put its "
                "columns in the array's order, and write frame.to_numpy() @ array."
            )
        objects = self.memory.objects()
        return objects.copy() if copy or self.fixed else objects


def wrapped(array: ArrayExpression, *, fixed: bool = False) -> Expression:
    """Return an array as a user's function gets it."""
    return SymbolicArray(array, fixed=fixed) if array.shape else symbol(array.expression)


def _symbols(array: ArrayExpression) -> Unrolled:
    """Return a new array of NumPy's, with the elements as a user's function gets them."""
    return templates.as_array(templates.elementwise(symbol, [array.elements])).copy()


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
            if numbers.dtype.kind in "USMmc" or value is None or np.ma.is_masked(value):
                raise ValueError
            if numbers.dtype == object:
                numbers = numbers.astype(float)
        except (TypeError, ValueError):
            raise SpecificationError(f"Expected numbers or symbols, not {value!r:.60}.") from None
        return algebra.of_numbers(numbers)
    if isinstance(value, np.ndarray):
        elements = list(map(read, value.flat))
        if any(each.shape for each in elements):
            raise SpecificationError("The elements of an array must be scalars. Use np.stack.")
        scalars = np.fromiter((each.expression for each in elements), object, value.size)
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


def require_same_order(one: pd.Index, other: pd.Index) -> None:
    """Refuse two axes that have the same labels in another order."""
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
            require_same_order(*pair)
    return list(map(read, operands))


def _objects(value: Any) -> Any:
    """Put NumPy's arrays of symbols in the place of ours."""
    if isinstance(value, SymbolicArray):
        return value.memory.objects()
    if isinstance(value, Symbol):
        return templates.as_array(value)
    return type(value)(map(_objects, value)) if type(value) in (list, tuple) else value


def _refuse(name: str) -> NoReturn:
    raise SpecificationError(
        f"NumPy's or SciPy's {name} does not work on symbols. Use arithmetic, om.where, om.take, "
        "om.logsumexp, and om.exp and its kin."
    )


@cache
def _accepts(function: Callable[..., object], positional: int, *keywords: str) -> bool:
    """Tell whether our version of a function has the arguments that NumPy's was given."""
    try:
        inspect.signature(function).bind(*range(positional), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


def _unrolled(
    function: Callable[..., Any], name: str, args: Sequence[Any], options: dict[str, Any]
) -> Expression:
    """Let NumPy do the rest element by element, as far as it can for any objects."""
    out = options.get("out")
    out = out[0] if isinstance(out, tuple) else out
    if isinstance(out, np.ndarray) and out.dtype != object:
        raise SpecificationError(
            "An array of numbers cannot take symbols in place. Write a = a + b for a += b."
        )
    # NumPy's ufunc.at ignores that an array is read-only.
    if getattr(function, "__name__", "") == "at" and getattr(args[0], "fixed", False):
        raise SpecificationError(_FIXED)
    try:
        result = function(*_objects(list(args)), **{k: _objects(v) for k, v in options.items()})
    except templates.NOT_A_NUMBER_ERRORS:
        _refuse(name)
    except ValueError as error:
        if "read-only" in str(error):
            raise SpecificationError(_FIXED) from None
        raise
    if out is not None:
        return out
    if type(result) is not np.ndarray or not is_symbolic(result):
        return result
    array = wrapped(read(result))
    if result.shape:
        array.memory.hold(result)  # which may be a view of an argument
    return array


def _sum(a: object, axis: Axes = None, *, keepdims: bool = False) -> Expression:
    return wrapped(algebra.reduce(read(a), axis, keepdims=keepdims))


def _mean(a: object, axis: Axes = None, *, keepdims: bool = False) -> Expression:
    array = read(a)
    if not array.size:
        raise SpecificationError(f"An array of shape {array.shape} is empty, so it has no mean.")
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


def _clip(a: object, a_min: object = None, a_max: object = None) -> Expression:
    a = a if a_min is None else _extreme(operator.ge, a, a_min)
    return a if a_max is None else _extreme(operator.le, a, a_max)


def _outer(a: object, b: object) -> Expression:
    column, row = algebra.reshape(read(a), (-1, 1)), algebra.reshape(read(b), -1)
    return wrapped(algebra.elementwise(operator.mul, column, row))


def _as_symbolic_array(a: object) -> SymbolicArray:
    return a if isinstance(a, SymbolicArray) else SymbolicArray(read(a), fixed=True)


def logsumexp(items: object, axis: Axes = None) -> Expression:
    """Reduce an array, or a list whose items are first broadcast and stacked."""
    if not isinstance(items, list | tuple):
        return wrapped(algebra.reduce(read(items), axis, log=True))
    arrays = _aligned(items)
    shape = algebra.common_shape(arrays)
    stacked = algebra.join([algebra.broadcast(array, shape) for array in arrays], 0, stack=True)
    return wrapped(algebra.reduce(stacked, axis, log=True))


_UFUNCS: dict[np.ufunc, Callable[..., Expression]] = {
    **{ufunc: partial(call, name) for ufunc, name in ELEMENTARY.items()},
    **{ufunc: partial(arithmetic, function) for ufunc, function in OPERATORS.items()},
    **{ufunc: partial(_compare, each) for ufunc, each in zip(COMPARISONS, _RELATIONS, strict=True)},
    np.log2: lambda a: call("log", a) / math.log(2),
    np.exp2: lambda a: 2**a,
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
    np.reshape: lambda a, shape: _as_symbolic_array(a).reshape(shape),
    np.ravel: lambda a: _as_symbolic_array(a).ravel(),
    np.transpose: lambda a, axes=None: _as_symbolic_array(a).transpose(axes),
    np.outer: _outer,
    np.clip: _clip,
}
