"""A list of Pyomo expressions, compiled into one vector function with two derivatives."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from pyomo.common.gc_manager import PauseGC

from optmodels_solvers.arrays import Component, Expression, Flags, Floats, Ints, joined
from optmodels_solvers.bridge.batches import Batch, LinearTerms, batches
from optmodels_solvers.bridge.graph import Node, leaves
from optmodels_solvers.bridge.kernels import RowKernels
from optmodels_solvers.bridge.lowering import Lowering
from optmodels_solvers.bridge.row_sums import RowSums
from optmodels_solvers.bridge.shared_equations import (
    PlacedEquation,
    Placement,
    Renumbered,
    RowEquation,
    SharedEquations,
)
from optmodels_solvers.bridge.tensors.graph import Tensor, variables_of
from optmodels_solvers.bridge.tensors.parts import ElementTerms, lifted_terms
from optmodels_solvers.bridge.variables import Variables
from optmodels_solvers.errors import SpecificationError
from optmodels_solvers.recursion import deeply
from optmodels_solvers.sparsity import Entries, Sparsity, Split, flat
from optmodels_solvers.templates import RowIndex

MAX_ENTRIES = 200_000_000  # of the Jacobian and the Hessian; each takes about 100 bytes in a solve

# Inside another function, a sum of this many nonlinear terms has a dense Hessian that is better
# kept apart. A few such sums cost nothing.
_WIDE, _FEW = 6, 10
ARRAY_LEVEL = -1  # of a lifted array, which holds nothing else that is lifted

T = TypeVar("T")
_Part = RowSums | Batch | LinearTerms | RowEquation | Renumbered | ElementTerms
_Terms = list[tuple[int, Node]]


class VectorFunction:
    """Functions of the flat vector of variables, with sparse derivatives whose repeats add up.

    A row sum or a long sum that enters nonlinearly is *lifted*: it stands as a variable ``t``, and
    one more function ``sum - t`` follows the given ones, to be held at zero. That keeps the Hessian
    of, say, the logarithm of a sum of n weights sparse.

    Attributes
    ----------
    size : int
        The number of functions, those of lifted sums included.
    lifted : ndarray
        The variable of each lifted sum.
    levels : ndarray
        For each of those, a number above that of any lifted sum inside it.
    row_sums : sequence of (RowIndex, RowSums)
        The parts that range over rows.
    """

    def __init__(
        self,
        variables: Variables,
        parts: list[_Part],
        size: int,
        lifted: Ints,
        levels: Ints,
        row_sums: Sequence[tuple[RowIndex, RowSums]] = (),
        reads_arrays: bool = False,
    ) -> None:
        self.row_sums, self.reads_arrays = row_sums, reads_arrays
        self.variables = variables
        self.size = size
        self.lifted, self.levels = lifted, levels
        self._parts = parts
        self._latest: dict[str, tuple[Floats, Any]] = {}

    def ordinary(self) -> "VectorFunction":
        """Return the same functions without their row sums."""
        parts: list[_Part] = [part for part in self._parts if not isinstance(part, RowSums)]
        return VectorFunction(self.variables, parts, self.size, self.lifted, self.levels)

    def forget(self) -> None:
        """Drop the values that were kept from the last point."""
        self._latest.clear()

    def used(self) -> Flags:
        """Mark the variables that appear in any function."""
        used = np.zeros(self.variables.size, dtype=bool)
        for part in self._parts:
            for numbers in part.variables():
                used[numbers] = True
        return used

    @cached_property
    def jacobian_entries(self) -> Entries:
        """The function and the variable of each value of `jacobian`."""
        return flat([entries for part in self._parts for entries in part.jacobian_entries])

    @cached_property
    def jacobian_sparsity(self) -> Sparsity:
        """The same for `split_jacobian`."""
        return Sparsity([entries for part in self._parts for entries in part.jacobian_entries])

    def hessian_entries(self) -> Entries:
        """Return the two variables of each value of `hessian`."""
        return flat([entries for part in self._parts for entries in part.hessian_entries])

    @cached_property
    def hessian_sparsity(self) -> Sparsity:
        """The same for `split_hessian`."""
        return Sparsity([entries for part in self._parts for entries in part.hessian_entries])

    def values(self, x: Floats) -> Floats:
        return self._remembered("values", x, self._values)

    def _slopes(self, x: Floats) -> list[Floats]:
        return self._remembered(
            "slopes", x, lambda x: [v for part in self._parts for v in part.jacobian(x)]
        )

    def jacobian(self, x: Floats) -> Floats:
        entries: Floats = joined(self._slopes(x))
        return entries

    def split_jacobian(self, x: Floats) -> Split:
        return self._remembered("split", x, lambda x: self.jacobian_sparsity.split(self._slopes(x)))

    @np.errstate(all="ignore")
    def _curvatures(self, x: Floats, multipliers: Floats) -> list[Floats]:
        return [v for part in self._parts for v in part.hessian(x, multipliers)]

    def hessian(self, x: Floats, multipliers: Floats) -> Floats:
        """Return the entries of P, where ``P + P'`` is the Hessian of ``multipliers @ values``."""
        entries: Floats = joined(self._curvatures(x, multipliers))
        return entries

    def split_hessian(self, x: Floats, multipliers: Floats) -> Split:
        return self.hessian_sparsity.split(self._curvatures(x, multipliers))

    def gradient(self, x: Floats, multipliers: Floats) -> Floats:
        """Return the gradient of ``multipliers @ values``."""
        with np.errstate(all="ignore"):
            return self.jacobian_sparsity.combination(self.split_jacobian(x), multipliers, len(x))

    def completed(self, x: Floats) -> Floats:
        """Return `x` with each lifted variable at the value of its sum."""
        x = x.copy()
        x[self.lifted] = 0.0
        first = self.size - len(self.lifted)
        for level in np.unique(self.levels):
            x[self.lifted[self.levels == level]] = self.values(x)[first:][self.levels == level]
        return x

    def completed_multipliers(self, x: Floats, multipliers: Floats) -> Floats:
        """Return the multipliers with those of the lifted sums that make them stationary."""
        multipliers, first = multipliers.copy(), self.size - len(self.lifted)
        multipliers[first:] = 0.0
        for level in np.unique(self.levels)[::-1]:
            here = np.flatnonzero(self.levels == level)
            multipliers[first + here] = self.gradient(x, multipliers)[self.lifted[here]]
        return multipliers

    def _values(self, x: Floats) -> Floats:
        total = np.zeros(self.size)
        for part in self._parts:
            part.add_values(x, total)
        return total

    def _remembered(self, name: str, x: Floats, compute: Callable[[Floats], T]) -> T:
        # Solvers ask for the objective and the constraints at the same point in separate calls.
        latest = self._latest.get(name)
        if latest is None or not np.array_equal(latest[0], x):
            with np.errstate(all="ignore"):
                latest = self._latest[name] = x.copy(), compute(x)
        value: T = latest[1]
        return value


