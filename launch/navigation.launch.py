"""The three navigation nodes, for real sensors."""

from launch import LaunchDescription
from relnav import _launch


def generate_launch_description() -> LaunchDescription:
    return _launch.navigation()
