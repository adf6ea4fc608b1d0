"""A camera with the paper's variants: corners as 3D points, R from a calibration file, and MTF."""

from pathlib import Path

from relnav_filter.core.ukf import Innovation
from relnav_filter.paper.mtf import mtf
from relnav_filter.paper.noise_file import read_noise
from relnav_filter.paper.points import lifted
from relnav_filter.sensors.camera.corners import DEPTH, CornerObservation
from relnav_filter.sensors.camera.frame import Frame
from relnav_filter.sensors.camera.sensor import CameraSensor
from relnav_filter.sensors.pose_sensor import Context
from relnav_filter.settings import FilterSettings
from relnav_filter.tracking.track import Track
from relnav_geometry.sensors import Camera


def _noise_path(settings: FilterSettings) -> Path | None:
    return Path(settings.noise_file) if settings.noise_file and not settings.learn_noise else None


def is_asked_for(settings: FilterSettings) -> bool:
    return settings.measurement == "points" or settings.r_adaptation == "mtf" or bool(_noise_path(settings))


class PaperCamera(CameraSensor):
    def __init__(self, name: str, camera: Camera, context: Context) -> None:
        super().__init__(name, camera, context)
        settings = context.settings
        self._as_points = settings.measurement == "points"
        self._r_gain = 1.0
        self._calibrated = None
        if path := _noise_path(settings):
            self._calibrated = read_noise(
                path, context.target, points=self._as_points, per_marker=settings.noise_per_marker
            )

    def _sigma_px(self) -> float:
        return 0.0 if _noise_path(self.context.settings) else super()._sigma_px()

    def _depth_gate_m(self, t: float, track: Track) -> float:
        """A point cannot do without its depth, even if that cloud is fused whole."""
        settings = self.context.settings
        return settings.depth_gate_m if self._as_points and settings.use_depth else super()._depth_gate_m(t, track)

    def _associated(self, t: float, frame: Frame, track: Track) -> CornerObservation | None:
        if self._as_points:
            track.memory[self.name].levels.rolls = False
        observation = super()._associated(t, frame, track)
        if observation and self._as_points:
            observation = lifted(observation, track.mean_at(t))
        if observation and self._calibrated is not None:
            corner, kind = observation.corner, observation.kind
            own = self._calibrated[observation.matched[corner][:, None], kind[:, None], kind]
            observation.measurement.noise += own * (corner[:, None] == corner)
        return observation

    def screen(self, innovation: Innovation, observation: CornerObservation, track: Track) -> Innovation | None:
        weighed = super().screen(innovation, observation, track)
        if weighed is None or self.context.settings.r_adaptation != "mtf":
            return weighed
        tuned = mtf(weighed)
        self._r_gain = float(tuned.noise.trace() / weighed.noise.trace())
        return tuned

    def learn(self, innovation: Innovation, observation: CornerObservation, nis: float, track: Track) -> None:
        super().learn(innovation, observation, nis, track)
        fusion = track.memory[self.name].fusion
        fusion.r_gain = self._r_gain
        if self._as_points:  # the residuals are in metres
            fusion.innovation_px *= observation.frame.focal_px[0] / observation.measurement.value[DEPTH]
