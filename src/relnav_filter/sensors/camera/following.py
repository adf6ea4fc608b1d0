"""A camera that also follows the mesh itself, in each image that has no corners. So no image is counted twice."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from relnav_filter.core.blocks import Block
from relnav_filter.core.ukf import Innovation, NumericalError
from relnav_filter.estimate import Mode
from relnav_filter.sensors import correlated_error as error
from relnav_filter.sensors.base import Proposal, Sensor
from relnav_filter.sensors.camera import lens
from relnav_filter.sensors.camera.image import ImageModel, ImageNoise, ImageObservation
from relnav_filter.sensors.camera.sensor import CameraSensor, CornerReading, _Memory, _Seen
from relnav_filter.sensors.jitter import Jitter
from relnav_filter.sensors.pose_sensor import Context
from relnav_filter.sensors.sight import Mount
from relnav_filter.tracking.track import Track
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array
from relnav_perception.camera.tracker.tracker import Guess, Memory, Tracker
from relnav_perception.camera.windows import Pyramid
from relnav_perception.lidar.articulated import articulated

_FIRST_JITTER_RAD = 3e-4
"""About half a pixel of a usual camera. The jitter is learnt from there, upward too."""
_MISSES_TO_LOSE = 3
"""Images in a row. One or two may be blurred, or have a glint."""
_SWEEP_PERIOD_S, _CONFIRMING_SWEEP_PERIOD_S = 5.0, 0.9
"""The least time between two searches for the hinges' angles, each of which costs as much as ten frames; and that
while an angle waits to be confirmed."""
_WIDER_RAD = (0.0, 0.0, 0.01, 0.0, 0.03)
"""After images that did not fit, the guess is widened by each of these in turn, as an angle and as a share of the
range. A manoeuvre or a mount may be far outside the covariance."""


@dataclass(frozen=True, eq=False)
class ImageReading(CornerReading):
    image: Array | None = None
    """It is kept only if it has no corners."""


@dataclass(frozen=True, eq=False)
class _Picture:
    pyramid: Pyramid
    camera: Camera
    mount: Mount


@dataclass(eq=False)
class _Followed(_Seen):
    misses: int = 0
    """The images in a row that were offered to the tracker and not fused."""
    has_had_corners: bool = False


@dataclass(eq=False)
class _FollowingMemory(_Memory):
    jitter: Jitter = field(default_factory=lambda: Jitter(np.full(3, _FIRST_JITTER_RAD**2)))
    image_noise: ImageNoise = field(default_factory=ImageNoise)
    tracker: Memory = field(default_factory=Memory)
    swept_t: float = -np.inf


def _with_uncertain_lens(context: Context) -> Context:
    """A contour gives the apparent size so finely that the focal length sets the error of the range, LiDAR or none."""
    if context.target.marker_names or context.calibration.focal_sigma is not None:
        return context
    return replace(context, calibration=context.calibration.model_copy(update={"focal_sigma": lens.SIGMA}))


class FollowingCamera(CameraSensor):
    reading_type = ImageReading
    activity: _Followed

    def __init__(self, name: str, camera: Camera, context: Context) -> None:
        super().__init__(name, camera, _with_uncertain_lens(context))
        settings, target = context.settings, context.target
        self.activity = _Followed(self.activity.period_s)
        terms = self.error_block.terms.tolist()
        self._image_error = error.CorrelatedError(f"{name}/image", terms, estimated=settings.model_correlation)
        if not target.marker_names:  # it has no corners, and sees only the shape
            self.can_acquire = False
            self.outliers_for_alarm = Sensor.outliers_for_alarm
            self.error_block = error.CorrelatedError(name, terms, estimated=False)
            self.symmetry = (
                articulated(target.require_mesh(), ()).symmetry if context.uses_clouds and not target.hinges else None
            )
        self._image_model = ImageModel(self, self.lens_block.name, self._image_error)

    @cached_property
    def _tracker(self) -> Tracker:
        """It is made on first use, since corners from elsewhere come with no image."""
        return Tracker(self.context.target)

    def blocks(self) -> list[Block]:
        return [*super().blocks(), self._image_error]

    def new_memory(self, start: Proposal | None) -> _FollowingMemory:
        return _FollowingMemory(super().new_memory(start).noise)

    def receive(self, t: float, reading: CornerReading) -> Any:
        if frame := super().receive(t, reading):
            self.activity.has_had_corners = True
            self.activity.misses = 0
            return frame
        if not isinstance(reading, ImageReading) or reading.image is None or self.is_dark(t):
            return None
        self.check_frame(reading.camera)
        self.activity.misses += 1
        return _Picture(Pyramid(reading.image), reading.camera, self.mount_at(t, reading.camera))

    def can_propose(self, reading: Any) -> bool:
        return not isinstance(reading, _Picture)

    def observe(self, t: float, reading: Any, track: Track) -> Any:
        """A tentative track is not followed: a flipped pose has much the same outline, and would be confirmed by it."""
        if not isinstance(reading, _Picture):
            self._leave_open(track)
            return super().observe(t, reading, track)
        try:
            return self._followed(t, reading, track) if track.is_confirmed else None
        except np.linalg.LinAlgError:
            track.memory[self.name].tracker = Memory()
            raise NumericalError from None

    def _leave_open(self, track: Track) -> None:
        """The detector checks a track that only the outline has held. If they differ, the track may have been wrong
        from its start, so that must not pass for a jump of the camera."""
        if self.name in track.fused_t and track.memory[self.name].fusion is None:
            track.monitor.findings.health[self.name].last_seen = None

    def _followed(self, t: float, reading: _Picture, track: Track) -> ImageObservation | None:
        memory: _FollowingMemory = track.memory[self.name]
        guess = self._image_model.guess(t, track, reading.mount, memory.image_noise, memory.jitter.variance)
        fit = self._tracker.follow(t, reading.pyramid, reading.camera, self._widened(guess), memory.tracker)
        if fit is None:
            return None
        if fit.contour and self._is_sweep_due(t, track, guess):
            memory.swept_t = t
            track.offer_angles(self._tracker.hinge_angles(reading.pyramid, reading.camera, fit, guess.twist))
        if fit.contour:
            memory.image_noise.learn(fit, is_tumbling=self.context.settings.motion == "tumbling")
        return self._image_model.observation(t, fit, guess, track, reading.mount, memory.image_noise)

    def _is_sweep_due(self, t: float, track: Track, guess: Guess) -> bool:
        """Corners check an angle that has been found far more cheaply, so that is left to them where there are any."""
        if not self._has_hinges or (self.activity.has_had_corners and guess.is_known.all()):
            return False
        period_s = _CONFIRMING_SWEEP_PERIOD_S if track.hinge_search.pending else _SWEEP_PERIOD_S
        is_rested = t - track.memory[self.name].swept_t >= period_s
        return is_rested and track.hinge_search.is_due(t, self.name, track.latest.belief)

    def _widened(self, guess: Guess) -> Guess:
        wider_rad = _WIDER_RAD[(self.activity.misses - 1) % len(_WIDER_RAD)]
        sigmas = np.zeros(len(guess.covariance))
        sigmas[:6] = wider_rad * np.repeat([np.linalg.norm(guess.placement.pose.position_m), 1.0], 3)
        return replace(guess, covariance=guess.covariance + np.diag(sigmas**2))

    def screen(self, innovation: Innovation, observation: Any, track: Track) -> Innovation | None:
        """The tracker has left out the edges that do not fit, so this completes R and tests what is not the pose."""
        if not isinstance(observation, ImageObservation):
            return super().screen(innovation, observation, track)
        noise = innovation.noise + self.clock_noise(observation.pose_jacobian, track.latest.belief)
        if self.context.settings.learn_noise:
            jitter = track.memory[self.name].jitter
            noise = jitter.added_to(noise, innovation.spread, innovation.residual, observation.jitter_jacobian)
        return Sensor.screen(self, innovation.with_noise(noise), observation, track)

    def is_conclusive(self, innovation: Innovation, observation: Any) -> bool:
        if isinstance(observation, ImageObservation):
            return observation.is_confirmed
        return super().is_conclusive(innovation, observation)

    def learn(self, innovation: Innovation, observation: Any, nis: float, track: Track) -> None:
        if isinstance(observation, ImageObservation):
            self.activity.misses = 0
        else:
            super().learn(innovation, observation, nis, track)

    def sustains(self, t: float, fused_t: float, is_bridged: bool) -> bool:
        """A detector has views without corners, which another sensor may bridge. The mesh has no such views."""
        if self.activity.misses >= _MISSES_TO_LOSE and not (self.activity.has_had_corners and is_bridged):
            return False
        return super().sustains(t, fused_t, is_bridged)

    def cause(self, t: float, mode: Mode, is_confirming: bool) -> str:
        activity = self.activity
        is_detected = activity.has_had_corners or self.seen.has_rival
        if is_detected or not activity.misses or activity.is_silent(t) or self.is_dark(t):
            return super().cause(t, mode, is_confirming)
        of = "" if self.is_default else f" of '{self.name}'"
        if mode in ("acquiring", "lost"):
            return f"{self.title} has no pose to follow the mesh from"
        return f"the image{of} does not fit the mesh"
