"""What the LiDAR adds to every range."""

from relnav_filter.core.blocks import Block, estimated_if
from relnav_filter.settings import FilterSettings

RANGE_BIAS = "range_bias"
LABELS = ("bias_m",)


def bias_sigma_m(settings: FilterSettings, size_m: float, *, has_camera: bool) -> float:
    """With no camera, only the target's own depth tells the bias from the range, and a small target has little."""
    if not settings.lidar_bias:
        return 0.0
    return settings.bias_sigma_m if has_camera else min(settings.bias_sigma_m, settings.bias_share * size_m)


def range_bias(settings: FilterSettings, sigma_m: float) -> Block:
    role = estimated_if(sigma_m)
    return Block(RANGE_BIAS, 0.0, sigma_m, walk=settings.bias_walk_m, role=role, labels=LABELS)
