"""Ten times the steps: the time, memory and disk that a study and its report take."""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import gridse
from benchmarks._common import MV, show

STEPS = (1344, 13440)


def main() -> None:
    """Each length runs in a process of its own, so that its peak of memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        short, long = fresh.map(measured, STEPS)
    ratios = {name: long[name] / short[name] for name in short}
    show([short, long, ratios | {"steps": round(ratios["steps"])}])
    print("The last row is the ratio of the first two.")


def measured(steps: int) -> dict[str, Any]:
    """WLS and IEKF on the default grid. The run includes loading the grid and scoring."""
    study = gridse.Study(grid=MV, steps=steps, estimators="wls,iekf")
    study.but(steps=2).run()
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        result = study.run(folder, report=False)
        ran = time.perf_counter()
        page = result.report()
        drawn = time.perf_counter()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return {
            "steps": steps,
            "run (s)": ran - began,
            "report (s)": drawn - ran,
            "peak memory (MB)": peak / (1e6 if sys.platform == "darwin" else 1e3),
            "folder (MB)": sum(path.stat().st_size for path in Path(folder).rglob("*")) / 1e6,
            "page (MB)": page.stat().st_size / 1e6,
        }
