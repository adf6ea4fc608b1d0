"""TinyCornerNET: find the target, crop, name the corners, then refine each at full resolution."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np
from scipy.special import expit

from relnav_geometry.hinges import refine_hinged, turned_markers, turned_mesh
from relnav_geometry.measurements import Corners
from relnav_geometry.pose import Pose, consensus, refine
from relnav_geometry.raycast import unhidden, view
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception import windows
from relnav_perception.heatmaps import peaks
from relnav_perception.model import Model
from relnav_perception.settings import DetectorSettings
from relnav_perception.trail import Posture, Trail
from relnav_perception.windows import FINDER_PX, NAMER_PX, PAPER_PX, PATCH_PX, STRIDE, Pyramid, Window

_BLACK = 2 / 255
_ATTEMPTS = ((0.0, 1.0, False), (2.2, 1.4, True), (4.1, 1.8, False), (5.4, 1.2, True))
"""Until an answer convinces: a turn of the crop, which the namer sees as a new picture; a widening of what the finder
found, which among clouds may be only a part; and whether to crop around the last attempt's pose instead."""
_LEAST_CORNERS = 5
"""Any three points fit some pose, and among clouds a fourth often does."""
_WIDEST_SIGMA_PX = 2.0
_LEAST_SPREAD_PX = PATCH_PX
_CREDIBLE, _CONVINCING = 3.0, 5.0
"""Of support: the scores of the corners that fit one pose, summed, times the share of the corners that do."""
_SEARCH_PERIOD_S = 10.0
"""Even while following, the frame is searched in full this often, so that a wrong pose cannot confirm itself."""
_NEAR_PX = 4.0
"""While the corners turn up this near to where they were expected, the coarse pass is left out."""


class _Answer(NamedTuple):
    corners: Corners
    support: float = 0.0
    posture: Posture | None = None


