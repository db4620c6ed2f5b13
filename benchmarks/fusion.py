"""Fusing fast and slow PMUs on WSCC 9 as process noise grows (Abooshahab's thesis, chapter 10)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import gridse
from benchmarks._common import show
from gridse.linalg.arrays import Array
from gridse.models.base import Gaussian
from gridse.models.series import Frame

FAST, SLOW = [5, 6, 7, 8], [1, 2, 3, 4]
"""The buses published as 6 to 9, and as 2 to 5."""
_DT, _EVERY = 0.03, 4
_STD = np.repeat([0.01, 0.02], 7)
_FAULT = 1.0, 1.2

METHODS: dict[str, Any] = {
    "single filter": "ukf",
    **{
        f"{rule}, {between}": gridse.MultiRate(
            estimator="ukf", slow=list(range(7, 14)), combine=rule, between=between
        )
        for between in ("propagate", "hold")
        for rule in ("intersection", "bar-shalom-campo")
    },
}


class Classical(gridse.Model):
    """The three machines as voltages behind reactances, in angles and speeds from the first.

    Each set of PMUs reads four magnitudes, and three angles from its first bus. Line 4-6 has a
    short circuit at its middle for 0.2 s. `noise` is the deviation that the speeds, in rad/s, gain
    in a step; the angles gain a step's worth of that.
    """

    states = ("angle 2", "angle 3", "speed 2", "speed 3")

    def __init__(self, noise: float) -> None:
        grid = gridse.load_grid("wscc9")
        system = gridse.Study(grid=grid, transient={}).scenario().model.system
        voltage, table = system.voltage, system.table
        sound = grid.circuit.admittance.toarray()
        drawn = -(sound @ voltage) / voltage
        behind = 1 / (1j * table.xd1_pu.to_numpy())
        inner = voltage[:3] * (1 - drawn[:3] / behind)
        sound += np.diag(np.append(behind, drawn[3:]))
        faulted = sound.copy()
        faulted[np.ix_([3, 5], [3, 5])] -= sound[3, 5] * np.ones((2, 2))
        self._buses = [np.linalg.inv(y)[:, :3] * behind * np.abs(inner) for y in (sound, faulted)]
        self._size, self._behind, self._h = np.abs(inner), behind, table.h_s.to_numpy()
        self.rest = np.append(np.angle(inner[1:] / inner[0]), [0.0, 0.0])
        self._power = self._electric(self.rest[None], False)
        self.deviation = noise * np.array([_DT, _DT, 1.0, 1.0])

    def prior(self, frame: Frame) -> Gaussian:
        return Gaussian(self.rest, 1e-4 * np.eye(4))

    def process_noise(self, x: Array, frame: Frame) -> Array:
        return np.diag(self.deviation**2)

    def transition(self, x: Array, frame: Frame) -> Array:
        x = x.copy()
        for _ in range(2):
            x[:, :2] += x[:, 2:] * _DT / 4
            rise = (self._power - self._electric(x, _faulted(frame))) * 60 * np.pi / self._h
            x[:, 2:] += (rise[:, 1:] - rise[:, :1] - x[:, 2:]) * _DT / 2
            x[:, :2] += x[:, 2:] * _DT / 4
        return x

    def measure(self, x: Array, frame: Frame) -> Array:
        voltage = _turns(x) @ self._buses[_faulted(frame)].T
        sets = voltage[:, FAST], voltage[:, SLOW]
        return np.hstack([np.hstack([abs(v), np.angle(v[:, 1:] / v[:, :1])]) for v in sets])

    def _electric(self, x: Array, faulted: bool) -> Array:
        inner = self._size * _turns(x)
        current = (inner - _turns(x) @ self._buses[faulted][:3].T) * self._behind
        return (inner * current.conj()).real


def _turns(x: Array) -> Array:
    return np.exp(1j * np.hstack([np.zeros((len(x), 1)), x[:, :2]]))


def _faulted(frame: Frame) -> bool:
    return bool(_FAULT[0] <= frame.time < _FAULT[1])


def compare(noise: float, runs: int, steps: int, methods: dict[str, Any]) -> pd.DataFrame:
    """Each method's ANEES, which should not exceed 1, and its RMSE of the angles in degrees."""
    model, rng, rows = Classical(noise), np.random.default_rng(1), []
    time, blank = _DT * np.arange(steps), Frame(_STD, _STD)
    for _ in range(runs):
        x = model.rest + 0.01 * rng.normal(size=(1, 4))
        truth, z = np.zeros((steps, 4)), _STD * rng.normal(size=(steps, len(_STD)))
        for step, frame in enumerate(replace(blank, time=t) for t in time):
            truth[step] = x = model.transition(x, frame) + model.deviation * rng.normal(size=4)
            z[step] += model.measure(x, frame)[0]
        z[np.arange(steps) % _EVERY != 0, 7:] = np.nan
        for name, method in methods.items():
            track = gridse.track(model, z, method, std=_STD, time=time)
            error = track.mean - truth
            nees = np.einsum("ti,tij,tj->t", error, np.linalg.inv(track.cov), error)
            rows.append((name, nees.mean() / 4, np.mean(np.degrees(error[:, :2]) ** 2)))
    table = pd.DataFrame(rows, columns=["method", "anees", "rmse"]).groupby("method", sort=False)
    return table.mean().assign(rmse=lambda t: np.sqrt(t.rmse), error=table.anees.sem())


def main() -> None:
    """Print the ANEES with its standard error, and the RMSE, at each size of process noise."""
    for noise in 0.0003, 0.03, 0.3, 0.8:
        show(compare(noise, 20, 100, METHODS).assign(noise=noise).reset_index().to_dict("records"))
