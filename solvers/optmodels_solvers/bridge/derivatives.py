"""Forward differentiation, to second order, of a kernel in its linear indices."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from optmodels_solvers.arrays import Floats, Numbers
from optmodels_solvers.bridge.graph import COMPARISONS, Node
from optmodels_solvers.functions import FUNCTIONS
from optmodels_solvers.recursion import deeply

Pair = tuple[Node, Node]
Key = TypeVar("Key", Node, Pair)  # of a first or a second derivative


class Derivatives(NamedTuple):
    """A value with its derivatives in the atoms (``linear`` and ``gather`` nodes).

    Each entry is a number or an array with one value a row. A missing derivative is zero, and a
    pair of atoms appears once, in the order of their serials.
    """

    value: Numbers
    first: dict[Node, Numbers]
    second: dict[Pair, Numbers]


class Pattern(NamedTuple):
    """The derivatives of a kernel that can be other than zero."""

    first: list[Node]
    second: list[Pair]


def _times(left: Numbers, right: Numbers) -> Numbers:
    if type(left) is float and left == 1.0:
        return right
    if type(right) is float and right == 1.0:
        return left
    return left * right


def _accumulate(
    total: dict[Key, Numbers], terms: dict[Key, Numbers], factor: Numbers = 1.0
) -> None:
    for key, term in terms.items():
        term = _times(factor, term)
        total[key] = total[key] + term if key in total else term


def _product(left: Derivatives, right: Derivatives, order: int) -> Derivatives:
    """The product rule: ``(uv)_a = u_a v + u v_a``, and ``(uv)_ab`` adds ``u_a v_b + u_b v_a``."""
    result = Derivatives(_times(left.value, right.value), {}, {})
    for one, other in ((left, right), (right, left)):
        _accumulate(result.first, one.first, other.value)
        _accumulate(result.second, one.second, other.value)
    if order == 2:
        for a, slope_a in left.first.items():
            for b, slope_b in right.first.items():
                pair = (a, b) if a.serial <= b.serial else (b, a)
                cross = _times(slope_a, slope_b)
                _accumulate(result.second, {pair: cross}, 2.0 if a is b else 1.0)
    return result


def _chain(
    inner: Derivatives, value: Numbers, slope: Numbers, curvature: Numbers | None
) -> Derivatives:
    """The chain rule: ``f(u)_a = f' u_a`` and ``f(u)_ab = f' u_ab + f'' u_a u_b``."""
    result = Derivatives(value, {}, {})
    _accumulate(result.first, inner.first, slope)
    _accumulate(result.second, inner.second, slope)
    if curvature is not None:
        for a, slope_a in inner.first.items():
            row = {(a, b): slope_b for b, slope_b in inner.first.items() if a.serial <= b.serial}
            _accumulate(result.second, row, _times(curvature, slope_a))
    return result


def falling_power(base: Numbers, exponent: Numbers, times: int) -> Numbers:
    """Return the derivative of that order of ``base**exponent``."""
    factor = exponent if times == 1 else exponent * (exponent - 1)
    if np.ndim(exponent):
        return np.where(factor == 0, 0.0, factor * base ** (exponent - times))
    return factor if exponent == times else factor * base ** (exponent - times)


def compared(relation: str, left: Numbers, right: Numbers) -> Floats:
    """Return one or zero. NaN stays NaN, or a bad row would quietly take the other branch."""
    truth = np.asarray(COMPARISONS[relation](left, right), float)
    if np.isnan(left).any() or np.isnan(right).any():
        truth = np.where(np.isnan(left) | np.isnan(right), np.nan, truth)
    return truth


class ForwardPass:
    """The derivatives of nodes at one point. Callers silence NumPy's floating-point warnings.

    Parameters
    ----------
    leaf : callable
        Gives the value of an atom or a data node, or None to have it computed from its parts.
    order : {0, 1, 2}
        The highest derivative wanted.
    both_branches : bool
        Follow both branches of every ``where``, so that the keys are those of any point.
    """

    def __init__(
        self, leaf: Callable[[Node], Numbers | None], order: int, *, both_branches: bool = False
    ) -> None:
        self._leaf = leaf
        self._order = order
        self._both_branches = both_branches
        self._known: dict[Node, Derivatives] = {}

    @deeply
    def __call__(self, node: Node) -> Derivatives:
        return self._at(node)

    def _at(self, node: Node) -> Derivatives:
        local = self._known.get(node)
        if local is None:
            if node.op == "constant":
                local = Derivatives(node.payload, {}, {})
            elif (value := self._leaf(node)) is not None:
                local = Derivatives(value, {node: 1.0} if node.varies and self._order else {}, {})
            else:
                local = getattr(self, "_" + node.op)(node)
            self._known[node] = local
        return local

    def _column(self, node: Node) -> Derivatives:
        return Derivatives(node.payload, {}, {})

    def _add(self, node: Node) -> Derivatives:
        head, *tail = map(self._at, node.args)
        value, first, second = head.value, dict(head.first), dict(head.second)
        for term in tail:
            value = value + term.value
            _accumulate(first, term.first)
            _accumulate(second, term.second)
        return Derivatives(value, first, second)

    def _multiply(self, node: Node) -> Derivatives:
        result = self._at(node.args[0])
        for factor in node.args[1:]:
            result = _product(result, self._at(factor), self._order)
        return result

    def _power(self, node: Node) -> Derivatives:
        base, exponent = self._at(node.args[0]), self._at(node.args[1]).value
        x = np.asarray(base.value)
        value = x**exponent
        if not base.first:
            return Derivatives(value, {}, {})
        if type(exponent) is float and exponent == -1.0:
            slope = -value * value
            return _chain(base, value, slope, -2 * slope * value if self._order == 2 else None)
        curvature = falling_power(x, exponent, 2) if self._order == 2 else None
        return _chain(base, value, falling_power(x, exponent, 1), curvature)

    def _call(self, node: Node) -> Derivatives:
        function, inner = FUNCTIONS[node.payload], self._at(node.args[0])
        x = np.asarray(inner.value)
        value = function.value(x)
        if not inner.first or function.slope is None:
            return Derivatives(value, {}, {})
        slope = function.slope(x, value)
        if self._order == 2 and function.curvature is not None:
            return _chain(inner, value, slope, function.curvature(x, value, slope))
        return _chain(inner, value, slope, None)

    def _compare(self, node: Node) -> Derivatives:
        return Derivatives(compared(node.payload, *(self._at(a).value for a in node.args)), {}, {})

    def _where(self, node: Node) -> Derivatives:
        condition = self._at(node.args[0]).value
        chosen, unknown = np.not_equal(condition, 0), np.isnan(condition)
        if not (self._both_branches or unknown.any()):
            if chosen.all():
                return self._at(node.args[1])
            if not chosen.any():
                return self._at(node.args[2])
        then, otherwise = self._at(node.args[1]), self._at(node.args[2])

        def pick(one: dict[Key, Numbers], other: dict[Key, Numbers]) -> dict[Key, Numbers]:
            return {k: np.where(chosen, one.get(k, 0.0), other.get(k, 0.0)) for k in one | other}

        value = np.where(unknown, np.nan, np.where(chosen, then.value, otherwise.value))
        return Derivatives(
            value, pick(then.first, otherwise.first), pick(then.second, otherwise.second)
        )


def data_value(node: Node) -> Any:
    """Evaluate a node without variables."""
    if not node.args:
        return node.payload
    with np.errstate(all="ignore"):
        return ForwardPass(lambda _: None, 0)(node).value


def patterns(kernels: list[Node], leaves: list[Node]) -> list[Pattern]:
    """Find which derivatives each kernel has, by differentiating it on no rows at all."""
    empty = dict.fromkeys(leaves, np.empty(0))
    evaluate = ForwardPass(empty.get, 2, both_branches=True)
    with np.errstate(all="ignore"):
        return [Pattern(list(local.first), list(local.second)) for local in map(evaluate, kernels)]
