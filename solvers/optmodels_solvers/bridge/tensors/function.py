"""Some tensors as a function of the variables, evaluated chunk by chunk."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from optmodels_solvers.arrays import Floats, Ints, joined
from optmodels_solvers.bridge.tensors.chunks import Chunk, Domain, cut
from optmodels_solvers.bridge.tensors.graph import Tensor, below, variables_of
from optmodels_solvers.bridge.tensors.maps import require_room
from optmodels_solvers.bridge.tensors.operations import Linked, Local, Place, Unknowns, weighted
from optmodels_solvers.bridge.tensors.slopes import Layouts, Numbering, outer_products, pair_numbers
from optmodels_solvers.sparsity import Entries

_SLOTS_AN_ELEMENT = 8  # slopes that count as much as one value, in the size of a chunk

Piece = tuple[Tensor, Ints | slice, Local]  # a root on some of its rows
_Locals = dict[Tensor, Local]
_Term = tuple[Numbering, Floats]
# Takes two terms and a weight for each element, whose outer products are a part of the Hessian.
_Curvature = Callable[[_Term, _Term, Floats], None]


class TensorFunction:
    """The values, slopes and Hessian of some `roots`. Callers silence NumPy's warnings.

    What reads no row is evaluated once at each point, and serves all chunks.
    """

    def __init__(self, roots: Sequence[Tensor]) -> None:
        self.roots, tensors = roots, below(roots)
        self.variables = variables_of(roots)
        self._common = [tensor for tensor in tensors if tensor.domain is None]
        self._by_row = [tensor for tensor in tensors if tensor.domain is not None]
        self._layouts, self._no_rows = Layouts(), Chunk({})
        self._chunks = self._cut()
        self._latest: dict[Chunk, tuple[bytes, int, _Locals]] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": {}}

    def _cut(self) -> list[Chunk]:
        links = {t.operation.link for t in self._by_row if isinstance(t.operation, Linked)}
        shared = [t for t in below(self.roots) if not (isinstance(t.operation, Unknowns) and t.own)]
        slots = len(np.unique(joined([tensor.operation.variables for tensor in shared], np.intp)))
        if any(tensor.own for tensor in self._by_row):
            slots += max((np.bincount(link.key).max() for link in links), default=0)
        sizes: dict[Domain, int] = Counter()
        for tensor in self._by_row:
            assert tensor.domain is not None
            sizes[tensor.domain] = max(sizes[tensor.domain], tensor.size, 1)
        share = 1 + min(slots, 512) / _SLOTS_AN_ELEMENT
        return cut({domain: size * share for domain, size in sizes.items()}, links)

    def reread(self) -> None:
        """Take in new columns of data."""
        self._latest.clear()
        for tensor in self._by_row:
            tensor.operation.reread()

    def _forward(self, x: Floats, order: int, chunk: Chunk) -> _Locals:
        key, latest = x[self.variables].tobytes(), self._latest.get(chunk)
        if latest is not None and latest[0] == key and latest[1] >= order:
            return latest[2]
        common = chunk is self._no_rows
        known = {} if common else dict(self._forward(x, order, self._no_rows))
        if not order:
            known = {tensor: Local(local.value, {}) for tensor, local in known.items()}
        for tensor in self._common if common else self._by_row:
            args = [known[arg] for arg in tensor.args]
            slots = max((len(slopes) for arg in args for slopes in arg.slopes.values()), default=1)
            shape = chunk.count(tensor.domain), *tensor.shape
            if slots > 1:
                require_room((*shape, slots), "The derivatives of an array in one group of rows")
            require_room(shape, "An array in one group of rows")
            at = Place(x, order, chunk, tensor.domain, self._layouts)
            known[tensor] = tensor.operation.forward(at, args)
        if common or len(self._chunks) == 1:
            self._latest[chunk] = key, order, known
        return known

    def pieces(self, x: Floats, order: int) -> Iterator[Piece]:
        """Yield each root on some of its rows, until all are covered."""
        for chunk in (self._no_rows, *self._chunks):
            yield from self._pieces(chunk, self._forward(x, order, chunk))

    def _pieces(self, chunk: Chunk, known: _Locals) -> Iterator[Piece]:
        for root in self.roots:
            if (root.domain is None) == (chunk is self._no_rows):
                yield root, chunk.rows(root.domain), known[root]

    @property
    def work(self) -> int:
        """The number of elements, in all rows, of the largest array."""
        return max((t.size * t.domain.size for t in self._by_row if t.domain), default=0)

    def nowhere(self) -> Floats:
        """Return a point at which to find the layout, which is the same at any.

        It is NaN, so that outside code is not called, and no real point finds its values kept.
        """
        return np.full(self.variables.max(initial=-1) + 1, np.nan)

    @property
    def layouts(self) -> Layouts:
        return self._layouts

    def _reverse(
        self, x: Floats, weights: Mapping[Tensor, Floats], chunks: Sequence[Chunk], add: _Curvature
    ) -> Iterator[Piece]:
        """Carry the adjoints down from the roots, handing each curvature to `add` on the way."""
        adjoints = {
            root: weights[root] for root in self.roots if root.domain is None and root.curved
        }
        for chunk in (*chunks, self._no_rows):
            known, common = self._forward(x, 1, chunk), chunk is self._no_rows
            for root in self.roots:
                if root.curved and root.domain is not None and not common:
                    adjoints[root] = weights[root][chunk.rows(root.domain)]
            for tensor in reversed(self._common if common else self._by_row):
                if tensor in adjoints:
                    at = Place(x, 1, chunk, tensor.domain, self._layouts)
                    _step_back(tensor, at, known, adjoints, add)
            yield from self._pieces(chunk, known)

    @cached_property
    @np.errstate(all="ignore")
    def _pattern(self) -> tuple[Entries, dict[tuple[Numbering, Numbering], Ints]]:
        """The Hessian's distinct entries, and where among them each pair of terms has its own."""
        x, keys = self.nowhere(), {}

        def note(one: _Term, other: _Term, weight: Floats) -> None:
            if (one[0], other[0]) not in keys:
                rows, columns = pair_numbers(one[0], other[0])
                keys[one[0], other[0]] = np.where(
                    (rows < 0) | (columns < 0), -1, rows * len(x) + columns
                )

        ones = {
            r: np.broadcast_to(1.0, (r.domain.size if r.domain else 1, *r.shape))
            for r in self.roots
        }
        if any(root.curved for root in self.roots):
            differ = any(tensor.own for tensor in self._by_row)
            deque(self._reverse(x, ones, self._chunks if differ else self._chunks[:1], note), 0)
        distinct = np.unique(joined([[-1], *keys.values()], np.intp))
        places = {pair: np.searchsorted(distinct, each.ravel()) for pair, each in keys.items()}
        return np.divmod(distinct[1:], max(len(x), 1)), places

    @property
    def hessian_entries(self) -> Entries:
        return self._pattern[0]

    def hessian(
        self,
        x: Floats,
        weights: Mapping[Tensor, Floats],
        keep: Callable[[Iterable[Piece]], None] | None = None,
    ) -> Floats:
        """Return the entries of P, where ``P + P'`` is the Hessian of the roots' weighted sum.

        Each root has a weight for each element, of shape (rows, *shape). If there is anything to
        compute, `keep` gets the roots' values and slopes, which come with it.
        """
        entries, places = self._pattern
        total = np.zeros(1 + len(entries[0]))  # the first takes the empty slots

        def add(one: _Term, other: _Term, weight: Floats) -> None:
            products = outer_products(one, other, weight)
            if not np.isfinite(products.sum()):  # perhaps only where there is no weight
                one, other = ((n, np.where(weight == 0, 0.0, each)) for n, each in (one, other))
                products = outer_products(one, other, weight)
            np.add.at(total, places[one[0], other[0]], products.ravel())

        if places:
            pieces = self._reverse(x, weights, self._chunks, add)
            if keep is not None:
                keep(pieces)
            deque(pieces, 0)
        return total[1:]


