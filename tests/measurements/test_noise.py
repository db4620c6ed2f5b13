import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gridse.measurements.noise import Noise

PLAN = pd.DataFrame({"measurement_type": ["p"] * 20, "std_dev": 0.1, "std_rel": 0.02, "every": 1})
EXACT = np.full((4000, 20), 5.0)


def misses(plan=PLAN, **settings):
    z, std = Noise(**settings).apply(EXACT, plan, 0, 1, 0)
    return (z - EXACT) / std


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        ("gaussian", stats.norm()),
        ("uniform", stats.uniform(-np.sqrt(3), 2 * np.sqrt(3))),
        ("heavy-tailed", stats.t(3, scale=1 / np.sqrt(3))),
    ],
)
def test_errors_have_their_law_in_the_stated_deviations(kind, law):
    assert stats.kstest(misses(kind=kind).ravel(), law.cdf).pvalue > 0.001


def test_a_bias_stays_with_its_meter():
    offset = misses(bias=2.0) - misses()
    assert offset.std(axis=0).max() < 1e-9 and 1 < offset[0].std() < 3


def test_gross_errors_and_dropouts_come_at_their_rates():
    assert np.mean(abs(misses(gross_rate=0.02)) > 10) == pytest.approx(0.02, abs=0.003)
    assert np.isnan(misses(dropout=0.3)).mean() == pytest.approx(0.3, abs=0.01)


def test_each_meter_reports_at_its_own_rate():
    arrived = ~np.isnan(misses(PLAN.assign(every=[1, 4] * 10)))
    assert arrived[:, 0].all() and list(np.flatnonzero(arrived[:12, 1])) == [0, 4, 8]


def test_draws_depend_on_seed_and_run_but_not_on_how_a_run_is_cut():
    def readings(first, seed, run):
        return Noise().apply(EXACT[first:], PLAN, first, seed, run)[0][-100:]

    np.testing.assert_array_equal(readings(0, 1, 0), readings(1234, 1, 0))
    assert (readings(0, 1, 0) != readings(0, 2, 0)).all()
    assert (readings(0, 1, 0) != readings(0, 1, 1)).all()
