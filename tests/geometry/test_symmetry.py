import pytest

from relnav_geometry.mesh import Box, Cylinder, assemble
from relnav_geometry.symmetry import symmetry_of


def cylinder(radii_m, sides):
    return Cylinder(from_m=(1, 0, -3), to_m=(1, 0, 3), radii_m=radii_m, sides=sides)


@pytest.mark.parametrize(
    ("shape", "named"),
    [
        (Box(size_m=(3, 2, 1), centre_m=(1, 2, 3), rpy_deg=(10, 20, 30)), "4 equal attitudes"),
        (Box(size_m=(1, 1, 1), centre_m=(0, 0, 0)), "24 equal attitudes"),
        (cylinder((2, 2), 6), "12 equal attitudes"),
        (cylinder((1, 1), 48), "revolution about 0 0 1, with equal ends"),
        (cylinder((1, 0.4), 48), "revolution about 0 0 1"),
    ],
)
def test_a_solid_has_its_rotation_group(shape, named):
    assert str(symmetry_of(assemble([shape]))) == named


def test_envisat_has_none(envisat):
    assert str(symmetry_of(envisat.mesh)) == "none"
