"""What the networks are shown. Training and the detector both cut their inputs here, so the two cannot drift apart."""

from dataclasses import dataclass

import cv2
import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Pose
from relnav_geometry.raycast import Projection, cast_squares
from relnav_geometry.rotations import dot, triple
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array

# The networks were trained at these input sizes, so a change needs new models.
DETECTION_PX = 160
KEYPOINT_PX = 192
SURFACE_PX = 128
PATCH_PX = 32
PAPER_PX = 256
STRIDE = 4
"""Input pixels per cell of the networks' maps."""
CROP_MARGIN = 1.15
"""A crop is this much wider than the target's outline, which is only roughly known."""
CROP_TURNS_RAD = (0.0, 2.2, 4.1, 5.4, 1.1)
"""The crop's turn in each inference pass. A network sees a turned crop as a new picture, and makes other mistakes."""
_OUTLINE_VERTICES = 400
"""A crop needs only a rough outline, so a fine mesh is thinned to this many vertices."""
_BRIGHT = 0.2
"""Noise cannot give a frame this range of light, so a few of its pixels are enough to measure it."""
_ROOT = np.sqrt(np.arange(256, dtype=np.float32) / 255)
"""The square root of each grey level, which lifts the shadows."""


@dataclass(frozen=True, eq=False)
class Window:
    """A square of `size` samples, and the affine map from a sample's (column, row) to an image pixel."""

    size: int
    centre: Array
    axes: Array

    @classmethod
    def around(cls, camera: Camera, points: Array, size: int, margin: float = 1.0, turn_rad: float = 0.0) -> "Window":
        """Return the least window that holds those pixels. Its samples are square in angle, even if pixels are not."""
        cos, sin = np.cos(turn_rad), np.sin(turn_rad)
        axes = np.array([[cos, -sin], [sin, cos]]) * [[1.0], [camera.fy / camera.fx]]
        turned = points @ np.linalg.inv(axes).T
        low, high = turned.min(axis=0), turned.max(axis=0)
        return cls(size, axes @ (low + high) / 2, axes * max(margin * (high - low).max() / size, 0.4))

    @classmethod
    def whole(cls, camera: Camera, size: int) -> "Window":
        return cls.around(camera, np.array([[0, 0], [camera.width, camera.height]]) - 0.5, size)

    @property
    def step_px(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.axes))))

    @property
    def affine(self) -> Array:
        """The 2 x 3 matrix of `to_image`."""
        return np.column_stack([self.axes, self.to_image(np.zeros(2))])

    def to_image(self, samples: Array) -> Array:
        return np.asarray((samples - (self.size - 1) / 2) @ self.axes.T + self.centre)

    def cells_to_image(self, cells: Array) -> Array:
        """Return the pixels at (column, row) places in a network's map of this window."""
        return self.to_image((cells + 0.5) * STRIDE - 0.5)

    def cell_rad(self, camera: Camera) -> float:
        """Return the angle that one cell of such a map spans."""
        return float(STRIDE * self.step_px / np.sqrt(camera.fx * camera.fy))

    def from_image(self, pixels: Array) -> Array:
        return np.asarray((pixels - self.centre) @ np.linalg.inv(self.axes).T + (self.size - 1) / 2)


