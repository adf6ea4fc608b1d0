"""TinyCornerNET: find the target, crop, name the corners, then refine each at full resolution."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit

from relnav_geometry.measurements import PLACED, Corners
from relnav_geometry.pose import Pose, consensus, refine
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera import windows
from relnav_perception.camera.heatmap_search import HeatMapSearch
from relnav_perception.camera.heatmaps import peaks
from relnav_perception.camera.model import Model
from relnav_perception.camera.refining import CONVINCING, CREDIBLE, Answer, Refiner, placed_markers
from relnav_perception.camera.surface_search import SurfaceSearch
from relnav_perception.camera.trail import Posture, Trail
from relnav_perception.camera.windows import PAPER_PX, Pyramid, Window
from relnav_perception.settings import DetectorSettings

_BLACK = 2 / 255
_SEARCH_PERIOD_S = 10.0
"""Even while following, the frame is searched in full this often, so that a wrong pose cannot confirm itself."""
_NEAR_PX = 4.0
"""While the corners turn up this near to where they were expected, the coarse pass is left out, and the hinges are
held until the next search."""


class Detector:
    def __init__(self, target: Target, settings: DetectorSettings) -> None:
        self._target = target
        self._settings = settings
        self._model = Model(target, settings)
        self._refiner = Refiner(target, self._model, settings.min_score)
        parts, anchors = (target, self._model, self._refiner), self._model.card.anchors
        self._searcher = SurfaceSearch(*parts, anchors) if anchors else HeatMapSearch(*parts)
        self._trail = Trail(target.markers_m.mean(axis=0))
        self._searched_t = -math.inf
        self._is_near = False
        self._angles_rad = np.zeros(len(target.hinges))

    def detect(self, image: Array, camera: Camera, t: float | None = None) -> Corners:
        """Given times, it follows its own last poses. Without one, the image is read by itself."""
        pyramid = Pyramid(image)
        light = pyramid.light()
        if light < _BLACK:
            return Corners.none(light)
        if self._model.card.recipe == "paper":
            corners = self._read_as_paper(pyramid, camera)
        elif t is None or not self._settings.follow:
            corners = self._searcher.search(pyramid, camera, 0 * self._angles_rad).corners
        else:
            corners = self._follow(pyramid, camera, t)
        scales = np.where(corners.score == PLACED, 1.0, self._model.card.variance_scale)
        return replace(corners, covariance_px=corners.covariance_px * scales[:, None, None], light=light)

    def warm_up(self) -> None:
        """Run each step once, so that the first frame waits for no kernel."""
        camera, markers_m = Camera(), self._target.markers_m
        pose = Pose(np.eye(3), np.array([0, 0, 3 * self._target.size_m]))
        rays = camera.normalise(camera.project(pose.place(markers_m)))
        consensus(markers_m, rays, 1 / camera.fx)
        refine(pose, markers_m, rays, np.tile(np.eye(2), (len(rays), 1, 1)))
        if self._model.card.recipe == "relnav":
            black = Pyramid(np.zeros((camera.height, camera.width), np.uint8))
            self._searcher.warm_up(black, camera, Posture(pose, self._angles_rad))

    def _follow(self, pyramid: Pyramid, camera: Camera, t: float) -> Corners:
        answer, expected = Answer(), self._trail.expected(t)
        is_due = not 0 <= t - self._searched_t < _SEARCH_PERIOD_S
        if expected:
            if self._is_near:
                answer = self._refiner.measure(pyramid, camera, expected, (0,), is_held=not is_due)
            if answer.support < CONVINCING:
                answer = self._refiner.measure(pyramid, camera, expected, (1, 0))
        if answer.support < CONVINCING or is_due:
            self._searched_t = t
            followed = answer if answer.support >= CONVINCING else None
            found = self._searcher.search(pyramid, camera, self._angles_rad, followed)
            answer = found if found.support > answer.support or answer.support <= CREDIBLE else answer
        self._is_near = False
        if answer.posture and answer.support >= CONVINCING:
            self._trail.add(t, answer.posture)
            self._angles_rad = answer.posture.angles_rad
            if expected:
                awaited = camera.project(placed_markers(self._target, expected)[answer.corners.marker])
                self._is_near = bool(np.abs(awaited - answer.corners.pixels).max() < _NEAR_PX)
        return answer.corners

    def _read_as_paper(self, pyramid: Pyramid, camera: Camera) -> Corners:
        """One pass over the whole frame, and each heat map's peak."""
        whole = Window.whole(camera, PAPER_PX)
        logits = self._model.run("paper", windows.imagenet_tone(pyramid.cut(whole)[None]))[0]
        marker, cells, _, _ = peaks(logits, each=1, least=0.0)
        score = expit(logits.max(axis=(1, 2)).astype(float))[marker]
        covariance = np.tile(whole.axes @ whole.axes.T, (len(marker), 1, 1))
        corners = Corners.seen(marker, whole.to_image(cells), covariance, score)
        # The focal loss leaves a sure peak near half the score that cross-entropy would give it.
        return corners.take((score >= self._settings.min_score / 2) & camera.sees(corners.pixels))
