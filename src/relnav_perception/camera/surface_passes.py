"""Inference passes of the correspondence network over one frame, each cropped by what the earlier ones found."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.special import expit

from relnav_geometry.hinges import turned_mesh
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.model import Anchors, Model
from relnav_perception.camera.surface import Correspondences, Hypothesis, SurfaceFit
from relnav_perception.camera.windows import (
    CROP_MARGIN,
    CROP_TURNS_RAD,
    DETECTION_PX,
    SURFACE_PX,
    Pyramid,
    Window,
    contrast,
    outline_px,
)

LEAST_AGREEMENT = 0.08
"""A pose that agrees less with the network has not found the target, so it frames no crop and is not kept."""
_SURE_LEAD = 0.3
"""With this lead in agreement, the second pose need not be aligned to choose between the two."""


@dataclass(frozen=True, eq=False)
class PoseHypotheses:
    """The poses that the inference passes so far support."""

    crops: list[Correspondences]
    ranked: list[Hypothesis]

    @property
    def lead(self) -> float:
        """The best pose's agreement, less the next one's if there is one."""
        second = self.ranked[1].agreement if len(self.ranked) > 1 else 0.0
        return self.ranked[0].agreement - second

    @property
    def is_sure(self) -> bool:
        return self.lead > _SURE_LEAD


def inference_passes(
    target: Target, model: Model, anchors: Anchors, pyramid: Pyramid, camera: Camera, angles_rad: Array
) -> Iterator[PoseHypotheses]:
    """Yield the hypotheses after each pass that finds a pose. The crops that framed the target well are pooled."""
    fit = SurfaceFit(target, anchors)
    regions = _detect(model, pyramid, camera)
    crops: list[Correspondences] = []
    ranked: list[Hypothesis] = []
    outline = regions.pop(0) if regions else None
    for turn_rad in CROP_TURNS_RAD:
        if outline is None:
            return
        window = Window.around(camera, outline, SURFACE_PX, CROP_MARGIN, turn_rad)
        maps = model.run("namer", contrast(pyramid.cut(window)[None]))[0]
        crop = Correspondences.of(maps, anchors, window, camera)
        if crop.is_empty:
            outline = regions.pop(0) if regions else None
            continue
        crops = [*(earlier for earlier in crops if _is_well_framed(earlier.window, outline)), crop]
        ranked = fit.hypotheses(crops, angles_rad, [each.articulated for each in ranked[:2]])
        if ranked and ranked[0].agreement > LEAST_AGREEMENT:
            best = ranked[0].articulated
            outline = outline_px(turned_mesh(target.hinges, target.require_mesh(), best.angles_rad), best.pose, camera)
            yield PoseHypotheses(crops, ranked)
        else:
            outline = regions.pop(0) if regions else _widened(crop.outline_px)
            crops = []


def _detect(model: Model, pyramid: Pyramid, camera: Camera) -> list[Array]:
    """Return the outlines of up to two regions where the target may be, the likelier first."""
    whole = Window.whole(camera, DETECTION_PX)
    logits = cv2.resize(model.run("finder", contrast(pyramid.cut(whole)[None]))[0, 0], (DETECTION_PX, DETECTION_PX))
    threshold = min(max(logits.max() - 1.5, -2.5), 0)  # It drops below one half for a target that is faint.
    mask = (logits > threshold).astype(np.uint8)
    count, labels = cv2.connectedComponents(cv2.dilate(mask, np.ones((7, 7))))  # Dilation joins a target's parts.
    # The fourth power lets a small, sure region outrank a large, doubtful one.
    masses = np.bincount(labels.ravel(), (expit(logits) ** 4 * mask).ravel(), count)[1:]
    blobs = [np.argwhere((labels == 1 + k) & (mask > 0))[:, ::-1] for k in np.argsort(-masses)[:2]]
    return [whole.to_image(cv2.convexHull(blob.astype(np.int32)).reshape(-1, 2)) for blob in blobs]


def _widened(outline: Array) -> Array:
    return np.asarray(outline + 0.3 * (outline - outline.mean(axis=0)))


def _is_well_framed(window: Window, outline: Array) -> bool:
    """Return whether the outline fills the window about as it does in training."""
    shares = window.from_image(outline) / window.size
    return bool(shares.min() > -0.1 and shares.max() < 1.1 and np.ptp(shares, axis=0).max() > 0.6)
