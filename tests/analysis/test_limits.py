import numpy as np
import pytest
from scipy.stats import norm

import gridse
from gridse.analysis.limits import certainly_outside, probability_outside
from tests.study.recordings import feeder, noisy, scada, solved


def test_probabilities_are_gaussian_tails_and_bounds_give_certainty():
    value, lower, upper = np.array([1.04, 1.0, 1.2]), np.array([0.95, np.nan, 0.9]), 1.05
    found = probability_outside(value, np.array([0.05, 0.05, 0.0]), lower, upper)
    np.testing.assert_allclose(found, [norm.sf(0.2) + norm.sf(1.8), norm.sf(1), 1])
    np.testing.assert_array_equal(certainly_outside(value, 0.02, lower, upper), [np.nan, 0, 1])


def test_with_the_truth_on_a_limit_the_probability_is_uniform():
    net = solved(feeder())
    net.bus.loc[4, "min_vm_pu"] = net.res_bus.vm_pu[4]
    net.line["max_loading_percent"] = net.res_line.loading_percent.where(net.line.index == 1)
    limits = gridse.estimate(net, noisy(scada(net), 300)).limits
    for (kind, element), rows in limits.groupby(["element_type", "element"]):
        if (kind, element) in [("bus", 4), ("line", 1)]:
            quantiles = rows.probability.quantile([0.1, 0.5, 0.9])
            np.testing.assert_allclose(quantiles, [0.1, 0.5, 0.9], atol=0.07)
        else:
            assert rows.probability.max() < 1e-6


@pytest.mark.parametrize("given", [{"vm_limits": (95, 105)}, {"vm_limits": 1}, {"max_loading": -1}])
def test_wrong_limits_are_refused(given):
    with pytest.raises(gridse.InputError, match=next(iter(given))):
        gridse.estimate("case9", **given)
