"""Estimates beside the parameters, such as averages, that text and functions may name."""

import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from optmodels.base.errors import SpecificationError, SpecificationWarning, suggestion, warn
from optmodels.equations.rows import Parameters
from optmodels.sample.syntax import as_printed
from optmodels_solvers.arrays import Component, Expression


class FurtherError(SpecificationError):
    """A further estimate is named where there are only the parameters."""


class Further(NamedTuple):
    """Their `names`. One that a parameter has too means that, but never does after the `prefix`."""

    names: Sequence[str] = ()
    prefix: str = ""

    @property
    def keys(self) -> list[str]:
        """Their names among joint estimates."""
        return [self.prefix + name for name in self.names]


NO_FURTHER = Further()


class Names(Parameters):
    """The ``theta`` of constraints and quantities, which finds a name however it is spaced.

    It lists the parameters alone. A `further` estimate is found too, if the `variable` has its key.
    """

    def __init__(self, variable: Component, further: Further) -> None:
        keys = further.keys
        super().__init__((name, each) for name, each in variable.items() if name not in keys)
        self._keys = dict(zip([*further.names, *keys], keys * 2, strict=True))
        self.beside = {key: variable[key] for key in keys if key in variable}
        # A step or a block among those that are absent, as in theta["first"]["x"].
        stems = (re.split(r"[.\[]", key)[0] for key in keys if key not in self.beside)
        self._absent = set(stems) - set(self)
        self.known = list(dict.fromkeys([*self, *self._keys]))

    def printed(self, name: str) -> str:
        """Return a name as a summary prints it, or as it is if there is none like it."""
        return name if super().__contains__(name) else as_printed(name, self.known)

    def __contains__(self, name: object) -> bool:
        if not isinstance(name, str):
            return False
        name = self.printed(name)
        return super().__contains__(name) or name in self._keys or name in self._absent

    def __getitem__(self, typed: str) -> Expression:
        name = self.printed(typed)
        key = self._keys.get(name)
        if key is None and name not in self._absent:
            return super().__getitem__(name)
        if super().__contains__(name):
            warn(
                f"{name!r} is read as the parameter. For the other estimate of that name, write "
                f"{key}.",
                SpecificationWarning,
            )
            return super().__getitem__(name)
        if key not in self.beside:
            raise FurtherError(
                f"{name!r} is estimated beside the parameters, so the model cannot be solved under "
                "a restriction on it. Test it by wald, or estimate it by delta."
            )
        return self.beside[key]

    def __missing__(self, name: str) -> NoReturn:
        raise SpecificationError(f"There is no parameter {name!r}. {suggestion(name, self.known)}")
