"""A bag's sensor topics through the live nodes."""

from launch import LaunchDescription
from relnav import _launch


def generate_launch_description() -> LaunchDescription:
    return _launch.replay()
