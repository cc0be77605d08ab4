"""What a model says of an argument that it does not take."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import ParamSpec, TypeVar

from optmodels.base.errors import ArgumentError, gathering_warnings, suggestion

P = ParamSpec("P")
T = TypeVar("T")

_OF_FIT = (
    *("method", "solver", "constraints", "bounds", "start", "starts", "cov", "small_sample"),
    *("hac", "bandwidth", "form"),
)
# Names for one thing, here and in other programs.
_SYNONYMS = (
    ("sample_weights", "weights", "weight", "pweights", "freq_weights"),
    ("cluster", "clusters", "groups"),
    ("unit", "firm", "entity", "id"),
    ("time", "wave", "year", "period"),
    ("effects", "absorb", "fixed_effects", "time_effects"),
)


def _reason(name: str, taken: Collection[str]) -> str:
    """Say what to do about an argument that is not among those `taken`."""
    alike = [other for group in _SYNONYMS if name in group for other in group if other in taken]
    if alike:
        return f"Use {alike[0]}=."
    if name in _OF_FIT:
        return "It is an argument of fit()."
    if name in _SYNONYMS[1] and "unit" in taken:
        return "Its errors are always clustered by unit=, and by nothing else."
    if name in _SYNONYMS[0]:
        return "This model has no sampling weights."
    return suggestion(name, taken)


def entrance(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap what builds a model: it explains unknown arguments, and warns once for each cause.

    The function's first argument is the model or its class. ``inspect`` still sees its signature.
    """
    parameters = list(inspect.signature(function).parameters.values())[1:]
    hands_on = any(each.kind is each.VAR_KEYWORD for each in parameters)
    taken = [each.name for each in parameters]

    @wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        unknown = [] if hands_on else [name for name in keywords if name not in taken]
        if unknown:
            model = args[0] if isinstance(args[0], type) else type(args[0])
            call = f"{model.__name__}.{function.__name__}".removesuffix(".__init__")
            raise ArgumentError(f"{call} takes no {unknown[0]}=. {_reason(unknown[0], taken)}")
        with gathering_warnings():
            return function(*args, **keywords)

    return checked
