"""Which of a bag's topics are the sensors."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Protocol

from relnav_dynamics.setup import Setup
from relnav_io.errors import InputError
from relnav_ros import topics
from relnav_ros.mounts import key_of
from relnav_ros.topics import Topic, TopicNames

_GUESSED = ("image", "camera_info", "points", "depth")
_ALSO = {"image": topics.COMPRESSED, "points": topics.LIVOX, "depth": topics.COMPRESSED_DEPTH}
_FURTHER = {"image": "cameras", "points": "lidars", "depth": "lidars"}
_SENSOR_TYPE = re.compile(r"image|video|theora|cloud|scan|packet|lidar|livox|velodyne|ouster|hesai", re.IGNORECASE)


class Messages(Protocol):
    """A bag, a folder of frames, a video, or a few seconds of a live graph."""

    path: Path
    topics: dict[str, str]

    def messages(self, wanted: Collection[str]) -> Iterator[tuple[str, int, bytes]]: ...

    def scenario_yaml(self) -> str | None: ...


def _is_ours(name: str) -> bool:
    return "/relnav/" in f"/{name}"


def _typed(bag: Messages, key: str) -> list[str]:
    """The bag's topics that could be the input of that key."""
    standard = topics.INPUTS[key]
    kinds = {standard.type, _ALSO.get(key, standard).type, *(topics.POSE_TYPES if key == "truth" else ())}
    return sorted(name for name, kind in bag.topics.items() if kind in kinds and not _is_ours(name))


def _named(names: list[str], given: str) -> list[str]:
    return [name for name in names if given.lstrip("/") in (name.lstrip("/"), topics.raw_name(name).lstrip("/"))]


def _ending_in(names: list[str], standard: Topic) -> list[str]:
    return [name for name in names if topics.raw_name(f"/{name}").endswith(f"/{standard.name}")]


def _role(bag: Messages, key: str, name: str) -> Topic:
    return _ALSO[key] if bag.topics[name] == topics.COMPRESSED.type else topics.INPUTS[key]


