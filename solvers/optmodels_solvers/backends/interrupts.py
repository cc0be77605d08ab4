"""Ctrl-C and errors inside the callbacks of a compiled solver, which may swallow them."""

from __future__ import annotations

import ctypes
import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

T = TypeVar("T")
_Handler = Callable[[int, FrameType | None], object]

_SIGACTION_BYTES = 512  # more than any system's `struct sigaction`, which is only copied
# A handle of our own, since a function's types are set on the handle.
if sys.platform == "win32":
    _system = ctypes.PyDLL("python", handle=sys.dllhandle)
else:
    _system = ctypes.PyDLL(None)


def _set_python_handler(number: int, handler: _Handler) -> None:
    """Do as `signal.signal`, but keep a compiled handler that stands in front of Python's."""
    if sys.platform == "win32":
        _system.PyOS_getsig.restype = ctypes.c_void_p
        compiled = ctypes.c_void_p(_system.PyOS_getsig(number))
        signal.signal(number, handler)
        _system.PyOS_setsig(number, compiled)
    else:
        action = ctypes.create_string_buffer(_SIGACTION_BYTES)
        saved = _system.sigaction(number, None, action) == 0
        signal.signal(number, handler)
        if saved:
            _system.sigaction(number, action, None)


class CallbackGuard:
    """Holds what callbacks and signal handlers raise, and raises it once the solver has returned.

    Python runs a handler, such as that of Ctrl-C, as the next callback begins, before any ``try``.
    The adapter must stop its solver as soon as `tripped` is true.
    """

    def __init__(self) -> None:
        self._error: BaseException | None = None
        self._handlers: dict[int, _Handler] = {}

    @property
    def tripped(self) -> bool:
        return self._error is not None

    def wrap(self, callback: Callable[..., T]) -> Callable[..., T]:
        def guarded(*args: object) -> T:
            try:
                return callback(*args)
            except BaseException as error:
                self._error = self._error or error
                raise

        return guarded

    def _handle(self, number: int, frame: FrameType | None) -> None:
        try:
            self._handlers[number](number, frame)
        except BaseException as error:
            self._error = error

    def __enter__(self) -> CallbackGuard:
        if threading.current_thread() is threading.main_thread():
            for number in range(1, signal.NSIG):
                handler = signal.getsignal(number)
                if callable(handler):
                    self._handlers[number] = handler
                    _set_python_handler(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._handle:  # unless the handler has set another
                _set_python_handler(number, handler)
        # Its traceback leads back here, and the circle would keep the solver's memory.
        error, self._error = self._error, None
        if error is not None:
            raise error
