"""Recorded readings made ready for estimation: a model for each state of the grid."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gridse.analysis.observability import ObservabilityCheck
from gridse.errors import InputError, UnobservableError, listing
from gridse.linalg.arrays import Indices, Mask
from gridse.measurements.columns import INJECTORS
from gridse.measurements.combining import sum_at_buses
from gridse.measurements.exact import (
    injecting_buses,
    with_floors,
    zero_injection_choice,
    zero_readings,
)
from gridse.measurements.meters import (
    METER_COLUMNS,
    METER_KEY,
    UNITS,
    Measurements,
    meter_labels,
    seconds,
)
from gridse.measurements.reading import read_measurements
from gridse.models.base import Model
from gridse.models.series import Series
from gridse.models.tracking import TrackingModel, metered_buses
from gridse.network.grid import SIDES, Grid
from gridse.network.loading import load_grid
from gridse.network.switching import read_changes, switching
from gridse.tables.options import ReadOptions

T = TypeVar("T")
ModelMaker = Callable[[Grid, pd.DataFrame], Model]

_REMEMBERED = 8
"""How many sets of meters a grid keeps the models of."""
_OF_ONE_FILE = ("sheet", "time_column", "align")


@dataclass(frozen=True, eq=False)
class Setup:
    """One state of the switches and taps."""

    grid: Grid
    steps: Indices
    """The steps at which it holds."""
    columns: Indices
    """The meters that the model has: all but dead ones, and those that state a zero injection."""
    model: Model


@dataclass(frozen=True, eq=False)
class Recording:
    """A grid, its readings, and the states that it goes through."""

    grid: Grid
    given: Measurements
    """The readings as they came."""
    readings: Measurements
    """As the models take them, with any pseudo-measurements."""
    changes: pd.DataFrame | None
    setups: list[Setup]
    state: Indices
    """(T,) the setup of each step."""

    def stretches(self) -> Iterator[tuple[Setup, Series]]:
        """Each run of steps in which nothing is switched, in order."""
        whole = Series.of(self.readings.value, self.readings.std, seconds(self.readings.time))
        edges = [0, *np.flatnonzero(np.diff(self.state)) + 1, len(whole)]
        for first, stop in zip(edges, edges[1:], strict=False):
            setup, piece = self.setups[self.state[first]], whole.piece(int(first), stop)
            if len(columns := setup.columns) < piece.z.shape[1]:
                piece = replace(piece, z=piece.z[:, columns], std=piece.std[:, columns])
            yield setup, piece

    def ever_read(self, setup: Setup) -> Mask:
        """Which of a setup's meters have a reading at any of its steps."""
        read = ~np.isnan(self.readings.value[setup.steps[0], setup.columns])
        later = self.readings.value[np.ix_(setup.steps, setup.columns[~read])]
        read[~read] = ~np.isnan(later).all(axis=0)
        return read

    def require_observable(self) -> None:
        """Refuse meters that leave the state open at every step, whatever the estimator."""
        errors: list[UnobservableError] = []
        for setup in sorted(self.setups, key=lambda setup: setup.steps[0]):
            if not isinstance(model := setup.model, TrackingModel):
                return
            read = self.ever_read(setup)
            if not model.observability.undetermined(read[None]).any():
                return
            errors = errors or [ObservabilityCheck(model, read).error()]
        raise errors[0]

    @cached_property
    def main(self) -> Setup:
        """The setup that holds for longest."""
        return max(self.setups, key=lambda setup: len(setup.steps))


