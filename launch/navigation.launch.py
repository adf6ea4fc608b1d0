"""The three navigation nodes, for real sensors."""

from launch import LaunchDescription
from relnav.graph import arguments, launching


def generate_launch_description() -> LaunchDescription:
    return launching.launch_description(arguments.NAVIGATION)
