"""A study on two cores against one, from the call to the stored summary."""

import tempfile
import time
from pathlib import Path

import gridse
from benchmarks._common import MV, show

RUNS = 8


def main() -> None:
    """The second worker's start-up is counted. Every estimate is compared to the last bit."""
    study = gridse.Study(grid=MV, runs=RUNS)
    study.but(steps=2, runs=1).run()
    results, seconds = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for workers in (1, 2):
            began = time.perf_counter()
            results.append(study.run(Path(scratch, str(workers)), workers=workers, report=False))
            seconds.append(time.perf_counter() - began)
        one, two = results
        same = all(
            one.table(quantity, label, run=run).equals(two.table(quantity, label, run=run))
            for label, quantity in one.summary()[["estimator", "quantity"]].to_numpy()
            for run in range(RUNS)
        )
    times = {"1 worker (s)": seconds[0], "2 workers (s)": seconds[1]}
    show([{"runs": RUNS, **times, "speed-up": seconds[0] / seconds[1], "identical": same}])
