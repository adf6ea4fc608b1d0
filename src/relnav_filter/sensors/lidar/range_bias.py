"""What a LiDAR adds to every range."""

from relnav_filter.core.blocks import Block, estimated_if
from relnav_filter.sensors.pose_sensor import Context
from relnav_filter.settings import FilterSettings

_MOST_SIGMAS = 5.0
"""The physical bound, in the stated sigma. By default that is a metre: a delay of 7 ns."""


def block_name(lidar: str) -> str:
    return f"{lidar}/bias"


def bias_label(lidar: str) -> str:
    return "bias_m" if lidar == "lidar" else f"{lidar}_bias_m"


def bias_sigma_m(settings: FilterSettings, size_m: float, *, has_camera: bool) -> float:
    """With no camera, only the target's own depth tells the bias from the range, and a small target has little."""
    if not settings.lidar_bias:
        return 0.0
    return settings.bias_sigma_m if has_camera else min(settings.bias_sigma_m, settings.bias_share * size_m)


def range_bias(lidar: str, label: str, context: Context) -> Block:
    settings = context.settings
    sigma_m = bias_sigma_m(
        settings, context.target.size_m, has_camera=bool(context.cameras and context.target.marker_names)
    )
    role, bounds = estimated_if(sigma_m), _MOST_SIGMAS * settings.bias_sigma_m
    return Block(block_name(lidar), 0.0, sigma_m, walk=settings.bias_walk_m, role=role, labels=[label], bounds=bounds)
