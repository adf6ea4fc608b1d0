"""One image's corners, with the lens taken out."""

from dataclasses import dataclass

import numpy as np

from relnav_filter.sensors.sight import Mount
from relnav_geometry.measurements import PLACED, Corners
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array

_IDENTITY = np.eye(2)


@dataclass(slots=True, eq=False)
class Frame:
    marker: Array
    rays: Array
    """(x/z, y/z)."""
    covariance_px: Array
    """In ideal pixels, which are rays times the focal lengths."""
    depth_m: Array
    depth_sigma_m: Array
    is_placed: Array
    """Such corners all fit one pose by construction, so their residuals say nothing of their noise."""
    focal_px: Array
    mount: Mount
    row_times_s: Array
    """When each corner was exposed, in seconds after the stamp. All are zero unless the shutter rolls."""

    @classmethod
    def of(cls, corners: Corners, camera: Camera, mount: Mount | None = None) -> "Frame":
        """With no `mount`, the chaser's body has the axes of `lvlh`."""
        focal_px, covariance = np.array([camera.fx, camera.fy]), corners.covariance_px
        if not camera.is_pinhole:
            jacobian = camera.ray_jacobian(corners.pixels) * focal_px[:, None]
            covariance = jacobian @ covariance @ jacobian.swapaxes(1, 2)
        rays, mount = camera.normalise(corners.pixels), mount or Mount(camera, np.eye(3))
        covariance, depth_sigma_m = np.ascontiguousarray(covariance), np.ascontiguousarray(corners.depth_sigma_m)
        is_placed = corners.score == PLACED
        times_s = camera.row_times_s(corners.pixels) if camera.readout_s else np.zeros(len(rays))
        depths = corners.depth_m, depth_sigma_m
        return cls(corners.marker, rays, covariance, *depths, is_placed, focal_px, mount, times_s)

    def covariances_or(self, sigma_px: float) -> Array:
        """Give `covariance_px`, with that sigma for the corners that state none."""
        return np.where(self.covariance_px[:, :1, :1] > 0, self.covariance_px, sigma_px**2 * _IDENTITY)
