import numpy as np
import pytest

from relnav import InputError, Navigator, load_scenario, simulate
from relnav_filter.pipeline import Pipeline
from relnav_geometry.measurements import Corners, Scan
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


def listening(envisat):
    """Give a pipeline whose sensors only note when their readings come, and that list."""
    pipeline, heard = Pipeline(load_scenario("demo"), envisat, origin_ns=0), []
    for sensor in pipeline.filter.sensors.values():
        sensor.receive = lambda t, _: heard.append(t)
    return pipeline, heard


def test_a_scan_waits_for_its_last_point_and_then_stands_at_its_mean_time(envisat):
    pipeline, heard = listening(envisat)
    pipeline.add_cloud(7 * 10**9, Scan(np.ones((2, 3)), np.array([0, 0.5])), SCENARIO.lidar)
    for stamp_ns in (7_000_000_000, 7_200_000_000, 7_300_000_000):
        pipeline.add_corners(stamp_ns, Corners.none(), SCENARIO.camera)
    pipeline.estimate(7 * 10**9)
    assert heard == [7.0]
    pipeline.estimate(8 * 10**9)
    assert heard == [7.0, 7.2, 7.0, 7.3]


def test_clouds_that_cannot_be_kept_up_with_are_skipped_evenly_and_counted(envisat):
    pipeline, heard = listening(envisat)
    for tenth in range(1, 11):
        pipeline.add_cloud(tenth * 10**8, Scan(np.ones((1, 3))), SCENARIO.lidar)
    assert pipeline.estimate(10**9, most_clouds=2).figures["dropped"] == 8
    assert heard == [0.5, 1.0]
