"""All machines of a grid at once, or those of its known part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gridse.errors import InputError, UnobservableError
from gridse.linalg.arrays import Array, Indices
from gridse.machines import probe as meter
from gridse.machines.cut import Cut, cut
from gridse.machines.equations import DELTA, SPEED, WIDTH
from gridse.machines.events import Event
from gridse.machines.flows import GridQuantities
from gridse.machines.probe import Probe
from gridse.machines.stages import Timeline
from gridse.models.base import Gaussian
from gridse.models.rotors import FREQUENCY_GAP, Input, RotorModel
from gridse.models.series import Frame

_MODEL_FLOOR = 1e-3
"""A miss of the prediction, in per unit, that is no surprise however good the meters are."""
_CROSSING_WALK = 0.3
"""Per root second, as a share of a crossing's size."""
_CROSSING_MEMORY = 0.3


@dataclass(frozen=True, eq=False)
class GridModel(RotorModel):
    """Machines coupled by the network, seen by PMUs anywhere in it. Loads are the net's own.

    With `known` buses, the current across each crossing of the cut is a state that walks at
    random. It is taken in a frame that turns with the known rotors: at rest, its active part
    carries the active power and its reactive part the reactive power. Meters outside are not used.

    When many readings miss the prediction, as in an event that the model was not told of, it
    trusts both them and itself less until they agree again.
    """

    events: Sequence[Event] = ()
    """What the model is told."""
    known: Sequence[int] | None = None

    @cached_property
    def part(self) -> Cut:
        """The part of the system that is modelled."""
        return cut(self.system, self.known)

    @cached_property
    def timeline(self) -> Timeline:
        """Its network through the events."""
        return Timeline(self.system, self.part, self.events)

    @property
    def chosen(self) -> Indices:
        return self.part.machines

    @cached_property
    def phasor_states(self) -> Mapping[str, float]:  # type: ignore[override]
        system, circuit, crossings = self.system, self.system.grid.circuit, self.part.crossings
        voltage = system.voltage
        currents = np.append(circuit.branch_currents @ voltage, -(circuit.admittance @ voltage))
        facing = currents[crossings.current] * np.exp(-1j * np.angle(voltage[crossings.node]))
        names = [
            f"{row.element_type}.{row.element}.{part}_current_pu"
            for row in crossings.itertuples()
            for part in ("active", "reactive")
        ]
        return dict(zip(names, facing.conj().view(float), strict=True))

    def prior(self, frame: Frame) -> Gaussian:
        """The power flow, turned to the measured angles and running at the measured frequency."""
        at, kind = len(self.chosen) * WIDTH, self._wired.kind
        if not (frame.present & (kind >= 0)).any():
            raise UnobservableError("No reading has arrived yet.")
        y, spread = self.rest.copy(), self.unrest.copy()
        usual = self._wired.read(self.timeline.stages[0].phasors(y[None]))[0]
        turn = np.zeros((len(self.chosen), WIDTH))
        if not self.part.known[self.system.infinite].any():
            size = self._wired.per_unit(frame.z) * self._wired.scale
            misses = (size * np.exp(1j * np.radians(frame.z - usual)))[self._wired.angles]
            slips = (frame.z / usual - 1)[frame.present & (kind == meter.F)]
            y[SPEED:at:WIDTH] = speed = np.clip(np.median(slips), -0.05, 0.05) if len(slips) else 0
            y[DELTA:at:WIDTH] += (
                np.angle(np.nansum(misses)) - self.machines["w0"] * speed * frame.dt
            )
            turn[:, DELTA] = 0.1 if (frame.present & self._wired.angles).any() else 1.0
        common = self.as_state(turn)
        cov = np.diag(self.as_state(spread, self._crossing_size) ** 2) + np.outer(common, common)
        return Gaussian(y[self.used], cov)

    def transition(self, x: Array, frame: Frame) -> Array:
        y = self.rows(x)
        self.timeline.advance(y, frame.time - frame.dt, frame.time)
        return y[:, self.used]

    def process_noise(self, x: Array, frame: Frame) -> Array:
        start, crossings = self.rows(x[None])[0], len(self.phasor_states)
        nudges = np.eye(crossings + 1, len(start), len(start) - crossings - 1) * 1e-4
        nudges[0] = 0.0
        y = start + nudges
        self.timeline.advance(y, frame.time - frame.dt, frame.time)
        miss, noise = self._misses(y[0, self.used], frame)
        if not crossings:
            shock = self._alarm(miss, noise) * np.median(noise[self._voltage_like(frame)])
            return np.diag(self.as_state(self.own_noise(start, y[0], min(shock, 1.0), frame.dt)))
        # A crossing may change at any time in the step: half of its effect on the rotors is sure.
        effect = (y[1:] - y[0])[:, self.used] / 1e-4
        effect[:, :-crossings] /= 2
        jump = 9 * np.fmax(miss - 16 * noise, 0.0).max(initial=0.0)
        walk = (_CROSSING_WALK * self._crossing_size) ** 2 * frame.dt + jump
        walking = ~np.isin(list(self.phasor_states), self.driven)
        cov = effect.T * (walk * walking) @ effect
        effect[:, -crossings:] *= ~walking[:, None]
        cov += effect.T * np.where(walking, walk, jump) @ effect
        return cov + np.diag(self.as_state(self.own_noise(start, y[0], 0.0, frame.dt)))

    def measure(self, x: Array, frame: Frame) -> Array:
        phasors = self.timeline.at(frame.time).phasors(self.rows(x), self._reads_frequency)
        return self._wired.read(phasors, frame.z)

    def measurement_noise(self, x: Array, frame: Frame) -> Array:
        wired, cut_off = self._wired, len(self.phasor_states) > 0
        miss, noise = self._misses(x, frame, rates=True)
        unit, frequency = wired.per_unit(frame.z) ** 2, wired.kind == meter.F
        variances = frame.std**2 + wired.resolution(frame.z) ** 2
        if not cut_off and (alarm := self._alarm(miss, noise)):
            variances += (wired.kind != meter.ROTOR) * (alarm * noise + np.nan_to_num(miss)) / unit
        # No PMU follows the frequency through the instants after an event as the equations do.
        usual = variances * unit + cut_off * FREQUENCY_GAP**2
        return np.where(frequency, np.fmax(usual, miss * (miss / usual - 8)) / unit, variances)

    @cached_property
    def quantities(self) -> pd.DataFrame:
        own = RotorModel.quantities.func(self)
        return pd.concat([own, self._grid_quantities.table], ignore_index=True)

    def report(self, x: Array, frame: Frame) -> Array:
        y = self.rows(x)
        phasors = self.timeline.at(frame.time).phasors(y, frequency=False)
        delta = y[:, DELTA : len(self.chosen) * WIDTH : WIDTH]
        return np.hstack([super().report(x, frame), self._grid_quantities.values(phasors, delta)])

    def machines_at(self, frame: Frame) -> Array:
        return self.timeline.at(frame.time).machines

    @cached_property
    def possible_inputs(self) -> list[Input]:
        names = enumerate(zip(self.phasor_states, self._crossing_size, strict=True))
        at = len(self.chosen) * WIDTH
        crossings = [Input(name, at + n, size, _CROSSING_MEMORY) for n, (name, size) in names]
        return RotorModel.possible_inputs.func(self) + crossings

    def default_inputs(self) -> Sequence[str]:
        return list(self.phasor_states) or ["*"]

    def parameter_tables(self) -> tuple[str, ...]:
        circuit = self.system.grid.circuit
        inside = circuit.branches[self.part.solved[circuit.ends].all(axis=1)]
        return tuple(inside.element_type + "." + inside.element.astype(str) + ".")

    def _misses(self, x: Array, frame: Frame, rates: bool = False) -> tuple[Array, Array]:
        """Each reading's squared miss at x, and its variance, in per unit of voltage or current."""
        unit = self._wired.per_unit(frame.z)
        miss = ((frame.z - self.measure(x[None], frame)[0]) * unit) ** 2
        if not rates:
            miss[self._wired.kind >= meter.F] = np.nan
        return miss, (frame.std * unit) ** 2 + _MODEL_FLOOR**2

    def _alarm(self, miss: Array, noise: Array) -> float:
        """How far the worst quarter of the phasor readings misses beyond chance, in variances."""
        ratios = miss / noise
        ratios = ratios[~np.isnan(ratios) & (self._wired.kind >= 0) & (self._wired.kind < meter.F)]
        return max(np.quantile(ratios, 0.75, method="lower") - 9.0, 0.0) if len(ratios) else 0.0

    def _voltage_like(self, frame: Frame) -> Array:
        """The readings that set the scale of a shock: voltages, or failing those any."""
        voltages = frame.present & np.isin(self._wired.kind, [meter.V, meter.VA])
        return voltages if voltages.any() else frame.present

    @cached_property
    def _wired(self) -> Probe:
        probe, circuit = self.probe, self.system.grid.circuit
        machine = probe.current - circuit.ends.size - circuit.size
        inside = self.part.solved[probe.voltage] & ((machine < 0) | np.isin(machine, self.chosen))
        if not inside.any():
            raise InputError("No meter lies in the known part: add some, or widen known_buses.")
        return probe.rewired(inside)

    @cached_property
    def _reads_frequency(self) -> bool:
        return bool((self._wired.kind == meter.F).any())

    @cached_property
    def _crossing_size(self) -> Array:
        """How large a change at each crossing could be: what a machine gives at 0.1 pu of sag."""
        stiffness = np.mean(self.machines["share"] / self.machines["xd1_pu"])
        return np.full(len(self.phasor_states), 0.1 * stiffness)

    @cached_property
    def _grid_quantities(self) -> GridQuantities:
        return GridQuantities(self.system, self.part)
