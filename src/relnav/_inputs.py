"""Opening what a command is given, and finding all that is wrong with it before anything starts.

The detector's model and the simulator are imported where they are checked, since a file of detections needs neither.
"""

import logging
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from relnav._scenario import Scenario, anchored, can_start, load_scenario, no_start, resolve, target_of, without_camera
from relnav_analysis.run_folder import corners_file
from relnav_filter.filter import Filter
from relnav_filter.sensors.pose_sensor import PoseSensor
from relnav_filter.settings import follows_mesh
from relnav_geometry.target import Target
from relnav_io.errors import InputError
from relnav_io.files import parse_yaml
from relnav_ros import topics
from relnav_ros.bags.footage import Footage, open_messages
from relnav_ros.bags.recording import Recording
from relnav_ros.bags.selection import Messages, unread
from relnav_ros.mounts import key_of

_FASTEST_SIMULATED_HZ = 100


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the scenario's name before an error that is found deeper down."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _check_simulated_sensors(scenario: Scenario) -> None:
    """Refuse the settings that only a recording can have."""
    for name, lidar in {"lidar": scenario.lidar, **scenario.all_lidars}.items():
        if lidar.unit_m not in (None, 1):
            raise InputError(f"{key_of(scenario, name)}.unit_m: the simulator's clouds are in metres; leave it out")
    sensors = {"camera": scenario.camera, "lidar": scenario.lidar, **scenario.all_cameras, **scenario.all_lidars}
    for name, sensor in sensors.items():
        if sensor.rate_hz > _FASTEST_SIMULATED_HZ:
            key = key_of(scenario, name)
            raise InputError(
                f"{key}.rate_hz: a simulated sensor reports at most {_FASTEST_SIMULATED_HZ} times a second"
            )


def _check_controller(scenario: Scenario, target: Target) -> None:
    if scenario.goal:
        scenario.goal.faced_m(target)
    needs = {
        "a goal": scenario.goal,
        "an orbit": scenario.orbit,
        "a target whose shape is known": scenario.target != "unknown",
        "truth.chaser.published": scenario.truth.chaser.published,
        "a whole number for filter.output_rate_hz": float(scenario.filter.output_rate_hz).is_integer(),
    }
    for need, is_met in needs.items():
        if scenario.controller == "guidance" and not is_met:
            raise InputError(f"controller: the reference guidance needs {need}")


def _check_simulator(scenario: Scenario, target: Target) -> None:
    from relnav_sim_bridge.rendering.imaging import renderer
    from relnav_sim_bridge.simulator import Simulator

    renderer(scenario.truth.image.renderer)
    Simulator(scenario, target).target.require_mesh()


def _check_cameras(scenario: Scenario, target: Target) -> None:
    from relnav_perception.camera.model import Model, has_model

    if has_model(target, scenario.detector) or not follows_mesh(scenario.filter, target):
        Model(target, scenario.detector)
    elif not can_start(scenario):
        raise InputError(no_start(target))


def checked_target(
    scenario: Scenario, source: object, *, simulated: bool = False, detected: bool = True, surveyed: bool = True
) -> Target:
    """`surveyed` says that the sensors' frames are those that their messages will have."""
    with naming(source):
        with naming("target"):
            target = target_of(scenario)
        if not (scenario.all_cameras or target.has_surface):
            raise InputError(f"target: '{target.name}' has no mesh, which a LiDAR alone needs")
        navigation = Filter(scenario.filter, target, scenario)
        for name, device in (*scenario.all_cameras.items(), *scenario.all_lidars.items()):
            if surveyed and isinstance(sensor := navigation.sensors[name], PoseSensor):
                sensor.check_frame(device)
        if simulated:
            _check_simulated_sensors(scenario)
            _check_controller(scenario, target)
            _check_simulator(scenario, target)
        if detected and scenario.all_cameras:
            _check_cameras(scenario, target)
    return target


def with_usable_camera(scenario: Scenario, source: object, *, has_lidar: bool = True) -> Scenario:
    """A camera that has no model and may not follow the mesh is blind, and the LiDAR then works alone if it can."""
    from relnav_perception.camera.model import has_model, no_model

    with naming(source), naming("target"):
        target = target_of(scenario)
    lidar_can = has_lidar and scenario.all_lidars and target.has_surface
    if not (scenario.all_cameras and lidar_can) or has_model(target, scenario.detector):
        return scenario
    if follows_mesh(scenario.filter, target):
        return scenario
    logging.getLogger("relnav").warning("%s. Images are not used, and the LiDAR works alone", no_model(target))
    return without_camera(scenario)