class Detector:
    def __init__(self, target: Target, settings: DetectorSettings) -> None:
        self._target = target
        self._settings = settings
        self._model = Model(target, settings)
        self._trail = Trail(target.markers_m.mean(axis=0))
        self._searched_t = -math.inf
        self._is_near = False
        self._angles_rad = np.zeros(len(target.hinges))

    def detect(self, image: Array, camera: Camera, t: float | None = None) -> Corners:
        """Given times, it follows its own last poses. Without one, the image is read by itself."""
        pyramid = Pyramid(image)
        blocks = pyramid.level(max(int(np.log2(max(image.shape) / 60)), 0))
        light = float(np.ptp(blocks)) / 255
        if light < _BLACK:
            return Corners.none(light)
        if self._model.card.recipe == "paper":
            corners = self._read_as_paper(pyramid, camera)
        elif t is None or not self._settings.follow:
            corners = self._search(pyramid, camera, 0 * self._angles_rad).corners
        else:
            corners = self._follow(pyramid, camera, t)
        return replace(corners, covariance_px=corners.covariance_px * self._model.card.variance_scale, light=light)

    def warm_up(self) -> None:
        """Run each step once, so that the first frame waits for no kernel."""
        camera, markers_m = Camera(), self._target.markers_m
        pose = Pose(np.eye(3), np.array([0, 0, 3 * self._target.size_m]))
        rays = camera.normalise(camera.project(pose.place(markers_m)))
        refine(pose, markers_m, rays, np.tile(np.eye(2), (len(rays), 1, 1)))
        if self._model.card.recipe == "relnav":
            black = Pyramid(np.zeros((camera.height, camera.width), np.uint8))
            self._refine(black, camera, Posture(pose, self._angles_rad), 0)

    def _follow(self, pyramid: Pyramid, camera: Camera, t: float) -> Corners:
        answer, expected = _Answer(Corners.none()), self._trail.expected(t)
        if expected:
            if self._is_near:
                answer = self._measure(pyramid, camera, expected, (0,))
            if answer.support < _CONVINCING:
                answer = self._measure(pyramid, camera, expected, (1, 0))
        if answer.support < _CONVINCING or not 0 <= t - self._searched_t < _SEARCH_PERIOD_S:
            self._searched_t = t
            found = self._search(pyramid, camera, self._angles_rad)
            answer = found if found.support > answer.support or answer.support <= _CREDIBLE else answer
        self._is_near = False
        if answer.posture and answer.support >= _CONVINCING:
            self._trail.add(t, answer.posture)
            self._angles_rad = answer.posture.angles_rad
            if expected:
                awaited = camera.project(self._placed(expected)[answer.corners.marker])
                self._is_near = bool(np.abs(awaited - answer.corners.pixels).max() < _NEAR_PX)
        return answer.corners

    def _search(self, pyramid: Pyramid, camera: Camera, angles_rad: Array) -> _Answer:
        """`angles_rad` are taken for the hinges that the image does not show."""
        best, posture = _Answer(Corners.none(), _CREDIBLE), None
        found = self._find(pyramid, camera)
        for turn_rad, widening, around_last in _ATTEMPTS if len(found) else ():
            region, margin = (self._outline(posture, camera), 1.0) if posture and around_last else (found, widening)
            crop = Window.around(camera, region, NAMER_PX, margin * windows.CROP_MARGIN, turn_rad)
            if posture := self._name(pyramid, camera, crop, angles_rad):
                answer = self._measure(pyramid, camera, posture, (1 if crop.step_px < 6 else 2, 0))
                best = answer if answer.support > best.support else best
            if best.support >= _CONVINCING:
                break
        return best if best.posture else _Answer(Corners.none())

    def _placed(self, posture: Posture) -> Array:
        return posture.pose.place(turned_markers(self._target.hinges, self._target.markers_m, posture.angles_rad))

    def _outline(self, posture: Posture, camera: Camera) -> Array:
        points = self._placed(posture)
        pixels = camera.project(np.vstack([posture.pose.position_m, points[points[:, 2] > 0]]))
        return pixels.clip(0, (camera.width, camera.height))

    def _fit(self, start: Posture, marker: Array, rays: Array, covariances: Array) -> tuple[Posture, Array] | None:
        """With each corner's squared residual, in its own sigmas."""
        target = self._target
        seen = marker, rays, covariances
        fit, angles_rad = refine_hinged(target.hinges, target.markers_m, start.pose, start.angles_rad, seen)
        return (Posture(fit.pose, angles_rad), fit.misses) if fit and fit.pose.position_m[2] > 0 else None

    def _find(self, pyramid: Pyramid, camera: Camera) -> Array:
        """Pixels that outline the target. Empty if there is none."""
        whole = Window.whole(camera, FINDER_PX)
        logits = self._model.run("finder", windows.tone(pyramid.cut(whole)[None]))[0, 0]
        mask = cv2.resize(logits, (FINDER_PX, FINDER_PX)) > min(max(logits.max() - 1, -2), 0)
        blobs, _ = cv2.findContours(mask.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
        areas = [cv2.contourArea(blob) for blob in blobs]
        large = [blob.reshape(-1, 2) for blob, area in zip(blobs, areas, strict=True) if area > 0.2 * max(areas)]
        return whole.to_image(np.vstack(large)) if large else np.empty((0, 2))

    def _name(self, pyramid: Pyramid, camera: Camera, crop: Window, angles_rad: Array) -> Posture | None:
        """The pose that the heat maps agree on. It tells the refiner where to look, and for what."""
        target = self._target
        logits = self._model.run("namer", windows.tone(pyramid.cut(crop)[None]))[0]
        marker, cells, spread, weight = peaks(logits)
        rays = camera.normalise(crop.to_image((cells + 0.5) * STRIDE - 0.5))
        cell_rad = STRIDE * crop.step_px / np.sqrt(camera.fx * camera.fy)
        found = consensus(turned_markers(target.hinges, target.markers_m, angles_rad)[marker], rays, 0.7 * cell_rad)
        if found is None or weight[found[1]].sum() < 2:
            return None
        variances = (0.2 * cell_rad) ** 2 * np.maximum(spread - 0.25, 0.1) / 0.1 / weight
        fitted = self._fit(Posture(found[0], angles_rad), marker, rays, variances[:, None, None] * np.eye(2))
        return fitted[0] if fitted else None

    def _measure(self, pyramid: Pyramid, camera: Camera, posture: Posture, levels: Sequence[int]) -> _Answer:
        """Refine from coarse to fine, and keep the corners that fit one pose."""
        for level in levels:
            corners = self._refine(pyramid, camera, posture, level)
            sure = corners.take((corners.score >= self._settings.min_score) & camera.sees(corners.pixels))
            if len(sure) < _LEAST_CORNERS:
                continue
            jacobian = camera.ray_jacobian(sure.pixels)
            covariances = jacobian @ (sure.covariance_px + 0.25 * 4**level * np.eye(2)) @ jacobian.swapaxes(1, 2)
            if not (fitted := self._fit(posture, sure.marker, camera.normalise(sure.pixels), covariances)):
                continue
            posture, fits = fitted[0], fitted[1] < 16
            kept = sure.take(fits & (np.linalg.eigvalsh(sure.covariance_px)[:, 1] < _WIDEST_SIGMA_PX**2))
            is_whole = level == 0 and len(kept) >= _LEAST_CORNERS and fits.mean() >= 0.7
            # A pose far off puts every marker on the same corner, and the refiner would confirm them all.
            if is_whole and np.ptp(kept.pixels, axis=0).max() > _LEAST_SPREAD_PX:
                return _Answer(kept, float(kept.score.sum()) * len(kept) / len(sure), posture)
        return _Answer(Corners.none())

    def _refine(self, pyramid: Pyramid, camera: Camera, posture: Posture, level: int) -> Corners:
        """Measure each marker that the pose puts in view, from the pixels around it."""
        pose, points, mesh = posture.pose, self._placed(posture), self._target.mesh
        if mesh:
            mesh = turned_mesh(self._target.hinges, mesh, posture.angles_rad)
        marker = np.flatnonzero(points[:, 2] > 0)
        marker = marker[camera.sees(camera.project(points[marker]))]
        drawn = np.zeros((len(marker), 2, PATCH_PX, PATCH_PX), np.uint8)
        if mesh:
            seen = view(mesh, pose.R_camera_target, pose.position_m, cells=24)
            marker = marker[unhidden(seen, points[marker], 0.006 * self._target.size_m)]
            drawn = windows.sketches(mesh, seen, pose.R_camera_target, camera, points[marker], level)
        if not len(marker):
            return Corners.none()
        patches, centres = pyramid.patches(camera.project(points[marker]), level)
        result = self._model.run("refiner", windows.refiner_input(patches, drawn)).astype(float)
        a, b = np.exp(result[:, 2:4].clip(-5, 5)).T
        root = np.stack([a, 0 * a, result[:, 4] * b, b], axis=1).reshape(-1, 2, 2) * 2**level
        return Corners.seen(marker, centres + result[:, :2] * 2**level, root @ root.swapaxes(1, 2), expit(result[:, 5]))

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
