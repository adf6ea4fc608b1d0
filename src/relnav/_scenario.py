"""Scenarios: finding them, layering changes over them, and checking them before anything starts."""

import json
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar, cast

from relnav_analysis.experiment import Experiment
from relnav_dynamics.setup import default_frame_id
from relnav_filter.settings import FilterSettings, PipelineSettings
from relnav_geometry.sensors import Sensor, read_calibration
from relnav_geometry.target import Target, bundled_targets, load_target
from relnav_io.errors import InputError, suggestion
from relnav_io.files import check_version, parse_yaml, read_yaml
from relnav_io.settings import merged, validate
from relnav_ros.topics import TopicNames, Transport, is_rectified

FORMAT_VERSION = 1
_PATHS = (
    "target",
    "truth.target",
    "detector.model",
    "filter.noise_file",
    "filter.calibration_file",
    "filter.checkpoint_file",
)
_ROS_PARAMETERS = ("use_sim_time", "start_type_description_service", "qos_overrides")
_LENS = {"width", "height", "fx", "fy", "cx", "cy", "distortion", "distortion_model"}


class Navigation(PipelineSettings):
    """All that the navigation nodes are told. It has no place for the truth."""

    transport: Transport = Transport()


class Scenario(Navigation, Experiment):
    format_version: int = FORMAT_VERSION
    """Version of this file's format."""
    topics: TopicNames = TopicNames()

    def navigation(self) -> Navigation:
        return Navigation(**{name: getattr(self, name) for name in Navigation.model_fields})


_N = TypeVar("_N", bound=Navigation)
_S = TypeVar("_S", bound=Sensor)


@lru_cache(maxsize=1)
def config_folder() -> Path:
    """`config/` in a checkout; `share/relnav/config` under the prefix that pip or colcon installed into."""
    here = Path(__file__).resolve()
    for folder in (here.parents[2] / "config", *(prefix / "share/relnav/config" for prefix in here.parents)):
        if (folder / "navigation.yaml").is_file():
            return folder
    raise InputError("relnav's share/relnav/config folder is missing; install relnav again")


def find(name: str | Path, kind: str) -> Path:
    """A file, or else the bundled scenario or campaign of that name."""
    bundled = {path.stem: path for path in sorted((config_folder() / f"{kind}s").glob("*.yaml"))}
    if Path(name).is_file() or Path(name).suffix or len(Path(name).parts) > 1:
        return Path(name)
    if str(name) not in bundled:
        raise InputError(f"{name}: no such file or bundled {kind}; {suggestion(str(name), bundled)}")
    return bundled[str(name)]


def parse_changes(assignments: Iterable[str]) -> dict[str, Any]:
    changes = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: write key=value, such as camera.fx=960")
        changes[key.strip()] = parse_yaml(value, f"--set {key}")
    return changes


def _group(layer: Mapping[str, Any], dotted: str) -> dict[str, Any]:
    """The group of settings at a dotted key, to be changed in place. It is empty if the layer has no such group."""
    group: Any = layer
    for key in filter(None, dotted.split(".")):
        group = group.get(key)
        if not isinstance(group, dict):
            return {}
    return cast("dict[str, Any]", group)


def _sensor_keys(layer: Mapping[str, Any], kind: str) -> list[str]:
    """The dotted keys of a layer's sensors of one kind, such as `camera` and `cameras.wide`."""
    return [kind, *(f"{kind}s.{name}" for name in _group(layer, f"{kind}s"))]


