"""Process noise learnt from the readings as they come."""

from dataclasses import dataclass, replace

import numpy as np

from gridse.linalg.arrays import Array
from gridse.models.base import Snapshot

_LEVELS = (10.0 ** np.arange(-4.5, 0.01, 0.25))[:, None] ** 2
"""The variances tried for each state's step, as shares of its initial variance."""
_DRIFT = 0.02
"""The chance a step that a state's variance moves to the next level up, or down."""
_JUMP = 1e-3
"""The chance a step that it moves to any level at all."""
_MEMORY = 400.0
"""The number of steps over which correlations are forgotten."""
_MOST_TRUST = 0.7
"""The largest share of Q that rests on the correlations."""


@dataclass(frozen=True, eq=False)
class Sizes:
    """How far each state moves in a step.

    For each state, a bank of scalar Kalman filters, one per level of variance, follows that
    state's static estimates. They are weighed by how well they predict and mixed as in an IMM
    filter, so a variance far below the meters' noise is still found, and a sudden step is met
    at once. Arrays are (levels, n).
    """

    levels: Array
    weight: Array
    mean: Array
    variance: Array

    @classmethod
    def begin(cls, mean: Array, variance: Array) -> "Sizes":
        """Every level equally likely."""
        ones = np.ones((len(_LEVELS), len(mean)))
        return cls(_LEVELS * variance, ones / len(ones), mean * ones, variance * ones)

    @property
    def expected(self) -> Array:
        """(n,) the variance of each state's step."""
        return (self.weight * self.levels).sum(axis=0)

    def after(self, seen: Snapshot, moved: Array | float, steps: float) -> "Sizes":
        """Once the state is known to have `moved`, and is `seen` again `steps` later."""
        centre = (self.weight * self.mean).sum(axis=0)
        offset = self.mean - centre
        weight = _SWITCH @ self.weight
        mean = _SWITCH @ (self.weight * offset) / weight
        variance = _SWITCH @ (self.weight * (self.variance + offset**2)) / weight - mean**2
        mean, variance = mean + centre + moved, np.maximum(variance, 0.0) + steps * self.levels
        miss, total = seen.mean - mean, variance + seen.variance
        score = -0.5 * (miss**2 / total + np.log(total))
        weight = weight * np.exp(score - score.max(axis=0))
        return replace(
            self,
            weight=weight / weight.sum(axis=0),
            mean=mean + variance / total * miss,
            variance=variance * seen.variance / total,
        )


@dataclass(frozen=True, eq=False)
class Correlations:
    """Which states move together: the second moments of the filter's own steps, each in sizes."""

    moments: Array
    count: float = 0.0

    def after(self, step: Array) -> "Correlations":
        """With one more step (n,), given in its expected standard deviations."""
        count = self.count * (1 - 1 / _MEMORY) + 1
        return Correlations((1 - 1 / count) * self.moments + np.outer(step / count, step), count)

    def shrunk(self) -> Array:
        """The moments, drawn towards independence while the steps are few for the states."""
        trust = _MOST_TRUST * self.count / (self.count + 0.3 * len(self.moments) + 5)
        matrix = trust * self.moments
        matrix.flat[:: len(matrix) + 1] += 1 - trust
        return matrix


def _switching(count: int) -> Array:
    near = _DRIFT * (np.eye(count, k=1) + np.eye(count, k=-1)) + _JUMP / count
    return near + np.diag(1 - near.sum(axis=0))


_SWITCH = _switching(len(_LEVELS))
