"""``om.external``, and the calls of outside code that a model's functions make."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from optmodels.base.errors import SpecificationError
from optmodels.base.parallel import counting
from optmodels.base.types import UserFunction
from optmodels.equations import array_algebra as algebra
from optmodels.equations.equilibrium import Entries
from optmodels.equations.outside_function import Argument, OutsideFunction, name_of
from optmodels.equations.symbols import is_symbolic, read, wrapped
from optmodels_solvers import templates
from optmodels_solvers.array_nodes import array_node
from optmodels_solvers.arrays import Component, Expression, Floats
from optmodels_solvers.bridge.compiler import Compiler
from optmodels_solvers.outside_nodes import OutsideCall

_START = "At the starting values"

_open: ContextVar[OutsideCalls | None] = ContextVar("outside calls", default=None)


class _Call(NamedTuple):
    function: OutsideFunction
    inputs: Sequence[Expression]


class OutsideCalls:
    """The calls that some functions made, each with the expressions that it was given.

    Parameters
    ----------
    parameters : sequence of str
    start : ndarray
        The functions are first called there, to learn what they return.
    constants : mapping of str to float, optional
        The values of any other names in ``theta``.

    Attributes
    ----------
    equilibrium : Entries or None
        Once it is stated, it gives the entries among the inputs. Until then they are as declared.
    """

    def __init__(
        self,
        parameters: Sequence[str] = (),
        start: Floats | Sequence[float] = (),
        constants: Mapping[str, float] | None = None,
    ) -> None:
        self._parameters, self._start, self._constants = (
            parameters,
            np.array(start, float),
            dict(constants or {}),
        )
        self._calls: list[_Call] = []
        self.equilibrium: Entries | None = None

    def __bool__(self) -> bool:
        return bool(self._calls)

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Take in the calls that are made within a block."""
        token = _open.set(self)
        try:
            yield
        finally:
            _open.reset(token)

    def add(
        self,
        function: UserFunction,
        jacobian: UserFunction | None,
        arguments: Sequence[Argument],
        inputs: Sequence[Expression],
    ) -> OutsideFunction:
        """Return the function that a call stands for."""
        start = self._evaluate(inputs, self._start)
        if not np.isfinite(start).all():
            raise SpecificationError(
                f"{_START}, an argument of {name_of(function)!r} is not finite."
            )
        self._calls.append(_Call(OutsideFunction(function, jacobian, arguments, start), inputs))
        self._calls[-1].function.require_finite(start, _START)
        return self._calls[-1].function

    def _evaluate(
        self, inputs: Sequence[Expression], theta: Floats, *, solve: bool = True
    ) -> Floats:
        """Return the inputs at `theta`. Unless it may `solve`, those that read entries are NaN."""
        named = self._constants | dict(zip(self._parameters, theta.tolist(), strict=True))
        compiler = Compiler()
        compiled = compiler.compile(inputs)
        point = compiler.variables.read().values
        for variable in _variables_in(inputs):
            numbers = compiler.variables.numbers(variable)
            point = np.pad(point, (0, compiler.variables.size - len(point)))
            if not isinstance(variable, templates.RowVar):
                point[numbers] = [named.get(name, np.nan) for name in variable]
            elif not solve:
                point[numbers] = np.nan
            elif self.equilibrium is not None:
                self.equilibrium.require_solved(theta, _START)
                entries = self.equilibrium.labelled(self.equilibrium.at(theta).x)
                point[numbers] = entries[variable.local_name].to_numpy().ravel()
        return compiled.values(point)

    def confine(self, bounds: Mapping[str, Sequence[float | None]]) -> None:
        """Keep differences between the values that the inputs take at the parameters' bounds."""
        limits = np.array([bounds.get(name, (None, None)) for name in self._parameters], float)
        lower, upper = np.where(np.isnan(limits), [-np.inf, np.inf], limits).T
        for function, inputs in self._calls:
            ends = [self._evaluate(inputs, limit, solve=False) for limit in (lower, upper)]
            function.lower = np.where(np.isnan(ends).any(axis=0), -np.inf, np.min(ends, axis=0))
            function.upper = np.where(np.isnan(ends).any(axis=0), np.inf, np.max(ends, axis=0))

    def begin(
        self, theta: Floats, bounds: Mapping[str, Sequence[float | None]], *, check: bool
    ) -> None:
        """Begin a fit from `theta`. With `check`, refuse a function that is noisy or jumps."""
        self.confine(bounds)
        for function, inputs in self._calls:
            start = self._evaluate(inputs, theta)
            function.restart(start)
            if check:
                function.require_smooth(start, _START)

    def require_smooth(self, theta: Floats) -> None:
        """Refuse a function that is noisy or jumps at an estimate."""
        for function, inputs in self._calls:
            function.require_smooth(self._evaluate(inputs, theta), "At the estimate")

    def notes(self) -> list[str]:
        """Say how often each function was called, and what the certificate rests on."""
        return [
            f"{function.name!r} is outside code, and was called {function.calls:,} times. The "
            f"certificate rests on its differenced {function.differenced}."
            for function, _ in self._calls
        ]

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        """Count the calls on the screen, unless an outer block does."""
        functions = [call.function for call in self._calls if call.function.on_call is None]
        if not functions:
            yield
            return
        with counting(", ".join(dict.fromkeys(each.name for each in functions)), " calls") as tick:
            for function in functions:
                function.on_call = tick
            try:
                yield
            finally:
                for function in functions:
                    function.on_call = None


