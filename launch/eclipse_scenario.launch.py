"""A simulated scenario through the whole graph, with rviz2 if there is a display."""

from launch import LaunchDescription
from relnav.graph import arguments, launching


def generate_launch_description() -> LaunchDescription:
    return launching.launch_description(arguments.ECLIPSE_SCENARIO)
