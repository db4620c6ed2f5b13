import bz2
import gzip
import io
import lzma
import pickle
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from gridse.errors import InputError
from gridse.tables import limits
from gridse.tables.options import ReadOptions
from gridse.tables.reader import read_table

PLAIN = "name,value,std_dev\nSüd,1.012,0.004\nNord,-1234.5,0.01\n"
FRAME = pd.read_csv(io.StringIO(PLAIN))


@pytest.fixture
def read(tmp_path):
    def read(content, file="t.csv", names=(), **options):
        path = tmp_path / file
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions.of(**options), columns=list(FRAME), names=names)

    return read


def assert_plain(table):
    assert table.text("name").tolist() == ["Süd", "Nord"]
    assert table.numbers("value").tolist() == [1.012, -1234.5]
    assert table.numbers("std_dev").tolist() == [0.004, 0.01]


SAVED = {
    **{codec: PLAIN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "decomposed": PLAIN.replace("ü", "u\u0308"),
    "old line ends": PLAIN.replace("\n", "\r"),
    "german": PLAIN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "french": PLAIN.replace(",", "\t").replace(".", ",").replace("1234", "1\u202f234"),
    "thousands": PLAIN.replace("-1234.5", '"-1,234.5"'),
    "accountant": PLAIN.replace("-1234.5", "(1234.5)"),
    "typographic": PLAIN.replace("-", "\u2212"),
    "spaces": PLAIN.replace(",", " , "),
    "aligned": PLAIN.replace(",", "   "),
    "quotes after spaces": PLAIN.replace("0.004", ' "0.004"'),
    "headings": PLAIN.replace("name,value,std_dev", "NAME,Value ,Std. Dev"),
    "title": "Export, by name; 2024\n\nName,Station 7\n" + PLAIN,
    "declared": "sep=|\n" + PLAIN.replace(",", "|"),
    "empty rows": PLAIN.replace("\n", "\n\n  \n,,\n"),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "totals": PLAIN + "Total,-1233.488,\n",
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "appended to": PLAIN.replace("Nord", "name,value,std_dev\nNord"),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_text_gives_the_same_table(read, way):
    assert_plain(read(SAVED[way]))


def test_workbooks_parquet_and_frames_give_the_same_table(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"note": ["read me"]}).to_excel(book, sheet_name="Cover")
        mixed = FRAME.assign(value=[1.012, "-1234,5"])
        mixed.to_excel(book, sheet_name="Data", startrow=3, startcol=2, index=False)
    FRAME.set_index("name").to_parquet(tmp_path / "t.parquet")
    assert_plain(table := read(None, "t.xlsx"))
    assert table.place(1, "value").endswith("t.xlsx, sheet 'Data', row 6, column 'value'")
    assert_plain(read(None, "t.parquet"))
    FRAME.to_csv(tmp_path / "t.csv.zip")
    assert_plain(read(None, "t.csv.zip"))
    assert_plain(read_table(FRAME.astype({"name": "category", "value": object})))


def test_merged_cells_and_names_like_formulas_are_read_as_pandas_wrote_them(read, tmp_path):
    frame = pd.DataFrame({"name": ["=A1", "=A1", "B"], "std_dev": [1, 2, 3], "value": [4, 5, "=6"]})
    frame.set_index(["name", "std_dev"]).to_excel(tmp_path / "t.xlsx", engine="openpyxl")
    table = read(None, "t.xlsx")
    assert table.text("name").tolist() == ["=A1", "=A1", "B"]
    with pytest.raises(InputError, match="row 4, column 'value': '=6' is not a number"):
        table.numbers("value", np.nan)


@pytest.mark.parametrize(("value", "name"), [("0", "=A1"), ("7", "7")])
def test_a_formula_gives_its_value_unless_that_is_a_writers_placeholder(read, value, name):
    FRAME.assign(name="=A1").to_excel(plain := io.BytesIO(), engine="openpyxl")
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(filled := io.BytesIO(), "w") as new:
        for part in old.namelist():
            text = re.sub(r"</f><v ?(/>|></v>)", f"</f><v>{value}</v>", old.read(part).decode())
            new.writestr(part, text)
    assert read(filled.getvalue()).text("name").tolist() == [name, name]


def test_sheets_that_fit_equally_need_the_option(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        FRAME.assign(value=0).to_excel(book, sheet_name="May")
        FRAME.to_excel(book, sheet_name="June")
    with pytest.raises(InputError, match=r"'May', 'June'.*sheet='May' \(--sheet May\)"):
        read(None, "t.xlsx")
    assert_plain(read(None, "t.xlsx", sheet="june"))
    assert_plain(read(None, "t.xlsx", sheet=1))


def test_a_code_page_is_named_or_recognised_or_else_assumed_aloud(read):
    with pytest.warns(UserWarning, match="line 2.*cp1252.*--encoding"):
        assert_plain(read(PLAIN.encode("cp1252")))
    russian = PLAIN.replace("Süd", "Южная").encode("cp1251")
    assert read(russian, encoding="cp1251").text("name")[0] == "Южная"
    assert read(russian, names=["Южная"]).text("name")[0] == "Южная"


def test_a_mark_before_three_digits_is_settled_by_the_table_or_the_option(read):
    assert read("value;std_dev\n1,234;0,5\n").numbers("value") == [1.234]
    with pytest.raises(InputError, match=r"row 2, column 'value': '1,234'.*--decimal"):
        read("value;std_dev\n1,234;5\n").numbers("value")
    with pytest.raises(InputError, match="--decimal"):
        read("value;std_dev\n1.234;0,5\n").numbers("value")
    assert read("value;std_dev\n1,234;5\n", decimal=".").numbers("value") == [1234]
    assert read("value;std_dev\n1.234;5\n", decimal=",").numbers("value") == [1234]


def test_units_stand_in_or_under_the_headings(read):
    table = read("name,value,std_dev (W)\n,[kW],\nA,1,2\n")
    assert (table.unit("value"), table.unit("std_dev"), len(table)) == ("kW", "W", 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "Title\n\nname,value\n\nA,1\nB,about 2\n",
            "row 6, column 'value': 'about 2' is not a num",
        ),
        ("name,value\nA,1\nB,-inf\nC,1e999\n", "row 3, column 'value': '-inf' is infinite.*1 more"),
        ("name,value\nA,\n", "row 2, column 'value': the empty cell"),
        ("name,value\nA,1\nB,1,5\n", "row 3 has 3 cells under 2 headings"),
        ('name,value\n"A,1\nB,2\n', "row 2: a quote"),
        ("name,value,value\nA,1,2\n", "columns 2, 3 are all called 'value'"),
        ("name,worth\nA,1\n", "no column 'value'. Its columns are 'name', 'worth'"),
        ("name,value\n", "no rows of data"),
        ("", "is empty"),
        (None, "does not exist"),
        (pickle.dumps(FRAME), "is a pickle"),
        (b"PAR1 cut short", "damaged Parquet"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0 old", "old or encrypted workbook"),
        (FRAME.to_json(orient="records"), "is JSON"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_faults_are_named_with_their_place(read, content, message):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        read(content).numbers("value")


def test_gaps_take_the_default(read):
    table = read("name,value\nA,n/a\nB,\nC,NaN\nD,2\n")
    np.testing.assert_array_equal(table.numbers("value", np.nan), [np.nan, np.nan, np.nan, 2])
    assert table.integers("every", 1).tolist() == [1] * 4


@pytest.mark.parametrize(
    ("unit", "most"), [("bytes", 20), ("rows", 2), ("columns", 1), ("cells", 5)]
)
def test_size_is_limited(read, monkeypatch, unit, most):
    monkeypatch.setitem(limits.MOST, unit, most)
    with pytest.raises(InputError, match=f"limit of {most} {unit}"):
        read(PLAIN)


def test_packed_files_are_measured_unpacked(read, monkeypatch):
    monkeypatch.setitem(limits.MOST, "bytes", 10_000)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 20_000)
    for content in (packed.getvalue(), gzip.compress(b"1\n" * 10_000)):
        with pytest.raises(InputError, match="unpacked, is beyond the limit"):
            read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"timezone": "Mars/Olympus"},
        {"encoding": "zip"},
        {"align": "5"},
        {"duplicates": "lost"},
        {"dayfirst": True},
    ],
)
def test_wrong_options_are_refused_by_name(options):
    ((name, value),) = options.items()
    with pytest.raises(InputError, match=f"{value}|{name}"):
        ReadOptions.of(**options)
