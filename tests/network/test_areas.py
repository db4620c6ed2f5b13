import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.topology import create_nxgraph

import gridse
from gridse.network.areas import GridAreas


@pytest.fixture(scope="module")
def case30():
    return gridse.load_grid("case30")


@pytest.mark.parametrize("count", [2, 3, 4])
def test_automatic_areas_are_connected_and_of_like_size(case30, count):
    areas, graph = GridAreas(case30, count), create_nxgraph(case30.net)
    buses = [areas.buses(area) for area in range(count)]
    assert sorted(np.concatenate(buses)) == list(case30.buses)
    assert all(nx.is_connected(graph.subgraph(own)) for own in buses)
    assert max(map(len, buses)) <= 3 * min(map(len, buses))


def test_zones_come_from_the_net(case30):
    areas, zone = GridAreas(case30, "zones"), case30.net.bus.zone
    assert areas.names == ["zone 1", "zone 2", "zone 3"]
    assert list(areas.buses(1)) == list(zone.index[zone.astype(float) == 2])


def test_each_network_of_one_voltage_is_an_area():
    areas = GridAreas(gridse.load_grid("cigre_lv"), "voltage-levels")
    assert areas.names == ["20 kV", "0.4 kV 1", "0.4 kV 2", "0.4 kV 3"]
    assert set(areas.ties.element_type) == {"trafo"}


def test_buses_in_no_list_join_the_nearest_area():
    areas = GridAreas(gridse.load_grid("case33bw"), {"head": [0], "tail": [17]})
    assert areas.names == ["head", "tail"]
    assert 1 in areas.buses(0) and 16 in areas.buses(1)


def test_an_area_alone_has_the_whole_grids_power_flow(case30):
    whole, areas = pn.case30(), GridAreas(case30, 3)
    pp.runpp(whole)
    for area in range(3):
        net = areas.subgrid(area).net
        pp.runpp(net)
        assert len(net.bus) < 20
        for column in "vm_pu", "va_degree":
            expected = whole.res_bus[column][net.bus.index]
            np.testing.assert_allclose(net.res_bus[column], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("areas", "words"),
    [
        ([[0, 1], [1, 2]], "bus 1 is listed twice"),
        ([[0], [99]], "has no bus 99"),
        ([[0], []], "at least one member"),
        ("zone", "zones"),
        (31, "Cannot make 31 areas"),
    ],
)
def test_bad_areas_are_refused(case30, areas, words):
    with pytest.raises(gridse.InputError, match=words):
        GridAreas(case30, areas)
