"""The stream of shots that a network learns from: the studio's, and crops of the user's own photographs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import cv2
import numpy as np

from relnav_geometry.pose import Pose
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.windows import CROP_MARGIN, DETECTION_PX, SURFACE_PX, Pyramid, Window, outline_px
from relnav_training.studio.sensor import relit
from relnav_training.studio.stage import Layer, Raster, Shot, Studio, pinhole

Framing = Callable[[Camera, Array, np.random.Generator], Window]
"""Chooses a window, given the camera and the craft's outline in it."""
_POOL = 600
"""The rendered layers that are kept for reuse, enough that a batch seldom holds one twice."""
_KEPT_PX = 3 * SURFACE_PX
"""The stored crop of a photograph is finer than the network's input, so that it can be turned and zoomed."""
_OWN_SHARE = 0.4
"""The user's photographs make up at most this share of a batch, as only the renders cover every view."""
_OWN_SHARE_EACH = 0.01
"""One photograph makes up at most this share, so that a handful are not learnt by heart."""


def whole_frame(camera: Camera, outline: Array, rng: np.random.Generator) -> Window:
    """Frame the whole image with some jitter, or the detection network would learn where its borders are."""
    whole = Window.whole(camera, DETECTION_PX)
    shift = rng.normal(size=2) * 5 * whole.step_px
    return Window(DETECTION_PX, whole.centre + shift, whole.axes * np.exp(rng.normal() * 0.12))


def close_up(camera: Camera, outline: Array, rng: np.random.Generator) -> Window:
    """Frame the craft with errors like those of the detection network."""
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
    articulated: ArticulatedPose
    crops: tuple[tuple[Window, Array], ...]

    @classmethod
    def of(cls, image: Array, camera: Camera, articulated: ArticulatedPose, target: Target) -> "Photograph":
        ideal = pinhole(camera)
        mesh = target.turned(articulated.angles_rad).require_mesh()
        pyramid = Pyramid(cv2.remap(image, *_undistortion(camera), cv2.INTER_LINEAR))
        around = Window.around(ideal, outline_px(mesh, articulated.pose, ideal), _KEPT_PX, 1.9)
        return cls(ideal, articulated, tuple((w, pyramid.cut(w)) for w in (Window.whole(ideal, DETECTION_PX), around)))

    def shot(self, target: Target, framing: Framing, rng: np.random.Generator) -> Shot:
        pose = self.articulated.pose
        mesh = target.turned(self.articulated.angles_rad).require_mesh()
        window = framing(self.camera, outline_px(mesh, pose, self.camera), rng)
        kept, image = self.crops[framing is not whole_frame]
        within = Window(window.size, kept.from_image(window.centre), np.linalg.inv(kept.axes) @ window.axes)
        seen = Raster(mesh, pose, self.camera, window)
        quarters = int(rng.integers(4))
        image = relit(Pyramid(image).cut(within)[None], rng)[0] * seen.in_frame
        return Shot(np.rot90(image, quarters), seen.labels(target, self.articulated.angles_rad).turned(quarters))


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
        studio = self._studio
        placement = studio.random_placement(rng)
        window = self._framing(studio.camera, outline_px(placement.body.mesh, placement.pose, studio.camera), rng)
        if rng.random() < self._empty_share:
            placement = replace(placement, pose=Pose(placement.pose.R_frame_target, -10 * placement.pose.position_m))
        self._pool = [*self._pool[1 - _POOL :], studio.layer(placement, window, rng)]
        return self._pool[-1]