def _step_back(
    tensor: Tensor, at: Place, known: _Locals, adjoints: dict[Tensor, Floats], add: _Curvature
) -> None:
    operation, own, args = tensor.operation, known[tensor], [known[arg] for arg in tensor.args]
    adjoint = np.broadcast_to(adjoints.pop(tensor), own.value.shape)
    if operation.is_curved([arg.sloped for arg in tensor.args]):
        for a, b, second in operation.curvatures(args, own):
            weight, terms = weighted(adjoint, second), list(args[b].slopes.items())
            for place, one in enumerate(args[a].slopes.items()):
                pair = partial(add, one)
                if a == b:
                    pair(one, weight / 2)
                for other in terms[place + 1 :] if a == b else terms:
                    pair(other, weight)
    for number, arg in enumerate(tensor.args):
        if arg.curved:
            part = operation.reverse(at, args, own, adjoint, number)
            adjoints[arg] = adjoints[arg] + part if arg in adjoints else part


def values_of(tensor: Tensor) -> Floats:
    """Evaluate a tensor without variables, to the shape (rows, *shape)."""
    shape = tensor.domain.size if tensor.domain else 1, *tensor.shape
    require_room(shape, "An array of data")
    values = np.empty(shape)
    with np.errstate(all="ignore"):
        for _, rows, local in TensorFunction([tensor]).pieces(np.empty(0), 0):
            values[rows] = local.value
    return values


def width_of(tensor: Tensor) -> int:
    """Return the most variables that an element reads, of a tensor that reads no row."""
    function = TensorFunction([tensor])
    with np.errstate(all="ignore"):
        ((_, _, local),) = function.pieces(function.nowhere(), 1)
    return sum(map(len, local.slopes.values()))
