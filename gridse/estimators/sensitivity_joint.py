"""The two-step form: one Gaussian over the n states and then the parameters' scaled errors."""

import numpy as np

from gridse.estimators.correction import Correction, Whitener
from gridse.estimators.sensitivity import Dynamics, Readings, divide
from gridse.linalg.arrays import Array
from gridse.linalg.dense import square_root, symmetric
from gridse.models.base import Gaussian


def nominal_mean(joint: Gaussian, n: int) -> Array:
    """The states' mean, given that the parameters are right."""
    mean, cov = joint
    return mean[:n] - cov[:n, n:] @ divide(mean[None, n:], cov[n:, n:])[0]


def split(joint: Gaussian, n: int) -> tuple[Gaussian, Array]:
    """The states given that the parameters are right, and a square root of the joint covariance."""
    cov, root = joint.cov, np.zeros_like(joint.cov)
    if len(cov) > n:
        root[n:, n:] = square_root(cov[n:, n:])
        root[:n, n:] = divide(cov[:n, n:], cov[n:, n:]) @ root[n:, n:]
    nominal = cov[:n, :n] - root[:n, n:] @ root[:n, n:].T
    root[:n, :n] = square_root(nominal)
    return Gaussian(nominal_mean(joint, n), nominal), root


def joint_update(mean: Array, root: Array, readings: Readings) -> tuple[Gaussian, float]:
    """The belief after the readings, and their log density."""
    n, whiten = readings.H.shape[1], Whitener(readings.R)
    correction = Correction(root, whiten(np.hstack([readings.H, readings.g])) @ root)
    innovation = whiten(readings.innovation - readings.g @ mean[n:])
    shift = correction.shift(innovation)
    fit = correction.log_likelihood(shift, innovation - correction.slope @ shift, whiten)
    return Gaussian(mean + root @ shift, correction.cov()), fit


def joint_prediction(
    joint: Gaussian, dynamics: Dynamics, readings: Readings, at: Array
) -> Gaussian:
    """The belief after the transition, which like the readings is linearised about `at`.

    Noise that is correlated with the readings' is split into S R^-1 v, which they show, and a rest.
    """
    (mean, cov), (value, F, b, Q, S, _), n = joint, dynamics, len(at)
    moves, offset = np.hstack([F, b]), np.append(mean[:n] - at, mean[n:])
    if S is not None:
        shown = divide(S, readings.R)
        moves = moves - shown @ np.hstack([readings.H, readings.g])
        value, Q = value + shown @ readings.innovation, Q - shown @ S.T
    cross, moved = moves @ cov, cov.copy()
    moved[:n, :n] = symmetric(cross @ moves.T) + Q
    moved[:n, n:], moved[n:, :n] = cross[:, n:], cross[:, n:].T
    return Gaussian(np.append(value + moves @ offset, mean[n:]), moved)
