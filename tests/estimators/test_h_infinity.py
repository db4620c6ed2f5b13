import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import gridse
from gridse import HInfinity, InputError

A, C = np.array([[0.95, 0.3], [0.0, 0.9]]), np.array([[1.0, 0.2]])
Q, R = np.diag([0.1, 0.3]), np.array([[0.5]])
MODEL = gridse.LinearModel(A, C, Q, R)
Y = np.random.default_rng(0).normal(size=(25, 1))


@pytest.mark.parametrize("linearisation", ["unscented", "extended"])
@pytest.mark.parametrize("errors", ["readings", "states"])
def test_it_is_the_textbook_recursion(errors, linearisation):
    bound, information = 2.0, C.T @ inv(R) @ C
    picked = information if errors == "readings" else np.eye(2)
    track = gridse.track(MODEL, Y, HInfinity(errors=errors, bound=2, linearisation=linearisation))
    x, P = np.zeros(2), np.eye(2)
    for k, y in enumerate(Y):
        x, P = A @ x, A @ P @ A.T + Q
        x = x + P @ C.T @ inv(C @ P @ C.T + R) @ (y - C @ x)
        P = inv(inv(P) + information - picked / bound**2)
        assert_allclose(track.mean[k], x, atol=1e-9)
        assert_allclose(track.cov[k], P, atol=1e-9)


def worst_gain(estimator, picked, steps=15):
    """The largest ratio of error to disturbance: the norm of the map between them."""
    root = block_diag(np.eye(2), *[np.sqrt(block_diag(Q, R))] * steps)
    columns = []
    for disturbance in root:
        x, states = disturbance[:2], []
        noise = disturbance[2:].reshape(steps, 3)
        for w in noise[:, :2]:
            states.append(x := A @ x + w)
        track = gridse.track(MODEL, states @ C.T + noise[:, 2:], estimator)
        columns.append(((track.mean - states) @ picked.T).ravel())
    return np.linalg.norm(columns, 2)


@pytest.mark.parametrize(("errors", "bound"), [("readings", 1.05), ("states", 1.6)])
def test_no_disturbance_breaks_a_bound_that_the_kalman_filter_breaks(errors, bound):
    picked = C / np.sqrt(R) if errors == "readings" else np.eye(2)
    cautious = HInfinity(errors=errors, bound=bound, linearisation="extended")
    assert worst_gain(cautious, picked) < bound < worst_gain("ekf", picked)


def test_a_huge_bound_gives_the_kalman_filter():
    track = gridse.track(MODEL, Y, HInfinity(bound=1e6))
    assert_allclose(track.mean, gridse.track(MODEL, Y, "ekf").mean, atol=1e-9)


@pytest.mark.parametrize("errors", ["readings", "states"])
def test_the_automatic_bound_does_not_blow_up_a_state_that_no_meter_sees(errors):
    blind, y = gridse.LinearModel(np.eye(2), [1, 0], 0.1, 1.0), np.zeros(200)
    track, plain = (gridse.track(blind, y, e) for e in (HInfinity(errors=errors), "ekf"))
    assert track.usable.all()
    assert (track.std >= plain.std - 1e-9).all()
    assert (track.std < 1.5 * plain.std).all()


def test_it_follows_a_drift_that_the_model_lacks_more_closely():
    level, ramp = gridse.LinearModel(1, 1, 0.01, 1), 0.2 * np.arange(100)
    lags = [ramp[-1] - gridse.track(level, ramp, e).mean[-1, 0] for e in ("h-infinity", "ekf")]
    assert 0 < lags[0] < 0.9 * lags[1]


def test_a_bound_that_cannot_be_kept_is_refused():
    with pytest.raises(InputError, match=r"no filter keeps the bound 0\.1 at step 0"):
        gridse.track(MODEL, Y, HInfinity(errors="states", bound=0.1))
    with pytest.raises(InputError, match="bound must be above 1"):
        HInfinity(bound=0.5)
    with pytest.raises(InputError, match="margin must be above 1"):
        HInfinity(margin=1)
