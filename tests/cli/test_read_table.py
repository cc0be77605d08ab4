import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import optmodels as om

CLEAN = "wage,income,región\n3.5,16310,Norte\n,21800,Sür\n-0.25,950,Norte\n1234.5,1234567,\n"
EXPECTED = pd.DataFrame(
    {
        "wage": [3.5, np.nan, -0.25, 1234.5],
        "income": [16310, 21800, 950, 1234567],
        "región": ["Norte", "Sür", "Norte", None],
    }
)
SEMICOLONS = CLEAN.replace(",", ";")
COMMAS = SEMICOLONS.replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def read(content, name="data.csv", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return om.read_table(folder / name, **options)

    return read


def grouped(text, mark):
    for whole in ("16310", "21800", "1234567", "1234"):
        spelled = f"{int(whole):,}".replace(",", mark)
        text = text.replace(whole, spelled)
    return text


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    "decomposed accents": CLEAN.replace("ó", "o\u0301").replace("ü", "u\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("\n,", "\nNA,").replace(",\n", ",NA\n").replace(",", "   "),
    "semicolons": SEMICOLONS,
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "decimal commas": COMMAS,
    "thousands points": grouped(COMMAS, "."),
    "thousands spaces": grouped(COMMAS, "\u00a0"),
    "thousands apostrophes": grouped(SEMICOLONS, "'"),
    "thousands commas": grouped(SEMICOLONS, ","),
    "quoted thousands": CLEAN.replace("16310", '"16,310"').replace("1234567", '"12,34,567"'),
    "currency": CLEAN.replace("3.5", "$3.50").replace("-0.25", "-$0.25"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "title": "Wages, 1975\n\n" + CLEAN,
    "title with as many commas": "Wages, 1975 wave, women\n\n" + CLEAN,
    "title with more commas": "Wages, income, region, women\n" + CLEAN,
    "comments": "# wages, income, region\n# of women\n" + CLEAN,
    "padded title": "Wages;;\nExported:;2024;\n;;\n" + COMMAS,
    "group names": "Money,,Place\n" + CLEAN,
    "empty rows": CLEAN.replace("Sür\n", "Sür\n\n,,\n   \n") + ",,\n\n",
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", "\u00a0\n "),
    "spaces round quotes": CLEAN.replace("3.5,", ' "3.5" ,'),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    **{word: CLEAN.replace("\n,", f"\n{word},") for word in (".", "NA", "#N/A", "n/a", ".b")},
    "missing text": CLEAN.replace(",\n", ",NA\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, form):
    pd.testing.assert_frame_equal(read(SAVED[form]), EXPECTED, check_exact=True)


REFUSED = {
    "row 4 of column 'wage' holds 'refused'": CLEAN.replace("-0.25", "refused"),
    "row 2 of column 'income' holds '#DIV/0!'": CLEAN.replace("16310", "#DIV/0!"),
    "row 3 of column 'income' holds '21_800'": CLEAN.replace("21800", "21_800"),
    "row 4 of column 'wage' holds '--0.25'": CLEAN.replace("-", "--"),
    "marks differ: row 4 .* '-0.25', but row 2 .* '3,5'": SEMICOLONS.replace("3.5", "3,5"),
    "in doubt: row 2 of column 'b' holds '1.234'": "a;b\n1;1.234\n2;950\n",
    "in doubt: row 2 of column 'c' holds '1,234'": "a;b;c\n0.5;0,5;1,234\n1.5;1,5;2,345\n",
    "units differ: row 2 .* '5%', but row 3 .* '0.07'": "a,b\n1,5%\n2,0.07\n",
    r"units differ: row 2 .* '\$5', but row 3 .* '€7'": "a,b\n1,$5\n2,€7\n",
    "row 2 of column 'b' holds '-'": "a,b\n1,-\n2,-\n3,-\n4,5\n5,6\n",
    "truth values, row 3 of column 'b' holds 'ture'": "a,b\n1,true\n2,ture\n3,false\n",
    "has 3 cells, but row 2 has 4": CLEAN.replace("16310", "16,310"),
    "has 4 cells, but row 2 has 5": CLEAN.replace("16310", "16,310").replace("\n", ",\n"),
    "has 3 cells, but row 5 has 2": CLEAN[:-5],
    "Row 3 opens a quotation mark": CLEAN.replace("Sür", '"Sür'),
    "Row 2 holds words .*'USD'": CLEAN.replace("\n", "\nUSD,USD,\n", 1),
    "last row, 6, is labelled 'Total'": CLEAN + "1237.75,1273627,Total\n",
    "No row of column names stands above the numbers in row 1": CLEAN.partition("\n")[2],
    "above the numbers in row 2": "Wages\n" + CLEAN.partition("\n")[2],
    "more than one column 'wage'": CLEAN.replace("income", "wage"),
    "no data below the header": "a,b\n",
    "is empty": "\n \n",
    "Row 3 is not valid UTF-8": CLEAN.encode().replace("ü".encode(), b"\xfc"),
    "not a CSV": b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x01\x02",
    r"Save it as plain \.xlsx": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "not a readable Excel file": b"PK\x03\x04 cut short",
    "not a readable Parquet file": b"PAR1 cut short",
    "not a readable Stata file": b"<stata_dta> cut short",
    "not a readable gzip file": gzip.compress(CLEAN.encode())[:-9],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_faulty_or_ambiguous_file_is_refused_with_its_cause(read, cause):
    with pytest.raises(om.DataError, match=rf"data\.csv.*{cause}"):
        read(REFUSED[cause])


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("a;b\n1;1.234\n2;950\n", {"decimal": ","}, [1234, 950]),
        ("a;b\n1;1.234\n2;950\n", {"decimal": "."}, [1.234, 950]),
        ("a;b\n0,5;1.234\n2;950\n", {}, [1234, 950]),
        ("a,b\n1,1.234\n2,950\n", {}, [1.234, 950]),
        ("b\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("a,b\n1,5%\n2,12.5%\n", {}, [0.05, 0.125]),
        ("a,b\n1,-\n2,-99.0\n3,4\n", {"missing": ["-", -99]}, [np.nan, np.nan, 4]),
        ("a,b\n1,007\n2,NA\n3,3+\n", {"text": "b"}, ["007", "NA", "3+"]),
        ("a,b\nkg,m\n1,2\n3,4\n", {"skip": [2]}, [2, 4]),
        ("b,1990,1991\n7,1,2\n8,3,4\n", {"header": 1}, [7, 8]),
        ("a:b\n1:2\n", {"delimiter": ":"}, [2]),
        ("a,b\n1,Тула\n".encode("cp1251"), {"encoding": "cp1251"}, ["Тула"]),
        (",b\n0,NA\n1,2\n2,3\n", {}, [np.nan, 2, 3]),
        ("a,,b\n1,2,3\n4,5,6\n", {}, [3, 6]),
        ("a,b\n1,TRUE\n2,false\n", {}, [True, False]),
        ('a,b\n1,"x;y\nz"\n2,None\n', {}, ["x;y\nz", "None"]),
        ("a,b\n1,9007199254740993\n2,\n", {}, pd.array([2**53 + 1, None])),
        (f"a,b\n1,{2**64}\n2,{2**64 + 1}\n", {}, [str(2**64), str(2**64 + 1)]),
    ],
)
def test_options_and_kinds_of_column(read, content, options, values):
    column = read(content, **options)["b"]
    pd.testing.assert_series_equal(column, pd.Series(values, name="b"), check_exact=True)


@pytest.mark.parametrize(
    ("content", "warning", "values"),
    [
        ('a,b\n1,"1,234"\n2,950\n', "in doubt: row 2", [1234, 950]),
        ("a,b\n1,2\n3,4\nSource: PSID\n", "row 4 on.*Source: PSID", [2, 4]),
        ("a,b\n1,ZA\n2,NA\n", "two-letter codes", ["ZA", None]),
        ("a,b\n1,North\n2,north\n", "two categories: row 2.*row 3", ["North", "north"]),
        ("a,b\n1,Тула\n".encode("cp1251"), "option encoding", ["Òóëà"]),
    ],
)
def test_a_guess_is_announced(read, content, warning, values):
    with pytest.warns(om.OptModelsWarning, match=warning):
        column = read(content)["b"]
    pd.testing.assert_series_equal(column, pd.Series(values, name="b"))


def test_a_stray_word_far_down_is_found(read):
    rows = [f"{at},{at / 7}" for at in range(5000)]
    assert read("\n".join(["a,b", *rows]))["b"].tolist() == [at / 7 for at in range(5000)]
    rows[4500] = "4500,see note"
    with pytest.raises(om.DataError, match="row 4502 of column 'b' holds 'see note'"):
        read("\n".join(["a,b", *rows]))


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False)] * 2), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), ("\t", ".")]),
)
def test_every_digit_survives_any_delimiter_and_decimal_mark(read, rows, style):
    frame = pd.DataFrame([(0.5, 0.25), *rows], columns=["a", "b"])
    text = frame.to_csv(index=False, sep=style[0], decimal=style[1])
    pd.testing.assert_frame_equal(read(text), frame, check_exact=True)


