"""Random labelled pictures of a target, for training and for evaluation."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_geometry.mesh import Mesh
from relnav_geometry.raycast import unhidden, view
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.refining import occlusion_tolerance_m
from relnav_sim_bridge.rendering.imaging import ImageSettings, RendererName, photograph
from relnav_sim_bridge.rendering.scene import ALBEDO, GRAIN, SEAM_PITCH, Scene, Sky, nominal_materials
from relnav_sim_bridge.rendering.shading import probe
from relnav_training.studio.patterns import log_uniform

_EARTH_RADIUS_RAD = 1.10
"""The Earth's angular radius from about 780 km up, which is ENVISAT's orbit."""
_LIT_LEVEL = 5 / 255
"""A surface is lit from this grey level, which is five sigmas of the worst read noise that is drawn."""
_ANGLES = np.arange(16) * np.pi / 8
_RING_PX = np.vstack([radius * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) for radius in (1.5, 3.0)])


@dataclass(frozen=True)
class Conditions:
    """The range of views to draw from."""

    camera: Camera
    range_m: tuple[float, float]
    phase_deg: tuple[float, float] = (0.0, 120.0)
    earth_share: float = 0.25
    random_materials: bool = False
    renderer: RendererName = "raycast"
    hinged: bool = True
    """Draw each hinge's angle from its whole range. Otherwise it is zero."""


@dataclass(frozen=True, eq=False)
class Picture:
    image: Array
    scene: Scene
    pixels: Array
    """Every marker's pixel, which is NaN for one behind the camera."""
    visible: Array
    """Whether each marker is in the frame, unhidden and lit."""


def _direction(angle_rad: float, rng: np.random.Generator) -> Array:
    """Return a random unit vector at that angle from the optical axis."""
    azimuth = rng.uniform(0, 2 * np.pi)
    return np.array([np.sin(angle_rad) * np.cos(azimuth), np.sin(angle_rad) * np.sin(azimuth), np.cos(angle_rad)])


def _random_materials(mesh: Mesh, rng: np.random.Generator) -> Array:
    """Vary the nominal finishes, and sometimes put any finish on any part."""
    swapped = rng.random(len(mesh.finish)) < rng.choice([0.0, 0.2, 0.7])
    finish = np.where(swapped, rng.integers(6, size=len(swapped)), mesh.finish)
    materials = nominal_materials(replace(mesh, finish=finish))
    materials *= np.exp(rng.normal(size=materials.shape) * (0.35, 0.8, 0.6, 0.6, 0.7, 0.5, 0.4, 0.5))
    materials[:, ALBEDO] = np.minimum(materials[:, ALBEDO], 0.95)
    materials[:, SEAM_PITCH] *= rng.random(len(materials)) > 0.15
    materials[:, GRAIN] = np.maximum(materials[:, GRAIN], 0.03)
    return materials


def random_scene(mesh: Mesh, conditions: Conditions, rng: np.random.Generator) -> tuple[Scene, ImageSettings]:
    camera = conditions.camera
    centre = rng.uniform(0.25, 0.75, (1, 2)) * (camera.width, camera.height)
    sight = np.append(camera.normalise(centre), 1.0)
    sight /= np.linalg.norm(sight)
    # The shortest turn from z. Before SciPy 1.12, `align_vectors` gives an arbitrary one.
    to_sight = Rotation.from_quat([-sight[1], sight[0], 0, 1 + sight[2]])
    sun = -to_sight.apply(_direction(np.radians(rng.uniform(*conditions.phase_deg)), rng))
    behind = rng.random() < conditions.earth_share
    for _ in range(50):  # the Earth must not hide the Sun
        off_axis = rng.uniform(0, _EARTH_RADIUS_RAD) if behind else rng.uniform(_EARTH_RADIUS_RAD + 0.6, np.pi)
        nadir = to_sight.apply(_direction(off_axis, rng))
        if nadir @ sun < np.cos(_EARTH_RADIUS_RAD):
            break
    varied = conditions.random_materials
    scene = Scene(
        camera=camera,
        R_camera_target=Rotation.from_quat(rng.normal(size=4)).as_matrix(),
        position_m=sight * (log_uniform(rng, *conditions.range_m) if varied else rng.uniform(*conditions.range_m)),
        sun=sun,
        sunlight=1.0,
        materials=_random_materials(mesh, rng) if varied else nominal_materials(mesh),
        sky=Sky(Rotation.from_quat(rng.normal(size=4)).as_matrix(), nadir, _EARTH_RADIUS_RAD, log_uniform(rng, 0.4, 3)),
        bounce=log_uniform(rng, 0.003, 0.1) if varied and rng.random() < 0.4 else 0.0,
    )
    if varied and not behind and rng.random() < 0.3:
        scene = replace(scene, sky=None)
    settings = ImageSettings(
        renderer=conditions.renderer,
        exposure=log_uniform(rng, 0.5, 2.0),
        blur_px=max(rng.uniform(-0.2, 1.2), 0.0),
        read_noise=log_uniform(rng, 0.001, 0.004),
        well_electrons=log_uniform(rng, 4e3, 4e4),
    )
    return scene, settings


def label(target: Target, scene: Scene, exposure: float) -> tuple[Array, Array]:
    """Return each marker's pixel, and whether it is visible.

    A marker is lit if its own surface, within 3 px of it, gives at least 5 of 255 grey levels.
    """
    mesh = target.require_mesh()
    camera = scene.camera
    points = target.markers_m @ scene.R_camera_target.T + scene.position_m
    ahead = points[:, 2] > 0
    pixels = camera.project(np.where(ahead[:, None], points, 1.0))
    tolerance_m = occlusion_tolerance_m(target)
    clear = unhidden(view(mesh, scene.R_camera_target, scene.position_m, cells=8), points, tolerance_m)
    around = probe(mesh, scene, camera.normalise((pixels[:, None] + _RING_PX).reshape(-1, 2)))
    radiance, depth = (values.reshape(len(points), -1) for values in around)
    lit = ((radiance * exposure >= _LIT_LEVEL) & (np.abs(depth - points[:, 2:]) < 3 * tolerance_m)).sum(axis=1) >= 2
    return np.where(ahead[:, None], pixels, np.nan), clear & lit & camera.sees(pixels)


def random_picture(target: Target, conditions: Conditions, rng: np.random.Generator, *, empty: bool = False) -> Picture:
    """With `empty`, the target is behind the camera: only the dark, the stars, the Earth or the Sun show."""
    if target.hinges:  # from a stream of its own, so that the view is the same as for a rigid target
        angles = rng.spawn(1)[0]
        target = target.turned(np.array([angles.uniform(*h.range_rad) * conditions.hinged for h in target.hinges]))
    mesh = target.require_mesh()
    if empty:
        conditions = replace(conditions, phase_deg=(0.0, 180.0), earth_share=0.4)
    scene, settings = random_scene(mesh, conditions, rng)
    if empty:
        scene = replace(scene, position_m=np.array([0, 0, -10 * mesh.radius_m]), sunlight=float(rng.random() > 0.2))
    return Picture(photograph(mesh, scene, settings, rng), scene, *label(target, scene, settings.exposure))
