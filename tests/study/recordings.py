"""Readings made from pandapower's own power flow, so that they owe nothing to gridse."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import networks

import gridse

GRIDS = Path(__file__).parents[2] / "grids"
FEEDER, READINGS = GRIDS / "feeder.json", GRIDS / "feeder_measurements.csv"
HEADINGS = ["measurement_type", "element_type", "element", "side", "value", "std_dev"]


@cache
def feeder_grid():
    return gridse.load_grid(FEEDER)


@cache
def _stock(name):
    return getattr(networks, name)()


def stock(name):
    return copy.deepcopy(_stock(name))


def feeder():
    return copy.deepcopy(feeder_grid().net)


def solved(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


def rows(*cells):
    return pd.DataFrame(cells, columns=HEADINGS)


def scada(net, std=0.01):
    """Exact V, P and Q at each live bus, and P and Q at each line's and transformer's first end."""
    bus = net.res_bus.dropna(subset="vm_pu")
    shunt = net.res_shunt.groupby(net.shunt.bus).sum().reindex(bus.index, fill_value=0.0)
    cells = [("v", "bus", b, None, value, 0.004) for b, value in bus.vm_pu.items()]
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        power = bus[f"{kind}_{unit}"] - shunt[f"{kind}_{unit}"]
        cells += [(kind, "bus", b, None, value, std) for b, value in power.items()]
        for table, side in (("line", "from"), ("trafo", "hv")):
            flows = net[f"res_{table}"].dropna(subset="loading_percent")[f"{kind}_{side}_{unit}"]
            cells += [(kind, table, e, side, value, std) for e, value in flows.items()]
    return rows(*cells)


def pmu(net, bus, turn=0.0):
    """The voltage phasor at a bus and the current phasors of its lines, their angles turned."""
    vm, va = net.res_bus.loc[bus, ["vm_pu", "va_degree"]]
    cells = [("v", "bus", bus, None, vm, 0.001), ("va", "bus", bus, None, wrap(va + turn), 0.02)]
    for side in ("from", "to"):
        for line, row in net.res_line[net.line[f"{side}_bus"] == bus].iterrows():
            lag = np.degrees(np.arctan2(row[f"q_{side}_mvar"], row[f"p_{side}_mw"]))
            cells.append(("i", "line", line, side, row[f"i_{side}_ka"], 2e-4))
            cells.append(("ia", "line", line, side, wrap(va + turn - lag), 0.1))
    return rows(*cells)


def wrap(degrees):
    return (degrees + 180) % 360 - 180


def noisy(table, steps, seed=0, first=0):
    """The table at each of some steps, with fresh errors of the stated size."""
    whole = pd.concat([table.assign(time=first + t) for t in range(steps)], ignore_index=True)
    errors = np.random.default_rng(seed).normal(size=len(whole))
    return whole.assign(value=whole.value + whole.std_dev * errors)


def assert_voltages(bus, net, tolerance=1e-7, turn=0.0):
    np.testing.assert_allclose(bus.vm_pu, net.res_bus.vm_pu, atol=tolerance, rtol=0)
    miss = wrap(bus.va_degree.to_numpy() - net.res_bus.va_degree.to_numpy() - turn)
    assert np.nanmax(np.abs(np.radians(miss))) < tolerance
