"""A filter of warnings for one block of one thread.

``warnings.catch_warnings`` saves and restores the filters of the whole process, so two threads
that overlap in it silence each other, and may leave one's filters in force for good.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Literal


class _InThread(type):
    """The type of a category that stands for `wanted` in one `thread`, and for no other."""

    wanted: type[Warning]
    thread: int | None

    def __subclasscheck__(cls, category: type) -> bool:
        return threading.get_ident() == cls.thread and issubclass(category, cls.wanted)


@contextlib.contextmanager
def filtering(
    action: Literal["ignore", "error"],
    category: type[Warning] = Warning,
    *,
    message: str = "",
    module: str = "",
) -> Iterator[None]:
    """Apply ``warnings.filterwarnings`` to this thread, within a block."""

    class Own(Warning, metaclass=_InThread):
        wanted = category
        thread: int | None = threading.get_ident()

    warnings.filterwarnings(action, message, Own, module)
    try:
        yield
    finally:
        Own.thread = None  # another thread may have copied the filters
        filters = warnings.filters
        assert isinstance(filters, list)
        for entry in [entry for entry in filters if entry[2] is Own]:
            with contextlib.suppress(ValueError):
                filters.remove(entry)
