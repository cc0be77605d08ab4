"""Row expressions of one row set, as data factors times a few shared kernels."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from optmodels_solvers.arrays import Floats, Ints, Numbers, in_rows, joined
from optmodels_solvers.bridge.derivatives import (
    Derivatives,
    ForwardPass,
    Pattern,
    data_value,
    patterns,
)
from optmodels_solvers.bridge.graph import Graph, GroupSum, Node, is_leaf, leaves, under
from optmodels_solvers.bridge.stacks import Atom, ColumnStack, finite_design, stacked
from optmodels_solvers.bridge.tensors.parts import ElementAtom, RowElements
from optmodels_solvers.errors import SpecificationError

# Rows are taken in chunks so that temporaries stay in the cache and memory does not grow with them.
CHUNK, _CHUNK_ENTRIES = 16384, 2**20
# A long sum has this many terms and linear indices. Its terms, each by itself, may have a few times
# as many nodes as all together; in a recursion they would have far more.
_TERMS, _INDICES, _SHARED = 3, 16, 3


@dataclass
class RowKernel:
    """Expressions ``factors[j] * node`` that share their varying part.

    Attributes
    ----------
    outputs : ndarray of shape (q,)
        The function that each expression belongs to.
    stack : ColumnStack
        Of the q factors.
    """

    node: Node
    outputs: Ints
    stack: ColumnStack
    pattern: Pattern

    @property
    def factors(self) -> Floats:
        return self.stack.matrix


class InnerSum:
    """A sum inside a kernel, which stands there as one atom.

    Only its own terms then have second derivatives in pairs of their atoms, so the cost is linear
    in the number of terms. It is a sum of many terms of one row, or a sum within groups of rows.

    Attributes
    ----------
    terms : RowKernels
    variables : ndarray of shape (p,)
    design : ndarray of shape (p, rows)
        The gradient, at the last point that it was moved to.
    """

    def __init__(self, graph: Graph, node: Node, count: int) -> None:
        self._groups: GroupSum | None = node.payload
        if self._groups is None:
            self.terms = RowKernels(graph, [(0, term) for term in node.args], count, apart=True)
        else:
            self.terms = RowKernels(graph, [(0, self._groups.summand)], len(self._groups.inner))
        atoms = self.terms.atoms
        self.variables: Ints = np.unique(joined([a.variables for a in atoms.values()], np.intp))
        if not all(is_shared(atom) or not atom.variables.size for atom in atoms.values()):
            raise SpecificationError(
                "A sum within clusters cannot read a variable that differs by row, such as an "
                "equilibrium's entry. Use form='primal'."
            )
        self._lines = {k: np.searchsorted(self.variables, a.variables) for k, a in atoms.items()}
        self.design: Floats = np.empty((0, count))
        self._latest: tuple[bytes, bool] | None = None

    def reread(self) -> None:
        self.terms.reread()
        self._latest = None

    def move_to(self, x: Floats, order: int) -> None:
        """Evaluate the sum, and its gradient unless the `order` is zero."""
        key = x[self.variables].tobytes()
        if self._latest in ((key, True), (key, order > 0)):
            return
        lines: Any = np.zeros((1 + (order > 0) * len(self.variables), self.terms.count))
        for rows in self.terms.chunks:
            for kernel, local in self.terms.derivatives(x, rows, min(order, 1)):
                factor = kernel.factors[:, rows].sum(axis=0)
                lines[0, rows] += factor * local.value
                for node, slope in local.first.items() if order else ():
                    design = self.terms.atoms[node].design
                    assert design is not None
                    if len(design):
                        lines[1 + self._lines[node], rows] += design[:, rows] * (factor * slope)
        groups = self._groups
        if groups is not None:
            totals = np.array([np.bincount(groups.inner, line, groups.size) for line in lines])
            lines = totals.take(groups.outer, axis=1)
        self.design, self._value = finite_design(lines[1:], lines[0])
        self._latest = key, order > 0

    def value(self, x: Floats, rows: slice) -> Any:
        return self._value[rows]

    def pulled_back(self, weights: Floats) -> Floats:
        """Turn a weight on the sum in each row into one on each row of its terms."""
        groups = self._groups
        if groups is None:
            return weights
        return np.bincount(groups.outer, weights, groups.size).astype(float)[groups.inner]


Side = Atom | InnerSum | ElementAtom


def slots_of(atom: Side, rows: slice) -> tuple[Ints, Floats]:
    """Return an atom's variables and its slopes in them, each broadcastable to (p, rows)."""
    if atom.design is None:
        return atom.variables[None, rows], np.ones((1, 1))
    by_row = atom.variables.ndim == 2
    return atom.variables[:, rows] if by_row else atom.variables[:, None], atom.design[:, rows]


def is_shared(atom: Side) -> bool:
    """Tell whether an atom reads the same variables in every row."""
    return atom.design is not None and atom.variables.ndim == 1


def changes(atom: Side, dx: Floats, rows: slice) -> Floats:
    """Return how an atom changes in some rows with each column of `dx`, as (columns, rows)."""
    numbers, slopes = slots_of(atom, rows)
    if is_shared(atom):
        return dx[atom.variables].T @ slopes
    moves: Floats = np.einsum("pic,pi->ci", dx[numbers], np.broadcast_to(slopes, numbers.shape))
    return moves


def _is_long_sum(node: Node) -> bool:
    """Tell whether a node adds many indices' functions, in terms that have little in common."""
    if node.op != "add" or len(node.args) < _TERMS:
        return False
    below = under([node])
    kinds = Counter(each.op for each in below)
    if kinds["linear"] < _INDICES or kinds["gather"] or kinds["group"] or kinds["element"]:
        return False
    return sum(len(under([term])) for term in node.args) <= _SHARED * len(below)