def outline_px(mesh: Mesh, pose: Pose, camera: Camera) -> Array:
    """Return the pixels of some of the mesh's vertices, clipped to the frame."""
    points = pose.place(mesh.vertices[:: len(mesh.vertices) // _OUTLINE_VERTICES + 1])
    points[:, 2] = np.maximum(points[:, 2], 1e-6)
    return camera.project(points).clip(0, (camera.width, camera.height))


class Pyramid:
    """An image and its halvings, made as they are needed."""

    def __init__(self, image: Array) -> None:
        self._levels = [image]

    def level(self, index: int) -> Array:
        while len(self._levels) <= index:
            last = self._levels[-1]
            even = last[: len(last) // 2 * 2, : last.shape[1] // 2 * 2]
            self._levels.append(_halve(even) if even.size else last)
        return self._levels[index]

    def light(self) -> float:
        """Return the range of the means over blocks, about sixty to the frame's side, as a share of white.

        A few pixels of each block are enough, unless the frame is so dim that their noise would count.
        """
        index = max(int(np.log2(max(self._levels[0].shape) / 60)), 0)
        step = 2 ** max(index - 2, 0)
        few = Pyramid(self._levels[0][::step, ::step])
        rough = float(np.ptp(few.level(min(index, 2)))) / 255
        return rough if rough > _BRIGHT else float(np.ptp(self.level(index))) / 255

    def cut(self, window: Window) -> Array:
        """Sample twice as finely as asked and average, so that thin struts do not alias."""
        index = max(int(np.log2(window.step_px / 2) + 0.5), 0)
        origin = (window.to_image(np.full(2, -0.25)) + 0.5) / 2**index - 0.5
        affine = np.column_stack([window.axes / 2 ** (index + 1), origin])
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return _halve(cv2.warpAffine(self.level(index), affine, (2 * window.size, 2 * window.size), flags=flags))

    def patches(self, pixels: Array, index: int, size: int = PATCH_PX) -> tuple[Array, Array]:
        """Cut patches of one level on whole samples near those pixels. Return them and their centres' pixels."""
        level = self.level(index)
        centres = np.floor((pixels + 0.5) / 2**index - 0.5) + 0.5
        patches = np.array([cv2.getRectSubPix(level, (size, size), (u, v)) for u, v in centres.tolist()], np.uint8)
        return patches.reshape(-1, size, size), (centres + 0.5) * 2**index - 0.5


def _halve(image: Array) -> Array:
    return cv2.resize(image, (image.shape[1] // 2, len(image) // 2), interpolation=cv2.INTER_AREA)


def tone(images: Array) -> Array:
    """Turn (n, h, w) grey levels into (n, 1, h, w) input, with the shadows lifted and exposure and veil removed."""
    toned = _ROOT.take(images)[:, None]
    toned -= toned.mean(axis=(2, 3), keepdims=True)
    toned /= np.sqrt(np.square(toned).mean(axis=(2, 3), keepdims=True)) + np.float32(0.03)
    return toned


def contrast(images: Array) -> Array:
    """Turn (n, h, w) grey levels into (n, 2, h, w) input that shows both the dimmest faces and saturated ones.

    The first channel is compressed about the median. The second is the local contrast, over that of the noise.
    """
    channels = np.empty((len(images), 2, *images.shape[1:]), np.float32)
    for both, image in zip(channels, images, strict=True):
        grey = image.astype(np.float32)
        detail = grey - cv2.GaussianBlur(grey, (0, 0), 2.5)
        spread = cv2.sqrt(cv2.GaussianBlur(detail * detail, (0, 0), 2.0))
        is_known = image[::4, ::4] > 0  # beyond the frame's border a window is black
        levels, spreads = (np.sort(a[::4, ::4][is_known]) if is_known.any() else [0.0] for a in (grey, spread))
        floor = 1.5 * spreads[len(spreads) // 5] + 0.5
        toned = np.arcsinh((grey - levels[len(levels) // 2]) / np.float32(3 * floor))
        both[0] = toned / (toned.std() + 0.5)
        both[1] = 1.5 * detail / (spread + floor)
    return channels


def imagenet_tone(images: Array) -> Array:
    """Return the paper's input: grey copied to three channels, with ImageNet's mean and deviation."""
    mean, deviation = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)[:, :, None, None]
    return np.asarray((images[:, None] / np.float32(255) - mean) / deviation)


def refiner_input(patches: Array, drawings: Array) -> Array:
    return np.concatenate([tone(patches), drawings * np.float32(2 / 255)], axis=1)


def patch_affines(camera: Camera, points: Array, pixels: Array, index: int) -> Array:
    """For patches of one level around those points, the matrices that take a sample's (column, row, 1) to its ray."""
    slopes = camera.ray_jacobian(pixels).swapaxes(1, 2) * 2**index
    return np.concatenate([slopes, points[:, None, :2] / points[:, None, 2:]], axis=1)


def are_unhidden(seen: Projection, affines: Array, points: Array, tolerance_m: float) -> Array:
    """Which of the points, which lie on the surface and in front of the camera, have nothing before them."""
    return np.asarray(cast_squares(seen, affines, 0)[1].ravel() * (points[:, 2] - tolerance_m) < 1)


def sketches(seen: Projection, normals: Array, affines: Array, sample_rad: float) -> Array:
    """Draw the mesh in each patch, as (n, 2, PATCH_PX, PATCH_PX): how squarely it faces us, and its edges."""
    return _sketch(*cast_squares(seen, affines, PATCH_PX // 2), normals, sample_rad)


@kernel
def _sketch(faces: Array, nearness: Array, normals: Array, sample_rad: float) -> Array:
    """Rays lie on the samples' corners; a sample is an edge where its two diagonals join different surfaces."""
    drawn = np.zeros((len(faces), 2, PATCH_PX, PATCH_PX), np.uint8)
    for n in range(len(faces)):
        for v in range(PATCH_PX):
            for u in range(PATCH_PX):
                facing, edge = 0.0, 0
                for k in range(2):
                    f, g = faces[n, v, u + k], faces[n, v + 1, u + 1 - k]
                    facing += (0.3 + 0.7 * abs(normals[f, 2])) * (f >= 0) + (0.3 + 0.7 * abs(normals[g, 2])) * (g >= 0)
                    if f != g:
                        alike = dot(triple(normals[f], 0), triple(normals[g], 0))
                        jump = abs(nearness[n, v + 1, u + 1 - k] / nearness[n, v, u + k] - 1) > 12 * sample_rad
                        edge += min(f, g) < 0 or abs(alike) < 0.9 or jump
                drawn[n, 0, v, u] = int(63 * facing)
                drawn[n, 1, v, u] = 127 * edge
    return drawn
