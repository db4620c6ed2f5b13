"""WLS over a series and the truth's power flow, against power-grid-model."""

from functools import partial
from typing import Any

import numpy as np
from power_grid_model.errors import PowerGridError

import gridse
from benchmarks._common import MV, MVLV, fastest, show, simulated
from benchmarks._peer import Peer
from gridse.network.operation import operation_of

STEPS = {MV: 2688, MVLV: 96, "case1354pegase": 96, "case9241pegase": 32}


def main() -> None:
    """Times are milliseconds a step; a gap is the largest difference of |V| in per unit."""
    show(estimation(grid, steps) for grid, steps in STEPS.items())
    show(power_flow(grid, STEPS[grid]) for grid in (MV, MVLV))


def estimation(name: str, steps: int) -> dict[str, Any]:
    """The same noisy readings, tolerance and thread count for both."""
    scenario, truth = simulated(name, steps)
    grid, data = scenario.grid, scenario.measurements(truth, 0)
    plain, _ = fastest(partial(gridse.estimate, grid, data, "wls", uncertainty=False), steps)
    with_std, estimate = fastest(partial(gridse.estimate, grid, data, "wls"), steps)
    vm, std = (estimate.bus[c].to_numpy().reshape(steps, -1) for c in ("vm_pu", "vm_pu_std"))
    row = {"grid": name, "buses": len(grid.buses), "wls": plain, "with std": with_std}
    peer = Peer(grid, data.meters)
    batch, solved = peer.readings(data), []
    for method in ("iterative_linear", "newton_raphson"):
        try:
            job = partial(peer.solve, "state_estimation", batch, method)
            row[method], theirs = fastest(job, steps, repeats=2)
            solved.append((row[method], np.abs(theirs - vm)))
        except PowerGridError as error:
            row[method] = f"fails {len(getattr(error, 'failed_scenarios', batch))} of {steps}"
    if solved:
        best, gap = min(solved, key=lambda pair: pair[0])
        row |= {"speed-up": best / plain, "gap": gap.max(), "gap / std": (gap / std).max()}
    return row


def power_flow(name: str, steps: int) -> dict[str, Any]:
    """From each element's setpoints to voltages; the peer gets them summed by bus."""
    scenario, _ = simulated(name, steps)
    grid, operation = scenario.grid, operation_of(scenario.grid)
    setpoints = scenario.profile.setpoints(grid, 0, steps, 0, 0.1, 0.002)
    ours, voltage = fastest(partial(operation.voltages, setpoints), steps)
    peer, vm = Peer(grid), np.abs(voltage[:, grid.node])
    mva = operation.ports.power(operation.ports.meter[peer.loads], voltage)
    job = partial(peer.solve, "power_flow", peer.setpoints(mva, vm[:, grid.slack]), "newton_raphson")
    theirs, other = fastest(job, steps, repeats=2)
    gap = np.abs(other - vm).max()
    return {"grid": name, "power flow": ours, "peer": theirs, "speed-up": theirs / ours, "gap": gap}