def anchored(content: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """One layer of settings, with its paths made absolute."""
    layer = merged({}, content)
    calibrations = [f"{camera}.calibration" for camera in _sensor_keys(layer, "camera")]
    for dotted in (*_PATHS, *calibrations):
        group, _, key = dotted.rpartition(".")
        holder = _group(layer, group)
        if isinstance(value := holder.get(key), str) and value not in bundled_targets():
            holder[key] = str((folder / Path(value).expanduser()).absolute())
    return {key: value for key, value in layer.items() if value is not None or key == "orbit"}


def from_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """A ROS parameter cannot be null, an empty mapping or a list of lists, so such a value travels as YAML text.

    The parameters that ROS gives to every node, and that `ros2 param dump` lists with ours, are left out.
    """

    def is_yaml(value: Any) -> bool:
        return isinstance(value, str) and (value in ("null", "{}") or value.startswith("["))

    ours = {key: value for key, value in parameters.items() if key.partition(".")[0] not in _ROS_PARAMETERS}
    return {key: parse_yaml(value, key) if is_yaml(value) else value for key, value in ours.items()}


def flattened(content: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values by their dotted keys. An empty mapping is a value, since it can declare a sensor."""
    flat: dict[str, Any] = {}
    for key, value in content.items():
        if isinstance(value, Mapping) and value:
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def to_parameters(content: Mapping[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> bool:
        if isinstance(value, list):
            return bool(value) and all(isinstance(item, float | str) for item in value)
        return value not in (None, {})

    return {key: value if plain(value) else json.dumps(value) for key, value in flattened(content).items()}


def read_parameter_file(path: Path) -> dict[str, Any]:
    """The settings in a ROS parameter file.

    The nodes share one set, so it does not matter under which node they stand.
    """
    flat = flattened(read_yaml(path))
    found = {key.partition("ros__parameters.")[2]: value for key, value in flat.items()}
    found.pop("", None)
    if any("ros__parameters." not in key and value != {} for key, value in flat.items()):
        raise InputError(f"{path}: a parameter file holds its settings under '/**:' and 'ros__parameters:'")
    return anchored(from_parameters(found), path.parent)


def _join_topics(layers: dict[str, Any], on_top: Mapping[str, Any]) -> None:
    """Make `camera.topic` and `topics.image` agree, and the LiDAR's pair too. The upper layer wins, then `topics`."""
    for sensor, key in (("camera", "image"), ("lidar", "points")):
        if _group(layers, sensor).get("topic") and isinstance(layers.setdefault("topics", {}), dict):
            places = [(layer, *place) for layer in (on_top, layers) for place in (("topics", key), (sensor, "topic"))]
            topic = next(filter(None, (_group(layer, group).get(name) for layer, group, name in places)))
            layers["topics"][key] = topic
            layers[sensor]["topic"] = topic


def _apply_calibration(camera: dict[str, Any], changed: Mapping[str, Any], topic: object) -> None:
    """Read the calibration file into the camera's settings. A file or a changed lens outranks `camera_info`."""
    if isinstance(path := camera.get("calibration"), str):
        stated = camera.get("rectified")
        camera |= read_calibration(Path(path), rectified=is_rectified(str(topic)) if stated is None else stated is True)
    elif not _LENS & set(changed):
        return
    camera |= {"use_camera_info": False, **changed, "calibration": None}


def _with_prefix(scenario: Scenario) -> Scenario:
    def prefixed(name: str, sensor: _S) -> _S:
        if sensor.frame_id != default_frame_id(name, sensor):
            return sensor
        return sensor.model_copy(update={"frame_id": scenario.frame_prefix + sensor.frame_id})

    sensors = {
        "camera": prefixed("camera", scenario.camera),
        "lidar": prefixed("lidar", scenario.lidar),
        "cameras": {name: prefixed(name, camera) for name, camera in scenario.cameras.items()},
        "lidars": {name: prefixed(name, lidar) for name, lidar in scenario.lidars.items()},
    }
    return scenario.model_copy(update=sensors) if scenario.frame_prefix else scenario


def resolve(content: Mapping[str, Any], source: object, changes: Mapping[str, Any] | None = None) -> Scenario:
    """`config/navigation.yaml`, then `content`, then `changes`. An error names the layer that holds the bad value."""
    check_version(content.get("format_version", 1), FORMAT_VERSION, source)
    base = merged(read_parameter_file(config_folder() / "navigation.yaml"), content)
    on_top = anchored(changes or {}, Path.cwd())
    layers = merged(merged({}, base), on_top)  # a deep copy, since its groups are changed in place
    _join_topics(layers, on_top)
    cameras = _sensor_keys(layers, "camera")
    for key in cameras:
        camera = _group(layers, key)
        topic = _group(layers, "topics").get("image") if key == "camera" else camera.get("topic")
        _apply_calibration(camera, _group(on_top, key), topic)
    for key in (*cameras, *_sensor_keys(layers, "lidar"), "imu"):
        changed = _group(on_top, key)
        if {"position_m", "rpy_rad"} & set(changed):
            _group(layers, key)["use_tf_static"] = changed.get("use_tf_static", False)
    try:
        return _with_prefix(validate(Scenario, layers, f"{source} (as changed)" if on_top else source))
    except InputError:
        validate(Scenario, base, source)
        raise


def load_scenario(name_or_path: str | Path, changes: Mapping[str, Any] | None = None) -> Scenario:
    """Load a scenario from its file or its bundled name, such as `demo`, and validate it.

    `changes` overrides settings by their dotted names, as in `{"camera.fx": 960}`. The result's settings read as
    attributes, as in `scenario.camera.fx`.
    """
    path = find(name_or_path, "scenario")
    return resolve(anchored(read_yaml(path), path.parent), path, changes)


def target_of(settings: Navigation) -> Target:
    """One that has no markers of its own, such as a bare mesh, takes those of `detector.model`."""
    target = load_target(settings.target)
    if target.marker_names or not settings.detector.model:
        return target
    from relnav_perception.camera.model import model_markers_m  # only now, since ONNX Runtime is slow to load

    return load_target(settings.target, model_markers_m(Path(settings.detector.model), settings.detector))


def can_start(settings: Navigation) -> bool:
    """Whether something other than a model can give a first pose."""
    prior = settings.filter.prior
    return bool(prior.position_m or prior.tle or (settings.all_lidars and settings.filter.use_cloud))


def no_start(target: Target) -> str:
    return (
        f"nothing can start a track on '{target.name}' from images alone; give its first pose as filter.prior, add a "
        "LiDAR, or set detector.model to one from `relnav train`"
    )


def without_camera(settings: _N) -> _N:
    """The same settings with every camera disabled."""
    off = {"enabled": False}
    cameras = {name: camera.model_copy(update=off) for name, camera in settings.cameras.items()}
    return settings.model_copy(update={"camera": settings.camera.model_copy(update=off), "cameras": cameras})


def dumped(scenario: Scenario) -> dict[str, Any]:
    """Every setting, except those that the filter's presets supply: so another preset can still be laid over it."""
    content = scenario.model_dump(mode="json")
    implied = FilterSettings(preset=scenario.filter.preset, motion=scenario.filter.motion).model_dump(mode="json")
    content["filter"] = {k: v for k, v in content["filter"].items() if v != implied[k] or k in ("preset", "motion")}
    return {"format_version": content.pop("format_version"), **content}
