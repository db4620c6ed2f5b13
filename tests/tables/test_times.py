import numpy as np
import pandas as pd
import pytest

from gridse.errors import InputError
from gridse.tables.options import ReadOptions
from gridse.tables.reader import read_table
from gridse.tables.times import read_times, time_column

LOCAL = pd.Timestamp("2024-01-31 14:15")
UTC = LOCAL.tz_localize("UTC")


def times(cells, series=None, heading="time", **options):
    table = read_table(pd.DataFrame({heading: cells, "x": 1}), ReadOptions(**options))
    return read_times(table, time_column(table, wide=True), series)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        *[
            (cell, LOCAL)
            for cell in ("2024-01-31T14:15", "2024/01/31 14:15:00", "31.01.2024 14:15")
        ],
        *[(cell, LOCAL) for cell in ("1/31/2024 2:15 PM", "31/01/24 14:15", "31 Jan 2024 14:15")],
        *[(cell, LOCAL) for cell in ("Jan 31, 2024 2:15 pm", "31-Jan-24 14:15", 20240131141500)],
        *[(cell, UTC) for cell in ("2024-01-31T14:15:00Z", "2024-01-31 15:15+01:00", UTC)],
        *[(cell, UTC) for cell in ("31.01.2024 15:15 CET", "2024-01-31 16:15 UTC+2")],
        *[(cell, UTC) for cell in (1706710500, "1706710500000", 1706710500e6, "1706710500.0")],
        ("31.01.2024 14:15:00,02", LOCAL + pd.Timedelta("20ms")),
        ("2024-01-30 24:00", LOCAL.normalize()),
        ("01.02.2024", pd.Timestamp("2024-02-01")),
        ("1506219709883333301", pd.Timestamp(1506219709883333301, tz="UTC")),
        ("01:00:01.5", 3601.5),
        (pd.Timedelta("20ms"), 0.02),
        ("0,02", 0.02),
        (7, 7),
    ],
    ids=str,
)
def test_spellings(cell, expected):
    assert times([cell]).tolist() == [expected]


def test_day_or_month_first_is_shown_by_any_row_or_asked_for():
    assert times(["01/02/2024", "13/02/2024"])[0].month == 2
    assert times(["01/02/2024", "01/13/2024"])[0].month == 1
    with pytest.raises(InputError, match=r"row 1.*day_first=True \(--day-first\).*--month-first"):
        times(["01/01/2024", "01/02/2024"])
    assert times(["01/02/2024"], day_first=True)[0].month == 2
    assert times(["01/02/2024"], day_first=False)[0].month == 1
    with pytest.raises(InputError, match="Write all dates alike"):
        times(["13/02/2024", "02/13/2024"])


def test_spreadsheet_dates_are_not_taken_for_seconds():
    with pytest.raises(InputError, match="--time-unit excel"):
        times([45322.59375])
    assert times([45322.59375], time_unit="excel")[0] == LOCAL
    assert times([45322.5], time_unit="s")[0] == 45322.5
    assert times([20], heading="Time [ms]")[0] == 0.02


def test_date_and_time_may_have_a_column_each():
    table = read_table(pd.DataFrame({"Date": ["31.01.2024"], "Time": ["14:15"]}))
    assert read_times(table, time_column(table, wide=False))[0] == LOCAL


def test_rows_without_a_zone_among_others_need_one():
    cells = ["2024-01-31 14:15Z", "2024-01-31 15:15"]
    with pytest.raises(InputError, match=r"row 1.*--timezone"):
        times(cells)
    assert times(cells, timezone="Europe/Berlin").tolist() == [UTC, UTC]


@pytest.mark.parametrize("interval", ["1h", "30min"])
@pytest.mark.parametrize("by_meter", [False, True])
def test_the_repeated_hour_follows_the_order_of_the_rows(interval, by_meter):
    true = pd.date_range("2024-10-26 23:00Z", "2024-10-27 03:00Z", freq=interval)
    step, meter = np.indices((len(true), 2)).reshape(2, -1, order="F" if by_meter else "C")
    cells = true.tz_convert("Europe/Berlin").strftime("%d.%m.%Y %H:%M")[step]
    assert (times(cells, meter, timezone="Europe/Berlin") == true[step]).all()


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("2024-03-31 02:30", "the clocks skip it"),
        ("2024-10-27 02:30", "comes twice"),
        ("2024-02-30 10:00", "is not a time"),
        ("now", "is not a time"),
        ("10:00", "is not a time"),
        ("2024-01-31 10:00 IST", "zone that is not known"),
        ("", "needs a time"),
    ],
)
def test_faults_name_the_row(cell, message):
    with pytest.raises(InputError, match=f"row 1, column 'time'.*{message}"):
        times(["2024-01-01 00:00", cell], timezone="Europe/Berlin")
