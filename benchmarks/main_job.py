"""The commands' wall times, and a whole SimBench year of IEKF."""

import subprocess
import sys
import tempfile
from functools import partial

import gridse
from benchmarks._common import MV, fastest, show


def main() -> None:
    """Seconds with warm caches, then the year's summary."""
    with tempfile.TemporaryDirectory() as folder:
        rows = []
        for words, repeats in [(["--help"], 5), (["run", MV], 1)]:
            line = [sys.executable, "-m", "gridse", *words]
            job = partial(subprocess.run, line, cwd=folder, check=True, capture_output=True)
            seconds = fastest(job, 1, repeats)[0] / 1e3
            rows.append({"command": " ".join(["gridse", *words]), "seconds": seconds})
        show(rows)
    year = gridse.Study(grid=MV, steps=35_136, estimators=["wls", "iekf"]).run()
    summary = year.summary()
    show(summary[summary.quantity.isin(["vm_pu", "va_degree"])].to_dict("records"))
    print(year.steps.groupby(["estimator", "status"], observed=True).size().to_string())
