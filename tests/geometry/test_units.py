import numpy as np
import pytest

from relnav_geometry.measurements import Scan
from relnav_geometry.sensors import Lidar
from relnav_geometry.units import unit_fault, unit_warning

RANDOM = np.random.default_rng(900)
CRAFT_M = RANDOM.uniform((30, -13, -2), (36, 13, 2), (2000, 3))
"""A craft of 26 m, alone."""
TABLE_M = RANDOM.uniform((-0.5, -0.3, 0.35), (0.5, 0.3, 1.5), (2000, 3))
"""The scene around a model of 0.085 m."""


@pytest.mark.parametrize(
    ("length_m", "scan"),
    [
        (26, Scan(CRAFT_M)),
        (26, Scan(np.add(CRAFT_M, (3000, 0, 0)))),
        (0.085, Scan(TABLE_M)),
        (26, Scan(CRAFT_M[:5] * 1e3)),
    ],
)
def test_metres_are_no_fault_however_far_the_target_or_wide_the_scene(length_m, scan):
    assert unit_fault(length_m, scan) == unit_warning(length_m, scan, Lidar()) == ""


@pytest.mark.parametrize(
    ("length_m", "scan", "words"),
    [
        (26, Scan(CRAFT_M * 1000), "to be in millimetres (set lidar.unit_m=0.001)"),
        (26, Scan(CRAFT_M * 100), "to be in centimetres (set lidar.unit_m=0.01)"),
        (0.085, Scan(TABLE_M * 1000), "to be in millimetres (set lidar.unit_m=0.001)"),
        (0.085, Scan(TABLE_M * 10, unit_m=1e-3), "to be in tenths of a millimetre (set lidar.unit_m=0.0001)"),
        (85, Scan(TABLE_M), "is the mesh in millimetres"),
        (26, Scan(CRAFT_M / 1000, unit_m=1e-3), "is lidar.unit_m more than 0.001"),
    ],
)
def test_the_likely_unit_is_named_with_its_setting(length_m, scan, words):
    assert words in unit_fault(length_m, scan) + unit_warning(length_m, scan, Lidar())


def test_a_stated_unit_is_doubted_only_if_it_is_far_out():
    assert unit_warning(0.085, Scan(TABLE_M * 10), Lidar(unit_m=1)) == ""
    assert "to be in millimetres" in unit_warning(0.085, Scan(TABLE_M * 1000), Lidar(unit_m=1))