def without(scenario: Scenario, names: Collection[str]) -> Scenario:
    """The scenario with those sensors disabled."""
    if not names:
        return scenario
    off = {"enabled": False}
    update = {name: getattr(scenario, name).model_copy(update=off) for name in ("camera", "lidar") if name in names}
    for kind in ("cameras", "lidars"):
        further = getattr(scenario, kind)
        update[kind] = {name: each.model_copy(update=off) if name in names else each for name, each in further.items()}
    return scenario.model_copy(update=update)


def _absent(scenario: Scenario, recording: Recording) -> list[str]:
    """The sensors that give way to others of their kind, which then serve as the datum and lend the depths.

    In a bag of relnav's own, a sensor without messages was in use but silent. It stays, so that the result is the same.
    """
    absent = [
        name
        for sensors in (scenario.all_cameras, scenario.all_lidars)
        for name in sensors
        if name not in recording.sensors and recording.sensors & sensors.keys()
    ]
    if not recording.bag.scenario_yaml():
        return absent
    asked = {"camera": scenario.topics.image, "lidar": scenario.topics.points}
    return [name for name in absent if asked.get(name) == "none"]


def is_csv(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv", ".txt")


def scenario_for_csv(path: Path, scenario: str | None, changes: Mapping[str, Any]) -> Scenario:
    beside = path.with_name("scenario.yaml")
    if scenario is None and not beside.is_file():
        raise InputError(f"{path}: give its target and camera with --scenario")
    settings = load_scenario(scenario or beside, changes)
    for name in settings.cameras:
        if path.name == corners_file(name):
            raise InputError(
                f"{path}: holds the corners of cameras.{name}, but a CSV file is read as those of camera; "
                "give a --scenario in which that sensor is camera"
            )
    return settings


def scenario_for_bag(bag: Messages, scenario: str | None, changes: Mapping[str, Any]) -> Scenario:
    """The one given, else the one that relnav stored in the bag, else the defaults."""
    if scenario:
        return load_scenario(scenario, changes)
    stored = parse_yaml(bag.scenario_yaml() or "{}", bag.path)
    if not isinstance(stored, dict):
        raise InputError(f"{bag.path}: its stored scenario is damaged; give one with --scenario")
    return resolve(anchored(stored, bag.path), bag.path, changes)


def _check_start(scenario: Scenario, source: object) -> None:
    """For an input that has no clouds, whatever LiDARs its scenario has."""
    from relnav_perception.camera.model import has_model

    with naming(source):
        with naming("target"):
            target = target_of(scenario)
        is_followed = follows_mesh(scenario.filter, target) and not has_model(target, scenario.detector)
        if is_followed and not (scenario.filter.prior.position_m or scenario.filter.prior.tle):
            raise InputError(no_start(target))


def recording_of(messages: Messages, settings: Scenario, source: object) -> tuple[Scenario, Recording]:
    """The scenario comes back with the input's own sensors, lenses and mounts."""
    if isinstance(messages, Footage):
        settings = messages.configure(settings).model_copy(update={"topics": messages.names})
        for note in messages.notes:
            logging.getLogger("relnav").warning("%s: %s", messages.path, note)
    recording = Recording(messages, settings.topics, settings)
    if recording.has(topics.IMAGE):
        usable = with_usable_camera(settings, source, has_lidar=recording.has(topics.CLOUD))
        if not recording.has(topics.CLOUD):
            _check_start(settings, source)
    else:
        usable = without_camera(settings)
    usable = without(usable, _absent(usable, recording))
    if usable is not settings:
        recording = Recording(messages, usable.topics, usable)
    with naming(messages.path):
        return recording.surveyed(usable), recording


def open_recording(path: Path, scenario: str | None, changes: Mapping[str, Any]) -> tuple[Scenario, Recording]:
    """A bag, a video, or a folder of images or clouds. If it seems to have a sensor that is not read, that is named."""
    messages = open_messages(path)
    asked = scenario_for_bag(messages, scenario, changes)
    settings, recording = recording_of(messages, asked, scenario or path)
    lacks_a_lidar = asked.lidar.enabled and asked.topics.points != "none" and not recording.has(topics.CLOUD)
    lacks_a_camera = asked.camera.enabled and asked.topics.image != "none" and not recording.has(topics.IMAGE)
    others = unread(messages, recording.sources, readable=lacks_a_lidar) if lacks_a_lidar or lacks_a_camera else []
    for name in (*asked.cameras, *asked.lidars):
        if name in {**asked.all_cameras, **asked.all_lidars} and name not in recording.sensors:
            others.append(f"{key_of(asked, name)}: no message of it is used; if it has some, set its topic")
    for line in [*others, *(recording.rig.notes if recording.rig else [])]:
        logging.getLogger("relnav").warning("%s", line)
    return settings, recording
