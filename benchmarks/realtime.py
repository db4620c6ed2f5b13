"""The ten machines of IEEE 39 at 60 frames a second, against the clock."""

from functools import partial
from typing import Any

import gridse
from benchmarks._common import fastest, show, simulated

RATE = 60
SECONDS = {"terminal": 10, "grid": 2}
EVENTS = [
    {"type": "fault", "time": 1.0, "duration": 0.08, "line": 20},
    {"type": "trip", "time": 1.08, "line": 20},
]


def main() -> None:
    """`estimate` from readings to states with their deviations, through a fault, on one core."""
    show(row for model in SECONDS for row in timings(model))


def timings(model: str) -> list[dict[str, Any]]:
    """Each machine alone, or all of them with the network."""
    steps, rows = RATE * SECONDS[model], []
    transient = {"model": model, "rate": RATE, "load_noise": 0.01, "events": EVENTS}
    scenario, truth = simulated("ieee39", steps, transient=transient)
    data = scenario.measurements(truth, 0)
    for name in ("iekf", "ukf", "sise"):
        job = partial(gridse.estimate, scenario.grid, data, name, transient=transient)
        ms, _ = fastest(job, steps, repeats=3 if model == "terminal" else 1)
        speed = 1e3 / RATE / ms
        rows.append({"model": model, "estimator": name, "ms a frame": ms, "x real time": speed})
    return rows
