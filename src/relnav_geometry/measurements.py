"""What perception hands to the filter."""

from dataclasses import dataclass

import numpy as np

from relnav_io.arrays import Array

NAMELESS = -1
PLACED = -1.0
"""The score of a corner that was not measured by itself, but placed by a pose that was fitted to the whole image."""


@dataclass(frozen=True, eq=False)
class Corners:
    """The corners of one image, a row each."""

    marker: Array
    """Index into the target's markers, or NAMELESS."""
    pixels: Array
    covariance_px: Array
    """(n, 2, 2); NaN where the source states none."""
    score: Array
    depth_m: Array
    """Along the optical axis, the LiDAR's bias included; NaN where there is only a bearing."""
    depth_sigma_m: Array
    """NaN where the source states none."""
    light: float = np.nan
    """The image's contrast over large blocks, 0 to 1. Near zero means dark; NaN means that there was no image."""
    is_mirrored: bool = False
    """Whether the detector has found the image mirrored. It then gives no corners."""
    has_rival: bool = False
    """Whether it holds its corners back, because the target may be flipped."""

    @classmethod
    def seen(cls, marker: Array, pixels: Array, covariance_px: Array, score: Array) -> "Corners":
        return cls(marker, pixels, covariance_px, score, np.full(len(marker), np.nan), np.full(len(marker), np.nan))

    @classmethod
    def none(cls, light: float = np.nan, *, is_mirrored: bool = False, has_rival: bool = False) -> "Corners":
        columns = np.empty((0, 2)), np.empty((0, 2, 2)), np.empty(0), np.empty(0), np.empty(0)
        return cls(np.empty(0, np.int64), *columns, light, is_mirrored, has_rival)

    def __len__(self) -> int:
        return len(self.marker)

    def joined(self, other: "Corners") -> "Corners":
        marker, pixels, covariance, score, depth, sigma = map(
            np.concatenate, zip(self._columns, other._columns, strict=True)
        )
        return Corners(marker, pixels, covariance, score, depth, sigma, self.light)

    @property
    def _columns(self) -> tuple[Array, ...]:
        return self.marker, self.pixels, self.covariance_px, self.score, self.depth_m, self.depth_sigma_m

    def take(self, rows: Array) -> "Corners":
        marker, pixels, covariance, score, depth, sigma = (column[rows] for column in self._columns)
        return Corners(marker, pixels, covariance, score, depth, sigma, self.light)


@dataclass(frozen=True, eq=False)
class Scan:
    """The returns of one cloud or depth image, in the sensor's frame."""

    points_m: Array
    times_s: Array | None = None
    """Each return's seconds after the stamp. None for an instant scan."""
    unit_m: float = 1.0
    """The unit that the sensor's own values were taken to be in."""

    def __len__(self) -> int:
        return len(self.points_m)
