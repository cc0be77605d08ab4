"""Where the table is among a file's rows: below any title, and above any notes."""

import re
import unicodedata
from collections import Counter

import numpy as np

from optmodels.base.errors import DataError, DataWarning, listing, warn
from optmodels.base.spelling import MISSING_NUMBER, is_number
from optmodels.files.grid import HEAD, Grid
from optmodels.files.options import Options
from optmodels_solvers.arrays import Flags

_YEAR = re.compile(r"(1[89]|2[01])\d\d")
_TOTAL = re.compile(r"((grand )?totals?|totale|sum|summe|gesamt|mean|average):?", re.I)


def find_table(grid: Grid, options: Options) -> tuple[dict[str, int], Grid]:
    """Return the position of each column by its name, and the rows of data."""
    grid = grid.where(~np.isin(grid.rows, options.skip))
    if not len(grid):
        raise DataError("The file is empty.")
    if options.header is None:
        at = _header(grid[:HEAD], options)
    elif options.header in grid.rows:
        at = int(np.searchsorted(grid.rows, options.header))
    else:
        raise DataError(f"Row {options.header} is empty, so it cannot be the header.")
    header, body = grid[at : at + 1], _without_notes(grid[at + 1 :], options)
    if not len(body):
        raise DataError(f"There are no data below the header in row {header.rows[0]}.")
    _check_widths(header, body)
    _check_first_and_last(body, options)
    return _names(header, body), body


def _kinds(grid: Grid, options: Options) -> tuple[Flags, Flags, Flags]:
    """Mark the cells that are numbers, those that are words, and the columns mostly of numbers."""
    missing = MISSING_NUMBER | set(map(str, options.missing))
    numbers = np.vectorize(is_number, [bool])(grid.cells.astype(object))
    words = ~numbers & ~np.vectorize(missing.__contains__, [bool])(grid.cells.astype(object))
    # The lower half, since a title and the header can outnumber the rows of a small table.
    lower = slice(len(grid) // 2, None)
    return numbers, words, numbers[lower].sum(axis=0) > words[lower].sum(axis=0)


def _header(head: Grid, options: Options) -> int:
    """Return the row with the most words above the first row of numbers."""
    numbers, words, numeric = _kinds(head, options)
    data = numbers[:, numeric].sum(axis=1) > numeric.sum() / 2
    first = int(data.argmax()) if data.any() else len(head)
    counts = words[:first].sum(axis=1)
    if data.any() and _is_header_of_years(head, first, numbers):
        return first
    if data.any() and first and counts[-1] == head.widths[first]:
        width = head.widths[first]
        # A title with commas in it has as many words, but is longer, set apart, or a comment.
        apart = head.rows[:first] - np.arange(first) < head.rows[first - 1] - (first - 1)
        titles = apart | (counts > width) | np.strings.startswith(head.cells[:first, 0], "#")
        counts[:-1][titles[:-1]] = 0
    if first and counts.max() >= (head.cells[first - 1 :] != "").sum(axis=1).max() / 2:
        return int(counts.argmax())
    row = head.rows[min(first, len(head) - 1)]
    raise DataError(
        f"No row of column names stands above the numbers in row {row}. Add one, or give its "
        "number in the option header."
    )


def _is_header_of_years(head: Grid, at: int, numbers: Flags) -> bool:
    """Tell whether a row names columns by rising years, where no row above has names for all."""

    def years(row: int) -> list[int]:
        cells = head.cells[row, numbers[row]].tolist()
        return [int(cell) for cell in cells] if all(map(_YEAR.fullmatch, cells)) else []

    filled = (head.cells != "").sum(axis=1)
    own = years(at)
    rising = len(own) > 1 and bool((np.diff(own) > 0).all())
    unnamed = filled[:at].max(initial=0) <= filled[at] - len(own) + 1
    return rising and unnamed and at + 1 < len(head) and not years(at + 1)


def _without_notes(body: Grid, options: Options) -> Grid:
    """Leave out the last rows if each is a lone remark, such as the source."""
    filled = body.cells != ""
    full = np.flatnonzero(filled.sum(axis=1) > 1)
    if not len(full) or full[-1] + 1 == len(body):
        return body
    end = full[-1] + 1
    first = int(filled.any(axis=0).argmax())
    # In a column of names, a lone word is a unit without data unless the row is set apart.
    apart = body.rows[end] > body.rows[end - 1] + 1 or body.widths[end] == 1
    if not (apart or _kinds(body[:end][:HEAD], options)[2][first]):
        return body
    notes = body.cells[end:, first].tolist()
    if any(note in MISSING_NUMBER or is_number(note) for note in notes):
        return body
    warn(
        f"From row {body.rows[end]} on, the file holds only notes, left out: {notes[0][:60]!r}.",
        DataWarning,
    )
    return body[:end]


def _check_widths(header: Grid, body: Grid) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    named = np.flatnonzero(header.cells[0] != "")[-1] + 1
    spilled = (body.widths > header.widths[0]) & (body.cells[:, named:] != "").any(axis=1)
    for at in np.flatnonzero(spilled | (body.widths < named))[:1]:
        advice = (
            f"Name every column, and quote any cell that holds {body.delimiter!r}."
            if spilled[at]
            else "Complete that row, or list it in the option skip."
        )
        raise DataError(
            f"The header in row {header.rows[0]} has {header.widths[0]} cells, but row "
            f"{body.rows[at]} has {body.widths[at]}. {advice}"
        )


def _check_first_and_last(body: Grid, options: Options) -> None:
    """Refuse a row of units or of totals, which is no observation."""
    numbers, words, numeric = _kinds(body[:HEAD], options)
    if words[0, numeric].sum() > 1 and not numbers[0].any() and not options.text:
        raise DataError(
            f"Row {body.rows[0]} holds words ({listing(body.cells[0, words[0]], 3)}) above columns "
            "of numbers. If they are the names, give that row in the option header; if they are "
            "units or labels, in the option skip."
        )
    # A note below the total can pass for a row without data.
    last = max(np.flatnonzero((body.cells[-HEAD:] != "")[::-1].sum(axis=1) > 1)[:1], default=0) + 1
    for label, column in zip(body.cells[-last], body.cells.T, strict=True):
        if _TOTAL.fullmatch(label) and (column == label).sum() == 1 and not options.text:
            raise DataError(
                f"The last row, {body.rows[-last]}, is labelled {label!r}. List it in the option "
                "skip, or if it is an observation, name that column in the option text."
            )


def _names(header: Grid, body: Grid) -> dict[str, int]:
    used = (header.cells[0] != "") | (body.cells != "").any(axis=0)
    names = {
        int(at): unicodedata.normalize("NFC", re.sub(r"\s*[^\S ]\s*", " ", header.cells[0, at]))
        or f"Unnamed: {at}"
        for at in np.flatnonzero(used)
    }
    repeated = [name for name, count in Counter(names.values()).items() if count > 1]
    if repeated:
        raise DataError(
            f"The header in row {header.rows[0]} names more than one column {listing(repeated)}. "
            "Rename them, or give the row of names in the option header."
        )
    return {name: at for at, name in names.items()}
