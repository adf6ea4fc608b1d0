"""Source extraction, as in a star tracker: subtract the background, threshold, group, and take moments."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.sparse.csgraph import connected_components

from relnav_geometry.kernels import kernel
from relnav_io.arrays import Array
from relnav_perception.camera.windows import Pyramid

_CELL_PX, _SAMPLE_PX = 64, 4
"""The background is the median of five by five cells, so a spot of up to about three cells does not raise it."""
_LEAST_NOISE = 0.5
"""In grey levels. Rounding to them, and clipping at black, hide a noise below this."""
_DETECTED_SIGMAS, _MEASURED_SIGMAS = 6.0, 2.5
"""A bin of two by two pixels must pass the first, and a pixel counts toward the moments if it passes the second."""
_BRIGHTEST_SKY = 40
"""In grey levels. What is on or beside a brighter background is a detail of the Earth or of a near craft."""
_STAR_PX = 12
"""No star's box is wider."""
_MOST_BLOBS = 600
"""The largest are kept. A star tracker's field has a few hundred."""
_COARSE_CELLS, _LARGE_CELLS, _MARGIN = 120, 8, 6
"""An image's side in coarse cells, a large object's, and those at the border, where the Earth's limb often is."""
_EDGE_LEVELS = 4
"""Rounding to grey levels can give a Laplacian of this much."""
_SHARP = 0.25
"""A lens puts at least this share of a pixel's light on its two neighbours along each axis."""


@dataclass(frozen=True, eq=False)
class Spots:
    """The bright patches that lie wholly inside an image, a row each."""

    pixels: Array
    """The centres of light."""
    moments_px2: Array
    """(n, 2, 2): the second moments of the light about those."""
    flux: Array
    """The sum of the grey levels over the background."""
    snr: Array
    is_sharp: Array
    """Whether it is sharper than a lens draws, as hot pixels and cosmic rays are."""

    def __len__(self) -> int:
        return len(self.flux)


def extract(image: Array) -> Spots:
    """`image` is grey, in 8 bits."""
    from scipy.ndimage import map_coordinates  # slow to import, and a run without images does not need it

    background, noise = _sky(image)
    boxes = _merged(_blobs(image, background + _DETECTED_SIGMAS / 2 * noise))
    boxes = boxes[(boxes[:, :2] > 1).all(axis=1) & (boxes[:, 2:] < np.subtract(image.shape[::-1], 1)).all(axis=1)]
    cells = ((boxes[:, :2] + boxes[:, 2:]) / 2 * background.shape[::-1] / image.shape[::-1] - 0.5).T[::-1]
    brightest = cv2.dilate(background, np.ones((3, 3), np.uint8))
    levels = np.array([map_coordinates(each, cells, float, 1, "nearest") for each in (background, noise, brightest)])
    table = _moments(np.ascontiguousarray(image), np.ascontiguousarray(boxes), levels)
    table = table[(table[:, 7] > _DETECTED_SIGMAS) & (levels[2] < _BRIGHTEST_SKY)]
    return Spots(table[:, :2], table[:, [2, 3, 3, 4]].reshape(-1, 2, 2), table[:, 5], table[:, 7], table[:, 6] > 0.5)


