"""The cells of a text file or a sheet, before anything is known of their meaning."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from optmodels_solvers.arrays import Flags, Ints

Record = tuple[int, Sequence[str]]  # a row's number in the file, and its cells

HEAD = 200  # rows from which the layout of a file is worked out
_CHUNK = 500
TEXT = np.dtypes.StringDType()


@dataclass(frozen=True)
class Grid:
    """Rows that are not empty, with their cells trimmed and padded to one width.

    Attributes
    ----------
    cells : ndarray of str, shape (n, k)
    rows : ndarray
        Each row's number as an editor or a spreadsheet shows it.
    widths : ndarray
        The number of cells that each row had in the file.
    delimiter : str or None
        None for a sheet.
    stored : ndarray or None
        The cells that a sheet stores as numbers, whose decimal mark is therefore a point.
    """

    cells: np.ndarray
    rows: Ints
    widths: Ints
    delimiter: str | None = None
    stored: Flags | None = None

    @classmethod
    def of(cls, records: Iterable[Record], delimiter: str | None = None) -> Grid:
        """Pack records a chunk at a time, since Python's strings take four times the memory."""
        blocks, rows, widths = [np.empty((0, 0), TEXT)], [], []
        records = iter(records)
        while chunk := list(islice(records, _CHUNK)):
            rows += [row for row, _ in chunk]
            widths += [len(cells) for _, cells in chunk]
            width = max(widths[-len(chunk) :])
            padded = [c if len(c) == width else [*c, *[""] * (width - len(c))] for _, c in chunk]
            blocks.append(np.strings.strip(np.array(padded, TEXT)))
        cells = np.empty((len(rows), max(widths, default=0)), TEXT, order="F")
        end = len(rows)
        while blocks:
            block = blocks.pop()
            cells[end - len(block) : end, : block.shape[1]] = block
            end -= len(block)
        grid = cls(cells, np.array(rows, int), np.array(widths, int), delimiter)
        return grid.where((cells != "").any(axis=1))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, kept: slice | Flags) -> Grid:
        return replace(
            self,
            cells=self.cells[kept],
            rows=self.rows[kept],
            widths=self.widths[kept],
            stored=None if self.stored is None else self.stored[kept],
        )

    def where(self, kept: Flags) -> Grid:
        """Keep the marked rows."""
        return self if kept.all() else self[kept]
