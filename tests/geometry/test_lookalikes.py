from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav_geometry.lookalikes import lookalikes
from relnav_geometry.mesh import Box, Cylinder, assemble

BUS = Cylinder(from_m=(0, 1, 0), to_m=(0.5, 1, 0), radii_m=(1.5, 1.5), sides=6)
TUBE = Box(size_m=(2, 0.5, 0.7), centre_m=(1.5, 1.4, 0.2))


def craft(envisat, markers_m):
    names = tuple(map(str, range(len(markers_m))))
    return replace(envisat, mesh=assemble([BUS, TUBE]), markers_m=markers_m, marker_names=names, hinges=())


def test_a_hexagonal_bus_gives_its_five_turns_whatever_is_mounted_on_it(envisat):
    vertices = assemble([BUS]).vertices
    rim = vertices[(vertices[:, 0] < 0.1) & (np.linalg.norm(vertices[:, 1:] - (1, 0), axis=1) > 1)]
    found = lookalikes(craft(envisat, np.vstack([rim, assemble([TUBE]).vertices[:1]])))
    turns = [Rotation.from_matrix(motion.R_frame_target).as_rotvec(degrees=True) for motion in found]
    assert sorted(turn[0] % 360 for turn in turns) == pytest.approx([60, 120, 180, 240, 300])
    for motion in found:
        assert motion.place(np.array([3.0, 1, 0])) == pytest.approx([3, 1, 0], abs=1e-9)


@pytest.mark.parametrize(
    "markers_m", [np.random.default_rng(900).uniform(-1, 1, (12, 3)), np.outer(range(4), [1, 0, 0])]
)
def test_markers_in_no_pattern_or_in_a_line_give_none(envisat, markers_m):
    assert lookalikes(craft(envisat, markers_m.astype(float))) == []
