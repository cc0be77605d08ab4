"""Ordinary terms, outside any row sum. Terms of one shape are evaluated together as arrays."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from optmodels_solvers.arrays import Floats, Ints
from optmodels_solvers.bridge.derivatives import Derivatives, ForwardPass, patterns
from optmodels_solvers.bridge.graph import Graph, Node
from optmodels_solvers.sparsity import Entries

# A term without its numbers and variables: (operation, payload, *shapes of its arguments).
_Shape = tuple[Any, ...]


def _shape(
    node: Node, numbers: list[float], variables: list[int], lifted: Mapping[Node, int]
) -> _Shape:
    """Describe a term without its numbers and variables, which are appended to the lists."""
    if node.op == "constant":
        numbers.append(node.payload)
        return ("constant",)
    if node.op == "linear":
        numbers += [arg.payload for arg in node.args]
        variables += node.payload
        return ("linear", len(node.payload))
    if node in lifted:
        numbers += (0.0, 1.0)
        variables.append(lifted[node])
        return ("linear", 1)
    return (node.op, node.payload, *[_shape(arg, numbers, variables, lifted) for arg in node.args])


class Batch:
    """Terms of one shape, with the same methods as `RowSums`.

    Parameters
    ----------
    outputs : ndarray of shape (terms,)
    numbers, variables : ndarray of shape (count, terms)
        What `_shape` took out of each term.
    """

    def __init__(self, shape: _Shape, outputs: Ints, numbers: Floats, variables: Ints) -> None:
        self._outputs = outputs
        self._data: dict[Node, Floats] = {}
        self._atoms: dict[Node, tuple[Floats, Floats, Ints]] = {}
        self._root = self._build(Graph(), shape, list(numbers[::-1]), list(variables[::-1]))
        (self._pattern,) = patterns([self._root], [*self._data, *self._atoms])
        self.jacobian_entries: list[Entries] = [
            (np.broadcast_to(outputs, self._atoms[a][2].shape), self._atoms[a][2])
            for a in self._pattern.first
        ]

    def _build(
        self, graph: Graph, shape: _Shape, numbers: list[Floats], variables: list[Ints]
    ) -> Node:
        if shape[0] == "constant":
            node = graph.by_row("column", None, None)
            self._data[node] = numbers.pop()
        elif shape[0] == "linear":
            node = graph.by_row("gather", None, None)
            offset = numbers.pop()
            slopes = np.array([numbers.pop() for _ in range(shape[1])])
            self._atoms[node] = offset, slopes, np.array([variables.pop() for _ in slopes])
        else:
            args = tuple(self._build(graph, part, numbers, variables) for part in shape[2:])
            node = graph.node(shape[0], args, shape[1])
        return node

    def variables(self) -> list[Ints]:
        return [variables for _, _, variables in self._atoms.values()]

    @property
    def hessian_entries(self) -> list[Entries]:
        grids = (
            np.broadcast_arrays(self._atoms[a][2][:, None], self._atoms[b][2])
            for a, b in self._pattern.second
        )
        return [(rows, columns) for rows, columns in grids]

    def _local(self, x: Floats, order: int) -> Derivatives:
        values = dict(self._data)
        for node, (offset, slopes, variables) in self._atoms.items():
            values[node] = offset + (slopes * x[variables]).sum(axis=0)
        return ForwardPass(values.get, order)(self._root)

    def add_values(self, x: Floats, total: Floats) -> None:
        np.add.at(total, self._outputs, self._local(x, 0).value)

    def jacobian(self, x: Floats) -> list[Floats]:
        first = self._local(x, 1).first
        return [self._atoms[a][1] * first.get(a, 0.0) for a in self._pattern.first]

    def hessian(self, x: Floats, multipliers: Floats) -> list[Floats]:
        second = self._local(x, 2).second
        factor = multipliers[self._outputs]
        return [
            self._atoms[a][1][:, None]
            * self._atoms[b][1]
            * (factor * second.get((a, b), 0.0) * (0.5 if a is b else 1.0))
            for a, b in self._pattern.second
        ]


def batches(terms: list[tuple[int, float, Node]], lifted: Mapping[Node, int]) -> list[Batch]:
    """Group ``(output, factor, term)`` by the term's shape. A `lifted` node is a variable."""
    groups: dict[_Shape, list[tuple[int, list[float], list[int]]]] = defaultdict(list)
    for output, factor, term in terms:
        numbers: list[float] = [factor]
        variables: list[int] = []
        shape = ("multiply", None, ("constant",), _shape(term, numbers, variables, lifted))
        groups[shape].append((output, numbers, variables))
    made = []
    for shape, group in groups.items():
        outputs, all_numbers, all_variables = (
            np.array(part).T for part in zip(*group, strict=True)
        )
        made.append(Batch(shape, outputs, all_numbers, all_variables))
    return made


class LinearTerms:
    """The constant and linear parts of all functions, with the same methods as `RowSums`."""

    def __init__(self, constants: list[float], terms: list[tuple[int, int, float]]) -> None:
        table = np.array(terms, dtype=float).reshape(-1, 3).T
        self._constants = np.array(constants)
        self._outputs, self._variables = table[:2].astype(np.intp)
        self._slopes = table[2]
        self.jacobian_entries: list[Entries] = [(self._outputs, self._variables)]
        self.hessian_entries: list[Entries] = []

    def variables(self) -> list[Ints]:
        return [self._variables]

    def add_values(self, x: Floats, total: Floats) -> None:
        total += self._constants
        total += np.bincount(self._outputs, self._slopes * x[self._variables], len(total))

    def jacobian(self, x: Floats) -> list[Floats]:
        return [self._slopes]

    def hessian(self, x: Floats, multipliers: Floats) -> list[Floats]:
        return []
