"""How numbers and missing values are spelled."""

import re
import string
from collections.abc import Iterable

MISSING = frozenset(["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"])
# Among words these could be categories. `.a` to `.z` are Stata's, and `..` the World Bank's.
MISSING_NUMBER = MISSING | {
    *("..", "na", "n.a.", "N.A.", "NAN", "null", r"\N", "#NV", "#N/D", "#N/B"),
    *(f".{letter}" for letter in string.ascii_lowercase),
}

UNITS = "%$€£¥₹"
_SPACES = " '\u2019\u00a0\u2009\u202f"
_MINUS = "\u2212"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    group, mark, sign = f"[{thousands}{_SPACES}]", re.escape(decimal), f"[-+{_MINUS}]?"
    # The middle group is India's: 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    digits = rf"(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:e{sign}\d+)?|inf|infinity"
    before, after = f"(?:{sign}[{UNITS}][{_SPACES}]?{sign}|{sign})", f"[{_SPACES}]?[{UNITS}]"
    return re.compile(
        rf"(?!\W*[-+{_MINUS}]\W*[-+{_MINUS}]){before}(?:{digits})(?:{after})?", re.ASCII | re.I
    )


NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}  # by decimal mark


def is_number(cell: str) -> bool:
    """Say whether a cell is a number with either decimal mark."""
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))


def plain(cells: Iterable[str], decimal: str) -> list[str]:
    """Respell numbers as Python reads them."""
    changes = dict.fromkeys(".," + _SPACES + UNITS, "") | {decimal: ".", _MINUS: "-"}
    return "\n".join(cells).translate(str.maketrans(changes)).splitlines()
