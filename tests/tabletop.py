"""A hand-held stereo depth camera over a cluttered table, with a curved or irregular target on it.

The table's frame has z up, and the camera's is optical. Nothing here uses the registration's own ray tracer.
"""

import json
from functools import cache

import numpy as np
import trimesh
from scipy import ndimage
from scipy.spatial.transform import Rotation

from relnav import Navigator, load_scenario
from relnav_geometry.measurements import Scan
from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Pose
from relnav_geometry.raycast import cast, view

SHAPES = ("rock", "horn", "capsule")
WIDTH, HEIGHT, FOCAL_PX, BASELINE_M = 320, 240, 300.0, 0.1
_V, _U = np.indices((HEIGHT, WIDTH))
_RAYS = np.dstack([(_U - WIDTH / 2) / FOCAL_PX, (_V - HEIGHT / 2) / FOCAL_PX, np.ones(_U.shape)])


def _waves(points, rng, wavelength, count=12):
    """A smooth random field of unit variance."""
    vectors = rng.normal(size=(points.shape[-1], count)) * 2 * np.pi / wavelength / np.sqrt(points.shape[-1])
    return np.cos(points @ vectors + rng.uniform(0, 2 * np.pi, count)).sum(axis=-1) * np.sqrt(2 / count)


def _lump(rng, radii_m, subdivisions=3):
    ball = trimesh.creation.icosphere(subdivisions)
    ball.vertices = ball.vertices * (1 + 0.16 * _waves(ball.vertices, rng, 1.8))[:, None] * radii_m
    return ball


@cache
def shape(name):
    """About 0.15 m long, centred on its box."""
    if name == "rock":
        body = _lump(np.random.default_rng(7), (0.075, 0.055, 0.045))
    elif name == "horn":
        profile = [(0, 0), (0.036, 0), *((0.036 - 0.028 * s, 0.2 * s) for s in np.linspace(0.05, 1, 20)), (0, 0.2)]
        body = trimesh.creation.revolve(np.array(profile), sections=28)
        x, y, z = body.vertices.T
        body.vertices = np.column_stack(
            [(0.08 + x) * np.cos(z / 0.08), 0.8 * y + 1.2 * z**2, (0.08 + x) * np.sin(z / 0.08)]
        )
    else:
        profile = [(0, -0.05), (0.03, -0.046), (0.055, -0.035), (0.052, -0.02), (0.022, 0.04), (0.02, 0.06), (0, 0.06)]
        tank = trimesh.creation.icosphere(2, 0.026).apply_translation((0.05, 0, 0.01))
        boom = trimesh.creation.cylinder(0.011, segment=[(0, 0, 0), (-0.03, 0.075, 0.03)], sections=14)
        body = trimesh.util.concatenate([trimesh.creation.revolve(np.array(profile), sections=32), tank, boom])
    return body.apply_translation(-body.bounds.mean(axis=0))


def as_mesh(body):
    return Mesh(np.array(body.vertices), np.array(body.faces), np.zeros(len(body.faces), int), np.zeros(1, int))


def _clutter(rng):
    """Something of about the target's size."""
    kind = rng.integers(4)
    if kind == 0:
        return trimesh.creation.box(rng.uniform(0.04, 0.16, 3))
    if kind == 1:
        return trimesh.creation.cylinder(rng.uniform(0.025, 0.05), rng.uniform(0.06, 0.2), sections=24)
    return _lump(rng, rng.uniform(0.03, 0.075, 3), 2)


def _set_down(body, x, y):
    return body.apply_translation((x, y, -body.bounds[0, 2]))


