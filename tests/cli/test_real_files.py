"""Archives, downloads and codes, and queries on them."""

import bz2
import gzip
import io
import lzma
import zipfile

import openpyxl
import pandas as pd
import pytest

import optmodels as om
from optmodels.cli.main import main

PLAIN = b"a,b\n1,2.5\n3,4.5\n"


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def stata(frame, **options):
    frame.to_stata(buffer := io.BytesIO(), write_index=False, **options)
    return buffer.getvalue()


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "data").write_bytes(content)
        return om.read_table(tmp_path / "data")

    return read


@pytest.mark.parametrize(
    "pack",
    [
        bz2.compress,
        lzma.compress,
        lambda raw: zipped({"d/t.csv": raw, "__MACOSX/d/._t.csv": "", "Metadata_t.csv": ""}),
        lambda raw: gzip.compress(stata(pd.read_csv(io.BytesIO(raw)), version=114)),
        lambda _: zipped({"t.xlsx": workbook([["a", "b"], [1, 2.5], [3, 4.5]])}),
    ],
)
def test_a_packed_file(read, pack):
    assert read(pack(PLAIN)).to_dict("list") == {"a": [1, 3], "b": [2.5, 4.5]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (bytes(12) + b"\xc2\xea\x81\x60\xb3\x14", "a SAS file"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD", "a SAS file"),
        (b"$FL2@(#) IBM SPSS \xff", "an SPSS file"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3\xff"), "RData"),
        (b"\x80\x04\x95\x02\x81\x8d", "not a CSV"),
        (zipped({"a.csv": PLAIN, "b.csv": PLAIN}), "holds 2 files"),
        (
            workbook([["r", "n", "k"], ["A", 1, 2], ["B", 3, 4], ["Total", 4, 6], ["Source: us"]]),
            "'Total'",
        ),
    ],
    ids=range(7),
)
def test_what_is_not_read_is_named(read, content, cause):
    with pytest.raises(om.DataError, match=cause):
        read(content)


def test_a_header_of_years(read):
    rows = [["Source", "Indicators"], [], ["Country", 2019, 2020], ["A", 1.5, 2.5], ["B", 1.1, 2.2]]
    download = "".join("".join(f'"{cell}",' for cell in row) + "\n" for row in rows).encode(
        "utf-8-sig"
    )
    for content in (workbook(rows), download):
        assert read(content).to_dict("list") == {
            "Country": ["A", "B"],
            "2019": [1.5, 1.1],
            "2020": [2.5, 2.2],
        }
    assert len(read(b"firm,born,died\nA,1990,1995\nB,1991,\n")) == 2


def test_codes_neither_merge_nor_settle_the_decimal_mark_in_silence(read):
    with pytest.warns(om.OptModelsWarning, match="one number: .*'10.1', and .*'10.10'"):
        read(b"industry,y\n10.1,1\n10.10,2\n")
    with pytest.warns(om.OptModelsWarning, match="decimal mark is in doubt"):
        months = read(b"month\tsales\n01.2020\t16.310\n10.2020\t950\n")["month"]
    assert months.tolist() == ["01.2020", "10.2020"]


def test_stata_years_are_numbers_and_its_days_are_dates(read):
    dates = pd.to_datetime(["2001-01-01", None])
    data = read(stata(pd.DataFrame({"y": dates, "d": dates}), convert_dates={"y": "ty", "d": "td"}))
    assert data.iloc[0].tolist() == [2001, dates[0]]


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("state != '06'", "'state', which holds numbers"),
        ("y > 0 & `the name` not in [1, 2]", "'the name', which holds text"),
        ("state.isin(['06'])", "holds numbers"),
        ("state != 6 & `the name` != 'c'", None),
    ],
)
def test_a_query_compares_like_with_like(tmp_path, capsys, query, cause):
    (tmp_path / "t.csv").write_text("y,state,the name\n1,06,a\n2,08,b\n4,08,a\n3,36,b\n")
    (spec := tmp_path / "s.toml").write_text(
        f'model = "LinearIV"\nformula = "y ~ 1"\n[data]\npath = "t.csv"\nquery = "{query}"\n'
    )
    assert (main(["run", str(spec)]) == 0) == (cause is None)
    assert (cause or "3.0000") in "".join(capsys.readouterr())
