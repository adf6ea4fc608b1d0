"""The stream of shots that a network learns from: the studio's, and cuttings of the user's own photographs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import cv2
import numpy as np

from relnav_geometry.pose import Pose
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.trail import Posture
from relnav_perception.camera.windows import CROP_MARGIN, FINDER_PX, SURFACE_PX, Pyramid, Window, outline_px
from relnav_training.studio.sensor import relit
from relnav_training.studio.stage import Layer, Raster, Shot, Studio, pinhole

Framing = Callable[[Camera, Array, np.random.Generator], Window]
"""From the camera and the craft's outline in it."""
_POOL, _KEPT_PX = 600, 384
_OWN_SHARE, _OWN_SHARE_EACH = 0.4, 0.01
"""Of a batch: the most that the user's photographs make up, and the most that any one of them does."""


def whole_frame(camera: Camera, outline: Array, rng: np.random.Generator) -> Window:
    """Not quite always the same, or the finder would learn where this camera's borders are."""
    whole = Window.whole(camera, FINDER_PX)
    shift = rng.normal(size=2) * 5 * whole.step_px
    return Window(FINDER_PX, whole.centre + shift, whole.axes * np.exp(rng.normal() * 0.12))


def close_up(camera: Camera, outline: Array, rng: np.random.Generator) -> Window:
    """As the finder would frame it: roughly."""
    error = rng.choice([1.0, 1.0, 1.0, 2.2])
    margin = CROP_MARGIN * np.exp(rng.normal() * 0.08 * error)
    snug = Window.around(camera, outline, SURFACE_PX, margin, rng.uniform(0, 2 * np.pi))
    return replace(snug, centre=snug.centre + rng.normal(size=2) * 4 * error * snug.step_px)


@lru_cache(maxsize=2)
def _undistortion(camera: Camera) -> tuple[Array, Array]:
    ideal = pinhole(camera)
    rays = ideal.normalise(np.indices((ideal.height, ideal.width))[::-1].reshape(2, -1).T.astype(float))
    pixels = [camera.project(np.column_stack([part, np.ones(len(part))])) for part in np.array_split(rays, 64)]
    columns, rows = np.concatenate(pixels).T.reshape(2, ideal.height, ideal.width).astype(np.float32, order="C")
    return columns, rows


@dataclass(frozen=True, eq=False)
class Photograph:
    """An image whose pose is known, kept small: the whole frame, and the craft's surroundings."""

    camera: Camera
    posture: Posture
    cuttings: tuple[tuple[Window, Array], ...]

    @classmethod
    def of(cls, image: Array, camera: Camera, posture: Posture, target: Target) -> "Photograph":
        ideal, mesh = pinhole(camera), target.turned(posture.angles_rad).require_mesh()
        pyramid = Pyramid(cv2.remap(image, *_undistortion(camera), cv2.INTER_LINEAR))
        around = Window.around(ideal, outline_px(mesh, posture.pose, ideal), _KEPT_PX, 1.9)
        return cls(ideal, posture, tuple((w, pyramid.cut(w)) for w in (Window.whole(ideal, FINDER_PX), around)))

    def shot(self, target: Target, framing: Framing, rng: np.random.Generator) -> Shot:
        pose, mesh = self.posture.pose, target.turned(self.posture.angles_rad).require_mesh()
        window = framing(self.camera, outline_px(mesh, pose, self.camera), rng)
        kept, image = self.cuttings[framing is not whole_frame]
        within = Window(window.size, kept.from_image(window.centre), np.linalg.inv(kept.axes) @ window.axes)
        seen, quarters = Raster(mesh, pose, self.camera, window), int(rng.integers(4))
        image = relit(Pyramid(image).cut(within)[None], rng)[0] * seen.in_frame
        return Shot(np.rot90(image, quarters), seen.labels(target, self.posture.angles_rad).turned(quarters))


class Shots:
    def __init__(
        self,
        studio: Studio,
        framing: Framing,
        *,
        echoes: float,
        empty_share: float,
        own: tuple[Target, Sequence[Photograph]] | None = None,
    ) -> None:
        """Each layer is shot `echoes` times on average, turned, and with another sky and camera (data echoing)."""
        self._studio = studio
        self._framing = framing
        self._echoes = echoes
        self._empty_share = empty_share
        self._own = own
        self._pool: list[Layer] = []

    def draw(self, count: int, rng: np.random.Generator) -> list[Shot]:
        shots = []
        if self._own:
            target, photographs = self._own
            chosen = rng.binomial(count, min(_OWN_SHARE, _OWN_SHARE_EACH * len(photographs)))
            shots = [
                photographs[int(rng.integers(len(photographs)))].shot(target, self._framing, rng) for _ in range(chosen)
            ]
        return shots + [self._layer(rng).turned(int(rng.integers(4))).shot(rng) for _ in range(count - len(shots))]

    def _layer(self, rng: np.random.Generator) -> Layer:
        if len(self._pool) == _POOL and rng.random() * self._echoes > 1:
            return self._pool[rng.integers(_POOL)]
        studio, sitter = self._studio, self._studio.sitter(rng)
        window = self._framing(studio.camera, outline_px(sitter.body.mesh, sitter.pose, studio.camera), rng)
        if rng.random() < self._empty_share:
            sitter = replace(sitter, pose=Pose(sitter.pose.R_camera_target, -10 * sitter.pose.position_m))
        self._pool = [*self._pool[1 - _POOL :], studio.layer(sitter, window, rng)]
        return self._pool[-1]
