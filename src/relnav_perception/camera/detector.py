"""TinyCornerNET: detect the target, crop it, find its keypoints, then refine each at full resolution."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

from relnav_geometry.measurements import PLACED, Corners
from relnav_geometry.pose import Pose, consensus, refine
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera import windows
from relnav_perception.camera.ambiguity.mirror import MirrorEvidence, MirrorTest
from relnav_perception.camera.ambiguity.rivals import RivalEvidence, RivalTest
from relnav_perception.camera.heatmap_search import HeatMapSearch
from relnav_perception.camera.heatmaps import peaks
from relnav_perception.camera.model import Model, has_model
from relnav_perception.camera.motion import ArticulatedPose, ConstantVelocityModel
from relnav_perception.camera.refining import NEAR_PX, CornerFit, Refiner, placed_markers
from relnav_perception.camera.spots.extraction import has_large_object
from relnav_perception.camera.surface_search import SurfaceSearch
from relnav_perception.camera.windows import KEYPOINT_PX, PAPER_PX, SURFACE_PX, Pyramid, Window
from relnav_perception.settings import DetectorSettings

_BLACK = 2 / 255
"""A frame with a range of under two grey levels holds only noise, and is not searched."""
_SEARCH_PERIOD_S = 10.0
"""Even while tracking, the frame is searched in full this often, so that a wrong pose cannot confirm itself."""
_BACK_OFF, _LONGEST_REST_S = 0.25, 0.45
"""After a search in vain, the next waits for that share of the time without corners, up to that long. The filter looks
for a new track only twice a second."""
_ALL_MARKERS_EVERY, _PLENTY = 4, 8
"""While so many corners are tracked, the other markers are tried only in one frame of so many."""
_IDLE_FRAMES = 10
"""Of frames that show only the sky and spots, or a target that is too small, one in so many is searched."""


@dataclass(eq=False)
class Memory:
    """What the detector carries from one frame to the next. A checkpoint holds it."""

    motion: ConstantVelocityModel
    angles_rad: Array
    searched_t: float = -math.inf
    is_near: bool = False
    """While the corners turn up near where they were expected, the coarse pass is left out, and the hinges are held
    until the next search."""
    is_too_far: bool = False
    idle_frames: int = 0
    mirror: MirrorEvidence = field(default_factory=MirrorEvidence)
    rivals: RivalEvidence = field(default_factory=RivalEvidence)
    found_t: float = -math.inf
    measured: Array = field(default_factory=lambda: np.zeros(0, int))
    """The markers that gave corners in the last frame."""
    tracked_frames: int = 0
    """Since all markers were last tried."""


class Detector:
    def __init__(self, target: Target, settings: DetectorSettings) -> None:
        self._target = target
        self._settings = settings
        self._model = Model(target, settings)
        self._refiner = Refiner(target, self._model, settings.min_score)
        self._searcher: SurfaceSearch | HeatMapSearch
        if anchors := self._model.card.anchors:
            self._searcher = SurfaceSearch(target, self._model, self._refiner, anchors)
        else:
            self._searcher = HeatMapSearch(target, self._model, self._refiner)
        self._mirror_test = MirrorTest(target)
        self._rival_test = RivalTest(target)
        self.memory = Memory(ConstantVelocityModel(target.markers_m.mean(axis=0)), np.zeros(len(target.hinges)))

    def detect(self, image: Array, camera: Camera, t: float | None = None) -> Corners:
        """Return the image's corners. Given a time `t` it tracks its last poses, and otherwise it searches."""
        pyramid = Pyramid(image)
        light = pyramid.light()
        if light < _BLACK:
            return Corners.none(light)
        if self._model.card.recipe == "paper":
            corners = self._read_as_paper(pyramid, camera)
        elif t is None:
            corners = self._search(pyramid, camera).corners
        elif self._settings.follow:
            corners = self._track(pyramid, camera, t)
        else:
            corners = self._among_rivals(t, pyramid, camera, self._search(pyramid, camera)).corners
        if t is not None and self.memory.mirror.is_mirrored:
            return Corners.none(light, is_mirrored=True)
        scales = np.where(corners.score == PLACED, 1.0, self._model.card.variance_scale)
        return replace(corners, covariance_px=corners.covariance_px * scales[:, None, None], light=light)

    def warm_up(self) -> None:
        """Run each step once, so that the first frame waits for no kernel."""
        camera = Camera()
        markers_m = self._target.markers_m
        pose = Pose(np.eye(3), np.array([0, 0, 3 * self._target.size_m]))
        rays = camera.normalise(camera.project(pose.place(markers_m)))
        consensus(markers_m, rays, 1 / camera.fx)
        refine(pose, markers_m, rays, np.tile(np.eye(2), (len(rays), 1, 1)))
        if self._model.card.recipe == "relnav":
            black = Pyramid(np.zeros((camera.height, camera.width), np.uint8))
            self._searcher.warm_up(black, camera, ArticulatedPose(pose, self.memory.angles_rad))
            self._mirror_test.add(0.0, black, camera, pose, MirrorEvidence())

    def _search(self, pyramid: Pyramid, camera: Camera) -> CornerFit:
        return self._searcher.search(pyramid, camera, np.zeros_like(self.memory.angles_rad))

    def _track(self, pyramid: Pyramid, camera: Camera, t: float) -> Corners:
        predicted = self.memory.motion.predict(t)
        if self._is_idle(pyramid, predicted):
            return Corners.none()
        fit = self._followed_or_found(t, pyramid, camera, predicted)
        self.memory.is_near = False
        self.memory.is_too_far = bool(fit.articulated and self._is_too_small(fit.articulated.pose, camera))
        if self.memory.is_too_far:
            return Corners.none()
        fit = self._among_rivals(t, pyramid, camera, fit)
        is_in_doubt = not self.memory.mirror.is_sound or self.memory.searched_t == t
        if is_in_doubt and fit.articulated and fit.is_credible and not fit.corners.has_rival:
            self._mirror_test.add(t, pyramid, camera, fit.articulated.pose, self.memory.mirror)
        if fit.articulated and fit.is_convincing:
            self.memory.motion.add(t, fit.articulated)
            self.memory.angles_rad = fit.articulated.angles_rad
            if predicted and len(fit.corners):
                predicted_px = camera.project(placed_markers(self._target, predicted)[fit.corners.marker])
                self.memory.is_near = bool(np.abs(predicted_px - fit.corners.pixels).max() < NEAR_PX)
        return fit.corners

    def _is_idle(self, pyramid: Pyramid, predicted: ArticulatedPose | None) -> bool:
        is_far = not predicted and (self.memory.is_too_far or not has_large_object(pyramid))
        self.memory.idle_frames = (self.memory.idle_frames + 1) % _IDLE_FRAMES if is_far else 0
        return self.memory.idle_frames > 0

    def _is_too_small(self, pose: Pose, camera: Camera) -> bool:
        """A crop that has to be magnified lacks the details that tell a craft from its flipped pose."""
        least_px = SURFACE_PX / 2 if self._model.card.anchors else KEYPOINT_PX
        return bool(self._target.size_m * max(camera.fx, camera.fy) < least_px * pose.position_m[2])

    def _followed_or_found(
        self, t: float, pyramid: Pyramid, camera: Camera, predicted: ArticulatedPose | None
    ) -> CornerFit:
        """Refine the corners where the motion model predicts them. Search if that fails, or if a check is due."""
        memory = self.memory
        is_due = not 0 <= t - memory.searched_t < _SEARCH_PERIOD_S
        fit = CornerFit()
        if predicted and memory.is_near:
            fit = self._refiner.measure(
                pyramid, camera, predicted, (0,), is_held=not is_due, near=self._worth_measuring(is_due)
            )
        if predicted and not fit.is_convincing:
            fit = self._refiner.measure(pyramid, camera, predicted, (1, 0))
        if is_due or not (fit.is_convincing or self._is_resting(t)):
            memory.searched_t = t
            found = self._searcher.search(pyramid, camera, memory.angles_rad, fit if fit.is_convincing else None)
            if found.support > fit.support or not fit.is_credible:
                fit = found
        if len(fit.corners):
            memory.found_t = t
        memory.measured = fit.corners.marker
        return fit

    def _worth_measuring(self, is_due: bool) -> Array:
        """A marker that gave no corner, as in a shadow, will seldom give one in the next frame."""
        memory = self.memory
        memory.tracked_frames += 1
        if is_due or memory.tracked_frames >= _ALL_MARKERS_EVERY or len(memory.measured) < _PLENTY:
            memory.tracked_frames = 0
            return np.arange(len(self._target.markers_m))
        return memory.measured

    def _is_resting(self, t: float) -> bool:
        """While searches fail, the filter follows the mesh, and each search would only hold up its frames."""
        rest_s = min(_BACK_OFF * (t - self.memory.found_t), _LONGEST_REST_S)
        return self._target.mesh is not None and t - self.memory.searched_t < rest_s

    def _among_rivals(self, t: float, pyramid: Pyramid, camera: Camera, fit: CornerFit) -> CornerFit:
        """Move to the leading rival if the pose is refuted. Until no rival is left, the corners are held back."""
        if not (found := fit.articulated or fit.placed_by):
            return fit
        verdict = self._rival_test.add(t, pyramid, camera, found, self.memory.rivals)
        if verdict.instead:
            fit = self._refiner.measure(pyramid, camera, verdict.instead, (2, 1, 0))
        return fit if verdict.is_settled else fit._replace(corners=Corners.none(has_rival=True))

    def _read_as_paper(self, pyramid: Pyramid, camera: Camera) -> Corners:
        """Run one inference pass over the whole frame, and take each heat map's peak."""
        whole = Window.whole(camera, PAPER_PX)
        logits = self._model.run("paper", windows.imagenet_tone(pyramid.cut(whole)[None]))[0]
        marker, cells, _, _ = peaks(logits, each=1, least=0.0)
        score = expit(logits.max(axis=(1, 2)).astype(float))[marker]
        covariance = np.tile(whole.axes @ whole.axes.T, (len(marker), 1, 1))
        corners = Corners.seen(marker, whole.to_image(cells), covariance, score)
        # The focal loss leaves a sure peak near half the score that cross-entropy would give it.
        return corners.take((score >= self._settings.min_score / 2) & camera.sees(corners.pixels))


class NoDetector:
    """What a target with no model has. Its images have no corners, so the filter follows the mesh in them."""

    memory = None

    def detect(self, image: Array, camera: Camera, t: float | None = None) -> Corners:
        return Corners.none(Pyramid(image).light())

    def warm_up(self) -> None:
        """It has no kernels."""


def detector_for(target: Target, settings: DetectorSettings) -> Detector | NoDetector:
    return Detector(target, settings) if has_model(target, settings) else NoDetector()
