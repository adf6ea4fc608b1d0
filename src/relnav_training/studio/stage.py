"""Where the craft stands, and the picture of a window on it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Pose
from relnav_geometry.raster import rasterise
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.windows import STRIDE, Window
from relnav_training.studio.lighting import Body, radiance
from relnav_training.studio.patterns import backdrop, log_uniform
from relnav_training.studio.sensor import recorded
from relnav_training.studio.shapes import as_built

_BUILDS = 96
"""The perturbed copies of the mesh that are rendered, so that the network learns no single one's details."""
_MOST_FACES = 4e6
"""A fine mesh gets fewer copies, so that together they have about this many faces and fit in memory."""


@dataclass(frozen=True, eq=False)
class Labels:
    """What the cells of a window show."""

    cover: Array
    """The share of each that the craft covers."""
    points_m: Array
    """The point of the craft at each one's centre, with the hinges at their nominal angles, or NaN for none."""
    hinge: Array
    """The hinge that this point turns on, or -1."""

    def turned(self, quarters: int) -> "Labels":
        return Labels(*(np.rot90(getattr(self, field.name), quarters) for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Shot:
    image: Array
    labels: Labels


@dataclass(frozen=True, eq=False)
class Layer:
    """The lit craft alone. It is the costly part of a shot, and serves for several."""

    radiance: Array
    covered: Array
    in_frame: Array
    labels: Labels
    step_px: float
    zoom: float
    """The frame's width over the window's."""

    def turned(self, quarters: int) -> "Layer":
        lit, covered, in_frame = (np.rot90(a, quarters) for a in (self.radiance, self.covered, self.in_frame))
        return replace(self, radiance=lit, covered=covered, in_frame=in_frame, labels=self.labels.turned(quarters))

    def shot(self, rng: np.random.Generator) -> Shot:
        behind = backdrop(rng, len(self.radiance), self.zoom) * (1 - self.covered)
        image = recorded(self.radiance * self._exposure(rng) + behind, self.step_px, rng)
        return Shot(image * self.in_frame, self.labels)

    def _exposure(self, rng: np.random.Generator) -> float:
        """The brightest tenth of the craft is anywhere from barely above the noise to far past saturation."""
        lit = self.radiance[::2, ::2][self.covered[::2, ::2] > 0.5]
        brightest = float(np.partition(lit, len(lit) * 9 // 10)[len(lit) * 9 // 10]) if len(lit) else 1.0
        return float(np.exp(np.clip(rng.normal(-0.5, 1.2), -3.2, 1.6))) / (brightest + 0.004)


def pinhole(camera: Camera) -> Camera:
    """Return what a window makes of any camera, to first order: square pixels and no distortion."""
    aspect = camera.fx / camera.fy
    height = max(round(camera.height * aspect), 16)
    return Camera(width=camera.width, height=height, fx=camera.fx, fy=camera.fx, cx=camera.cx, cy=camera.cy * aspect)


class Raster:
    """A mesh in a window of a pinhole camera, sampled twice as finely."""

    def __init__(self, mesh: Mesh, pose: Pose, camera: Camera, window: Window) -> None:
        fine = Window(2 * window.size, window.centre, window.axes / 2)
        self._mesh, self._pose = mesh, pose
        self.to_ray = np.linalg.inv(camera.K) @ np.vstack([fine.affine, [0, 0, 1]])
        to_sample = np.linalg.inv(self.to_ray)
        placed = to_sample @ pose.R_frame_target @ mesh.vertices.T + (to_sample @ pose.position_m)[:, None]
        self.faces, self.nearness = rasterise((placed[:2] / placed[2]).T, 1 / placed[2], mesh.faces, fine.size)
        self.covered = _shrunk((self.faces >= 0).astype(np.float32), 2)
        along = np.arange(window.size, dtype=np.float32)
        u, v = (a * along + (b * along + c)[:, None] for a, b, c in window.affine.tolist())
        self.in_frame = (u >= 0) & (u < camera.width) & (v >= 0) & (v < camera.height)

    def labels(self, target: Target | None, angles_rad: Array) -> Labels:
        rows, columns = np.mgrid[STRIDE : len(self.faces) : 2 * STRIDE, STRIDE : len(self.faces) : 2 * STRIDE]
        faces, pose = self.faces[rows, columns], self._pose
        is_seen = (faces >= 0) & self.in_frame[rows // 2, columns // 2]
        rays = np.dstack([columns, rows, np.ones_like(rows)]) @ self.to_ray.T
        nearness = np.where(is_seen, self.nearness[rows, columns], np.nan)
        points_m = (rays / nearness[..., None] - pose.position_m) @ pose.R_frame_target
        hinge = np.full(faces.shape, -1)
        for k, joint in enumerate(target.hinges if target else ()):
            hinge[is_moved := is_seen & np.isin(self._mesh.part[faces], joint.parts)] = k
            points_m[is_moved] = joint.turned(points_m[is_moved], -angles_rad[k])
        return Labels(_shrunk(self.covered * self.in_frame, STRIDE), points_m.astype(np.float32), hinge)


def _shrunk(image: Array, times: int) -> Array:
    return cv2.resize(image, (len(image) // times, len(image) // times), interpolation=cv2.INTER_AREA)


@dataclass(frozen=True, eq=False)
class Placement:
    """One build of a craft, in one pose."""

    body: Body
    angles_rad: Array
    pose: Pose


class Studio:
    def __init__(
        self,
        builds: Sequence[tuple[Mesh, Array]],
        camera: Camera,
        range_m: tuple[float, float],
        target: Target | None = None,
    ) -> None:
        """Each build is a mesh, and the angles that the target's hinges have in it."""
        self.camera = pinhole(camera)
        self._builds = [(Body.of(mesh), angles_rad) for mesh, angles_rad in builds]
        self._range_m = range_m
        self._target = target

    @classmethod
    def of(cls, target: Target, camera: Camera, range_m: tuple[float, float], rng: np.random.Generator) -> "Studio":
        builds = []
        for _ in range(int(np.clip(_MOST_FACES / len(target.require_mesh().faces), 8, _BUILDS))):
            angles_rad = np.array([rng.uniform(*hinge.range_rad) for hinge in target.hinges])
            builds.append((as_built(target.turned(angles_rad).require_mesh(), rng), angles_rad))
        return cls(builds, camera, range_m, target)

    def random_placement(self, rng: np.random.Generator) -> Placement:
        body, angles_rad = self._builds[rng.integers(len(self._builds))]
        camera = self.camera
        R = Rotation.from_quat(rng.normal(size=4)).as_matrix()
        sight = np.append(camera.normalise(rng.uniform(0.15, 0.85, (1, 2)) * (camera.width, camera.height)), 1.0)
        centre_m = sight / np.linalg.norm(sight) * log_uniform(rng, *self._range_m)
        return Placement(body, angles_rad, Pose(R, centre_m - R @ body.centre_m))

    def layer(self, placement: Placement, window: Window, rng: np.random.Generator) -> Layer:
        seen = Raster(placement.body.mesh, placement.pose, self.camera, window)
        lit = _shrunk(radiance(placement.body, placement.pose, seen.faces, seen.nearness, seen.to_ray, rng), 2)
        zoom = max(self.camera.width / (window.step_px * window.size), 1)
        labels = seen.labels(self._target, placement.angles_rad)
        return Layer(lit, seen.covered, seen.in_frame, labels, window.step_px, zoom)

    def frame(self, width: int, rng: np.random.Generator) -> tuple[Array, Camera, ArticulatedPose]:
        """Render a whole image at about that width. Return it, the camera that would have taken it, and the pose."""
        placement = self.random_placement(rng)
        window = Window.whole(self.camera, width)
        layer = self.layer(placement, window, rng)
        rows, columns = (np.flatnonzero(layer.in_frame.any(axis=axis)) for axis in (1, 0))
        cx, cy = window.from_image(np.array([self.camera.cx, self.camera.cy])) - (columns[0], rows[0])
        focal_px = self.camera.fx / window.step_px
        camera = Camera(width=len(columns), height=len(rows), fx=focal_px, fy=focal_px, cx=cx, cy=cy)
        return (
            layer.shot(rng).image[np.ix_(rows, columns)],
            camera,
            ArticulatedPose(placement.pose, placement.angles_rad),
        )
