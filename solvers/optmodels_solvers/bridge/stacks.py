"""Columns of data side by side, once however many functions read them, and indices in those."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from optmodels_solvers.arrays import Floats, Ints, Numbers, in_rows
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


def finite_design(design: Floats, value: Any) -> tuple[Floats, Any]:
    """Move what is not finite from a design into its rows' values.

    Such rows may sit in a branch not taken, and must not spoil matrix products by meeting a zero.
    """
    finite = np.isfinite(design)
    if finite.all():
        return design, value
    return np.where(finite, design, 0.0), np.where(finite.all(axis=0), value, np.nan)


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
    offset: Numbers = 0.0
    stack: ColumnStack | None = None  # held, so that others can share it

    @classmethod
    def of(cls, node: Node, count: int) -> Atom:
        if node.op == "gather":
            return cls(node.payload)
        stack, offset = stacked(node.args[1:], count), data_value(node.args[0])
        parts = (stack.matrix, offset) if stack.finite else finite_design(stack.matrix, offset)
        return cls(np.array(node.payload, dtype=np.intp), *parts, stack)

    def value(self, x: Floats, rows: slice) -> Floats:
        if self.design is None:
            return x[self.variables[rows]]
        index: Floats = x[self.variables] @ self.design[:, rows] + in_rows(self.offset, rows)
        return index
