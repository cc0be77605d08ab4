"""What kind of file some bytes are, once unpacked."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePath

from optmodels.base.errors import DataError, listing

_PACKED: dict[str, tuple[bytes, Callable[[bytes], bytes]]] = {
    "gzip": (rb"\x1f\x8b", gzip.decompress),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.decompress),
    "xz": (rb"\xfd7zXZ\0", lzma.decompress),
}
_ZIP = b"PK\x03\x04"
_SIGNATURES = {"Excel": _ZIP, "Parquet": b"PAR1", "Stata": rb"<stata_dta>|[h-s][\x01\x02]\x01\0"}
_SUFFIXES = {".xlsx": "Excel", ".xlsm": "Excel", ".parquet": "Parquet", ".dta": "Stata"}
_FRAME = "and pass the DataFrame, or save it as CSV, Stata or Parquet."
_UNPACK = "Unpack it first."
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an .xls workbook, or has a password. Save it as plain .xlsx.",
    rb"(?s)PK\x03\x04.{26}mimetype": "an OpenDocument file. Save it as .xlsx or CSV.",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": f"a SAS file. Use pandas.read_sas {_FRAME}",
    rb"\$FL[23]": f"an SPSS file. Use pandas.read_spss {_FRAME}",
    rb"RD[ABX][23]\n|X\n\0\0\0": f"an RData or RDS file of R. Use the package pyreadr {_FRAME}",
    rb"ARROW1\0|FEA1\0": f"a Feather file. Use pandas.read_feather {_FRAME}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file. Use scipy.io.loadmat {_FRAME}",
    rb"\x89HDF": f"an HDF5 file. Use pandas.read_hdf {_FRAME}",
    rb"SQLite format 3\0": f"an SQLite database. Use pandas.read_sql {_FRAME}",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": f"compressed with 7-Zip, RAR or Zstandard. {_UNPACK}",
    rb"(?s).{257}ustar[\0 ]": f"a tar archive. {_UNPACK}",
}
# What archives hold beside the data: a Mac's notes on files, and the World Bank's on indicators.
_BESIDE = re.compile(r"(^|/)(__MACOSX/|\.|Metadata_|readme)", re.IGNORECASE)


def packing(raw: bytes) -> str:
    """Name the way in which a file is compressed, should it be."""
    return next((name for name, (start, _) in _PACKED.items() if re.match(start, raw)), "zip")


def unpacked(raw: bytes, path: PurePath) -> tuple[bytes, str]:
    """Return the content of a file that may be compressed, and its kind."""
    packed = packing(raw)
    if packed in _PACKED:
        raw = _PACKED[packed][1](raw)
        path = path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path
    elif raw.startswith(_ZIP) and zipfile.is_zipfile(io.BytesIO(raw)):
        raw, path = _only_member(raw, path)
    elif raw.startswith(_ZIP) and path.suffix.lower() == ".zip":
        raise DataError("The archive is damaged, or was cut short.")
    if not raw:
        raise DataError("The file is empty.")
    for start, what in _NOT_READ.items():
        if re.match(start, raw):
            raise DataError(f"This is {what}")
    signed = (kind for kind, start in _SIGNATURES.items() if re.match(start, raw))
    return raw, next(signed, _SUFFIXES.get(path.suffix.lower(), "text"))


def _only_member(raw: bytes, path: PurePath) -> tuple[bytes, PurePath]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook is an archive too
            return raw, path
        names = [name for name in names if not _BESIDE.search(name)] or names
        if len(names) != 1:
            raise DataError(
                f"The archive holds {len(names)} files ({listing(names)}). Unpack the one to read."
            )
        return archive.read(names[0]), PurePath(names[0])
