"""Which voltages a set of readings determines."""

from dataclasses import replace

import numpy as np

from gridse.errors import UnobservableError, listing
from gridse.linalg.arrays import Mask
from gridse.linalg.pattern import Layout, fill_reducing_order, unsigned
from gridse.measurements.fit import angle_references, with_balances
from gridse.measurements.function import Channels
from gridse.measurements.gain_kernels import coupled_nodes, products
from gridse.measurements.observability_kernels import project_on_null_space
from gridse.measurements.sensor_kernels import Sense, linearise_sensors
from gridse.network.ports import Ports
from gridse.network.powerflow import as_pairs


def plain_twin(ports: Ports) -> Ports:
    """The same topology with admittances of about 1 pu, and no shunts, taps or phase shifts.

    Real admittances span many decades, which blurs the rank of the Jacobian; and shunts would
    seem to give away the voltage level, which they do far too weakly to be of use.
    """
    circuit = ports.circuit
    series = np.sqrt(circuit.y[:, 0, 1] * circuit.y[:, 1, 0])
    size = np.random.default_rng(0).uniform(1.0, 2.0, len(series))
    y = size * np.exp(-1j * np.arctan2(np.abs(series.imag), np.abs(series.real)))
    pattern = np.array([[1.0, -1.0], [-1.0, 1.0]])
    twin = replace(circuit, y=y[:, None, None] * pattern, shunt=np.zeros(circuit.size, complex))
    return Ports(ports.grid, ports.injecting, twin)


class Observability:
    """A rank test of the Jacobian, on the grid's `plain_twin` at no load.

    A current's magnitude without its angle does not count: it leaves the direction open.
    """

    def __init__(self, ports: Ports, meters: Channels) -> None:
        self.ports, self.meters = ports, meters
        self._sensors = sensors = with_balances(
            plain_twin(ports), meters, np.flatnonzero(ports.bus < 0)
        )
        ones = np.ones((1, meters.width))
        z = ones * 0.0
        z[0, meters.column[meters.part == 0]] = meters.unit[meters.part == 0]
        flat = as_pairs(np.ones(ports.size))
        self._derivatives = linearise_sensors(sensors, flat, z, 1e-3 * z + 1e-3 * (z == 0))[1]
        edges = coupled_nodes(sensors.rows)
        layout = Layout(fill_reducing_order(ports.size, *edges), *edges)
        self._pattern, self._terms = layout.pattern, products(sensors.rows, layout)
        self._with_all = self._undetermined(ones > 0)[0]

    def undetermined(self, present: Mask) -> Mask:
        """For the readings present (T, m): which of the circuit's nodes (T, N) are left open."""
        result = np.tile(self._with_all, (len(present), 1))
        if (gaps := ~present.all(axis=1)).any():
            result[gaps] = self._undetermined(present[gaps])
        return result

    def error(self, nodes: Mask) -> UnobservableError:
        """The error for one step's open nodes (N,)."""
        grid = self.ports.grid
        buses = grid.buses[nodes[grid.node]].tolist()
        return UnobservableError(
            f"The readings do not determine the voltage at {len(buses)} of {len(grid.buses)} "
            f"buses: {listing(buses)}. Add meters or pseudo-measurements there.",
            buses,
        )

    def _undetermined(self, present: Mask) -> Mask:
        sensors, ports = self._sensors, self.ports
        padded = np.hstack([present, np.zeros((len(present), 1), dtype=bool)])
        counted = padded[:, sensors.column] | (sensors.column < 0).all(axis=1, keepdims=True)
        counted &= counted.all(axis=2, keepdims=True) | (sensors.sense != Sense.CURRENT)[:, None]
        out = np.empty((len(present), 2 * ports.size))
        project_on_null_space(
            self._pattern,
            self._terms,
            self._derivatives,
            counted.reshape(len(present), -1).astype(float, order="C"),
            unsigned(ports.circuit.slack),
            angle_references(ports, self.meters, present).astype(float, order="C"),
            np.random.default_rng(0).uniform(1.0, 2.0, (1, 2 * ports.size)),
            out,
        )
        return ~(np.abs(out.view(complex)[:, : ports.circuit.size]) < 1e-6)
