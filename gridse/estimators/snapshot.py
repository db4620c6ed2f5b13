"""Weighted least squares on one frame of any model, with dense algebra."""

import numpy as np

from gridse.errors import ConvergenceError, UnobservableError, listing
from gridse.estimators.correction import Whitener, reading_noise
from gridse.linalg.arrays import Array
from gridse.models.base import Gaussian, Model, Snapshot
from gridse.models.series import Frame


def static_estimate(
    model: Model, frame: Frame, start: Array, tolerance: float = 1e-9, max_iterations: int = 50
) -> Gaussian:
    """The state that best fits this frame alone, by Gauss-Newton steps from `start`."""
    present, x = frame.present, start
    for _ in range(max_iterations):
        whiten = Whitener(reading_noise(model, x, frame, present))
        slope = whiten(model.measure_jacobian(x, frame)[present])
        residual = whiten((frame.z - model.measure(x[None], frame)[0])[present])
        if not (np.isfinite(slope).all() and np.isfinite(residual).all()):
            break
        inverse = _left_inverse(model, slope)
        step = inverse @ residual
        x = x + step
        if np.all(np.abs(step) <= tolerance * np.maximum(np.abs(x), 1.0)):
            return Gaussian(x, inverse @ inverse.T)
    raise no_convergence(max_iterations)


def snapshot(model: Model, frame: Frame, near: Array) -> Snapshot:
    """Each state from this frame alone, by the model's own faster way if it has one."""
    if own := getattr(model, "snapshot", None):
        return own(frame, near)
    mean, cov = static_estimate(model, frame, near)
    return Snapshot(mean, cov.diagonal())


def no_convergence(max_iterations: int) -> ConvergenceError:
    """The error for a fit that did not settle."""
    return ConvergenceError(
        f"WLS did not converge within the limit of {max_iterations} iterations. "
        "Check the readings' units and signs, or raise max_iterations."
    )


def _left_inverse(model: Model, slope: Array) -> Array:
    scale = np.linalg.norm(slope, axis=0)
    scale[scale == 0] = 1.0
    left, values, right = np.linalg.svd(slope / scale, full_matrices=False)
    seen = values > 1e-9 * values.max(initial=0.0)
    if seen.sum() < slope.shape[1]:
        hidden = np.flatnonzero((right[seen] ** 2).sum(axis=0) < 1 - 1e-6)
        raise UnobservableError(
            f"One step's readings do not determine {listing(model.states[i] for i in hidden)}. "
            "Add meters, or use a filter such as iekf."
        )
    return (right.T / values) @ left.T / scale[:, None]
