"""The derivatives of a model by the parameters that are in doubt."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from gridse.linalg.arrays import Array
from gridse.linalg.dense import spread
from gridse.models.base import Gaussian, Model, Outputs
from gridse.models.parameters import Neighbours
from gridse.models.series import Frame


class Doubts:
    """Some parameters of a model, each measured in its own standard deviation."""

    def __init__(self, model: Any, std: Mapping[str, float]) -> None:
        self.model = model
        self.names = [name for name, size in std.items() if size > 0]
        self.std = np.array([std[name] for name in self.names])

    def jacobians(self, x: Array, frame: Frame) -> tuple[Array, Array]:
        """The derivatives of `transition` (n, p) and `measure` (m, p)."""
        if not self.names:
            return np.zeros((len(x), 0)), np.zeros((len(frame.z), 0))
        moved, seen = self.model.parameter_jacobians(x, frame, self.names)
        return moved * self.std, seen * self.std

    def prior_jacobian(self, x: Array, frame: Frame) -> Array:
        """The derivative (n, p) of the prior's mean x, such as a machine's state of rest."""
        if not self.names or self.model.transition_jacobian(x, frame) is None:
            return np.zeros((len(x), len(self.names)))
        return (
            self._neighbours.derivatives(lambda model: model.prior(frame).mean, "states").T
            * self.std
        )

    def slopes(self, jacobian: str, x: Array, frame: Frame) -> Array | None:
        """The derivatives (p, ., n) of one of the model's Jacobians; None if it has none."""
        if not self.names or getattr(self.model, jacobian)(x, frame) is None:
            return None
        rows = "states" if jacobian == "transition_jacobian" else "meters"
        slopes = self._neighbours.derivatives(
            lambda model: getattr(model, jacobian)(x, frame), rows
        )
        return slopes * self.std[:, None, None]

    def report_jacobian(self, x: Array, frame: Frame) -> Array:
        """The derivative (q, p) of `report`."""
        if hasattr(self.model, "report_parameter_jacobian"):
            return self.model.report_parameter_jacobian(x, frame, self.names) * self.std
        return (
            self._neighbours.derivatives(lambda m: m.report(x[None], frame)[0], "quantities").T
            * self.std
        )

    def outputs(self, joint: Gaussian, frame: Frame) -> Outputs | None:
        """The quantities for a belief in states and parameters; None if the states decide."""
        model, n = self.model, len(self.model.states)
        if not self.names or type(model).report is Model.report:
            return None
        x, errors = joint.mean[:n], joint.mean[n:]
        direct = self.report_jacobian(x, frame)
        std = spread(np.hstack([model.report_jacobian(x, frame), direct]), joint.cov)
        return Outputs(model.report(x[None], frame)[0] + direct @ errors, std)

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self.model, self.names)
