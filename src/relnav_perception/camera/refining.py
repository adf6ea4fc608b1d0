"""From a rough pose to corners: the refiner measures each marker in view, and those that fit one pose are kept."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from relnav_geometry.hinges import refine_hinged, turned_markers, turned_mesh
from relnav_geometry.measurements import Corners
from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import refine
from relnav_geometry.raycast import projection
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera import windows
from relnav_perception.camera.model import Model
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.windows import PATCH_PX, Pyramid

MINIMAL_SET = 3
"""Any three points fit some pose, so a support of three is no evidence."""
LEAST_CORNERS = MINIMAL_SET + 2
"""Among clouds a fourth point often fits by chance too."""
NEAR_PX = 4.0
"""Within this of a patch's middle, the refiner answers the same whether or not it looks at the margin."""
_WIDEST_SIGMA_PX = 2.0
"""A corner that the refiner places less well than this is not reported. A typical error is under half a pixel."""


class CornerFit(NamedTuple):
    """The corners of one frame that fit one pose. The default stands for no detection."""

    corners: Corners = Corners.none()
    support: float = 0.0
    """The sum of the inliers' scores, times the share of the corners that are inliers."""
    articulated: ArticulatedPose | None = None
    placed_by: ArticulatedPose | None = None
    """The pose that placed any corners which were not measured."""

    @property
    def is_credible(self) -> bool:
        return self.support > MINIMAL_SET

    @property
    def is_convincing(self) -> bool:
        return self.support >= LEAST_CORNERS


def occlusion_tolerance_m(target: Target) -> float:
    """A marker lies on the surface, so it counts as hidden only if the mesh is this far in front of it."""
    return 0.006 * target.size_m


def placed_markers(target: Target, articulated: ArticulatedPose) -> Array:
    """Return the markers in the camera's frame."""
    return articulated.pose.place(_shape(target, *articulated.angles_rad.tolist())[0])


@lru_cache(maxsize=4)
def _shape(target: Target, *angles_rad: float) -> tuple[Array, Mesh | None]:
    """Return the markers and the mesh, with the hinges at those angles."""
    angles = np.array(angles_rad)
    mesh = turned_mesh(target.hinges, target.mesh, angles) if target.mesh else None
    return turned_markers(target.hinges, target.markers_m, angles), mesh


def fit_pose(
    target: Target, start: ArticulatedPose, marker: Array, rays: Array, covariances: Array, is_held: bool = False
) -> tuple[ArticulatedPose, Array] | None:
    """Return the fitted pose, and each corner's squared residual in sigmas. `is_held` keeps the hinges' angles."""
    if is_held:
        angles_rad = start.angles_rad
        fit = refine(start.pose, _shape(target, *angles_rad.tolist())[0][marker], rays, covariances)
    else:
        seen = (marker, rays, covariances)
        fit, angles_rad = refine_hinged(target.hinges, target.markers_m, start.pose, start.angles_rad, seen)
    if fit is None or not fit.pose.position_m[2] > 0:
        return None
    return ArticulatedPose(fit.pose, angles_rad), fit.squared_residuals


def _greater_eigenvalue(covariances: Array) -> Array:
    uu, uv, _, vv = covariances.reshape(-1, 4).T
    return np.asarray((uu + vv) / 2 + np.hypot((uu - vv) / 2, uv))


class Refiner:
    def __init__(self, target: Target, model: Model, min_score: float) -> None:
        self._target = target
        self._model = model
        self._min_score = min_score

    def measure(
        self,
        pyramid: Pyramid,
        camera: Camera,
        start: ArticulatedPose,
        levels: Sequence[int],
        is_held: bool = False,
        *,
        near: Array | None = None,
    ) -> CornerFit:
        """Measure the corners and fit the pose at each of the pyramid's `levels`, which go from coarse to zero.

        `near` are markers that the start puts within `NEAR_PX`. Only they are then measured, and faster.
        """
        articulated = start
        for level in levels:
            corners = self._refine(pyramid, camera, articulated, level, near)
            sure = corners.take((corners.score >= self._min_score) & camera.sees(corners.pixels))
            if len(sure) < LEAST_CORNERS:
                continue
            # Half a sample of this level is added to each sigma, for a mesh that is a little wrong.
            covariances_px = sure.covariance_px + 0.25 * 4**level * np.eye(2)
            jacobian = camera.ray_jacobian(sure.pixels)
            covariances = jacobian @ covariances_px @ jacobian.swapaxes(1, 2)
            fit = fit_pose(self._target, articulated, sure.marker, camera.normalise(sure.pixels), covariances, is_held)
            if fit is None:
                continue
            articulated, squared_residuals = fit
            is_inlier = squared_residuals < 4**2
            kept = sure.take(is_inlier & (_greater_eigenvalue(sure.covariance_px) < _WIDEST_SIGMA_PX**2))
            if level > 0 or len(kept) < LEAST_CORNERS or is_inlier.mean() < 0.7:
                continue
            # A pose far off puts every marker in one patch, and the refiner would confirm them all on one corner.
            if np.ptp(kept.pixels, axis=0).max() > PATCH_PX:
                return CornerFit(kept, float(kept.score.sum()) * len(kept) / len(sure), articulated)
        return CornerFit()

    def _refine(
        self, pyramid: Pyramid, camera: Camera, articulated: ArticulatedPose, level: int, near: Array | None
    ) -> Corners:
        """Measure each marker that the pose puts in view, from the pixels around it."""
        markers_m, mesh = _shape(self._target, *articulated.angles_rad.tolist())
        pose = articulated.pose
        points = pose.place(markers_m)
        marker = np.arange(len(points)) if near is None else near
        marker = marker[points[marker, 2] > 0]
        points = points[marker]
        pixels = camera.project(points)
        is_seen = camera.sees(pixels)
        if mesh:
            seen = projection(mesh, pose.R_frame_target, pose.position_m)
            affines = windows.patch_affines(camera, points, pixels, level)
            is_seen &= windows.are_unhidden(seen, affines, points, occlusion_tolerance_m(self._target))
            normals = mesh.normals @ pose.R_frame_target.T
            sketches = windows.sketches(seen, normals, affines[is_seen], 2**level / camera.fx)
        else:
            sketches = np.zeros((np.count_nonzero(is_seen), 2, PATCH_PX, PATCH_PX), np.uint8)
        if not len(marker := marker[is_seen]):
            return Corners.none()
        patches, centres = pyramid.patches(pixels[is_seen], level)
        # A row is (du, dv, log a, log b, c, score logit). The covariance's Cholesky factor is [[a, 0], [c b, b]].
        result = self._read(windows.refiner_input(patches, sketches), is_near=near is not None)
        a, b = np.exp(result[:, 2:4].clip(-5, 5)).T
        root = np.array([a, np.zeros_like(a), result[:, 4] * b, b]).T.reshape(-1, 2, 2) * 2**level
        return Corners.seen(marker, centres + result[:, :2] * 2**level, root @ root.swapaxes(1, 2), expit(result[:, 5]))

    def _read(self, inputs: Array, *, is_near: bool) -> Array:
        """A corner that turns out not to be near the middle is read again, from its whole patch."""
        result = self._model.run("refiner", inputs, is_centred=is_near).astype(float)
        if not is_near:
            return result
        is_far = (abs(result[:, :2]).max(axis=1) > NEAR_PX) & (expit(result[:, 5]) >= self._min_score)
        if is_far.any():
            result[is_far] = self._model.run("refiner", inputs[is_far])
        return result
