"""Large text files that are tidy: the layout comes from their two ends, and pandas parses them.

Whatever is not proven to read as it would cell by cell is left to that slower way.
"""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from optmodels.base.errors import DataError
from optmodels.base.spelling import MISSING_NUMBER, is_number
from optmodels.files.columns import EXACT, Cells, plain_mark
from optmodels.files.delimited import Text
from optmodels.files.grid import HEAD, TEXT, Grid
from optmodels.files.layout import find_table
from optmodels.files.options import Options
from optmodels_solvers.arrays import Ints

FIRST = 2400  # lines that are read cell by cell: enough to tell measurements from codes
_PIECE = 2**18  # bytes that are searched at a time, within the cache
_DIGITS = ["0.30000000000000004", "0.05419470537478931", "1.7976931348623155e-300"]


class _UntidyError(Exception):
    pass


def _require(condition: object) -> None:
    if not condition:
        raise _UntidyError


def read_tidy(
    text: Text, options: Options, needed: Callable[[str], bool], path: str | None
) -> tuple[dict[str, Cells], Ints] | None:
    """Return the columns and the rows' numbers, or None unless the file is large and tidy.

    Given a `path` that holds just this text, pandas may use several threads.
    """
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.DtypeWarning):
            return _read(text, options, needed, path)
    except (_UntidyError, DataError, ValueError, TypeError, OverflowError, pd.errors.DtypeWarning):
        return None


def _read(
    text: Text, options: Options, needed: Callable[[str], bool], path: str | None
) -> tuple[dict[str, Cells], Ints]:
    raw, delimiter = text.raw, text.delimiter
    _require(delimiter.isascii() and delimiter != " ")
    end = len(raw) - len(raw[-HEAD:]) + len(raw[-HEAD:].rstrip(b"\r\n"))
    skeleton = _skeleton(np.frombuffer(raw, np.uint8, end), delimiter)
    count = skeleton.count(b"\n") + 1
    _require(count > FIRST + HEAD)
    _require(b"\r" not in skeleton or raw.count(b"\r\n", 0, end) == skeleton.count(b"\r"))
    sample = _ends(text, end, count)
    positions, body = find_table(sample, options)
    first, width = int(body.rows[0]), int(body.widths[0])
    _require(max(options.skip, default=0) < first <= HEAD and max(positions.values()) < width)
    # pandas would fill up a short row, and can miss a long one.
    lines = skeleton.replace(b"\r", b"").split(b"\n", first - 1)[-1] + b"\n"
    lines = re.sub(b'"[^"\n]*"', b"", lines.replace(b'""', b""))
    _require(lines == (delimiter.encode() * (width - 1) + b"\n") * (count - first + 1))

    head = body[body.rows <= FIRST]
    padded = cache(lambda: _has_leading_zeros(np.frombuffer(raw, np.uint8), delimiter))
    marks = {
        at: plain_mark(Cells.of(head, at), options, padded)
        for name, at in positions.items()
        if needed(name) and name not in options.text
    }
    decimal = "," if "," in marks.values() and delimiter != "," else "."
    numeric = {at: mark == "whole" for at, mark in marks.items() if mark in (decimal, "whole")}
    table = _parse(path or io.BytesIO(raw), first - 1, delimiter, decimal, width, numeric, options)
    rows = np.arange(first, count + 1)
    _require(len(table) == len(rows))
    columns = [
        _numbers(table[at], Cells.of(head, at), whole=numeric[at])
        if at in numeric
        else _words(table[at], rows, delimiter)
        for at in range(width)
    ]
    _require_filled_rows(columns, len(rows))
    unnamed = set(range(width)) - set(positions.values())
    _require(all(at not in numeric and (columns[at].cells == "").all() for at in unnamed))
    return {name: columns[at] for name, at in positions.items()}, rows


