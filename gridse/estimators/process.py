"""What a filter assumes about the change from one step to the next."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from gridse.estimators.base import Belief, Estimator
from gridse.linalg.arrays import Array
from gridse.models.base import Model
from gridse.models.series import Frame


class Motion(NamedTuple):
    """One step's additions to the model's transition: x = transition(x) + drift + N(0, noise)."""

    drift: Array | float
    noise: Array
    memory: dict[str, Any]
    """The belief's memory, brought up to date."""


@dataclass(frozen=True, kw_only=True)
class Filter(Estimator):
    """The base of estimators that carry a state from step to step."""

    process_noise: Any = None
    """A fixed Q: one variance, a diagonal or a matrix. By default the model's own, or learnt."""
    coordinates: Literal["injections", "voltages"] = "injections"
    """On a grid over load profiles, what does the random walk."""
    trend: Literal["none", "holt"] = "none"
    """Holt's linear trend carries on the state's recent drift."""

    def motion(self, model: Model, belief: Belief, frame: Frame) -> Motion:
        """The drift and process noise on the way from `belief` to `frame`."""
        if self.process_noise is None:
            noise = model.process_noise(belief.mean, frame)
        else:
            noise = np.asarray(self.process_noise, dtype=float)
            noise = noise if noise.ndim == 2 else np.eye(len(belief.mean)) * noise
        assert noise is not None
        return Motion(0.0, noise, dict(belief.memory))
