import pandapower as pp
import pandas as pd
import pytest

from gridse.errors import InputError
from gridse.network.loading import load_grid
from gridse.network.switching import read_changes, switching
from tests.study.recordings import feeder

TIME = pd.date_range("2024-06-18 09:00", periods=5, freq="15min")


@pytest.fixture(scope="module")
def grid():
    net = feeder()
    pp.create_switch(net, 3, 2, "l", name="Farm breaker")
    return load_grid(net)


def test_a_change_holds_from_the_next_reading_on_in_either_layout(grid):
    times = ["2024-06-18 08:00", "2024-06-18 09:20", "2024-06-18 10:00"]
    long = pd.DataFrame(
        {
            "time": times,
            "element_type": ["trafo", "switch", "switch"],
            "element": ["T1", "Farm breaker", "Farm breaker"],
            "tap_pos": [2, None, None],
            "closed": [None, "open", "closed"],
        }
    )
    wide = {"time": times, "trafo.0.tap_pos": 2, "switch.Farm breaker.closed": [1, 0, 1]}
    for table in (long, pd.DataFrame(wide), pd.DataFrame(wide, index=[4, 7, 9])):
        grids, state = switching(grid, read_changes(table, grid.net, TIME), TIME)
        assert len(grids) == 2
        assert [len(grids[k].buses) for k in state] == [6, 6, 5, 5, 6]
        assert {g.net.trafo.tap_pos[0] for g in grids} == {2}
    assert grid.net.trafo.tap_pos[0] != 2


@pytest.mark.parametrize(
    "columns, message",
    [
        ({"trafo.0.tap_pos": [1, 40]}, "row 1.*beyond the transformer's tap_min"),
        ({"switch.9.closed": 1}, "unknown element"),
        ({"switch.Farm breaker.closed": "ajar"}, "ajar"),
        ({"line.0.closed": 1}, "closed is a column of switch"),
        ({"time": TIME[0], "trafo.0.tap_pos": [1, 2]}, "second value"),
        ({"time": [0, 1], "trafo.0.tap_pos": 1}, "both as dates"),
        ({"time": TIME[:2].tz_localize("UTC"), "trafo.0.tap_pos": 1}, "--timezone"),
    ],
)
def test_faults(grid, columns, message):
    with pytest.raises(InputError, match=message):
        read_changes(pd.DataFrame({"time": TIME[:2], **columns}), grid.net, TIME)
