"""What the cells of a column mean: numbers, truth values or text."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, filterfalse
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from optmodels.base.errors import DataError, DataWarning, suggestion, warn
from optmodels.base.spelling import MISSING, MISSING_NUMBER, NUMBER, UNITS, is_number, plain
from optmodels.files.grid import Grid
from optmodels.files.options import Options
from optmodels_solvers.arrays import Flags, Floats, Ints

EXACT = 2**53  # whole numbers from here on lose digits as floats
_CODES = 2000  # distinct numbers, beyond which a column is no classification
_MONTH = re.compile(r"(0?[1-9]|1[0-2])\.(19|20)\d\d|(19|20)\d\d\.(0[1-9]|1[0-2])")
_FEW = 50  # categories, as against identifiers

Values: TypeAlias = np.ndarray | ExtensionArray  # of a column, as a DataFrame takes them


@dataclass(frozen=True)
class Cells:
    """A column's cells, with their rows. `delimiter` and `stored` are as in `Grid`.

    Attributes
    ----------
    codes : ndarray or None
        If given, the cells are only the distinct ones, and this says which each row has.
    parsed : ndarray or None
        If given, the cells are only the first ones, and these are all the rows' numbers.
    """

    cells: np.ndarray
    rows: Ints
    delimiter: str | None
    stored: Flags | None = None
    codes: Ints | None = None
    parsed: Floats | None = None

    @classmethod
    def of(cls, body: Grid, at: int) -> Cells:
        stored = None if body.stored is None else body.stored[:, at]
        return cls(body.cells[:, at], body.rows, body.delimiter, stored)


def plain_mark(first: Cells, options: Options, padded: Callable[[], bool]) -> str:
    """Tell from its first cells whether a column holds numbers whose spelling needs no care.

    Return their decimal mark or ``"whole"`` if so, and else nothing. Those that may be codes need
    care, unless they are whole and no cell of the file is `padded` with zeros.
    """
    column = _Column("", first, options)
    numbers = _read_plain([cell.replace(",", ".") for cell in column.written])
    if numbers is None or not len(numbers.values) or column.may_be_months:
        return ""
    many = len(np.unique(numbers.values)) > _CODES + len(column.declared)
    if numbers.whole:
        return "whole" if many or not padded() else ""
    return min(column.marks) if many and len(column.marks) == 1 else ""


def typed_columns(
    table: Mapping[str, Cells], options: Options, needed: Callable[[str], bool]
) -> dict[str, Values]:
    """Convert each column. One that is not `needed` stays text, and so cannot be at fault."""
    unknown = [name for name in options.text if name not in table]
    if unknown:
        name = unknown[0]
        raise DataError(
            f"The option text names {name!r}, which is no column. {suggestion(name, table)}"
        )
    columns = {name: _Column(name, cells, options) for name, cells in table.items()}
    marks = _DecimalMarks([c for name, c in columns.items() if name not in options.text], options)
    return {
        name: column.by_row(
            column.converted(marks)
            if needed(name) and name not in options.text
            else column.as_text(frozenset([""]))
        )
        for name, column in columns.items()
    }


class _Numbers(NamedTuple):
    values: Floats
    whole: bool  # each is written in digits alone


def _read(cells: list[str]) -> _Numbers:
    return _Numbers(np.array(cells, float), not re.search(r"[^-+\d]", "".join(cells)))


def _read_plain(cells: list[str]) -> _Numbers | None:
    """Return None unless every cell is a bare number. Python alone would also take 1_000."""
    if not "".join(cells).encode().translate(None, b"0123456789+-.eE"):
        with suppress(ValueError):
            return _read(cells)
    return None


class _Column:
    def __init__(self, name: str, body: Cells, options: Options) -> None:
        self.name, self.rows, self.delimiter = name, body.rows, body.delimiter
        self.cells, self._codes, self._parsed = body.cells, body.codes, body.parsed
        self.declared = frozenset(map(str, options.missing))
        cells, missing = self.cells.tolist(), MISSING_NUMBER | self.declared
        self.present = ~np.fromiter(map(missing.__contains__, cells), bool)
        self.typed = self.present if body.stored is None else self.present & ~body.stored
        # The common case, in which Python reads each cell as it stands.
        self._plain = _read_plain(list(compress(cells, self.present.tolist())))

    def by_row(self, values: Any, rows: slice = slice(None)) -> Any:
        """Turn a value for each of the `cells` into one for each row."""
        if self._codes is None:
            return values[rows]
        # pandas chooses the type of text by looking at every entry.
        return (pd.Series(values).array if values.dtype == object else values).take(
            self._codes[rows]
        )

    @property
    def written(self) -> list[str]:
        """The cells whose spelling has to be read."""
        return self.cells[self.typed].tolist()  # type: ignore[no-any-return]

    def place(self, cell: str) -> str:
        row = self.rows[(self.cells == cell) & self.typed][0]
        return f"row {row} of column {self.name!r} holds {cell[:60]!r}"

    @cached_property
    def marks(self) -> frozenset[str]:
        """The decimal marks with which every cell is a number."""
        if self._plain is not None and self._plain.whole:
            return frozenset(".,")

        def fits(mark: str) -> bool:
            cells = compress(self.cells, self.typed)
            return all(map(NUMBER[mark].fullmatch, cells))

        return frozenset(m for m in ".," if (m == "." and self._plain is not None) or fits(m))

    @property
    def may_be_months(self) -> bool:
        """Whether each cell could be a month and its year, and so shows no decimal mark."""
        return bool(self.typed.any()) and all(
            map(_MONTH.fullmatch, compress(self.cells, self.typed))
        )

    def converted(self, marks: _DecimalMarks) -> Values:
        if self.may_be_months and any(cell.startswith("0") for cell in self.written):
            return self.as_text(MISSING_NUMBER | self.declared)
        if self.marks:
            return self._as_numbers(marks.of(self))
        counts = Counter(self.written)
        if self._codes is not None:
            for cell, count in zip(
                self.written, np.bincount(self._codes)[self.typed].tolist(), strict=True
            ):
                counts[cell] += count - 1
        others = [cell for cell in counts if cell.lower() not in ("true", "false")]
        if not others and not self._stored.any():
            truth = np.array([cell.lower() == "true" for cell in self.cells.tolist()])
            return truth if self.present.all() else pd.arrays.BooleanArray(truth, ~self.present)
        words = list(filterfalse(is_number, counts))
        if not words:
            point, comma = (next(filterfalse(NUMBER[m].fullmatch, counts)) for m in ",.")
            raise DataError(
                f"The decimal marks differ: {self.place(point)}, but {self.place(comma)}."
            )
        self._refuse_strays(words, counts, "numbers")
        if others and not self._stored.any():
            self._refuse_strays(others, counts, "truth values")
        self._warn_of_doubtful_words(counts)
        return self.as_text(MISSING | self.declared)

    @property
    def _stored(self) -> Flags:
        stored: Flags = self.present & ~self.typed
        return stored

    def as_text(self, missing: frozenset[str]) -> Values:
        codes, words = pd.factorize(self.cells.astype(object))
        spelled = [None if w in missing else unicodedata.normalize("NFC", w) for w in words]
        return np.array(spelled, object)[codes]

    def _as_numbers(self, decimal: str) -> Values:
        cells, numbers = self.cells, self._plain
        if numbers is None or (decimal == "," and not numbers.whole):
            cells, written = cells.copy(), self.written
            digits = plain(written, decimal)
            percent = self._unit(written) == "%"
            cells[self.typed] = [repr(float(d) / 100) for d in digits] if percent else digits
            numbers = _read(cells[self.present].tolist())
        values: Floats = np.full(len(cells), np.nan)
        values[self.present] = numbers.values
        values = values if self._parsed is None else self._parsed
        codes = [float(code) for code in self.declared if re.fullmatch(r"-?\d+(\.\d+)?", code)]
        values = np.where(np.isin(values, codes), np.nan, values) if codes else values
        self._warn_of_merged_codes(values, decimal)
        if not numbers.whole:
            return values
        known = ~np.isnan(values)
        if self._parsed is not None or not (np.abs(values) >= EXACT).any():
            return values.astype(np.int64) if known.all() else values
        # Long identifiers: as floats, two firms could become one.
        if np.abs(values[known]).max() >= 2**63:
            return self.as_text(MISSING_NUMBER | self.declared)
        whole = np.zeros(len(cells), np.int64)
        whole[known] = [int(cell) for cell in cells[known]]
        return whole if known.all() else pd.arrays.IntegerArray(whole, ~known)

    def _warn_of_merged_codes(self, values: Floats, decimal: str) -> None:
        """Warn where only a zero tells two cells apart, as in 10.1 and 10.10, or 01 and 1."""
        if len(pd.unique(self.by_row(values, slice(10 * _CODES)))) > _CODES:
            return
        cells, seen = dict.fromkeys(self.written), dict[str, str]()
        lines = "\n".join(["", *cells, ""])
        if not (re.search(r"\n0\d", lines) or re.search(r"[.,]\d*0\n", lines)):
            return
        for cell in cells:
            whole, _, fraction = cell.partition(decimal)
            if whole.isdigit() and (fraction.strip("0").isdigit() or decimal not in cell):
                other = seen.setdefault(f"{whole.lstrip('0')}.{fraction.rstrip('0')}", cell)
                if other != cell:
                    warn(
                        f"These count as one number: {self.place(other)}, and {self.place(cell)}. "
                        "If they are codes, name the column in the option text.",
                        DataWarning,
                    )
                    return

    def _unit(self, cells: list[str]) -> str:
        """Return the column's currency or percent sign, refusing a mixture."""
        joined = "".join(cells)
        units = [unit for unit in UNITS if unit in joined]
        if len(units) > 1 or units == ["%"]:
            marked = next(cell for cell in cells if units[0] in cell)
            for cell in cells:
                if units[0] not in cell or any(unit in cell for unit in units[1:]):
                    raise DataError(
                        f"The units differ: {self.place(marked)}, but {self.place(cell)}."
                    )
        return "".join(units)

    def _refuse_strays(self, strays: list[str], counts: Counter[str], kind: str) -> None:
        """Refuse a column of one kind but for a few cells; codes such as 12 and 12A are text."""
        share = sum(counts[cell] for cell in strays) / self.by_row(self.present).sum()
        proper = len(counts) - len(strays) + len(set(self.cells[self._stored]))
        if share <= 0.05 or (len(strays) <= 3 and (share <= 0.5 or proper > len(strays))):
            raise DataError(
                f"Among {kind}, {self.place(strays[0])}. Correct that cell, list the word in the "
                "option missing, or name the column in the option text."
            )

    def _warn_of_doubtful_words(self, counts: Counter[str]) -> None:
        if all(re.fullmatch("[A-Z]{2}", word) for word in counts) and (self.cells == "NA").any():
            warn(
                f"Column {self.name!r} holds two-letter codes, and 'NA' is read as missing. "
                "If it is a code, name the column in the option text.",
                DataWarning,
            )
        seen: dict[str, str] = {}
        for word in counts if len(counts) <= _FEW else ():
            key = unicodedata.normalize("NFKC", word).casefold().rstrip(".")
            other = seen.setdefault(key, word)
            if len(key) > 1 and len({unicodedata.normalize("NFC", w) for w in (word, other)}) > 1:
                warn(
                    f"These count as two categories: {self.place(other)}, and {self.place(word)}.",
                    DataWarning,
                )


