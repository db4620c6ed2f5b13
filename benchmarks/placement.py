"""PMU placement: against exhaustive search, against Monte Carlo studies, and on a large grid."""

import time
from itertools import combinations
from typing import Any

import numpy as np

import gridse
from benchmarks._common import MV, load_grid, show
from gridse.estimators.steady_sise import steady_sise
from gridse.models.swing import WSCC9

THESIS = {"speed_1", "speed_2", "valve_1", "valve_2"}
SETTINGS = [(0.1, 1e-2, 1e-2, 100.0), (0.1, 1e-4, 1e-4, 1.0), (0.1, 1e-2, 1e-4, 1.0)]
SETTINGS += [(0.01, 1e-4, 1e-4, 1.0)]
"""The step, Q, R and the inputs' variance, none of which the thesis gives."""
CASES = [("case14", "scada"), ("case30", "sparse"), ("cigre_mv", "scada"), ("case118", "scada")]
CASES += [(MV, "scada"), (MV, "sparse")]
LARGE = "case1354pegase"


def against_all(dt: float, Q: float, R: float, D: float) -> dict[str, Any]:
    """Four sensors on the first WSCC 9 cut: each choice's cost over that of the best of all."""
    part, costs = WSCC9.cut([1, 2, 4]), {}
    for sensors in combinations(part.states, 4):
        steady = steady_sise(part.sampled(sensors, dt, Q, R), input_variance=D)
        costs[frozenset(sensors)] = np.trace(steady.cov) + np.trace(steady.input_cov)
    best, model = min(costs, key=costs.__getitem__), part.sampled(part.states, dt, Q, R)
    row: dict[str, Any] = {"dt": dt, "Q": Q, "R": R, "D": D, "best": " ".join(sorted(best))}
    for method in ("best-in", "worst-out"):
        sites = gridse.place(model, 4, method=method, input_variance=D).sites
        row[method] = f"{costs[frozenset(sites)] / costs[best]:.3f}"
    return row | {"thesis": f"{costs[frozenset(THESIS)] / costs[best]:.3f}"}


def against_a_study(grid: str, meters: str) -> dict[str, Any]:
    """Four PMUs: the predicted RMSE of magnitudes / angles over that of a study on another seed."""
    placed = gridse.place(load_grid(grid), 4, meters=meters)
    study = gridse.Study(
        grid=load_grid(grid), meters=placed.plan, estimators=["wls", "iekf"], runs=2, seed=1
    )
    predicted, found = (
        table.set_index(["estimator", "quantity"]).rmse
        for table in (placed.predicted, study.run().summary())
    )
    ratio, row = predicted / found, {"grid": grid, "meters": meters}
    for name in ("wls", "iekf"):
        row[name] = f"{ratio[name, 'vm_pu']:.2f} / {ratio[name, 'va_degree']:.2f}"
        row[f"{name}, all"] = f"{ratio[name].min():.2f} to {ratio[name].max():.2f}"
    error, chance = placed.errors.error, placed.errors.random
    return row | {"before": error.iloc[0], "after": error.iloc[-1], "random": chance.iloc[-1]}


def speed(method: str) -> dict[str, Any]:
    """Seconds to choose 20 PMUs, and to work out their errors too."""
    grid, began = load_grid(LARGE), time.process_time()
    placed = gridse.place(
        grid,
        None if method == "cover" else 20,
        method=method,
        meters=("none" if method == "cover" else "scada"),
    )
    row = {"method": method, "pmus": len(placed.sites), "choosing": time.process_time() - began}
    error = placed.errors.error.iloc[-1]
    assert len(placed.predicted)
    return row | {"with errors": time.process_time() - began, "error": error}


def main() -> None:
    show(against_all(*setting) for setting in SETTINGS)
    show(against_a_study(*case) for case in CASES)
    print(f"Seconds of CPU on {LARGE}:")
    show(speed(method) for method in ("best-in", "worst-out", "cover"))
