"""The meters of a study that go wrong unannounced."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gridse.measurements.meters import Measurements
from gridse.models.meter_modes import chosen_meters
from gridse.study.mismatch import Mismatch


class MeterFaults:
    """The biased and frozen meters among a study's true events."""

    def __init__(self, plan: pd.DataFrame, mismatch: Mismatch, steps: int) -> None:
        mismatch.check_events(steps)
        self._faults = [
            (meter, event)
            for event in mismatch.events
            if event.meter is not None
            for meter in chosen_meters(plan, len(plan), event.meter)
        ]

    def spoil(
        self, readings: Measurements, first: int, sound: Callable[[int], Measurements]
    ) -> Measurements:
        """Change the readings from step `first` on, in place. `sound` gives those of one step."""
        steps = first + np.arange(len(readings))
        for meter, fault in self._faults:
            during = fault.holds(steps) & ~np.isnan(readings.value[:, meter])
            readings.value[during, meter] += fault.bias * readings.std[during, meter]
            if fault.frozen and during.any():
                # A slow or unreliable meter may have had nothing to say at that very step.
                earlier = map(sound, range(fault.step, -1, -1))
                held = next((r for r in earlier if not np.isnan(r.value[0, meter])), None)
                readings.value[during, meter] = np.nan if held is None else held.value[0, meter]
                if held is not None:
                    readings.std[during, meter] = held.std[0, meter]
        return readings
