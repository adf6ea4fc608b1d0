import numpy as np
import pytest

from relnav import InputError, Navigator, load_scenario, simulate
from relnav_filter.estimate import Estimate
from relnav_filter.sequencer import Sequencer
from relnav_geometry.measurements import Scan
from relnav_geometry.rotations import matrix

SCENARIO = load_scenario(
    "demo", {"truth.draw_prior": True, "camera.rate_hz": 0.01, "lidar.enabled": False, "duration_s": 4}
)


@pytest.fixture(scope="module")
def frames(envisat):
    turn = SCENARIO.camera.R_body_sensor
    truths = {reading.t: reading.truth for reading in simulate(SCENARIO)}
    points = {t: (envisat.markers_m[:8] @ matrix(tuple(x[6:10])).T + x[:3]) @ turn for t, x in truths.items()}
    return {t: (list("ABCDEFGH"), SCENARIO.camera.project(p)) for t, p in points.items()}


def after(frames, events, scenario=SCENARIO, late_s=0):
    """An event is a frame's time, or a list of times at which to ask for an estimate."""
    navigator = Navigator(scenario)
    navigator.estimate(0)
    for event in events:
        navigator.estimate(*event) if isinstance(event, list) else navigator.add_corners(event + late_s, *frames[event])
    return navigator.estimate(4)


def test_stamps_1_3_2_3_are_reordered_and_nothing_is_fused_twice(frames):
    expected, shuffled = after(frames, [1, 2, 3]), after(frames, [1, 3, 2, 3])
    assert np.array_equal(shuffled.covariance, expected.covariance)
    assert (expected.figures["dropped"], shuffled.figures["dropped"]) == (0, 1)


def test_a_frame_that_comes_after_its_second_was_published_is_fused_at_its_stamp(frames):
    expected, late = after(frames, [1, 2]), after(frames, [1, [2], [3], 2])
    assert np.allclose(late.state, expected.state, rtol=0, atol=1e-12)
    assert np.allclose(late.covariance, expected.covariance, rtol=1e-9, atol=0)


def test_a_frame_older_than_one_already_fused_is_dropped_and_counted(frames):
    late = after(frames, [1, 3, [3], 2])
    assert np.array_equal(late.state, after(frames, [1, 3]).state)
    assert late.figures["dropped"] == 1


def test_a_sensors_clock_offset_is_taken_out(frames):
    offset = SCENARIO.model_copy(update={"camera": SCENARIO.camera.model_copy(update={"clock_offset_s": -0.25})})
    expected = after(frames, [1, 2, 3]).state
    assert np.array_equal(after(frames, [1, 2, 3], offset, late_s=0.25).state, expected)
    assert not np.allclose(after(frames, [1, 2, 3], late_s=0.25).state, expected, rtol=0, atol=1e-3)


def test_the_api_refuses_what_it_cannot_use():
    navigator = Navigator(SCENARIO)
    with pytest.raises(InputError, match="but the camera is 1920 x 1280"):
        navigator.add_image(0, np.zeros((480, 640), np.uint8))
    with pytest.raises(InputError, match="no marker 'ZZ'"):
        navigator.add_corners(0, ["ZZ"], [[1, 2]])


class Listener:
    """Takes the filter's place, to show what it is given and when."""

    def __init__(self):
        self.heard, self.counts = [], {"dropped": 0}
        self.add_cloud = self.add_corners = lambda t, *_: self.heard.append(t)

    def estimate(self, t):
        heard, self.heard = self.heard, []
        return Estimate(t, "acquiring", None, None, figures={"heard": heard})


def test_a_scan_waits_for_its_last_point_and_then_stands_at_its_mean_time():
    sequencer = Sequencer(Listener(), 0)
    sequencer.add_cloud(7 * 10**9, Scan(np.ones((2, 3)), np.array([0, 0.5])), SCENARIO.lidar)
    for stamp_ns in (7_000_000_000, 7_200_000_000, 7_300_000_000):
        sequencer.add_corners(stamp_ns, None, SCENARIO.camera)
    assert [sequencer.estimate(s * 10**9).figures["heard"] for s in (7, 8)] == [[7.0], [7.2, 7.0, 7.3]]


def test_clouds_that_cannot_be_kept_up_with_are_skipped_evenly_and_counted():
    sequencer = Sequencer(listener := Listener(), 0)
    for tenth in range(1, 11):
        sequencer.add_cloud(tenth * 10**8, Scan(np.ones((1, 3))), SCENARIO.lidar)
    assert sequencer.estimate(10**9, most_clouds=2).figures["heard"] == [0.5, 1.0]
    assert listener.counts["dropped"] == 8
