"""What the first seconds of a recording say of its rig."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from statistics import median
from typing import Any, TypeVar

from relnav_dynamics.setup import Setup
from relnav_geometry.sensors import Lidar
from relnav_io.errors import InputError
from relnav_ros import topics
from relnav_ros.bags.selection import Messages
from relnav_ros.messages import cdr, clouds, images
from relnav_ros.rig import Rig
from relnav_ros.topics import SECOND_NS, Topic

MOST_LAG_S = 0.5
"""A scan's length and a driver's latency look like a clock's offset, and may add up to this."""
_SURVEY_NS = 15 * SECOND_NS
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
        names = {topics.stream_of(topic): name for name, topic in sources.items()}
        self.rig = Rig(setup, names.get(topics.IMAGE, ""), "" if self._is_ours else names.get(topics.CLOUD, ""))
        self._firsts: dict[Topic, Any] = {}
        self._lags_s: dict[Topic, list[float]] = defaultdict(list)
        self._read(bag, sources, standard)
        if topics.CAMERA_INFO in self._firsts:
            self.rig.camera_input.add_info(self._firsts[topics.CAMERA_INFO])
        if topics.DEPTH_INFO in self._firsts:
            self.rig.lidar_input.add_info(self._firsts[topics.DEPTH_INFO])
        self._sensors = self._placed_sensors()

    def settled(self, setup: _S) -> _S:
        """`setup` with the recording's lenses and first mounts."""
        return setup.model_copy(update=self._sensors)

    @property
    def timed_frames(self) -> list[str]:
        """The sensors' frames whose mounts are on `/tf`."""
        heard = [sensor for sensor in self.rig.inputs.values() if sensor.frame]
        return [sensor.frame for sensor in heard if self.rig.mounts.is_timed(sensor.stated, sensor.frame)]

    def clock_report(self) -> tuple[str, float, float] | None:
        """Words on the LiDAR's clock, and how far it seems from the camera's with the stated offset and without."""
        if not (self._lags_s[topics.IMAGE] and self._lags_s[topics.CLOUD]):
            return None
        lag_s = median(self._lags_s[topics.CLOUD]) - median(self._lags_s[topics.IMAGE])
        needed_s = lag_s + self._setup.camera.clock_offset_s
        apart_s = needed_s - self._setup.lidar.clock_offset_s
        side = "behind" if apart_s > 0 else "ahead of"
        text = f"by their arrival, the LiDAR's stamps are {abs(apart_s):.3f} s {side} the camera's"
        if abs(apart_s) > MOST_LAG_S:
            text += f"; if that is its clock, set lidar.clock_offset_s={needed_s:.3f}"
        return text, abs(apart_s), abs(needed_s)

    @property
    def warnings(self) -> list[str]:
        """Of the clocks, only a stated offset that makes things worse is taken for wrong."""
        text, stated_s, unstated_s = self.clock_report() or ("", 0.0, 0.0)
        return [*self.rig.warnings, text] if stated_s > unstated_s + MOST_LAG_S else self.rig.warnings

    def _read(self, bag: Messages, sources: dict[str, Topic], standard: Callable[[str, bytes], bytes]) -> None:
        # The fixed mounts in a bag of ours are those of its scenario, which the user may have changed since.
        statics = [] if self._is_ours else transform_topics(bag, topics.TF_STATIC)
        moving = transform_topics(bag, topics.TF)
        has_two_clocks = {topics.IMAGE, topics.CLOUD} <= set(map(topics.stream_of, sources.values()))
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
        width = 0
        with suppress(InputError):
            width = images.grey(self._firsts[topics.IMAGE]).shape[1] if topics.IMAGE in self._firsts else 0
        camera = self.rig.camera_input
        return {
            "camera": camera.placed(camera.lens(width=width), self._frame(topics.IMAGE)),
            "lidar": self._placed_lidar(),
            "imu": self.rig.imu_input.placed(self._frame(topics.IMU)),
        }

    def _placed_lidar(self) -> Lidar:
        """Most LiDARs scan. So if one works alone and sends no point times, it is taken to have lost them."""
        first = self._firsts.get(topics.CLOUD)
        is_depth = first is not None and clouds.is_depth(first)
        lidar = self.rig.lidar_input.placed(self._frame(topics.CLOUD), is_depth=is_depth)
        is_alone = first is not None and topics.IMAGE not in self._firsts
        is_a_camera = is_depth or "optical" in lidar.frame_id
        if not is_alone or is_a_camera or self._is_ours or lidar.scanning is not None:
            return lidar
        with suppress(InputError):
            if clouds.cloud(first, lidar.longest_scan_s)[0].times_s is None:
                return lidar.model_copy(update={"scanning": True})
        return lidar
