import numpy as np
import pandas as pd
import pytest

import gridse
from tests.study.recordings import GRIDS, READINGS, feeder, feeder_grid, noisy, scada, solved, stock

PROFILE = GRIDS.parent / "profiles" / "feeder_day.csv"


def test_a_simbench_grid_with_its_own_meters_needs_pseudo_measurements():
    grid = gridse.load_grid("1-MV-comm--0-sw")
    scenario = gridse.Study(grid=grid, meters="grid", start=9000, steps=24).scenario()
    truth = scenario.truth(0, 24)
    readings = scenario.measurements(truth, 0)
    for estimator in ("wls", "iekf"):
        with pytest.raises(gridse.UnobservableError, match="--pseudo ratings") as caught:
            gridse.estimate(grid, readings, estimator)
    assert len(caught.value.buses) > 50
    errors = {}
    for source in ("ratings", "profiles"):
        found = gridse.estimate(grid, readings, pseudo=source)
        assert found.steps.status.eq("ok").all() and not found.meters.suspect.any()
        assert set(found.meters.name[found.meters.pseudo]) == {f"pseudo ({source})"}
        assert (~found.meters.pseudo).sum() == len(readings.meters)
        for quantity in ("vm_pu", "p_mw"):
            true = truth.value[:, scenario.quantities.quantity == quantity].ravel()
            errors[source] = np.abs(found.bus[quantity] - true)
            assert (errors[source] <= 1.96 * found.bus[f"{quantity}_std"] + 1e-9).mean() > 0.88
    assert errors["profiles"].mean() < 0.5 * errors["ratings"].mean()


@pytest.mark.parametrize("level", [0.2, 1.3])
def test_guesses_follow_the_load_that_the_meters_show(level):
    net, true = stock("case33bw"), stock("case33bw")
    true.load.scaling = level
    table = scada(solved(true), 0.001).query("element == 0")
    found = gridse.estimate(net, table, pseudo="ratings")
    guesses = found.residuals.query("pseudo and measurement_type == 'p'")
    np.testing.assert_allclose(guesses.value, level * net.load.p_mw, rtol=0.12)
    np.testing.assert_allclose(found.bus.vm_pu, true.res_bus.vm_pu, atol=0.004)


def test_with_one_meter_generators_and_slack_get_their_setpoints():
    net = solved(stock("case14"))
    table = scada(net, 1.0).query("measurement_type == 'p' and element_type == 'bus'").head(1)
    found = gridse.estimate(net, table, pseudo="ratings")
    held = found.residuals.query("measurement_type == 'v'")
    assert held.value.tolist() == [*net.ext_grid.vm_pu, *net.gen.vm_pu]
    assert ((found.bus.vm_pu - net.res_bus.vm_pu).abs() < found.bus.vm_pu_std).all()


def test_only_gaps_are_filled():
    table = noisy(scada(solved(feeder())), 3)
    table = table.query("not (time == 1 and element_type == 'bus' and element == 4)")
    guesses = gridse.estimate(feeder_grid(), table, pseudo="ratings").residuals.query("pseudo")
    assert guesses[["time", "element"]].to_numpy().tolist() == [[1, 4]] * 2


def test_a_days_profile_serves_for_any_day():
    table = pd.read_csv(READINGS).query("measurement_type == 'v'")
    later = table.assign(time=table.time.str.replace("2024-06-18", "2025-01-03"))
    one, other = (
        gridse.estimate(feeder_grid(), t, pseudo=PROFILE).residuals for t in (table, later)
    )
    np.testing.assert_array_equal(one.value, other.value)
    mill = one.query("pseudo and measurement_type == 'p' and element == 2").value
    np.testing.assert_allclose(mill, pd.read_csv(PROFILE)["load.Mill.p_mw"][36:48], atol=1e-6)


@pytest.mark.parametrize(
    "source, message",
    [
        ("profiles", "no profiles of its own"),
        ("rating", "Did you mean 'ratings'"),
        (pd.read_csv(PROFILE).head(8), "covers the readings"),
    ],
)
def test_faults(source, message):
    with pytest.raises(gridse.InputError, match=message):
        gridse.estimate(feeder_grid(), READINGS, pseudo=source)
