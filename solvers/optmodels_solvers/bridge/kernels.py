"""Row expressions of one row set, as data factors times a few shared kernels."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from optmodels_solvers.arrays import Floats, Ints
from optmodels_solvers.bridge.derivatives import (
    Derivatives,
    Evaluation,
    Pattern,
    data_value,
    patterns,
)
from optmodels_solvers.bridge.graph import Graph, Node, leaves

# Rows are taken in chunks so that temporaries stay in the cache and memory does not grow with them.
CHUNK = 16384


def chunks(count: int) -> list[slice]:
    """Cut ``range(count)`` into pieces."""
    return [slice(start, min(start + CHUNK, count)) for start in range(0, count, CHUNK)]


def at(value: Any, rows: slice) -> Any:
    """Take rows of something that is either one value a row or one value for all."""
    return value[rows] if np.ndim(value) else value


def stacked(nodes: list[Node] | tuple[Node, ...], count: int) -> Floats:
    """Evaluate data nodes into a matrix of shape (nodes, rows)."""
    matrix = np.empty((len(nodes), count))
    for line, node in zip(matrix, nodes, strict=True):
        line[:] = data_value(node)
    return matrix


@dataclass(frozen=True)
class Atom:
    """A linear index ``offset + x[variables] @ design``, or one variable a row.

    Attributes
    ----------
    variables : ndarray
        Shape (p,) for an index; (rows,) for a gathered variable.
    design : ndarray or None
        Shape (p, rows); None for a gathered variable.
    """

    variables: Ints
    design: Floats | None = None
    offset: Any = 0.0

    @classmethod
    def of(cls, node: Node, count: int) -> Atom:
        if node.op == "gather":
            return cls(node.payload)
        offset, design = data_value(node.args[0]), stacked(node.args[1:], count)
        finite = np.isfinite(design)
        if not finite.all():
            # Such rows may sit in a branch not taken. Their value is NaN, but they must not
            # spoil the matrix products, where they meet a zero.
            offset = np.where(finite.all(axis=0), offset, np.nan)
            design[~finite] = 0.0
        return cls(np.array(node.payload, dtype=np.intp), design, offset)

    def value(self, x: Floats, rows: slice) -> Any:
        if self.design is None:
            return x[self.variables[rows]]
        return x[self.variables] @ self.design[:, rows] + at(self.offset, rows)


@dataclass(frozen=True)
class Kernel:
    """Expressions ``factors[j] * node`` that share their varying part.

    Attributes
    ----------
    outputs : ndarray of shape (q,)
        The function that each expression belongs to.
    factors : ndarray of shape (q, rows)
    """

    node: Node
    outputs: Ints
    factors: Floats
    pattern: Pattern


class RowKernels:
    """Evaluates the kernels of ``(output, expression)`` terms on `count` rows."""

    def __init__(self, graph: Graph, terms: list[tuple[int, Node]], count: int) -> None:
        self.count = count
        sharing: dict[Node, list[tuple[int, Node]]] = defaultdict(list)
        for output, node in terms:
            factor, kernel = graph.factor(node)
            sharing[kernel].append((output, factor))
        inputs = leaves(sharing)
        self.atoms = {leaf: Atom.of(leaf, count) for leaf in inputs if leaf.varies}
        self._data = {leaf: data_value(leaf) for leaf in inputs if not leaf.varies}
        self.kernels = [
            Kernel(
                node,
                np.array([output for output, _ in group], dtype=np.intp),
                stacked([factor for _, factor in group], count),
                pattern,
            )
            for (node, group), pattern in zip(
                sharing.items(), patterns(list(sharing), inputs), strict=True
            )
        ]
        # A likelihood has one costly kernel, whose highest derivative brings the lower ones.
        indices = all(atom.design is not None for atom in self.atoms.values())
        self._remembers = len(self.kernels) == 1 and indices
        self._latest: dict[int, tuple[bytes, int, list[tuple[Kernel, Derivatives]]]] = {}

    def derivatives(self, x: Floats, rows: slice, order: int) -> list[tuple[Kernel, Derivatives]]:
        """Return each kernel with its derivatives on one chunk of rows."""
        key = x.tobytes() if self._remembers else None
        known = self._latest.get(rows.start)
        if known is not None and known[0] == key and known[1] >= order:
            return known[2]
        evaluate = Evaluation(partial(self._leaf, x, rows), order)
        derivatives = [(kernel, evaluate(kernel.node)) for kernel in self.kernels]
        if key is not None:
            self._latest[rows.start] = key, order, derivatives
        return derivatives

    def _leaf(self, x: Floats, rows: slice, node: Node) -> Any:
        if node in self.atoms:
            return self.atoms[node].value(x, rows)
        return at(self._data[node], rows) if node in self._data else None