def _choose(
    bag: Messages, key: str, given: str | None, chosen: dict[str, Topic], taken: Collection[str] = ()
) -> str | None:
    """The topic for a key under `topics:`. Those that further sensors have `taken` are never guessed."""
    standard, typed = topics.INPUTS[key], _typed(bag, key)
    if given == "none":
        return None
    if given:
        named = _named(typed, given)
        if not named:
            raise InputError(
                f"{bag.path}: topics.{key}: no {standard.type} on '{given}'; candidates: {', '.join(typed) or 'none'}"
            )
        return _best_transports(named)[0]
    typed = [name for name in typed if topics.raw_name(name) not in taken]
    if key == "depth":
        # A colour camera's driver offers compressedDepth too, on which nothing can be sent.
        cameras = {name for name in typed if not _is_depth(name)}
        typed = [name for name in typed if not {topics.raw_name(name), f"{topics.raw_name(name)}/compressed"} & cameras]
    if key in ("image", "camera_info", "depth"):
        typed = [name for name in typed if name not in chosen and _is_depth(name) == (key == "depth")]
        typed = _best_transports(typed)
    preferred = _ending_in(typed, standard)
    if key == "camera_info":
        image = next(name for name, topic in chosen.items() if topics.stream_of(topic) is topics.IMAGE)
        above = [name for name in typed if image.startswith(name.removesuffix("camera_info"))]
        preferred = [name for name in typed if name == topics.info_beside(image)] or above or preferred
    candidates = preferred or (typed if key in _GUESSED else [])
    if len(candidates) > 1:
        others = f"; to use another too, add --set {_FURTHER[key]}.other.topic=NAME" if key in _FURTHER else ""
        raise InputError(
            f"{bag.path}: topics.{key}: choose one of {', '.join(candidates)}, with --set topics.{key}=NAME{others}"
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


def _further(bag: Messages, setup: Setup, sensor: str) -> dict[str, Topic]:
    """A further sensor's measurements and its `camera_info`. It is empty if the bag has none of its messages."""
    stated = {**setup.cameras, **setup.lidars}[sensor]
    keys = ("image",) if sensor in setup.cameras else ("points", "depth")
    is_ours = bool(bag.scenario_yaml())
    for key in keys:
        typed = _typed(bag, key)
        found = _named(typed, stated.topic) if stated.topic else []
        if not found and (is_ours or not stated.topic):
            found = _ending_in(typed, topics.of_sensor(topics.INPUTS[key], sensor))
        found = _best_transports(found)
        if len(found) > 1 and stated.enabled:
            raise InputError(f"{bag.path}: {key_of(setup, sensor)}.topic: choose one of {', '.join(found)}")
        if found:
            roles = {found[0]: _role(bag, key, found[0])}
            if key != "points" and bag.topics.get(info := topics.info_beside(found[0])) == topics.CAMERA_INFO.type:
                roles[info] = topics.CAMERA_INFO if key == "image" else topics.DEPTH_INFO
            return {name: topics.of_sensor(role, sensor) for name, role in roles.items()}
    if stated.topic and stated.enabled and not is_ours:
        candidates = ", ".join(name for key in keys for name in _typed(bag, key)) or "none"
        raise InputError(
            f"{bag.path}: {key_of(setup, sensor)}.topic: nothing that it can read is on '{stated.topic}'; "
            f"candidates: {candidates}"
        )
    return {}


def select(bag: Messages, names: TopicNames, setup: Setup) -> dict[str, Topic]:
    """From the bag's name for each input to ours."""
    chosen: dict[str, Topic] = {}
    further = {sensor: _further(bag, setup, sensor) for sensor in (*setup.cameras, *setup.lidars)}
    taken = {topics.raw_name(name) for own in further.values() for name in own}

    def choose(key: str) -> str | None:
        if name := _choose(bag, key, getattr(names, key), chosen, taken):
            chosen[name] = _role(bag, key, name)
        return name

    if setup.lidar.enabled and (names.depth not in (None, "none") or not choose("points")):
        with_info = [name for name in bag.topics if bag.topics.get(topics.info_beside(name))]
        # Beside a camera, a depth image is used only if it is asked for, or is one that relnav recorded.
        has_others = any(further.get(sensor) for sensor in (*setup.all_cameras, *setup.all_lidars))
        wanted = bool(names.depth or setup.lidar.lens)
        if not (wanted or has_others):
            wanted = not (setup.camera.enabled and _choose(bag, "image", names.image, {}, taken))
        if wanted and (depth := choose("depth")) in with_info:
            chosen[topics.info_beside(str(depth))] = topics.DEPTH_INFO
    if setup.camera.enabled and choose("image"):
        choose("camera_info")
    for sensor in (*setup.all_cameras, *setup.all_lidars):
        for name, topic in further.get(sensor, {}).items():
            if chosen.setdefault(name, topic) is not topic and topic.type != topics.CAMERA_INFO.type:
                raise InputError(f"{bag.path}: '{chosen[name].sensor}' and '{sensor}' have the same topic, {name}")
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
    for_images = "name it as topics.image or topics.depth to use it, or as cameras.NAME.topic to use it too"
    for_clouds = "name it as topics.points to use it, or as lidars.NAME.topic to use it too"
    advice = {
        topics.IMAGE.type: for_images,
        topics.COMPRESSED.type: for_images,
        topics.CLOUD.type: for_clouds,
        topics.LIVOX.type: for_clouds,
    }
    return [
        f"{name} is not read: {advice.get(kind, f'convert its {kind} to a PointCloud2 or an Image')}"
        for name, kind in bag.topics.items()
        if name not in chosen and not _is_ours(name) and _SENSOR_TYPE.search(kind) and (readable or kind not in advice)
    ]
