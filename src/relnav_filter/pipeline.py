"""The one way from sensor data to an estimate: detection, association, sequencing and the filter.

The filter's node, `relnav process`, `Navigator` and the campaigns differ only in where the inputs come from. In the
graph, the first two stages run in nodes of their own, and the corners arrive here with their depths.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relnav_dynamics.chaser import Fix, Thrust
from relnav_filter.core import checkpoint
from relnav_filter.estimate import Estimate
from relnav_filter.filter import Filter
from relnav_filter.saving import fingerprints
from relnav_filter.saving.snapshot import Snapshot, restore, snapshot
from relnav_filter.sensors.base import Sensor
from relnav_filter.sensors.camera.following import ImageReading
from relnav_filter.sensors.chaser.accelerometer import Accelerometer
from relnav_filter.sensors.chaser.gyro import Gyro
from relnav_filter.sensors.chaser.odometry import Odometry
from relnav_filter.sensors.lidar.sensor import CloudReading, residuals
from relnav_filter.sensors.mapping.lidar import kept_map
from relnav_filter.sequencer import MOST_WAITING, Sequencer, Waiting
from relnav_filter.settings import PipelineSettings, follows_mesh
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.rotations import Triple
from relnav_geometry.sensors import Camera, Lidar
from relnav_geometry.target import Target
from relnav_geometry.units import depth_warning
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_perception.association import Associator
from relnav_perception.lidar.icp.result import Registration
from relnav_perception.mapping.summary import MapSummary

if TYPE_CHECKING:
    from relnav_perception.camera.detector import Detector, NoDetector


@dataclass(eq=False)
class _Checkpoint:
    fingerprints: dict[str, str]
    origin_ns: int | None
    filter: Snapshot
    waiting: list[Waiting]
    detections: list[tuple[str, int, ImageReading]]
    detectors: dict[str, Any]


class Pipeline:
    def __init__(
        self,
        settings: PipelineSettings,
        target: Target,
        *,
        origin_ns: int | None = None,
        smoothing: bool = False,
        log: Callable[[str], None] | None = None,
        sensors: Sequence[Sensor] = (),
    ) -> None:
        """`origin_ns` is the stamp of t = 0. `sensors` are plug-ins, whose readings go to `sequencer.add`."""
        self._settings = settings
        self._target = target
        self.sequencer = Sequencer(
            Filter(settings.filter, target, settings, smoothing=smoothing, sensors=sensors), origin_ns, log
        )
        self.frames: list[tuple[str, int, Corners]] = []
        """The detections that went into the last estimate, each with its camera, its stamp and its depths."""
        self.after_association: Callable[[int, Corners], Corners] = lambda _, corners: corners
        """Where a campaign puts its outliers in."""
        self._associator = Associator(settings.associator, settings.filter.output_rate_hz)
        self._depth_source = next(iter(settings.all_lidars), None) if settings.all_cameras else None
        self._detections: list[tuple[str, int, ImageReading]] = []
        self._detectors: dict[str, Detector | NoDetector] = {}
        self._detector_memories: dict[str, Any] = {}
        self._resumed: tuple[Path, int] | None = None

    @property
    def filter(self) -> Filter:
        return self.sequencer.filter

    @property
    def clouds_fused(self) -> int:
        return self.sequencer.costly_fused

    def start_over(self, settings: PipelineSettings) -> None:
        """Take a new filter, for a rig with other cameras. The inputs that wait are kept."""
        self._settings = settings
        self.sequencer.filter = Filter(settings.filter, self._target, settings)

    def add_image(self, stamp_ns: int, image: Array, camera: Camera, sensor: str = "camera") -> None:
        corners = self._detector(sensor).detect(image, camera, stamp_ns / 1e9)
        self.add_detections(stamp_ns, corners, camera, sensor, image)

    def add_detections(
        self, stamp_ns: int, corners: Corners, camera: Camera, sensor: str = "camera", image: Array | None = None
    ) -> None:
        """These corners wait for their depths, from the first LiDAR's cloud."""
        self._detections.append((sensor, stamp_ns, self._reading(corners, camera, image)))

    def add_corners(
        self, stamp_ns: int, corners: Corners, camera: Camera, sensor: str = "camera", image: Array | None = None
    ) -> None:
        """These corners have what depths they will get. If there are none, the mesh is followed in their `image`."""
        self._add_reading(sensor, stamp_ns, self._reading(corners, camera, image))

    def add_cloud(self, stamp_ns: int, cloud: Scan | Registration, lidar: Lidar, sensor: str = "lidar") -> None:
        if sensor in self.filter.sensors:
            self.sequencer.add(sensor, stamp_ns, CloudReading(cloud, lidar))
        if sensor == self._depth_source and isinstance(cloud, Scan) and len(cloud):
            self._associator.add_cloud(stamp_ns, cloud, lidar)

    def add_fix(self, stamp_ns: int, fix: Fix) -> None:
        self.sequencer.add(Odometry.NAME, stamp_ns, fix)

    def add_thrust(self, stamp_ns: int, thrust: Thrust) -> None:
        self.sequencer.add(Accelerometer.NAME, stamp_ns, thrust)

    def add_rate(self, stamp_ns: int, rate_rad_s: Triple) -> None:
        """The body's mean inertial rate since the last sample, in its own axes. It is used only with `imu.gyro`."""
        if self._settings.imu.gyro:
            self.sequencer.add(Gyro.NAME, stamp_ns, rate_rad_s)

    def note(self, fault: str, dropped: int = 1, stamp_ns: int = 0) -> None:
        self.sequencer.note(fault, dropped, stamp_ns)

    def estimate(self, stamp_ns: int, most_clouds: int = MOST_WAITING) -> Estimate:
        """Fuse all that is due by then. Clouds beyond that number are skipped evenly, and counted."""
        due = [each for each in self._detections if each[1] <= stamp_ns]
        self._detections = [each for each in self._detections if each[1] > stamp_ns]
        self.frames = []
        given = {(item.sensor, item.stamp_ns) for item in self.sequencer.waiting} if due else set()
        for sensor, own_ns, reading in due:
            if reading.image is not None and (sensor, own_ns) in given:
                continue  # the user's own corners of this image have come
            corners = self.after_association(
                own_ns, self._associator.associate(own_ns, reading.corners, reading.camera)
            )
            self.frames.append((sensor, own_ns, corners))
            self._add_reading(sensor, own_ns, replace(reading, corners=corners))
        return self.sequencer.estimate(stamp_ns, most_clouds)

    def residuals(self) -> Array:
        """Give where the real surface differs from the mesh, as `ResidualMap.table` does."""
        return residuals(self.filter.sensors.values())

    def body_map(self) -> MapSummary | None:
        """Give the map of an unknown target, once a track has rested on it."""
        body = kept_map(self.filter.sensors.values())
        return MapSummary.of(body) if body else None

    def save(self, path: Path) -> None:
        """Write a checkpoint. It holds the inputs that still wait, so that a resumed run loses none."""
        memories = self._detector_memories | {name: detector.memory for name, detector in self._detectors.items()}
        identity, sequencer = self._fingerprints, self.sequencer
        state = snapshot(self.filter)
        checkpoint.write(
            path, _Checkpoint(identity, sequencer.origin_ns, state, sequencer.waiting, self._detections, memories)
        )

    def resume(self, path: Path) -> int:
        """Take up a checkpoint in a pipeline that has had no input, and give the stamp of its last estimate."""
        data = checkpoint.read(path)
        try:
            saved = checkpoint.rebuilt(_Checkpoint, data)
        except ValueError:
            raise InputError(f"{path}: is not a checkpoint of relnav's filter") from None
        fingerprints.check(saved.fingerprints, self._fingerprints, path)
        restore(self.filter, saved.filter)
        self.sequencer.origin_ns = saved.origin_ns
        for item in saved.waiting:
            kind = self.filter.sensors[item.sensor].reading_type if item.sensor else tuple[str, int]
            self.sequencer.waiting.append(replace(item, reading=checkpoint.rebuilt(kind, item.reading)))
        self._detections = saved.detections
        self._detector_memories = saved.detectors
        stamp_ns = (saved.origin_ns or 0) + round((saved.filter.estimated_t or 0) * 1e9)
        self._resumed = (path, stamp_ns) if saved.filter.estimated_t is not None else None
        return stamp_ns

    def check_fresh(self, stamp_ns: int) -> None:
        """Refuse a checkpoint that is too old for the first input after it, or is from that input's future."""
        if self._resumed is None:
            return
        (path, saved_ns), most_s = self._resumed, self._settings.filter.checkpoint_max_age_s
        age_s = (stamp_ns - saved_ns) / 1e9
        if age_s > most_s:
            raise InputError(f"{path}: is stale: {age_s:.0f} s old, where filter.checkpoint_max_age_s is {most_s:g}")
        if age_s < -self._settings.lidar.longest_scan_s:
            raise InputError(f"{path}: is stale: it was written {-age_s:.0f} s after the inputs' time")
        self._resumed = None

    def _add_reading(self, sensor: str, stamp_ns: int, reading: ImageReading) -> None:
        if sensor in self.filter.sensors:
            if warning := depth_warning(reading.corners, self._target.markers_m, reading.camera):
                self.note(warning, 0, stamp_ns)
            self.sequencer.add(sensor, stamp_ns, reading)

    def _reading(self, corners: Corners, camera: Camera, image: Array | None) -> ImageReading:
        """An image is kept only if it will be followed. It is copied, since a caller may fill its array anew."""
        is_followed = not len(corners) and follows_mesh(self._settings.filter, self._target)
        return ImageReading(corners, camera, image.copy() if is_followed and image is not None else None)

    @property
    def _fingerprints(self) -> dict[str, str]:
        return fingerprints.of(self._settings, self.filter)

    def _detector(self, sensor: str) -> "Detector | NoDetector":
        """Each is made on first use, since corners from elsewhere need neither a model nor ONNX Runtime."""
        if sensor not in self._detectors:
            from relnav_perception.camera.detector import detector_for

            detector = self._detectors[sensor] = detector_for(self._target, self._settings.detector)
            if sensor in self._detector_memories:
                detector.memory = checkpoint.rebuilt(type(detector.memory), self._detector_memories.pop(sensor))
        return self._detectors[sensor]
