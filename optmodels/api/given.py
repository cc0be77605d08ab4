"""What ``given=`` accepts."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import pandas as pd

from optmodels.api.estimates import Estimated, require_covariance
from optmodels.api.result import Result, fit_of
from optmodels.base.errors import SpecificationError
from optmodels.engine.earlier import Steps
from optmodels.engine.estimates import Estimates
from optmodels.engine.fit import Fit
from optmodels.engine.given import read_pair

EarlierSteps: TypeAlias = Mapping[str, Estimated | tuple[pd.Series, pd.DataFrame]] | None


def read_given(given: object, parameters: Sequence[str]) -> Steps:
    """Read ``{name: fit, stack or pair}``. A stack's fits become the steps ``name.fit``."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise SpecificationError("given= takes a dict of earlier fits by name: {'first': fit}.")
    steps: dict[str, Fit | Estimates] = {}
    for key, step in given.items():
        if not (isinstance(key, str) and key and "." not in key and "[" not in key):
            raise SpecificationError(f"A step's name is text without '.' or '[', not {key!r}.")
        if any(name == key or name.startswith((f"{key}.", f"{key}[")) for name in parameters):
            raise SpecificationError(f"The step {key!r} is named like a parameter. Rename one.")
        if isinstance(step, Estimated) and isinstance(step, Mapping):
            steps |= {f"{key}.{name}": _read_step(key, fit) for name, fit in step.items()}
        else:
            steps[key] = _read_step(key, step)
    return steps


def _read_step(key: str, step: object) -> Fit | Estimates:
    if isinstance(step, Result):
        require_covariance(step, f"The step {key!r}")
        return fit_of(step)
    if isinstance(step, tuple | list) and len(step) == 2:
        return read_pair(step, argument=f"The step {key!r}", whose=f"step {key!r}'s")
    raise SpecificationError(
        f"The step {key!r} is a {type(step).__name__}. Give a fit, or a pair (Series of estimates, "
        "DataFrame of their covariance). Numbers that are known belong in the function itself."
    )
