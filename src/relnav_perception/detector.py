"""TinyCornerNET: find the target, crop, name the corners, then refine each at full resolution."""

from dataclasses import replace

import cv2
import numpy as np
from scipy.special import expit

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


class Detector:
    """Reads one image at a time, and remembers nothing of the last."""

    def __init__(self, target: Target, settings: DetectorSettings) -> None:
        self._target, self._min_score = target, settings.min_score
        self._model = Model(target, settings)

    def detect(self, image: Array, camera: Camera) -> Corners:
        pyramid = Pyramid(image)
        blocks = pyramid.level(max(int(np.log2(max(image.shape) / 60)), 0))
        light = float(np.ptp(blocks)) / 255
        if light < _BLACK:
            return Corners.none(light)
        read = self._read_as_paper if self._model.card.recipe == "paper" else self._read
        corners = read(pyramid, camera)
        return replace(corners, covariance_px=corners.covariance_px * self._model.card.variance_scale, light=light)

    def rehearse(self) -> None:
        """Run each step once, so that the first frame waits for no kernel."""
        camera, markers_m = Camera(), self._target.markers_m
        pose = Pose(np.eye(3), np.array([0, 0, 3 * self._target.size_m]))
        rays = camera.normalise(camera.project(pose.place(markers_m)))
        refine(pose, markers_m, rays, np.tile(np.eye(2), (len(rays), 1, 1)))
        if self._model.card.recipe == "relnav":
            self._refine(Pyramid(np.zeros((camera.height, camera.width), np.uint8)), camera, pose, 0)

    def _read(self, pyramid: Pyramid, camera: Camera) -> Corners:
        best, best_support, pose = Corners.none(), _CREDIBLE, None
        found = self._find(pyramid, camera)
        for turn_rad, widening, follow in _ATTEMPTS if len(found) else ():
            region, margin = (self._outline(pose, camera), 1.0) if pose and follow else (found, widening)
            crop = Window.around(camera, region, NAMER_PX, margin * windows.CROP_MARGIN, turn_rad)
            pose = self._name(pyramid, camera, crop)
            corners, support = self._measure(pyramid, camera, pose, crop.step_px) if pose else (best, 0.0)
            # A pose far off puts every marker on the same corner, and the refiner would confirm them all.
            if support > best_support and np.ptp(corners.pixels, axis=0).max() > _LEAST_SPREAD_PX:
                best, best_support = corners, support
            if best_support >= _CONVINCING:
                break
        return best

    def _outline(self, pose: Pose, camera: Camera) -> Array:
        points = pose.place(self._target.markers_m)
        pixels = camera.project(np.vstack([pose.position_m, points[points[:, 2] > 0]]))
        return pixels.clip(0, (camera.width, camera.height))

    def _find(self, pyramid: Pyramid, camera: Camera) -> Array:
        """Pixels that outline the target. Empty if there is none."""
        whole = Window.whole(camera, FINDER_PX)
        logits = self._model.run("finder", windows.tone(pyramid.cut(whole)[None]))[0, 0]
        mask = cv2.resize(logits, (FINDER_PX, FINDER_PX)) > min(max(logits.max() - 1, -2), 0)
        blobs, _ = cv2.findContours(mask.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
        areas = [cv2.contourArea(blob) for blob in blobs]
        large = [blob.reshape(-1, 2) for blob, area in zip(blobs, areas, strict=True) if area > 0.2 * max(areas)]
        return whole.to_image(np.vstack(large)) if large else np.empty((0, 2))

    def _name(self, pyramid: Pyramid, camera: Camera, crop: Window) -> Pose | None:
        """The pose that the heat maps agree on. It tells the refiner where to look, and for what."""
        logits = self._model.run("namer", windows.tone(pyramid.cut(crop)[None]))[0]
        marker, cells, spread, weight = peaks(logits)
        pixels = crop.to_image((cells + 0.5) * STRIDE - 0.5)
        cell_px = STRIDE * crop.step_px
        points, rays = self._target.markers_m[marker], camera.normalise(pixels)
        cell_rad = cell_px / np.sqrt(camera.fx * camera.fy)
        found = consensus(points, rays, 0.7 * cell_rad)
        if found is None or weight[found[1]].sum() < 2:
            return None
        variances = (0.2 * cell_rad) ** 2 * np.maximum(spread - 0.25, 0.1) / 0.1 / weight
        fit = refine(found[0], points, rays, variances[:, None, None] * np.eye(2))
        return fit.pose if fit and fit.pose.position_m[2] > 0 else None

    def _measure(self, pyramid: Pyramid, camera: Camera, pose: Pose, step_px: float) -> tuple[Corners, float]:
        """Refine from coarse to fine. Returns the corners that fit one pose, and how convincing they are."""
        for level in (1 if step_px < 6 else 2, 0):
            corners = self._refine(pyramid, camera, pose, level)
            sure = corners.take((corners.score >= self._min_score) & camera.sees(corners.pixels))
            if len(sure) < _LEAST_CORNERS:
                continue
            slope = camera.ray_jacobian(sure.pixels)
            covariances = slope @ (sure.covariance_px + 0.25 * 4**level * np.eye(2)) @ slope.swapaxes(1, 2)
            fit = refine(pose, self._target.markers_m[sure.marker], camera.normalise(sure.pixels), covariances)
            if fit is None:
                continue
            pose = fit.pose
            sharp = np.linalg.eigvalsh(sure.covariance_px)[:, 1] < _WIDEST_SIGMA_PX**2
            kept = sure.take((fit.misses < 16) & sharp)
            if level == 0 and len(kept) >= _LEAST_CORNERS and (fit.misses < 16).mean() >= 0.7:
                return kept, float(kept.score.sum()) * len(kept) / len(sure)
        return Corners.none(), 0.0

    def _refine(self, pyramid: Pyramid, camera: Camera, pose: Pose, level: int) -> Corners:
        """Measure each marker that the pose puts in view, from the pixels around it."""
        mesh, points = self._target.mesh, pose.place(self._target.markers_m)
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
        return corners.take((score >= self._min_score / 2) & camera.sees(corners.pixels))
