"""From a rough pose to corners: the refiner measures each marker in view, and those that fit one pose are kept."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from relnav_geometry.hinges import refine_hinged, turned_markers, turned_mesh
from relnav_geometry.measurements import Corners
from relnav_geometry.mesh import Mesh
from relnav_geometry.raycast import unhidden, view
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera import windows
from relnav_perception.camera.model import Model
from relnav_perception.camera.trail import Posture
from relnav_perception.camera.windows import PATCH_PX, Pyramid

LEAST_CORNERS = 5
"""Any three points fit some pose, and among clouds a fourth often does."""
CREDIBLE, CONVINCING = 3.0, 5.0
"""Of support: the scores of the corners that fit one pose, summed, times the share of the corners that do."""
_WIDEST_SIGMA_PX = 2.0
_LEAST_SPREAD_PX = PATCH_PX


class Answer(NamedTuple):
    corners: Corners = Corners.none()
    support: float = 0.0
    posture: Posture | None = None


def placed_markers(target: Target, posture: Posture) -> Array:
    return posture.pose.place(_shape(target, *posture.angles_rad.tolist())[0])


@lru_cache(maxsize=4)
def _shape(target: Target, *angles_rad: float) -> tuple[Array, Mesh | None]:
    """The markers and the mesh, with the hinges at those angles."""
    angles, hinges = np.array(angles_rad), target.hinges
    return turned_markers(hinges, target.markers_m, angles), target.mesh and turned_mesh(hinges, target.mesh, angles)


def fitted(
    target: Target, start: Posture, marker: Array, rays: Array, covariances: Array, is_held: bool = False
) -> tuple[Posture, Array] | None:
    """With each corner's squared residual, in its own sigmas. `is_held` keeps the hinges' angles."""
    hinges, seen = target.hinges, (marker, rays, covariances)
    fit, angles_rad = refine_hinged(hinges, target.markers_m, start.pose, start.angles_rad, seen, is_held=is_held)
    return (Posture(fit.pose, angles_rad), fit.misses) if fit and fit.pose.position_m[2] > 0 else None


def _widest(covariances: Array) -> Array:
    """The greater eigenvalue of each."""
    uu, uv, _, vv = covariances.reshape(-1, 4).T
    return np.asarray((uu + vv) / 2 + np.hypot((uu - vv) / 2, uv))


class Refiner:
    def __init__(self, target: Target, model: Model, min_score: float) -> None:
        self._target = target
        self._model = model
        self._min_score = min_score

    def measure(
        self, pyramid: Pyramid, camera: Camera, posture: Posture, levels: Sequence[int], is_held: bool = False
    ) -> Answer:
        """From coarse to fine."""
        for level in levels:
            corners = self._refine(pyramid, camera, posture, level)
            sure = corners.take((corners.score >= self._min_score) & camera.sees(corners.pixels))
            if len(sure) < LEAST_CORNERS:
                continue
            jacobian = camera.ray_jacobian(sure.pixels)
            covariances = jacobian @ (sure.covariance_px + 0.25 * 4**level * np.eye(2)) @ jacobian.swapaxes(1, 2)
            rays = camera.normalise(sure.pixels)
            if not (fit := fitted(self._target, posture, sure.marker, rays, covariances, is_held)):
                continue
            posture, fits = fit[0], fit[1] < 16
            kept = sure.take(fits & (_widest(sure.covariance_px) < _WIDEST_SIGMA_PX**2))
            is_whole = level == 0 and len(kept) >= LEAST_CORNERS and fits.mean() >= 0.7
            # A pose far off puts every marker on the same corner, and the refiner would confirm them all.
            if is_whole and np.ptp(kept.pixels, axis=0).max() > _LEAST_SPREAD_PX:
                return Answer(kept, float(kept.score.sum()) * len(kept) / len(sure), posture)
        return Answer()

    def _refine(self, pyramid: Pyramid, camera: Camera, posture: Posture, level: int) -> Corners:
        """Measure each marker that the pose puts in view, from the pixels around it."""
        markers_m, mesh = _shape(self._target, *posture.angles_rad.tolist())
        pose, points = posture.pose, posture.pose.place(markers_m)
        marker = (points[:, 2] > 0).nonzero()[0]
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
        root = np.array([a, 0 * a, result[:, 4] * b, b]).T.reshape(-1, 2, 2) * 2**level
        return Corners.seen(marker, centres + result[:, :2] * 2**level, root @ root.swapaxes(1, 2), expit(result[:, 5]))
