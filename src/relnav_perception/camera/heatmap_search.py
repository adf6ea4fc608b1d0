"""Searching a frame with a keypoint network, which gives a heat map for each marker."""

import math
from collections.abc import Iterator

import cv2
import numpy as np

from relnav_geometry.hinges import turned_markers
from relnav_geometry.pose import apart_rad, consensus
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera import windows
from relnav_perception.camera.heatmaps import peaks
from relnav_perception.camera.model import Model
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.refining import MINIMAL_SET, CornerFit, Refiner, fit_pose, placed_markers
from relnav_perception.camera.windows import CROP_TURNS_RAD, DETECTION_PX, KEYPOINT_PX, Pyramid, Window

_CROPS = ((1.0, False), (1.4, True), (1.8, False), (1.2, True))
"""For each inference pass, how much to widen the detected region, which among clouds may be only a part of the target,
and whether to crop around the last pass's pose instead if there is one."""
_SAME_RAD = 0.1
"""Two poses are the same within this angle, and within this share of the range. A flipped pose is far outside it."""


class HeatMapSearch:
    def __init__(self, target: Target, model: Model, refiner: Refiner) -> None:
        self._target = target
        self._model = model
        self._refiner = refiner

    def search(
        self, pyramid: Pyramid, camera: Camera, angles_rad: Array, tracked: CornerFit | None = None
    ) -> CornerFit:
        """Detect the target, then crop it, find its keypoints and refine them, until a fit is convincing.

        `angles_rad` are taken for the hinges that the image does not show. `tracked` is a fit to check. It stands as
        soon as the keypoint network, which never sees it, finds the same pose.
        """
        best = CornerFit()
        region = self._detect(pyramid, camera)
        if not len(region):
            return best
        rough = None
        for turn_rad, (widening, is_around_last) in zip(CROP_TURNS_RAD, _CROPS, strict=False):
            if rough and is_around_last:
                crop = Window.around(camera, self._outline(rough, camera), KEYPOINT_PX, windows.CROP_MARGIN, turn_rad)
            else:
                crop = Window.around(camera, region, KEYPOINT_PX, widening * windows.CROP_MARGIN, turn_rad)
            first_level = 1 if crop.step_px < 6 else 2  # A coarse crop gives a pose that needs a wider patch.
            rough = None
            for rough, is_held in self._rough_poses(pyramid, camera, crop, angles_rad):
                if tracked and self._confirms(rough, tracked):
                    return tracked
                fit = self._refiner.measure(pyramid, camera, rough, (first_level, 0), is_held)
                free_angles = 0 if is_held else len(self._target.hinges)  # Each takes a corner to fix it.
                if fit.support > max(best.support, MINIMAL_SET + free_angles):
                    best = fit
                if fit.is_convincing and self._fixes_hinges(fit.corners.marker):
                    break
            if best.is_convincing:
                break
        return best

    def warm_up(self, pyramid: Pyramid, camera: Camera, articulated: ArticulatedPose) -> None:
        self._refiner.measure(pyramid, camera, articulated, (0,))

    def _confirms(self, rough: ArticulatedPose, tracked: CornerFit) -> bool:
        """A hinge that the tracked corners do not fix may be at a wrong angle, and only the refiner can tell."""
        if not (tracked.articulated and self._fixes_hinges(tracked.corners.marker)):
            return False
        pose = tracked.articulated.pose
        apart = math.dist(rough.pose.position_m, pose.position_m) / math.hypot(*pose.position_m)
        return max(apart, apart_rad(rough.pose, pose)) < _SAME_RAD

    def _outline(self, articulated: ArticulatedPose, camera: Camera) -> Array:
        points = placed_markers(self._target, articulated)
        pixels = camera.project(np.vstack([articulated.pose.position_m, points[points[:, 2] > 0]]))
        return pixels.clip(0, (camera.width, camera.height))

    def _detect(self, pyramid: Pyramid, camera: Camera) -> Array:
        """Return pixels that outline the target, or none if the detection network sees no target."""
        whole = Window.whole(camera, DETECTION_PX)
        logits = self._model.run("finder", windows.tone(pyramid.cut(whole)[None]))[0, 0]
        threshold = min(max(logits.max() - 1, -2), 0)  # It drops below one half for a target that is faint.
        mask = cv2.resize(logits, (DETECTION_PX, DETECTION_PX)) > threshold
        blobs, _ = cv2.findContours(mask.astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
        areas = [cv2.contourArea(blob) for blob in blobs]
        large = [blob.reshape(-1, 2) for blob, area in zip(blobs, areas, strict=True) if area > 0.2 * max(areas)]
        return whole.to_image(np.vstack(large)) if large else np.empty((0, 2))

    def _fixes_hinges(self, marker: Array) -> bool:
        """Return whether each hinge has one of those markers to fix its angle, and another to check it."""
        return all(np.isin(marker, hinge.markers).sum() > 1 for hinge in self._target.hinges)

    def _rough_poses(
        self, pyramid: Pyramid, camera: Camera, crop: Window, angles_rad: Array
    ) -> Iterator[tuple[ArticulatedPose, bool]]:
        """Yield the pose that the heat maps agree on, and whether its hinges were held.

        The hinges are held first, if the maps allow that, because a free angle can follow one wrong corner.
        """
        target = self._target
        logits = self._model.run("namer", windows.tone(pyramid.cut(crop)[None]))[0]
        marker, cells, spread, weight = peaks(logits)
        rays = camera.normalise(crop.cells_to_image(cells))
        cell_rad = crop.cell_rad(camera)
        found = consensus(turned_markers(target.hinges, target.markers_m, angles_rad)[marker], rays, 0.7 * cell_rad)
        if found is None:
            return
        pose, inliers = found
        if weight[inliers].sum() < 2:
            return
        # A sharp peak is good to a fifth of a cell. One that is wider, or has less of its map's mass, counts for less.
        variances = (0.2 * cell_rad) ** 2 * np.maximum(spread - 0.25, 0.1) / 0.1 / weight
        covariances = variances[:, None, None] * np.eye(2)
        can_hold = bool(target.hinges) and self._fixes_hinges(marker[inliers])
        for is_held in (True, False) if can_hold else (False,):
            if fit := fit_pose(target, ArticulatedPose(pose, angles_rad), marker, rays, covariances, is_held):
                yield fit[0], is_held
