"""The true focal length over the stated one."""

from relnav_filter.core.blocks import Block, estimated_if
from relnav_filter.settings import Calibration

LENS = "lens"
LABELS = ("focal_scale",)
SIGMA_WITH_CLOUDS = 0.004


def lens(rig: Calibration, *, estimated: bool) -> Block:
    """With no sigma given it has no variance until clouds come, since only they give the scale."""
    role = estimated_if(estimated and rig.focal_sigma != 0)
    return Block(LENS, rig.focal_scale, rig.focal_sigma or 0.0, role=role, labels=LABELS)
