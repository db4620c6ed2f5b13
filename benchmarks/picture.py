"""The README's picture and the default study's accuracy."""

from pathlib import Path

import matplotlib.pyplot as plt

import gridse
from benchmarks._common import MV, show

PICTURE = Path(__file__).parent.parent / "docs" / "default-study.png"


def main() -> None:
    """One day at one bus, and the errors of the whole week."""
    result = gridse.Study(grid=MV).run()
    summary = result.summary()
    show(summary[summary.quantity.isin(["vm_pu", "va_degree"])].to_dict("records"))
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 3.2), width_ratios=[2, 1], layout="constrained"
    )
    gridse.plots.trace(result, "vm_pu", estimators=["wls", "iekf"], steps=slice(288, 384), ax=left)
    gridse.plots.error_distribution(result, "vm_pu", ax=right)
    figure.savefig(PICTURE, dpi=130)