@pytest.mark.parametrize("kind", ["excel", "stata", "parquet"])
def test_binary_files_are_known_by_their_content(tmp_path, kind):
    path = tmp_path / "DATA.bin"
    options = {"stata": {"write_index": False, "version": 118}, "excel": {"index": False}}
    with path.open("wb") as file:
        getattr(EXPECTED, f"to_{kind}")(file, **options.get(kind, {}))
    pd.testing.assert_frame_equal(om.read_table(path), EXPECTED, check_dtype=False)


def test_stata_labels_leave_numbers_as_numbers(tmp_path):
    frame = pd.DataFrame({"educ": np.array([0, 12, 100], np.int8)})
    frame.to_stata(tmp_path / "d.dta", write_index=False, value_labels={"educ": {0: "none"}})
    assert (om.read_table(tmp_path / "d.dta")["educ"] ** 2).tolist() == [0, 144, 10_000]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_with_notes_a_title_and_numbers_typed_as_text(tmp_path):
    table = [["Wages"], [], [None, "a", "b"], [None, 1.234, "#N/A"], [None, "2,5", " 7 "]]
    path = workbook(tmp_path / "d.xlsx", Notes=[["Read me"], ["From the PSID"]], Data=table)
    expected = pd.DataFrame({"a": [1.234, 2.5], "b": [np.nan, 7]})
    pd.testing.assert_frame_equal(om.read_table(path), expected)