def _skeleton(raw: NDArray[np.uint8], delimiter: str) -> bytes:
    """Return the delimiters, quotation marks and ends of lines."""
    pieces, marks = np.array_split(raw, 1 + len(raw) // _PIECE), f'{delimiter}"\r\n'.encode()
    kept = (piece.compress((piece <= max(marks[1:])) | (piece == marks[0])) for piece in pieces)
    others = bytes(set(range(256)) - set(marks))
    return b"".join(piece.tobytes() for piece in kept).translate(None, others)


def _has_leading_zeros(raw: NDArray[np.uint8], delimiter: str) -> bool:
    """Tell whether a cell may begin as 01 does."""
    for start in range(0, len(raw), _PIECE):
        piece = raw[start : start + _PIECE + 2]
        begins = (piece[:-2] <= ord('"')) | (piece[:-2] == ord(delimiter))
        if (begins & (piece[1:-1] == ord("0")) & (piece[2:] - ord("0") < 10)).any():
            return True
    return False


def _ends(text: Text, end: int, count: int) -> Grid:
    """Return the cells of the first lines and the last, each line being a row."""
    last = end
    for _ in range(HEAD):
        last = text.raw.rfind(b"\n", 0, last)
    first = b"".join(islice(io.BytesIO(text.raw), FIRST))
    grid = replace(text, raw=first + text.raw[last + 1 : end]).grid()
    _require(len(grid) and grid.rows[-1] == FIRST + HEAD and (grid.cells[-1] != "").sum() > 1)
    return replace(grid, rows=grid.rows + (grid.rows > FIRST) * (count - FIRST - HEAD))


@cache
def _exactly() -> dict[str, Any]:
    """Return the option that older versions of pandas need to round as Python does."""
    read = pd.read_csv(io.StringIO("\n".join(_DIGITS)), header=None)[0].tolist()
    return {} if read == [*map(float, _DIGITS)] else {"float_precision": "round_trip"}


def _parse(
    file: str | io.BytesIO,
    skipped: int,
    delimiter: str,
    decimal: str,
    width: int,
    numeric: Mapping[int, bool],
    options: Options,
) -> pd.DataFrame:
    declared = {str(word) for word in options.missing}
    # pandas would take -99.0 for -99, and 1000 for 1e3. Codes in digits are removed later.
    _require(all(word.removeprefix("-").isdigit() for word in filter(is_number, declared)))
    words = [word for word in MISSING_NUMBER | declared if not is_number(word)]
    missing: Any = dict.fromkeys(numeric, words)
    table: pd.DataFrame = pd.read_csv(
        file,
        sep=delimiter,
        header=None,
        names=range(width),
        decimal=decimal,
        # As categories, pandas may turn 007 into 7, and a German 1.000 into 1.0.
        dtype={at: object for at in range(width) if at not in numeric},
        na_values=missing,
        keep_default_na=False,
        skipinitialspace=True,
        skiprows=skipped,
        compression=None,
        dtype_backend="numpy_nullable",  # which tells whole numbers with gaps from others
        **_exactly(),
    )
    return table


def _numbers(column: pd.Series, head: Cells, *, whole: bool) -> Cells:
    _require(column.dtype == ("Int64" if whole else "Float64"))
    gaps: dict[str, Any] = {"na_value": np.nan} if column.hasnans else {}
    values = column.to_numpy(float, **gaps)
    _require(max(np.nanmax(values), -np.nanmin(values)) < (EXACT if whole else np.inf))
    return replace(head, parsed=values)


def _words(column: pd.Series, rows: Ints, delimiter: str) -> Cells:
    codes, words = pd.factorize(column.to_numpy())  # by their first rows
    _require(codes.min() >= 0)
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    return Cells(np.strings.strip(np.array(words, TEXT)), rows[firsts], delimiter, codes=codes)


def _require_filled_rows(columns: list[Cells], count: int) -> None:
    """Refuse a row that may be empty, and so no observation."""
    empty = np.ones(count, bool)
    for each in columns:
        empty &= (each.cells == "")[each.codes] if each.parsed is None else np.isnan(each.parsed)
        if not empty.any():
            return
    raise _UntidyError
