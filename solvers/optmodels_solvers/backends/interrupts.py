"""Ctrl-C and errors inside the callbacks of a compiled solver, which may swallow them."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class CallbackGuard:
    """Holds what callbacks raise, and Ctrl-C, and raises it once the solver has returned.

    The adapter must stop its solver as soon as `tripped` is true.
    """

    def __init__(self) -> None:
        self._error: BaseException | None = None
        self._interrupted = False
        self._handler: Any = None

    @property
    def tripped(self) -> bool:
        return self._interrupted or self._error is not None

    def wrap(self, callback: Callable[..., T]) -> Callable[..., T]:
        def guarded(*args: object) -> T:
            try:
                return callback(*args)
            except BaseException as error:
                self._error = self._error or error
                raise

        return guarded

    def _note_interrupt(self, *_: object) -> None:
        self._interrupted = True

    def __enter__(self) -> CallbackGuard:
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and callable(signal.getsignal(signal.SIGINT)):
            self._handler = signal.signal(signal.SIGINT, self._note_interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        if self._interrupted:
            self._handler(signal.SIGINT, None)
        if self._error is not None:
            raise self._error