def test_several_sheets_and_error_cells(tmp_path):
    first, second = [["a"], [1], [2]], [["a"], [3], ["#REF!"], [4], [5]]
    path = workbook(tmp_path / "d.xlsx", First=first, Second=second)
    with pytest.warns(om.OptModelsWarning, match="'First', 'Second'"):
        assert om.read_table(path)["a"].tolist() == [1, 2]
    with pytest.raises(om.DataError, match="row 3 of column 'a' holds '#REF!'"):
        om.read_table(path, sheet="Second")
    with pytest.raises(om.DataError, match="Did you mean 'Second'"):
        om.read_table(path, sheet="Secnd")


def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch):
    path = workbook(tmp_path / "d.xlsx", Data=[["a"], [1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(om.SpecificationError, match=r"optmodels\[files\]"):
        om.read_table(path)


@pytest.mark.parametrize(
    "options",
    [{"header": 0}, {"decimal": ";"}, {"encoding": "klingon"}, {"delimiter": ";;"}, {"sheet": "A"}],
)
def test_a_wrong_option_is_named(read, options):
    with pytest.raises(om.SpecificationError, match=next(iter(options))):
        read(CLEAN, **options)


def test_a_path_that_is_no_file(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(om.DataError, match="Cannot open"):
            om.read_table(path)


@pytest.mark.parametrize(
    ("content", "decimal"),
    [('y,codes\n1.234,"1,2"\n2.345,"3,4"\n', "."), ("y;codes\n1,234;10.1\n2,345;25.2\n", ",")],
)
def test_one_column_of_codes_does_not_quietly_decide_the_decimal_mark(read, content, decimal):
    with pytest.warns(om.OptModelsWarning, match="column 'y'.*as in column 'codes'"):
        read(content)
    assert list(read(content, decimal=decimal, text=["codes"])["y"]) == [1.234, 2.345]


def test_a_second_byte_order_mark_is_no_part_of_a_name(read):
    assert list(read("\ufeff\ufeff" + CLEAN)) == list(EXPECTED)


def test_formulas_that_were_never_calculated_get_a_warning(tmp_path):
    book = openpyxl.Workbook()
    for row in (["y", "x"], [1, 2], [2, "=A3*2"], [3, None]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(om.OptModelsWarning, match="formulas in 'B3' have no stored value"):
        assert om.read_table(tmp_path / "book.xlsx")["x"].count() == 1
