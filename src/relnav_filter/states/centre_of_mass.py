"""The centre of mass, in `target` and the mesh's units. The motion is of that frame's origin, which circles it."""

from relnav_filter.core.blocks import Block, estimated_if
from relnav_filter.settings import FilterSettings
from relnav_geometry.target import Target

CENTRE_OF_MASS = "centre_of_mass"
LABELS = ("com_x_m", "com_y_m", "com_z_m")


def centre_of_mass(settings: FilterSettings, target: Target) -> Block:
    """A target that is carried does not turn about its centre of mass, so nothing would reveal it."""
    is_free = settings.learn_centre_of_mass and target.centre_of_mass_sigma_m > 0 and settings.motion == "tumbling"
    role = estimated_if(is_free)
    return Block(CENTRE_OF_MASS, target.centre_of_mass_m, target.centre_of_mass_sigma_m, role=role, labels=LABELS)
