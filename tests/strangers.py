"""Sequences of clouds, a second apart, that hold something other than ENVISAT."""

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_geometry.measurements import Scan
from relnav_geometry.mesh import Box, Cylinder, assemble
from relnav_geometry.pose import Pose
from relnav_sim_bridge.lidar import scan
from relnav_sim_bridge.settings import LidarTruth

KINDS = ("noise", "wall", "limb", "craft")


def _shapes(kind, rng):
    if kind == "wall":
        return [Box(size_m=(0.1, *rng.uniform(5, 60, 2)), centre_m=(0, 0, 0))]
    if kind == "limb":
        return [Cylinder(from_m=(0, -40, -35), to_m=(0, 40, -35), radii_m=(30, 30), sides=200)]
    bus, wing = rng.uniform([4, 2, 2], [11, 4, 3]), rng.uniform([8, 3, 0.02], [15, 5, 0.05])
    return [
        Box(size_m=bus, centre_m=(0, 0, 0)),
        Box(size_m=wing, centre_m=((bus[0] + wing[0]) / 2 + 1, 0, 0), rpy_deg=(rng.uniform(0, 90), 0, 0)),
        Cylinder(from_m=(0, 0, bus[2] / 2), to_m=(0, 0, bus[2] / 2 + 1), radii_m=(0.3, 1)),
    ]


def clouds_without_target(kind, seed, count):
    rng = np.random.default_rng(seed)
    mesh, position_m = assemble(_shapes(kind, rng)), np.array([rng.uniform(30, 50), 0, 0])
    turn = Rotation.from_rotvec(rng.normal(size=3) * (2 if kind == "craft" else 0.2))
    rate = rng.normal(size=3) * (0.03 if kind == "craft" else 0.003)
    for t in range(count):
        if kind == "noise":
            yield Scan(rng.uniform([5, -20, -20], [80, 20, 20], (t % 3 * 300, 3)))
        else:
            pose = Pose((Rotation.from_rotvec(rate * t) * turn).as_matrix(), position_m)
            yield Scan(scan(mesh, pose, LidarTruth(), 0.1, rng))
