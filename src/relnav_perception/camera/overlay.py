"""Corners drawn on their image."""

from collections.abc import Sequence

import cv2
import numpy as np

from relnav_geometry.measurements import NAMELESS, Corners
from relnav_io.arrays import Array

_LIFT_SHADOWS = (255 * np.linspace(0, 1, 256) ** 0.6).round().astype(np.uint8)
"""A gamma curve, so that the unlit faces show in the picture."""
_GREEN = (60, 230, 120)
_AMBER = (255, 180, 40)


def _free_place(taken: Array, centre: tuple[int, int], gap: int, width: int, height: int) -> tuple[int, int] | None:
    """Claim a box for a label at a free side of a ring, and give its lower left corner. None if all are taken."""
    u, v = centre
    for top in (v - gap - height, v + gap):
        for left in (u + gap, u - gap - width):
            box = taken[max(top, 0) : max(top + height, 0), max(left, 0) : max(left + width, 0)]
            if box.shape == (height, width) and not box.any():
                box[:] = 1
                return left, top + height
    return None


def draw_corners(image: Array, corners: Corners, names: Sequence[str], *, truth: Array | None = None) -> Array:
    """Return an RGB picture with each corner's ring, name and 3-sigma ellipse, and crosses on any true pixels."""
    picture = cv2.cvtColor(cv2.LUT(image, _LIFT_SHADOWS), cv2.COLOR_GRAY2RGB)
    size = max(image.shape[1] // 160, 7)
    line = max(size // 6, 1)
    for u, v in [] if truth is None else truth.round().astype(int).tolist():
        cv2.drawMarker(picture, (u, v), _AMBER, cv2.MARKER_TILTED_CROSS, size, line)
    taken = np.zeros(image.shape, np.uint8)
    for centre in corners.pixels.round().astype(int).tolist():
        cv2.circle(taken, centre, size, (1,), cv2.FILLED)
    for marker, pixel, covariance in zip(corners.marker, corners.pixels, corners.covariance_px, strict=True):
        u, v = pixel.round().astype(int).tolist()
        cv2.circle(picture, (u, v), size, _GREEN, line, cv2.LINE_AA)
        name = "?" if marker == NAMELESS else names[marker]
        (width, height), _ = cv2.getTextSize(name, cv2.FONT_HERSHEY_SIMPLEX, size / 12, line)
        if place := _free_place(taken, (u, v), size, width, height):
            cv2.putText(picture, name, place, cv2.FONT_HERSHEY_SIMPLEX, size / 12, _GREEN, line, cv2.LINE_AA)
        if np.isfinite(covariance).all():
            (least, most), axes = np.linalg.eigh(covariance)
            box = (
                pixel.tolist(),
                (6 * most**0.5, 6 * max(least, 0) ** 0.5),
                np.degrees(np.arctan2(axes[1, 1], axes[0, 1])),
            )
            cv2.ellipse(picture, box, _AMBER, 1, cv2.LINE_AA)
    return picture
