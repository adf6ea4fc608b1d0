"""Every topic's name, type and quality of service, and the settings of the transport."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache

from pydantic import Field

from relnav_dynamics.setup import Setup
from relnav_io.settings import Settings

SECOND_NS = 10**9
LVLH, TARGET, BODY, INERTIAL = "lvlh", "target", "chaser", "inertial"


class Frames:
    """The names of our frames."""

    def __init__(self, prefix: str = "") -> None:
        self.lvlh, self.target, self.body, self.inertial = (prefix + name for name in (LVLH, TARGET, BODY, INERTIAL))
        self.target_origin = f"{self.target}_origin"
        """At the target's origin, with the axes of `lvlh`."""


def second_of(stamp_ns: int) -> int:
    """The first whole second at or after a stamp."""
    return -(-stamp_ns // SECOND_NS) * SECOND_NS


@dataclass(frozen=True)
class Topic:
    """All are published reliably."""

    name: str
    type: str
    latched: bool = False
    sensor: str = ""
    """The name of the camera or the LiDAR that it belongs to, if any."""
    like: "Topic | None" = None
    """For a further sensor's topic, the one of `camera` or `lidar` that carries the same."""

    @property
    def role(self) -> "Topic":
        """What it carries, whichever sensor it belongs to."""
        return self.like or self


IMAGE = Topic("camera/image_raw", "sensor_msgs/msg/Image", sensor="camera")
COMPRESSED = Topic("camera/image_raw/compressed", "sensor_msgs/msg/CompressedImage", sensor="camera")
CAMERA_INFO = Topic("camera/camera_info", "sensor_msgs/msg/CameraInfo", sensor="camera")
CLOUD = Topic("lidar/points", "sensor_msgs/msg/PointCloud2", sensor="lidar")
LIVOX = Topic(CLOUD.name, "livox_ros_driver2/msg/CustomMsg", sensor="lidar")
DEPTH = Topic("depth/image_raw", IMAGE.type, sensor="lidar")
COMPRESSED_DEPTH = Topic("depth/image_raw/compressedDepth", COMPRESSED.type, sensor="lidar")
DEPTH_INFO = Topic("depth/camera_info", CAMERA_INFO.type, sensor="lidar")
CHASER = Topic("chaser/odometry", "nav_msgs/msg/Odometry")
IMU = Topic("chaser/imu", "sensor_msgs/msg/Imu")
WRENCH = Topic("chaser/wrench", "geometry_msgs/msg/WrenchStamped")
GUIDANCE = Topic("guidance/status", "diagnostic_msgs/msg/DiagnosticArray")
TRUTH = Topic("truth/odometry", "nav_msgs/msg/Odometry")
POSE_TYPES = tuple(f"geometry_msgs/msg/{name}Stamped" for name in ("Pose", "PoseWithCovariance", "Transform"))
"""In a recording, the truth may be one of these instead."""
TRUTH_MARKERS = Topic("truth/markers", "visualization_msgs/msg/MarkerArray")
CLOCK = Topic("/clock", "rosgraph_msgs/msg/Clock")
CORNERS = Topic("relnav/corners", CLOUD.type, sensor="camera")
CORNERS_3D = Topic("relnav/corners_3d", CLOUD.type, sensor="camera")
OVERLAY = Topic("relnav/overlay", IMAGE.type, sensor="camera")
POSE = Topic("relnav/pose", "geometry_msgs/msg/PoseWithCovarianceStamped")
ODOMETRY = Topic("relnav/odometry", "nav_msgs/msg/Odometry")
TRANSLATION = Topic("relnav/translation", ODOMETRY.type)
STATUS = Topic("relnav/status", "diagnostic_msgs/msg/DiagnosticArray")
DIAGNOSTICS = Topic("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
OUTAGE = Topic("relnav/outage", "std_msgs/msg/Bool")
MARKERS = Topic("relnav/markers", "visualization_msgs/msg/MarkerArray")
PREDICTION_MARKERS = Topic("relnav/prediction/markers", MARKERS.type)
TF = Topic("/tf", "tf2_msgs/msg/TFMessage")
TF_STATIC = Topic("/tf_static", "tf2_msgs/msg/TFMessage", latched=True)
NO_TF2_MSGS = (
    "/tf: it and /tf_static cannot be heard without tf2_msgs, which ROS from PyPI lacks, so the scenario's mounts are "
    "used; run under an installed ROS 2, record a bag, or set each sensor's use_tf_static=false"
)
RESET_SERVICE = "relnav/reset"

# Between relnav's own nodes; not part of the interface.
SENT = Topic("relnav/_sent", "diagnostic_msgs/msg/DiagnosticArray")
FAULTS = Topic("relnav/_faults", "diagnostic_msgs/msg/DiagnosticArray")
OWN_CORNERS = Topic("relnav/_corners", CORNERS.type, sensor="camera")
OWN_CORNERS_3D = Topic("relnav/_corners_3d", CORNERS_3D.type, sensor="camera")
LINKS = Topic("relnav/_links", "geometry_msgs/msg/TransformStamped")
FORECAST = Topic("relnav/_forecast", "diagnostic_msgs/msg/DiagnosticArray")
RECORDED = Topic("relnav/_recorded", "std_msgs/msg/Header")
FINISHED = Topic("relnav/_finished", RECORDED.type)
TRUE_FIGURES = Topic("truth/_figures", STATUS.type)
FLIGHT = Topic("truth/_flight", STATUS.type)

INPUTS = {
    "image": IMAGE,
    "camera_info": CAMERA_INFO,
    "points": CLOUD,
    "depth": DEPTH,
    "odometry": CHASER,
    "imu": IMU,
    "truth": TRUTH,
}
"""By their keys under `topics:`."""
RAW_OF = {COMPRESSED: IMAGE, COMPRESSED_DEPTH: DEPTH}
IMAGES = (IMAGE, COMPRESSED)
SCANS = (CLOUD, DEPTH, COMPRESSED_DEPTH)
ESTIMATES = (CORNERS, CORNERS_3D, POSE, ODOMETRY, TRANSLATION, STATUS, OUTAGE, MARKERS, TRUTH_MARKERS, TF, TF_STATIC)


def prediction(frame: str) -> tuple[Topic, Topic]:
    """The path of one of the target's frames, and its pose at the horizon."""
    folder = f"relnav/prediction/{frame}"
    return Topic(f"{folder}/path", "nav_msgs/msg/Path"), Topic(f"{folder}/pose", POSE.type)


def frame_pose(frame: str) -> Topic:
    """The present pose of one of the target's frames."""
    return Topic(f"relnav/frames/{frame}/pose", POSE.type)


@cache
def of_sensor(role: Topic, sensor: str) -> Topic:
    """A sensor's own topic for what `role` carries for `camera` or `lidar`."""
    if sensor == role.sensor:
        return role
    folder, _, rest = role.name.partition("/")
    own_folder = {"relnav": f"relnav/{sensor}", "depth": f"{sensor}/depth"}.get(folder, sensor)
    return replace(role, name=f"{own_folder}/{rest}", sensor=sensor, like=role)


def for_all(setup: Setup, *roles: Topic) -> list[Topic]:
    """Those topics, with each of `camera` or `lidar` replaced by one for every enabled sensor of its kind."""
    sensors: dict[str, Iterable[str]] = {"camera": setup.all_cameras, "lidar": setup.all_lidars, "": [""]}
    return [of_sensor(role, sensor) for role in roles for sensor in sensors[role.sensor]]


def stream_of(topic: Topic) -> Topic:
    """A compressed image stands for an image, and a depth image for a cloud."""
    role = {COMPRESSED: IMAGE, DEPTH: CLOUD, COMPRESSED_DEPTH: CLOUD}.get(topic.role)
    return of_sensor(role, topic.sensor) if role else topic


def datum_of(setup: Setup) -> Topic:
    """The stream whose clock is taken as stated."""
    return for_all(setup, IMAGE, CLOUD)[0]


def stated_names(setup: Setup) -> dict[Topic, str]:
    """The names that the further sensors' `topic` gives to their images, lenses and clouds.

    Those of `camera` and `lidar` are fixed, and a launch remaps them.
    """
    names: dict[Topic, str] = {}
    for sensor, camera in setup.cameras.items():
        if camera.topic:
            raw = raw_name(camera.topic)
            own = {IMAGE: raw, COMPRESSED: f"{raw}/compressed", CAMERA_INFO: info_beside(raw)}
            names |= {of_sensor(role, sensor): name for role, name in own.items()}
    return names | {of_sensor(CLOUD, sensor): lidar.topic for sensor, lidar in setup.lidars.items() if lidar.topic}


def stated_depth_names(setup: Setup) -> dict[Topic, str]:
    """The same, for a further LiDAR whose `topic` turns out to carry depth images."""
    names: dict[Topic, str] = {}
    for sensor, lidar in setup.lidars.items():
        if lidar.topic:
            raw = raw_name(lidar.topic)
            packed = lidar.topic if lidar.topic != raw else f"{raw}/compressedDepth"
            own = {DEPTH: raw, COMPRESSED_DEPTH: packed, DEPTH_INFO: info_beside(raw)}
            names |= {of_sensor(role, sensor): name for role, name in own.items()}
    return names


def switched_off(topic: Topic) -> str:
    """A name for an input that nothing publishes."""
    return f"relnav/_off/{topic.name}"


def is_rectified(image: str) -> bool:
    return bool(re.search(r"(^|[/_])(rect|rectified|undistorted)($|[/_])", image))


def raw_name(image: str) -> str:
    """An image topic's name, less that of its transport."""
    return re.sub(r"/compressed(Depth)?$", "", image)


def info_beside(image: str) -> str:
    """An image's `camera_info` is its sibling, as in image_transport."""
    folder, slash, _ = raw_name(image).rpartition("/")
    return f"{folder}{slash}camera_info"


class TopicNames(Settings):
    """Your own names for the inputs. In a bag, one left out is found by its type. `none` switches one off."""

    image: str | None = None
    """Image or CompressedImage. Live, a name that ends in `/compressed` is taken as the second."""
    camera_info: str | None = None
    """CameraInfo. Left out, the image's sibling."""
    points: str | None = None
    """PointCloud2, or in a bag Livox's CustomMsg."""
    depth: str | None = None
    """A depth image, raw or compressed, 16UC1 in mm or 32FC1 in m, with its sibling `camera_info`. It takes the place
    of `points`, and its mount is `lidar.*`."""
    odometry: str | None = None
    """The chaser's own state. It is never guessed by type."""
    imu: str | None = None
    """The chaser's acceleration from thrust. It is never guessed by type."""
    truth: str | None = None
    """The target's true state in `lvlh`, for the report alone: an Odometry, or in a bag a PoseStamped,
    PoseWithCovarianceStamped or TransformStamped. It is never guessed by type."""


class Transport(Settings):
    timeout_s: float = Field(default=1.0, ge=0, le=60)
    """With real sensors, how long an output waits for an input that is due."""
    stall_s: float = Field(default=120.0, gt=0)
    """The bridge and the player give up on a node that keeps them waiting this long."""
    controller_s: float = Field(default=10.0, gt=0)
    """With `controller: external`, how long the bridge waits for a wrench before it goes on without thrust."""
