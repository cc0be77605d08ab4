"""Room for the recursive walks over a deeply nested expression, for as long as they take."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

DEEPEST = 1000  # levels of an expression that the C stack bears
_FRAMES = 10  # calls for each level

_turn = threading.RLock()  # the limit is the whole process's
_thread = threading.local()


@contextmanager
def room() -> Iterator[None]:
    """Raise Python's recursion limit within a block."""
    with _turn:
        limit, had_room = sys.getrecursionlimit(), getattr(_thread, "has_room", False)
        sys.setrecursionlimit(limit if had_room else limit + _FRAMES * DEEPEST)
        _thread.has_room = True
        try:
            yield
        finally:
            _thread.has_room = had_room
            sys.setrecursionlimit(limit)


def deeply(walk: Callable[P, T]) -> Callable[P, T]:
    """Let a `walk` that meets Python's recursion limit run again, under a higher one.

    The walk must bear being repeated.
    """

    @wraps(walk)
    def with_room(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return walk(*args, **kwargs)
        except RecursionError:
            if getattr(_thread, "has_room", False):
                raise
        with room():
            return walk(*args, **kwargs)

    return with_room
