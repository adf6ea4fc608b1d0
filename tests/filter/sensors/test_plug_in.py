"""Sensors that relnav does not know, added with no edit to the filter."""

import numpy as np
import pytest

from relnav import load_scenario
from relnav_filter.core.blocks import Block
from relnav_filter.core.smoother import smooth
from relnav_filter.core.ukf import Measurement
from relnav_filter.estimate import from_status, status_values
from relnav_filter.filter import Filter
from relnav_filter.pipeline import Pipeline
from relnav_filter.sensors.base import Observation, Sensor

from support import Trial


class Rangefinder(Sensor):
    """A laser's range to the target's origin, with a bias."""

    def blocks(self):
        return [Block("laser_bias", 0.0, 0.5, labels=["laser_bias_m"])]

    def observe(self, t, reading, track):
        def predict(states):
            return np.linalg.norm(states["translation"][:, :3], axis=1, keepdims=True) + states["laser_bias"]

        measurement = Measurement(np.array([reading]), np.array([[0.002**2]]), predict, ("translation", "laser_bias"))
        return Observation.of(t, measurement, track.at(t).belief)


def with_laser(spoil=lambda t, range_m: range_m, **options):
    def measure(now):
        noise_m = 0.002 * np.random.default_rng(round(now.t)).normal()
        return spoil(now.t, float(np.linalg.norm(now.relative[:3])) + 0.3 + noise_m)

    burn = {"at_s": 100, "duration_s": 2, "delta_v_m_s": [0, 0.002, 0], "announced": False}
    return Trial({"duration_s": 140, "truth.burns": [burn]}, plug_ins={Rangefinder("laser"): measure}, **options)


@pytest.fixture(scope="module")
def ranged():
    return with_laser(smoothing=True)


def test_a_rangefinders_bias_is_found_and_smoothed(ranged):
    first = ranged.filter.with_belief(ranged.estimates[10], smooth(ranged.states[10:])[0]).figures
    for figures in (ranged.figures, first):
        assert abs(figures["laser_bias_m"] - 0.3) < 3 * figures["sd_laser_bias_m"] < 0.03
    assert first["sd_laser_bias_m"] < 0.5 * ranged.estimates[10].figures["sd_laser_bias_m"]


def test_a_rangefinders_outliers_are_gated():
    spoilt = with_laser(lambda t, range_m: range_m + 5 * (t in (25, 55, 85)))
    skipped = with_laser(lambda t, range_m: None if t in (25, 55, 85) else range_m)
    assert spoilt.estimates[99].state == pytest.approx(skipped.estimates[99].state, abs=1e-9)
    assert not any(estimate.warning for estimate in spoilt.estimates)


def test_a_rangefinder_is_replayed_after_a_burn(ranged):
    noticed = next(estimate for estimate in ranged.estimates if estimate.cause.startswith("widened"))
    before = smooth(ranged.states[10 : int(noticed.t) + 1])[-3]
    assert noticed.cause.endswith("a burn")
    # Only the laser's readings since the onset can tie the range and its bias together as well as that.
    sight = np.zeros(before.layout.size)
    sight[before.layout.indices("translation")[1]], sight[before.layout.indices("laser_bias")] = -1, 1
    assert np.sqrt(sight @ before.covariance @ sight) < 0.0015
    assert ranged.nees[int(noticed.t) :].max() < 3


def test_a_rangefinder_is_checkpointed_with_a_reading_that_waits(ranged, envisat, tmp_path):
    ranged.pipeline.sequencer.add("laser", 141 * 10**9, 31.5)
    ranged.pipeline.save(tmp_path / "state.json")
    resumed = Pipeline(ranged.world, envisat, sensors=[Rangefinder("laser")])
    resumed.resume(tmp_path / "state.json")
    unbroken, carried_on = (pipeline.estimate(141 * 10**9) for pipeline in (ranged.pipeline, resumed))
    assert carried_on.figures == pytest.approx(unbroken.figures, rel=1e-9)
    assert carried_on.covariance == pytest.approx(unbroken.covariance, rel=1e-9)


class Cooling(Block):
    def propagate(self, points, step):
        points["hull"][:] *= np.exp(-step.duration_s / 500)


class Radiometer(Sensor):
    def blocks(self):
        return [Cooling("hull", 300.0, 50.0, walk=0.01, labels=["hull_k"])]

    def observe(self, t, reading, track):
        radiance = Measurement(np.array([reading]), np.array([[0.05**2]]), lambda x: (x["hull"] / 300) ** 4)
        return Observation.of(t, radiance, track.at(t).belief)


def test_a_sensor_that_does_not_see_the_pose_is_gated_smoothed_and_reported_too(envisat):
    scenario = load_scenario("demo", {"filter.prior.position_m": [0, -31, 0], "filter.prior.velocity_sigma_m_s": 1e-3})
    navigation = Filter(scenario.filter, envisat, scenario, smoothing=True, sensors=[Radiometer("radiometer")])
    true_k, rng, estimates, states = 340 * np.exp(-np.arange(60) / 500), np.random.default_rng(0), [], []
    for t, kelvin in enumerate(true_k):
        navigation.add("radiometer", t, (kelvin / 300) ** 4 + 0.05 * rng.normal() + 50 * (t == 40))
        estimates.append(navigation.estimate(t))
        states.append(navigation.state)

    last = from_status(status_values(estimates[-1])).figures
    first = navigation.with_belief(estimates[0], smooth(states)[0]).figures
    assert abs(last["hull_k"] - true_k[-1]) < 3 * last["sd_hull_k"] < 1.5
    assert abs(first["hull_k"] - true_k[0]) < 3 * first["sd_hull_k"] < estimates[0].figures["sd_hull_k"]
