"""Econometric estimators as explicit, certified Pyomo programs."""

# The names are those of `public`, loaded at the first use of one. Editors read __init__.pyi.

from importlib import import_module as _import_module

__version__ = "0.3.0"


def __getattr__(name: str) -> object:
    if name == "__all__" or not name.startswith("_"):
        for known in (vars(_import_module("optmodels.public")), globals()):
            if name in known:
                return globals().setdefault(name, known[name])
    raise AttributeError(f"module 'optmodels' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*_import_module("optmodels.public").__all__, *globals()})