def _require_size(parts: list[_Part]) -> None:
    count = sum(rows.size for p in parts for rows, _ in (*p.jacobian_entries, *p.hessian_entries))
    if count > MAX_ENTRIES:
        raise SpecificationError(
            f"The derivatives of this program have {count:,} entries; the limit is "
            f"{MAX_ENTRIES:,}. Use form='dual' or GMM, which have no variable for each row, or "
            "fewer rows or moments."
        )


class Compiler:
    """Compiles expressions, and reuses from call to call whatever has not changed."""

    def __init__(self) -> None:
        self._lower = Lowering()
        self._row_sums: dict[Hashable, RowSums] = {}
        self._stand_ins: dict[Hashable, int] = {}
        self._last: tuple[list[Expression], bool, VectorFunction] | None = None

    @property
    def variables(self) -> Variables:
        return self._lower.variables

    def compile(self, expressions: Sequence[Expression], *, lift: bool = False) -> VectorFunction:
        """Return the functions; with `lift`, long sums may become variables, as row sums do."""
        changed, last = self._lower.refresh(), self._last
        if (
            changed
            or last is None
            or last[1] != lift
            or [*map(id, last[0])] != [*map(id, expressions)]
        ):
            last = self._last = list(expressions), lift, self._compile(expressions, (), lift=lift)
        return last[2]

    def reread(self) -> None:
        """Take in new columns of data."""
        self._lower.reread()
        for sums in self._row_sums.values():
            sums.reread()
        if self._last is not None:
            self._last[2].forget()

    @deeply
    def share(self, equations: SharedEquations) -> VectorFunction:
        """Return the function of shared equations."""
        for variable in equations.variables:
            self.variables.numbers(variable)
        padding = [0.0] * (equations.count - len(equations.ordinary))
        first, parts = len(equations.ordinary), []
        for expression, index in equations.by_row:
            count = len(self._lower.members(index))
            kernels = RowKernels(self._lower.graph, [(0, self._lower(expression))], count)
            parts.append(RowEquation(kernels, first))
            first += count
        return self._compile([*equations.ordinary, *padding], parts, lift=True)

    def _compile(
        self, expressions: Sequence[Expression], given: Sequence[_Part], *, lift: bool
    ) -> VectorFunction:
        try:
            with PauseGC():  # it would take half the time of building a large graph
                return self._assemble(expressions, given, lift=lift)
        except RecursionError:
            raise SpecificationError(
                "An expression is nested too deeply to compile. Write a recursion as a sum."
            ) from None

    def _stand_in(self, key: Hashable, count: int = 1) -> int:
        if key not in self._stand_ins:
            self._stand_ins[key] = self.variables.reserve(count)
        return self._stand_ins[key]

    @deeply
    def _assemble(
        self, stated: Sequence[Expression], given: Sequence[_Part], *, lift: bool
    ) -> VectorFunction:
        expressions, parts = list(stated), list(given)
        graph, sums, arrays = self._lower.graph, self._lower.sums, self._lower.arrays
        placed = _take_placed(expressions)
        lowered = [self._lower.split_linear(expression) for expression in expressions]
        functions = [function for function, _ in lowered]
        if any(node.index is not None for node in functions):
            raise SpecificationError("An expression of one row stands outside any row sum.")
        constants = [0.0] * len(functions)
        linear = [(output, *term) for output, (_, terms) in enumerate(lowered) for term in terms]
        nonlinear: list[tuple[int, float, Node]] = []
        elements: list[tuple[int, float, Tensor, int]] = []
        by_index: dict[int, _Terms] = defaultdict(list)
        indices = {}

        def add_sum(output: int, number: int, factor: float) -> None:
            summand, index = sums[number]
            indices[id(index)] = index
            by_index[id(index)].append((output, graph.multiply((graph.constant(factor), summand))))

        def add_function(output: int, function: Node) -> None:
            for factor, term in self._additive_terms(function, 1.0):
                if term.op == "constant":
                    constants[output] += factor * term.payload
                elif term.op == "linear":
                    constants[output] += factor * term.args[0].payload
                    for number, slope in zip(term.payload, term.args[1:], strict=True):
                        if number in sums:
                            add_sum(output, number, factor * slope.payload)
                        else:
                            linear.append((output, number, factor * slope.payload))
                elif term.op == "element":
                    elements.append((output, factor, term.payload.tensor, term.payload.position))
                elif arrays.tensors and any(leaf.op == "element" for leaf in leaves([term])):
                    elements.append((output, factor, arrays.tensors.broadcast(term, (1,)), 0))
                else:
                    nonlinear.append((output, factor, term))

        def add_lifted(number: int, level: int) -> int:
            lifted.append(number)
            levels.append(level)
            constants.append(0.0)
            return len(constants) - 1

        lifted: list[int] = []
        levels: list[int] = []
        for output, function in enumerate(functions):
            add_function(output, function)
        terms = [term for _, _, term in nonlinear]
        wide = _wide_sums(terms) if lift else {}
        inside = [term for each in by_index.values() for _, term in each]
        tensors = [tensor for _, _, tensor, _ in elements]
        for level, number in enumerate(self._sums_within(terms + inside, tensors) if sums else ()):
            output = add_lifted(number, level)
            linear.append((output, number, -1.0))
            add_sum(output, number, 1.0)
        above, stand_ins = len(lifted), {node: self._stand_in(node) for node in wide}
        for node, number in stand_ins.items():
            output = add_lifted(number, above + wide[node])
            linear.append((output, number, -1.0))
            add_function(output, node)
        for placement, outputs in placed.items():
            shared = placement.equations.function
            first = self._stand_in(placement, len(shared.lifted))
            own = first + np.arange(len(shared.lifted))
            outputs += map(add_lifted, own.tolist(), shared.levels.tolist())
            numbers = joined([*map(self.variables.numbers, placement.variables), own], np.intp)
            parts.append(Renumbered(shared, np.array(outputs), numbers))

        previous, self._row_sums = self._row_sums, {}
        for identity, summands in by_index.items():
            key = (identity, *summands)
            count = len(self._lower.members(indices[identity]))
            self._row_sums[key] = previous.get(key) or RowSums(RowKernels(graph, summands, count))
        read = self._lifted_arrays([*parts, *self._row_sums.values()])
        firsts = []
        for first, tensor in read.items():
            firsts.append(len(constants))
            for number in range(first, first + tensor.size):
                linear.append((add_lifted(number, ARRAY_LEVEL), number, -1.0))
        elements += lifted_terms(read, firsts)
        parts += [LinearTerms(constants, linear), *batches(nonlinear, stand_ins)]
        parts += [ElementTerms(elements)] if elements else []
        parts += self._row_sums.values()
        _require_size(parts)
        by_rows = list(zip(indices.values(), self._row_sums.values(), strict=True))
        numbers, depths = np.array(lifted, np.intp), np.array(levels, np.intp)
        return VectorFunction(
            self.variables, parts, len(constants), numbers, depths, by_rows, bool(arrays.tensors)
        )

    def _lifted_arrays(self, parts: list[_Part]) -> dict[int, Tensor]:
        """Return those that the parts read."""
        lifted = self._lower.arrays.lifted
        if not lifted:
            return {}
        used = np.zeros(self.variables.size, dtype=bool)
        for part in parts:
            for numbers in part.variables():
                used[numbers] = True
        return {first: t for first, t in lifted.items() if used[first : first + t.size].any()}

    def _additive_terms(self, node: Node, factor: float) -> Iterator[tuple[float, Node]]:
        if node.op == "add":
            for term in node.args:
                yield from self._additive_terms(term, factor)
        elif node.op == "multiply" and len(node.args) == 2:
            yield from self._additive_terms(node.args[1], factor * node.args[0].payload)
        else:
            yield factor, node

    def _sums_within(self, nodes: list[Node], tensors: list[Tensor]) -> list[int]:
        """Return the row sums inside some nodes and tensors, or inside those sums in turn."""
        sums = self._lower.sums
        found: set[int] = set()
        while nodes or tensors:
            atoms = leaves(nodes)
            tensors = tensors + [atom.payload.tensor for atom in atoms if atom.op == "element"]
            numbers = {number for atom in atoms if atom.op == "linear" for number in atom.payload}
            new = (numbers.union(variables_of(tensors).tolist()) & sums.keys()) - found
            found |= new
            nodes, tensors = [sums[number][0] for number in new], []
        return sorted(found)


