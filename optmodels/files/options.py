"""What the user says about a file."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from optmodels.base.errors import SpecificationError


@dataclass(frozen=True)
class Options:
    """The options of `read_table`, checked."""

    sheet: str | None = None
    header: int | None = None
    skip: Any = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Any = ()
    text: Any = ()

    def __post_init__(self) -> None:
        for name in ("skip", "missing", "text"):
            given = getattr(self, name)
            several = hasattr(given, "__iter__") and not isinstance(given, str)
            object.__setattr__(self, name, tuple(given) if several else (given,))
        if self.delimiter in ("tab", r"\t"):
            object.__setattr__(self, "delimiter", "\t")
        one_character = isinstance(self.delimiter, str) and len(self.delimiter) == 1
        for name, valid, expected in [
            ("sheet", isinstance(self.sheet, str), "the name of a sheet"),
            ("header", _is_row(self.header), "a row number, counted from 1"),
            ("skip", all(map(_is_row, self.skip)), "row numbers, counted from 1"),
            ("delimiter", one_character and self.delimiter not in ('"', "\r", "\n"), "a character"),
            ("decimal", self.decimal in (".", ","), "'.' or ','"),
            ("encoding", _is_encoding(self.encoding), "an encoding such as 'cp1250'"),
        ]:
            given = getattr(self, name)
            if given is not None and not valid:
                raise SpecificationError(f"The option {name} must be {expected}, not {given!r}.")


def _is_row(value: object) -> bool:
    return isinstance(value, Integral) and int(value) >= 1


def _is_encoding(name: Any) -> bool:
    try:
        "a".encode(name)
    except (LookupError, TypeError):
        return False
    return True