def prepare_recording(
    grid: Any,
    measurements: Any = None,
    *,
    changes: Any = None,
    zero_injection: Any = "auto",
    pseudo: Any = None,
    model: ModelMaker | None = None,
    **reading: Any,
) -> Recording:
    """Read whatever is not yet read, and make the models. The options are those of `estimate`."""
    grid = load_grid(grid)
    choice = zero_injection_choice(zero_injection, grid.net)
    if changes is not None:
        reading.setdefault("dead_meters", "keep")
    readings = given = _readings(grid, measurements, reading)
    shared = {k: v for k, v in reading.items() if k not in ("channels", *_OF_ONE_FILE)}
    options = ReadOptions.of(**shared)
    changes = None if changes is None else read_changes(changes, grid.net, options)
    grids, state = switching(grid, changes, readings.time)
    steps = [np.flatnonzero(state == position) for position in range(len(grids))]
    if model is not None:
        readings = with_floors(readings, grid)
        every = np.arange(len(readings.meters))
        setups = [
            Setup(g, s, every, model(g, readings.meters)) for g, s in zip(grids, steps, strict=True)
        ]
        return Recording(grid, given, readings, changes, setups, state)
    if not set(INJECTORS).isdisjoint(readings.meters.element_type.tolist()):
        readings = sum_at_buses(readings, grid)
    zero = zero_readings(readings, grid)
    readings = with_floors(readings, grid)
    setups = [
        _setup(g, s, readings.meters, zero, choice) for g, s in zip(grids, steps, strict=True)
    ]
    return Recording(grid, given, readings, changes, setups, state)


def _readings(grid: Grid, source: Any, options: dict[str, Any]) -> Measurements:
    if isinstance(source, Measurements):
        if unused := options.keys() - {"dead_meters", "timezone"}:
            ReadOptions.of(**{name: options[name] for name in unused - {"channels"}})
        return source
    if source is None:
        if not len(source := grid.net.measurement):
            raise InputError(
                f"{grid.name} has no readings of its own: net.measurement is empty. "
                "Give a table or a file of measurements."
            )
        if source.value.isna().all():
            raise InputError(
                f"The meters of {grid.name} have no values. Give a table or a file of "
                "measurements; `gridse simulate GRID --meters grid` makes one for these meters."
            )
    return read_measurements(source, grid, **options)


def _setup(grid: Grid, steps: Indices, meters: pd.DataFrame, zero: Mask, choice: Any) -> Setup:
    def make() -> tuple[Indices, TrackingModel]:
        columns = np.flatnonzero(_live(grid, meters) & ~zero)
        used = meters.iloc[columns].reset_index(drop=True)
        injecting = injecting_buses(grid, metered_buses(grid, used), choice, meters.element[zero])
        return columns, TrackingModel(grid, used, injecting)

    key = (*(tuple(meters[name].tolist()) for name in METER_COLUMNS), zero.tobytes(), choice)
    return Setup(grid, steps, *_remembered(grid, key, make))


def _remembered(grid: Grid, key: Hashable, make: Callable[[], T]) -> T:
    kept = grid.cache.setdefault("recorded", {})
    kept[key] = found = kept.pop(key, None) or make()
    if len(kept) > _REMEMBERED:
        del kept[next(iter(kept))]
    return found


def _live(grid: Grid, meters: pd.DataFrame) -> Mask:
    """Which meters are on live elements. Those that a grid alone cannot explain are refused."""
    static = meters.measurement_type.isin(UNITS) & meters.element_type.isin(["bus", *SIDES])
    if not static.all():
        raise InputError(
            f"A model of the grid alone cannot use {listing(meter_labels(meters[~static]))}. "
            "Leave these meters out, or estimate with a model of the machines."
        )
    hosts = zip(meters.element_type, meters.element, strict=True)
    if (unknown := np.array([label not in grid.net[kind].index for kind, label in hosts])).any():
        raise InputError(
            f"{listing(meter_labels(meters[unknown]))}: unknown element in {grid.name}. "
            "Read the measurements with this grid."
        )
    ends = pd.MultiIndex.from_frame(grid.branch_ends[METER_KEY[1:]])
    on_branch = pd.MultiIndex.from_frame(meters[METER_KEY[1:]]).isin(ends)
    return np.where(meters.element_type == "bus", meters.element.isin(grid.buses), on_branch)
