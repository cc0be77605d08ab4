"""Imported ahead of Pyomo, which would choose the start method of the user's processes.

Pyomo makes a ``multiprocessing.Lock`` once both are imported, and making one fixes that method.
"""

import sys
from importlib import import_module


def _import_both() -> None:
    loaded = sys.modules.get("multiprocessing")
    was_open = loaded is None or loaded.get_start_method(allow_none=True) is None
    multiprocessing = import_module("multiprocessing")
    import_module("pyomo.common.dependencies")
    if was_open:
        multiprocessing.set_start_method(None, force=True)


_import_both()
