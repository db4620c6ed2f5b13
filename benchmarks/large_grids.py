"""The sparse filter on large grids, against WLS with standard deviations."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import gridse
from benchmarks._common import MVLV, fastest, scores, show, simulated
from gridse.estimators.driver import run

STEPS = 192


def main() -> None:
    """Each grid has a process of its own, whose peak memory includes the truth and both tracks."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        show(pool.map(compare, [MVLV, "case9241pegase"]))


def compare(name: str) -> dict[str, Any]:
    """Two days from a cold start; times are milliseconds a step."""
    scenario, truth = simulated(name, STEPS)
    model, series = scenario.model, scenario.series(truth, 0)
    (wls_ms, wls), (ms, track) = (
        fastest(partial(run, model, series, estimator), STEPS, repeats=2)
        for estimator in (gridse.WLS(), gridse.IEKF())
    )
    row = {"grid": name, "states": len(model.states), "form": track.notes["covariance"][0]}
    row |= {"wls": wls_ms, "iekf": ms, "cost": ms / wls_ms}
    for quantity in ("vm_pu", "va_degree"):
        (rmse, coverage), (usual, _) = (scores(t, truth, quantity) for t in (track, wls))
        row |= {f"{quantity} / wls": rmse / usual, f"{quantity} in band": coverage}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return row | {"GB": peak / (1e9 if sys.platform == "darwin" else 1e6)}
