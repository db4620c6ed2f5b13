"""The tables of an estimate, built from the estimator's tracks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridse.analysis.limits import Limits, certainly_outside, probability_outside
from gridse.estimators.tracks import Track
from gridse.linalg.arrays import Array, Complex
from gridse.measurements.meters import METER_COLUMNS
from gridse.models.tracking import TrackingModel
from gridse.network.geometry import element_table
from gridse.network.grid import SIDES
from gridse.network.results import RESULT_COLUMNS, branch_results, node_voltages
from gridse.study.recording import Recording, Setup

_LIMITED = {"bus": "vm_pu", **dict.fromkeys(["line", "trafo", "trafo3w"], "loading_percent")}


@dataclass(frozen=True, eq=False)
class Stretch:
    """The estimates of consecutive steps with one setup."""

    setup: Setup
    first: int
    track: Track
    seconds: float

    @property
    def rows(self) -> slice:
        """Its steps in the whole series."""
        return slice(self.first, self.first + len(self.track.value))

    @cached_property
    def voltage(self) -> Complex | None:
        """Every node's voltage (T, N), where the model is a grid."""
        if not isinstance(model := self.setup.model, TrackingModel):
            return None
        at = {name: values for name, _, values in self._reported("bus")}
        voltage = at["vm_pu"] * np.exp(1j * np.radians(at["va_degree"]))
        return node_voltages(model.ports, voltage, at["p_mw"] + 1j * at["q_mvar"])

    def results(self, table: str) -> Iterator[tuple[str, Any, Array]]:
        """For each column of a table: its name, its elements and its values (T, elements)."""
        if table in SIDES and isinstance(model := self.setup.model, TrackingModel):
            assert self.voltage is not None
            elements, columns = branch_results(model.ports, table, self.voltage)
            yield from ((name, elements, values) for name, values in columns.items())
        yield from self._reported(table)

    def _reported(self, table: str) -> Iterator[tuple[str, Any, Array]]:
        track, names = self.track, self.track.quantities
        kinds, elements = names.quantity.to_numpy(), names.element.to_numpy()
        own = names.element_type.to_numpy() == table
        for suffix, values in {
            "": track.value,
            "_std": track.value_std,
            "_bound": track.bound,
        }.items():
            for quantity in dict.fromkeys(kinds[own]) if values is not None else ():
                columns = own & (kinds == quantity)
                yield quantity + suffix, elements[columns], values[:, columns]


class Tables:
    """Builds each table when it is asked for."""

    def __init__(self, recording: Recording, stretches: list[Stretch], limits: Limits) -> None:
        self.recording, self._stretches, self._limits = recording, stretches, limits
        self._time = recording.readings.time

    @property
    def net(self) -> Any:
        """The net before any change."""
        return self.recording.grid.net

    @cached_property
    def names(self) -> list[str]:
        """The tables that there are."""
        reported = (
            kind for s in self._stretches for kind in s.track.quantities.element_type.unique()
        )
        others = ["steps", "residuals", "meters", "limits", "elements"]
        return list(dict.fromkeys([*RESULT_COLUMNS, *reported, *others]))

    def table(self, name: str) -> pd.DataFrame:
        """One of the `names`."""
        builders = {
            "steps": self._steps,
            "residuals": self._residuals,
            "limits": self._limit_table,
            "elements": self._elements,
        }
        if name in builders:
            return builders[name]()
        labels, columns = self._results(name)
        return _long(self._time, pd.DataFrame({name: labels}), columns)

    def _results(self, table: str) -> tuple[pd.Index, dict[str, Array]]:
        """All elements of a table, and each column (T, elements), with NaN for dead ones."""
        if table in RESULT_COLUMNS:
            labels = self.net[table].index
        else:
            names = pd.concat([stretch.track.quantities for stretch in self._stretches])
            labels = pd.Index(names.element[names.element_type == table].unique())
        shape = (len(self._time), len(labels))
        columns = {name: np.full(shape, np.nan) for name in RESULT_COLUMNS.get(table, ())}
        for stretch in self._stretches:
            for name, elements, values in stretch.results(table):
                if name not in columns:
                    columns[name] = np.full(shape, np.nan)
                columns[name][stretch.rows, labels.get_indexer(elements)] = values
        return labels, columns

    def _steps(self) -> pd.DataFrame:
        parts = [
            s.track.steps.assign(seconds=s.seconds / len(s.track.value)) for s in self._stretches
        ]
        table = pd.concat(parts, ignore_index=True)
        table.insert(0, "time", self._time)
        table["switched"] = np.diff(self.recording.state, prepend=self.recording.state[0]) != 0
        return table

    def _residuals(self) -> pd.DataFrame:
        readings = self.recording.readings
        meters = readings.meters[METER_COLUMNS].rename_axis("meter").reset_index()
        fitted = np.full(readings.value.shape, np.nan)
        for stretch in self._stretches:
            if isinstance(model := stretch.setup.model, TrackingModel):
                fitted[stretch.rows, stretch.setup.columns] = model.readout.read(stretch.voltage)
        residual = readings.value - fitted
        angles = meters.measurement_type.isin(["va", "ia"]).to_numpy()
        residual[:, angles] = (residual[:, angles] + 180) % 360 - 180
        columns = {
            "value": readings.value,
            "std_dev": readings.std,
            "estimate": readings.value - residual,
            "residual": residual,
        }
        table = _long(self._time, meters, columns)
        return table[table.value.notna()].reset_index(drop=True)

    def _limit_table(self) -> pd.DataFrame:
        places, parts = [], []
        for table, quantity in _LIMITED.items():
            labels, columns = self._results(table)
            value = columns[quantity]
            lower, upper = self._limits.band(self.net, table)
            std = columns.get(f"{quantity}_std", np.full_like(value, np.nan))
            probability = probability_outside(value, std, lower, upper)
            if (bound := columns.get(f"{quantity}_bound")) is not None:
                sure = certainly_outside(value, bound, lower, upper)
                probability = np.where(np.isnan(sure), probability, sure)
            place = {"element_type": table, "element": labels, "quantity": quantity}
            places.append(pd.DataFrame({**place, "lower": lower, "upper": upper}))
            parts.append({"value": value, "std": std, "probability": probability})
        together = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
        return _long(self._time, pd.concat(places, ignore_index=True), together)

    def _elements(self) -> pd.DataFrame:
        tables = [element_table(setup.grid) for setup in self.recording.setups]
        return pd.concat(tables).drop_duplicates(ignore_index=True)


def _long(time: pd.Index, places: pd.DataFrame, columns: Mapping[str, Array]) -> pd.DataFrame:
    """A row per step and place, from arrays (T, places)."""
    repeated = {name: np.tile(places[name].to_numpy(), len(time)) for name in places}
    numbers = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame({"time": time.repeat(len(places)), **repeated, **numbers}, copy=False)
