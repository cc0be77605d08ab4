"""From a path to a DataFrame."""

import gzip
import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from optmodels.files import delimited, workbook
from optmodels.files.columns import typed_columns
from optmodels.files.layout import find_table
from optmodels.files.options import Options
from optmodels.numerics.errors import DataError, OptModelsError, SpecificationError, listing

_SIGNATURES = {b"PK\x03\x04": "Excel", b"PAR1": "Parquet", b"<stata_dta>": "Stata"}
_SUFFIXES = {".xlsx": "Excel", ".xlsm": "Excel", ".parquet": "Parquet", ".dta": "Stata"}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_CELL_OPTIONS = {"header", "skip", "decimal", "missing", "text"}
_OPTIONS = {"text": {"delimiter", "encoding", *_CELL_OPTIONS}, "Excel": {"sheet", *_CELL_OPTIONS}}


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
        A local file, which may be compressed with gzip.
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
    raw = read_bytes(path)
    with _naming(path, "gzip"):
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        kind = _kind(raw, Path(path))
    given = {name for name, value in asdict(options).items() if value not in (None, ())}
    if idle := given - _OPTIONS.get(kind, set()):
        raise SpecificationError(f"{kind.title()} files have no option {listing(sorted(idle))}.")
    with _naming(path, kind):
        if kind in ("Stata", "Parquet"):
            frame = _stata(raw) if kind == "Stata" else pd.read_parquet(io.BytesIO(raw))
            return frame, pd.RangeIndex(1, len(frame) + 1, name="row")
        grid = (workbook if kind == "Excel" else delimited).read_grid(raw, options)
    with _naming(path):
        positions, body = find_table(grid, options)
        frame = pd.DataFrame(typed_columns(positions, body, options, needed))
    return frame, pd.Index(body.rows, name="row")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the content of a file, or say why not."""
    try:
        return Path(os.path.expanduser(path)).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {os.fspath(path)}: {error.strerror}.") from None


def _kind(raw: bytes, path: Path) -> str:
    if not raw:
        raise DataError("The file is empty.")
    if raw.startswith(_OLD_EXCEL):
        raise DataError("This is an .xls workbook, or has a password. Save it as plain .xlsx.")
    signed = (kind for signature, kind in _SIGNATURES.items() if raw.startswith(signature))
    return next(signed, _SUFFIXES.get(path.suffix.lower(), "text"))


def _stata(raw: bytes) -> pd.DataFrame:
    """Read labelled values as their numbers, and empty strings as missing, as Stata does."""
    frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False, preserve_dtypes=False)
    return frame.mask(frame.isin([""]))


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