def _without_common_number(
    graph: Graph, kernel: Node, terms: list[tuple[int, Node]]
) -> tuple[Node, list[tuple[int, Node]]]:
    """Move a number that all factors have, such as 1/n, into the kernel, to share their stack."""
    numbers = {factor.args[0] if factor.op == "multiply" else factor for _, factor in terms}
    number = numbers.pop()
    if (
        numbers
        or number.op != "constant"
        or number is graph.one
        or len(terms) < 2
        or not kernel.varies
    ):
        return kernel, terms
    bare = [(output, graph.multiply(factor.args[1:])) for output, factor in terms]
    return graph.node("multiply", (number, kernel)), bare


class RowKernels:
    """Evaluates the kernels of ``(output, expression)`` terms on `count` rows.

    If they are `apart`, each is evaluated by itself, so that many take no more memory than one.
    """

    def __init__(
        self, graph: Graph, terms: list[tuple[int, Node]], count: int, *, apart: bool = False
    ) -> None:
        self.count, self._apart = count, apart
        sharing: dict[Node, list[tuple[int, Node]]] = defaultdict(list)
        for output, node in terms:
            factor, kernel = graph.factor(node)
            sharing[kernel].append((output, factor))
        sharing = dict(_without_common_number(graph, *each) for each in sharing.items())
        inputs = leaves(
            sharing, is_leaf if apart else cache(lambda n: is_leaf(n) or _is_long_sum(n))
        )
        self.inner = {
            leaf: InnerSum(graph, leaf, count)
            for leaf in inputs
            if leaf.varies and leaf.op in ("add", "group")
        }
        elements = [leaf for leaf in inputs if leaf.op == "element"]
        self.elements = RowElements(elements, count) if elements else None
        self._evaluated: dict[Node, Side] = {
            **self.inner,
            **(self.elements.atoms if self.elements else {}),
        }
        self.atoms: dict[Node, Side] = {
            leaf: self._evaluated.get(leaf) or Atom.of(leaf, count)
            for leaf in inputs
            if leaf.varies
        }
        self._data = {leaf: data_value(leaf) for leaf in inputs if not leaf.varies}
        self._factors = [[factor for _, factor in group] for group in sharing.values()]
        outputs = [np.array([j for j, _ in group], np.intp) for group in sharing.values()]
        factors = [stacked(each, count) for each in self._factors]
        self.kernels = list(
            map(RowKernel, sharing, outputs, factors, patterns(list(sharing), inputs))
        )
        pairs = (pair for kernel in self.kernels for pair in kernel.pattern.second)
        self._curved_in_elements = any(atom.op == "element" for pair in pairs for atom in pair)
        # Then the weights of the elements' own Hessian are the same at any values of theirs.
        self._affine = (
            bool(elements)
            and not self._curved_in_elements
            and all(
                node.op in ("add", "multiply") or node in self.atoms or not node.varies
                for node in under(sharing)
            )
        )
        widths = [len(a.variables) for leaf, a in self.atoms.items() if leaf.op != "gather"]
        widest = max([1, *widths, *map(len, sharing.values())])
        step = min(CHUNK, 1 + _CHUNK_ENTRIES // widest)
        self.chunks = [slice(at, min(at + step, count)) for at in range(0, count, step)]
        # A likelihood has one costly kernel, whose highest derivative brings the lower ones.
        indices = all(leaf.op not in ("gather", "element") for leaf in self.atoms)
        self._remembers = len(self.kernels) == 1 and indices
        self._latest: dict[int, tuple[bytes, int, list[tuple[RowKernel, Derivatives]]]] = {}

    def reread(self) -> None:
        """Evaluate the data again, after their columns have changed."""
        for leaf in self.atoms.keys() - self._evaluated.keys():
            self.atoms[leaf] = Atom.of(leaf, self.count)
        for inner in self.inner.values():
            inner.reread()
        if self.elements is not None:
            self.elements.reread()
        for kernel, factors in zip(self.kernels, self._factors, strict=True):
            kernel.stack = stacked(factors, self.count)
        self._data = {leaf: data_value(leaf) for leaf in self._data}
        self._latest.clear()
        vars(self).pop("squares", None)

    @cached_property
    def squares(self) -> list[list[Floats]]:
        """For each chunk and each kernel, the sums of squares of its factors."""
        parts = ((kernel.factors[:, rows] for kernel in self.kernels) for rows in self.chunks)
        return [[np.einsum("ji,ji->j", part, part) for part in each] for each in parts]

    def derivatives(
        self, x: Floats, rows: slice, order: int
    ) -> Iterable[tuple[RowKernel, Derivatives]]:
        """Return each kernel with its derivatives on one chunk of rows."""
        leaf = partial(self._leaf, x, rows)
        if self._apart:
            return ((kernel, ForwardPass(leaf, order)(kernel.node)) for kernel in self.kernels)
        for inner in self.inner.values():
            inner.move_to(x, order)
        if self.elements is not None and not (order == 2 and self._affine):
            # Their own Hessian brings their gradients, unless the kernels' needs those first.
            self.elements.move_to(x, 0 if order == 2 and not self._curved_in_elements else order)
        key = x.tobytes() if self._remembers else None
        known = self._latest.get(rows.start)
        if known is not None and known[0] == key and known[1] >= order:
            return known[2]
        evaluate = ForwardPass(leaf, order)
        derivatives = [(kernel, evaluate(kernel.node)) for kernel in self.kernels]
        if key is not None:
            self._latest[rows.start] = key, order, derivatives
        return derivatives

    def _leaf(self, x: Floats, rows: slice, node: Node) -> Numbers | None:
        if node in self.atoms:
            return self.atoms[node].value(x, rows)
        return in_rows(self._data[node], rows) if node in self._data else None
