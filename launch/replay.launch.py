"""A bag's sensor topics through the live nodes."""

from launch import LaunchDescription
from relnav.graph import arguments, launching


def generate_launch_description() -> LaunchDescription:
    return launching.launch_description(arguments.REPLAY)
