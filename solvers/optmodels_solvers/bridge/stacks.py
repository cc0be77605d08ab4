"""Columns of data side by side, once however many compiled functions read them."""

from collections.abc import Hashable, Sequence
from weakref import WeakValueDictionary

import numpy as np

from optmodels_solvers.arrays import Floats
from optmodels_solvers.bridge.derivatives import data_value
from optmodels_solvers.bridge.graph import Node


class ColumnStack:
    """Data nodes evaluated into a `matrix` of shape (nodes, rows), which nobody may change."""

    @np.errstate(all="ignore")
    def __init__(self, nodes: Sequence[Node], count: int) -> None:
        # Holding the columns keeps their ids, by which this is found, from being reused.
        self._columns = [part.payload for node in nodes for part in (node, *node.args)]
        self.matrix: Floats = np.empty((len(nodes), count))
        for line, node in zip(self.matrix, nodes, strict=True):
            if node.op == "multiply" and len(node.args) == 2:  # most often a column times a number
                np.multiply(data_value(node.args[0]), data_value(node.args[1]), out=line)
            else:
                line[:] = data_value(node)
        self.finite = bool(np.isfinite(self.matrix.sum()))  # if not, the entries may still be


_stacks: WeakValueDictionary[Hashable, ColumnStack] = WeakValueDictionary()


def _key(node: Node) -> Hashable:
    parts = node.args if node.op == "multiply" else (node,)
    if any(part.args for part in parts):
        return object()  # like no other
    return tuple((id(part.payload),) if part.op == "column" else part.payload for part in parts)


def stacked(nodes: Sequence[Node], count: int) -> ColumnStack:
    """Return the stack of some nodes, which is shared while anybody holds it."""
    key = count, *map(_key, nodes)
    if (stack := _stacks.get(key)) is None:
        stack = _stacks[key] = ColumnStack(nodes, count)
    return stack
