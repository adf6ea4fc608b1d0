"""A simulated scenario through the whole graph, with rviz2 if there is a display."""

from launch import LaunchDescription
from relnav import _launch


def generate_launch_description() -> LaunchDescription:
    return _launch.eclipse_scenario()
