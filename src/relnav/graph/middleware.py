"""What the nodes' environment tells ROS: how far their traffic reaches, and how images get from one to the next."""

import importlib.metadata
import importlib.util
import os

from relnav_io.errors import InputError

_RANGE, _LOCALHOST_ONLY = "ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY"
_OLD_PROFILE, _PROFILE = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"
_READ_OLD_PROFILE = ("humble", "iron", "jazzy")
"""These have Fast DDS 2, which reads only the old variable. Later distributions warn wherever it is set."""
_IMAGE_SENDERS = ("sim_bridge", "player")


def require_ros() -> None:
    if importlib.util.find_spec("rclpy") is None:
        raise InputError("this command needs ROS 2: source your ROS installation, or pip install 'relnav[ros]'")


def _distribution() -> str:
    """A sourced ROS names itself. ROS from PyPI is known by its package, such as `ros-jazzy-rclpy`."""
    if sourced := os.environ.get("ROS_DISTRO"):
        return sourced
    for name in _READ_OLD_PROFILE:
        if any(importlib.metadata.distributions(name=f"ros-{name}-rclpy")):
            return name
    return "later"


def _is_humble() -> bool:
    """Humble has no discovery range, only ROS_LOCALHOST_ONLY. Jazzy warns of that variable, and Kilted ignores it."""
    return _distribution() == "humble"


def _stated_range() -> str | None:
    """The discovery range that the environment asks for, in Jazzy's words."""
    localhost_only = os.environ.get(_LOCALHOST_ONLY)
    if localhost_only == "1":
        return "LOCALHOST"
    if _is_humble() and localhost_only:
        return "SUBNET"
    return os.environ.get(_RANGE) or None


def network_notice() -> str | None:
    """The line for a simulation or a replay whose traffic leaves this machine.

    A sourced ROS sets the range itself, which cannot be told from the user's choice. So it is honoured and pointed out.
    """
    if _stated_range() not in ("SUBNET", "SYSTEM_DEFAULT"):
        return None
    cause = _LOCALHOST_ONLY if _is_humble() and os.environ.get(_LOCALHOST_ONLY) else _RANGE
    remedy = f"{_LOCALHOST_ONLY}=1" if _is_humble() else f"{_RANGE}=LOCALHOST"
    return f"this run is on the network, since {cause} is {os.environ[cause]}; to keep it here, export {remedy}"


def environment(name: str, *, local: bool) -> dict[str, str]:
    """What to add to that node's environment. `local` keeps the traffic on this machine, unless the user has chosen."""
    from relnav._scenario import config_folder  # only now, so that a node checks for ROS before its slow imports

    added = {"RELNAV_PARENT": str(os.getpid())}
    stays_here = (_stated_range() or ("LOCALHOST" if local else None)) == "LOCALHOST"
    if stays_here:
        added[_RANGE] = "LOCALHOST"
    if stays_here and _is_humble():
        added[_LOCALHOST_ONLY] = "1"
    has_own_transports = any(map(os.environ.get, (_OLD_PROFILE, _PROFILE, "FASTDDS_BUILTIN_TRANSPORTS")))
    if (local or stays_here) and not has_own_transports:
        profile = config_folder() / ("fastdds.xml" if name in _IMAGE_SENDERS else "fastdds_small.xml")
        added[_OLD_PROFILE if _distribution() in _READ_OLD_PROFILE else _PROFILE] = str(profile)
    return added
