"""A simulated scenario through the whole graph, with rviz2 if there is a display."""

from launch import LaunchDescription
from relnav.graph import launching


def generate_launch_description() -> LaunchDescription:
    return launching.eclipse_scenario()
