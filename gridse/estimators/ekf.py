"""The extended Kalman filter, plain and iterated."""

from dataclasses import dataclass

import numpy as np

from gridse.errors import ConvergenceError
from gridse.estimators.base import Belief
from gridse.estimators.correction import Correction, Whitener, reading_noise
from gridse.estimators.kalman import KalmanFilter, gaussian
from gridse.linalg.arrays import Array
from gridse.linalg.dense import square_root
from gridse.models.base import Model
from gridse.models.series import Frame

_UNDAMPED = 8
"""Later steps are halved: under a wide prior Gauss-Newton swings about its fixed point."""


@dataclass(frozen=True, kw_only=True)
class IEKF(KalmanFilter):
    """The iterated extended Kalman filter: the best fit to prediction and readings together.

    The prediction (m, P) stays fixed while Gauss-Newton steps minimise

        (x - m)' P^-1 (x - m) + (z - h(x))' R^-1 (z - h(x)).

    The fixed point is that of x = m + K (z - h(x) - H (m - x)); P is updated once. A step that
    shrinks fast reuses the factorisation, since only the gradient decides where it ends.
    """

    name = "iekf"

    max_iterations: int = 30
    tolerance: float = 1e-3
    """Stop once the next step would be this small, in posterior standard deviations."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.demand(self.max_iterations >= 1, "max_iterations", "at least 1")
        self.demand(self.tolerance > 0, "tolerance", "positive")

    def update(self, model: Model, belief: Belief, frame: Frame) -> Belief:
        mean, cov = gaussian(belief)
        present, root = frame.present, square_root(cov)
        whiten = Whitener(reading_noise(model, mean, frame, present))
        rows = slice(None) if present.all() else present
        x, shift, size = mean, np.zeros(len(mean)), np.inf
        correction: Correction | None = None
        refactor = True
        for iteration in range(1, self.max_iterations + 1):
            value, slope = model.measure_along(x, root, frame)
            residual, slope = whiten((frame.z - value)[rows]), whiten(slope[rows])
            gradient = slope.T @ residual - shift
            if correction is None or refactor or not _shrinks(correction, gradient, size):
                correction = Correction(root, slope)
            step = correction.solve(gradient) * (1.0 if iteration <= _UNDAMPED else 0.5)
            shift, x = shift + step, x + root @ step
            size, before = np.sqrt(abs(step @ gradient)), size
            next_size = size * min(1.0, size / before) if iteration > 1 else size
            if next_size < self.tolerance or self.max_iterations == 1:
                fit = correction.log_likelihood(shift, residual - slope @ step, whiten)
                notes = {"iterations": iteration}
                return Belief(x, correction.cov(), belief.memory, log_likelihood=fit, notes=notes)
            if not np.isfinite(size):
                break
            refactor = size > 0.1 * before
        raise ConvergenceError(f"The iterated update did not converge in {iteration} iterations.")


def _shrinks(stale: Correction, gradient: Array, size: float) -> bool:
    """Whether a step by an old factorisation is well below the last one."""
    return bool(stale.solve(gradient) @ gradient < (0.3 * size) ** 2)


@dataclass(frozen=True, kw_only=True)
class EKF(IEKF):
    """The extended Kalman filter: one linearisation, at the prediction."""

    name = "ekf"

    max_iterations: int = 1