def has_large_object(pyramid: Pyramid) -> bool:
    """Whether the image has more than the sky and spots: edges that span a fifteenth of it, away from its border."""
    level = pyramid.level(max(round(math.log2(max(pyramid.level(0).shape) / _COARSE_CELLS)), 0))
    curvature = np.abs(cv2.Laplacian(level, cv2.CV_16S))  # glare is smooth, and has next to none
    edges = (curvature > _EDGE_LEVELS).astype(np.uint8)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    outlines = cv2.findContours(edges, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    return any(max(cv2.boundingRect(each)[2:]) >= _LARGE_CELLS for each in outlines)


def _sky(image: Array) -> tuple[Array, Array]:
    """Give the background and its noise in each cell. Structure that is too coarse to be a spot counts as noise."""
    samples = image[::_SAMPLE_PX, ::_SAMPLE_PX].astype(np.float32)
    size = max(image.shape[1] // _CELL_PX, 1), max(image.shape[0] // _CELL_PX, 1)
    means = cv2.resize(samples, size, interpolation=cv2.INTER_AREA)
    steps = cv2.resize(np.abs(np.diff(samples)), size, interpolation=cv2.INTER_AREA)
    background = cv2.medianBlur(means, 5)
    # The mean size of the difference of two normal numbers is 2 / sqrt(pi) of their sigma.
    noise = np.sqrt(np.pi) / 2 * cv2.medianBlur(steps, 5) + 2 * cv2.medianBlur(np.abs(means - background), 5)
    return background, np.maximum(noise, _LEAST_NOISE)


def _blobs(image: Array, threshold: Array) -> Array:
    """Give the box around each connected patch over the threshold: its first column and row, and those after it."""
    size = image.shape[1] // 2, image.shape[0] // 2
    binned = cv2.resize(image[: 2 * size[1], : 2 * size[0]], size, interpolation=cv2.INTER_AREA)
    is_bright = cv2.compare(binned, cv2.resize(cv2.convertScaleAbs(threshold - 0.5), size), cv2.CMP_GT)
    outlines = cv2.findContours(is_bright, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    rectangles = 2 * np.array([cv2.boundingRect(each) for each in outlines], np.int64).reshape(-1, 4)
    rectangles = rectangles[np.argsort(-rectangles[:, 2:].sum(axis=1), kind="stable")[:_MOST_BLOBS]]
    return np.hstack([rectangles[:, :2] - 1, rectangles[:, :2] + rectangles[:, 2:] + 1])


def _merged(boxes: Array) -> Array:
    """Shadows and thin booms split a craft into pieces. Two are one if their gap is under half their mean size,
    or under three times the size of the smaller one if that is no star."""
    sides = (boxes[:, 2:] - boxes[:, :2]).max(axis=1, initial=0)
    apart = np.maximum(boxes[:, None, 0] - boxes[:, 2], boxes[:, None, 1] - boxes[:, 3])
    reaches = np.where(sides > _STAR_PX, 3 * sides, 0)
    widest = np.maximum(np.sqrt(np.outer(sides, sides)) / 2, np.minimum.outer(reaches, reaches))
    is_joined = np.maximum(apart, apart.T) < widest
    if np.count_nonzero(is_joined) == len(boxes):
        return boxes
    count, group = connected_components(is_joined, directed=False)
    first, last = np.full((count, 2), boxes.max()), np.full((count, 2), boxes.min())
    np.minimum.at(first, group, boxes[:, :2])
    np.maximum.at(last, group, boxes[:, 2:])
    return np.hstack([first, last])


@kernel
def _moments(image: Array, boxes: Array, levels: Array) -> Array:
    """For each box: u, v, the moments uu, uv and vv, the flux, the share of it in sharp pixels, and the SNR."""
    table = np.zeros((len(boxes), 8))
    for n in range(len(boxes)):
        left, top, background, noise = boxes[n, 0], boxes[n, 1], levels[0, n], levels[1, n]
        sums, count = np.zeros(7), 0
        for v in range(top, boxes[n, 3]):
            for u in range(left, boxes[n, 2]):
                light = image[v, u] - background
                if light < _MEASURED_SIGMAS * noise:
                    continue
                beside = min(np.int64(image[v, u - 1]) + image[v, u + 1], np.int64(image[v - 1, u]) + image[v + 1, u])
                x, y, is_sharp = float(u - left), float(v - top), beside - 2 * background < _SHARP * light
                for k, term in enumerate((x, y, x * x, x * y, y * y, 1.0, 1.0 if is_sharp else 0.0)):
                    sums[k] += light * term
                count += 1
        if count:
            flux = sums[5]
            x, y = sums[0] / flux, sums[1] / flux
            spread = sums[2] / flux - x * x, sums[3] / flux - x * y, sums[4] / flux - y * y
            for k, term in enumerate((left + x, top + y, *spread, flux, sums[6] / flux, flux / noise / count**0.5)):
                table[n, k] = term
    return table
