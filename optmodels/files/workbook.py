"""Excel workbooks: the sheet that holds the data, and its cells."""

from __future__ import annotations

import io
import re
import zipfile
from dataclasses import replace
from datetime import datetime, time
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from optmodels.base.errors import DataError, DataWarning, listing, suggestion, warn
from optmodels.base.spelling import is_number
from optmodels.files.grid import HEAD, Grid
from optmodels.files.options import Options
from optmodels_solvers.filters import filtering

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# A cell with a formula and no value. One of the type "str" has the empty text as its value.
_UNCALCULATED = re.compile(
    rb'<c r="(\w+)"(?![^>]* t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)


def read_grid(raw: bytes, options: Options) -> Grid:
    """Return the cells of the sheet asked for, or else of the first that holds a table."""
    import openpyxl

    with filtering("ignore", module="openpyxl"):  # on styles that it does not keep
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        name = options.sheet or _data_sheet(sheets)
        if name not in sheets:
            raise DataError(f"There is no sheet {name!r}. {suggestion(name, sheets)}")
        _warn_of_uncalculated(raw, sheets[name])
        return _grid(sheets[name])


def _warn_of_uncalculated(raw: bytes, sheet: ReadOnlyWorksheet) -> None:
    """Find formulas that openpyxl cannot tell from empty cells without a second pass."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        cells = _UNCALCULATED.findall(archive.read(sheet._worksheet_path))  # noqa: SLF001
    if cells:
        warn(
            f"The formulas in {listing(map(bytes.decode, cells), 3)} have no stored value, and are "
            "read as missing. Open the workbook in a spreadsheet program, and save it again.",
            DataWarning,
        )


def _data_sheet(sheets: dict[str, ReadOnlyWorksheet]) -> str:
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
    if len(visible) == 1:
        return visible[0]
    tables = [name for name in visible if _holds_numbers(_grid(sheets[name], HEAD))]
    if len(tables) > 1:
        warn(
            f"The sheets {listing(tables)} all hold numbers, and the first is read. "
            "The option sheet chooses one.",
            DataWarning,
        )
    return (tables or list(sheets))[0]


def _holds_numbers(grid: Grid) -> bool:
    lower = grid.cells[len(grid) // 2 :]
    return any(sum(map(is_number, column)) >= len(column) / 2 > 0 for column in lower.T)


def _grid(sheet: ReadOnlyWorksheet, most: int | None = None) -> Grid:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the data short
    values = list(islice(sheet.iter_rows(values_only=True), most))
    grid = Grid.of((row, [*map(_text, cells)]) for row, cells in enumerate(values, 1))
    stored = np.zeros(grid.cells.shape, bool)
    for flags, row in zip(stored, grid.rows, strict=True):
        flags[: len(values[row - 1])] = [type(value) in (int, float) for value in values[row - 1]]
    return replace(grid, stored=stored, widths=np.full(len(grid), grid.cells.shape[1]))


def _text(value: object) -> str:
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    return "" if value is None else str(value)
