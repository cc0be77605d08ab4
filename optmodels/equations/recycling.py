"""Compiling once for many samples: what one draw has stated and compiled serves the next."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from optmodels.sample.sample import Sample

T = TypeVar("T")


class Recycler:
    """Keeps the programs on the last draw's sample. No result on that sample may be kept."""

    def __init__(self) -> None:
        self.sample: Sample | None = None
        self.spare: list[tuple[Hashable, Any]] = []
        self.used: list[tuple[Hashable, Any]] = []

    def __reduce__(self) -> tuple[type["Recycler"], tuple[()]]:
        return Recycler, ()

    @contextmanager
    def draw(self, sample: Sample | None) -> Iterator[None]:
        """Let `recycled` work on this sample, within a block."""
        self.sample, self.spare, self.used = sample, self.used, []
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Recycler | None] = ContextVar("recycler", default=None)


def in_a_draw() -> bool:
    """Tell whether this fit is one of many."""
    return _current.get() is not None


def recycled(
    sample: Sample,
    key: Callable[[], Hashable | None],
    make: Callable[[], T],
    move: Callable[[T], bool],
) -> T:
    """Return what the last draw had under the same `key`, if it can `move` here; or `make` it."""
    recycler = _current.get()
    if recycler is None or recycler.sample is not sample:
        return make()
    wanted = key()
    if wanted is None:
        return make()
    fitting = (at for at, (old, item) in enumerate(recycler.spare) if old == wanted and move(item))
    position = next(fitting, None)
    item: T = make() if position is None else recycler.spare.pop(position)[1]
    recycler.used.append((wanted, item))
    return item
