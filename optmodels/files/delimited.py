"""Text files: their encoding, their delimiter and their cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from optmodels.base.errors import DataError, DataWarning, warn
from optmodels.base.spelling import is_number
from optmodels.files.grid import HEAD, Grid, Record
from optmodels.files.options import Options

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, which it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BINARY = "This is not a CSV, TSV, Excel (.xlsx), Stata or Parquet file."
_ADVICE = "Save it as UTF-8, or for data set the option encoding, such as 'cp1251' or 'gbk'."


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Decode by the byte-order mark, or as told, or as UTF-8, or else as Windows-1252."""
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding)
    encoding = encoding or _wide_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        row = len((error.object[: error.start].decode(error.encoding, "replace") + ".").split("\n"))
    # If other letters are valid UTF-8, a code page would spell one category in two ways.
    if encoding is None and not re.search("[\u00c0-\u017f]", raw.decode("utf-8", "ignore")):
        with suppress(UnicodeDecodeError):
            return _western(raw)
    raise DataError(f"Row {row} is not valid {encoding or 'UTF-8'}. {_ADVICE}")


def _wide_encoding(raw: bytes) -> str | None:
    start = raw[:1000]
    even, odd = (half.count(0) > len(half) / 2 for half in (start[::2], start[1::2]))
    return None if even == odd else "utf-16-be" if even else "utf-16-le"


def _western(raw: bytes) -> str:
    text = raw.decode("cp1252")
    if odd := re.search(r"[^\x00-\x7f]{3,}|[a-z][¹³¿¾][a-z]", text):
        warn(
            f"The file is not UTF-8, and as Windows-1252 it holds {odd[0][:20]!r}. {_ADVICE}",
            DataWarning,
        )
    return text


@dataclass(frozen=True)
class Text:
    """A text file in UTF-8, whose first line may have `declared` its delimiter."""

    raw: bytes
    delimiter: str
    declared: bool

    def grid(self) -> Grid:
        """Split it into cells."""
        try:
            grid = Grid.of(_records(self.raw, self.delimiter, strict=True), self.delimiter)
        except csv.Error:
            grid = Grid.of(_records(self.raw, self.delimiter, strict=False), self.delimiter)
        return grid[1:] if self.declared else grid


def read_text(raw: bytes, options: Options) -> Text:
    """Decode a text file, and find its delimiter."""
    # Text in two or four bytes has a mark or many zeros, and may hold any byte.
    narrow = not (options.encoding or raw.startswith(tuple(_MARKS)) or _wide_encoding(raw))
    if narrow and re.search(b"[\x01-\x08]", raw[:1000]):
        raise DataError(_BINARY)
    if not (narrow and np.frombuffer(raw, np.uint8).max() < 128):  # else it is UTF-8 already
        # A file that was saved again may have two marks.
        raw = decode(raw, options.encoding).lstrip("\ufeff").encode()
    start = raw[:4000].decode(errors="ignore")[:1000]
    if re.search("[\x01-\x08]", start):
        raise DataError(_BINARY)
    # NUL pads fixed-width exports, and Ctrl-Z ends files from DOS.
    raw = (raw.replace(b"\0", b"") if b"\0" in raw else raw).rstrip(b"\x1a")
    declared = re.match(r'"?sep=(.)"?[\r\n]', start)
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(raw))
    return Text(raw, delimiter, bool(declared))


def _reader(raw: bytes, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(raw), "utf-8")
    source = (line.strip() for line in lines) if delimiter == " " else lines
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _records(raw: bytes, delimiter: str, *, strict: bool) -> Iterator[Record]:
    """Yield the rows. Lax reading allows text after a closing quote, but no line break in one."""
    row = 0
    with suppress(*() if strict else (csv.Error,)):
        for cells in _reader(raw + b"\n", delimiter, strict=strict):
            if not strict and any("\n" in cell for cell in cells):
                break
            row += 1
            yield row, cells
        else:
            return
    raise DataError(f"Row {row + 1} opens a quotation mark that it does not close. Correct it.")


def _delimiter(raw: bytes) -> str:
    """Choose the delimiter that gives rows of one width under a header, and the most numbers."""
    scores = {delimiter: _score(raw, delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    if any(scores[best]):
        return best
    return " " if _score(raw, " ")[0] else "\t"


def _score(raw: bytes, delimiter: str) -> tuple[int, int]:
    rows: list[list[str]] = []
    with suppress(csv.Error):  # an open quote, which reading the file reports
        rows.extend(islice(filter(None, _reader(raw, delimiter, strict=False)), HEAD))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0, 0
    width, count = widths.most_common(1)[0]
    # One column of numbers with decimal commas splits evenly too, but its header does not.
    if width == 2 and all(is_number(delimiter.join(row)) for row in rows if len(row) > 1):
        return 0, 0
    cells = (cell.strip() for row in rows if len(row) == width for cell in row)
    return sum(len(cell) for cell in cells if is_number(cell)), count
