"""Every registered estimator, on every kind of model, works or refuses by name."""

from functools import cache

import numpy as np
import pytest

import gridse
from gridse.estimators.registry import names
from gridse.models.base import QUANTITY_KEY
from gridse.models.series import Series
from tests.grids import follow, simulate

STEPS = 12
FAULT = {"type": "load-step", "time": 0.05, "bus": 4, "p_mw": 20}
STUDIES = {
    "tracking": ("case14", {"noise": "uniform"}),
    "tracking with PMUs": ("awkward", {"noise": "uniform", "meters": "hybrid"}),
    "terminal": ("wscc9", {"noise": "uniform", "transient": {"events": [FAULT]}}),
    "whole grid": ("wscc9", {"noise": "uniform", "transient": {"model": "grid"}}),
    "part of a grid": (
        "wscc9",
        {"noise": "uniform", "transient": {"known_buses": [0, 1, 3, 4, 6], "events": [FAULT]}},
    ),
}
HEADLINE = ["wls", "iekf", "ukf", "sise", "set-membership"]


class Own(gridse.Model):
    states = ("a", "b")

    def prior(self, frame):
        return np.zeros(2), np.eye(2)

    def transition(self, x, frame):
        return 0.9 * np.sin(x)

    def process_noise(self, x, frame):
        return 0.01 * np.eye(2)

    def measure(self, x, frame):
        return np.column_stack([x, x.sum(axis=1) + 0.1 * x[:, 0] ** 2])


@cache
def case(kind):
    """A model, its readings, and the truth of the quantities by name."""
    if kind in STUDIES:
        name, settings = STUDIES[kind]
        scenario, truth, series = simulate(name, STEPS, **settings)
        keys = scenario.quantities.itertuples(index=False, name=None)
        return scenario.model, series, dict(zip(keys, truth.value.T, strict=True))
    linear = gridse.LinearModel(0.9 * np.eye(2), [[1, 0], [0, 1], [1, 1]], 0.01, 0.01, G=[1, 0])
    model, rng, x = Own() if kind == "own" else linear, np.random.default_rng(0), [np.zeros(2)]
    for _ in range(STEPS):
        x.append(model.transition(x[-1][None], None)[0] + rng.uniform(-0.17, 0.17, 2))
    x = np.array(x[1:])
    series = Series.of(model.measure(x, None) + rng.uniform(-0.17, 0.17, (STEPS, 3)), 0.1)
    keys = model.quantities.itertuples(index=False, name=None)
    return model, series, dict(zip(keys, x.T, strict=True))


@pytest.mark.parametrize("kind", [*STUDIES, "linear", "own"])
@pytest.mark.parametrize("name", names())
def test_it_works_or_refuses_by_name(name, kind):
    model, series, truth = case(kind)
    try:
        track = follow(name, model, series)
    except gridse.InputError as refusal:
        assert name in str(refusal)
        assert name not in HEADLINE or kind == "own"
        return
    assert track.usable.all(), set(track.reason)
    keys = list(track.quantities[QUANTITY_KEY].itertuples(index=False, name=None))
    known = [i for i, key in enumerate(keys) if key in truth]
    miss = np.abs(track.value[:, known] - np.array([truth[keys[i]] for i in known]).T)
    reach = 4 * track.value_std if track.bound is None else track.bound
    assert np.mean(miss <= reach[:, known] + 1e-6) > 0.9
