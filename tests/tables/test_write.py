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