def _take_placed(expressions: list[Expression]) -> dict[Placement, list[int]]:
    """Put zeros for the shared equations that are all there in order, and return their places."""
    places: dict[Placement, list[int]] = defaultdict(list)
    for at, expression in enumerate(expressions):
        if isinstance(expression, PlacedEquation):
            places[expression.placement].append(at)
    for placement, outputs in list(places.items()):
        if [expressions[at].number for at in outputs] != list(range(placement.equations.count)):
            del places[placement]
            continue
        for at in outputs:
            expressions[at] = 0.0
    return places


def _wide_sums(terms: list[Node]) -> dict[Node, int]:
    """Return the long sums inside some terms, each with the number of such sums nested in it."""
    depths: dict[Node, int] = {}
    wide: dict[Node, int] = {}

    def depth(node: Node) -> int:
        if not node.varies or node.op == "linear":
            return 0
        if node not in depths:
            depths[node] = max(map(depth, node.args))
            if node.op == "add" and len(node.args) >= _WIDE:
                wide[node] = depths[node]
                depths[node] += 1
        return depths[node]

    for term in terms:
        depth(term)
    return wide if len(wide) >= _FEW else {}


def linearise(expressions: Sequence[Expression], variables: Component) -> tuple[Floats, Floats]:
    """Return the values of ordinary expressions, and their dense Jacobian in `variables`."""
    compiler = Compiler()
    numbers = compiler.variables.numbers(variables)
    function = compiler.compile(expressions)
    x = compiler.variables.read().values
    jacobian = np.zeros((function.size, len(x)))
    np.add.at(jacobian, function.jacobian_entries, function.jacobian(x))
    return function.values(x), jacobian[:, numbers]


def dense_hessian(function: VectorFunction, x: Floats, multipliers: Floats) -> Floats:
    """Return the Hessian of ``multipliers @ values``, for a function of few variables."""
    half = np.zeros((len(x), len(x)))
    np.add.at(half, function.hessian_entries(), function.hessian(x, multipliers))
    return np.asarray(half + half.T)


def curvature_of(
    expressions: Sequence[Expression], factors: Floats, variables: Component
) -> Floats:
    """Return the Hessian in `variables` of a combination of ordinary expressions."""
    compiler = Compiler()
    numbers, function = compiler.variables.numbers(variables), compiler.compile(expressions)
    hessian = dense_hessian(function, compiler.variables.read().values, factors)
    return np.asarray(hessian[np.ix_(numbers, numbers)])
