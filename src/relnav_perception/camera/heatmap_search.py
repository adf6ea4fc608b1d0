"""Searching a frame with a namer that gives a heat map for each marker."""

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
from relnav_perception.camera.refining import CONVINCING, CREDIBLE, Answer, Refiner, fitted, placed_markers
from relnav_perception.camera.trail import Posture
from relnav_perception.camera.windows import FINDER_PX, NAMER_PX, STRIDE, Pyramid, Window

_ATTEMPTS = ((0.0, 1.0, False), (2.2, 1.4, True), (4.1, 1.8, False), (5.4, 1.2, True))
"""Until an answer convinces: a turn of the crop, which the namer sees as a new picture; a widening of what the finder
found, which among clouds may be only a part; and whether to crop around the last attempt's pose instead."""
_HOLDING_MARKERS = 2
_SAME_RAD = 0.1
"""Between two poses; also as a share of the range."""


class HeatMapSearch:
    def __init__(self, target: Target, model: Model, refiner: Refiner) -> None:
        self._target = target
        self._model = model
        self._refiner = refiner

    def search(self, pyramid: Pyramid, camera: Camera, angles_rad: Array, followed: Answer | None = None) -> Answer:
        """`angles_rad` are taken for the hinges that the image does not show.

        `followed` is an answer to check. It stands as soon as the namer, which never sees it, finds the same pose.
        """
        best, posture = Answer(support=CREDIBLE), None
        found = self._find(pyramid, camera)
        for turn_rad, widening, around_last in _ATTEMPTS if len(found) else ():
            region, margin = (self._outline(posture, camera), 1.0) if posture and around_last else (found, widening)
            crop = Window.around(camera, region, NAMER_PX, margin * windows.CROP_MARGIN, turn_rad)
            posture = None
            for posture, is_held in self._named(pyramid, camera, crop, angles_rad):
                if followed and self._confirms(posture, followed):
                    return followed
                answer = self._refiner.measure(pyramid, camera, posture, (1 if crop.step_px < 6 else 2, 0), is_held)
                spent = 0 if is_held else len(self._target.hinges)  # a free angle takes a corner to fix it
                best = answer if answer.support > max(best.support, CREDIBLE + spent) else best
                if answer.support >= CONVINCING and self._holds_hinges(answer.corners.marker):
                    break
            if best.support >= CONVINCING:
                break
        return best if best.posture else Answer()

    def warm_up(self, pyramid: Pyramid, camera: Camera, posture: Posture) -> None:
        self._refiner.measure(pyramid, camera, posture, (0,))

    def _confirms(self, named: Posture, followed: Answer) -> bool:
        """A hinge that the followed corners do not hold may be at a wrong angle, and only the refiner can tell."""
        if not (followed.posture and self._holds_hinges(followed.corners.marker)):
            return False
        pose = followed.posture.pose
        apart = math.dist(named.pose.position_m, pose.position_m) / math.hypot(*pose.position_m)
        return max(apart, apart_rad(named.pose, pose)) < _SAME_RAD

    def _outline(self, posture: Posture, camera: Camera) -> Array:
        points = placed_markers(self._target, posture)
        pixels = camera.project(np.vstack([posture.pose.position_m, points[points[:, 2] > 0]]))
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

    def _holds_hinges(self, marker: Array) -> bool:
        return all(np.isin(marker, hinge.markers).sum() >= _HOLDING_MARKERS for hinge in self._target.hinges)

    def _named(
        self, pyramid: Pyramid, camera: Camera, crop: Window, angles_rad: Array
    ) -> Iterator[tuple[Posture, bool]]:
        """The pose that the heat maps agree on, which tells the refiner where to look: first with the hinges held, if
        the maps allow that, and then free. A free angle can follow one wrong corner."""
        target = self._target
        logits = self._model.run("namer", windows.tone(pyramid.cut(crop)[None]))[0]
        marker, cells, spread, weight = peaks(logits)
        rays = camera.normalise(crop.to_image((cells + 0.5) * STRIDE - 0.5))
        cell_rad = STRIDE * crop.step_px / np.sqrt(camera.fx * camera.fy)
        found = consensus(turned_markers(target.hinges, target.markers_m, angles_rad)[marker], rays, 0.7 * cell_rad)
        if found is None or weight[found[1]].sum() < 2:
            return
        variances = (0.2 * cell_rad) ** 2 * np.maximum(spread - 0.25, 0.1) / 0.1 / weight
        start, covariances = Posture(found[0], angles_rad), variances[:, None, None] * np.eye(2)
        for is_held in (True, False) if target.hinges and self._holds_hinges(marker[found[1]]) else (False,):
            if fit := fitted(target, start, marker, rays, covariances, is_held):
                yield fit[0], is_held
