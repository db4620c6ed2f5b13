"""What each exchange between areas loses against the central filter, and what it sends."""

from typing import Any

import gridse
from benchmarks._common import load_grid, show

SPLITS: dict[str, dict[str, Any]] = {
    "boundary": {},
    "boundary, 20 % lost": {"loss": 0.2},
    "boundary, 50 % lost": {"loss": 0.5},
    "boundary, a step late": {"delay": 1},
    "diffusion": {"exchange": "diffusion"},
    "estimates": {"exchange": "estimates"},
    "none": {"exchange": "none"},
}
_QUANTITIES = ["vm_pu", "va_degree", "p_mw"]


def main() -> None:
    """Print each RMSE over that of iekf, the least coverage, and the bytes a step."""
    split = [{"name": "multi-area", "label": label, **own} for label, own in SPLITS.items()]
    for name in "case118", "case14":
        result = gridse.Study(grid=load_grid(name), steps=192, estimators=["iekf", *split]).run()
        table = result.summary().set_index(["estimator", "quantity"])
        rows = []
        for label in SPLITS:
            own, steps = table.loc[label].loc[_QUANTITIES], result.steps_of(label)
            ratios = (own.rmse / table.rmse["iekf"][_QUANTITIES]).to_dict()
            sent = {note: round(steps[note].mean()) for note in ("bytes", "bytes_if_central")}
            rows.append({"exchange": label, **ratios, "coverage": own.coverage.min(), **sent})
        print(name)
        show(rows)