class _DecimalMarks:
    """Decides whether 1.234 and 1,234 are above a thousand, from the file's other numbers."""

    def __init__(self, columns: list[_Column], options: Options) -> None:
        self._columns, self._given = columns, options.decimal

    @cached_property
    def _witnesses(self) -> list[_Column]:
        return [
            column
            for column in self._columns
            if len(column.marks) == 1 and not column.may_be_months
        ]

    def of(self, column: _Column) -> str:
        if self._given:
            if self._given not in column.marks:
                cell = next(filterfalse(NUMBER[self._given].fullmatch, column.written))
                raise DataError(
                    f"The decimal mark is {self._given!r}, but {column.place(cell)}. Correct that "
                    "cell, or name the column in the option text."
                )
            return self._given
        if len(column.marks) == 1:
            return min(column.marks)
        cell = next((cell for cell in column.written if "." in cell or "," in cell), "")
        if not cell:
            return "."
        doubt = f"The decimal mark is in doubt: {column.place(cell)}."
        shown = {mark for witness in self._witnesses for mark in witness.marks}
        if len(shown) == 1:
            mark = min(shown)
            # One column against the delimiter's custom may hold codes, such as 10.1 or "1,2".
            unusual = (column.delimiter, mark) in ((",", ","), (";", "."))
            if unusual and len(self._witnesses) == 1:
                warn(
                    f"{doubt} It is taken to be {mark!r}, as in column "
                    f"{self._witnesses[0].name!r}; the option decimal says which it is.",
                    DataWarning,
                )
            return mark
        if shown or column.delimiter in (";", None):
            raise DataError(f"{doubt} Set the option decimal to '.' or ','.")
        if "," in cell or column.delimiter != ",":
            warn(
                f"{doubt} It is taken to be a point; the option decimal says which it is.",
                DataWarning,
            )
        return "."
