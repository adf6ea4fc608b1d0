"""The Python interface, given what a notebook's user would give it."""

import numpy as np
import pytest

from relnav import InputError, Navigator, load_scenario, simulate
from relnav_analysis.metrics import state_errors
from relnav_geometry.target import load_target
from relnav_perception.camera.detections import Detections

from support import DATA

BOX = DATA / "box_blackout"


@pytest.fixture(scope="module")
def frames():
    """Names and pixels, for each of 40 s."""
    target = load_target(BOX / "target.yaml")
    found = Detections(DATA / "field/unseen_as_zero.csv", target, load_scenario(BOX / "scenario.yaml").camera)
    return [([target.marker_names[index] for index in corners.marker], corners.pixels) for _, corners in found]


def fed(frames, seconds, navigator=None):
    navigator = navigator or Navigator(load_scenario(BOX / "scenario.yaml"))
    for t in seconds:
        navigator.add_corners(t, *frames[t])
        estimate = navigator.estimate(t)
    return navigator, estimate


def test_predict_looks_ahead_and_the_track_goes_on_as_without_it(frames):
    navigator, _ = fed(frames, range(20))
    assert navigator.predict(120).t == 120
    assert np.array_equal(fed(frames, range(20, 30), navigator)[1].state, fed(frames, range(30))[1].state)


def test_an_estimate_ahead_of_the_data_costs_none_of_it_in_silence(frames, caplog):
    navigator, _ = fed(frames, range(20))
    navigator.estimate(30)
    with pytest.raises(InputError, match="use predict to look ahead"):
        fed(frames, [20], navigator)
    for t in range(21, 31):
        navigator.add_corners(t, *frames[t])
    navigator.add_corners(5, *frames[5])
    estimate = navigator.estimate(30)
    assert (estimate.mode, estimate.figures["dropped"]) == ("tracking", 1)
    assert estimate.state[:3] == pytest.approx(fed(frames, range(31))[1].state[:3], abs=1e-3)
    assert estimate.warning.startswith("1 of the inputs")
    assert caplog.messages == [estimate.warning]


@pytest.mark.parametrize("placeholder", [0, -1, np.nan])
def test_a_placeholder_is_a_corner_that_was_not_seen(frames, caplog, placeholder):
    padded = [([*names, None], np.vstack([pixels, [placeholder] * 2])) for names, pixels in frames]
    assert np.array_equal(fed(padded, range(12))[1].state, fed(frames, range(12))[1].state)
    assert len(caplog.messages) == 1


def test_the_covariance_allows_for_a_scan_that_has_lost_its_point_times():
    def z_squared(scanning):
        changes = {"camera.enabled": False, "truth.lidar.scan_s": 1.0, "lidar.scanning": scanning}
        scenario = load_scenario("demo", {**changes, "duration_s": 25, "seed": 901})
        navigator = Navigator(scenario)
        for reading in simulate(scenario):
            navigator.add_cloud(reading.t, reading.cloud)
            estimate = navigator.estimate(reading.t)
        return np.mean((state_errors(reading.truth[None], estimate.state[None])[0] / estimate.sigmas)[6:9] ** 2)

    assert z_squared(scanning=True) < 2.5 < z_squared(scanning=False)
