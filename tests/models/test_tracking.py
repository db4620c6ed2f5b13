import pandas as pd
import pytest

import gridse
from tests.study.recordings import assert_voltages, feeder, noisy, pmu, scada, solved


@pytest.mark.parametrize("estimator", ["iekf", "sise"])
def test_steps_go_on_while_no_angle_is_read(estimator):
    net = solved(feeder())
    table = noisy(pd.concat([scada(net, 0.001), pmu(net, 3, 40.0)]), 12)
    table = table[~table.measurement_type.isin(["va", "ia"]) | (table.time == 11)]
    found = gridse.estimate(net, table, estimator)
    assert found.steps.status.eq("ok").all()
    assert found.bus.query("time < 11").va_degree_std.min() > 90
    assert_voltages(found.bus.query("time == 11"), net, 0.003, 40.0)


@pytest.mark.parametrize("turn", [10.0, 40.0, 100.0])
def test_ukf_keeps_up_with_iekf_after_the_angles_jump(turn):
    net = solved(feeder())
    table = noisy(pd.concat([scada(net, 0.001), pmu(net, 3, turn)]), 7)
    table = table[~table.measurement_type.isin(["va", "ia"]) | (table.time >= 4)]
    iekf, ukf = (gridse.estimate(net, table, e).bus.query("time >= 4") for e in ("iekf", "ukf"))
    assert (ukf.va_degree - iekf.va_degree).abs().max() < 0.05