def _variables_in(expressions: Sequence[Expression]) -> list[Component]:
    """Return the indexed Vars that some expressions read."""
    found: dict[int, Component] = {}

    def note(node: Expression) -> Expression | None:
        source = node.args[0] if templates.is_lookup(node) else node
        if not (isinstance(source, templates.RowVar) or source.is_variable_type()):
            return None
        found[id(source.parent_component())] = source.parent_component()
        return node

    memo: dict[int, Expression] = {}
    for expression in expressions:
        templates.rebuild(expression, note, memo)
    return list(found.values())


def external(
    function: UserFunction, jacobian: UserFunction | None = None
) -> Callable[..., Expression]:
    """Let a NumPy function, such as a simulator, be called on parameters.

    The call is one node of the program, and the function runs once for each point. Its derivatives
    are central differences of 1e-5 sizes, within ``bounds=``. A size is the larger of an argument's
    absolute value and its start, which counts as 0.1 if it is zero. A value that is not finite
    shortens the solver's step.

    At the start and at the estimate, a function is refused if two equal calls differ, or if its
    slopes miss its change by 5% over 0.05 or 0.001 sizes to either side.

    A terminal or notebook counts the calls, and the summary gives their number. An exception
    reaches the caller with its own traceback.

    Parameters
    ----------
    function : callable
        Takes floats or arrays, and returns a number, an array or a dict of those. It must be
        smooth, so draw any shocks once, outside it. A result pickles only if the function does.
    jacobian : callable, optional
        Takes the same arguments, and returns the derivatives: outputs by inputs, both flattened.

    Returns
    -------
    callable
        Takes expressions in parameters and entries, but not in columns, and returns what
        `function` does. Other arguments are passed on as they are.

    Examples
    --------
    >>> import numpy as np
    >>> import optmodels as om
    >>> shocks = np.random.default_rng(0).standard_normal(4280)
    >>> def mean_wage(mu):
    ...     return np.exp(mu + 0.7 * shocks).mean()
    >>> def gap(beta, pi):
    ...     return [pi["Intercept"] - om.external(mean_wage)(beta["mu"])]
    >>> mean = om.LinearIV("wage ~ 1", om.data.load("mroz")).fit("2sls")
    >>> om.MinimumDistance(gap, mean, {"mu": 1}, simulations=10).fit().params.round(1).tolist()
    [1.2]
    """
    if not callable(function) or not (jacobian is None or callable(jacobian)):
        raise SpecificationError("om.external takes a function, and perhaps one for its jacobian.")
    name = name_of(function)

    def call(*given: object) -> Expression:
        if not any(map(is_symbolic, given)):
            return function(*given)
        calls = _open.get()
        if calls is None:
            raise SpecificationError(
                f"{name!r} is outside code, which only a model's own functions, delta and average "
                "can call."
            )
        arguments, inputs = list[Argument](), list[Expression]()
        for each in given:
            if is_symbolic(each):
                array = algebra.numeric(read(each))
                arguments.append(Argument(array.shape, True))
                inputs += array.elements.ravel().tolist()
            else:
                numeric = isinstance(each, Real | np.ndarray | pd.Series | list)
                shape = np.shape(np.array(each, object)) if numeric else (0,)
                arguments.append(Argument(shape, False, copy.deepcopy(each)))
        if any(map(templates.reads_row, inputs)):
            raise SpecificationError(
                f"The arguments of {name!r} may depend on parameters and entries, but not on a "
                "column or a first-stage estimate. Let it return an array, and use om.take."
            )
        return _returned(calls.add(function, jacobian, arguments, inputs), inputs)

    return call


def _returned(function: OutsideFunction, inputs: Sequence[Expression]) -> Expression:
    """Return a call's node, in the parts that the function returns."""
    shape = (function.size,)
    node = array_node(OutsideCall(((),) * len(inputs), shape, function), *inputs)
    flat, parts, used = algebra.ArrayExpression(shape, node), {}, 0
    for key, own in function.outputs.items():
        size = math.prod(own)
        part = algebra.subscript(flat, (slice(used, used + size) if own else used,))
        parts[key], used = wrapped(algebra.reshape(part, own) if own[1:] else part), used + size
    return parts.get(None, parts)
