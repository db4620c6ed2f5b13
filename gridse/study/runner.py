"""Running a study, piece by piece, into a result folder."""

import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridse.estimators import driver
from gridse.estimators.base import Belief, Estimator
from gridse.estimators.tracks import Track
from gridse.models.base import Model
from gridse.models.series import Series
from gridse.network.geometry import element_table
from gridse.study.progress import progress_bars
from gridse.study.result import Result
from gridse.study.scenario import Scenario
from gridse.study.settings import Study
from gridse.study.store import Store, estimator_folder, run_folder
from gridse.study.study_file import write_study_file
from gridse.tables.write import write_csv

_NUMBERS_IN_A_PIECE = 1_000_000


def pieces(scenario: Scenario) -> list[tuple[int, int]]:
    """The first step and the end of each piece: some megabytes, in whole groups of 32 steps."""
    steps = len(scenario.time)
    size = 32 * int(np.clip(_NUMBERS_IN_A_PIECE // (32 * len(scenario.quantities)), 1, 32))
    return [(first, min(first + size, steps)) for first in range(0, steps, size)]


def run_study(
    study: Study, out: str | os.PathLike[str] | None, overwrite: bool, progress: bool
) -> Result:
    """Run every estimator on the same readings, and store it all with its summary."""
    scenario, estimators = study.scenario(), study.labelled()
    models = {label: driver.prepare(e, scenario.model) for label, e in estimators.items()}
    temporary = tempfile.TemporaryDirectory(prefix="gridse-") if out is None else None
    store = Store(Path(temporary.name if temporary else out or ""))
    store.claim(overwrite)
    folders = _describe(store, study, scenario, models)
    beliefs: dict[tuple[str, int], Belief | None] = {}
    totals = dict.fromkeys(estimators, len(scenario.time) * study.runs)
    with progress_bars(totals, progress) as advance:
        for first, stop in pieces(scenario):
            truth = scenario.truth(first, stop)
            clock = {"step": np.arange(first, stop), "time": scenario.time[first:stop]}
            store.write_part(
                "truth", first, {**clock, "reason": truth.reason, "value": truth.value}
            )
            for run in range(study.runs):
                series = scenario.series(truth, run)
                for label, estimator in estimators.items():
                    belief, told = beliefs.get((label, run)), partial(advance, label)
                    track, columns = estimate_piece(models[label], series, estimator, belief, told)
                    store.write_part(run_folder(folders[label], run), first, {**clock, **columns})
                    beliefs[label, run] = track.last
    result = Result(store, temporary)
    write_csv(result.summary(), store.folder / "summary.csv")
    return result


def estimate_piece(
    model: Model,
    series: Series,
    estimator: Estimator,
    belief: Belief | None,
    progress: Callable[[int], None],
) -> tuple[Track, dict[str, Any]]:
    """The track of one piece, and the columns of it that are stored."""
    if series.first == 0:
        driver.run(model, series.piece(0, 1), estimator)  # Loading kernels is no part of a step.
    began = time.perf_counter()
    track = driver.run(model, series, estimator, belief, progress=progress)
    seconds = np.full(len(series), (time.perf_counter() - began) / len(series))
    steps = {name: column.to_numpy() for name, column in track.steps.items()}
    estimates = {"value": track.value, "std": track.value_std, "bound": track.bound}
    return track, {**steps, "seconds": seconds, **estimates}


def _describe(
    store: Store, study: Study, scenario: Scenario, models: dict[str, Model]
) -> dict[str, str]:
    """Store what does not change from step to step; returns each estimator's folder."""
    folders = {label: estimator_folder(position, label) for position, label in enumerate(models)}
    write_study_file(study.but(steps=len(scenario.time)), scenario.grid, store.folder)
    store.write_table("elements", element_table(scenario.grid))
    store.write_table("meters", scenario.plan)
    store.write_table("estimators", pd.DataFrame(folders.items(), columns=["label", "folder"]))
    store.write_table("truth/quantities", scenario.quantities)
    for label, model in models.items():
        store.write_table(f"{folders[label]}/quantities", model.quantities)
    return folders
