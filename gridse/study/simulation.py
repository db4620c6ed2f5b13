"""A study's readings and truth as files, for use elsewhere."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from gridse.errors import InputError
from gridse.study.runner import pieces
from gridse.study.scenario import Scenario, Truth
from gridse.study.settings import Study
from gridse.study.store import Store
from gridse.study.study_file import write_study_file
from gridse.tables.write import write_csv


def write_simulation(study: Study, folder: Path, overwrite: bool) -> list[Path]:
    """Write the grid, the truth, and each run's readings in the form that `estimate` reads."""
    scenario = study.scenario()
    suffixes = [f"-{run}" if run else "" for run in range(study.runs)]
    readings = [folder / f"measurements{suffix}.csv" for suffix in suffixes]
    truth_file, grid_file = folder / "truth.csv", folder / "grid.json"
    paths = [*readings, truth_file, grid_file]
    if (taken := [path for path in paths if path.exists()]) and not overwrite:
        raise InputError(f"{taken[0]} exists. Choose another folder, or pass --overwrite.")
    Store(folder).claim(overwrite)
    write_study_file(study.but(steps=len(scenario.time)), scenario.grid, folder)
    pp.to_json(scenario.grid.net, str(grid_file))
    for first, stop in pieces(scenario):
        truth = scenario.truth(first, stop)
        write_csv(_long(scenario, truth), truth_file, append=first > 0)
        for run, path in enumerate(readings):
            write_csv(scenario.measurements(truth, run).to_frame(), path, append=first > 0)
    return paths


def _long(scenario: Scenario, truth: Truth) -> pd.DataFrame:
    step, column = np.indices(truth.value.shape).reshape(2, -1)
    table = scenario.quantities.iloc[column].assign(value=truth.value.ravel())
    table.insert(0, "time", scenario.time[truth.first + step])
    return table
