"""What the first seconds of a recording say of its rig."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from statistics import median
from typing import Any, TypeVar

from relnav_dynamics.setup import Setup
from relnav_geometry.sensors import Camera, Lidar
from relnav_io.errors import InputError
from relnav_ros import topics
from relnav_ros.bags.selection import Messages
from relnav_ros.messages import cdr, clouds, images
from relnav_ros.mounts import key_of
from relnav_ros.rig import Rig
from relnav_ros.topics import SECOND_NS, Topic

MOST_LAG_S = 0.5
"""A scan's length and a driver's latency look like a clock's offset, and may add up to this."""
_SURVEY_NS = 15 * SECOND_NS
_SPOKEN = {"camera": "the camera", "lidar": "the LiDAR"}
_S = TypeVar("_S", bound=Setup)


def transform_topics(bag: Messages, topic: Topic) -> list[str]:
    """A bag's names for `/tf` or `/tf_static`, in any namespace."""
    return [name for name, kind in bag.topics.items() if f"/{name}".endswith(topic.name) and kind == topic.type]


class Survey:
    def __init__(
        self, bag: Messages, sources: dict[str, Topic], setup: Setup, standard: Callable[[str, bytes], bytes]
    ) -> None:
        """`standard` gives a message of one of the `sources` as the type that relnav's own topic has."""
        self._setup = setup
        self._is_ours = bool(bag.scenario_yaml())
        drivers = {
            topic.sensor: name
            for name, topic in sources.items()
            if topic.role in topics.IMAGES or (topic.role in topics.SCANS and not self._is_ours)
        }
        self.rig = Rig(setup, drivers)
        self._firsts: dict[Topic, Any] = {}
        self._lags_s: dict[Topic, list[float]] = defaultdict(list)
        self._read(bag, sources, standard)
        for topic, message in self._firsts.items():
            if topic.role is topics.CAMERA_INFO:
                self.rig.cameras[topic.sensor].add_info(message)
            elif topic.role is topics.DEPTH_INFO:
                self.rig.lidars[topic.sensor].add_info(message)
        self._sensors = self._placed_sensors()

    def settled(self, setup: _S) -> _S:
        """`setup` with the recording's lenses and first mounts."""
        return setup.model_copy(update=self._sensors)

    @property
    def timed_frames(self) -> list[str]:
        """The sensors' frames whose mounts are on `/tf`."""
        heard = [sensor for sensor in self.rig.inputs.values() if sensor.frame]
        return [sensor.frame for sensor in heard if self.rig.mounts.is_timed(sensor.stated, sensor.frame)]

    def clock_report(self, sensor: str = "lidar") -> tuple[str, float, float] | None:
        """Words on a sensor's clock, and how far it seems from the datum's with the stated offset and without."""
        setup = self._setup
        lags_s = {stream.sensor: self._lags_s[stream] for stream in topics.for_all(setup, topics.IMAGE, topics.CLOUD)}
        if sensor == setup.datum or not (lags_s[setup.datum] and lags_s.get(sensor)):
            return None
        stated = {**setup.all_cameras, **setup.all_lidars}
        needed_s = median(lags_s[sensor]) - median(lags_s[setup.datum]) + stated[setup.datum].clock_offset_s
        apart_s = needed_s - stated[sensor].clock_offset_s
        side = "behind" if apart_s > 0 else "ahead of"
        own, datum = (_SPOKEN.get(name, name) for name in (sensor, setup.datum))
        text = f"by their arrival, {own}'s stamps are {abs(apart_s):.3f} s {side} {datum}'s"
        if abs(apart_s) > MOST_LAG_S:
            text += f"; if that is its clock, set {key_of(setup, sensor)}.clock_offset_s={needed_s:.3f}"
        return text, abs(apart_s), abs(needed_s)

    @property
    def warnings(self) -> list[str]:
        """Of the clocks, only a stated offset that makes things worse is taken for wrong."""
        reports = filter(None, map(self.clock_report, (*self._setup.all_cameras, *self._setup.all_lidars)))
        clocks = [text for text, stated_s, unstated_s in reports if stated_s > unstated_s + MOST_LAG_S]
        return [*self.rig.warnings, *clocks]

    def _read(self, bag: Messages, sources: dict[str, Topic], standard: Callable[[str, bytes], bytes]) -> None:
        # The fixed mounts in a bag of ours are those of its scenario, which the user may have changed since.
        statics = [] if self._is_ours else transform_topics(bag, topics.TF_STATIC)
        moving = transform_topics(bag, topics.TF)
        has_two_clocks = len({topic.sensor for topic in sources.values() if topic.sensor}) > 1
        needs_seconds = bool(statics or moving or has_two_clocks)
        awaited = set(sources.values()) - {topics.CHASER, topics.TRUTH}
        first_ns = None
        for name, logged_ns, data in bag.messages({*sources, *statics, *moving}):
            if name in statics:
                self.rig.mounts.add_static(cdr.parse(data, topics.TF.type, name))
                continue
            with suppress(InputError):  # it is reported when its turn comes
                if name in moving:
                    self.rig.mounts.add_moving(cdr.parse(data, topics.TF.type, name))
                    continue
                topic = sources[name]
                self._lags_s[topics.stream_of(topic)].append((logged_ns - cdr.peek_stamp_ns(data)) / SECOND_NS)
                if topic in awaited:
                    self._firsts[topics.stream_of(topic)] = cdr.parse(standard(name, data), topic.type, name)
                    awaited.remove(topic)
            first_ns = logged_ns if first_ns is None else first_ns
            if not awaited and (not needs_seconds or logged_ns - first_ns > _SURVEY_NS):
                break

    def _frame(self, stream: Topic) -> str:
        return self._firsts[stream].header.frame_id if stream in self._firsts else ""

    def _placed_sensors(self) -> dict[str, Any]:
        cameras = self._setup.cameras | {name: self._placed_camera(name) for name in self.rig.cameras}
        lidars = self._setup.lidars | {name: self._placed_lidar(name) for name in self.rig.lidars}
        first = {"camera": cameras.pop("camera"), "lidar": lidars.pop("lidar")}
        return {**first, "cameras": cameras, "lidars": lidars, "imu": self.rig.imu.placed(self._frame(topics.IMU))}

    def _placed_camera(self, name: str) -> Camera:
        stream, camera = topics.of_sensor(topics.IMAGE, name), self.rig.cameras[name]
        width = 0
        with suppress(InputError):
            width = images.grey(self._firsts[stream]).shape[1] if stream in self._firsts else 0
        return camera.placed(camera.lens(width=width), self._frame(stream))

    def _placed_lidar(self, name: str) -> Lidar:
        """Most LiDARs scan. So if one works with no camera and sends no point times, it is taken to have lost them."""
        stream = topics.of_sensor(topics.CLOUD, name)
        first = self._firsts.get(stream)
        is_depth = first is not None and clouds.is_depth(first)
        lidar = self.rig.lidars[name].placed(self._frame(stream), is_depth=is_depth)
        is_alone = first is not None and not any(topic.role is topics.IMAGE for topic in self._firsts)
        is_a_camera = is_depth or "optical" in lidar.frame_id
        if not is_alone or is_a_camera or self._is_ours or lidar.scanning is not None:
            return lidar
        with suppress(InputError):
            if clouds.cloud(first, lidar.longest_scan_s)[0].times_s is None:
                return lidar.model_copy(update={"scanning": True})
        return lidar
