"""Estimates from recorded readings: against pandapower's, and with pseudo-measurements."""

import copy
import warnings
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import estimation

import gridse
from benchmarks._common import MV, show, simulated

GRIDS = ("case14", "case39", "case118", "cigre_mv_der", "cigre_lv", "mv_oberrhein", MV)
DAYS = {"January": 0, "July": 17_500}


def main() -> None:
    """A gap is the largest difference of the complex voltages, in per unit."""
    show(agreement(grid) for grid in GRIDS)
    show(
        guessed(grid, day, source)
        for grid in (MV, "1-MV-rural--0-sw")
        for day in DAYS
        for source in ("ratings", "profiles")
    )


def agreement(name: str) -> dict[str, Any]:
    """One noisy `net.measurement`, with empty buses metered too, so that neither assumes a zero."""
    scenario, truth = simulated(name, 1, meters="full")
    net = copy.deepcopy(scenario.grid.net)
    table = scenario.measurements(truth, 0).to_frame().drop(columns="time")
    powers = table.query("element_type == 'bus' and measurement_type == 'p'")
    empty = pd.DataFrame({"element": scenario.grid.buses.difference(powers.element)})
    empty = empty.assign(element_type="bus", value=0.0, std_dev=powers.std_dev.median())
    zeros = [empty.assign(measurement_type=kind) for kind in "pq"]
    net["measurement"] = pd.concat([table, *zeros], ignore_index=True)
    ours = gridse.estimate(net).to_net()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pp.runpp(net, numba=False)
        if not estimation.estimate(net, init="results", tolerance=1e-10)["success"]:
            return {"grid": name, "gap": "pandapower fails"}
    first, second = (
        bus.vm_pu * np.exp(1j * np.radians(bus.va_degree))
        for bus in (ours.res_bus_est, net.res_bus_est)
    )
    return {"grid": name, "meters": len(net.measurement), "gap": np.abs(first - second).max()}


def guessed(name: str, day: str, source: str) -> dict[str, Any]:
    """WLS over a day on the grid's own few meters; the truth is a fit to exact readings."""
    scenario, truth = simulated(name, 96, meters="grid", start=DAYS[day])
    exact, same = simulated(name, 96, meters="full", noise="none", start=DAYS[day])
    true = gridse.estimate(exact.grid, exact.measurements(same, 0)).bus
    found = gridse.estimate(scenario.grid, scenario.measurements(truth, 0), pseudo=source).bus
    row: dict[str, Any] = {"grid": name, "day": day, "pseudo": source}
    for quantity in ("vm_pu", "p_mw"):
        error = (found[quantity] - true[quantity]).abs()
        row[f"{quantity} rmse"] = np.sqrt((error**2).mean())
        row[f"{quantity} coverage"] = (error <= 1.96 * found[f"{quantity}_std"] + 1e-9).mean()
    return row
