"""Starting a track from clouds: where there is no target, and with a very fine mesh."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import trimesh
from common import report

from relnav import load_scenario
from relnav_filter.filter import Filter
from relnav_filter.sensors.lidar.sensor import CloudReading
from relnav_geometry.mesh import Mesh
from relnav_geometry.target import load_target
from relnav_perception.lidar.articulated import articulated
from relnav_perception.lidar.search.atlas import atlas_of

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from strangers import KINDS, clouds_without_target

TARGET = load_target("envisat")


def no_target(_):
    """Thirty sequences of ten clouds."""
    started, scenario = [], load_scenario("lidar")
    for seed in range(1, 31):
        navigation, kind = Filter(scenario.filter, TARGET, scenario), KINDS[min(seed % 5, 3)]
        for t, cloud in enumerate(clouds_without_target(kind, seed, 10)):
            navigation.add("lidar", t, CloudReading(cloud, scenario.lidar))
        if navigation.track:
            started.append(f"{kind} {seed}")
    work = "Tracks started by 300 clouds of noise, a wall, a limb or another craft"
    report(work, ", ".join(started) or "none", "none", not started)


def fine_mesh(scratch):
    fine = trimesh.Trimesh(TARGET.mesh.vertices, TARGET.mesh.faces, process=False).subdivide(iterations=5)
    mesh = Mesh(fine.vertices, fine.faces, np.zeros(len(fine.faces), int), TARGET.mesh.finish[:1])
    os.environ["XDG_CACHE_HOME"], begun = str(scratch), time.monotonic()
    shape = articulated(mesh, ())
    assert atlas_of(shape.nominal) is not None
    assert str(shape.symmetry) == "none"
    seconds = time.monotonic() - begun
    del os.environ["XDG_CACHE_HOME"]
    report(f"Preparing a mesh of {len(mesh.faces):,} faces", f"{seconds:.0f} s", "30 s", seconds <= 30)
