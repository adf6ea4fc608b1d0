"""The whole rendezvous in closed loop, flown by the reference guidance or by your own node."""

from launch import LaunchDescription
from relnav.graph import arguments, launching


def generate_launch_description() -> LaunchDescription:
    return launching.launch_description(arguments.RENDEZVOUS)
