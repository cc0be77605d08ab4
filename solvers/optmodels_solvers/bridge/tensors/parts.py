"""Elements of tensors as parts of the compiled functions: in row sums, and outside any."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from optmodels_solvers.arrays import Floats, Ints, Numbers, Unrolled, joined
from optmodels_solvers.bridge.graph import Node
from optmodels_solvers.bridge.stacks import finite_design
from optmodels_solvers.bridge.tensors.function import Piece, TensorFunction
from optmodels_solvers.bridge.tensors.graph import Tensor
from optmodels_solvers.bridge.tensors.maps import require_room, stretched
from optmodels_solvers.bridge.tensors.operations import Local
from optmodels_solvers.sparsity import Entries


class ElementAtom:
    """An element as an atom of the kernels, whose `design` is its gradient at the last point.

    Attributes
    ----------
    variables : ndarray
        Of shape (p,), or (p, rows) if they differ by row.
    slots : ndarray of shape (p,)
        Those of its tensor that it uses.
    """

    def __init__(self, numbers: Ints, count: int) -> None:
        used = (numbers >= 0).any(axis=1) if numbers.ndim == 2 else numbers >= 0
        self.slots, self.variables = np.flatnonzero(used), numbers[used]
        if numbers.ndim == 2 and used.any():  # an empty slot repeats a variable, with no slope
            spare = self.variables.max(axis=0)
            spare = np.where(spare < 0, spare.max(), spare)
            self.variables = np.where(self.variables < 0, spare, self.variables)
        self.design: Floats = np.empty((0, 0))
        self.values: Floats = np.broadcast_to(0.0, count)

    def value(self, x: Floats, rows: slice) -> Numbers:
        return self.values[rows]


class RowElements:
    """The ``element`` nodes of some kernels on `count` rows, which are evaluated together."""

    def __init__(self, nodes: Sequence[Node], count: int) -> None:
        self._count = count
        self._function = TensorFunction(list({node.payload.tensor: None for node in nodes}))
        self._latest: tuple[bytes, int] | None = None
        self.work = self._function.work
        self._numbers = self._find_numbers()
        self.atoms = {}
        for node in nodes:
            tensor, position, own = node.payload
            self.atoms[node] = ElementAtom(self._numbers[tensor, own][:, position], count)

    def _term(self, local: Local, own: bool) -> tuple[Ints, Floats] | None:
        """Return the numbers and the slopes of one kind, as (slots, elements, rows)."""
        for numbering, slopes in self._function.layouts.by_kind(local.slopes, own=own).items():
            return numbering.numbers.swapaxes(1, 2), slopes.swapaxes(1, 2)
        return None

    @np.errstate(all="ignore")
    def _find_numbers(self) -> dict[tuple[Tensor, bool], Ints]:
        function, found = self._function, dict[tuple[Tensor, bool], Ints]()
        for root in function.roots:
            found[root, False] = np.empty((0, root.size), np.intp)
            found[root, True] = np.empty((0, root.size, self._count), np.intp)
        unseen = set(function.roots)
        for root, rows, local in function.pieces(function.nowhere(), 1):
            shared, own = self._term(local, False), self._term(local, True)
            if shared is not None:
                found[root, False] = stretched(shared[0][:, :, 0], 1, root.size)
            if own is not None:
                more = max(len(own[0]) - len(found[root, True]), 0)
                require_room((len(own[0]), root.size, self._count), "The rows' derivatives")
                if more:
                    found[root, True] = np.pad(
                        found[root, True], [(0, more), (0, 0), (0, 0)], constant_values=-1
                    )
                found[root, True][: len(own[0]), :, rows] = own[0]
            if not root.own:  # then one chunk shows all
                unseen.discard(root)
            if not unseen:
                break
        return found

    def reread(self) -> None:
        self._function.reread()
        self._latest = None

    def move_to(self, x: Floats, order: int) -> None:
        """Evaluate the elements, and their gradients unless the `order` is zero."""
        if not self._is_at(x, min(order, 1)):
            self._keep(x, min(order, 1), self._function.pieces(x, min(order, 1)))

    def _is_at(self, x: Floats, order: int) -> bool:
        latest = self._latest
        return (
            latest is not None
            and latest[1] >= order
            and latest[0] == x[self._function.variables].tobytes()
        )

    def _keep(self, x: Floats, order: int, pieces: Iterable[Piece]) -> None:
        counts = {root: self._count if root.domain else 1 for root in self._function.roots}
        values = {root: np.empty((root.size, count)) for root, count in counts.items()}
        slopes = {
            (root, own): np.zeros((len(numbers) if order else 0, root.size, counts[root]))
            for (root, own), numbers in self._numbers.items()
        }
        for root, rows, local in pieces:
            values[root][:, rows] = local.value.T
            for own in (False, True) if order else ():
                term = self._term(local, own)
                if term is not None:
                    slopes[root, own][: len(term[1]), :, rows] = term[1]
        for node, atom in self.atoms.items():
            root, position, own = node.payload
            value = np.zeros(counts[root]) if own else values[root][position]
            if order:
                design, value = finite_design(slopes[root, own][atom.slots, position], value)
                atom.design = stretched(design, 1, self._count)
            atom.values = stretched(value, 0, self._count)
        self._latest = x[self._function.variables].tobytes(), order

    @property
    def hessian_entries(self) -> Entries:
        return self._function.hessian_entries

    def hessian(self, x: Floats, weights: Mapping[Node, Floats]) -> Floats:
        """Return the entries for the sum of the elements, each with a weight in each row."""
        roots = self._function.roots
        adjoints = {
            root: np.zeros((self._count if root.domain else 1, root.size)) for root in roots
        }
        for node, weight in weights.items():
            root, position, own = node.payload
            if not own:  # whose weight is the same
                adjoints[root][:, position] += weight if root.domain else weight.sum()
        return self._function.hessian(
            x, adjoints, None if self._is_at(x, 1) else partial(self._keep, x, 1)
        )


class ElementTerms:
    """Terms outside any row sum, with the same methods as `RowSums`.

    Parameters
    ----------
    terms : iterable of (output, factor, tensor, position)
        Each adds a multiple of an element to a function. The tensors have one axis.
    """

    @np.errstate(all="ignore")
    def __init__(self, terms: Iterable[tuple[int, float, Tensor, int]]) -> None:
        by_root = defaultdict(list)
        for output, factor, root, position in terms:
            by_root[root].append((output, factor, position))
        self._terms = {
            root: tuple(map(np.array, zip(*each, strict=True))) for root, each in by_root.items()
        }
        self._function = function = TensorFunction(list(by_root))
        self.jacobian_entries: list[Entries] = []
        self._used = []
        for root, _, local in function.pieces(function.nowhere(), 1):
            outputs, _, positions = self._terms[root]
            for numbering in local.slopes:
                numbers = stretched(numbering.numbers[:, 0], 1, root.size)[:, positions]
                self._used.append(used := numbers >= 0)
                self.jacobian_entries.append(
                    (np.broadcast_to(outputs, used.shape)[used], numbers[used])
                )

    @property
    def hessian_entries(self) -> list[Entries]:
        return [self._function.hessian_entries]

    def variables(self) -> list[Ints]:
        return [joined([numbers for _, numbers in self.jacobian_entries], np.intp)]

    def add_values(self, x: Floats, total: Floats) -> None:
        for root, _, local in self._function.pieces(x, 0):
            outputs, factors, positions = self._terms[root]
            np.add.at(total, outputs, factors * local.value[0, positions])

    def jacobian(self, x: Floats) -> list[Floats]:
        blocks = []
        for root, _, local in self._function.pieces(x, 1):
            _, factors, positions = self._terms[root]
            for slopes in local.slopes.values():
                blocks.append(factors * stretched(slopes[:, 0], 1, root.size)[:, positions])
        return [block[used] for block, used in zip(blocks, self._used, strict=True)]

    def hessian(self, x: Floats, multipliers: Floats) -> list[Floats]:
        weights: dict[Tensor, Unrolled] = {
            root: np.bincount(positions, factors * multipliers[outputs], root.size)[None]
            for root, (outputs, factors, positions) in self._terms.items()
        }
        return [self._function.hessian(x, weights)]


def lifted_terms(
    lifted: Mapping[int, Tensor], outputs: Sequence[int]
) -> list[tuple[int, float, Tensor, int]]:
    """Return the terms that give lifted arrays, each as the functions from its output onwards."""
    pairs = zip(outputs, lifted.values(), strict=True)
    return [(first + at, 1.0, tensor, at) for first, tensor in pairs for at in range(tensor.size)]
