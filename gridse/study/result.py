"""A finished study, read from its folder as it is needed."""

import os
import shutil
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridse.errors import InputError, unknown_name
from gridse.estimators.base import Status
from gridse.models.base import QUANTITY_KEY
from gridse.study.metrics import Comparison, Errors
from gridse.study.store import Store, run_folder
from gridse.study.study_file import read_toml

NO_TRUTH = "no truth"
"""The status of a step whose simulation failed. It counts against no estimator."""

_SUMMARY = ["rmse", "bias", "p95", "max", "coverage", "failed_steps", "ms_per_step"]


class Result:
    """The truth and every estimate of a study."""

    def __init__(self, store: Store, keep_alive: object = None) -> None:
        self._store, self._keep_alive = store, keep_alive
        self.folder = store.folder
        self.settings: dict[str, Any] = read_toml(store.folder / "study.toml")
        """The contents of study.toml."""
        table = store.read_table("estimators")
        self._folders = dict(zip(table.label, table.folder, strict=True))
        self.estimators: list[str] = list(self._folders)
        """The estimators' labels."""
        self._errors: dict[str, dict[str, Errors]] = {}

    def __repr__(self) -> str:
        return f"<Result of {', '.join(self.estimators)} over {len(self.time)} steps>"

    def summary(self) -> pd.DataFrame:
        """A row per estimator and quantity: the table of summary.csv."""
        rows = []
        for label in self.estimators:
            steps = self.steps[self.steps.estimator == label]
            cost = {
                "failed_steps": int(steps.status.isin([Status.FAILED, Status.UNOBSERVABLE]).sum()),
                "ms_per_step": 1e3 * steps.seconds.mean(),
            }
            for quantity, errors in self.errors(label).items():
                rows.append({"estimator": label, "quantity": quantity, **errors.summary(), **cost})
        return pd.DataFrame(rows, columns=["estimator", "quantity", *_SUMMARY])

    def report(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write the report, one file that needs no network; by default into the result's folder."""
        # The pages are drawn from results, so they lie in a layer above this one.
        page = import_module("gridse.report.page")
        return page.write_report(self, Path(path or self.folder / "report.html"))

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> "Result":
        """Copy the result to a folder that `load_result` opens."""
        store = Store(Path(folder))
        if store.folder.resolve() != self.folder.resolve():
            store.claim(overwrite)
            shutil.copytree(self.folder, store.folder, dirs_exist_ok=True)
        return Result(store)

    def table(
        self,
        quantity: str,
        estimator: str | None = None,
        *,
        element: int | None = None,
        run: int = 0,
    ) -> pd.DataFrame:
        """One quantity in one run: time, element_type, element, truth, value, std and bound.

        By default it is that of the first estimator, at every element.
        """
        label = estimator or self.estimators[0]
        names = self.quantities(label)
        if quantity not in names.quantity.to_numpy():
            raise unknown_name("quantity", quantity, names.quantity.unique())
        names = names[
            (names.quantity == quantity) & ((names.element == element) | (element is None))
        ]
        if names.empty or run not in range(self.settings["runs"]):
            missing = f"{quantity} at element {element}" if names.empty else f"run {run}"
            raise InputError(f"This result has no {missing}. Runs and elements count from 0.")
        parts = []
        for whole in self._comparisons(label, run):
            piece = vars(whole.columns(names.index.to_numpy())).copy()
            time = self.time[piece.pop("first") :][: len(whole.value)]
            place = {key: np.tile(names[key], len(time)) for key in ("element_type", "element")}
            numbers = {key: np.nan if t is None else t.ravel() for key, t in piece.items()}
            parts.append(pd.DataFrame({"time": time.repeat(len(names)), **place, **numbers}))
        return pd.concat(parts, ignore_index=True)

    def quantities(self, estimator: str) -> pd.DataFrame:
        """What an estimator reports: element_type, element and quantity."""
        if estimator not in self._folders:
            raise unknown_name("estimator in this result", estimator, self.estimators)
        return self._store.read_table(f"{self._folders[estimator]}/quantities")

    def errors(self, estimator: str) -> dict[str, Errors]:
        """An estimator's errors in each quantity of which the truth is known."""
        if estimator not in self._errors:
            names = self.quantities(estimator)[self._in_truth(estimator) >= 0]
            groups = names.groupby("quantity", sort=False)
            found = {str(quantity): Errors(rows, len(self.time)) for quantity, rows in groups}
            for run in range(self.settings["runs"]):
                for piece in self._comparisons(estimator, run):
                    for errors in found.values():
                        errors.add(piece.columns(errors.elements.index.to_numpy()))
            self._errors[estimator] = found
        return self._errors[estimator]

    @cached_property
    def steps(self) -> pd.DataFrame:
        """A row per estimator, run and step: time, status, reason, seconds and diagnostics."""
        tables = [
            self._scalars(run_folder(folder, run)).assign(estimator=label, run=run)
            for label, folder in self._folders.items()
            for run in range(self.settings["runs"])
        ]
        table = pd.concat([t for t in tables if len(t)] or tables, ignore_index=True)
        reason = self._truth_steps.reason.to_numpy()[table.step.to_numpy(int)]
        table.loc[reason != "", "status"] = NO_TRUTH
        table.loc[reason != "", "reason"] = reason[reason != ""]
        return table[["estimator", "run", *table.columns.drop(["estimator", "run"])]]

    @cached_property
    def time(self) -> pd.Index:
        """The time of each step."""
        return pd.Index(self._truth_steps.time)

    @cached_property
    def elements(self) -> pd.DataFrame:
        """The grid's live buses and branches, with names and places."""
        return self._store.read_table("elements")

    @cached_property
    def meters(self) -> pd.DataFrame:
        """The plan."""
        return self._store.read_table("meters")

    @cached_property
    def _truth_steps(self) -> pd.DataFrame:
        return self._scalars("truth")

    def _scalars(self, place: str) -> pd.DataFrame:
        store = self._store
        parts = [pd.DataFrame(store.read_part(place, first, False)) for first in store.parts(place)]
        nothing = pd.DataFrame(columns=["step", "time", "status", "reason", "seconds"])
        return pd.concat(parts or [nothing], ignore_index=True)

    def _in_truth(self, estimator: str) -> Any:
        known = pd.MultiIndex.from_frame(self._store.read_table("truth/quantities")[QUANTITY_KEY])
        return known.get_indexer(pd.MultiIndex.from_frame(self.quantities(estimator)[QUANTITY_KEY]))

    def _comparisons(self, estimator: str, run: int) -> Iterator[Comparison]:
        place, columns = run_folder(self._folders[estimator], run), self._in_truth(estimator)
        for first in self._store.parts(place):
            part = self._store.read_part(place, first)
            truth = self._store.read_part("truth", first)["value"][:, columns]
            truth[:, columns < 0] = np.nan
            yield Comparison(first, truth, part["value"], part.get("std"), part.get("bound"))


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Open a result folder."""
    if not (Path(folder) / "study.toml").is_file():
        raise InputError(
            f"{folder} holds no result: it has no study.toml. Give a run's --out folder."
        )
    return Result(Store(Path(folder)))
