import csv

import pandas as pd
import pytest

from gridse.tables.reader import read_table
from gridse.tables.write import write_csv

NAMES = ["=1+1", "+A", "-B", "@SUM(1)", "'=quoted", "a;=2+2", "b\n=3", "plain, 'ü'"]


@pytest.mark.parametrize("dtype", [object, "category", "string"])
@pytest.mark.parametrize("separator", ",;")
def test_no_cell_starts_a_formula(tmp_path, dtype, separator):
    frame = pd.DataFrame({"value": 1.5, "=name": pd.Series(NAMES, dtype=dtype)})
    write_csv(frame, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]
    assert frame["=name"].tolist() == NAMES


def test_appending_adds_rows_only(tmp_path):
    for append in (False, True):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / "t.csv", append=append)
    assert (tmp_path / "t.csv").read_text().split() == ["a", "1", "1"]


def test_reading_gives_back_the_names_and_numbers(tmp_path):
    write_csv(
        pd.DataFrame({"value": -1.5}, pd.Index(NAMES, name="name")), tmp_path / "t.csv", index=True
    )
    table = read_table(tmp_path / "t.csv")
    assert table.text("name").tolist() == NAMES
    assert pd.read_csv(tmp_path / "t.csv").value.tolist() == [-1.5] * len(NAMES)


def test_every_kind_of_column_comes_back_as_it_was(tmp_path):
    frame = pd.DataFrame(
        {
            "float": [0.1 + 0.2, float("nan"), -5e-61, float("inf")],
            "whole float": [4.0, -0.0, 1e22, -3.0],
            "int": [1, -2, 3, 2**60],
            "flag": [True, False, True, True],
            "a, b": ['say "so"', None, "x,y", "two\nlines"],
            "time": pd.date_range("2024-01-01", periods=4, freq="20ms", tz="UTC"),
        }
    )
    write_csv(frame, path := tmp_path / "all.csv")
    back = pd.read_csv(path, float_precision="round_trip", parse_dates=["time"])
    pd.testing.assert_frame_equal(back.fillna(""), frame.fillna(""), check_exact=True)
