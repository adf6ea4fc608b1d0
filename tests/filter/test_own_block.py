import numpy as np

from relnav import load_scenario
from relnav_filter.core.blocks import Block
from relnav_filter.core.smoother import smooth
from relnav_filter.core.ukf import Measurement
from relnav_filter.estimate import from_status, status_values
from relnav_filter.filter import Filter


class Cooling(Block):
    def __init__(self):
        super().__init__("hull", 300.0, 50.0, walk=0.01, labels=["hull_k"])

    def propagate(self, points, step):
        points["hull"][:] *= np.exp(-step.duration_s / 500)


def test_a_new_block_is_estimated_smoothed_and_reported_with_no_edit_to_the_filter(envisat):
    scenario = load_scenario("demo", {"filter.prior.position_m": [0, -31, 0], "filter.prior.velocity_sigma_m_s": 1e-3})
    navigation = Filter(scenario.filter, envisat, scenario, smoothing=True, blocks=[Cooling()])
    true_k, rng, estimates, states = 340 * np.exp(-np.arange(60) / 500), np.random.default_rng(0), [], []
    for t, kelvin in enumerate(true_k):
        radiance = np.array([(kelvin / 300) ** 4 + 0.05 * rng.normal()])
        navigation.add_measurement(t, Measurement(radiance, np.array([[0.05**2]]), lambda x: (x["hull"] / 300) ** 4))
        estimates.append(navigation.estimate(t))
        states.append(navigation.state)

    last = from_status(status_values(estimates[-1])).figures
    first = navigation.with_belief(estimates[0], smooth(states)[0]).figures
    assert abs(last["hull_k"] - true_k[-1]) < 3 * last["sd_hull_k"] < 1.5
    assert abs(first["hull_k"] - true_k[0]) < 3 * first["sd_hull_k"] < estimates[0].figures["sd_hull_k"]
