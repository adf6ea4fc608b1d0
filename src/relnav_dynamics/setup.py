"""The part of a scenario that the simulator and the navigation nodes both know."""

import re
from collections.abc import Mapping
from typing import Literal, TypeVar

from pydantic import Field, field_validator, model_validator

from relnav_dynamics.orbit import Orbit
from relnav_dynamics.vehicle import Goal, Vehicle
from relnav_geometry.sensors import Camera, Imu, Lidar, Sensor
from relnav_io.arrays import Array
from relnav_io.errors import check_limit
from relnav_io.settings import Settings

# A sensor's name goes into the names of topics, frames and status keys, so it must be a ROS name token.
_NAME = re.compile(r"[A-Za-z](_?[A-Za-z0-9]){0,63}")
# These already name a sensor, a namespace of topics, a frame or a group of the status's keys.
_RESERVED = (
    *("camera", "lidar", "depth", "gyro", "imu", "odometry", "accelerometer", "none"),
    *("chaser", "relnav", "truth", "clock", "diagnostics", "tf", "tf_static"),
    *("target", "lvlh", "inertial", "base_link", "com", "sd"),
)
_S = TypeVar("_S", bound=Sensor)


def default_frame_id(name: str, sensor: Sensor) -> str:
    """The frame of a sensor that states none, before `frame_prefix` is applied."""
    return f"{name}_optical" if isinstance(sensor, Camera) else name


def _check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"{name[:70]!r} cannot name a sensor; start with a letter, and use up to 64 letters and digits, "
            "with single underscores between them"
        )
    if name.lower() in _RESERVED or name.endswith("_optical") or name.lower().startswith("sd_"):
        raise ValueError(f"'{name}' is reserved for relnav's own topics and frames; give the sensor another name")


def _enabled(sensors: Mapping[str, _S]) -> dict[str, _S]:
    return {name: sensor for name, sensor in sensors.items() if sensor.enabled}


class Setup(Settings):
    target: str = "envisat"
    """A target file, a mesh file in metres, or a bundled name."""
    orbit: Orbit | None = None
    """Left out, free space, as on a test bench."""
    perturbations: tuple[Literal["j2", "drag", "radiation_pressure"], ...] = ()
    """Forces besides point-mass gravity. The filter models `j2` if it is listed, and never the other two."""
    body_frame: str | None = None
    """The chaser's body in `/tf_static`. Left out, `chaser`, `base_link`, or else the root above the camera."""
    frame_prefix: str = Field(default="", pattern=r"^([A-Za-z][\w/]*)?$")
    """Put before `lvlh`, `target`, `chaser` and the sensors' default frames, so that two graphs can share `/tf`."""
    camera: Camera = Camera()
    lidar: Lidar = Lidar()
    cameras: dict[str, Camera] = {}
    """Further cameras, by a name of your choice. `cameras.NAME` takes every setting of `camera`, and its default
    `frame_id` is `NAME_optical`."""
    lidars: dict[str, Lidar] = {}
    """Further LiDARs, by a name of your choice. `lidars.NAME` takes every setting of `lidar`, and its default
    `frame_id` is `NAME`."""
    imu: Imu = Imu()
    chaser: Vehicle = Vehicle()

    @field_validator("cameras", "lidars")
    @classmethod
    def _sorted_and_framed(cls, sensors: dict[str, _S]) -> dict[str, _S]:
        """Sort by name, because neither YAML nor ROS parameters promise to keep an order."""
        result = {}
        for name, sensor in sorted(sensors.items()):
            _check_name(name)
            frame_id = sensor.frame_id if "frame_id" in sensor.model_fields_set else default_frame_id(name, sensor)
            result[name] = sensor.model_copy(update={"frame_id": frame_id})
        return result

    @model_validator(mode="after")
    def _check_sensors(self) -> "Setup":
        check_limit("further cameras and LiDARs", len(self.cameras) + len(self.lidars), "cameras and lidars")
        if shared := self.cameras.keys() & self.lidars.keys():
            raise ValueError(f"'{min(shared)}' names both a camera and a LiDAR; give each sensor a name of its own")
        if len({name.lower() for name in (*self.cameras, *self.lidars)}) < len(self.cameras) + len(self.lidars):
            raise ValueError("two sensors' names differ only in their capitals, which a CSV file's columns do not keep")
        self._check_topics()
        if not (self.all_cameras or self.all_lidars):
            raise ValueError("camera.enabled and lidar.enabled are both false, which leaves no sensor")
        return self

    def _check_topics(self) -> None:
        """Two sensors on one topic would have the same data fused twice."""
        owners: dict[str, str] = {}
        for name, sensor in {**self.all_cameras, **self.all_lidars}.items():
            if sensor.topic == "none" and name not in ("camera", "lidar"):
                raise ValueError(f"'{name}' has the topic 'none'; switch a further sensor off with enabled: false")
            topic = sensor.topic or f"{name}/{'image_raw' if isinstance(sensor, Camera) else 'points'}"
            owner = owners.setdefault(topic.removesuffix("/compressed"), name)
            if owner != name and topic != "none":
                raise ValueError(f"'{owner}' and '{name}' have the same topic, {topic}")

    @property
    def all_cameras(self) -> dict[str, Camera]:
        """The enabled cameras: `camera` first, then the others in the order of their names."""
        return _enabled({"camera": self.camera, **self.cameras})

    @property
    def all_lidars(self) -> dict[str, Lidar]:
        """The enabled LiDARs: `lidar` first, then the others in the order of their names."""
        return _enabled({"lidar": self.lidar, **self.lidars})

    @property
    def datum(self) -> str:
        """The name of the sensor whose mount and clock are taken as stated: the first camera, else the first LiDAR."""
        return next(iter(self.all_cameras or self.all_lidars))

    @property
    def boresight(self) -> Array:
        """The direction in which the datum looks, in the body's axes."""
        sensor = {**self.all_cameras, **self.all_lidars}[self.datum]
        return sensor.R_body_sensor[:, 2 if isinstance(sensor, Camera) else 0]

    @property
    def j2(self) -> bool:
        return "j2" in self.perturbations or bool(self.orbit and self.orbit.tle)


class Assignment(Setup):
    """What the simulator and a controller know besides."""

    goal: Goal | None = None
    """The hold that a controller is to reach, and that its flight is scored against."""