class Tabletop:
    """The real object is off its mesh by a smooth 0.4 mm. In every other scene a post hides some of it."""

    def __init__(self, name, seed, *, with_target=True):
        self._rng = rng = np.random.default_rng(seed)
        real = shape(name).copy()
        real.vertices = real.vertices + 4e-4 * np.column_stack([_waves(real.vertices, rng, 0.1) for _ in range(3)])
        self._R_table_target = Rotation.random(random_state=rng).as_matrix()
        real.vertices = real.vertices @ self._R_table_target.T
        self._position_m = np.array([0, 0, -real.bounds[0, 2]])
        things = [trimesh.creation.box((1.4, 1.0, 0.03)).apply_translation((0, 0, -0.015))]
        things += [trimesh.creation.box((6, 0.1, 4)).apply_translation((0, rng.uniform(0.6, 2), 0))]
        things += [trimesh.creation.box((6, 6, 0.1)).apply_translation((0, 0, -0.8))]
        for bearing in np.linspace(-0.5, np.pi + 0.5, 7) + rng.normal(0, 0.1, 7):
            turn = trimesh.transformations.rotation_matrix(rng.uniform(0, np.pi), (0, 0, 1))
            place = rng.uniform(0.16, 0.32) * np.array([np.cos(bearing), np.sin(bearing)])
            things.append(_set_down(_clutter(rng).apply_transform(turn), *place))
        if seed % 2:
            things.append(_set_down(trimesh.creation.cylinder(0.012, 0.22), rng.uniform(-0.04, 0.04), -0.13))
        self._mesh = as_mesh(trimesh.util.concatenate([_set_down(real, 0, 0), *things] if with_target else things))
        self._start = np.array(
            [rng.normal(0, 0.15), rng.uniform(0.35, 0.8), rng.uniform(0.5, 0.75), *rng.normal(0, 0.04, 2)]
        )
        self._phases, self._rates = rng.uniform(0, 2 * np.pi, 5), rng.uniform(0.3, 0.8, 5)
        self._warp_px = 0.08 * _waves(_RAYS[..., :2], rng, 0.6)

    def _camera(self, t):
        """R_camera_table, and the camera's place."""
        sway = np.array([0.12, 0.06, 0.03, 0.02, 0.02]) * np.sin(self._rates * t + self._phases)
        azimuth, elevation, distance, *aside = self._start + sway
        back = np.array([np.sin(azimuth) * np.cos(elevation), -np.cos(azimuth) * np.cos(elevation), np.sin(elevation)])
        right = np.array([np.cos(azimuth), np.sin(azimuth), 0])
        R_camera_table = np.array([right, np.cross(-back, right), -back])
        return R_camera_table, self._position_m + distance * back + aside @ R_camera_table[:2]

    def pose(self, t):
        R_camera_table, place_m = self._camera(t)
        return Pose(R_camera_table @ self._R_table_target, R_camera_table @ (self._position_m - place_m))

    def scan(self, t):
        """Block matching smooths the disparity, correlates its noise and mixes it at edges. It gives nothing on steep
        slopes or where the second imager's view is blocked. The lens leaves a fixed warp. Depths are in whole mm."""
        R_camera_table, place_m = self._camera(t)
        seen = view(self._mesh, R_camera_table, -R_camera_table @ place_m, reach=0.6)
        disparity = FOCAL_PX * BASELINE_M / cast(seen, _RAYS[..., :2].reshape(-1, 2))[1].reshape(HEIGHT, WIDTH)
        in_second = _U - disparity
        is_shadowed = np.minimum.accumulate(in_second[:, ::-1], axis=1)[:, ::-1] < in_second - 0.5
        smoothed = ndimage.gaussian_filter(disparity, 1.2)
        matched = np.where(abs(smoothed - disparity) < 1, smoothed, disparity)
        noise = ndimage.gaussian_filter(self._rng.normal(size=disparity.shape), 2)
        is_steep = np.hypot(*np.gradient(smoothed)) > self._rng.uniform(0.8, 2.5, disparity.shape)
        kept = (disparity > 3) & ~is_shadowed & ~is_steep
        measured = (matched + self._warp_px + 0.08 * noise / noise.std())[kept]
        return Scan(_RAYS[kept] * np.round(FOCAL_PX * BASELINE_M / measured, 3)[:, None])


def follow(name, table, folder, seconds, rate_hz=5):
    """Navigate with no prior. For each second, the six errors of the pose and their sigmas, or NaN for no pose."""
    shape(name).export(folder / f"{name}.ply")
    settings = {"motion": "constant_rate", "acceleration_noise": 0.03, "spin_noise": 0.05}
    scenario = {"target": f"{name}.ply", "lidar": {"rpy_rad": [0, 0, 0]}, "filter": settings}
    (folder / "table.yaml").write_text(json.dumps(scenario))
    navigator = Navigator(load_scenario(folder / "table.yaml"))
    errors, sigmas = np.full((2, seconds + 1, 6), np.nan)
    for frame in range(seconds * rate_hz + 1):
        t = frame / rate_hz
        navigator.add_cloud(t, table.scan(t).points_m)
        if frame % rate_hz == 0 and (estimate := navigator.estimate(t)).state is not None:
            true = table.pose(t)
            turn = Rotation.from_matrix(true.R_frame_target) * Rotation.from_quat(estimate.state[6:10]).inv()
            errors[round(t)] = [*(true.position_m - estimate.state[:3]), *turn.as_rotvec()]
            sigmas[round(t)] = estimate.sigmas[[0, 1, 2, 6, 7, 8]]
    return errors, sigmas


def is_wrong(errors):
    """Whether any pose is off by a tenth of the target's length, or by ten degrees."""
    metres, radians = np.linalg.norm(errors.reshape(-1, 2, 3), axis=2).T
    return bool((metres > 0.015).any() or (radians > np.radians(10)).any())
