"""A grid following load profiles."""

from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gridse.errors import InputError, unknown_name
from gridse.measurements.meters import Measurements
from gridse.measurements.plans import PLANS
from gridse.measurements.reading import read_plan
from gridse.models.tracking import TrackingModel
from gridse.network.grid import Grid
from gridse.network.profile_files import read_profile
from gridse.network.profiles import Profile, own_profile, table_profile
from gridse.study.scenario import Scenario, Truth
from gridse.study.true_grid import TrueGrid
from gridse.tables.options import ReadOptions

if TYPE_CHECKING:
    from gridse.study.settings import Study

_WEEK = 672
_NO_FLOW = "The power flow has no solution at this step: the loads may be more than the grid bears."


class ProfileScenario(Scenario):
    """A power flow at each step of a profile, seen by the tracking model."""

    def __init__(self, study: "Study", grid: Grid) -> None:
        options = ReadOptions.of(**study.reading)
        plan = load_plan(study.meters, grid, options)
        self.profile = _profile(study, grid, options)
        self._variation = study.load_variation, study.slack_wander
        model = TrackingModel(grid, plan)
        time = self.profile.time
        super().__init__(grid, plan, model, time, model.quantities, study.noise, study.seed)
        self._true = TrueGrid(grid, plan, study.truth, study.seed, len(time))

    def truth(self, first: int, stop: int) -> Truth:
        setpoints = self.profile.setpoints(self.grid, first, stop, self.seed, *self._variation)
        value, exact, solved = self._true.observe(setpoints, first)
        return Truth(first, value, exact, np.where(solved, "", _NO_FLOW).astype(object))

    def measurements(self, truth: Truth, run: int) -> Measurements:
        readings = super().measurements(truth, run)
        steps = truth.first + np.arange(len(readings))
        for meter, fault in self._true.meter_faults:
            during = fault.holds(steps) & ~np.isnan(readings.value[:, meter])
            readings.value[during, meter] += fault.bias * readings.std[during, meter]
            if fault.frozen and during.any():
                held = super().measurements(self.truth(fault.step, fault.step + 1), run)
                readings.value[during, meter] = held.value[0, meter]
                readings.std[during, meter] = held.std[0, meter]
        return readings


def load_plan(source: Any, grid: Grid, options: ReadOptions | None = None) -> pd.DataFrame:
    """A plan from its name, a file or a DataFrame."""
    if isinstance(source, str):
        if source.lower() in PLANS:
            return PLANS[source.lower()](grid)
        if not Path(source).suffix and not Path(source).exists():
            raise unknown_name("meter plan", source, PLANS)
    return read_plan(source, grid, options)


def _profile(study: "Study", grid: Grid, options: ReadOptions) -> Profile:
    if study.profile is None:
        profile, usual = own_profile(grid), _WEEK
    else:
        profile = table_profile(grid.net, read_profile(study.profile, grid.net, options))
        usual = len(profile.time)
    first = _position(profile.time, study.start)
    left = len(profile.time) - first
    if (study.steps or 0) > left:
        raise InputError(
            f"The profile has {left} steps from {profile.time[first]} on, not {study.steps}. "
            "Ask for fewer steps, or start earlier."
        )
    return profile.piece(first, first + (study.steps or usual))


def _position(time: pd.Index, start: Any) -> int:
    span = f"The profile has {len(time)} steps, from {time[0]} to {time[-1]}."
    if isinstance(start, Integral) or str(start).isdecimal():
        position = int(start)
    else:
        try:
            moment = pd.to_datetime(str(start), format="ISO8601")
            if moment.tz is None:
                moment = moment.tz_localize(time.tz, ambiguous=True, nonexistent="shift_forward")
            position = -1 if moment < time[0] else int(time.searchsorted(moment))
        except (ValueError, TypeError, AttributeError):
            raise InputError(
                f"Cannot start at {start!r}: give a step number or a time like 2016-07-01. {span}"
            ) from None
    if not 0 <= position < len(time):
        raise InputError(f"Cannot start at {start}. {span} Choose a start within it.")
    return position
