"""Other people's bags with two cameras or two LiDARs."""

from copy import deepcopy

import pytest

from relnav import InputError, load_scenario
from relnav._inputs import checked_target, open_recording
from relnav.cli.offline import bag_estimates
from relnav_filter.pipeline import Pipeline
from relnav_ros import topics

import drivers

FRAMES = {"cameras.right.frame_id": "camera_optical", "lidars.aft.frame_id": "lidar"}
NAMED = {"cameras.right.topic": "/cam1/image", "lidars.aft.topic": "/os1/points", **FRAMES}


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    """Each sensor of a short recording twice. The second LiDAR counts from its own start."""
    names = {drivers.IMAGE: "/cam{}/image", drivers.INFO: "/cam{}/camera_info", drivers.CLOUD: "/os{}/points"}
    log = []
    for row in drivers.recorded():
        for index in (0, 1) if row.topic in names and row.second < 7 else ():
            log.append(own := deepcopy(row))
            own.topic = names[row.topic].format(index)
            if own.topic == "/os1/points":
                drivers.shift(own.message, -1000)
    return drivers.write(tmp_path_factory.mktemp("two") / "bag", log)


def test_two_cameras_that_are_not_named_are_refused_with_the_way_to_use_both(bag):
    with pytest.raises(InputError, match=r"choose one of /cam0/image, /cam1/image.*cameras\.other\.topic=NAME"):
        open_recording(bag, "demo", {"topics.points": "none"})
    with pytest.raises(InputError, match=r"cameras\.right\.topic: .*'/cam2/image'; candidates: /cam0/image, /cam1"):
        open_recording(bag, "demo", {**NAMED, "cameras.right.topic": "/cam2/image"})


@pytest.mark.usefixtures("each_picture_is_read_once")
def test_named_sensors_are_fused_each_with_its_own_lens_and_clock(bag):
    scenario, recording = open_recording(bag, "demo", NAMED)
    assert [camera.width for camera in scenario.all_cameras.values()] == [960, 960]
    pipeline = Pipeline(scenario.navigation(), checked_target(scenario, bag))
    estimates = list(bag_estimates(recording, scenario, pipeline, rate_hz=2.5))
    assert [estimate.t for estimate in estimates] == pytest.approx([0.4 * n for n in range(16)])
    last = estimates[-1]
    assert last.state[:3] == pytest.approx(drivers.true_states()[6, :3], abs=0.2)
    assert min(last.figures["corners_used"], last.figures["right_corners_used"]) >= 6
    assert any("aft/points: its stamps are on another clock" in estimate.warning for estimate in estimates)
    assert last.figures["dropped"] == 0


def test_where_every_topic_is_a_further_sensors_the_first_of_those_is_the_datum(bag):
    both = {"cameras.left": {"topic": "/cam0/image", "frame_id": "camera_optical"}, "topics.points": "none"}
    scenario, recording = open_recording(bag, "demo", NAMED | both)
    assert (scenario.datum, list(scenario.all_lidars)) == ("left", ["aft"])
    assert recording.sources["/cam0/camera_info"] == topics.of_sensor(topics.CAMERA_INFO, "left")


def test_a_further_simulated_sensor_has_the_same_rate_limit():
    with pytest.raises(InputError, match=r"lidars\.aft\.rate_hz: a simulated sensor reports at most 100"):
        checked_target(load_scenario("demo", {"lidars.aft.rate_hz": 101}), "demo", simulated=True)
