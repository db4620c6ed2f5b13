import numpy as np
import pytest

import gridse
from gridse.network.areas import GridAreas

STEPS = 12


@pytest.fixture(scope="module")
def grid():
    return gridse.load_grid("case14")


def simulated(grid, first=0, **event):
    """The scenario, its truth and its readings, with an event from step 6 up to 10."""
    truth = {"events": [{"step": 6, "until": 10, **event}]} if event else {}
    scenario = gridse.Study(grid=grid, steps=STEPS, truth=truth).scenario()
    truth = scenario.truth(first, STEPS)
    return scenario, truth, scenario.measurements(truth, 0)


@pytest.fixture(scope="module")
def sound(grid):
    return simulated(grid)


@pytest.fixture(scope="module")
def second(grid, sound):
    return GridAreas(grid).of_elements(sound[0].plan) == 1


def test_a_bias_adds_standard_deviations(grid, sound):
    readings, usual = simulated(grid, meter=[3, "p at line 2 (from)"], bias=5)[2], sound[2]
    shift = (readings.value - usual.value) / usual.std
    assert np.count_nonzero(shift) == 8
    np.testing.assert_allclose(shift[6:10, 3], 5)


def test_a_replay_repeats_an_areas_readings(grid, sound, second):
    expected = sound[2].value.copy()
    expected[6:10, second] = expected[1:5, second]
    np.testing.assert_allclose(simulated(grid, area="area 2", replay=5)[2].value, expected)


def test_a_dropout_loses_its_share(grid, second):
    lost = np.isnan(simulated(grid, area="area 2", dropout=0.5)[2].value)
    assert lost.sum() == lost[6:10, second].sum()
    assert 0.3 < lost[6:10, second].mean() < 0.7


def test_frozen_meters_keep_their_readings(grid, sound):
    readings = simulated(grid, area=[0, 1], frozen=True)[2]
    still = (readings.value[9] == readings.value[6]) & (readings.value[10] != readings.value[6])
    at = readings.meters[still]
    assert set(at.element[at.element_type == "bus"]) == {0, 1}


def test_pretended_readings_are_those_of_the_changed_grid(grid, sound, second):
    change = {"load.1.scaling": 1.5}
    _, truth, readings = simulated(grid, area="area 2", pretend=change)
    real = simulated(grid, changes=change)[2].value
    np.testing.assert_allclose(readings.value, np.where(second, real, sound[2].value))
    np.testing.assert_array_equal(truth.value, sound[1].value)


@pytest.mark.parametrize("fault", [{"replay": 5}, {"dropout": 0.5}, {"frozen": True}])
def test_faults_do_not_depend_on_where_a_piece_begins(grid, fault):
    whole, piece = (simulated(grid, first, area="area 1", **fault)[2] for first in (0, 8))
    np.testing.assert_allclose(piece.value, whole.value[8:])


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"area": "north", "bias": 3}, "The areas are area 1"),
        ({"area": [99], "bias": 3}, "no bus 99"),
        ({"area": "area 1"}, "one of bias, frozen"),
        ({"meter": 0, "replay": 7}, "cannot replay"),
        ({"meter": 0, "pretend": {"load.1.scaling": 500}}, "no power flow"),
    ],
)
def test_bad_events_are_refused(grid, event, words):
    with pytest.raises(gridse.InputError, match=words):
        simulated(grid, **event)
