from pathlib import Path

import pytest

import gridse
from benchmarks.diagnosis import confusion, trials
from tests.estimators.splits import Trial, load_grid

METHOD = gridse.MultiArea(estimator="wls", diagnose=True)


def test_the_example_names_each_event_and_its_area():
    study = gridse.Study.load(Path(__file__).parents[2] / "studies" / "diagnosis.toml")
    steps = Trial(study.grid, steps=study.steps, truth=study.truth).track(METHOD).steps
    found = steps[["diagnosis", "suspect_area", "findings"]]
    expected = {
        16: ["bad data", "area 3", "p at line 40 (from)"],
        28: ["grid fault", "area 1", "line 120"],
        40: ["falsified", "area 3", "readings of area 3"],
        52: ["falsified", "area 1", "readings of area 1"],
    }
    for first, verdict in expected.items():
        during = found.iloc[first : first + 6]
        assert (during == verdict).all(axis=1).sum() >= 5, during
        found = found.mask(found.index.to_series().between(first, first + 5), axis=0)
    assert (found.diagnosis.dropna() == "normal").mean() > 0.94


def test_random_trials_are_mostly_right():
    table = confusion(trials("case30", 2, seed=5, meters="full"))
    assert table.right.mean() >= 0.9, table


@pytest.mark.parametrize(
    ("grid", "meters"),
    [("example_multivoltage", "scada"), ("cigre_mv", "hybrid"), ("case30", "sparse")],
)
def test_sound_readings_are_normal_even_if_messages_are_lost(grid, meters):
    method = gridse.MultiArea(estimator="wls", diagnose=True, loss=0.1)
    steps = Trial(grid, steps=20, meters=meters).track(method).steps
    assert (steps.diagnosis == "normal").sum() >= 19, steps.findings
    assert steps.areas_unheard.any()


def test_recorded_readings_with_two_bad_meters():
    trial = Trial("case30", steps=1, meters="full")
    table = trial.scenario.measurements(trial.truth, 0).to_frame()
    bad = (table.measurement_type == "v") & table.element.isin([2, 25])
    table.loc[bad, "value"] += 0.08
    step = gridse.estimate(load_grid("case30"), table, estimator=METHOD).steps.iloc[0]
    assert step.diagnosis == "bad data"
    assert set(step.findings.split("; ")) == {"v at bus 2", "v at bus 25"}


def test_one_area_has_only_its_residuals():
    events = [{"step": 1, "changes": {"line.2.in_service": False}}]
    method = gridse.MultiArea(areas=1, diagnose=True)
    steps = Trial("case14", steps=2, truth={"events": events}).track(method).steps
    assert steps.findings.tolist() == ["", "line 2"]
