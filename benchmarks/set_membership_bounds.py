"""Whether set-membership's bounds hold under uniform noise, how wide they are, and their cost."""

from typing import Any

import numpy as np

import gridse
from benchmarks._common import MV, load_grid, show

GRIDS = ("case14", "case33bw", "case118", MV)
PLANS = ("full", "scada")
MACHINES = {"smib": 1, "wscc9": 2, "kundur": 2, "ieee39": 20}
"""The line on which each system has a fault."""


def measure(quantity: str, **settings: Any) -> dict[str, float]:
    """The least coverage of any quantity, and one quantity's error and median bound."""
    result = gridse.Study(noise="uniform", estimators=["set-membership"], **settings).run()
    summary = result.summary().set_index("quantity")
    return {
        "truth within": summary.coverage.min(),
        f"{quantity} rmse": summary.rmse[quantity],
        "median bound": result.table(quantity).bound.median(),
        "ms a step": summary.ms_per_step.iloc[0],
    }


def on_grid(name: str, plan: str, steps: int) -> dict[str, Any]:
    settings = {"grid": load_grid(name), "meters": plan, "steps": steps}
    scenario = gridse.Study(noise="uniform", **settings).scenario()
    std = scenario.series(scenario.truth(0, steps), 0).std
    own = np.sqrt(3) * np.median(std[:, scenario.plan.measurement_type == "v"])
    row = measure("vm_pu", **settings)
    return {"grid": name, "plan": plan, **row, "over one meter's": row["median bound"] / own}


def on_machines(name: str, line: int) -> dict[str, Any]:
    fault = {"type": "fault", "time": 1.0, "duration": 0.08, "line": line}
    transient = {"duration": 5.0, "rate": 60, "events": [fault]}
    return {"grid": name, **measure("delta_degree", grid=load_grid(name), transient=transient)}


def main(steps: int = 24) -> None:
    show(on_grid(name, plan, steps) for name in GRIDS for plan in PLANS)
    show(on_machines(name, line) for name, line in MACHINES.items())
