"""The time that an image takes: a rolling shutter's readout, and the exposure's blur.

The stamp is the middle of the middle row's exposure. Only the target is skewed and blurred, and the sky is not.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_geometry.mesh import Mesh
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array
from relnav_sim_bridge.rendering.scene import Layer, Scene

_ROW_ITERATIONS = 3
"""A point's row depends on its time. Each iteration cuts the error by the point's speed over the shutter's."""
_MOST_INSTANTS = 24
"""A blur is the mean of instants that are a pixel apart, or of this many if it is longer."""


def as_read_out(camera: Camera, points_m: Array, origin_m: Array, twist: Array) -> Array:
    """Return where points of the target are when their rows are read. All is in the camera's frame.

    `points_m` and the target's origin are as at the stamp. `twist` is that origin's velocity, then the target's rate.
    """
    moved_m = points_m
    for _ in range(_ROW_ITERATIONS):
        after_s = np.nan_to_num(camera.row_times_s(camera.project(moved_m)))[:, None]
        moved_m = origin_m + after_s * twist[:3] + Rotation.from_rotvec(after_s * twist[3:]).apply(points_m - origin_m)
    return moved_m


def exposed(render: Callable[[Mesh, Scene], Layer], mesh: Mesh, scene: Scene, exposure_s: float) -> Layer:
    """Return the target as the shutter sees it. `render` draws one instant."""
    if scene.twist is None:
        return render(mesh, scene)
    camera = scene.camera
    count = _instants_needed(mesh, scene, scene.twist, exposure_s)
    radiance, coverage = np.zeros((2, camera.height, camera.width), np.float32)
    for after_s in exposure_s * ((np.arange(count) + 0.5) / count - 0.5):
        then = _later(scene, scene.twist, after_s)
        layer = render(_skewed(mesh, then, scene.twist), then)
        radiance[layer.window] += layer.radiance / count
        coverage[layer.window] += layer.coverage / count
    return Layer((slice(0, camera.height), slice(0, camera.width)), radiance, coverage)


def _placed(mesh: Mesh, scene: Scene) -> Array:
    return np.asarray(mesh.vertices @ scene.R_camera_target.T + scene.position_m)


def _later(scene: Scene, twist: Array, after_s: float) -> Scene:
    R_camera_target = Rotation.from_rotvec(after_s * twist[3:]).as_matrix() @ scene.R_camera_target
    return replace(scene, R_camera_target=R_camera_target, position_m=scene.position_m + after_s * twist[:3])


def _skewed(mesh: Mesh, scene: Scene, twist: Array) -> Mesh:
    """Each vertex is put where its row sees it. The edges between them stay straight."""
    if not scene.camera.readout_s:
        return mesh
    seen_m = as_read_out(scene.camera, _placed(mesh, scene), scene.position_m, twist)
    return replace(mesh, vertices=(seen_m - scene.position_m) @ scene.R_camera_target)


def _instants_needed(mesh: Mesh, scene: Scene, twist: Array, exposure_s: float) -> int:
    first, last = (scene.camera.project(_placed(mesh, _later(scene, twist, s))) for s in (0.0, exposure_s))
    longest_px = np.linalg.norm(last - first, axis=1)[scene.camera.sees(first)].max(initial=0)
    return min(max(math.ceil(longest_px), 1), _MOST_INSTANTS)
