"""The points of a target's surface that its correspondence network tells apart."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from relnav_geometry.pose import Pose
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_perception.camera.model import Anchors
from relnav_perception.camera.windows import SURFACE_PX, Window, outline_px
from relnav_training.studio.stage import Raster

_ANCHORS = 64
"""Each anchor costs four channels of the network's output, and its offset gives the precision between anchors."""
_VIEWS = 60
"""The anchors are chosen from what this many random views show, so that none is spent on a surface inside."""


def choose_anchors(target: Target) -> Anchors:
    """Spread the anchors over the visible surface by farthest-point sampling and a few steps of k-means."""
    mesh = target.require_mesh()
    camera = Camera(fy=1920.0)
    seen = []
    for R in Rotation.random(_VIEWS, 0).as_matrix():
        pose = Pose(R, (0, 0, 4 * mesh.length_m) - R @ mesh.centroid_m)
        window = Window.around(camera, outline_px(mesh, pose, camera), SURFACE_PX)
        labels = Raster(mesh, pose, camera, window).labels(target, np.zeros(len(target.hinges)))
        seen.append(np.dstack([labels.points_m, labels.hinge]).reshape(-1, 4))
    points = np.concatenate(seen) * (1, 1, 1, 10 * mesh.length_m)  # no anchor spans a hinge
    points = points[np.isfinite(points[:, 0])]
    chosen = []
    apart = np.full(len(points), np.inf)
    for _ in range(_ANCHORS):
        chosen.append(points[apart.argmax()])
        apart = np.minimum(apart, np.linalg.norm(points - chosen[-1], axis=1))
    centres = np.array(chosen)
    for _ in range(3):
        nearest = cKDTree(centres).query(points)[1]
        centres = np.array([points[nearest == k].mean(axis=0) if k in nearest else c for k, c in enumerate(centres)])
    return Anchors(
        points_m=centres[:, :3].round(6).tolist(),
        hinge=(centres[:, 3] / (10 * mesh.length_m)).round().astype(int).tolist(),
        spacing_m=float(np.median(cKDTree(centres).query(centres, [2])[0])),
    )
