"""Two cameras, two LiDARs, a gyro and outputs at 10 Hz: in `run`, from its bag, and with real sensors."""

import csv
import os
import subprocess
import time

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import CameraInfo, Image, Imu, PointCloud2
from std_msgs.msg import String

from relnav import load_scenario, read_run, simulate
from relnav_geometry.target import load_target
from relnav_ros import topics
from relnav_ros.bags.reader import Bag
from relnav_ros.messages import decode, encode
from relnav_ros.node import message_type

from live_graph import navigation
from support import RELNAV, assert_same_estimates, relnav, wait_for

shared = pytest.mark.xdist_group("many_sensors")
SILENT_FROM_S, DURATION_S = 7, 11
RIG = {
    "camera": {"width": 512, "height": 384, "fx": 600, "fy": 600, "cx": 256, "cy": 192},
    "cameras.wide": {"width": 512, "height": 384, "fx": 480, "fy": 480, "cx": 256, "cy": 192},
    "cameras.wide.position_m": [0.4, 0, 0],
    "cameras.wide.topic": "/eye/left/image",
    "lidars.aft": {"position_m": [-0.3, 0, 0.2]},
    "imu.gyro": True,
    "filter.output_rate_hz": 10,
}
STILL = {"orbit": None, "truth.rate_rad_s": [0, 0, 0], "truth.velocity_m_s": [0, 0, 0]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("many_sensors") / "run"
    silent = {f"truth.sensor_silent_spans_s.{name}": [[SILENT_FROM_S, 99]] for name in ("camera", "lidar")}
    changes = {**RIG, **silent, "cameras.wide.clock_offset_s": 0.25, "filter.checkpoint_file": out.parent / "state"}
    options = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    command = [*RELNAV, "run", "demo", "--duration", str(DURATION_S), "--speed", "max", "--out", out, *options]
    variables = {name: value for name, value in os.environ.items() if name != "ROS_DOMAIN_ID"}
    subprocess.run(command, env=variables, check=True, timeout=400)
    return out


@shared
def test_further_sensors_carry_on_when_the_first_two_fall_silent(run):
    found = read_run(run)
    estimate, truth = found.estimate, found.truth
    assert estimate["t"] == pytest.approx(np.arange(10 * DURATION_S + 1) / 10)
    assert truth["t"].tolist() == estimate["t"].tolist()
    late = estimate["t"] >= SILENT_FROM_S - 1
    assert set(estimate["mode"][late]) == {"tracking"}
    assert estimate["outage_s"][late].max() < 1
    assert estimate["wide_corners_used"][-1] >= 6
    assert estimate["sd_aft_x_m"][-1] < estimate["sd_aft_x_m"][10 * SILENT_FROM_S]
    assert max(np.abs((estimate[a] - truth[a]) / estimate[f"sd_{a}"])[late].max() for a in "xyz") < 4
    assert found.summary["dropped"] == 0
    assert not (run.parent / "state").exists()


@shared
def test_replay_and_process_give_the_live_estimates(run, tmp_path, domain):
    assert {"/eye/left/image", "/eye/left/camera_info", "/aft/points", "/relnav/wide/corners_3d"} <= set(
        Bag(run).topics
    )
    relnav("process", run, "--out", tmp_path / "processed")
    relnav("replay", run, "--speed", "max", "--record", "none", "--out", tmp_path / "replayed")
    for other in ("processed", "replayed"):
        assert_same_estimates(run, tmp_path / other)
        assert (tmp_path / other / "corners_wide.csv").read_text() == (run / "corners_wide.csv").read_text()


@shared
def test_pose_gives_each_cameras_pose_in_its_own_frame(run, tmp_path):
    relnav("pose", run, "--out", tmp_path / "poses.csv")
    rows = list(csv.DictReader((tmp_path / "poses.csv").read_text().splitlines()))
    x_m = {name: [float(row["x"] or "nan") for row in rows if row["sensor"] == name] for name in ("camera", "wide")}
    assert (len(x_m["camera"]), len(x_m["wide"])) == (SILENT_FROM_S, DURATION_S + 1)
    lever_m = np.array([0.4, 0, 0]) @ load_scenario("demo").camera.R_body_sensor
    assert np.nanmedian(np.subtract(x_m["camera"], x_m["wide"][:SILENT_FROM_S])) == pytest.approx(lever_m[0], abs=0.15)


class Drivers:
    """A still target's readings, over and over. `aft` sends each scan in four sectors, and the Imu is on a bench."""

    def __init__(self, node, world):
        self.silent = ()
        self._world = world
        self._reading = next(simulate(world))
        kinds = {"camera/image_raw": Image, "/eye/left/image": Image, "/eye/left/camera_info": CameraInfo}
        kinds |= {"lidar/points": PointCloud2, "aft/points": PointCloud2, "chaser/imu": Imu}
        self._out = {name: node.create_publisher(kind, name, 50) for name, kind in kinds.items()}
        self._imu_ns = time.time_ns()
        node.create_timer(1.0, self._send)
        node.create_timer(0.05, self._send_imu)

    def _send(self):
        now_ns, images, clouds = time.time_ns(), self._reading.images, self._reading.clouds
        self._out["/eye/left/camera_info"].publish(encode.camera_info(now_ns, self._world.cameras["wide"]))
        self._out["/eye/left/image"].publish(encode.image(now_ns, "wide_optical", images["wide"]))
        by_azimuth = clouds["aft"][np.argsort(clouds["aft"][:, 1] / clouds["aft"][:, 0])]
        for index, sector in enumerate(np.array_split(by_azimuth, 4)):
            self._out["aft/points"].publish(encode.cloud(now_ns + (index - 4) * 10**7, "aft", sector))
        if not self.silent:
            self._out["camera/image_raw"].publish(encode.image(now_ns, "camera_optical", images["camera"]))
            self._out["lidar/points"].publish(encode.cloud(now_ns, "lidar", clouds["lidar"]))

    def _send_imu(self):
        while self._imu_ns < time.time_ns():
            self._out["chaser/imu"].publish(encode.imu(self._imu_ns, "chaser", (0, 0, 9.81), (0, 0, 0), 0.0))
            self._imu_ns += 5_000_000


def test_with_real_sensors_the_further_ones_carry_on_and_a_killed_filter_resumes(tmp_path, domain):
    checkpoint = tmp_path / "state/filter.json"
    changes = {**RIG, **STILL, "filter.motion": "constant_rate", "filter.checkpoint_file": str(checkpoint)}
    name, frame = next(iter(load_target("envisat").frames.items()))
    with navigation(tmp_path, domain, changes) as (node, spin, statuses, poses, processes, start):
        drivers = Drivers(node, load_scenario("demo", {**changes, "duration_s": 1}))
        frame_poses = []
        node.create_subscription(PoseWithCovarianceStamped, f"relnav/frames/{name}/pose", frame_poses.append, 100)

        def status_when(condition):
            wait_for(lambda: statuses[-1][1]["mode"] == "tracking" and condition(statuses[-1][1]), 90, spin)
            return statuses[-1][1]

        status_when(lambda status: float(status["lidar_y_m"]))
        drivers.silent = True
        status_when(lambda status: "camera/image_raw is silent" in status["cause"])
        checkpoint.unlink(missing_ok=True)  # it may be from before the track
        before = status_when(lambda status: checkpoint.exists() and float(status.get("wide_corners_used", 0)) >= 6)
        assert set(np.diff([decode.stamp_ns(pose) for pose in poses])) == {10**8}
        wait_for(lambda: frame_poses, 90, spin)
        frame_pose = frame_poses[-1]
        wait_for(lambda: decode.stamp_ns(poses[-1]) >= decode.stamp_ns(frame_pose), 90, spin)
        pose = next(each.pose.pose for each in poses if each.header == frame_pose.header)
        arm_m = Rotation.from_quat(decode.quaternion(pose.orientation, "")).apply(frame.position_m)
        assert decode.vector(frame_pose.pose.pose.position, "") == pytest.approx(
            decode.vector(pose.position, "") + arm_m
        )

        processes["filter"].kill()
        processes["filter"].wait()
        killed_ns = time.time_ns()
        start("filter")
        wait_for(lambda: decode.stamp_ns(poses[-1]) > killed_ns, 90, spin)
        after = status_when(lambda _: statuses[-1][0] > killed_ns)
        assert after["acquisitions"] == before["acquisitions"]
        assert float(after["t"]) > float(before["t"])
        # The first LiDAR has sent nothing since, so a shift that is not zero can only come from the checkpoint.
        assert float(after["lidar_y_m"]) != 0
        assert float(after["lidar_y_m"]) == pytest.approx(float(before["lidar_y_m"]), abs=float(before["sd_lidar_y_m"]))

        if not message_type(topics.TF):  # any type will do, since the node cannot look inside
            node.create_publisher(String, "/tf", 1)
            wait_for(lambda: topics.NO_TF2_MSGS in statuses[-1][1]["warning"], 90, spin)
