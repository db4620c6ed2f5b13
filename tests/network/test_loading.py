import numpy as np
import pandapower as pp
import pytest

import gridse
from gridse.network import simbench_grids
from gridse.network.operation import operation_of
from tests.grids import MV, awkward_net, grid


def test_simbench_taps_act():
    moved = grid(MV).changed({("trafo", row, "tap_pos"): 2 for row in grid(MV).net.trafo.index})
    before, after = (np.median(abs(operation_of(g).base_voltage)) for g in (grid(MV), moved))
    assert after < before - 0.02


def test_a_simbench_grid_is_cached_by_version_and_without_pickle():
    converted = grid(MV).net
    folder = simbench_grids._folder(MV)
    assert pp.__version__ in str(folder)
    assert {path.suffix for path in folder.iterdir()} == {".json", ".parquet"}
    cached = simbench_grids.cached_net(MV)
    assert cached.line.equals(converted.line)
    assert cached.profiles["load"].equals(converted.profiles["load"])


def test_a_damaged_cache_is_dropped(tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDSE_CACHE", str(tmp_path))
    (folder := simbench_grids._folder(MV)).mkdir(parents=True)
    (folder / "net.json").write_text('{"_module": "pandap')
    assert simbench_grids.cached_net(MV) is None
    assert not folder.exists()


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("case188", "Did you mean 'case118'"),
        ("1-MV-com--0-sw", "Did you mean '1-MV-comm--0-sw'"),
        ("nowhere.json", "does not exist"),
        (14, "not a grid"),
    ],
)
def test_a_wrong_name_gets_a_remedy(source, message):
    with pytest.raises(gridse.InputError, match=message):
        gridse.load_grid(source)


def test_a_row_at_a_missing_bus_is_named():
    net = awkward_net()
    net.line.loc[7, "to_bus"] = 999
    with pytest.raises(gridse.InputError, match="line 7: to_bus"):
        gridse.load_grid(net)


def test_a_tap_that_pandapower_ignores_is_pointed_out():
    net = awkward_net()
    net.trafo["tap_changer_type"] = None
    with pytest.warns(UserWarning, match="trafo 11, 3: the tap is off neutral"):
        gridse.load_grid(net)
