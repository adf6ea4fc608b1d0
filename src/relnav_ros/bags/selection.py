"""Which of a bag's topics are the sensors."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Protocol

from relnav_dynamics.setup import Setup
from relnav_io.errors import InputError
from relnav_ros import topics
from relnav_ros.topics import Topic, TopicNames

_GUESSED = ("image", "camera_info", "points", "depth")
_ALSO = {"image": topics.COMPRESSED, "points": topics.LIVOX, "depth": topics.COMPRESSED_DEPTH}
_SENSOR_TYPE = re.compile(r"image|video|theora|cloud|scan|packet|lidar|livox|velodyne|ouster|hesai", re.IGNORECASE)


class Messages(Protocol):
    """A bag, a folder of frames, a video, or a few seconds of a live graph."""

    path: Path
    topics: dict[str, str]

    def messages(self, wanted: Collection[str]) -> Iterator[tuple[str, int, bytes]]: ...

    def scenario_yaml(self) -> str | None: ...


def _is_ours(name: str) -> bool:
    return "/relnav/" in f"/{name}"


def _choose(bag: Messages, key: str, given: str | None, chosen: dict[str, Topic]) -> str | None:
    standard = topics.INPUTS[key]
    kinds = {standard.type, _ALSO.get(key, standard).type, *(topics.POSE_TYPES if key == "truth" else ())}
    typed = sorted(name for name, kind in bag.topics.items() if kind in kinds and not _is_ours(name))
    if given == "none":
        return None
    if given:
        named = [name for name in typed if given.lstrip("/") in (name.lstrip("/"), topics.raw_name(name).lstrip("/"))]
        if not named:
            raise InputError(
                f"{bag.path}: topics.{key}: no {standard.type} on '{given}'; candidates: {', '.join(typed) or 'none'}"
            )
        return _best_transports(named)[0]
    if key == "depth":
        # A colour camera's driver offers compressedDepth too, on which nothing can be sent.
        cameras = {name for name in typed if not _is_depth(name)}
        typed = [name for name in typed if not {topics.raw_name(name), f"{topics.raw_name(name)}/compressed"} & cameras]
    if key in ("image", "camera_info", "depth"):
        typed = [name for name in typed if name not in chosen and _is_depth(name) == (key == "depth")]
        typed = _best_transports(typed)
    preferred = [name for name in typed if topics.raw_name(f"/{name}").endswith(f"/{standard.name}")]
    if key == "camera_info":
        image = next(name for name, topic in chosen.items() if topics.stream_of(topic) is topics.IMAGE)
        above = [name for name in typed if image.startswith(name.removesuffix("camera_info"))]
        preferred = [name for name in typed if name == topics.info_beside(image)] or above or preferred
    candidates = preferred or (typed if key in _GUESSED else [])
    if len(candidates) > 1:
        raise InputError(
            f"{bag.path}: topics.{key}: choose one of {', '.join(candidates)}, with --set topics.{key}=NAME"
        )
    return candidates[0] if candidates else None


def _is_depth(name: str) -> bool:
    """Only a topic's name tells a depth image from a grey one of 16 bits."""
    last_parts = "/".join(topics.raw_name(name).lower().split("/")[-2:])
    return name.endswith("/compressedDepth") or (name.startswith("/") and "depth" in last_parts)


def _best_transports(names: list[str]) -> list[str]:
    """One topic for each image: the raw, else `compressedDepth`, which always keeps the depths, else `compressed`."""
    best: dict[str, str] = {}
    for name in sorted(names, key=lambda name: (name != topics.raw_name(name), name.endswith("/compressed"))):
        best.setdefault(topics.raw_name(name), name)
    return sorted(best.values())


def select(bag: Messages, names: TopicNames, setup: Setup) -> dict[str, Topic]:
    """From the bag's name for each input to ours."""
    chosen: dict[str, Topic] = {}

    def choose(key: str) -> str | None:
        if name := _choose(bag, key, getattr(names, key), chosen):
            compressed = bag.topics[name] == topics.COMPRESSED.type
            chosen[name] = _ALSO[key] if compressed else topics.INPUTS[key]
        return name

    if setup.lidar.enabled and (names.depth not in (None, "none") or not choose("points")):
        with_info = [name for name in bag.topics if bag.topics.get(topics.info_beside(name))]
        # Beside a camera, a depth image is used only if it is asked for, or is one that relnav recorded.
        wanted = (
            names.depth or setup.lidar.lens or not (setup.camera.enabled and _choose(bag, "image", names.image, {}))
        )
        if wanted and (depth := choose("depth")) in with_info:
            chosen[topics.info_beside(str(depth))] = topics.DEPTH_INFO
    if setup.camera.enabled and choose("image"):
        choose("camera_info")
    if not chosen:
        held = ", ".join(f"{name} ({kind.rpartition('/')[2]})" for name, kind in bag.topics.items())
        raise InputError(
            f"{bag.path}: holds no image, cloud or depth topic for the sensors in use; it has {held or 'no messages'}"
        )
    for key in ("odometry", "imu", "truth"):
        choose(key)
    return chosen


def unread(bag: Messages, chosen: Collection[str], *, readable: bool = True) -> list[str]:
    """A line for each topic that seems to be a camera's or a LiDAR's, and is not used.

    Without `readable`, only for those of a type that cannot be.
    """
    advice = {
        topics.IMAGE.type: "name it as topics.image or topics.depth to use it",
        topics.COMPRESSED.type: "name it as topics.image or topics.depth to use it",
        topics.CLOUD.type: "name it as topics.points to use it",
        topics.LIVOX.type: "name it as topics.points to use it",
    }
    return [
        f"{name} is not read: {advice.get(kind, f'convert its {kind} to a PointCloud2 or an Image')}"
        for name, kind in bag.topics.items()
        if name not in chosen and not _is_ours(name) and _SENSOR_TYPE.search(kind) and (readable or kind not in advice)
    ]
