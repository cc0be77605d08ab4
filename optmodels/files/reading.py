"""From a path to a DataFrame."""

import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from optmodels.base.errors import (
    DataError,
    OptModelsError,
    SpecificationError,
    gathering_warnings,
    listing,
)
from optmodels.files import workbook
from optmodels.files.columns import Cells, typed_columns
from optmodels.files.delimited import read_text
from optmodels.files.formats import packing, unpacked
from optmodels.files.grid import Grid
from optmodels.files.layout import find_table
from optmodels.files.options import Options
from optmodels.files.tidy import read_tidy
from optmodels_solvers.arrays import Ints

_CELL_OPTIONS = {"header", "skip", "decimal", "missing", "text"}
_OPTIONS = {"text": {"delimiter", "encoding", *_CELL_OPTIONS}, "Excel": {"sheet", *_CELL_OPTIONS}}


@gathering_warnings()
def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: int | None = None,
    skip: Iterable[int] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Iterable[str | float] = (),
    text: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata or Parquet file.

    The encoding, the delimiter, the decimal mark and the row of names are worked out from the
    file. The options are for the cases where a message asks for one. Rows are numbered from 1, as
    a spreadsheet shows them.

    Parameters
    ----------
    path : str or path
        A local file, which may be compressed with gzip, bzip2, xz or zip.
    sheet : str, optional
        By default the first sheet that holds numbers.
    header : int, optional
        The row of column names.
    skip : list of int, optional
        Rows to leave out, such as one of units or totals.
    delimiter : str, optional
    decimal : {".", ","}, optional
    encoding : str, optional
        For a file without a byte-order mark. By default UTF-8, or failing that Windows-1252.
    missing : list, optional
        Words or numbers that mean a missing value, besides ``.``, ``NA``, ``#N/A`` and the like.
    text : list of str, optional
        Columns to keep as they are written.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    DataError
        If the file is ambiguous or malformed, or a column of numbers holds a stray word. The
        message names the row and the column.
    """
    options = Options(sheet, header, skip, delimiter, decimal, encoding, missing, text)
    return read(path, options)[0]


def read(
    path: str | os.PathLike[str], options: Options, needed: Callable[[str], bool] = lambda _: True
) -> tuple[pd.DataFrame, pd.Index]:
    """Return the data, and the number of each row in the file. Only `needed` columns are typed."""
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"Expected the path of a file, not a {type(path).__name__}.")
    raw = saved = read_bytes(path)
    with _naming(path, packing(raw)):
        raw, kind = unpacked(raw, Path(path))
    given = {name for name, value in asdict(options).items() if value not in (None, ())}
    if idle := given - _OPTIONS.get(kind, set()):
        raise SpecificationError(f"{kind.title()} files have no option {listing(sorted(idle))}.")
    with _naming(path, kind):
        if kind in ("Stata", "Parquet"):
            frame = _stata(raw) if kind == "Stata" else pd.read_parquet(io.BytesIO(raw))
            return frame, pd.RangeIndex(1, len(frame) + 1, name="row")
        if kind == "Excel":
            columns, rows = _by_cell(workbook.read_grid(raw, options), options)
        else:
            text = read_text(raw, options)
            as_saved = text.raw == saved and os.path.isfile(path)
            tidy = read_tidy(text, options, needed, os.path.abspath(path) if as_saved else None)
            columns, rows = tidy or _by_cell(text.grid(), options)
    with _naming(path):
        frame = pd.DataFrame(typed_columns(columns, options, needed), copy=False)
    return frame, pd.Index(rows, name="row")


def _by_cell(grid: Grid, options: Options) -> tuple[dict[str, Cells], Ints]:
    positions, body = find_table(grid, options)
    return {name: Cells.of(body, at) for name, at in positions.items()}, body.rows


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the content of a file, or say why not."""
    try:
        return Path(os.path.expanduser(path)).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {os.fspath(path)}: {error.strerror}.") from None


def _stata(raw: bytes) -> pd.DataFrame:
    """Read labelled values and years as numbers, and empty strings as missing, as Stata does."""
    load: Callable[..., Any] = partial(
        pd.read_stata, convert_categoricals=False, preserve_dtypes=False
    )
    frame: pd.DataFrame = load(io.BytesIO(raw))
    # Before pandas 3, yearly dates are objects.
    dates = [name for name in frame if pd.api.types.infer_dtype(frame[name]).startswith("datetime")]
    if dates:
        stored = load(io.BytesIO(raw), convert_dates=False, columns=dates)
        for name in dates:
            years = pd.DatetimeIndex(frame[name].astype("datetime64[s]")).year
            if (stored[name] == years)[stored[name].notna()].all():
                frame[name] = stored[name]
    return frame.mask(frame == "")


@contextmanager
def _naming(path: str | os.PathLike[str], kind: str | None = None) -> Iterator[None]:
    """Put the file's name on errors, among them those of the library that reads this `kind`."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from None
    except ImportError:
        raise SpecificationError(
            f"{kind} files need an extra. Install it with: pip install 'optmodels[files]'"
        ) from None
    except Exception as error:  # these libraries raise a dozen types for a damaged file
        if kind is None or isinstance(error, OptModelsError | Warning | MemoryError):
            raise
        cause = str(error).partition("\n")[0]
        raise DataError(f"{os.fspath(path)} is not a readable {kind} file: {cause}") from error
